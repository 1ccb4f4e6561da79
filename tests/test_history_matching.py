"""history_match against regions and posteriors that are known exactly."""

from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import special, stats

import calver
from calver.core.prior import draw
from calver.methods.history.emulator import Emulator
from calver.plots import history_matching as plots

SQUARE = {"a": stats.uniform(), "b": stats.uniform()}


def noisy(theta, rng):
    return theta + 0.02 * rng.standard_normal(len(theta))


def match_square(simulator=noisy, observed=(0.4, 0.6), **settings):
    return calver.history_match(simulator, SQUARE, observed, **{"seed": 0} | settings)


@pytest.fixture(scope="module")
def square():
    return match_square(observation_sd=0.03, discrepancy_sd=[0.0, 0.04])


def test_the_region_is_three_of_all_the_standard_deviations_wide(square):
    half = 3 * np.sqrt(0.02**2 + 0.03**2 + np.array([0, 0.04**2]))
    steps = np.vstack([np.diag(half), -np.diag(half)])
    assert square.non_implausible([0.4, 0.6] + 0.95 * steps).all()
    assert not square.non_implausible([0.4, 0.6] + 1.05 * steps).any()
    assert square.fraction_left == pytest.approx(np.prod(2 * half), rel=0.25)
    unit = (square.sample(2000, seed=1) - [0.4, 0.6]) / (2 * half) + 0.5
    assert all(stats.kstest(column, "uniform").statistic < 0.06 for column in unit.T)


def test_it_stops_once_the_emulators_are_precise_and_says_what_it_is(square):
    assert (square.stopped, len(square.waves), square.simulations_used) == ("precise", 1, 800)
    assert "not a posterior" in repr(square)
    assert not isinstance(square, calver.Posterior)


def test_the_first_design_is_a_latin_hypercube_with_replicates(square):
    wave = square.waves[0]
    assert (np.arange(80) == np.sort((80 * wave.theta).astype(int), axis=0).T).all()
    assert wave.runs.shape == (80, 10, 2) and wave.held_out.sum() == 20


def test_a_region_under_1e_9_of_a_normal_prior_is_measured_and_sampled():
    prior, observed = {f"x{j}": stats.norm(0, 4) for j in range(6)}, np.linspace(-5, 5, 6)
    match = calver.history_match(noisy, prior, observed, observation_sd=0.02, seed=0)
    half = 3 * np.hypot(0.02, 0.02)
    mass = np.prod(special.ndtr((observed + half) / 4) - special.ndtr((observed - half) / 4))
    assert mass < 1e-9 and 1 / 3 < match.fraction_left / mass < 3
    draws = match.sample(1500, seed=1)
    assert match.non_implausible(draws).all() and len(np.unique(draws, axis=0)) > 1400
    np.testing.assert_allclose(draws.std(axis=0), half / np.sqrt(3), rtol=0.12)


def survivors(truths):
    """A small version of benchmarks/history_matching.py."""
    prior, rng = {"a": stats.norm(0, 1)}, np.random.default_rng(3)

    def simulator(theta, rng):
        return np.sinh(theta) + 0.1 * rng.standard_normal()

    kept, left = [], []
    for truth in draw(prior, truths, seed=2):
        data = simulator(truth, rng)
        match = calver.history_match(simulator, prior, data, points=40, waves=1, seed=rng)
        kept.append(match.non_implausible(truth))
        left.append(match.fraction_left)
    return np.mean(kept), np.median(left)


def test_truths_survive_but_not_without_the_simulators_variance(monkeypatch):
    kept, left = survivors(30)
    assert kept >= 0.9 and left < 0.3

    def without_noise(self, x, observed, variance):
        mean, emulator_variance, _ = self.predict(x)
        return np.abs(mean - observed) / np.sqrt(emulator_variance + variance)

    monkeypatch.setattr(Emulator, "implausibility", without_noise)
    assert survivors(20)[0] < 0.9


@pytest.fixture(scope="module")
def several_waves():
    def simulator(theta, rng):
        a, b = theta
        return rng.normal([np.exp(6 * a * b), np.abs(a - 0.1) - b], 0.005)

    return match_square(simulator, [np.exp(0.72), -0.1], points=48, waves=3)


