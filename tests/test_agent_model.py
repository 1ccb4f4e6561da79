"""The compiled agent model, against the authors' program and a plain version of Algorithm 3."""

import hashlib
import os
import subprocess
import sys
from dataclasses import replace

import authors_runs
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numba import njit
from scipy import stats

import calver
from calver import AgentModel, SubPopulation
from calver.models.agents import contacts, kernel, splitmix, tracks
from calver.models.agents import plain as agents_plain

LIMIT = 5  # standard errors


def runs(model, theta, n, seed=1):
    return calver.simulate_at(model, np.tile(theta, (n, 1)), seed=seed)


def gap_to_authors(model, point):
    """The largest gaps in mean and in variance, in standard errors."""
    data, (mean, sd) = runs(model, point[1], 3000), np.array(authors_runs.POINTS[point])
    steps = data.any(axis=1)
    last = np.where(steps.any(axis=1), 3000 - steps[:, ::-1].argmax(axis=1), 0)
    ours = np.column_stack([calver.binned(data).reshape(3000, -1), steps.argmax(axis=1), last])
    scale = np.sqrt(1 / 3000 + 1 / authors_runs.RUNS)
    of_mean = abs(ours.mean(0) - mean) / (scale * np.maximum(ours.std(0), sd) + 1e-3)
    squares, common = (ours - ours.mean(0)) ** 2, np.mean(ours > 0, axis=0) > 0.2
    of_variance = abs(squares.mean(0) - sd**2)[common] / (scale * squares.std(0)[common])
    return max(of_mean.max(), of_variance.max())


@pytest.mark.parametrize("point", authors_runs.POINTS, ids=str)
def test_it_matches_the_authors_simulator(point):
    assert gap_to_authors(calver.paper_model(point[0]), point) < LIMIT


@pytest.mark.parametrize("fault", [{"infection_distance": 0.0055}, {"exposed_mean": 11.0}], ids=str)
def test_the_comparison_with_the_authors_notices_a_planted_fault(fault):
    assert gap_to_authors(calver.paper_model("one", **fault), ("one", (0.025,))) > LIMIT


SHORT = {"time_step": 1, "duration": 40, "exposed_mean": 6, "infectious_mean": 7}
THREE = [
    SubPopulation(40, (0, 0.05), (0, 0.1), infected=0.1),
    SubPopulation(25, (1, 1.1), (-0.5, -0.48), exposed=0.08, removed=0.2),
    SubPopulation(50, (0.3, 0.42), (0.3, 0.36)),
]
TOUCHING = [SubPopulation(30, (0, 0.02), infected=0.2), SubPopulation(30, (0.02, 0.04))]
CROWD = [SubPopulation(700, (0, 0.3), (0, 0.25), infected=0.08)]
SETTINGS = {
    "three unequal domains": (AgentModel(THREE, **SHORT), [0.004, 0.02], 150),
    "jumps at most steps": (AgentModel(THREE, **SHORT), [0.001, 0.8], 150),
    "steps longer than the domain": (
        AgentModel(THREE, infection_distance=0.003, **SHORT),
        [0.3, 0.01],
        150,
    ),
    "infection across a shared wall": (AgentModel(TOUCHING, **SHORT), [0.002, 0], 150),
    "stages of a step or two": (
        AgentModel(THREE, 1, 20, 0.008, 1.0, 1.5, 2.0, 0.0),
        [0.01, 0.05],
        200,
    ),
    "a crowd, on the cell list": (AgentModel(CROWD, 1, 18, 0.004, 8, 1.0), [0.003], 40),
}


def gap_to_plain(model, theta, n, plain_theta=None):
    plain = [agents_plain.new_infections(model, plain_theta or theta, seed) for seed in range(n)]
    slow, fast = calver.binned(plain, 3), calver.binned(runs(model, theta, 2000), 3)
    assert fast.sum(axis=2).mean(axis=0).min() > 3
    error = fast.std(0) * np.sqrt(1 / n + 1 / 2000) + 1 / n
    return np.max(abs(slow.mean(0) - fast.mean(0)) / error)


@pytest.mark.parametrize("name", SETTINGS)
def test_it_matches_plain_algorithm_3(name):
    assert gap_to_plain(*SETTINGS[name]) < LIMIT


def test_the_comparison_with_algorithm_3_notices_a_planted_fault():
    assert gap_to_plain(*SETTINGS["three unequal domains"], plain_theta=[0.004, 0.008]) > LIMIT


def test_more_than_255_infections_in_one_step():
    group = SubPopulation(1000, infected=0.001)
    model = AgentModel([group], 1, 20, infection_distance=1, exposed_mean=5, exposed_sd=0)
    expected = np.where(np.arange(21) == 6, 999, 0)[None]
    assert np.array_equal(model([0.01], 1), expected)
    assert np.array_equal(agents_plain.new_infections(model, [0.01], 1), expected)


