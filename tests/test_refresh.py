import runpy
from pathlib import Path

import nbformat
import pytest
from nbformat.v4 import new_code_cell, new_notebook, new_output

from calver.runner import results

publish = runpy.run_path(str(Path(__file__).parents[1] / "scripts" / "refresh.py"))["publish"]
DEFAULTS = {"case": "one", "scale": "paper", "seed": 1}


def write(path, answer="print(42)", stream=None):
    settings = "\n".join(f"{name} = {value!r}" for name, value in DEFAULTS.items())
    cells = [
        new_code_cell(settings, metadata={"tags": ["parameters"]}),
        new_code_cell(answer, metadata={"tags": ["answer"], "papermill": {"duration": 1}}),
    ]
    cells[1].outputs = [new_output("stream", name=stream, text="42")] if stream else []
    path.parent.mkdir(parents=True, exist_ok=True)
    nbformat.write(new_notebook(cells=cells, metadata={"papermill": {}}), path)
    return path


def add_run(out, stream="stdout", **changes):
    parameters = DEFAULTS | changes
    key = "01_a/{case}/{scale}".format(**parameters)
    write(out / key / "01_a.ipynb", stream=stream).with_name("curve.png").write_text(key)
    results.merge(out, {key: {"parameters": parameters, "seconds": 1, "values": {}}})


def test_default_runs_are_published_and_other_entries_are_kept(tmp_path):
    notebook = write(tmp_path / "01_a.ipynb")
    out = tmp_path / "out"
    figures = tmp_path / "figures"
    results.merge(figures, {"b/none/paper": {"parameters": {}, "seconds": 1, "values": {}}})
    add_run(out)
    add_run(out, scale="quick")
    add_run(out, case="two", seed=2)
    publish(out, [notebook], figures)

    assert list(results.read(figures)) == ["01_a/one/paper", "01_a/one/quick", "b/none/paper"]
    assert {p.name: p.read_text() for p in figures.glob("*.png")} == {
        "one-curve.png": "01_a/one/paper"
    }
    assert "papermill" not in notebook.read_text()
    answer = nbformat.read(notebook, 4).cells[1]
    assert answer.outputs[0].text == "42" and answer.metadata.jupyter.source_hidden


@pytest.mark.parametrize(
    ("source", "stream", "message"),
    [("print(43)", "stdout", "edited"), ("print(42)", "stderr", "stderr")],
)
def test_an_unfit_run_changes_nothing(tmp_path, source, stream, message):
    notebook = write(tmp_path / "01_a.ipynb", source)
    before = notebook.read_text()
    add_run(tmp_path / "out", stream)
    with pytest.raises(ValueError, match=message):
        publish(tmp_path / "out", [notebook], tmp_path / "figures")
    assert notebook.read_text() == before and not (tmp_path / "figures").exists()
