import ast
import inspect
import subprocess
import sys
from pathlib import Path

import pytest
import qutip
from common import ROOT

import qutip_qif as qif

LAYERS = ["design", "noise", "control", "theory", "simulation", "tuning", "sensing"]
LAYERS += ["opx", "io", "plot", "paper", "cli"]


def test_imports_run_one_way():
    package = Path(qif.__file__).parent
    for rank, layer in enumerate(["_numerics", *LAYERS]):
        for path in (package / layer).glob("*.py"):
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
                if isinstance(node, ast.ImportFrom) and node.level == 2:
                    names = [node.module] if node.module else [a.name for a in node.names]
                    for name in (name.split(".")[0] for name in names):
                        assert name.startswith("_") or name in LAYERS[:rank], (path, name)


def test_import_is_light_and_a_missing_extra_is_explained():
    script = """if True:
        import sys, qutip_qif as qif
        assert not {"numba", "qm", "xarray", "filter_functions"} & set(sys.modules)
        sys.modules["qm"] = None
        try:
            qif.opx.export(qif.idle(1), qif.opx.starter_config())
        except ImportError as error:
            print(error)
    """
    assert "qutip-qif[opx]" in subprocess.check_output([sys.executable, "-c", script], text=True)


def test_qutip_lists_the_plugin(capsys):
    qutip.about()
    assert f"qutip-qif: {qif.__version__}" in capsys.readouterr().out


@pytest.mark.parametrize(
    "module", [qif, qif.io, qif.nv, qif.opx, qif.plot], ids=lambda m: m.__name__
)
def test_every_public_name_has_an_example_and_is_in_the_reference(module):
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert f"automodule:: {module.__name__}\n" in reference
    for name in module.__all__:
        value = getattr(module, name)
        assert inspect.ismodule(value) or value is qif.QIFWarning or ">>>" in value.__doc__, name
