"""The samplers and regression adjustment, against exact posteriors under priors of every kind."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from sampler_problems import Noisy
from scipy import stats

import calver
from calver.methods.adjustment import regression_adjust
from calver.methods.diagnostics import looseness
from calver.methods.failure_region import FailureRegion
from calver.methods.samplers.engine.generations import KERNELS

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

# One observation 2.0 of N(a, 0.5²) says something of b only through the prior's correlation.
NORMAL = stats.multivariate_normal([1, -2], [[1, 1.6], [1.6, 4]])
CORRELATED = calver.Prior({("a", "b"): NORMAL})
MARGINALS = {"a": stats.norm(1, 1), "b": stats.norm(-2, 2)}
EXACT_B = (-0.72, 1.952**0.5)

ALPHA = np.array([2.0, 3.0, 4.0])
COUNTS = np.array([11, 6, 3])
SHARES = calver.Prior({("p", "q", "r"): stats.dirichlet(ALPHA)})

# Each gives some hundreds of effective draws, so chance alone moves a mean by about 0.05 sd.
FITS = {
    "rejection": (calver.RejectionABC, {"budget": 60_000, "particles": 1500}),
    "adjusted": (calver.RejectionABC, {"budget": 15_000, "keep": 0.1, "adjust": True}),
    "mcmc": (calver.MCMCABC, {"budget": 300_000, "chains": 64, "replicates": 10}),
    "synthetic": (calver.SyntheticLikelihood, {"budget": 300_000, "chains": 64, "replicates": 20}),
    **{kernel: (calver.SMCABC, {"budget": 16_000, "kernel": kernel}) for kernel in KERNELS},
}


class Linear(Noisy):
    """One noisy observation of a weighted sum of the parameters."""

    def __init__(self, *weights):
        super().__init__(0.5)
        self.weights = np.array(weights)[:, None]

    def batch(self, theta, seeds):
        return super().batch(theta @ self.weights, seeds)


class Counts:
    """Twenty cases, split by the shares, in batches."""

    def __call__(self, theta, rng):
        return rng.multinomial(COUNTS.sum(), theta)

    def batch(self, theta, seeds):
        assert np.allclose(theta.sum(axis=1), 1)
        return np.random.default_rng(seeds[0]).multinomial(COUNTS.sum(), theta)


def fit(name, simulator, prior, data, **settings):
    sampler, size = FITS[name]
    # A batch of `Counts` has one seed, so its runs must not be split among threads.
    return sampler(simulator, prior, workers=1, **size | settings)(data, 1)


def saved_and_loaded(prior, folder):
    calver.simulate(Noisy(), prior, 5, seed=1).save(folder / "runs.npz")
    return calver.Simulations.load(folder / "runs.npz").prior


def moments(draws, weights=None):
    mean = np.average(draws, axis=0, weights=weights)
    return mean, np.sqrt(np.average((draws - mean) ** 2, axis=0, weights=weights))


def error(posterior, mean, sd, columns=slice(None)):
    """The largest miss of a mean or an sd, in units of that sd."""
    found = moments(posterior.draws[:, columns], posterior.weights)
    return np.max(np.abs(np.subtract(found, (mean, sd))) / sd)


def reweighted(draws, simulator, observed):
    """The exact posterior's moments, from many draws of the prior and the likelihood."""
    return moments(draws, stats.norm.pdf(observed, (draws @ simulator.weights)[:, 0], 0.5))


@pytest.mark.parametrize("name", FITS)
def test_data_on_one_parameter_inform_its_correlated_fellow(name):
    assert error(fit(name, Linear(1, 0), CORRELATED, [2.0]), *EXACT_B, columns=1) < 0.15


@pytest.mark.parametrize("name", ["adjusted", "mcmc", "synthetic", "neighbours"])
def test_the_marginals_alone_are_caught(name, monkeypatch):
    monkeypatch.setattr("calver.core.prior.prior._joint_columns", lambda entries: {})
    assert error(fit(name, Linear(1, 0), CORRELATED, [2.0]), *EXACT_B, columns=1) > 0.7
    with pytest.raises(AssertionError):  # the shares no longer add up to 1
        fit(name, Counts(), SHARES, COUNTS)


