"""`calver run` and `calver init`, on small notebooks written here."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path
from urllib.parse import unquote

import nbformat
import psutil
import pytest
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

from calver import lab
from calver.cli import main
from calver.compute import bundled
from calver.runner import parameters, plan, results, scheduling, terminal

FIXTURES = Path(__file__).parent / "fixtures"
PARAMETERS = 'case = "one"\nscale = "paper"\nseed = 1\nnote = "a = b"\nsize: float = 2.0'
RECORD = """
import json, os, pathlib, sys
out = pathlib.Path(os.environ["CALVER_OUT"])
(out / "a <figure>.png").write_bytes(b"")
values = dict(size=size, note=note, missing=float("nan"), python=sys.prefix)
values |= {name: os.environ.get(name) for name in ("CALVER_CACHE", "CALVER_SCHEDULER")}
_ = (out / "values.json").write_text(json.dumps(values))
"""


def write_notebook(path, *sources, settings=PARAMETERS):
    cells = [new_markdown_cell("# A <b>title\n$x^2$ and [the next](99_next.ipynb)")]
    cells += [new_code_cell(settings, metadata={"tags": ["parameters"]})]
    cells += [new_code_cell(source) for source in sources]
    cells += [new_code_cell("6 * 7", metadata={"tags": ["answer"]})]
    Path(path).parent.mkdir(exist_ok=True)
    nbformat.write(new_notebook(cells=cells), path)


def stored(folder="results"):
    return json.loads(Path(folder, "results.json").read_text("utf-8"))


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_default_is_the_paper_case_by_case():
    jobs = plan.jobs()
    assert [job.key[:2] for job in jobs] == 2 * ["01", "02", "03", "04", "05", "06", "07"]
    assert [job.key.split("/", 1)[1] for job in jobs] == 7 * ["one/paper"] + 7 * ["two/paper"]
    assert (plan.CASES, plan.SCALES) == (lab.CASES, lab.SCALES)


def test_a_notebook_without_a_case_runs_once_at_its_own_scale():
    write_notebook("a.ipynb")
    write_notebook("b.ipynb", settings='scale = "quick"')
    keys = [job.key for job in plan.jobs(["a", "b"], overrides={"size": "3"})]
    assert keys == ["a/one/paper", "b/none/quick", "a/two/paper"]


@pytest.mark.parametrize("name", ["5", "05", "sbc", "05_sbc", "05_sbc.ipynb"])
def test_a_notebook_is_found_by_number_or_name(name):
    assert plan.find(name) == (bundled.NOTEBOOKS / "05_sbc.ipynb").resolve()


@pytest.mark.parametrize(
    ("text", "default", "value"),
    [
        ("false", True, False),
        ("1e-3", 0.5, 0.001),
        ("1e3", 5, 1000),
        ("007", 5, 7),
        ("[1, 2]", [], [1, 2]),
        ("(1, (2, 3))", None, [1, [2, 3]]),
        ('{"a": true}', {}, {"a": True}),
        ("None", 5, None),
        ("2021", "", "2021"),
        ("New Cases", None, "New Cases"),
        ("__import__('os')", None, "__import__('os')"),
    ],
)
def test_values_arrive_with_the_type_that_was_meant(text, default, value):
    assert repr(parameters.parse("x", text, default)) == repr(value)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("nothing", "01_agent_model"),
        ("a --case three", "two"),
        ("a --scale huge", "quick"),
        ("a -p case three", "choose from one, two"),
        ("a -p scale huge", "choose from quick, paper"),
        ("a -p sise 3", "choose from case, scale, seed, note, size"),
        ("a -p size big", "size must be a number"),
        ("a --seed -1", "at least 0"),
        ("a -p seed 1.5", "whole number"),
        ("a --case one -p case two", "contradicts"),
        ("a --out a.ipynb", "is a file"),
        ("a --scheduler nonsense://", "no Dask scheduler"),
        ("broken.ipynb", "not a Jupyter notebook"),
    ],
)
def test_bad_input_is_refused_before_anything_runs(arguments, message, capsys):
    write_notebook("a.ipynb")
    Path("broken.ipynb").write_text("[1]")
    with pytest.raises(SystemExit) as stopped:
        sys.exit(main(["run", *arguments.split()]))
    assert stopped.value.code == 2
    assert message in capsys.readouterr().err
    assert not Path("results").exists()


def test_a_run_leaves_results_and_pages_and_a_later_run_adds_to_them(monkeypatch, capsys):
    decoy = Path("jupyter/kernels/python3")
    decoy.mkdir(parents=True)
    (decoy / "kernel.json").write_text('{"argv": ["no-such-python"], "display_name": "Other"}')
    monkeypatch.setenv("JUPYTER_PATH", str(decoy.parents[1].resolve()))
    bar = "from tqdm import trange\nfor _ in trange(3, desc='WORK' + 'ING', leave=False): pass"
    write_notebook("a.ipynb", RECORD, bar, "import warnings\nwarnings.warn('take ' + 'care')")
    out, note = Path("{my} results #1"), '"<script>alert(1)</script>'
    common = ["run", "a.ipynb", "--out", str(out), "--cache", "kept"]

    assert main([*common, "--case", "two", "-p", "note", note, "-p", "size", "-1e-3"]) == 0
    assert main([*common, "--case", "one", "--scale", "quick"]) == 0

    found = stored(out)
    assert (found["format"], found["version"]) == ("calver-results", 1)
    assert list(found["runs"]) == ["a/one/quick", "a/two/paper"]
    run = found["runs"]["a/two/paper"]
    assert run["parameters"] == {
        "case": "two",
        "scale": "paper",
        "seed": 1,
        "note": note,
        "size": -0.001,
    }
    assert run["values"] == {
        "size": -0.001,
        "note": note,
        "missing": None,
        "python": sys.prefix,
        "CALVER_CACHE": str(Path("kept").resolve()),
        "CALVER_SCHEDULER": None,
    }
    index, page = ((out / p).read_text("utf-8") for p in ("index.html", "a/two/paper/a.html"))
    assert 'src="a/two/paper/a%20%3Cfigure%3E.png"' in index
    assert "A &lt;b&gt;title" in index
    assert "<script" not in index + page and "https://" not in index + page
    assert "<msup>" in page and "99_next" not in page
    assert "42" in page.partition('<details class="answer">')[2]
    saved = (out / "a/two/paper/a.ipynb").read_text("utf-8")
    assert "WORKING" in capsys.readouterr().err
    assert "WORKING" not in saved and "take care" in saved


def followed(page, text):
    """Where the link with this text leads, from the results folder."""
    (href,) = re.findall(f'href="([^"]*)">{text}</a>', Path("results", page).read_text("utf-8"))
    return Path(os.path.normpath(Path(page).parent / unquote(href))).as_posix()


def test_links_lead_to_the_most_similar_run_once_there_is_one():
    write_notebook("a.ipynb")
    notebook = nbformat.read("a.ipynb", 4)
    notebook.cells.append(new_markdown_cell("[Next](b%20c.ipynb) [terms](glossary.md)"))
    nbformat.write(notebook, "a.ipynb")
    write_notebook("b c.ipynb")
    page = "a/two/paper/a.html"

    assert main(["run", "a", "--case", "two"]) == 0
    assert followed(page, "Next") == "index.html#b c"
    assert '<li id="b c">' in Path("results/index.html").read_text("utf-8")
    assert followed(page, "terms") == "glossary.html"
    assert 'href=""' not in Path("results/glossary.html").read_text("utf-8")

    assert main(["run", "b c", "--case", "one"]) == 0
    assert followed(page, "Next") == "b c/one/paper/b c.html"
    assert main(["run", "b c", "--case", "two"]) == 0
    assert followed(page, "Next") == "b c/two/paper/b c.html"


def test_the_index_opens_with_findings_and_captions_its_figures():
    start = """
