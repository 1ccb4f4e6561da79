"""Each sampler against an exact posterior, under a prior that wrong weights would betray."""

import numpy as np
import pytest
from sampler_problems import GRID, NOISE, OBSERVED, PRIOR, Noisy, cdf_gap, exact_cdf, likelihood
from scipy import stats

import calver
from calver.methods.adjustment import regression_adjust
from calver.methods.samplers.engine.particles import Proposal
from calver.methods.samplers.engine.space import Space
from calver.methods.samplers.synthetic_likelihood import log_synthetic_likelihood

CLOSE, WRONG = 0.07, 0.14  # largest gap between CDFs; chance alone gives about 0.03


def smc(prior=PRIOR, noise=NOISE, budget=200_000, **settings):
    return calver.SMCABC(Noisy(noise), prior, budget, **{"particles": 1500} | settings)


@pytest.mark.parametrize(
    "settings",
    [
        {"kernel": "neighbours"},
        {"kernel": "local"},
        {"kernel": "gaussian"},
        {"kernel": "uniform"},
        {"kernel": "global"},
        {"schedule": "geometric"},
        {"schedule": [2, 1, 0.5, 0.2]},
        {"replicates": 8},
    ],
    ids=str,
)
def test_smc(settings):
    posterior = smc(tolerance=0.2, **settings)(OBSERVED, 1)
    assert posterior.info["tolerance"] == 0.2
    assert posterior.info["stop_reason"] == "the tolerance is reached"
    assert cdf_gap(posterior, exact_cdf(0.2)) < CLOSE


def test_every_generation_is_the_posterior_of_its_tolerance():
    info = smc(budget=30_000)(OBSERVED, 2).info
    rows = (info[f"history_{key}"] for key in ("theta", "weights", "tolerance", "outputs"))
    for theta, weights, tolerance, outputs in zip(*rows, strict=True):
        generation = calver.Posterior(PRIOR, theta, weights=weights)
        assert cdf_gap(generation, exact_cdf(tolerance)) < CLOSE
        assert np.abs(outputs - OBSERVED).max() <= tolerance
    assert len(info["history_runs"]) > 3
    assert info["history_runs"].sum() == 30_000


def test_smc_without_its_weights_is_caught(monkeypatch):
    monkeypatch.setattr(Proposal, "log_ratios", lambda _, particles, __: np.zeros(len(particles)))
    assert cdf_gap(smc(tolerance=0.2)(OBSERVED, 1), exact_cdf(0.2)) > WRONG


def test_rejection_by_tolerance_and_by_budget():
    fit = calver.RejectionABC(Noisy(), PRIOR, 100_000, tolerance=0.2, particles=1500)
    posterior = fit(OBSERVED, 1)
    assert len(posterior.draws) == 1500 and posterior.simulations_used < 100_000
    assert cdf_gap(posterior, exact_cdf(0.2)) < CLOSE

    best = calver.RejectionABC(Noisy(), PRIOR, 50_000, keep=0.03)(OBSERVED, 1)
    assert len(best.draws) == 1500 and best.simulations_used == 50_000
    assert best.info["tolerance"] == best.info["distances"].max()
    assert cdf_gap(best, exact_cdf(best.info["tolerance"])) < CLOSE
    chance = np.trapezoid(PRIOR["x"].pdf(GRID) * likelihood(GRID, best.info["tolerance"]), GRID)
    assert chance == pytest.approx(0.03, rel=0.1)


def mcmc(budget=80_000, **settings):
    return calver.MCMCABC(Noisy(), PRIOR, budget, tolerance=0.3, chains=64, **settings)(OBSERVED, 1)


def test_mcmc_is_exact_for_any_replicates_and_sticks_less_with_more():
    one, many = mcmc(), mcmc(400_000, replicates=10)
    assert cdf_gap(one, exact_cdf(0.3)) < CLOSE
    assert cdf_gap(many, exact_cdf(0.3)) < CLOSE
    assert many.info["acceptance"] > 3 * one.info["acceptance"]