def test_every_wave_is_remembered_and_designs_stay_inside(several_waves):
    match, grid = several_waves, np.random.default_rng(0).random((20_000, 2))
    assert len(match.waves) > 1
    alive = np.ones(len(grid), bool)
    for number, wave in enumerate(match.waves, 1):
        mean, variance, noise = match.predict(grid, number)
        alive &= (np.abs(mean - match._region.observed) <= 3 * np.sqrt(variance + noise))[
            :, wave.outputs["used"]
        ].all(axis=1)
        np.testing.assert_array_equal(match.non_implausible(grid, number), alive)
        assert number == 1 or match.non_implausible(wave.theta, number - 1).all()
    np.testing.assert_array_equal(match.implausibility(grid).max(axis=1) <= 3, alive)


def test_an_output_that_fails_validation_cuts_nothing_in_that_wave(square):
    held_out = square.waves[0].theta[square.waves[0].held_out][0]

    def treacherous(theta, rng):
        return noisy(theta, rng) + [0, 5 * (theta == held_out).all()]

    match = match_square(treacherous, waves=2)
    assert match.waves[0].outputs["validated"].tolist() == [True, False]
    assert match.non_implausible([0.4, 0.05], waves=1)
    assert not match.non_implausible([0.4, 0.05])
    assert "Never emulated well enough to be used: output[1]" in repr(
        match_square(treacherous, waves=1)
    )


def test_a_narrow_feature_that_only_training_runs_met_is_not_ruled_out():
    def simulator(theta, rng):
        return [noisy(theta, rng)[0], 100.0 * (theta[1] > 0.97)]

    match = match_square(simulator, [0.5, 100], observation_sd=0.01, waves=1)
    wave = match.waves[0]
    assert not wave.runs[wave.held_out, :, 1].any() and wave.runs[..., 1].any()
    assert match.non_implausible([0.5, 0.99])


@pytest.mark.parametrize(
    ("observed", "blamed"),
    [([0.4, 2.0, 0.4], ["y"]), ([-1, 2.0, 0.4], ["x", "y"]), ([0.2, 0.5, 0.8], ["x", "x again"])],
)
def test_an_unreachable_target_gives_an_empty_region_and_names_the_outputs(observed, blamed):
    def simulator(theta, rng):
        return noisy(theta[[0, 1, 0]], rng)

    match = match_square(simulator, observed, output_names=["x", "y", "x again"])
    assert (match.stopped, match.blamed, match.fraction_left) == ("empty", blamed, 0)
    assert not match.non_implausible(draw(SQUARE, 1000, 0)).any()
    with pytest.raises(ValueError, match=f"empty.*matches {' and '.join(blamed)}\\."):
        match.sample(1)


@pytest.mark.filterwarnings("error")
def test_failed_runs_and_constant_outputs():
    def simulator(theta, rng):
        fails = rng.random() < 0.1 or theta[0] > 0.9
        return np.append(noisy(theta, rng), 0.1) * (np.nan if fails else 1)

    with pytest.warns(calver.CalverWarning, match="the region still holds them"):
        match = match_square(simulator, [0.4, 0.6, 0.1])
        impossible = match_square(simulator, [0.4, 0.6, 0.2])
    assert match.non_implausible([0.4, 0.6]) and match.fraction_left < 0.03
    assert match.table["failed_runs"].iloc[0] == pytest.approx(0.19 * 800, abs=35)
    assert "NaN" in repr(match)
    assert impossible.blamed == ["output[2]"]


@pytest.mark.filterwarnings("error")
def test_a_deterministic_simulator_on_extreme_scales():
    prior = {"tiny": stats.uniform(0, 1e-7), "huge": stats.uniform(0, 1e9)}
    truth = np.array([3e-8, 7e8])
    match = calver.history_match(lambda t, rng: t, prior, truth, observation_sd=truth / 1e3, seed=0)
    assert match.non_implausible([truth, truth * 1.002, truth * 1.004]).tolist() == [1, 1, 0]