import matplotlib.pyplot as plt, calver.lab
run = calver.lab.start(scale=scale, seed=seed)
run.record(finding="It <b>held</b>.")
plt.plot([1, 2])
run.figure("first")
"""
    write_notebook("a.ipynb", start, "plt.plot([2, 1])\nrun.figure('no_caption')")
    notebook = nbformat.read("a.ipynb", 4)
    notebook.cells[2].metadata.captions = {"first": "A <i>line."}
    notebook.cells.insert(3, new_markdown_cell("## Falling"))
    nbformat.write(notebook, "a.ipynb")
    assert main(["run", "a", "--case", "one"]) == 0
    index = Path("results/index.html").read_text("utf-8")
    assert "It &lt;b&gt;held&lt;/b&gt;." in index.partition("<figure>")[0]
    assert re.findall("<figcaption>(.*?)<", index) == ["A &lt;i&gt;line.", "Falling: no caption"]
    shown = nbformat.read("results/a/one/paper/a.ipynb", 4).cells[2].outputs
    assert [set(output.data) for output in shown] == [{"image/png", "text/plain"}]


def test_a_failure_keeps_the_earlier_result_and_spares_the_other_notebooks(capsys):
    write_notebook("a.ipynb", RECORD, "assert size < 5, 'too big'")
    write_notebook("b.ipynb", RECORD)
    assert main(["run", "a", "--case", "one"]) == 0
    assert main(["run", "a", "b", "--case", "one", "-p", "size", "9"]) == 1
    assert "AssertionError: too big" in capsys.readouterr().err
    assert [run["values"]["size"] for run in stored()["runs"].values()] == [2, 9]
    assert "failed/a-one-paper.html" in Path("results/index.html").read_text("utf-8")


def overlaps(names, width=14):
    """The pairs of notebook and case that were under way at once."""
    spans = {}

    def run(job):
        start = time.perf_counter()
        time.sleep(0.1)
        spans[job.key[:2], job.parameters.get("case")] = start, time.perf_counter()

    jobs = plan.jobs(names)
    assert (
        len(list(scheduling.as_finished(jobs, run, width, lambda: False)))
        == len(spans)
        == len(jobs)
    )
    return {
        (a, b)
        for a in spans
        for b in spans
        if a != b and max(spans[a][0], spans[b][0]) < min(spans[a][1], spans[b][1])
    }


def test_the_papers_notebooks_overlap_once_their_simulations_are_made():
    together = overlaps([])
    assert (("05", "one"), ("06", "one")) in together
    assert not any((("02", c), (f"0{n}", c)) in together for c in ("one", "two") for n in "34567")
    assert not overlaps(["1", "2"], width=1)


def test_any_other_notebook_runs_alone():
    write_notebook("05_mine.ipynb")
    assert not overlaps(["1", "05_mine"])


def test_notebooks_side_by_side_all_reach_the_results(capsys):
    meet = """
