"""StateSpace: its filter against exact likelihoods, its forecasts, and what it refuses."""

import math
import tracemalloc
from copy import deepcopy

import cloudpickle
import numba
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from state_space_problems import (
    NOISE,
    SIR,
    TIMES,
    drifting_level,
    kalman,
    level_data,
    sir_likelihood,
    sir_log_density,
    small_sir,
)

import calver
from calver.compute.fingerprint import fingerprint
from calver.core.state_space.kernels import resample
from calver.core.state_space.model import filter_once, read_series

LEVEL = [0.8, 0.9]
THETA = [1.4, 0.6]
REPORTS = np.array([1, 2, np.nan, 1, 0, 1])


@pytest.fixture
def uncompiled(monkeypatch):
    """Compiling takes seconds, and is not what these tests are about."""
    resample(np.ones((1, 1)), np.zeros(1), 0.5)
    monkeypatch.setattr(numba.config, "DISABLE_JIT", True)


def sir(**changes):
    return calver.StateSpace(**SIR | changes)


def errors_from_one(model, theta, data, exact_log, particles, repeats=4000):
    """By how many standard errors the mean estimate, over the exact likelihood, differs from 1."""
    series = read_series(model, data)
    theta = np.array(theta)
    logs = [filter_once(model, series, particles, theta, seed)[0] for seed in range(repeats)]
    ratios = np.exp(np.array(logs) - exact_log)
    assert stats.sem(ratios) < 0.04
    return abs(ratios.mean() - 1) / stats.sem(ratios)


@pytest.mark.parametrize("particles", [20, 200])
def test_the_likelihood_is_unbiased_against_a_kalman_filter(particles):
    exact = kalman(*LEVEL, level_data())[0]
    assert errors_from_one(drifting_level(), LEVEL, level_data(), exact, particles) < 4


@pytest.mark.parametrize("particles", [5, 200])
def test_the_likelihood_is_unbiased_against_an_exact_sir(particles):
    """With five particles many filters die, and their zeros count."""
    exact = math.log(sir_likelihood(*THETA, REPORTS))
    assert errors_from_one(small_sir(), THETA, REPORTS, exact, particles) < 4


def test_that_test_sees_a_missing_day_taken_for_zero():
    exact = math.log(sir_likelihood(*THETA, REPORTS))
    assert errors_from_one(small_sir(), THETA, np.nan_to_num(REPORTS), exact, 200) > 10


def test_each_particle_has_its_expected_number_of_copies():
    weights = np.array([0, 0.05, 0.5, 0, 0.3, 0.15, 0])
    states = np.arange(7.0)[:, None]
    with np.errstate(divide="ignore"):
        logs = np.log(weights) - 900
    results = [resample(states, logs, offset) for offset in np.arange(0.0005, 1, 0.001)]
    copies = np.bincount(np.concatenate([result[2] for result in results]), minlength=7)
    assert copies / 1000 == pytest.approx(7 * weights, abs=0.002)
    log_mean, new, ancestors, size = results[0]
    assert (log_mean, size) == pytest.approx((-900 - math.log(7), 1 / np.sum(weights**2)))
    assert new[:, 0].tolist() == ancestors.tolist()


def test_the_filter_follows_the_kalman_filter():
    data = level_data()
    exact, moments = kalman(*LEVEL, data)
    result = drifting_level().filter(LEVEL, data, particles=50_000, seed=1)
    so_far = [kalman(*LEVEL, data[: t + 1])[0] for t in range(len(data))]

    assert result.log_likelihood == pytest.approx(exact, abs=0.06)
    assert result.conditional_log_likelihoods.cumsum() == pytest.approx(so_far, abs=0.06)
    assert result.means[:, 0] == pytest.approx(moments[:, 0], abs=0.04)
    assert result.states.var() == pytest.approx(moments[-1, 1], rel=0.06)
    assert result.effective_sizes[2] == pytest.approx(50_000)
    assert result.paths is None


