"""The trained methods under joint and irregular priors, against exact posteriors."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from calver import LearnedABC, NeuralFit, Posterior, Prior, RankABC, simulate

pytestmark = pytest.mark.filterwarnings("ignore::calver.CalverWarning")
every_method = pytest.mark.parametrize("name", ["NeuralFit", "LearnedABC", "RankABC"])

NORMAL = stats.multivariate_normal([1, -2], [[1, 1.6], [1.6, 4]])
ALPHA = np.array([2.0, 1.0, 3.0])
COUNTS = np.array([6, 0, 2])
EMPTY_BINS = stats.rv_histogram(([0, 3, 0, 1], [-1, 0, 1, 1.5, 3]), density=False)


def trained(name, train):
    if name == "RankABC":
        return RankABC(train, centroid=0.02, bandwidth=0.2)
    if name == "LearnedABC":
        return LearnedABC(train, seed=2, neighbours=len(train) // 10, workers=1)
    return NeuralFit(train, seed=2)


def noisy_first(theta, rng):
    return rng.normal(theta[0], 0.5)


@cache
def normal_runs(kind, runs):
    draws = pd.DataFrame(NORMAL.rvs(4000, random_state=1), columns=["a", "b"])
    prior = Prior.from_draws(draws) if kind == "draws" else Prior({("a", "b"): NORMAL})
    if kind == "marginals":
        prior = {"a": stats.norm(1, 1), "b": stats.norm(-2, 2)}
    return simulate(noisy_first, prior, runs, seed=1)


def error_in_b(posterior):
    """The data, 2.0, tell of b only through the prior's correlation."""
    mean = -2 + 1.6 / 1.25 * (2.0 - 1)
    sd = np.sqrt(4 - 1.6**2 / 1.25)
    b = posterior.sample(20_000, 4)[:, 1]
    return max(abs(b.mean() - mean), abs(b.std() - sd))


@pytest.mark.parametrize("kind", ["normal", "draws"])
def test_neural_fit_learns_of_one_parameter_through_another_and_is_saved(kind, tmp_path):
    fit = NeuralFit(normal_runs(kind, 20_000), seed=1)
    fit.save(tmp_path / "fit.npz")
    loaded = NeuralFit.load(tmp_path / "fit.npz")
    assert error_in_b(fit(2.0, 3)) < 0.1
    assert np.array_equal(loaded(2.0, 3).draws, fit(2.0, 3).draws)


@pytest.mark.parametrize("kind", ["normal", "draws"])
@pytest.mark.parametrize("name", ["LearnedABC", "RankABC"])
def test_abc_learns_of_one_parameter_through_another(name, kind):
    posterior = trained(name, normal_runs(kind, 20_000)[:6000])(2.0, 3)
    assert error_in_b(posterior) < 0.25  # three standard errors of about 300 runs


def test_the_marginals_alone_would_be_caught():
    assert error_in_b(trained("RankABC", normal_runs("marginals", 6000))(2.0, 3)) > 1


def counts_and_more(theta, rng):
    """Runs fail where the last share is above 0.7."""
    k, *shares, size, _ = theta
    if shares[2] > 0.7:
        return np.nan
    return [*rng.multinomial(int(size), shares), 10 * k]


@pytest.fixture(scope="module")
def share_runs():
    prior = {"k": stats.bernoulli(0.7), ("x", "y", "z"): stats.dirichlet(ALPHA), "size": 8}
    runs = simulate(counts_and_more, prior | {"other": stats.norm()}, 6000, seed=1)
    assert np.isnan(runs.data).any()
    return runs


@every_method
def test_shares_with_discrete_and_fixed_parameters_and_failed_runs(name, share_runs, tmp_path):
    fit = trained(name, share_runs)
    for counts in ([3, 1, 4], [2, 1, 5]):
        posterior = fit([*counts, 10], 3)
        draws = posterior.sample(4000, 4)
        shares = draws[:, 1:4]
        assert np.allclose(shares.sum(axis=1), 1, rtol=0, atol=1e-9) and shares.min() >= 0
        assert np.mean(shares[:, 2] > 0.7) < 0.03
        assert np.mean(draws[:, 0] == 1) > 0.9 and set(draws[:, 0]) <= {0, 1}
        assert set(draws[:, 4]) == {8}

        exact = stats.dirichlet(ALPHA + counts).rvs(20_000, random_state=5)
        exact = exact[exact[:, 2] <= 0.7]
        np.testing.assert_allclose(shares.mean(axis=0), exact.mean(axis=0), atol=0.035)
        np.testing.assert_allclose(shares.std(axis=0), exact.std(axis=0), rtol=0.25)

    posterior.save(tmp_path / "posterior.npz")
    again = Posterior.load(tmp_path / "posterior.npz")
    assert np.allclose(again.sample(100, 1)[:, 1:4].sum(axis=1), 1)
    assert np.isfinite(again.summary().to_numpy()).all()


def multinomial(theta, rng):
    return rng.multinomial(8, theta[:3])


@pytest.fixture(scope="module")
def multinomial_runs():
    prior = {("x", "y", "z"): stats.dirichlet(ALPHA), "other": stats.norm()}
    return simulate(multinomial, prior, 6000, seed=1)


@pytest.mark.parametrize("name", ["NeuralFit", "LearnedABC"])
def test_shares_in_a_corner_of_the_simplex(name, multinomial_runs):
    shares = trained(name, multinomial_runs)(COUNTS, 3).draws[:, :3]
    exact = stats.dirichlet(ALPHA + COUNTS)
    assert np.allclose(shares.sum(axis=1), 1, rtol=0, atol=1e-9) and shares.min() >= 0
    np.testing.assert_allclose(shares.mean(axis=0), exact.mean(), atol=0.035)
    np.testing.assert_allclose(shares.std(axis=0), np.sqrt(exact.var()), rtol=0.25)


def test_rank_abc_smooths_other_parameters_but_not_shares(multinomial_runs, tmp_path):
    RankABC(multinomial_runs, centroid=0.005)(COUNTS, 3).save(tmp_path / "posterior.npz")
    posterior = Posterior.load(tmp_path / "posterior.npz")
    draws = posterior.sample(2000, 4)
    assert np.allclose(draws[:, :3].sum(axis=1), 1, rtol=0, atol=1e-9)
    assert len(set(draws[:, 3])) == 2000
    np.testing.assert_allclose(
        draws[:, :3].mean(0), stats.dirichlet(ALPHA + COUNTS).mean(), 0, 0.05
    )


@pytest.fixture(scope="module")
def irregular_runs():
    prior = {"cut": stats.truncate(stats.Normal(), lb=0), "binned": EMPTY_BINS}
    return simulate(lambda theta, rng: rng.normal(theta, 0.8), prior, 6000, seed=1)


@every_method
def test_a_truncated_prior_and_a_histogram_with_empty_bins(name, irregular_runs):
    observed = [0.2, 1.0]
    draws = trained(name, irregular_runs)(observed, 3).sample(4000, 4)
    grid = np.linspace(-2, 5, 7001)
    for column, y, prior in zip(draws.T, observed, [stats.halfnorm, EMPTY_BINS], strict=True):
        assert prior.pdf(column).min() > 0
        cdf = np.cumsum(prior.pdf(grid) * stats.norm.pdf(y, grid, 0.8))
        found = np.searchsorted(np.sort(column), grid) / len(column)
        assert np.abs(found - cdf / cdf[-1]).max() < 0.1
