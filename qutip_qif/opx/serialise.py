"""A QUA program and its config as a Python script."""

import pprint
import warnings
from typing import Any

from . import device, sdk
from .device import Config
from .rules import validate


def script(program: Any, config: Config, *, memory: int = device.MEMORY) -> str:
    """Validate a QUA program and its config offline, and return them as Python source.

    The SDK checks the schema, and :func:`validate` the device's rules. This sets the SDK's
    offline capabilities to match the config. Running the source defines ``prog`` and ``config``.

    Parameters
    ----------
    program : qm.Program
    config : dict
    memory : int
        The samples that one element may hold.

    Returns
    -------
    str

    Examples
    --------
    >>> run = qif.opx.experiment(qif.hahn(4.0), qif.opx.starter_config())
    >>> "with program() as prog:" in qif.opx.script(run.program, run.config)
    True
    """
    qm, known = sdk.load("qm"), sdk.load("qm.api.models.capabilities").QopCaps
    validate(config := device.plain(config), program, memory=memory)
    modular = any("fems" in controller for controller in config["controllers"].values())
    qm.QuantumMachinesManager.set_capabilities_offline(
        known.get_all() if modular else known.qop2_caps()
    )
    try:
        # The SDK's own deprecations are nothing that its users can act on.
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            program.to_protobuf(device.plain(config))
    except Exception as error:  # the SDK's checks raise many unrelated kinds
        raise ValueError(f"the SDK rejects this config: {error}") from error
    source = qm.generate_qua_script(program)
    if "SERIALIZATION" in source:
        raise ValueError("the SDK could not serialise this program")
    # Python's own printer keeps every string a string.
    text = pprint.pformat(config, width=100, compact=True, sort_dicts=False)
    return f"{source[: source.rindex(chr(10) + 'config = ')].strip()}\n\nconfig = {text}\n"
