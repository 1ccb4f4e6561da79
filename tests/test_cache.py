"""An edit gives fresh runs or a clear message; no edit keeps the stored ones."""

import importlib
import runpy
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from weekly import COUNTS, PRIOR, exact_fit, heard, week

import calver
from calver.compute import reach
from calver.compute.fingerprint import fingerprint

RELEASED_CACHE = Path(__file__).parent / "fixtures" / "release-342331d" / "cache"
CALLED = []


@pytest.fixture
def write_module(tmp_path, monkeypatch):
    """Writes `epi/model.py` and imports it, or reloads it."""
    (package := tmp_path / "code" / "epi").mkdir(parents=True)
    (package / "__init__.py").touch()
    monkeypatch.syspath_prepend(package.parent)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")

    def write(source, reload=True):
        (package / "model.py").write_text(source)
        importlib.invalidate_caches()
        if reload:
            importlib.reload(importlib.import_module("epi.model"))
        return sys.modules["epi"]

    yield write
    for name in ("epi", "epi.model"):
        sys.modules.pop(name, None)


FUNCTION = "def cases(theta, rng):\n    return rng.poisson(FACTOR * theta[0], 7)"
METHOD = """
from dataclasses import dataclass
from typing import NamedTuple
{}
    days: int
    def run(self, theta, rng):
        return rng.poisson(FACTOR * theta[0], self.days)
cases = Model(7).run
"""
SOURCES = {
    "function": FUNCTION,
    "named tuple": METHOD.format("class Model(NamedTuple):"),
    "slots": METHOD.format("@dataclass(slots=True)\nclass Model:"),
    "rare branch": FUNCTION.replace("FACTOR", "(FACTOR if theta[0] > 25 else 1)"),
}


def runs(simulator, n=128, **where):
    return calver.simulate(simulator, PRIOR, n, seed=1, **where).data


@pytest.mark.parametrize("kind", SOURCES)
def test_an_edit_to_a_module_gives_fresh_runs(kind, write_module, tmp_path):
    found = []
    for factor in ("1", "100"):
        epi = write_module(SOURCES[kind].replace("FACTOR", factor))
        found.append(runs(lambda theta, rng: epi.model.cases(theta, rng), cache=tmp_path))  # noqa: B023
        assert np.array_equal(found[-1], runs(epi.model.cases))
    assert not np.array_equal(*found)


# The edit changes a few runs, and none that a replay would pick.
RARE = """
import numpy
TABLE = numpy.array([FACTOR])
def cases(theta, rng):
    return numpy.full(7, TABLE[0]) if 9 < theta[0] < 11 else rng.poisson(theta[0], 7)
"""


def by_statement(theta, rng):
    from epi import model

    return model.cases(theta, rng)


def by_name(theta, rng):
    return importlib.import_module("epi.model").cases(theta, rng)


def only_when_needed(theta, rng):
    return by_name(theta, rng) if 9 < theta[0] < 11 else week(theta, rng)


def restart(monkeypatch):
    """As in a new process, the module is not loaded, and its file is older than the process."""
    del sys.modules["epi"], sys.modules["epi.model"]
    monkeypatch.setattr("calver.compute.fingerprint._PROCESS_STARTED", time.time())


@pytest.mark.parametrize(
    ("simulator", "workers"),
    [(by_statement, 1), (by_name, 1), (only_when_needed, 1), (only_when_needed, 2)],
)
def test_an_edit_is_seen_however_the_module_is_imported(
    simulator, workers, write_module, tmp_path, monkeypatch
):
    for factor in (1, 22):
        write_module(RARE.replace("FACTOR", str(factor)))
        restart(monkeypatch)
        found = runs(simulator, cache=tmp_path, workers=workers)
        assert np.array_equal(found, runs(simulator)) and (found == factor).all(axis=1).any()


def test_workers_restart_after_an_edit_to_a_module_that_only_they_import(write_module):
    write_module(RARE.replace("FACTOR", "1"))
    del sys.modules["epi.model"]
    for factor in (1, 22):
        write_module(RARE.replace("FACTOR", str(factor)), reload=False)
        found = calver.simulate(only_when_needed, PRIOR, 2000, seed=1, workers=2)
        assert (found.data[abs(found.theta[:, 0] - 10) < 1] == factor).all()
        assert "epi.model" not in sys.modules


def test_an_edit_is_seen_in_a_script_that_is_run_by_its_path(tmp_path):
    script = tmp_path / "model.py"

    def simulator(theta, rng):
        return runpy.run_path(script)["cases"](theta, rng)

    for factor in ("1", "22"):
        script.write_text(RARE.replace("FACTOR", factor))
        assert np.array_equal(runs(simulator, cache=tmp_path), runs(simulator))