def test_refreshing_both_estimates_is_biased_until_replicates_are_many():
    assert cdf_gap(mcmc(refresh=True), exact_cdf(0.3)) > WRONG
    assert cdf_gap(mcmc(2_000_000, refresh=True, replicates=60), exact_cdf(0.3)) < CLOSE


def synthetic():
    return calver.SyntheticLikelihood(Noisy(), PRIOR, 600_000, replicates=50, chains=32)(
        OBSERVED, 1
    )


def test_synthetic_likelihood():
    assert cdf_gap(synthetic(), exact_cdf()) < CLOSE


def test_chains_that_ignore_the_prior_are_caught(monkeypatch):
    monkeypatch.setattr(Space, "log_density", lambda _, x: np.where(x[:, 0] > 0, 0.0, -np.inf))
    assert cdf_gap(mcmc(), exact_cdf(0.3)) > WRONG
    assert cdf_gap(synthetic(), exact_cdf()) > WRONG


def test_synthetic_density_is_scipys_and_failed_runs_are_misses():
    runs = np.random.default_rng(1).normal(size=(1, 30, 3)) @ np.triu(np.ones((3, 3)))
    observed = np.array([0.5, -1.0, 2.0])
    exact = stats.multivariate_normal(runs[0].mean(axis=0), np.cov(runs[0].T)).logpdf(observed)
    assert log_synthetic_likelihood(runs, observed, np.zeros(3))[0] == pytest.approx(exact)
    half_failed = np.concatenate([runs, runs * np.nan], axis=1)
    found = log_synthetic_likelihood(half_failed, observed, np.zeros(3))[0]
    assert found == pytest.approx(exact + np.log(0.5))


@pytest.mark.parametrize(
    ("sampler", "settings"),
    [
        (calver.RejectionABC, {"particles": 1500}),
        (calver.SMCABC, {"particles": 1500}),
        (calver.MCMCABC, {"chains": 32}),
    ],
)
def test_a_gaussian_discrepancy_is_exact_for_a_model_with_that_error(sampler, settings):
    fit = sampler(Noisy(0.3), PRIOR, 40_000, tolerance=0.6, discrepancy="gaussian", **settings)
    posterior = fit(OBSERVED, 1)
    assert cdf_gap(posterior, exact_cdf(noise=np.hypot(0.3, 0.6))) < CLOSE
    assert cdf_gap(posterior, exact_cdf(0.6, noise=0.3)) > WRONG


def test_regression_adjustment_removes_the_blur_of_a_wide_tolerance():
    prior = {"x": stats.norm(0, 1)}
    exact = stats.norm(2.5 / 1.64, np.sqrt(0.64 / 1.64)).cdf(GRID)
    plain, adjusted = (
        calver.RejectionABC(Noisy(), prior, 20_000, keep=0.3, adjust=adjust)(OBSERVED, 1)
        for adjust in (False, True)
    )
    assert cdf_gap(adjusted, exact) < CLOSE and cdf_gap(plain, exact) > WRONG


def test_smc_adjusts_by_default_only_where_that_is_safe():
    def adjusted(data, **settings):
        return smc({"x": stats.uniform()}, 0.1, 2000, particles=100, **settings)(data, 1).info

    assert adjusted([0.5])["adjusted"]
    assert not adjusted([0.5], tolerance=0.1)["adjusted"]
    assert not adjusted([0.5], distance=lambda a, b: abs(a - b))["adjusted"]
    far = adjusted([9.0])
    assert not far["adjusted"] and far["tolerance"] > 7


def test_adjustment_respects_bounds_and_does_not_overfit():
    prior = {
        "both": stats.beta(2, 2),
        "low": stats.expon(3),
        "high": stats.weibull_max(2),
        "count": stats.poisson(3),
    }
    rng = np.random.default_rng(1)
    theta = calver.simulate(lambda *_: 0, prior, 300, seed=1).theta
    summaries = np.column_stack([theta + rng.normal(0, 0.1, theta.shape), np.ones(300)])
    for far in (-30.0, 30.0):
        moved = regression_adjust(prior, theta, summaries, np.full(5, far))
        calver.Simulations(prior, moved, summaries)  # refuses anything outside the prior
        assert (moved[:, 3] == theta[:, 3]).all() and (moved[:, :3] != theta[:, :3]).all()
    noise = rng.normal(size=(300, 400))
    kept = regression_adjust(prior, theta, noise, np.zeros(400))
    assert kept[:, 0].std() == pytest.approx(theta[:, 0].std(), rel=0.1)