@pytest.mark.parametrize("source", ["normal", "draws"])
def test_smc_under_a_prior_that_was_saved_and_loaded(source, tmp_path):
    prior = CORRELATED
    if source == "draws":
        prior = calver.Prior.from_draws(pd.DataFrame(NORMAL.rvs(4000, 1), columns=["a", "b"]))
    posterior = calver.SMCABC(Linear(1, 0), saved_and_loaded(prior, tmp_path), 40_000)([2.0], 1)
    assert moments(posterior.draws[:, 1], posterior.weights) == pytest.approx(EXACT_B, abs=0.1)
    assert posterior.info["adjusted"]


@pytest.mark.parametrize("name", FITS)
def test_dirichlet_shares_with_multinomial_counts(name):
    settings = {"budget": 30_000} if name in KERNELS else {}
    if name == "rejection":
        settings = {"tolerance": 0, "budget": 300_000, "particles": 500}
    posterior = fit(name, Counts(), SHARES, COUNTS, **settings)
    exact = stats.dirichlet(ALPHA + COUNTS)
    assert np.allclose(posterior.draws.sum(axis=1), 1) and (posterior.draws > 0).all()
    assert error(posterior, exact.mean(), exact.var() ** 0.5) < 0.2


@pytest.mark.parametrize("name", ["adjusted", "mcmc", "synthetic", "neighbours", "global"])
def test_joint_discrete_and_fixed_parameters_together(name):
    count = stats.binom(3, 0.4)
    shares = stats.dirichlet([2, 3])
    prior = {"k": count, ("a", "b"): NORMAL, "fixed": 1.5, ("p", "q"): shares}
    n, rng = 200_000, np.random.default_rng(0)
    draws = np.c_[count.rvs(n, rng), NORMAL.rvs(n, rng), np.full(n, 1.5), shares.rvs(n, rng)]
    simulator = Linear(0.3, 1, 0, 1, 2, 0)
    mean, sd = reweighted(draws, simulator, 5.0)

    posterior = fit(name, simulator, prior, [5.0])
    free = [0, 1, 2, 4, 5]
    assert error(posterior, mean[free], sd[free], free) < 0.2
    assert (posterior.draws[:, 3] == 1.5).all() and not (posterior.draws[:, 0] % 1).any()
    assert np.allclose(posterior.draws[:, 4:].sum(axis=1), 1)


HISTOGRAM = stats.rv_histogram(([3, 1, 0, 4, 2], [0, 1, 1.8, 2.2, 3, 4]), density=False)


@pytest.mark.parametrize("name", ["adjusted", "mcmc", "synthetic", "neighbours", "global"])
@pytest.mark.parametrize(
    ("marginal", "reference"),
    [(HISTOGRAM, HISTOGRAM), (stats.truncate(stats.Normal(), lb=1.5), stats.truncnorm(1.5, 99))],
    ids=["histogram", "truncated"],
)
def test_a_prior_with_an_empty_bin_or_a_cut(name, marginal, reference):
    posterior = fit(name, Linear(1), {"x": marginal}, [2.0])
    draws = reference.rvs(size=(200_000, 1), random_state=0)
    assert error(posterior, *reweighted(draws, Linear(1), 2.0)) < 0.15
    assert (reference.pdf(posterior.draws) > 0).all()


@pytest.mark.parametrize(("names", "from_draws"), [("a", False), ("a", True), ("ab", True)])
def test_adjustment_stays_out_of_the_gap_between_two_modes(names, from_draws, tmp_path):
    rng = np.random.default_rng(1)
    draws = rng.choice([-1.0, 1.0], (4000, 1)) + rng.normal(0, 0.15, (4000, len(names)))
    prior = {"a": stats.Mixture([stats.Normal(mu=mu, sigma=0.15) for mu in (-1, 1)])}
    if from_draws:
        prior = calver.Prior.from_draws(pd.DataFrame(draws, columns=list(names)))
    prior = saved_and_loaded(prior, tmp_path)
    theta = prior.sample(2000, 2)
    summaries = rng.normal(theta[:, 0], 1.0)

    def share_in_gap(prior):
        return np.mean(np.abs(regression_adjust(prior, theta, summaries, np.zeros(1))) < 0.4)

    assert share_in_gap(prior) < 0.005
    assert share_in_gap(dict.fromkeys(names, stats.norm())) > 0.2


