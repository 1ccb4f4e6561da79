"""The committed notebooks are clean runs, and papermill can steer them. nbval runs the defaults."""

import json
import os
import re
import subprocess
import sys

import nbformat
import pytest
from worked_answers import assert_keys_agree

from calver.cli import main
from calver.compute import bundled
from calver.runner import parameters, plan, results

NOTEBOOKS = sorted(bundled.NOTEBOOKS.glob("*.ipynb"))
MACHINE_PATH = re.compile(r"site-packages|(?<![\w.])/(home|Users|root|tmp|work|var)/|\b[A-Z]:\\")
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def tagged(notebook, tag):
    return [cell for cell in notebook.cells if tag in cell.metadata.get("tags", ())]


@each_notebook
def test_a_committed_notebook_is_a_clean_run_from_top_to_bottom(path):
    notebook = nbformat.read(path, 4)
    nbformat.validate(notebook)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    outputs = [output for cell in code for output in cell.outputs]
    assert [cell.execution_count for cell in code] == list(range(1, len(code) + 1))
    assert not [o for o in outputs if o.output_type == "error" or o.get("name") == "stderr"]
    assert notebook.metadata.kernelspec.name == "python3"
    assert "papermill" not in notebook.metadata and not tagged(notebook, "injected-parameters")
    texts = [cell.source for cell in notebook.cells] + [o.get("text", "") for o in outputs]
    texts += [o.get("data", {}).get("text/plain", "") for o in outputs]
    assert not MACHINE_PATH.search("\n".join(texts))


@each_notebook
def test_a_notebook_has_parameters_and_folded_answers_and_its_links_lead_somewhere(path):
    notebook = nbformat.read(path, 4)
    prose = "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "markdown")
    for link in re.findall(r"\]\(([^:#)]+\.\w+)[#)]", prose):
        assert (path.parent / link).exists()
    if path.stem == "00_start_here":
        return
    assert len(tagged(notebook, "parameters")) == 1
    assert {"scale", "seed"} <= set(parameters.defaults(path))
    answers = [cell for cell in tagged(notebook, "answer") if cell.cell_type == "code"]
    assert "Exercises" in prose and len(answers) >= 2
    assert all(cell.outputs and cell.metadata.jupyter.source_hidden for cell in answers)


def test_case_two_runs_at_quick_scale_and_a_shared_kernel_changes_nothing(tmp_path):
    command = ["run", "--case", "two", "--scale", "quick", "--jobs", "1", "--out"]
    assert main([*command, str(tmp_path / "all")]) == 0
    runs = results.read(tmp_path / "all")
    assert len(runs) == len(plan.PAPER_NOTEBOOKS)
    for key, run in runs.items():
        assert key.endswith("/two/quick") and run["values"]["finding"]
        assert_keys_agree(tmp_path / "all" / key / f"{key.split('/')[0]}.ipynb")
        assert list((tmp_path / "all" / key).glob("*.png"))
    assert main([*command, str(tmp_path / "alone"), "4"]) == 0
    ((key, alone),) = results.read(tmp_path / "alone").items()
    assert alone["values"] == runs[key]["values"]


def checked_output(path):
    (cell,) = tagged(nbformat.read(path, 4), "nbval-check-output")
    return "".join(output.text for output in cell.outputs)


def test_the_papers_checks_of_case_one_run_at_quick_scale(tmp_path):
    command = ["run", "5", "6", "7", "--case", "one", "--scale", "quick", "--jobs", "1"]
    assert main([*command, "--out", str(tmp_path)]) == 0
    for number, sizes in {"5": ("1,000", "300"), "6": ("1,000", "300"), "7": ("100", "30")}.items():
        committed = plan.find(number)
        executed = next(tmp_path.rglob(committed.name))
        assert checked_output(executed) == checked_output(committed).replace(*sizes)
        assert_keys_agree(executed)


def test_the_lesson_on_two_parameters_runs_at_quick_scale(tmp_path):
    assert main(["run", "21", "--scale", "quick", "--out", str(tmp_path)]) == 0
    (run,) = results.read(tmp_path).values()
    assert run["values"]["p_values"]["method 1, jump"] < 1e-6


def test_the_starsim_notebook_runs_at_quick_scale(tmp_path):
    assert main(["run", "18", "--scale", "quick", "--out", str(tmp_path)]) == 0
    (run,) = results.read(tmp_path).values()
    assert len(run["values"]["comparison"]) == 3
    assert "other than rng" not in next(tmp_path.rglob("*.ipynb")).read_text("utf-8")


def papermill(folder, **overrides):
    """Plain papermill on notebook 02, started away from the checkout."""
    folder.mkdir()
    command = [sys.executable, "-m", "papermill", str(plan.find("02")), "out.ipynb"]
    for name, value in ({"scale": "quick", "case": "one"} | overrides).items():
        command += ["-p", name, value]
    environment = os.environ | {"CALVER_OUT": str(folder)}
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)


def test_plain_papermill_works_from_any_folder_and_an_override_changes_the_result(tmp_path):
    values = {}
    for name, overrides in {"first": {}, "again": {}, "other": {"seed": "7"}}.items():
        finished = papermill(tmp_path / name, **overrides)
        assert finished.returncode == 0, finished.stderr
        values[name] = json.loads((tmp_path / name / "values.json").read_text())
    assert values["first"] == values["again"] != values["other"]


@pytest.mark.parametrize(
    ("name", "value", "choices"),
    [("case", "three", "one, two"), ("scale", "huge", "quick, paper"), ("sede", "1", "seed")],
)
def test_plain_papermill_refuses_a_wrong_name(tmp_path, name, value, choices):
    finished = papermill(tmp_path / "run", **{name: value})
    assert finished.returncode != 0
    assert re.search(f"ValueError.*choose from.*{choices}", finished.stderr)