@pytest.mark.parametrize(
    "marginal",
    [stats.poisson(2), stats.rv_discrete(values=([0, 1, 3, 4], [0.5, 0.3, 0.15, 0.05]))()],
)
@pytest.mark.parametrize("sampler", [calver.SMCABC, calver.MCMCABC])
def test_a_discrete_parameter(sampler, marginal):
    posterior = sampler(Noisy(), {"k": marginal}, 40_000, tolerance=0.4)(OBSERVED, 1)
    values = np.arange(12.0)
    mass = np.cumsum(marginal.pmf(values) * likelihood(values, 0.4))
    assert (marginal.pmf(posterior.draws) > 0).all()
    assert np.abs(posterior.cdf(values[:, None])[:, 0] - mass / mass[-1]).max() < CLOSE


def test_intersection_meets_each_floor_and_gives_each_marginal():
    prior, floors = PRIOR | {"k": stats.poisson(2)}, np.array([0.3, 0.9])
    posterior = smc(prior, distance="intersection", tolerance=floors)([2.5, 4.0], 1)
    tolerances = posterior.info["history_tolerance"]
    assert (tolerances[-1] == floors).all() and (np.diff(tolerances, axis=0) <= 0).all()
    values = np.arange(15.0)
    mass = np.cumsum(prior["k"].pmf(values) * likelihood(values, 0.9, observed=4.0))
    assert np.abs(posterior.cdf(np.c_[GRID, GRID])[:, 0] - exact_cdf(0.3)).max() < CLOSE
    assert np.abs(posterior.cdf(np.c_[values, values])[:, 1] - mass / mass[-1]).max() < CLOSE


def test_union_does_not_depend_on_the_units_of_the_outputs():
    def fit(units, distance):
        def simulator(theta, rng):
            return units * (theta + 0.1 * rng.normal(size=2))

        prior = dict.fromkeys("ab", stats.norm())
        return calver.RejectionABC(simulator, prior, 3000, distance=distance)(units * 0.5, 1).draws

    units = np.array([1e-3, 1e3])
    assert np.array_equal(fit(units, "union"), fit(np.ones(2), "union"))
    assert fit(units, "union")[:, 0].std() < 0.3 < fit(units, "euclidean")[:, 0].std()


class Above:
    """The prior above 1.5, which cuts into the posterior."""

    def non_implausible(self, theta):
        return theta[:, 0] > 1.5

    def sample(self, n, seed):
        tail = np.random.default_rng(seed).uniform(0, PRIOR["x"].sf(1.5), (n, 1))
        return PRIOR["x"].isf(tail)


def test_a_region_gives_the_posterior_cut_to_it_and_nothing_runs_outside():
    class Fenced(Noisy):
        def batch(self, theta, seeds):
            assert (theta > 1.5).all()
            return super().batch(theta, seeds)

    fit = calver.SMCABC(Fenced(), PRIOR, 100_000, particles=1500, tolerance=0.2, region=Above())
    exact, below = exact_cdf(0.2), np.interp(1.5, GRID, exact_cdf(0.2))
    assert cdf_gap(fit(OBSERVED, 1), (exact - below).clip(0) / (1 - below)) < CLOSE


@pytest.mark.parametrize(
    "fit",
    [
        calver.RejectionABC(Noisy(), PRIOR, 3000, keep=0.05),
        calver.SMCABC(Noisy(), PRIOR, 1000, particles=150),
        calver.MCMCABC(Noisy(), PRIOR, 2000, replicates=5),
        calver.SyntheticLikelihood(Noisy(), PRIOR, 4000),
    ],
    ids=lambda fit: type(fit).__name__,
)
def test_each_sampler_goes_through_sbc(fit):
    test = calver.simulate(Noisy(), PRIOR, 40, seed=1)
    report = calver.sbc(fit, test, seed=2, alpha=0.001, workers=1)
    assert report.passed, report