def test_discrete_parameters_and_points_outside_the_prior():
    prior = {"k": stats.poisson(4), "b": stats.expon()}
    match = calver.history_match(noisy, prior, [3, 0.01], observation_sd=0.05, seed=0)
    assert set(match.sample(200, seed=0)[:, 0]) == {3}
    inside = match.non_implausible([[3, 0.01], [4, 0.01], [3.5, 0.01], [3, -0.01]])
    assert inside.tolist() == [True, False, False, False]


def test_an_executor_summary_and_cache_change_nothing(square, tmp_path):
    settings = {"observation_sd": 0.03, "discrepancy_sd": [0.0, 0.04]}
    again = match_square(
        lambda theta, rng: np.append(noisy(theta, rng), 9),
        [0.4, 0.6, 9],
        summary=lambda data: data[:2],
        executor=ThreadPoolExecutor(2),
        cache=tmp_path,
        **settings,
    )
    assert any(tmp_path.rglob("*.npz"))
    again = cloudpickle.loads(cloudpickle.dumps(again))
    np.testing.assert_array_equal(again.sample(50, seed=1), square.sample(50, seed=1))


def test_abc_smc_from_the_region_finds_the_exact_posterior_with_fewer_runs():
    """Only a + b is observed, so a - b keeps its prior, and wrong weights would narrow it."""
    prior = {"a": stats.norm(0, 1), "b": stats.norm(0, 2)}

    def simulator(theta, rng):
        return theta.sum() + 0.005 * rng.standard_normal(1)

    match = calver.history_match(simulator, prior, [3.0], discrepancy_sd=0.005, seed=0)
    plain, started = (
        calver.SMCABC(simulator, prior, 200_000, particles=1000, tolerance=0.005, region=region)(
            np.array([3.0]), seed=1
        )
        for region in (None, match)
    )
    exact = stats.norm(3 / 5, np.sqrt(4 / 5))
    levels = np.linspace(0.05, 0.95, 19)
    assert np.abs(exact.cdf(started.quantile(levels)[:, 0]) - levels).max() < 0.08
    assert started.simulations_used + match.simulations_used < 0.7 * plain.simulations_used


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"observed": [np.nan, np.nan]}, "only NaN"),
        ({"observed": ["a", "b"]}, "data must be an array of numbers"),
        ({"observed": [0.4]}, r"shape \(1,\) and a run has shape \(2,\)"),
        ({"observed": np.zeros(3001)}, "3,001 outputs.*summary="),
        ({"observation_sd": -1}, "observation_sd must be finite and not negative"),
        ({"discrepancy_sd": [1, 2, 3]}, r"discrepancy_sd has shape \(3,\)"),
        ({"waves": 0}, "waves must be at least 1"),
        ({"replicates": 1}, "replicates must be at least 2"),
        ({"points": 5}, "points must be at least 20"),
        ({"points": 10**11}, "GB of memory"),
        ({"cutoff": 0}, "cutoff must be above 0"),
        ({"output_names": ["x", "x"]}, "2 different names"),
        ({"simulator": lambda theta, rng: theta * np.nan}, "every run of a wave gave NaN"),
    ],
)
def test_bad_input_is_named(settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        match_square(**settings)


def test_bad_questions_are_named(square):
    with pytest.raises(ValueError, match="last axis"):
        square.non_implausible([0.5])
    with pytest.raises(ValueError, match="wave must be between 1 and 1"):
        square.predict([0.5, 0.5], wave=2)


def test_plots_draw_the_results(square):
    posterior = calver.Posterior(SQUARE, square.sample(50, seed=0))
    assert plots.region(square, [0.4, 0.6], posterior).get_xlabel() == "a"
    assert [ax.get_xlabel() for ax in plots.depth(square, [0.4, 0.6], posterior)] == ["a", "b"]
    assert plots.depth_pairs(square, ["b", "a"])[0].get_xlabel() == "b"
    runs = np.arange(202.0).reshape(101, 2)
    panels = plots.fits({1: runs}, [0, 0], 1.0, ["x", "y"])
    assert panels[1].lines[-1].get_ydata() == [101]
    lines = plots.relative_tolerances([[5, 1], [2, 1]], 1.0, ["x", "y"]).lines
    assert [list(line.get_ydata()) for line in lines[:2]] == [[1, 0.25], [0, 0]]
    plt.close("all")