def test_paths_are_draws_given_all_of_the_data():
    data = level_data()
    prior_mean = LEVEL[0] * TIMES
    precision = np.linalg.inv(1 + LEVEL[1] ** 2 * np.minimum.outer(TIMES, TIMES))
    covariance = np.linalg.inv(precision + np.diag(np.isfinite(data) @ NOISE**-2))
    smoothed = covariance @ (precision @ prior_mean + np.nan_to_num(data) @ NOISE**-2)

    result = drifting_level().filter(LEVEL, data, particles=50_000, seed=2, keep_paths=True)
    assert result.paths[..., 0].mean(axis=0) == pytest.approx(smoothed, abs=0.06)
    assert np.abs(result.means[:, 0] - smoothed).max() > 0.15
    assert (result.paths[:, -1] == result.states).all()


def test_results_depend_on_the_seed_and_not_on_the_threads():
    def run(seed, workers):
        return small_sir().filter(THETA, REPORTS, particles=1001, seed=seed, workers=workers)

    for workers in (2, 7, None):
        assert run(1, workers).log_likelihood == run(1, 1).log_likelihood
        assert (run(1, workers).states == run(1, 1).states).all()
    assert run(2, 1).log_likelihood != run(1, 1).log_likelihood


@pytest.mark.usefixtures("uncompiled")
def test_memory_grows_with_the_series_only_if_paths_are_kept():
    def peak(days, keep_paths):
        model = sir(times=days, initial=lambda theta, rng: np.zeros(1000))
        tracemalloc.start()
        model.filter(THETA, np.zeros(days), particles=20, seed=1, keep_paths=keep_paths)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    one_set_of_particles = 20 * 1000 * 8
    growth = [(peak(25, keep) - peak(5, keep)) / 20 for keep in (False, True)]
    assert growth[0] < one_set_of_particles / 5 < one_set_of_particles < growth[1]


def test_runs_have_the_distribution_that_the_likelihood_gives():
    runs = calver.simulate_at(small_sir(), np.tile(THETA, (40_000, 1)), seed=1)
    for first_days in ([0, 0, 0], [1, 2, 1], [2, 1, 1]):
        count = int((runs[:, :3] == first_days).all(axis=1).sum())
        assert stats.binomtest(count, len(runs), sir_likelihood(*THETA, first_days)).pvalue > 1e-4


def test_theta_may_be_labelled():
    model = small_sir()
    assert (model({"reported": 0.6, "beta": 1.4}, 3) == model(THETA, 3)).all()
    assert drifting_level()(LEVEL, 1).shape == (8, 2)
    for theta in ([1.4], [1.4, np.nan], [THETA, THETA]):
        with pytest.raises(ValueError, match="beta, reported"):
            model(theta, 1)


def test_other_methods_and_checks_take_it_as_a_simulator():
    model = small_sir()
    runs = calver.simulate(model, model.prior, 5000, seed=1)
    posterior = calver.RankABC(runs, centroid=0.05)(np.array([3, 4, 1, 0, 0, 0]), seed=1)
    assert posterior.draws[:, 0].mean() > 1.2 * model.prior["beta"].mean()


def test_a_forecast_starts_from_the_filtered_state():
    past = level_data()[:5]
    mean, variance = kalman(*LEVEL, past)[1][-1]
    later = TIMES[5:] - TIMES[4]
    draws = drifting_level().forecast(LEVEL, past, 3, draws=20_000, particles=500, seed=1)

    assert draws.shape == (20_000, 3, 2)
    assert draws[..., 0].mean(axis=0) == pytest.approx(mean + LEVEL[0] * later, abs=0.07)
    expected = variance + LEVEL[1] ** 2 * later[:, None] + NOISE**2
    assert draws.var(axis=0) == pytest.approx(expected, rel=0.06)


