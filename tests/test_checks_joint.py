"""Under joint and other unusual priors, exact posteriors pass the checks and marginal ones fail."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from calver import Prior, check_fit, sbc, simulate
from calver.checks.predictive import predictive_checks

STRICT = {"seed": 2, "alpha": 1e-3}
MEAN = np.array([1.0, -2.0])
COVARIANCE = np.array([[1, 1.6], [1.6, 4]])
NORMAL = {("a", "b"): stats.multivariate_normal(MEAN, COVARIANCE)}


def counts(theta, rng):
    return rng.multinomial(20, theta / theta.sum())


def dirichlet_posterior(data, seed):
    return np.random.default_rng(seed).dirichlet(2 + data, 99)


def shares(k):
    return simulate(counts, {tuple("abc"[:k]): stats.dirichlet([2] * k)}, 200, seed=1)


def noisy_a(theta, rng):
    return rng.normal(theta[0], 1, 1)


def normal_posterior(data, seed):
    gain = COVARIANCE[0] / 2
    covariance = COVARIANCE - np.outer(gain, COVARIANCE[0])
    mean = MEAN + gain * (data - MEAN[0])
    return np.random.default_rng(seed).multivariate_normal(mean, covariance, 99)


def only_marginals(fit):
    return lambda data, seed: np.random.default_rng(seed + 1).permuted(fit(data, seed), axis=0)


@pytest.mark.parametrize("k", [2, 3])
def test_dirichlet_shares(k):
    test = shares(k)
    report = sbc(dirichlet_posterior, test, **STRICT)
    assert report.passed, report
    wrong = sbc(only_marginals(dirichlet_posterior), test, **STRICT)
    assert {fault.kind for fault in wrong.faults} == {"wrong dependence"}


@pytest.mark.parametrize("rounded", [np.float32, lambda draws: draws.round(6)])
def test_two_shares_pass_however_their_draws_are_rounded(rounded):
    test = shares(2)
    draws = [rounded(dirichlet_posterior(data, i)) for i, data in enumerate(test.data)]
    assert sbc(draws, test, **STRICT).passed


def test_a_narrow_ridge_that_is_drawn_as_a_line_still_fails():
    ridge = stats.multivariate_normal([0, 0], [[1, 1e-6 - 1], [1e-6 - 1, 1]])
    test = simulate(lambda theta, rng: rng.random(), {("a", "b"): ridge}, 100, seed=1)
    line = np.random.default_rng(1).normal(size=(100, 99, 1)) * [1, -1]
    assert not sbc(line, test, **STRICT).table.passed["a with b"]


def test_a_correlated_normal_is_scored_against_its_marginals():
    test = simulate(noisy_a, NORMAL, 400, seed=1)
    report = sbc(normal_posterior, test, **STRICT)
    assert report.passed, report
    for name, sd, mean in zip("ab", (1, 2), MEAN, strict=True):
        z = (report.truth[name] - mean) / sd  # the CRPS of a normal has a closed form
        crps = sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
        assert report.table.crps_prior[name] == pytest.approx(crps.mean(), rel=1e-3)
    assert report.table.contraction[["a", "b"]].tolist() == pytest.approx([0.5, 0.32], abs=0.02)
    wrong = sbc(only_marginals(normal_posterior), test, **STRICT)
    assert [fault[:2] for fault in wrong.faults] == [("a with b", "wrong dependence")]


def learned_prior():
    draws = NORMAL["a", "b"].rvs(500, random_state=1)
    return Prior.from_draws(pd.DataFrame(draws, columns=["a", "b"]))


@pytest.mark.parametrize(
    "make_prior",
    [
        lambda: Prior({"a": stats.truncate(stats.Normal(), lb=0)}),
        lambda: Prior({"a": stats.rv_histogram(([1, 3, 1], [0, 1, 2, 5]), density=False)}),
        learned_prior,
    ],
    ids=["truncated", "histogram", "from_draws"],
)
def test_importance_sampling_passes_under_other_priors(make_prior):
    prior = make_prior()
    draws = prior.sample(4000, seed=3)

    def fit(data, seed, power=1):
        weights = np.exp(-power * (draws[:, 0] - data) ** 2 / 2)
        return np.random.default_rng(seed).choice(draws, 99, p=weights / weights.sum())

    test = simulate(noisy_a, prior, 150, seed=1)
    report = sbc(fit, test, **STRICT)
    assert report.passed, report
    assert report.prior_variance.tolist() == pytest.approx(draws.var(axis=0), rel=0.1)
    spread = np.abs(draws[::2] - draws[1::2]).mean(axis=0) / 2  # a prior's CRPS on its own draws
    assert report.table.crps_prior[test.names].tolist() == pytest.approx(spread, rel=0.2)
    assert not sbc(lambda data, seed: fit(data, seed, power=9), test, **STRICT).passed


def test_check_fit_sees_a_method_that_uses_only_the_marginals():
    pool = simulate(counts, {("a", "b"): stats.dirichlet([2, 2])}, 1000, seed=1)
    options = {"seed": 2, "near": 100}
    assert check_fit(dirichlet_posterior, [8, 12], pool, simulator=counts, **options).passed
    wrong = check_fit(only_marginals(dirichlet_posterior), [8, 12], pool, **options)
    assert wrong.answers["method"] == "no" and "wrong dependence" in str(wrong)


def test_predictions_are_made_at_whole_draws():
    def total(theta, rng):
        assert theta.sum() == pytest.approx(1)
        return counts(theta, rng)

    passed = predictive_checks(dirichlet_posterior, total, shares(3)[:10], seed=2, runs=50)
    assert passed.all()
