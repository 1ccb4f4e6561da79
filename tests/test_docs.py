"""Every example in the README and the manual runs, in a folder made by `calver init`."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import dask
import matplotlib.pyplot as plt
import pytest

from calver.cli import main

ROOT = Path(__file__).parents[1]
README, *MANUAL = PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
SBATCH = '#!/bin/sh\ncat "$1" >> submitted\necho "Submitted batch job $$"\n'


def examples(page, language):
    blocks = re.findall(r"^```(\w*)\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)
    return [code for found, code in blocks if found == language]


def pages_with(language, pages=PAGES):
    found = [page for page in pages if examples(page, language)]
    return pytest.mark.parametrize("page", found, ids=lambda page: page.stem)


@pytest.fixture(autouse=True)
def in_a_copy(tmp_path, monkeypatch):
    assert main(["init", str(tmp_path)]) == 0
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv(
        "PATH", os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])
    )
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def readme():
    (example,), names = examples(README, "python"), {}
    exec(example, names)
    return names


def test_every_example_is_of_a_kind_that_is_run():
    """The one JSON block shows a format. test_verify.py runs the longer R script, and
    test_docstrings.py the examples of the reference."""
    others = {"commands": {"json"}, "outside-programs": {"r"}, "reference": {"pycon"}}
    for page in PAGES:
        assert set(re.findall(r"^```(\w*)", page.read_text("utf-8"), re.M)[::2]) <= (
            {"python", "sh"} | others.get(page.stem, set())
        )


def test_the_readmes_example_finds_the_exact_posterior(readme):
    draws, shape = readme["fit"](readme["week"], 1).draws, 2 + sum(readme["week"])
    assert draws.mean() == pytest.approx(shape / 7.2, rel=0.04)
    assert draws.std() == pytest.approx(shape**0.5 / 7.2, rel=0.15)


@pages_with("python", [page for page in MANUAL if page.stem != "workers"])
def test_a_pages_python_runs(page, request):
    continues = "The example continues" in page.read_text("utf-8")
    names = dict(request.getfixturevalue("readme")) if continues else {}
    for script in examples(page, "r")[:1]:
        if not shutil.which("Rscript"):
            pytest.skip("R is not installed")
        Path("week.R").write_text(script)
    for example in examples(page, "python"):
        exec(example, names)


def test_the_cluster_examples_run_and_the_slurm_one_submits_its_jobs(monkeypatch):
    for name, script in {"sbatch": SBATCH, "scancel": "#!/bin/sh\n"}.items():
        Path(name).write_text(script)
        Path(name).chmod(0o755)
    monkeypatch.setenv("PATH", os.pathsep.join([os.getcwd(), os.environ["PATH"]]))
    local, names = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}, {}
    with dask.config.set({"jobqueue.slurm.scheduler-options": local}):
        for example in examples(ROOT / "docs" / "workers.md", "python"):
            exec(example, names)
        with names["cluster"] as cluster:
            cluster.sync(cluster._correct_state)  # it submits in the background
    assert len(names["train"]) == 5000
    assert Path("submitted").read_text().count("#SBATCH -p normal") == 4


@pages_with("sh")
def test_a_pages_commands_run(page):
    """make is only asked what it would do, since one of its examples is this test."""
    for example in examples(page, "sh"):
        script = re.sub("(?m)^make", 'make --dry-run -C "$CHECKOUT"', example)
        environment = os.environ | {"CHECKOUT": str(ROOT)}
        done = subprocess.run(
            ["sh", "-ec", script], env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
