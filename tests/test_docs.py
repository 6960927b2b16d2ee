"""The README's examples and the manual's commands run, and so does each lesson with its solutions.

The manual's Python is run by its build.
"""

import os
import re
import runpy
import shlex
from pathlib import Path

import numpy as np
import pytest
from common import ROOT

import qutip_qif as qif
from qutip_qif.cli import main

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
LESSONS = sorted((ROOT / "tutorials").glob("[0-9]*.md"))
COURSE = runpy.run_path(str(ROOT / "tutorials" / "checks.py"))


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
def test_lesson_runs_as_a_notebook_and_its_solutions_pass_its_checks(lesson, monkeypatch):
    jupytext, nbclient = pytest.importorskip("jupytext"), pytest.importorskip("nbclient")
    if "opx" in lesson.name:
        pytest.importorskip("qm")
    monkeypatch.setenv("PYTHONPATH", str(lesson.parent), prepend=os.pathsep)
    text, solutions = (
        p.read_text("utf-8") for p in (lesson, lesson.parent / "solutions" / lesson.name)
    )
    notebook = nbclient.execute(jupytext.reads(f"{text}\n{solutions}", "md"), timeout=300)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    printed = "".join(output.get("text", "") for output in outputs)
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert "Warning" not in printed
    verdicts = re.findall(r"(?m)^(No answer yet|Right|Not yet.*)", printed)
    assert verdicts == 3 * ["No answer yet"] + 3 * ["Right"]
    assert "assert" in notebook.cells[-1].source


def test_every_exercise_has_a_cell_to_answer_in():
    texts = [lesson.read_text("utf-8").partition("## Exercises")[2] for lesson in LESSONS]
    exercises = [each for text in texts for each in re.split(r"(?m)^\*\*\d\.\*\*", text)[1:]]
    assert [re.search(r'check\("(.*?)"', each)[1] for each in exercises] == list(COURSE["CHECKS"])


@pytest.mark.parametrize("answer", [None, "text", -1, 1e12, float("nan"), [], [[1, 2]], {}])
def test_no_check_accepts_nonsense(answer):
    for exercise in COURSE["CHECKS"].keys() - {"6.3", "10.3", "11.2"}:
        assert COURSE["verdict"](exercise, answer).startswith("Not yet. "), exercise


@pytest.mark.slow
def test_the_checks_refuse_what_the_lessons_already_had():
    pytest.importorskip("qm")
    kernel = qif.bandpass(1.35, 0.25, 4.0)
    unchanged = {
        "1.3": [0.125, 0.375, 0.625, 0.875],
        "2.3": [0.25 + n / 2 for n in range(8)],
        "3.3": qif.OneOverF(0.7, 1e-3, 10),
        "4.2": qif.bandpass(1.35, 0.25, 16.0),
        "4.3": kernel,
        "5.3": qif.strongest(1.0, 4.0),
        "6.3": 0,
        "8.3": qif.xy8(192, 44.44, pi_duration=0.04),
        "9.3": qif.xy8(8, 4.0),
        "10.3": 16,
        "11.2": 65_000,
    }
    for exercise, answer in unchanged.items():
        assert COURSE["verdict"](exercise, answer).startswith("Not yet. "), exercise


@pytest.mark.slow
def test_the_manuals_tuned_train_is_as_strong_a_rival_as_it_says():
    page, scope = (ROOT / "docs" / "comparison.md").read_text("utf-8"), {}
    exec(re.search(r"(?ms)^```python\n(.*?)^noise = ", page)[1], scope)
    rivals, sample = {"tuned": scope["tuned"]}, qif.Spread(2 * np.pi, 0.2)
    table = qif.compare(1, 4, noise=sample, rivals=rivals, detectors=False, full=False, seed=1)
    # The detector's own leak depends on the minimum that its search finds; the trains' do not.
    leads = re.search(r"trains by (\d+) dB, but the tuned one by only ([\d.]+) dB", page).groups()
    leaks = table.leak_db.to_series()
    assert abs(leaks["Knill XY8"] - leaks["tuned"] - (float(leads[0]) - float(leads[1]))) < 0.5


def test_the_students_copies_have_no_solutions_or_tests():
    pytest.importorskip("jupytext")
    export = runpy.run_path(str(ROOT / "tutorials" / "export.py"))["export"]
    export(Path("copies"))
    texts = [path.read_text("utf-8") for path in Path("copies").glob("*.ipynb")]
    assert len(texts) == len(LESSONS) and Path("copies/checks.py").exists()
    assert all(
        "Exercises" in text and "assert" not in text and "Solution" not in text for text in texts
    )
    with pytest.raises(SystemExit, match="exists"):
        export(Path("copies"))
