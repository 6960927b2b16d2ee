"""The README's examples and the manual's commands run, and so does each lesson with its solutions.

The manual's Python is run by its build.
"""

import re
import runpy
import shlex
from pathlib import Path

import pytest
from common import ROOT

from qutip_qif.cli import main

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
LESSONS = sorted((ROOT / "tutorials").glob("[0-9]*.md"))


def test_links_lead_somewhere():
    for page in [*PAGES, *(ROOT / "tutorials").rglob("*.md")]:
        for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / link).exists(), (page.name, link)


@pytest.mark.parametrize("page", [PAGES[0], ROOT / "docs" / "files.md"], ids=lambda path: path.name)
@pytest.mark.slow
def test_examples_and_commands_run(page):
    scope = {}
    for language, code in re.findall(r"(?ms)^```(python|sh)\n(.*?)^```", page.read_text("utf-8")):
        if language == "python":
            exec(compile(code, page.name, "exec"), scope)
        for line in re.findall(r"(?m)^qutip-qif (.*)", code):
            assert main(shlex.split(line, comments=True)) == 0


@pytest.mark.parametrize("lesson", LESSONS, ids=lambda path: path.name)
@pytest.mark.slow
def test_lesson_and_its_solutions_run_as_a_notebook(lesson):
    jupytext, nbclient = pytest.importorskip("jupytext"), pytest.importorskip("nbclient")
    if "opx" in lesson.name:
        pytest.importorskip("qm")
    text, solutions = (
        p.read_text("utf-8") for p in (lesson, lesson.parent / "solutions" / lesson.name)
    )
    numbers = [re.findall(r"(?m)^\*\*(\d)\.\*\*", each) for each in (text, solutions)]
    assert numbers[0] == numbers[1] and len(numbers[0]) >= 3
    notebook = nbclient.execute(jupytext.reads(f"{text}\n{solutions}", "md"), timeout=300)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any("Warning" in output.get("text", "") for output in outputs)
    assert "assert" in notebook.cells[-1].source


def test_the_students_copies_have_no_solutions_or_tests():
    pytest.importorskip("jupytext")
    export = runpy.run_path(str(ROOT / "tutorials" / "export.py"))["export"]
    export(Path("copies"))
    texts = [path.read_text("utf-8") for path in Path("copies").glob("*.ipynb")]
    assert len(texts) == len(LESSONS)
    assert all(
        "Exercises" in text and "assert" not in text and "Solution" not in text for text in texts
    )
    with pytest.raises(SystemExit, match="exists"):
        export(Path("copies"))
