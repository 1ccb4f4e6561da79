"""Subset simulation against regions whose volume and shape are known."""

import numpy as np
import pytest
from scipy import special, stats

from calver.core.posterior.proposal import Proposal
from calver.methods.history.region_sampling import shrink, stratified


def find(score, d, cutoff, seed=0):
    rng = np.random.default_rng(seed)
    start = rng.random((1000, d))
    return shrink(start, lambda u: np.ones(len(u), bool), lambda u, _: score(u), cutoff, rng)


def radius(u):
    return np.linalg.norm(u - 0.5, axis=1)


def distance_from_uniform(values):
    return stats.kstest(values, "uniform").statistic


BALL = np.pi**11 / special.factorial(11) * 0.4**22  # 1.3e-11


def test_a_ball_in_22_dimensions_is_measured_and_filled_evenly():
    points, volume = find(radius, 22, 0.4)
    assert 1 / 3 < volume / BALL < 3
    assert distance_from_uniform((radius(points) / 0.4) ** 22) < 0.09
    assert len(np.unique(points, axis=0)) > 950


def test_the_ball_exposes_steps_that_ignore_their_proposals_density(monkeypatch):
    monkeypatch.setattr(Proposal, "log_density", lambda self, z: np.zeros(len(z)))
    assert not 1 / 3 < find(radius, 22, 0.4)[1] / BALL < 3


def test_a_corner_of_the_cube_is_measured_and_filled_evenly():
    points, volume = find(lambda u: u[:, :13].sum(axis=1), 22, 1.0)
    assert 1 / 3 < volume * special.factorial(13) < 3
    assert distance_from_uniform(stats.beta(1, 13).cdf(points[:, 0])) < 0.09
    assert distance_from_uniform(points[:, -1]) < 0.09


def test_islands_get_their_shares():
    def score(u):
        return np.minimum(np.abs(u - 0.25).max(axis=1), np.abs(u - 0.75).max(axis=1) / 1.5)

    points, volume = find(score, 3, 2e-4)
    assert 1 / 2.5 < volume / (4e-4**3 + 6e-4**3) < 2.5
    assert np.mean(points[:, 0] < 0.5) == pytest.approx(1 / (1 + 1.5**3), abs=0.08)


@pytest.mark.parametrize("score", [lambda u: 5 + radius(u), lambda u: np.full(len(u), 5.0)])
def test_a_search_that_cannot_succeed_ends(score):
    assert find(score, 3, 3.0)[1] == 0


def test_a_stratified_design_is_more_even_than_a_random_one():
    rng = np.random.default_rng(0)
    cloud = rng.random((4000, 2))

    def unevenness(pick):
        return np.mean([stats.qmc.discrepancy(pick()) for _ in range(20)])

    assert len(np.unique(stratified(cloud, 100, rng), axis=0)) == 100
    even = unevenness(lambda: stratified(cloud, 100, rng))
    assert even < unevenness(lambda: rng.choice(cloud, 100, replace=False)) / 2