def test_a_forecast_carries_the_uncertainty_of_the_parameters():
    past = level_data()[:5]
    posterior = calver.Posterior(["volatility", "drift"], [[0.9, -1], [0.9, 2]], weights=[1, 3])
    ends = [kalman(drift, 0.9, past)[1][-1, 0] + 3 * drift for drift in (-1, 2)]
    draws = drifting_level().forecast(posterior, past, 3, particles=500, seed=1)[:, -1, 0]
    assert np.mean(draws > np.mean(ends)) == pytest.approx(0.75, abs=0.12)


def test_a_forecast_goes_beyond_even_times_only():
    draws = small_sir().forecast(THETA, REPORTS, 30, draws=333, particles=200, seed=1)
    assert draws.shape == (333, 30)
    assert draws.sum(axis=1).max() <= 10 - np.nansum(REPORTS)
    with pytest.raises(ValueError, match="add those of the forecast to times"):
        drifting_level().forecast(LEVEL, level_data(), 1)


def test_the_observation_that_kills_all_particles_is_named():
    data = [1, 2, 0, 11, 0, 0]
    with pytest.warns(calver.CalverWarning, match=r"observation 3 \(time 4, value 11"):
        result = small_sir().filter(THETA, data, seed=1)
    assert result.log_likelihood == -np.inf
    with pytest.raises(ValueError, match="observation 3 .* 250 of 250"):
        small_sir().forecast(THETA, data, 1, particles=200, seed=1)
    with pytest.warns(calver.CalverWarning, match="leaves those out"):
        small_sir().forecast([THETA, [1e-9, 0.6]], REPORTS, 1, particles=200, seed=1)


@pytest.mark.parametrize("data", [REPORTS[:5], np.tile(REPORTS, (2, 1)), [1, np.inf] * 3])
def test_data_that_are_not_like_a_run_are_refused(data):
    with pytest.raises(ValueError, match="shape|infinite"):
        small_sir().filter(THETA, data)


def test_a_series_is_read_like_an_array():
    table = pd.Series(REPORTS, pd.date_range("2020-01-01", periods=6))
    logs = [small_sir().filter(THETA, data, seed=1).log_likelihood for data in (table, REPORTS)]
    assert logs[0] == logs[1]


def test_too_many_particles_are_refused_before_they_are_made():
    with pytest.raises(ValueError, match="GB of memory"):
        small_sir().filter(THETA, REPORTS, particles=10**12)


def test_what_does_not_compile_is_named_and_still_right():
    def log_density(y, state, theta, t):
        return math.log(math.comb(int(state[2]), int(y)) or 1) + helper(y, state[2], theta[1])

    def helper(y, n, p):
        return y * math.log(p) + (n - y) * math.log1p(-p) if y <= n else -math.inf

    def observe(state, theta, t, rng):
        cases = state[2]
        return stats.binom.rvs(int(cases), theta[1], random_state=rng)

    with pytest.warns(calver.CalverWarning, match=r"observe does not .* line \d+, `return stats"):
        model = sir(observe=observe, log_density=log_density)
    estimate = model.filter(THETA, REPORTS, particles=2000, seed=1).log_likelihood
    assert estimate == pytest.approx(math.log(sir_likelihood(*THETA, REPORTS)), abs=0.3)
    assert (model(THETA, 1) == model(THETA, 1)).all()


def test_a_helper_from_another_module_compiles_once_the_advice_is_followed(recwarn):
    def calling(helper):
        return sir(log_density=lambda y, state, theta, t: helper(y, state, theta, t))

    with pytest.warns(calver.CalverWarning, match="numba.njit"):
        calling(SIR["log_density"])
    model = calling(numba.njit(SIR["log_density"]))
    estimate = model.filter(THETA, REPORTS, particles=20_000, seed=1).log_likelihood
    assert estimate == pytest.approx(math.log(sir_likelihood(*THETA, REPORTS)), abs=0.15)
    assert not recwarn