import pathlib, time
pathlib.Path(case).touch()
for _ in range(600):
    if both := pathlib.Path("one").exists() and pathlib.Path("two").exists():
        break
    time.sleep(0.1)
assert both
"""
    write_notebook("01_agent_model.ipynb", RECORD, meet)
    assert main(["run", "1", "--jobs", "2"]) == 0
    assert len(stored()["runs"]) == 2
    assert main(["run", "1", "--jobs", "0"]) == 2
    assert "--jobs must be at least 1" in capsys.readouterr().err


def test_only_calvers_own_notebooks_share_a_kernel_and_none_after_a_failure(monkeypatch):
    cell = """
import os
assert "leftover" not in globals()
leftover = size = os.getpid()
"""
    for name in ("01_a", "02_b", "04_d", "05_e"):
        write_notebook(f"bundled/{name}.ipynb", cell, RECORD)
    write_notebook("bundled/03_c.ipynb", "1 / 0")
    write_notebook("05_e.ipynb", cell, RECORD, "'edited'")
    monkeypatch.setattr(bundled, "NOTEBOOKS", Path("bundled").resolve())
    assert main(["run", "1", "2", "3", "4", "5", "--case", "one", "--jobs", "1"]) == 1
    a, b, d, e = (run["values"]["size"] for run in stored()["runs"].values())
    assert a == b and len({b, d, e}) == 3
    assert not any(psutil.pid_exists(kernel) for kernel in (b, d, e))


def test_one_bar_is_shown_at_a_time_and_no_message_is_lost(capsys, monkeypatch):
    monkeypatch.setattr(terminal, "_held_until", 0.0)
    sent = [("\rfirst 1%", 1), ("\rsecond 1%", 2), ("trouble\n", 2), ("\rfirst 2%", 1)]
    assert [terminal.relay(*message) for message in sent] == ["", "", "trouble\n", ""]
    assert capsys.readouterr().err == "\rfirst 1%trouble\n\rfirst 2%"


def test_number_keys_dates_and_warnings_come_through():
    cell = """
