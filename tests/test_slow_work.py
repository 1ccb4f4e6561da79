"""Slow runs are stored as they end, and found again by a larger request."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from weekly import COUNTS, PRIOR, heard, week

import calver
from calver.compute import pacing, parallel

CALLS = []


def counted(theta, rng):
    globals()["CALLS"].append(1)  # out of the key's sight
    if len(globals()["CALLS"]) == globals().get("LAST"):
        raise KeyboardInterrupt
    return week(theta, rng)


counted.cache_version = "no replays"


@pytest.fixture(autouse=True)
def no_calls_yet():
    CALLS.clear()


@pytest.fixture
def half_a_second_a_run(monkeypatch):
    monkeypatch.setattr(pacing, "time", type("Clock", (), {"perf_counter": lambda: len(CALLS) / 2}))


def test_more_runs_reuse_every_earlier_one_whatever_their_number(tmp_path):
    for n in (1, 50, 333, 5000):
        runs = calver.simulate(counted, PRIOR, n, seed=1, cache=tmp_path)
        assert len(CALLS) == n
        assert np.array_equal(runs.data, calver.simulate(week, PRIOR, n, seed=1).data)
    fewer = calver.simulate(counted, PRIOR, 4000, seed=1, cache=tmp_path)
    assert np.array_equal(fewer.data, runs.data[:4000]) and len(CALLS) <= 5000 + 64


def test_other_parameters_in_the_same_rows_are_never_taken_from_the_cache(tmp_path):
    theta = np.linspace(1, 30, 200)[:, None]
    calver.simulate_at(week, theta, seed=1, cache=tmp_path)
    theta[150] = 1000
    assert calver.simulate_at(week, theta, seed=1, cache=tmp_path)[150].min() > 500


@pytest.mark.parametrize("job", ["simulate", "sampler"])
def test_an_interrupt_loses_about_a_second(job, half_a_second_a_run, tmp_path, monkeypatch):
    def work():
        if job == "simulate":
            return calver.simulate(counted, PRIOR, 3000, seed=1, cache=tmp_path)
        return calver.RejectionABC(counted, PRIOR, 3000, cache=tmp_path)(COUNTS, 1)

    monkeypatch.setitem(globals(), "LAST", 1990)
    with pytest.raises(KeyboardInterrupt):
        work()
    with heard():
        work()
    assert 3000 < len(CALLS) <= 3000 + 2


def test_results_behind_a_run_that_hangs_are_kept_at_once():
    released, kept = threading.Event(), []

    def keep(number, result):
        kept.append(number)
        if len(kept) == 20:
            released.set()
        return result

    def task(number):
        return number if number or released.wait(30) else None

    with ThreadPoolExecutor(2) as threads, parallel.Pool(task, executor=threads) as pool:
        assert list(pool.map_keeping(range(50), keep)) == list(range(50))
    assert kept.index(0) >= 20


def test_the_time_left_leaves_out_what_came_from_the_cache(monkeypatch):
    monkeypatch.setenv("CALVER_PROGRESS", "1")
    with parallel.progress("runs", 1000, "run") as bar:
        parallel.advance(bar, 900, free=True)
        parallel.advance(bar, 10, free=False)
        assert "<01:30" in bar.format_meter(**bar.format_dict | {"elapsed": 10})
