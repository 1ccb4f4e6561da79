"""Formulas that a verdict or a weight rests on, each against a value worked out by hand."""

import numpy as np
import pytest
from scipy import stats
from weekly import PRIOR, exact_fit, moments, week

import calver
from calver.checks import bands, predictive, ranks
from calver.checks.sbc import quantities
from calver.checks.sbc.thinning import thinned
from calver.methods.adjustment import to_zero_offset
from calver.methods.samplers.engine.distances import adapted_scale, distances, scatter
from calver.methods.samplers.engine.particles import Generation, Particles
from calver.methods.samplers.engine.space import Space


def test_p_values_are_corrected_for_the_number_of_quantities():
    test = calver.simulate(week, PRIOR, 200, seed=1)

    def report(alpha):
        return calver.sbc(lambda y, seed: exact_fit(y, seed) + 0.25, test, seed=1, alpha=alpha)

    table = report(0.05).table
    assert np.allclose(table["p_adjusted"], np.minimum(4 * table["p_value"], 1)) and len(table) == 4
    smallest = table["p_value"].min()
    assert report(3.9 * smallest).passed and not report(4.1 * smallest).passed


def test_a_particles_weight_is_its_ratio_times_its_share_of_matching_replicates():
    distances = np.array([[0, 0, 0, 0], [0, 9, 9, 9], [0, 0, np.nan, 9], [9, 9, 9, 9]])[..., None]
    particles = Particles(np.zeros(4, int), np.zeros((4, 1)), distances, distances)
    generation = Generation(particles, np.log([1, 2, 3, 4]), np.ones(1), 16, 1.0, 1.0)
    assert np.allclose(generation.weights(), np.array([4, 2, 6, 0]) / 12)


def test_the_grid_posterior_includes_the_prior():
    fit = calver.EmpiricalLikelihoodMCMC.from_simulator(
        lambda theta, rng: rng.normal(theta), {"a": stats.norm()}, 2000, seed=1, grid=[5]
    )
    assert moments(fit.grid_posterior([2.0])) == pytest.approx((1, 0.5**0.5), abs=0.12)


def test_what_could_go_unseen_is_judged_at_the_corrected_level():
    report = calver.sbc(exact_fit, calver.simulate(week, PRIOR, 100, seed=1), seed=1)
    power = bands.power(100, 200, report.cells, 0.05 / 4, report.unseen["bias"], 1)
    assert power == pytest.approx(0.95, abs=0.005)
    inside = report.ranks["rate"].between(0.025, 0.975)
    assert report.table.loc["rate", "coverage_95"] == inside.mean()


def test_a_rank_counts_the_truth_as_one_more_draw_and_spreads_over_ties():
    values = np.array([[5.0, 1, 2, 5, 5, 9]] * 2)
    found = quantities.fractional_rank(values, np.full(2, 5), np.array([0, 1]))
    assert np.allclose(found, [2 / 6, 5 / 6])


def test_the_joint_rank_is_that_of_the_distance_to_the_reference_point():
    values = np.tile(np.append(25.5, np.arange(99.0)), (2, 1, 1))
    sizes, references = np.full(2, 99), np.array([[-10.0], [200]])
    found = quantities.measure(values, sizes, sizes, references, np.random.default_rng(1))
    assert np.allclose(found["ranks"][:, -1], [0.265, 0.735], atol=0.006)


def test_the_truth_gets_the_weight_of_the_draws_around_it():
    draws = np.random.default_rng(1).permutation(100.0 + np.arange(100))[:, None]
    posterior = calver.Posterior(["a"], draws, weights=np.where(draws[:, 0] < 110, 11, 1))
    for truth, weight in ((105, 11 / 200), (150, 1 / 200)):
        sample = thinned(posterior, np.array([truth]), np.zeros(1, bool), np.random.default_rng(1))
        assert 1 / sample.weight_ratio == pytest.approx(weight, abs=0.001)


def test_a_tiny_p_value_is_the_union_bound_over_cells_and_sides():
    for rank in (0, 3):
        assert bands.p_value(np.full(30, rank), 4) / 0.25**30 == pytest.approx(6)


