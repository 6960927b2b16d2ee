"""Loading Quantum Machines' packages, which are optional."""

import importlib
import os
from typing import Any


def load(module: str = "qm.qua") -> Any:
    """Import a module of the extra ``[opx]``, or say how to install it."""
    os.environ.setdefault("QM_DISABLE_STREAMOUTPUT", "1")  # or importing qm prints a banner
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"the OPX bridge needs {module.split('.')[0]}: install qutip-qif[opx], for example "
            "with pip install '.[opx]' in a checkout"
        ) from error
