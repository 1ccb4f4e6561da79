"""Saved files and the cache: they round-trip, never go stale, and survive what can go wrong."""

import errno
import io
import json
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from numpy.lib import format as npy
from scipy import stats

import calver
from calver import Posterior, Simulations, SubPopulation
from calver.compute import cache, storage
from calver.compute.fingerprint import fingerprint
from calver.core.posterior import SmoothPosterior

FIXTURES = Path(__file__).parent / "fixtures" / "format-1"
REPLAYS = 3  # runs made again to see that the stored ones still hold
PRIOR = {"a": stats.beta(2, 3, scale=4)}


def test_files_of_format_1_still_open_whole():
    runs = Simulations.load(FIXTURES / "simulations.npz")
    assert runs.theta.tolist() == [[0.5, 2], [1.5, 7]] and runs.data.tolist() == [[1, 2], [3, 4]]
    assert runs.data.dtype == np.int8 and runs.names == ["β", "k"]
    assert runs.prior["β"].mean() == pytest.approx(1.6) and runs.prior["k"].pmf(7) == 0.75
    chains = Posterior.load(FIXTURES / "chains.npz")
    assert chains.chains.tolist() == [[[1], [2]], [[3], [4]]] and chains.simulations_used == 10
    assert chains.info["why"] == "budget" and chains.info["history"].tolist() == [3, 2]
    smooth = Posterior.load(FIXTURES / "smooth.npz")
    assert smooth.weights.tolist() == [0.25, 0.75]
    expected = 0.25 * stats.truncnorm.cdf(1, 0, 20) + 0.75 * stats.truncnorm.cdf(-9, -10, 10)
    assert smooth.cdf([0.1]) == pytest.approx(expected)
    assert cache.load(FIXTURES / "chunk.npz")["data"].tolist() == [1.5, 2.5]


def test_stored_labels_still_match_data_by_name():
    fit = calver.RankABC(Simulations.load(FIXTURES / "labelled.npz"), centroid=0.5)
    with pytest.warns(calver.CalverWarning):
        assert fit({"deaths": 4, "cases": 2}, 1).info["distances"][0] == 0


def test_what_is_saved_comes_back(tmp_path):
    runs = calver.simulate(lambda t, rng: rng.poisson(t, 4), PRIOR, 200, seed=1)
    runs.save(tmp_path / "runs")
    back = Simulations.load(tmp_path / "runs")
    assert np.array_equal(back.data, runs.data) and np.array_equal(back.theta, runs.theta)
    assert back.prior["a"].ppf(0.3) == PRIOR["a"].ppf(0.3)
    posterior = calver.RankABC(runs, centroid=0.1)(runs.data[0], 1)
    posterior.save(tmp_path / "fit")
    loaded = Posterior.load(tmp_path / "fit")
    assert isinstance(loaded, SmoothPosterior) and loaded.info.keys() == posterior.info.keys()
    assert np.array_equal(loaded.sample(9, 1), posterior.sample(9, 1))


def test_the_ode_models_prior_can_be_saved(tmp_path):
    prior = calver.SVEIR(100).prior
    Simulations(prior, [[1, 0.5]], [3]).save(tmp_path / "runs")
    assert Simulations.load(tmp_path / "runs").prior["beta"].ppf(0.3) == prior["beta"].ppf(0.3)


def crafted(path, header, member=b""):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr(
            "header.json",
            json.dumps({"version": 1, "kind": "posterior", "arrays": ["draws"]} | header),
        )
        if member:
            archive.writestr("draws.npy", member)
    return path


def test_pickles_newer_versions_other_kinds_and_huge_arrays_are_refused(tmp_path):
    pickled, huge = io.BytesIO(), io.BytesIO()
    np.save(pickled, np.array([{}], dtype=object))
    npy.write_array_header_1_0(huge, {"descr": "<f8", "fortran_order": False, "shape": (10**13,)})
    for header, member, message in [
        ({}, pickled.getvalue(), "allow_pickle"),
        ({}, huge.getvalue(), "80,000.0 GB"),
        ({"version": 2, "arrays": []}, b"", "upgrade calver"),
        ({"kind": "simulations", "arrays": []}, b"", "holds a simulations file"),
        ({}, b"", "damaged"),
    ]:
        with pytest.raises(ValueError, match=message):
            Posterior.load(crafted(tmp_path / "file", header, member))


def test_no_cut_or_flipped_byte_is_read_as_other_numbers(tmp_path):
    whole = (FIXTURES / "chunk.npz").read_bytes()
    for i in range(len(whole)):
        for damaged in (whole[:i], whole[:i] + bytes([whole[i] ^ 0x10]) + whole[i + 1 :]):
            (tmp_path / "chunk").write_bytes(damaged)
            arrays = cache.load(tmp_path / "chunk")
            assert arrays is None or arrays["data"].tolist() == [1.5, 2.5]


def test_a_failed_save_leaves_the_old_file(tmp_path):
    Posterior(["a"], [1.0]).save(tmp_path / "fit")
    with pytest.raises(ValueError):
        Posterior(["a"], [2.0], info={"bad": np.array([{}])}).save(tmp_path / "fit")
    assert Posterior.load(tmp_path / "fit").draws.tolist() == [[1.0]]
    assert [path.name for path in tmp_path.iterdir()] == ["fit"]


def defined(source):
    namespace = {"__name__": "__main__", "np": np}
    exec(source, namespace)
    return namespace["f"]