import datetime, pandas as pd, calver.lab
run = calver.lab.start(scale=scale, seed=seed)
days = pd.date_range("2024-03-01", periods=2)
run.record(keys=list(size), day=datetime.date(2024, 3, 1), peak=days[1])
run.record(days=days.to_numpy("M8[D]"))
calver.compute.notices.warn("look here")
"""
    write_notebook("a.ipynb", cell, settings=PARAMETERS.replace(": float = 2.0", " = {1: 2.0}"))
    assert main(["run", "a", "--case", "one", "-p", "size", "{0: 1.0}"]) == 0
    values = stored()["runs"]["a/one/paper"]["values"]
    assert values["keys"] == [0] and values["days"] == [values["day"], values["peak"][:10]]
    last = nbformat.read("results/a/one/paper/a.ipynb", 4).cells[-2]
    assert last.outputs[0].text == "Warning: look here.\n"


def test_text_is_joined_but_stays_in_order_with_figures():
    write_notebook("a.ipynb", "print(1, flush=True)\nprint(2)\ndisplay('figure')\nprint(3)")
    assert main(["run", "a", "--case", "one"]) == 0
    outputs = nbformat.read("results/a/one/paper/a.ipynb", 4).cells[2].outputs
    assert [output.get("text") for output in outputs] == ["1\n2\n", None, "3\n"]


def test_a_kernel_that_dies_is_reported(capsys):
    write_notebook("a.ipynb", "import os\nos._exit(1)")
    assert main(["run", "a", "--case", "one"]) == 1
    assert "the kernel stopped" in capsys.readouterr().err


def test_the_scheduler_reaches_the_notebook():
    distributed = pytest.importorskip("distributed")
    write_notebook("a.ipynb", RECORD)
    with distributed.LocalCluster(
        n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as cluster:
        address = cluster.scheduler_address
        assert main(["run", "a", "--case", "one", "--scheduler", address]) == 0
    assert stored()["runs"]["a/one/paper"]["values"]["CALVER_SCHEDULER"] == address


@pytest.mark.skipif(os.name == "nt", reason="Windows has no SIGINT to send")
def test_ctrl_c_ends_the_kernel_and_keeps_what_is_finished():
    hang = "import time\nif case == 'two':\n    open('waiting', 'w').close()\n    time.sleep(600)"
    write_notebook("a.ipynb", RECORD, hang)
    command = [sys.executable, "-m", "calver", "run", "a"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        while process.poll() is None and not Path("waiting").exists():
            time.sleep(0.1)
        kernels = psutil.Process(process.pid).children()
        process.send_signal(signal.SIGINT)
        errors = process.communicate(timeout=60)[1]
    assert process.returncode == 130
    assert "Stopped" in errors and "Traceback" not in errors
    assert kernels and not any(kernel.is_running() for kernel in kernels)
    assert list(stored()["runs"]) == ["a/one/paper"]
    assert sorted(os.listdir("results")) == ["a", "index.html", "results.json"]


def test_version_1_results_are_still_read_and_added_to():
    shutil.copy(FIXTURES / "results_v1.json", "results.json")
    run = {"parameters": {}, "seconds": 1.0, "values": {}}
    runs = results.merge(Path(), {"b/none/none": run})["runs"]
    assert list(runs) == ["a/two/quick", "b/none/none"]
    assert runs["a/two/quick"]["values"] == {"coverage": [0.5, 0.95], "missing": None}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"format": "calver-results", "version": 2}', "upgrade"),
        ("[]", "not calver's"),
        ("{", "damaged"),
    ],
)
def test_other_results_files_are_not_overwritten(text, message, capsys):
    write_notebook("a.ipynb")
    Path("results.json").write_text(text)
    assert main(["run", "a", "--out", "."]) == 2
    assert message in capsys.readouterr().err
    assert Path("results.json").read_text() == text


def test_init_never_overwrites_and_run_uses_the_edited_copy(monkeypatch):
    assert main(["init", "course"]) == 0
    monkeypatch.chdir("course")
    assert len(list(Path("notebooks").glob("*.ipynb"))) == 28
    assert sorted(p.name for p in Path("notebooks").glob("*.md")) == [
        "bibliography.md",
        "glossary.md",
        "syllabus.md",
    ]
    assert sorted(os.listdir("data")) == [
        "README.md",
        "abakaliki.csv",
        "boarding_school.csv",
        "consett.csv",
        "eyam.csv",
        "regional_reports.csv",
        "tecumseh.csv",
    ]
    write_notebook("notebooks/05_sbc.ipynb", "from mine import size", RECORD)
    Path("notebooks/mine.py").write_text("size = 11")
    Path("data/abakaliki.csv").unlink()

    assert main(["init", "."]) == 0
    assert Path("data/abakaliki.csv").exists()
    assert main(["run", "5", "--case", "one"]) == 0
    assert stored()["runs"]["05_sbc/one/paper"]["values"]["size"] == 11
