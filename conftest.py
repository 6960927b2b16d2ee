"""Settings shared by the tests and by the examples in the docstrings."""

import importlib.util
import os
import traceback
from types import SimpleNamespace

import matplotlib
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

os.environ["QM_DISABLE_STREAMOUTPUT"] = "1"
# For pytest's workers, which start after this: their BLAS threads would fight over the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
matplotlib.use("Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
_NEED_THE_SDK = ["qutip_qif/opx", "qutip_qif/plot/lab.py", "tests/opx"]
collect_ignore = [] if importlib.util.find_spec("quam") else _NEED_THE_SDK


@pytest.hookimpl(tryfirst=True)
def pytest_collection(session: pytest.Session) -> None:
    """Make our warnings errors. In pyproject.toml that would load the package before coverage."""
    session.config.addinivalue_line("filterwarnings", "error::qutip_qif.QIFWarning")


@pytest.fixture(autouse=True, scope="session")
def _no_source_locations() -> None:
    """The SDK reads the whole call stack for each QUA expression, and pytest's is deep."""
    if not collect_ignore:
        from qm import _loc

        stack = traceback.extract_stack(limit=1)
        _loc.traceback = SimpleNamespace(extract_stack=lambda: stack)


@pytest.fixture(autouse=True)
def _scratch(
    doctest_namespace: dict, tmp_path: os.PathLike, monkeypatch: pytest.MonkeyPatch
) -> None:
    # Not at the top, which runs before coverage starts. QuTiP loads its plugins.
    import qutip

    import qutip_qif as qif

    doctest_namespace.update(np=np, qutip=qutip, qif=qif)
    monkeypatch.chdir(tmp_path)
