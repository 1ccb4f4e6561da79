import _thread
import signal
from itertools import count

import cloudpickle
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import calver
from calver.cases.outbreaks import boarding_school
from calver.methods.ode.density import Density, tabulate
from calver.methods.ode.hmc import ConvergenceWarning
from calver.models.sveir import SIR

MODEL = calver.SVEIR(population=2000, vaccinated=0.5)
CURVE = MODEL.incidence(1.8, 0.25, 90)
COUNTS = np.random.default_rng(0).poisson(CURVE)
SHORT = {"chains": 2, "warmup": 150, "draws": 150}


def log_posterior(prior, counts, beta, gamma, dispersion=None):
    mean = MODEL.incidence(beta, gamma, len(counts))
    value = prior["beta"].logpdf(beta) + prior["gamma"].logpdf(gamma)
    if dispersion is None:
        return value + stats.poisson.logpmf(counts, mean).sum(-1)
    value += stats.expon.logpdf(dispersion, scale=1 / 5)
    return value + stats.nbinom.logpmf(counts, 1 / dispersion, 1 / (1 + dispersion * mean)).sum(-1)


def slopes(function, z):
    return np.array([(function(z + h) - function(z - h)) / 2e-6 for h in 1e-6 * np.eye(len(z))])


@pytest.mark.parametrize("size", [2, 3])
@pytest.mark.parametrize("slope", [0.5, 6.0])
def test_density_and_gradient_match_scipy_and_finite_differences(size, slope):
    density = Density(MODEL.solver(90, True), COUNTS.astype(float), tabulate(MODEL.prior), slope)

    def parameters(z):
        return np.append(density.rates(z[None]), np.exp(z[2:]))

    offsets = []
    for z in np.random.default_rng(1).normal(0, 1.5, (12, size)):
        value, gradient = density(z)
        assert gradient == pytest.approx(slopes(lambda z: density(z)[0], z), rel=1e-4, abs=1e-3)
        assert density.coordinates(*parameters(z)[:2]) == pytest.approx(z[:2])
        volume = np.linalg.slogdet(slopes(parameters, z))[1]
        offsets.append(value - volume - log_posterior(MODEL.prior, COUNTS, *parameters(z)))
    assert np.ptp(offsets) < 1e-3


def test_the_density_follows_the_prior_of_a_dispersion_too_small_to_matter():
    """Rounding errors there would make false peaks, in which chains stick."""
    density = Density(MODEL.solver(90, True), COUNTS.astype(float), tabulate(MODEL.prior), 6.0)
    z = density.coordinates(1.8, 0.25)
    level = density(np.append(z, -20))[0] + 20
    for log_dispersion in np.arange(-100, -20, 2.5):
        value, gradient = density(np.append(z, log_dispersion))
        assert value - log_dispersion == pytest.approx(level, abs=1e-4)
        assert gradient == pytest.approx([*density(z)[1], 1], abs=1e-3)


def distance_from_grid(posterior, prior, counts):
    """The largest gap between the marginal CDFs of the draws and of a grid around them."""
    low, high = posterior.quantile([0, 1])
    bounds = np.array([marginal.support() for marginal in prior.values()]).T
    edges = np.linspace(*np.clip([1.3 * low - 0.3 * high, 1.3 * high - 0.3 * low], *bounds), 141)
    beta, gamma = (edges[1:] + edges[:-1]).T / 2
    log_mass = log_posterior(prior, counts, beta[:, None], gamma)
    mass = np.exp(log_mass - log_mass.max())
    cdf = np.column_stack([mass.sum(1).cumsum(), mass.sum(0).cumsum()]) / mass.sum()
    return abs(posterior.cdf(edges[1:]) - cdf).max()


@pytest.mark.parametrize(
    "counts",
    [COUNTS, np.array([0, 1, 0, 0, 2, 0, 1, 0]), np.rint(MODEL.incidence(2.5, 0.08, 60))],
    ids=["ridge", "weak data", "corner"],
)
def test_nuts_agrees_with_a_grid(counts):
    posterior = calver.HMCFit(MODEL)(counts, seed=1)
    assert posterior.chains.shape == (4, 1000, 2) and posterior.names == ["beta", "gamma"]
    assert distance_from_grid(posterior, MODEL.prior, counts) < 0.06
    assert posterior.info["r_hat"] < 1.02 and posterior.info["ess_bulk"] > 400
    assert posterior.info["divergent"] < 0.01


def test_a_users_prior_is_used_and_the_grid_notices_a_wrong_one():
    prior = {"gamma": stats.norm(0.22, 0.01), "beta": stats.lognorm(0.5)}
    posterior = calver.HMCFit(MODEL, prior=prior)(COUNTS, seed=1)
    assert distance_from_grid(posterior, {name: prior[name] for name in MODEL.prior}, COUNTS) < 0.06
    assert distance_from_grid(posterior, MODEL.prior, COUNTS) > 0.2


def test_nuts_reproduces_stans_boarding_school_posterior():
    posterior = calver.HMCFit(SIR(763), "negative_binomial")(boarding_school(), seed=1)
    assert posterior.draws.mean(axis=0) == pytest.approx([1.74, 0.54], abs=0.02)
    assert posterior.interval() == pytest.approx(np.array([[1.64, 1.85], [0.46, 0.64]]), abs=0.025)
    assert posterior.info["dispersion"].shape == (4, 1000)