def test_a_compiled_model_may_index_by_its_state_but_not_past_an_array():
    rates = np.array([[1.0, 5.0]] * 12)

    def step(state, theta, t, rng):
        state[0] = 1 - state[0]

    model = calver.StateSpace(
        {"scale": stats.uniform(1, 1)},
        times=13,
        initial=lambda theta, rng: np.array([0]),
        step=step,
        observe=lambda state, theta, t, rng: rates[t, state[0]],
        log_density=lambda y, state, theta, t: 0.0,
    )
    with pytest.raises(IndexError):
        model([1.0], 0)


@pytest.mark.usefixtures("uncompiled")
class TestTheUsersFunctions:
    def test_variables_keep_their_values_and_the_cache_knows(self):
        start = np.array([10, 2, 0])

        def initial(theta, rng):
            return start

        before = sir(initial=initial)
        key = fingerprint(before)
        start[1] = 0
        after = sir(initial=initial)
        for model in (before, deepcopy(before), cloudpickle.loads(cloudpickle.dumps(before))):
            assert model([5, 1], 1).any()
        assert not after([5, 1], 1).any()
        assert fingerprint(before) == key != fingerprint(after)

    def test_a_dt_with_a_default_is_left_alone(self):
        def step(state, theta, t, rng, dt=0.25):
            state[2] = 8 * dt

        assert sir(step=step)([1, 1], 0).tolist() == [2] * 6

    def test_uneven_times_that_step_cannot_see_warn(self):
        times = [1, 2, 4, 5, 6, 7]
        with pytest.warns(calver.CalverWarning, match="fifth argument dt"):
            sir(times=times)

        def step(state, theta, t, rng, dt):
            state[2] = dt

        assert sir(times=times, step=step, start=-2)([1, 1], 0).tolist() == [3, 1, 2, 1, 1, 1]

    def test_nan_is_never_taken_for_an_impossible_observation(self):
        def log_density(y, state, theta, t):
            return np.nan if y == 7 and state[2] == 0 else sir_log_density(y, state, theta, t)

        with pytest.raises(ValueError, match="NaN or .inf at observation 1 .* beta = 1.4"):
            sir(log_density=log_density).filter(THETA, [0, 7, 0, 0, 0, 0], particles=200, seed=1)

    def test_only_step_may_change_the_state(self):
        def observe(state, theta, t, rng):
            state[2] = 0
            return 0

        with pytest.raises(ValueError, match="Only step may change the state"):
            sir(observe=observe)

    @pytest.mark.parametrize(
        ("changes", "message"),
        [
            ({"step": lambda state, theta, t, rng: state + 1}, "in place"),
            ({"initial": lambda theta, rng: np.ones((2, 3))}, "1-D array"),
            ({"initial": lambda theta, rng: None}, "what initial returns"),
            ({"observe": lambda state, theta, t, rng: np.ones((2, 2))}, "a number or a 1-D"),
            ({"observe": lambda state, theta, t, rng: state[2] + 1}, "whatever observe can draw"),
            ({"log_density": lambda y, state, theta, t: np.zeros(2)}, "one finite number"),
            ({"log_density": lambda y, state, theta, t: None}, "one finite number"),
            (
                {"initial": lambda theta, rng: [10, 2, np.random.default_rng().random() / 1e3]},
                "all random numbers from rng",
            ),
            ({"accumulators": [3]}, "positions in the state"),
            ({"accumulators": "cases"}, "positions in the state"),
            ({"times": [1, 3, 2]}, "times must increase"),
            ({"times": [-1, 0, 1]}, "from start=0"),
            ({"times": 0}, "at least 1"),
            ({"step": None}, "callable"),
        ],
    )
    def test_mistakes_are_refused_by_name(self, changes, message):
        with pytest.raises((ValueError, TypeError), match=message):
            sir(**changes)