@pytest.mark.parametrize(
    "source",
    [
        "def f(t, rng): return t * N",
        "def f(t, rng, k=N): return t * k",
        "k = N\ndef f(t, rng): return t * k",
        "k = np.arange(N)\ndef g(t): return [t * k for _ in t]\ndef f(t, rng): return g(t)",
        "f = (lambda k: lambda t, rng: t * k)(N)",
        "import functools\nf = functools.partial(np.multiply, N)",
        "import numba\ng = numba.njit(lambda t: t * N)\nf = lambda t, rng: g(t)",
        "class A:\n def g(self): return N\nclass B(A):\n def __call__(self): self.g()\nf = B()",
        "class A:\n def __init__(self, k): self.k = {'a': [k]}\nf = A(N)",
        "from scipy import stats\np = stats.norm(N)\nf = lambda t, rng: p.rvs(random_state=rng)",
        "import pandas\nk = pandas.Series([1, N])\nf = lambda t, rng: t * k",
        "import types\nk = types.SimpleNamespace(a=N)\nf = lambda t, rng: t * k.a",
    ],
)
def test_any_edit_to_a_users_simulator_changes_its_key(source):
    first, same, edited = (fingerprint(defined(re.sub(r"\bN\b", n, source))) for n in "223")
    assert first == same != edited


def test_a_scipy_family_keeps_its_key_when_the_global_generator_moves():
    simulator = defined("from scipy.stats import norm\nf = lambda t, rng: norm.rvs(t, 1, 1, rng)")
    before = fingerprint(simulator)
    stats.norm.rvs()
    assert fingerprint(simulator) == before != fingerprint(stats.expon)


def test_the_key_covers_every_model_setting_and_the_kernel(monkeypatch):
    model = calver.paper_model("two")
    changes = {
        name: np.multiply(value, 1.01)
        for name, value in vars(model).items()
        if name != "subpopulations"
    }
    changes["subpopulations"] = [model.subpopulations[0], SubPopulation(x=(0.2, 0.31))]
    keys = [fingerprint(calver.paper_model("two", **{k: v})) for k, v in changes.items()]
    keys.append(fingerprint(model))
    monkeypatch.setattr(type(model), "_kernel_version", "edited")
    assert len({*keys, fingerprint(model)}) == len(vars(model)) + 2


def test_another_prior_seed_or_summary_never_reads_stale_runs(tmp_path):
    def run(prior=PRIOR, seed=1, **options):
        return calver.simulate(
            lambda t, rng: rng.normal(t, size=2), prior, 64, seed=seed, **options
        ).data

    for change in ({}, {"seed": 2}, {"prior": {"a": stats.norm()}}, {"summary": np.sum}):
        assert np.array_equal(run(cache=tmp_path, **change), run(**change))


# Its own process, so that it can be killed. It prints how many runs it had to make.
JOB = """
import os, sys, numpy as np, calver
from scipy import stats

def simulator(theta, rng):
    os.environ["CALLS"] = str(int(os.environ.get("CALLS", 0)) + 1)
    return rng.normal(theta, size=50)

def die_while_writing(*args, write=np.lib.format.write_array, **options):
    if int(os.environ["CALLS"]) > 100:
        os.kill(os.getpid(), 9)
    write(*args, **options)

if "kill" in sys.argv:
    np.lib.format.write_array = die_while_writing
data = calver.simulate(simulator, {"a": stats.norm()}, 256, seed=1, cache=sys.argv[1]).data
print(os.environ.get("CALLS", 0), data.tobytes().hex())
"""


def start(folder, *flags):
    return subprocess.Popen(
        [sys.executable, "-c", JOB, str(folder), *flags], stdout=subprocess.PIPE
    )


def finish(process):
    calls, data = process.communicate()[0].split()
    expected = calver.simulate(
        lambda t, rng: rng.normal(t, size=50), {"a": stats.norm()}, 256, seed=1
    )
    assert data.decode() == expected.data.tobytes().hex()
    return int(calls)


def test_a_killed_run_resumes_and_a_truncated_chunk_is_made_again(tmp_path):
    killed = start(tmp_path, "kill")
    assert killed.communicate()[0] == b"" and killed.returncode != 0
    assert len(list(tmp_path.glob("*/.*.partial"))) == 1
    assert finish(start(tmp_path)) == 256 - 97 + REPLAYS
    largest = max(tmp_path.glob("*/*.npz"), key=lambda path: path.stat().st_size)
    largest.write_bytes(largest.read_bytes()[:500])
    assert finish(start(tmp_path)) == 4 + REPLAYS


def test_two_processes_can_fill_one_cache_at_once(tmp_path):
    for process in [start(tmp_path), start(tmp_path)]:
        finish(process)
    assert finish(start(tmp_path)) == REPLAYS and not list(tmp_path.glob("*/.*.partial"))


def test_a_full_disk_costs_only_the_copies(tmp_path, monkeypatch):
    def run():
        return calver.simulate(lambda t, rng: rng.normal(t), PRIOR, 64, seed=1, cache=tmp_path).data

    def fill_up(file, array, write=npy.write_array, **options):
        if len(list(tmp_path.glob("*/*.npz"))) >= 5:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(file, array, **options)

    with monkeypatch.context() as patch, pytest.warns(UserWarning, match="No space left"):
        patch.setattr(storage.npy, "write_array", fill_up)
        during = run()
    kept = {
        path: path.stat().st_mtime_ns for path in tmp_path.glob("*/*") if path.suffix != ".code"
    }
    assert len(kept) == 5 and np.array_equal(run(), during)
    assert all(path.stat().st_mtime_ns == time for path, time in kept.items())
    assert sum(path.suffix != ".code" for path in tmp_path.glob("*/*")) == 64
