"""Threads, processes and a real Dask cluster on loopback all give one thread's result."""

import multiprocessing
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import dask
import nbformat
import numpy as np
import pytest
from distributed import Client, LocalCluster
from scipy import stats

import calver
from calver.cli import main
from calver.runner import results

PRIOR = {"mean": stats.norm()}


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with (
        # 15 s after a test kills a worker, the cluster would drop it if another test is
        # restarting it just then.
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1 hour"}),
        LocalCluster(host="127.0.0.1", silence_logs=50, **options) as cluster,
        Client(cluster, set_as_default=False) as connected,
    ):
        yield connected


@pytest.fixture(scope="module", params=["workers", "threads", "processes", "dask"])
def where(request):
    if request.param == "workers":
        yield {"workers": 2}
    elif request.param == "dask":
        yield {"executor": request.getfixturevalue("client")}
    else:
        processes = request.param == "processes"
        spawn = multiprocessing.get_context("spawn")
        with ProcessPoolExecutor(2, spawn) if processes else ThreadPoolExecutor(2) as executor:
            yield {"executor": executor}


def noisy():
    return lambda theta, rng: rng.normal(theta, size=3)


def test_simulations_and_sbc_match_one_thread(where):
    model = calver.paper_model("two")
    for simulator, prior in [(model, model.prior), (noisy(), PRIOR)]:
        train = calver.simulate(simulator, prior, 400, seed=1, **where)
        assert np.array_equal(
            train.data, calver.simulate(simulator, prior, 400, seed=1, workers=1).data
        )
    fit, test = calver.RankABC(train, centroid=0.05), calver.simulate(noisy(), PRIOR, 120, seed=2)
    assert calver.sbc(fit, test, seed=3, **where).table.equals(
        calver.sbc(fit, test, seed=3, workers=1).table
    )


def test_a_simulators_error_reaches_the_caller(where):
    with pytest.raises(ZeroDivisionError):
        calver.simulate_at(
            lambda t, rng: 1 / int(t[0] != 70), np.arange(99)[:, None], seed=1, **where
        )


def test_a_training_set_goes_to_each_worker_once(where, tmp_path):
    class Fit:
        def __init__(self):
            self.log = tmp_path / "arrivals"
            self.log.touch()

        def __setstate__(self, state):
            self.log = state["log"]
            with self.log.open("a") as file:
                print(os.getpid(), file=file)

        def __call__(self, data, seed):
            return np.random.default_rng(seed).normal(data.sum() / 4, 0.5, (40, 1))

    calver.sbc(Fit(), calver.simulate(noisy(), PRIOR, 600, seed=1), seed=2, **where)
    arrivals = [
        pid for pid in (tmp_path / "arrivals").read_text().split() if int(pid) != os.getpid()
    ]
    assert len(arrivals) == len(set(arrivals))
    assert arrivals or isinstance(where.get("executor"), ThreadPoolExecutor)


@pytest.mark.parametrize("deaths", [1, 2])  # two can leave none of the first workers
def test_killing_dask_workers_midway_changes_nothing(client, tmp_path, deaths):
    parent, theta = os.getpid(), np.arange(300.0)[:, None]

    def fragile(theta, rng):
        marker = Path(tmp_path, str(theta[0]))
        if theta[0] in (100, 110)[:deaths] and os.getpid() != parent and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), 9)
        return rng.normal(theta)

    client.wait_for_workers(2)
    data = calver.simulate_at(fragile, theta, seed=1, executor=client)
    assert len(list(tmp_path.iterdir())) == deaths
    assert np.array_equal(data, calver.simulate_at(fragile, theta, seed=1))


CELL = """
import os, calver
from scipy import stats
spread = 2.0
def helper(rng):
    return spread * rng.normal()
def simulator(theta, rng):
    return [theta[0] + helper(rng), os.getpid()]
places = {"here": {}, "workers": {"workers": 2}, "dask": {"executor": run.executor}}
for name, where in places.items():
    data = calver.simulate(simulator, {"a": stats.norm()}, 99, seed=1, **where).data
    run.record(**{name: [data[:, 0].sum(), data[-1, 1] != os.getpid()]})
"""