@pytest.mark.parametrize("then", ["reload", "restart"])
def test_runs_of_a_module_that_was_edited_and_not_reloaded_are_not_kept_as_new(
    then, write_module, tmp_path, monkeypatch
):
    epi = write_module(RARE.replace("FACTOR", "1"))
    write_module(RARE.replace("FACTOR", "22"), reload=False)
    old = runs(by_statement, cache=tmp_path)
    importlib.reload(epi.model) if then == "reload" else restart(monkeypatch)
    new = runs(by_statement, cache=tmp_path)
    assert np.array_equal(new, runs(by_statement)) and not np.array_equal(new, old)


def test_a_module_that_was_edited_and_reloaded_keeps_its_runs(write_module, tmp_path, monkeypatch):
    write_module(RARE.replace("FACTOR", "1"))
    stored = []
    for _ in range(2):
        for _ in range(2):
            runs(by_statement, cache=tmp_path)
            stored.append(set(tmp_path.glob("*/*.npz")))
        restart(monkeypatch)
    # After a restart, the first run is made again, which loads the module for the rest.
    assert stored[0] == stored[1] and len(stored[3] - stored[0]) == 1


def test_a_new_process_reuses_runs_until_a_module_imported_in_the_body_is_edited(tmp_path):
    job = """
import os, calver
from scipy import stats
def simulator(theta, rng):
    import outbreak
    os.write(2, b".")
    return outbreak.cases(theta, rng)
data = calver.simulate(simulator, {"a": stats.uniform(0, 20)}, 2000, seed=1, cache="cache").data
print((data == 1).all(axis=1).sum(), (data == 22).all(axis=1).sum())
"""

    def made_old_and_new():
        done = subprocess.run([sys.executable, "-B", "-c", job], cwd=tmp_path, capture_output=True)
        return len(done.stderr), *map(int, done.stdout.split())

    (tmp_path / "outbreak.py").write_text(RARE.replace("FACTOR", "1"))
    made, affected, _ = made_old_and_new()
    assert made == 2000 and 150 < affected < 250
    assert made_old_and_new() == (3, affected, 0)
    (tmp_path / "outbreak.py").write_text(RARE.replace("FACTOR", "22"))
    assert made_old_and_new() == (2000, 0, affected)


def test_workers_take_up_a_reloaded_module(write_module, tmp_path):
    for factor in ("1", "9"):
        cases = write_module(FUNCTION.replace("FACTOR", factor)).model.cases
        assert np.array_equal(runs(cases, workers=2, cache=tmp_path), runs(cases))


def test_workers_never_run_an_edit_that_this_process_has_not_loaded(write_module):
    cases = write_module(FUNCTION.replace("FACTOR", "1")).model.cases
    write_module(FUNCTION.replace("FACTOR", "100"), reload=False)
    with pytest.raises(ValueError, match="another version of epi.model.cases"):
        runs(cases, workers=2)


def test_a_setting_that_workers_cannot_see_brings_a_warning(write_module):
    model = write_module("FACTOR = 1\n" + FUNCTION).model
    model.FACTOR = 100
    with pytest.warns(calver.CalverWarning, match="epi.model.FACTOR has another value"):
        runs(model.cases, workers=2)


@pytest.mark.parametrize("job", ["simulate", "sampler", "history", "sbc"])
def test_an_edited_data_file_gives_fresh_results(job, tmp_path):
    path = tmp_path / "factor.txt"

    def simulator(theta, rng):
        return rng.poisson(float(path.read_text()) * theta[0], 7)

    def fit(data, seed):
        return float(path.read_text()) * exact_fit(data, seed)

    def result(cache):
        if job == "simulate":
            return runs(simulator, cache=cache)
        if job == "sampler":
            return calver.SMCABC(simulator, PRIOR, 400, cache=cache)(COUNTS, 1).draws
        if job == "history":
            options = {"waves": 1, "seed": 1, "summary": np.sum, "cache": cache}
            return calver.history_match(simulator, PRIOR, COUNTS, **options).waves[0].runs
        test = calver.simulate(week, PRIOR, 40, seed=1)
        return calver.sbc(fit, test, seed=1, cache=cache).ranks

    for factor in ("1", "2", "1"):
        path.write_text(factor)
        assert np.array_equal(result(tmp_path / "cache"), result(None))


def counted(theta, rng):
    globals()["CALLED"].append(1)  # out of the key's sight
    return week(theta, rng)


def calls(simulator, **options):
    CALLED.clear()
    runs(simulator, **options)
    return len(CALLED)


def test_a_named_version_skips_the_replay_and_a_new_one_starts_afresh(tmp_path, monkeypatch):
    assert [calls(counted, cache=tmp_path) for _ in range(2)] == [128, 3]
    for version in ("a", "b"):
        monkeypatch.setattr(counted, "cache_version", version, raising=False)
        assert [calls(counted, cache=tmp_path) for _ in range(2)] == [128, 0]