def test_adjustment_keeps_shares_on_the_simplex_however_far_the_data():
    theta = SHARES.sample(500, 1)
    counts = np.random.default_rng(1).multinomial(20, theta)
    moved = regression_adjust(SHARES, theta, counts, np.array([60, -20, -20]))
    assert np.allclose(moved.sum(axis=1), 1) and (moved >= 0).all() and moved[:, 0].min() > 0.8
    assert np.array_equal(regression_adjust(SHARES, theta[:5], counts[:5], COUNTS), theta[:5])


def test_models_that_differ_only_in_their_correlation():
    def model(r):
        return Linear(1, 1), {("a", "b"): stats.multivariate_normal([0, 0], [[1, r], [r, 1]])}

    found = calver.select_model({"+": model(0.9), "-": model(-0.9)}, [0.0], seed=1, budget=40_000)
    evidence = stats.norm.pdf(0, scale=np.sqrt([3.8 + 0.25, 0.2 + 0.25]))
    assert found.probabilities.to_numpy() == pytest.approx(evidence / evidence.sum(), abs=0.04)


def test_the_evidence_of_dirichlet_shares_against_fixed_ones():
    fixed = {"p": 0.4, "q": 0.3, "r": 0.3}
    models = {"free": (Counts(), SHARES), "fixed": (Counts(), fixed)}
    found = calver.select_model(models, COUNTS, seed=1, budget=200_000, tolerance=0, workers=1)
    free = stats.dirichlet_multinomial.pmf(COUNTS, ALPHA, 20)
    exact = free / stats.multinomial.pmf(COUNTS, 20, list(fixed.values()))
    assert found.bayes_factor("free", "fixed") == pytest.approx(exact, rel=0.2)


def above(prior, column, cut):
    """The region where one parameter exceeds a cut."""

    def sample(n, seed):
        theta = calver.Prior(prior).sample(30 * n + 100, seed)
        return theta[theta[:, column] > cut][:n]

    names = list(calver.Prior(prior))
    return SimpleNamespace(
        names=names, prior=prior, sample=sample, non_implausible=lambda x: x[:, column] > cut
    )


def test_a_region_cuts_a_correlated_prior_whatever_the_order_of_its_names():
    region = above({"b": CORRELATED["b"], "a": CORRELATED["a"]}, 0, -1)
    posterior = fit("neighbours", Linear(1, 0), CORRELATED, [2.0], region=region)
    draws = NORMAL.rvs(200_000, 0)
    assert error(posterior, *reweighted(draws[draws[:, 1] > -1], Linear(1, 0), 2.0)) < 0.15
    assert posterior.draws[:, 1].min() > -1


def test_a_region_cuts_a_simplex():
    region = above(SHARES, 2, 0.25)
    posterior = fit("neighbours", Counts(), SHARES, COUNTS, region=region, tolerance=4)
    draws = stats.dirichlet(ALPHA).rvs(200_000, 0)
    misses = np.linalg.norm(np.random.default_rng(0).multinomial(20, draws) - COUNTS, axis=1)
    assert error(posterior, *moments(draws[(draws[:, 2] > 0.25) & (misses <= 4)])) < 0.15


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (CORRELATED, MARGINALS),
        (MARGINALS, CORRELATED),
        (CORRELATED, {("a", "b"): stats.multivariate_normal([1, -2], [[1, 1.5], [1.5, 4]])}),
    ],
)
def test_a_region_from_a_prior_with_the_same_marginals_is_refused(ours, theirs):
    with pytest.raises(ValueError, match="another prior for b"):
        calver.SMCABC(Linear(1, 0), ours, region=above(theirs, 0, 0))


def test_diagnostics_of_shares_are_those_of_all_but_the_last():
    theta = SHARES.sample(1000, 1)
    offsets = np.random.default_rng(1).multinomial(20, theta) - COUNTS
    weights = np.ones(1000)
    width, shift = looseness(theta, offsets, weights)
    assert width > 1.5
    assert (width, shift) == pytest.approx(looseness(theta[:, :2], offsets, weights), rel=0.05)

    failures = FailureRegion(theta, theta[:, 0] > 0.4)
    assert failures.overlaps(theta[theta[:, 0] < 0.4])
    assert not failures.overlaps(theta[theta[:, 0] < 0.15])
