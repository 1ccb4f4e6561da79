"""`Program`, with real programs: Python, a shell, and C and R where they are installed."""

import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
from scipy import stats
from weekly import COUNTS, exact_fit, heard, week
from weekly import PRIOR as WEEKLY_PRIOR

import calver
from calver import Program
from calver.core.inputs.run_log import FailedRun
from calver.core.programs import output

PRIOR = {"rate": stats.gamma(2, scale=5), "days": 7}
PYTHON = [sys.executable, "-I", "-S"]  # starts in a few milliseconds
needs_r = pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
needs_posix = pytest.mark.skipif(os.name == "nt", reason="needs a shell and signals")


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def python(source, *args, names=("a",), **options):
    Path("model.py").write_text("import os, sys, time\na = float(sys.argv[1])\n" + source)
    return Program([*PYTHON, "model.py", "{a}", "{seed}", *args], names=names, **options)


def at(program, values, **options):
    return calver.simulate_at(program, np.reshape(values, (-1, 1)), seed=1, **options)


def soon(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.02)
    return condition()


def is_gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.parametrize(
    ("text", "column", "expected"),
    [
        ("3", None, [3]),
        ("1 2 3\n", None, [1, 2, 3]),
        ("1\r\n2\r\nNA\r\n", None, [1, 2, np.nan]),
        ("1, 2e3,\n", None, [1, 2000]),
        ("1,5;2,5", None, [1.5, 2.5]),
        (" [1] 1 2\n [3] 3\n", None, [1, 2, 3]),
        ("1,10\n2,20\n", None, [[1, 10], [2, 20]]),
        ("1,10\n2,20\n", 1, [10, 20]),
        ('"","x"\n"1",5\n"2",6\n', None, [5, 6]),
        ('"day" "cases"\n"1" 1 5\n"2" 2 6\n', "cases", [5, 6]),
        ('"";"day";"cases"\n"1";1;5,5\n"2";2;NA\n', "cases", [5.5, np.nan]),
        ("\ufeff# a comment\ndate\tnew cases\n2020-01-01\t5\n2020-01-02\t6", "new cases", [5, 6]),
        ("day,cases,deaths\n1,5,0\n2,6,1\n", ["deaths", "cases"], [[0, 5], [1, 6]]),
        ("[1, null, 3]", None, [1, np.nan, 3]),
        ("[[1, 2], [3, 4]]", None, [[1, 2], [3, 4]]),
        ('{"cases": [5, 6], "label": "x"}', "cases", [5, 6]),
        ('[{"day": 1, "cases": 5}, {"day": 2, "cases": 6}]', "cases", [5, 6]),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_each_form_of_output_is_read(text, column, expected, encoding):
    content = (text if encoding == "utf-8" else text.lstrip("\ufeff")).encode(encoding)
    assert np.array_equal(output.read(content, column), expected, equal_nan=True)


@pytest.mark.parametrize(
    ("text", "column", "message"),
    [
        (" \n", None, "empty"),
        ("Segmentation fault", None, "no numbers"),
        ("Starting the run\n1 2 3 4", None, "line 2 has 4 cells"),
        ("1 2 3\nDone.", None, "'Done.'"),
        ("1 2 3\n4 5", None, "2 to 3 numbers"),
        ("day,cases\n1,5\n2", "cases", "line 3 has 1 cells"),
        ("day,cases\n1,5\n", "Cases", "day, cases, but not 'Cases'"),
        ("date,cases\nMay,5\n", None, "'May' in 'date'.*column="),
        ("1 2 3", "cases", "no headings"),
        ('{"cases": [1, 2', None, "not JSON"),
        ('{"cases": "many"}', None, "not an array"),
    ],
)
def test_unreadable_output_says_why(text, column, message):
    with pytest.raises(ValueError, match=message):
        output.read(text.encode(), column)


@pytest.mark.parametrize(
    ("args", "options", "message"),
    [
        ("Rscript model.R", {}, "must be a list"),
        (["no-such-program", "{a}"], {}, "'no-such-program' cannot be run"),
        ([*PYTHON, "{b}"], {}, r"\{b\}, which is none of a, seed"),
        ([*PYTHON, None], {}, "text, a path or a number"),
        (PYTHON, {"names": ["seed"]}, "'seed' is taken"),
        (PYTHON, {"names": []}, "names must be"),
        (PYTHON, {"timeout": 0}, "above 0"),
        (PYTHON, {"column": 1.5}, "column must be"),
    ],
)
def test_a_bad_command_is_refused_at_once(args, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Program(args, **{"names": ["a"]} | options)


def test_a_parameter_or_seed_that_never_reaches_the_program_brings_a_warning():
    with heard() as said:
        Program([*PYTHON, "{a}"], names=["a", "b"])
    assert ["never told b" in str(said[0]), "no seed" in str(said[1])] == [True, True]


def test_values_and_paths_stay_text_and_arrive_exactly():
    awkward = "a b; touch hacked $(touch hacked) `x` * 'q' \"r\""
    (folder := Path("odd {a} $HOME;")).mkdir()
    (folder / "model.py").write_text(
        "import json, sys\n"
        f"assert sys.argv[1:4] == [{awkward!r}, '{{x}} {{ y }}', '--n=7'], sys.argv\n"
        "given = json.load(open(sys.argv[4]))\n"
        "assert given['seed'] == int(sys.argv[5]) and type(given['days']) is int\n"
        "open(sys.argv[6], 'w').write(f\"{given['rate']} {sys.argv[7]} {given['seed']}\")\n"
        "print('chatter')"
    )
    args = [awkward, "{{x}} { y }", "--n={days}", "{params}", "{seed}", "{out}", "{rate}"]
    for script in (folder / "model.py", f"{folder}/model.py"):
        program = Program([*PYTHON, script, *args], names=["days", "rate"])  # not the prior's order
        runs = calver.simulate(program, PRIOR, 6, seed=1)
        assert np.array_equal(runs.data[:, :2], runs.theta[:, [0, 0]])
        assert len(set(runs.data[:, 2])) == 6 and 0 < runs.data[:, 2].min() < 2**31
    assert not list(Path().rglob("hacked"))
    with pytest.raises(ValueError, match="takes days, rate, but the prior has beta"):
        calver.simulate(program, {"beta": stats.norm()}, 2, seed=1)


def test_each_run_has_an_empty_folder_that_is_then_removed(tmp_path):
    source = "print(len(os.listdir())); open('fixed.txt', 'w')\n"
    source += "print(os.getcwd(), file=open(sys.argv[3], 'a'))"
    assert not at(python(source, tmp_path / "log"), range(8)).any()
    folders = set((tmp_path / "log").read_text().splitlines())
    assert len(folders) == 8 and not any(map(os.path.exists, folders))


@pytest.mark.skipif(len(psutil.Process().cpu_affinity()) < 2, reason="needs two cores")
@pytest.mark.parametrize("sampler", [False, True])
def test_runs_use_more_than_one_core_by_default(tmp_path, sampler):
    """A run waits until it sees another that has started and not ended."""
    (meeting := tmp_path / "meeting").mkdir()
    source = """
os.chdir(sys.argv[3]); open(mine := sys.argv[2], 'w')
for _ in range(100):
    if os.path.exists('met') or len(os.listdir()) > 1 and open('met', 'w'): break
    time.sleep(0.01)
os.remove(mine); print(a)"""
    program = python(source, meeting)
    with heard():
        if sampler:
            calver.RejectionABC(program, {"a": stats.norm()}, 40, distance="euclidean")([0.0], 1)
        else:
            at(program, range(8))
    assert (meeting / "met").exists()


@needs_posix
@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("sys.exit('x' * 9999 + ' the solver diverged')", "exit status 1.*the solver diverged"),
        ("os.kill(os.getpid(), 11)", "signal 11"),
        ("print('stuck', file=sys.stderr); time.sleep(60)", "time-out of 2 s.*stuck"),
        ("print('oops'); sys.exit()", "unreadable output.*oops"),
    ],
)
def test_a_failed_run_is_counted_and_reported(fault, message):
    program = python(f"if a == 2.5: {fault}\nprint(a, a)", timeout=2)
    with pytest.warns(
        calver.CalverWarning, match=rf"1 of 4 runs.*at a = 2.5, seed = \d+.*{message}"
    ) as said:
        data = at(program, [1, 2, 2.5, 3])
    assert np.array_equal(data[:, 0], [1, 2, np.nan, 3], equal_nan=True)
    assert len(str(said[0].message)) < 700


@pytest.mark.parametrize("job", ["simulate", "sampler", "history"])
def test_a_program_that_never_works_stops_the_work_at_once(job, tmp_path):
    program = python("open(sys.argv[3], 'a').write('.'); import missing", tmp_path / "log")
    prior = {"a": stats.norm()}
    with pytest.raises(ValueError, match="first 10 runs all failed.*No module named 'missing'"):
        if job == "simulate":
            calver.simulate(program, prior, 10_000, seed=1)
        elif job == "sampler":
            calver.SMCABC(program, prior, 10_000)([1.0], 1)
        else:
            calver.history_match(program, prior, [1.0], seed=1)
    assert (tmp_path / "log").stat().st_size < 100


def test_failures_at_the_start_can_be_allowed_and_a_missing_file_is_named():
    program = python("if a > 11: open(sys.argv[3], 'w').write('1')", "{out}")
    with pytest.warns(calver.CalverWarning, match=r"12 of 14 runs.*no file at \{out\}"):
        assert np.nansum(at(program, range(14), on_error="fail")) == 2


# It leaves a child, an orphan, and a child in a session of its own.
FAMILY = """
import subprocess
if a:
    log = open(sys.argv[3], 'a', buffering=1)
    print(os.getpid(), subprocess.Popen(['sleep', '99']).pid, file=log)
    print(subprocess.Popen(['sleep', '99'], start_new_session=True).pid, file=log)
    subprocess.run(['sh', '-c', 'sleep 99 & echo $!'], stdout=log)
    time.sleep(99)
print(a)
"""


def family(log):
    return [int(pid) for pid in log.read_text().split()] if log.exists() else []


@needs_posix
def test_a_time_out_ends_the_children_too(tmp_path):
    with pytest.warns(calver.CalverWarning, match="time-out"):
        at(python(FAMILY, log := tmp_path / "pids", timeout=2), [0, 1])
    assert len(family(log)) == 4 and soon(lambda: all(map(is_gone, family(log))))


INTERRUPTED = """
import signal, sys, time, calver, numpy as np
signal.signal(signal.SIGINT, signal.default_int_handler)
args = [sys.executable, "model.py", "{a}", "{seed}", sys.argv[1]]
program, where = calver.Program(args, names=["a"]), {"workers": 2}
if sys.argv[2] == "dask":
    from distributed import Client
    options = {"processes": False, "n_workers": 1, "threads_per_worker": 2, "protocol": "tcp"}
    where = {"executor": Client(host="127.0.0.1", dashboard_address=None, **options)}
try:
    calver.simulate_at(program, np.arange(9)[:, None], seed=1, **where)
except KeyboardInterrupt:
    print("interrupted", flush=True)
    time.sleep(99)  # as a notebook's kernel lives on
"""


@needs_posix
@pytest.mark.parametrize("where", ["threads", "dask"])
def test_ctrl_c_ends_every_program_and_its_children(tmp_path, where):
    python(FAMILY)
    command = [sys.executable, "-c", INTERRUPTED, log := tmp_path / "pids", where]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as caller:
        try:
            assert soon(lambda: len(family(log)) == 8, 60)
            caller.send_signal(signal.SIGINT)
            assert soon(lambda: all(map(is_gone, family(log))))
            assert caller.stdout.readline() == "interrupted\n" and len(family(log)) == 8
        finally:
            caller.kill()


def test_the_cache_keeps_runs_until_the_script_is_edited(tmp_path):
    (log := tmp_path / "log").touch()
    source = "open(sys.argv[3], 'a').write('.'); print(a * (FACTOR if a == 17 else 1))"
    program = python(source.replace("FACTOR", "1"), log)
    for n, calls in ((20, 20), (30, 20 + 10 + 3)):  # three are replayed
        assert at(program, range(n), cache="cache")[17] == 17 and log.stat().st_size == calls
    python(source.replace("FACTOR", "10"))  # a change that no replay is likely to meet
    assert at(program, range(30), cache="cache")[17] == 170


C_SOURCE = r"""
#include <stdio.h>
#include <stdlib.h>
int main(int n, char **args) {
    srand48(atoi(args[3]));
    for (int day = 0; day < atoi(args[2]); day++) {
        int cases = 0;
        for (int i = 0; i < 10; i++) cases += drand48() < atof(args[1]);
        printf("%d\n", cases);
    }
}
"""


@pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
def test_a_c_program_gives_its_exact_posterior():
    subprocess.run(["cc", "-x", "c", "-o", "model", "-"], input=C_SOURCE, text=True, check=True)
    prior = {"p": stats.uniform(), "days": 5}
    program = Program(["./model", "{p}", "{days}", "{seed}"], names=prior)
    runs = calver.simulate(program, prior, 600, seed=1)

    def exact(data, seed):
        draws = np.random.default_rng(seed).beta(1 + data.sum(), 51 - data.sum(), 99)
        return {"p": draws}

    assert calver.sbc(exact, runs, seed=2, alpha=0.001).passed


def test_draws_at_which_a_program_always_crashes_do_not_stop_check_fit():
    def crashing(theta, rng):
        if theta[0] % 0.01 < 0.002:
            raise FailedRun("crashed")
        return week(theta, rng)

    pool = calver.simulate(week, WEEKLY_PRIOR, 1000, seed=1)
    options = {"seed": 3, "near": 50, "simulator": crashing, "alpha": 0.01}
    assert calver.check_fit(exact_fit, COUNTS, pool, **options).passed


R_SOURCE = """
given <- commandArgs(trailingOnly = TRUE)
set.seed(as.integer(given[3]))
if (as.numeric(given[1]) > 50) stop("the rate is too high")
days <- seq_len(as.integer(given[2]))
write.csv(data.frame(day = days, cases = rpois(days, as.numeric(given[1]))), given[4])
"""


@needs_r
def test_an_r_script_is_repeatable_and_its_errors_come_through():
    Path("model.R").write_text(R_SOURCE)
    args = ["Rscript", "model.R", "{rate}", "{days}", "{seed}", "{out}"]
    theta = pd.DataFrame({"days": 400, "rate": [3, 3, 60, 20]})
    with pytest.warns(calver.CalverWarning, match="rate = 60, days = 400.*the rate is too high"):
        cases = calver.simulate_at(Program(args, names=PRIOR, column="cases"), theta, seed=1)
    assert np.allclose(cases.mean(axis=1), [3, 3, np.nan, 20], atol=1, equal_nan=True)
    assert not np.array_equal(cases[0], cases[1])
    both = calver.simulate_at(Program(args, names=PRIOR), theta[:2], seed=1, workers=1)
    assert np.array_equal(both[..., 1], cases[:2])


@needs_r
def test_what_r_prints_is_read():
    program = Program(["Rscript", "-e", "set.seed({seed}); print({a} * 1:60)"], names=["a"])
    assert np.allclose(program([1e-5], np.random.default_rng(1)), 1e-5 * np.arange(1, 61))


def test_a_program_prints_its_settings():
    program = calver.Program([sys.executable, "{a}", "{seed}"], names="a", column="I", timeout=5)
    assert repr(program).endswith("'{a}', '{seed}'], names=['a'], column='I', timeout=5.0)")