def test_method_1_finds_a_grid_that_simulate_at_has_run(tmp_path):
    prior, where = {"rate": stats.uniform(1, 1)}, {"seed": 1, "cache": tmp_path}
    calver.simulate_at(counted, np.repeat([[1.0], [2.0]], 100, 0), summary=calver.binned, **where)
    CALLED.clear()
    calver.EmpiricalLikelihoodMCMC.from_simulator(counted, prior, 100, grid=[2], **where)
    assert len(CALLED) < 20


def test_runs_that_cannot_be_repeated_are_kept_with_a_warning(tmp_path):
    def unseeded(theta, rng):
        return rng.random(3) + np.random.default_rng().random(3)

    first = runs(unseeded, cache=tmp_path)
    with pytest.warns(calver.CalverWarning, match="cannot tell whether"):
        assert np.array_equal(runs(unseeded, cache=tmp_path), first)


def test_a_failure_that_has_passed_is_tried_again(tmp_path):
    broken = tmp_path / "broken"

    def fit(data, seed):
        if data.sum() > 120 and broken.exists():
            raise MemoryError
        return exact_fit(data, seed)

    def simulator(theta, rng):
        return fit(week(theta, rng), 0)[:3, 0]

    test = calver.simulate(week, PRIOR, 64, seed=1)
    for is_broken in (True, False):
        broken.touch() if is_broken else broken.unlink()
        assert calver.sbc(fit, test, seed=1, cache=tmp_path).failed.empty != is_broken
        with heard():
            assert np.isnan(runs(simulator, cache=tmp_path, on_error="fail")).any() == is_broken


def test_runs_of_release_0_1_are_made_again_and_left_as_they_are(tmp_path):
    """They do not say which code made them."""
    cache = shutil.copytree(RELEASED_CACHE, tmp_path / "cache")
    stored = list(cache.glob("*/*.npz"))

    def doubled(theta, rng):
        return 2 * week(theta, rng)

    with heard() as said:
        for simulator in (doubled, week):
            assert np.array_equal(runs(simulator, 6, cache=cache), runs(simulator, 6))
    assert not said and stored and all(path.exists() for path in stored)


def test_upgrading_calver_keeps_a_users_runs(tmp_path):
    package = shutil.copytree(
        Path(calver.__file__).parent, tmp_path / "calver", ignore=shutil.ignore_patterns("__py*")
    )
    job = """
import os, calver
from scipy import stats
def simulator(theta, rng):
    os.write(1, b".")
    return calver.cumulative(rng.poisson(theta[0], 9))
calver.simulate(simulator, {"a": stats.expon()}, 64, seed=1, summary=calver.binned, cache="cache")
"""

    def made():
        return len(subprocess.check_output([sys.executable, "-c", job], cwd=tmp_path))

    assert made() == 64
    for path in package.rglob("*.py"):
        source = path.read_text().replace("_wide(", "_wider(").replace('"0.1.0"', '"9.0"')
        path.write_text(source + "\n# edited\n")
    assert made() == 3


def test_a_library_without_a_version_attribute_counts_by_its_metadata(tmp_path, monkeypatch):
    (site := tmp_path / "site-packages" / "epilib-1.dist-info").mkdir(parents=True)
    (site.parent / "epilib.py").write_text(FUNCTION)
    monkeypatch.syspath_prepend(site.parent)
    keys = set()
    for version in ("1", "2"):
        (site / "METADATA").write_text(f"Name: epilib\nVersion: {version}\n")
        reach._installed_version.cache_clear()
        keys.add(fingerprint(importlib.import_module("epilib").cases))
    del sys.modules["epilib"]
    assert len(keys) == 2


class Person:
    def __init__(self, age):
        self.age, self.contacts = age, []


@pytest.mark.parametrize("group", [list, set])
def test_a_key_takes_steps_in_proportion_to_a_contact_network(group):
    def town(n):
        people, rng = [Person(age) for age in range(n)], np.random.default_rng(1)
        for person in people:
            person.contacts = group(people[i] for i in rng.choice(n, 4, replace=False))
        return people

    small, large = (sum(1 for _ in reach.walk(town(n))) for n in (30, 3000))
    assert large < 101 * small
    edited = town(30)
    edited[7].age = 70
    assert fingerprint(town(30)) == fingerprint(town(30)) != fingerprint(edited)


def test_awkward_globals_have_keys(tmp_path):
    with (tmp_path / "log").open("w") as log:
        names = {"np": np, "log": log, "delays": stats.gamma([2, 3, 4])}
    exec("simulator = lambda t, rng: np.log(t + delays.rvs(random_state=rng))", names)
    for shapes in ([2, 3, 4], [2, 3, 5]):
        names["delays"] = stats.gamma(shapes)
        assert np.array_equal(runs(names["simulator"], cache=tmp_path), runs(names["simulator"]))