@pytest.mark.parametrize("search", [contacts._expose_by_scan, contacts._expose_by_cells])
def test_both_searches_find_the_first_contact_of_every_agent(search):
    @njit
    def one_block(setup, work):
        kernel._populate(setup, 0.002, np.uint64(1), work)
        kernel._move(work, 1000, 32)
        search(work, 1000, contacts.find_sources(work, 1000, 33), 1, 33, np.float32(0.005))

    # Long enough for the grid of cells to wrap around.
    domains, counts = np.array([[0, 0, 0.1, 1.2]]), np.array([[900, 0, 100, 0]])
    work = tracks.allocate(1000, 0)
    one_block(kernel.Settings(domains, counts, 99, 1.0, 0.005, 50.0, 0.0, 50.0, 0.0), work)

    paths = work.paths.reshape(-1, 32, 2, 16).transpose(0, 3, 1, 2).reshape(-1, 32, 2)[:1000]
    near = (((paths[:900, None] - paths[900:]) ** 2).sum(-1) < np.float32(0.005) ** 2).any(axis=1)
    first = np.where(near.any(axis=1), near.argmax(axis=1) + 1, tracks.NEVER)
    assert near.any(axis=1).sum() > 50 and np.array_equal(work.events[:900, 0], first)
    steps = np.diff(paths, axis=1)[
        ((paths > 0.01) & (paths < [0.09, 1.19])).all(axis=(1, 2))
    ].reshape(-1, 2)
    assert stats.kstest(steps.ravel(), stats.uniform(-0.002, 0.004).cdf).pvalue > 1e-4
    assert abs(np.corrcoef(steps.T)[0, 1]) < 0.04


@pytest.mark.parametrize("shape", [0.3, 1.0, 37.0])
def test_stage_times_are_gamma_distributed(shape):
    state, gamma = np.ones(1, np.uint64), njit(lambda state, shape: splitmix.gamma(state, shape))
    draws = [gamma(state, shape) for _ in range(20_000)]
    assert stats.kstest(draws, stats.gamma(shape).cdf).pvalue > 1e-4


share = st.floats(0, 0.33)
groups = st.builds(SubPopulation, st.integers(1, 150), exposed=share, infected=share, removed=share)


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(
    st.lists(groups, min_size=2, max_size=4), st.floats(0, 3), st.floats(0, 1), st.integers(0, 99)
)
def test_agents_are_conserved(places, mobility, jump, seed):
    model = AgentModel(places, **SHORT)
    counts, new = model.compartments([mobility, jump], seed), model([mobility, jump], seed)
    start = np.array([place.counts for place in places]).T
    assert np.array_equal(counts[..., 0], start) and (counts >= 0).all()
    assert ([place.size for place in places] == counts.sum(axis=0).T).all()
    assert np.array_equal(counts[2] + counts[3] - (start[2] + start[3])[:, None], new.cumsum(-1))
    # With everyone in reach, an agent lost or doubled by a jump would show in the totals.
    everyone = replace(model, infection_distance=9, duration=200, infectious_sd=0)
    expected = start[0] + start[1] if start[1:3].any() else 0 * start[0]
    assert np.array_equal(everyone([mobility, jump], seed).sum(axis=-1), expected)


def test_a_run_depends_only_on_the_seed_and_its_index():
    model = calver.paper_model("two")
    many = calver.simulate(model, model.prior, 300, seed=1, workers=2)
    few = calver.simulate(model, model.prior, 40, seed=1, workers=1)
    assert many.data.shape == (300, 2, 3001) and not many.data[..., 0].any()
    assert np.array_equal(many.theta[:40], few.theta) and np.array_equal(many.data[:40], few.data)
    assert not np.array_equal(calver.simulate(model, model.prior, 40, seed=2).data, few.data)


CROWDS = [SubPopulation(1500, (0, 0.3), (0, 0.3), infected=0.02), SubPopulation(500, (0.1, 0.4))]


@pytest.mark.parametrize(
    ("model", "theta", "runs", "released"),
    [
        (calver.paper_model("one"), [0.015], 200, "c9cbbc9d06b0"),
        (calver.paper_model("two"), [0.025, 0.001], 500, "7de651eba476"),
        (AgentModel(CROWDS), [0.02, 0.01], 5, "1f7896eba36e"),
    ],
)
def test_a_seed_gives_the_runs_that_it_gave_in_release_0_1(model, theta, runs, released):
    data = calver.simulate_at(model, np.tile(theta, (runs, 1)), seed=1)
    assert hashlib.sha256(data.tobytes()).hexdigest().startswith(released)


def test_a_processor_without_wide_vectors_gives_the_same_runs(tmp_path):
    code = (
        "import calver, sys, numpy; m = calver.paper_model('two'); "
        "numpy.save(sys.argv[1], calver.simulate(m, m.prior, 50, seed=1).data)"
    )
    baseline = {
        "NUMBA_CPU_NAME": "generic",
        "NUMBA_CPU_FEATURES": "",
        "NUMBA_CACHE_DIR": str(tmp_path),
    }
    command = [sys.executable, "-c", code, str(tmp_path / "runs.npy")]
    subprocess.run(command, env=os.environ | baseline, check=True)
    model = calver.paper_model("two")
    ours = calver.simulate(model, model.prior, 50, seed=1).data
    assert np.array_equal(np.load(tmp_path / "runs.npy"), ours)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: calver.paper_model("three"), "one, two"),
        (lambda: calver.paper_model("one", radius=1), "infection_distance"),
        (lambda: calver.paper_model("one", time_step=0), "time_step must be above 0"),
        (lambda: calver.paper_model("one", time_step=1e-9), "steps"),
        (lambda: calver.paper_model("two", jump_range=(0, 2)), "jump_range"),
        (lambda: calver.paper_model("two")([0.01]), r"\(mobility, jump\)"),
        (lambda: calver.paper_model("two")([0.01, 1.5]), "jump"),
        (lambda: calver.paper_model("one")([-1]), "mobility"),
        (lambda: calver.paper_model("one")([np.nan]), "mobility"),
        (lambda: SubPopulation(x=(1, 0)), "low below high"),
        (lambda: SubPopulation(infected=0.6, removed=0.6), "over 1"),
        (lambda: SubPopulation(size=10.5), "whole number"),
        (lambda: AgentModel([]), "list of SubPopulation"),
        (lambda: AgentModel([SubPopulation(10**12)])([0.01]), "GB of memory"),
    ],
)
def test_bad_settings_are_refused_by_name(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
