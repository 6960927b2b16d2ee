"""Every example in the README and the manual runs, and so does every lesson."""

import re
import shlex

import pytest
from common import ROOT

from qutip_qif.cli import main

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
LESSONS = sorted((ROOT / "tutorials").glob("[0-9]*.md"))


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
@pytest.mark.slow
def test_examples_run_and_links_lead_somewhere(page):
    text, scope = page.read_text(encoding="utf-8"), {}
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists(), link
    if "opx" in page.name:
        pytest.importorskip("qm")
    for language, code in re.findall(r"(?ms)^```(python|sh)\n(.*?)^```", text):
        if language == "python":
            exec(compile(code, page.name, "exec"), scope)
        for line in re.findall(r"(?m)^qutip-qif (.*)", code):
            assert main(shlex.split(line, comments=True)) == 0


@pytest.mark.parametrize("lesson", LESSONS, ids=lambda path: path.name)
@pytest.mark.slow
def test_lesson_runs_as_a_notebook(lesson):
    jupytext, nbclient = pytest.importorskip("jupytext"), pytest.importorskip("nbclient")
    if "opx" in lesson.name:
        pytest.importorskip("qm")
    notebook = nbclient.execute(jupytext.read(lesson), timeout=300)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any("QIFWarning" in output.get("text", "") for output in outputs)
    assert "qutip.about()" in notebook.cells[-3].source
    assert "assert" in notebook.cells[-1].source