def test_a_function_from_a_notebook_cell_runs_on_workers_and_on_a_named_scheduler(client, tmp_path):
    new = nbformat.v4.new_code_cell
    cells = [
        new('scale = "quick"\nseed = 1', metadata={"tags": ["parameters"]}),
        new("from calver import lab\nrun = lab.start(scale=scale, seed=seed)"),
        new(CELL),
    ]
    kernel = {"kernelspec": {"name": "python3", "display_name": "Python 3", "language": "python"}}
    nbformat.write(nbformat.v4.new_notebook(cells=cells, metadata=kernel), tmp_path / "mine.ipynb")
    options = ["--scheduler", client.scheduler.address, "--out", str(tmp_path / "out")]
    assert main(["run", str(tmp_path / "mine.ipynb"), *options]) == 0
    (values,) = (run["values"] for run in results.read(tmp_path / "out").values())
    assert values["workers"] == values["dask"] == [values["here"][0], True]


def leftovers(client):
    def on_scheduler(dask_scheduler):
        return [*dask_scheduler.worker_plugins, *dask_scheduler.plugins, *dask_scheduler.tasks]

    names = client.run_on_scheduler(on_scheduler)
    for plugins in client.run(lambda dask_worker: list(dask_worker.plugins)).values():
        names += plugins
    return [name for name in names if "calver" in str(name)]


def assert_soon_clean(client):
    deadline = time.monotonic() + 20
    while leftovers(client) and time.monotonic() < deadline:
        time.sleep(0.1)
    assert not leftovers(client)


def test_dask_workers_that_cannot_import_the_simulator_stay_usable(client, tmp_path, monkeypatch):
    client.wait_for_workers(2)
    (tmp_path / "only_here.py").write_text("def run(theta, rng):\n    return rng.normal(theta)")
    with monkeypatch.context() as patch, pytest.raises(ImportError, match="install that module"):
        patch.syspath_prepend(tmp_path)
        calver.simulate(__import__("only_here").run, PRIOR, 99, seed=1, executor=client)
    del sys.modules["only_here"]
    assert_soon_clean(client)
    client.restart()
    assert len(calver.simulate(noisy(), PRIOR, 99, seed=1, executor=client)) == 99


LONG_JOB = """
import signal, sys, time, calver, distributed
signal.signal(signal.SIGINT, signal.default_int_handler)
client = distributed.Client(sys.argv[1])
calver.simulate_at(lambda t, rng: time.sleep(0.05) or t, [[1.0]] * 2000, seed=1, executor=client)
"""


@pytest.mark.skipif(os.name == "nt", reason="Windows has no such signals to send")
@pytest.mark.parametrize("how", ["SIGINT", "SIGKILL"])
def test_an_interrupted_or_killed_client_leaves_nothing_on_the_cluster(client, how):
    command = [sys.executable, "-c", LONG_JOB, client.scheduler.address]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as job:
        while len(leftovers(client)) < 6:
            assert job.poll() is None
            time.sleep(0.1)
        job.send_signal(getattr(signal, how))
    assert_soon_clean(client)


def test_a_program_runs_anywhere_with_the_same_results_and_failures(where, tmp_path):
    source = "import sys; assert {mean} < 1, 'too high'; print({mean}, {seed})"
    program = calver.Program([sys.executable, "-I", "-S", "-c", source], names=PRIOR)
    found = []
    for options in ({"workers": 1}, where | {"cache": tmp_path}, where | {"cache": tmp_path}):
        with pytest.warns(calver.CalverWarning, match="too high") as said:
            data = calver.simulate(program, PRIOR, 24, seed=1, **options).data
        found.append((data.tobytes(), str(said[0].message)))
    assert len(set(found)) == 1
