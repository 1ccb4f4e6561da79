"""The proposal, the Metropolis step and tempering, against normal distributions."""

import numpy as np
import pytest
from scipy import stats

from calver.core.posterior.proposal import Proposal, metropolis_step
from calver.core.posterior.tempering import temper

SD = 0.3  # of one observation, 1, of each parameter
POSTERIOR = stats.norm(1 / (1 + SD**2), SD / np.hypot(1, SD))
LOG_EVIDENCE = stats.norm(0, np.hypot(1, SD)).logpdf(1)


def exact(z):
    return stats.norm.logpdf(1, z, SD).sum(axis=1)


def noisy(rng):
    """Unbiased for the likelihood, though half of the estimates are 0."""

    def evaluate(z):
        logs = exact(z) + rng.normal(-0.125, 0.5, len(z)) + np.log(2)
        return np.where(rng.random(len(z)) < 0.5, logs, -np.inf)

    return evaluate


def test_a_proposal_follows_weighted_modes_and_its_density_is_that_of_its_draws():
    rng = np.random.default_rng(1)
    z = np.vstack([rng.normal(-2, 0.01, (500, 2)), rng.normal(2, 0.3, (500, 2))])
    proposal = Proposal.fit(z, np.repeat([1, 4], 500))
    draws = proposal.sample(20_000, rng)
    assert np.mean(np.abs(draws + 2).max(axis=1) < 0.1) == pytest.approx(0.2, abs=0.02)

    target = stats.norm.logpdf(draws, 2, 0.3).sum(axis=1)
    assert np.exp(target - proposal.log_density(draws)).mean() == pytest.approx(1, abs=0.03)


def test_repeated_points_are_not_taken_for_modes():
    z = np.random.default_rng(1).standard_normal((30, 2))
    proposal = Proposal.fit(np.repeat(z, 100, axis=0))
    assert proposal.covariances == pytest.approx(np.cov(z.T, ddof=0)[None])


@pytest.mark.parametrize("independent", [True, False])
def test_steps_reach_the_posterior_from_a_poor_proposal_and_noisy_estimates(independent):
    rng = np.random.default_rng(1)
    proposal = Proposal.fit(rng.normal(0.6, 0.4, (200, 1)))
    z = np.zeros((2000, 1))
    logs = np.full(2000, -np.inf)
    for _ in range(100):
        metropolis_step(z, logs, noisy(rng), proposal, rng, independent=independent)
    assert stats.kstest(z[:, 0], POSTERIOR.cdf).statistic < 0.05


def test_a_step_changes_only_the_rows_that_it_accepts():
    rng = np.random.default_rng(1)
    proposal = Proposal.fit(rng.normal(1, 0.3, (50, 5)))
    z = np.ones((4, 5))
    logs = np.array([-np.inf, 1e9, -np.inf, 1e9])
    accepted = metropolis_step(z, logs, exact, proposal, rng, independent=True)
    assert accepted.tolist() == (z != 1).all(axis=1).tolist() == [True, False, True, False]
    assert logs == pytest.approx(np.where(accepted, exact(z), 1e9))


def test_tempering_gives_the_posterior_and_evidence_from_noisy_estimates():
    rng = np.random.default_rng(1)
    z, _, log_evidence = temper(noisy(rng), 3, rng)
    assert stats.kstest(z.ravel(), POSTERIOR.cdf).statistic < 0.05
    assert log_evidence == pytest.approx(3 * LOG_EVIDENCE, abs=0.4)


def test_tempering_starts_where_nearly_all_of_the_prior_is_impossible():
    def tail(z):
        return np.where(z[:, 0] > 2.5, 0, -np.inf)

    z, _, log_evidence = temper(tail, 2, np.random.default_rng(1))
    assert stats.kstest(z[:, 0], stats.truncnorm(2.5, np.inf).cdf).statistic < 0.08
    assert log_evidence == pytest.approx(stats.norm.logsf(2.5), abs=0.4)
    with pytest.raises(ValueError, match="all but 0 of 20,000"):
        temper(lambda z: tail(z - 9), 2, np.random.default_rng(1), size=200)
