"""`calver init --student`, and the check that its cells call."""

import re

import nbformat
import numpy as np
import pandas as pd
import pytest
from worked_answers import assert_keys_agree

from calver import lab
from calver.cli import main
from calver.compute import bundled
from calver.runner.exercises.keys import keys

LESSONS = sorted(bundled.NOTEBOOKS.glob("*.ipynb"))[1:]
each_lesson = pytest.mark.parametrize("path", LESSONS, ids=lambda path: path.stem)


@pytest.fixture(scope="module")
def course(tmp_path_factory):
    folder = tmp_path_factory.mktemp("course")
    assert main(["init", str(folder), "--student"]) == 0
    return folder


@each_lesson
def test_each_key_accepts_what_the_worked_answer_finds(path):
    assert_keys_agree(path)


@each_lesson
def test_a_copy_differs_only_in_its_answers_and_needs_nothing_from_them(path, course, capsys):
    copy = nbformat.read(course / "notebooks" / path.name, 4)
    nbformat.validate(copy)
    answered = False
    for solved, blank in zip(nbformat.read(path, 4).cells, copy.cells, strict=True):
        if "answer" not in solved.metadata.get("tags", ()):
            assert blank == solved and not (answered and solved.cell_type == "code")
        elif solved.cell_type == "markdown":
            assert blank.source.startswith("**Your turn.**") and not blank.metadata
        else:
            exec(blank.source, {"lab": lab})
            answered = True
            assert capsys.readouterr().out.startswith("Not answered yet") and not blank.outputs
    code = "\n".join(cell.source for cell in copy.cells if cell.cell_type == "code")
    assert re.search(r"^from calver import .*\blab\b", code, re.M)


def test_a_copy_runs_from_top_to_bottom_and_marks_what_is_filled_in(course, tmp_path):
    notebook = nbformat.read(course / "notebooks" / "19_bayes_and_abc.ipynb", 4)
    work = [cell for cell in notebook.cells if "check_answer" in cell.source]
    for cell, answer in zip(work, ["0.32", "2", "None"], strict=True):
        cell.source = cell.source.replace("None", answer)
    nbformat.write(notebook, tmp_path / "mine.ipynb")
    assert main(["run", str(tmp_path / "mine.ipynb"), "--out", str(tmp_path / "out")]) == 0
    cells = nbformat.read(next((tmp_path / "out").rglob("mine.ipynb")), 4).cells
    said = [cell.outputs[0].text[:7] for cell in cells if "check_answer" in cell.source]
    assert said == ["Right.\n", "Not yet", "Not ans"]


def test_every_key_refuses_a_wrong_answer():
    for key in keys().values():
        low, high = key.within
        wrong = set(key.letters) - {key.right} or {low - 0.01, high + 0.01, np.nan}
        assert {key.verdict(answer) for answer in wrong} == {f"Not yet. {key.hint}"}


@pytest.mark.parametrize(
    ("name", "answer", "start"),
    [
        ("01-doubling", " A", "Right"),
        ("01-doubling", 1, "That cannot"),
        ("01-doubling", "distance", "That cannot"),
        ("06-step", np.array([0.5]), "Right"),
        ("06-step", pd.Series([0.5]), "Right"),
        ("06-step", np.array([0.5, 0.5]), "That cannot"),
        ("06-step", "half", "That cannot"),
        ("22-replicates", True, "That cannot"),
    ],
)
def test_an_answer_of_any_kind_gets_a_reply_and_no_error(name, answer, start, capsys):
    lab.check_answer(name, answer)
    assert capsys.readouterr().out.startswith(start)


def test_solved_notebooks_are_never_left_in_a_students_folder(course, tmp_path, capsys):
    assert main(["init", str(course), "--student"]) == 0
    assert main(["init", str(tmp_path)]) == 0
    assert main(["init", str(tmp_path), "--student"]) == 2
    assert "has worked answers" in capsys.readouterr().err


def test_the_links_of_a_copys_notebooks_stay_inside_it(course):
    for path in (course / "notebooks").iterdir():
        for link in re.findall(r"\]\(([^:#)\s]+\.(?:md|ipynb))", path.read_text("utf-8")):
            assert (path.parent / link).is_file(), f"{path.name}: {link}"
