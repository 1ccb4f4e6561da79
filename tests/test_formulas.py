"""Formulas that a verdict or a weight rests on, each against a value worked out by hand."""

import numpy as np
import pytest
from scipy import stats
from weekly import PRIOR, exact_fit, moments, week

import calver
from calver.methods.samplers.engine.particles import Generation, Particles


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