def test_the_papers_ranks():
    assert ranks.chi_squared([0, 0, 1, 1], bins=4) == pytest.approx(stats.chi2.sf(4, 3))
    short = ranks.thinned_rank(np.arange(10.0)[:, None], np.array([10]), np.array([3.5]), 1)
    assert short == ([20], True)
    assert {int(ranks.rank([[0], [1], [1], [2]], 1, seed)[0]) for seed in range(50)} == {1, 2, 3}


def test_a_predictive_band_has_two_sides():
    band = predictive.band(np.arange(101.0)[:, None], 0.9)
    assert [band.contains([x]) for x in (4, 5, 95, 96)] == [False, True, True, False]


@pytest.mark.parametrize(("top", "kind"), [(256, np.uint8), (2**31, int), (2**40, int), (9, float)])
def test_a_band_is_numpys_quantiles_for_any_kind_of_count(top, kind):
    runs = np.random.default_rng(1).integers(-top * (kind is int), top, (30, 4)).astype(kind)
    band = predictive.band(runs, 0.9)
    assert np.allclose([band.low, band.high], np.quantile(runs.astype(float), [0.05, 0.95], axis=0))


def test_distances():
    outputs, observed = np.array([[4.0, 2.0]]), np.array([1.0, 6.0])
    found = [distances(name, outputs, observed)[0, 0] for name in ("euclidean", "wmape")]
    assert found == [5, 1]
    assert distances("union", outputs, observed, np.array([3, 4])) == pytest.approx(2**0.5)


def test_an_output_that_no_run_reaches_gets_a_large_scale():
    rng = np.random.default_rng(1)
    theta = rng.random((1000, 1))
    offsets = np.hstack([100 * theta - 50, 0 * theta, 0 * theta + 40]) + rng.normal(size=(1000, 3))
    informative, noise, unreached = adapted_scale(offsets, scatter(theta, offsets), 1.0)
    assert informative < 3 * noise and unreached > 30 * noise


def test_a_flat_prior_keeps_its_height_for_the_choice_between_models():
    space = Space(calver.Prior({"a": stats.uniform(1, 4), "b": stats.norm()}))
    assert space.log_density(np.array([[2.0, 1.0]])) == pytest.approx(np.log(stats.norm.pdf(1) / 4))


def test_adjusted_draws_keep_the_residual_variance():
    rng = np.random.default_rng(1)
    offsets, values = rng.normal(size=(50, 4)), rng.normal(size=(50, 1))
    squares = np.linalg.lstsq(np.column_stack([offsets, np.ones(50)]), values)[1]
    moved = to_zero_offset(values, offsets, robust=False)
    assert moved.var(ddof=1) == pytest.approx(squares[0] / 45)


def test_method_2s_kernel_is_the_weighted_covariance_times_the_bandwidth_squared():
    fit = calver.RankABC(calver.simulate(week, PRIOR, 500, seed=1), centroid=0.1, bandwidth=0.3)
    posterior = fit([9] * 7, 1)
    variance = np.cov(posterior.draws[:, 0], aweights=posterior.weights)
    assert posterior.covariance[0, 0] == pytest.approx(0.09 * variance)


def test_implausibility_adds_every_variance():
    def simulator(theta, rng):
        return rng.normal(theta, 0.03)

    errors = {"observation_sd": 0.04, "discrepancy_sd": 0.05}
    match = calver.history_match(
        simulator, {"a": stats.uniform()}, [0.5], seed=1, waves=1, **errors
    )
    assert match.implausibility([0.6]) == pytest.approx(0.1 / 0.005**0.5, rel=0.06)


@pytest.mark.parametrize(("draws", "cells"), [(4, 5), (49, 20), (300, 20)])
def test_power_is_the_share_of_simulated_faults_that_leave_the_band(draws, cells):
    rng, (low, high) = np.random.default_rng(1), bands.band(100, cells, 0.05)
    below = stats.norm.cdf((rng.normal(size=(4000, 100)) - 0.2) / 0.8)
    ranks = (rng.binomial(draws, below) + rng.random(below.shape)) / (draws + 1)
    counts = (ranks[..., None] < np.arange(1, cells) / cells).sum(axis=1)
    caught = ((counts < low) | (counts > high)).any(axis=1).mean()
    assert 0.3 < caught < 0.9
    assert bands.power(100, draws, cells, 0.05, 0.2, 0.8) == pytest.approx(caught, abs=0.035)