@pytest.mark.filterwarnings("ignore::calver.methods.hmc.ConvergenceWarning")
def test_nuts_passes_sbc_under_its_own_likelihood_and_fails_under_another():
    prior = {"beta": stats.uniform(1.5, 1), "gamma": stats.uniform(0.1, 0.2)}
    fit = calver.HMCFit(MODEL, prior=prior, chains=1, warmup=100, draws=150)

    def report(noise, n):
        test = calver.simulate(lambda t, rng: noise(MODEL.incidence(*t, 60), rng), prior, n, seed=1)
        return calver.sbc(fit, test, seed=2, alpha=0.001)

    assert report(lambda mean, rng: rng.poisson(mean), 40).passed
    assert report(lambda mean, rng: rng.poisson(mean * rng.exponential(size=60)), 30).faults


def test_chains_that_disagree_are_flagged():
    with pytest.warns(ConvergenceWarning, match="R-hat"):
        posterior = calver.HMCFit(MODEL, warmup=20, draws=20, target_accept=0.1)(COUNTS, seed=1)
    assert posterior.info["r_hat"] > 1.1 and posterior.info["divergent"] > 0


def test_an_interrupt_raises_rather_than_returning_part_of_the_chains(request):
    class Interrupted(calver.SVEIR):
        def solver(self, days, gradient=False):
            solve, calls = super().solver(days, gradient), count()

            def curve(beta, gamma):
                if next(calls) == 5000:
                    _thread.interrupt_main()
                return solve(beta, gamma)

            return curve

    # A background job starts with SIGINT ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    with pytest.raises(KeyboardInterrupt):
        calver.HMCFit(Interrupted(2000, 0.5), draws=20_000)(COUNTS, seed=1)


@pytest.mark.parametrize("start", [None, (1.5, 0.125)])
@pytest.mark.parametrize("truth", [(1.8, 0.25), (1.2, 0.1), (2.5, 0.5)], ids=str)
def test_bootstrap_matches_a_plain_one_with_another_optimiser(start, truth):
    counts = np.random.default_rng(2).poisson(MODEL.incidence(*truth, 90))

    def least_squares(y):
        bounds = (0.125, 0.1), (2.5, 1)
        return optimize.least_squares(lambda t: MODEL.incidence(*t, 90) - y, truth, bounds=bounds).x

    best, rng = least_squares(counts), np.random.default_rng(3)
    curve = MODEL.incidence(*best, 90)
    plain = np.array([least_squares(curve + rng.choice(counts - curve, 90)) for _ in range(30)])
    posterior = calver.BootstrapFit(MODEL, resamples=30, start=start)(counts, seed=3)
    assert posterior.info["best"] == pytest.approx(best, rel=2e-3)
    assert posterior.draws == pytest.approx(plain, rel=5e-3)
    assert posterior.info["unconverged"] == 0


def test_bootstrap_counts_unconverged_fits():
    fit = calver.BootstrapFit(MODEL, resamples=5, max_iterations=3)
    assert fit(COUNTS, seed=1).info["unconverged"] == 1


FITS = [calver.BootstrapFit(MODEL, resamples=5), calver.HMCFit(MODEL, "negative_binomial", **SHORT)]


@pytest.mark.parametrize("fit", FITS)
def test_a_fit_takes_a_dated_series_and_depends_only_on_its_seed(fit, tmp_path):
    series = pd.Series(COUNTS, pd.date_range("2024-03-01", periods=90, tz="Europe/Dublin"))
    posterior = fit(series, seed=4)
    copy = cloudpickle.loads(cloudpickle.dumps(fit))
    assert np.array_equal(posterior.draws, copy(COUNTS.tolist(), seed=4).draws)
    assert not np.array_equal(posterior.draws, fit(series, seed=5).draws)
    posterior.save(tmp_path / "fit.npz")
    assert calver.Posterior.load(tmp_path / "fit.npz").info.keys() == posterior.info.keys()


@pytest.mark.parametrize("fit", FITS)
@pytest.mark.parametrize(
    ("counts", "message"),
    [
        ([1, 4, -2, 3], r"day 3 is negative \(-2\)"),
        ([1, np.nan, 2], "all but 2 counts are missing"),
        ([1, None, 2], "all but 2 counts are missing"),
        (pd.Series([1, pd.NA, 2], dtype="Int64"), "all but 2 counts are missing"),
        (np.ma.masked_equal([1, 9, 2], 9), "all but 2 counts are missing"),
        (pd.Series(1, pd.date_range("2024-01-01", periods=5, freq="W")), "days are missing"),
        (pd.Series(1, [1, 2, 4]), "4 follows 2"),
        ([1, np.inf, 2], "infinite"),
        ([0] * 30, "all 30 counts are zero"),
        ([], "shape"),
        (np.ones((4, 4)), "shape"),
        (["a", "b", "c"], "numbers"),
        (COUNTS.cumsum(), "cumulative"),
    ],
)
def test_bad_counts_are_named(fit, counts, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(counts, seed=1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: calver.HMCFit(MODEL)(CURVE), "whole numbers"),
        (lambda: calver.HMCFit(MODEL, "normal"), "poisson, negative_binomial"),
        (lambda: calver.HMCFit(calver.SVEIR), "ODE model"),
        (lambda: calver.HMCFit(MODEL, draws=10**12), "memory"),
        (lambda: calver.HMCFit(MODEL, prior={"beta": stats.uniform()}), "beta and gamma"),
        (lambda: calver.BootstrapFit(MODEL, start=(9, 0.2)), "start must be"),
        (
            lambda: calver.HMCFit(MODEL, prior=MODEL.prior | {"beta": stats.norm()})(COUNTS),
            "keep the prior within",
        ),
    ],
)
def test_bad_settings_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
