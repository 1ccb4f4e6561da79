"""Joint, truncated and histogram priors in history matching, method 1 and the ODE fits."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import calver
from calver import BootstrapFit, EmpiricalLikelihoodMCMC, HMCFit, Prior
from calver.plots import history_matching as plots

NORMAL = stats.multivariate_normal([1, -2], [[1, 1.6], [1.6, 4]])
SHARES = stats.dirichlet([2, 3, 4])
HISTOGRAM = stats.rv_histogram(([1, 4, 0, 2], [0, 1, 2, 2.2, 4]), density=False)
N = 200_000


def table_of(draws, names):
    return pd.DataFrame(draws, columns=list(names))


# Each has a prior, SciPy's own draws of it, and an observation of `a` with its error.
def correlated():
    draws = np.insert(NORMAL.rvs(N, random_state=1), 1, 7, axis=1)
    joint = Prior({("a", "b"): NORMAL})
    return Prior({"a": joint["a"], "fixed": 7, "b": joint["b"]}), draws, 2.0, 0.2


def dirichlet():
    draws = np.insert(SHARES.rvs(N, random_state=1), 3, 7, axis=1)
    return Prior({("b", "a", "c"): SHARES, "fixed": 7}), draws, 0.6, 0.03


def from_draws():
    def curved(n, seed):
        a, noise = np.random.default_rng(seed).standard_normal((2, n))
        return np.column_stack([a, np.exp(a / 2 + noise / 4), np.full(n, 7)])

    table = table_of(curved(4000, 2), ["a", "b", "fixed"])
    return Prior.from_draws(table, bounds={"b": (0, None)}), curved(N, 1), 1.0, 0.2


def truncated():
    draws = stats.halfnorm.rvs(size=(N, 1), random_state=1)
    return Prior({"a": stats.truncate(stats.Normal(), lb=0)}), draws, 0.2, 0.4


def histogram():
    return Prior({"a": HISTOGRAM}), HISTOGRAM.rvs(size=(N, 1), random_state=1), 1.8, 0.5


@pytest.fixture(scope="module", params=[correlated, dirichlet, from_draws, truncated, histogram])
def problem(request):
    return request.param()


def measure_a(prior, sd):
    column = list(prior).index("a")
    return lambda theta, rng: rng.normal(theta[[column]], sd)


def marginals_of(prior):
    """What a method would use if it took the prior apart: these have lost their fellows."""
    return {name: p.dist(*p.args, **p.kwds) for name, p in prior.items()}


def distance(found, exact):
    """The largest gap between marginal CDFs."""
    points = exact.quantile(np.linspace(0.02, 0.98, 49))
    return np.abs(found.cdf(points) - exact.cdf(points)).max()


def assert_possible(prior, draws):
    assert np.isfinite(prior.log_density(draws)).all()  # so shares add up to 1


def test_history_matching_leaves_the_prior_within_three_standard_deviations(problem):
    prior, draws, observed, sd = problem
    inside = np.abs(draws[:, list(prior).index("a")] - observed) < 3 * sd
    exact = calver.Posterior(prior, draws[inside])

    def match(prior):
        settings = {"points": 60, "replicates": 30, "waves": 2, "seed": 1}
        return calver.history_match(measure_a(prior, sd), prior, [observed], **settings)

    found = match(prior)
    sample = found.sample(2000, seed=2)
    assert distance(calver.Posterior(prior, sample), exact) < 0.08
    assert found.fraction_left == pytest.approx(inside.mean(), rel=0.2)
    passed = found.non_implausible(draws[:2000])
    assert passed[inside[:2000]].mean() > 0.95 and passed.mean() < 1.2 * inside.mean()
    assert_possible(prior, np.vstack([sample, found.points, found.waves[0].theta]))
    if prior.dependent:
        assert distance(calver.Posterior(prior, match(marginals_of(prior)).points), exact) > 0.15


def test_the_plots_of_a_match_span_the_marginals():
    prior = Prior({("a", "b"): NORMAL})
    match = calver.history_match(measure_a(prior, 2), prior, [2.0], waves=1, seed=1)
    ends = stats.norm(-2, 2).ppf([0.001, 0.999])
    assert plots.region(match).get_ylim() == pytest.approx(ends)
    assert plots.depth_pairs(match, ["a", "b"])[0].get_ylim() == pytest.approx(ends)
    plt.close("all")


def test_a_region_on_a_line_is_not_drawn_as_an_empty_plane():
    prior = Prior({("a", "b"): stats.dirichlet([2, 2])})
    match = calver.history_match(measure_a(prior, 0.1), prior, [0.3], waves=1, seed=1)
    with pytest.raises(ValueError, match="use depth"):
        plots.region(match)
    assert len(plots.depth(match)) == 2
    plt.close("all")


def method_1(prior, sd, runs=400):
    prior = Prior(prior)
    grid = [13 if runs > 100 else 5] * (len(prior) - len(prior.latent.fixed))
    return EmpiricalLikelihoodMCMC.from_simulator(
        measure_a(prior, sd), prior, runs, grid=grid, steps=20_000, burn_in=6000, seed=1
    )


@pytest.mark.filterwarnings("error::calver.CalverWarning")
def test_method_1_finds_the_exact_posterior(problem):
    prior, draws, observed, sd = problem
    sd *= 2  # so that the posterior is wider than a cell of the grid
    likelihood = stats.norm.pdf(observed, draws[:, list(prior).index("a")], sd)
    exact = calver.Posterior(prior, draws, weights=likelihood)

    fit = method_1(prior, sd)
    posterior = fit([observed], seed=2)
    assert distance(posterior, exact) < 0.07
    assert distance(fit.grid_posterior([observed], 100), exact) < 0.07
    assert_possible(prior, posterior.draws)
    if prior.dependent:
        apart = method_1(marginals_of(prior), sd, runs=30).grid_posterior([observed], 30)
        assert distance(apart, exact) > 0.15


def test_method_1_takes_and_gives_parameters_and_its_axes_are_normal_scores():
    prior = Prior({("b", "a", "c"): SHARES})
    fit = method_1(prior, 0.1)
    assert [axis[-1] for axis in fit.axes] == pytest.approx([stats.norm.isf(1e-4)] * 2)

    theta = np.array([[0.2, 0.4, 0.4], [0.5, 0.3, 0.2]])
    exact = stats.norm.logpdf(0.4, theta[:, 1], 0.1)
    assert fit.log_likelihood([0.4], theta) == pytest.approx(exact, abs=0.2)
    assert np.log(fit.density(theta[1], [0.4]).item()) == pytest.approx(exact[1], abs=0.2)
    assert np.allclose(fit.chain([0.4], seed=1).sum(axis=1), 1)

    with pytest.raises(ValueError, match="on the grid"):
        fit.log_likelihood([0.4], [0.4, 0.4, 0.4])
    with pytest.raises(ValueError, match="b, a, c have a joint prior.*from_simulator"):
        EmpiricalLikelihoodMCMC(prior, fit.samples, summary=None)


def test_method_1_warns_when_the_data_lie_beyond_its_grid():
    fit = method_1({("a", "b"): NORMAL}, 0.5)
    with pytest.warns(calver.CalverWarning, match="cut off where the grid ends"):
        fit([5.5], seed=1)


MODEL = calver.SVEIR(population=2000, vaccinated=0.5)
COUNTS = np.random.default_rng(0).poisson(MODEL.incidence(1.8, 0.25, 30))
RATES = stats.multivariate_normal([0.25, 1.7], [[0.02**2, -0.0024], [-0.0024, 0.15**2]])
SHORT = {"chains": 2, "warmup": 150, "draws": 500}


def rates_posterior(draws):
    """By importance sampling, from draws of (beta, gamma) from the prior."""
    log_weights = stats.poisson.logpmf(COUNTS, MODEL.incidence(*draws.T, len(COUNTS))).sum(axis=1)
    return calver.Posterior(MODEL.prior, draws, weights=np.exp(log_weights - log_weights.max()))


def test_nuts_keeps_a_correlation_that_the_marginals_lose():
    prior = Prior({("gamma", "beta"): RATES})  # not in the model's order
    exact = rates_posterior(RATES.rvs(20_000, random_state=1)[:, ::-1])
    assert distance(HMCFit(MODEL, prior=prior, **SHORT)(COUNTS, seed=1), exact) < 0.08
    assert distance(HMCFit(MODEL, prior=marginals_of(prior), **SHORT)(COUNTS, seed=1), exact) > 0.15


def test_last_seasons_posterior_as_the_prior_gives_that_of_both_seasons():
    earlier = np.random.default_rng(1).poisson(MODEL.incidence(1.8, 0.25, 60))
    prior = Prior.from_draws(HMCFit(MODEL)(earlier, seed=1), bounds=MODEL.prior)
    posterior = HMCFit(MODEL, prior=prior, **SHORT)(COUNTS, seed=2)

    draws = Prior(MODEL.prior).sample(100_000, seed=3)
    curves = MODEL.incidence(*draws.T, 60)
    log_weights = stats.poisson.logpmf(earlier, curves).sum(axis=1)
    log_weights += stats.poisson.logpmf(COUNTS, curves[:, :30]).sum(axis=1)
    exact = calver.Posterior(prior, draws, weights=np.exp(log_weights - log_weights.max()))
    assert distance(posterior, exact) < 0.1

    def control_sd(posterior):
        return MODEL.control_number(*posterior.sample(4000, seed=1).T).std()

    def total_sd(posterior):
        return MODEL.incidence(*posterior.sample(1000, seed=1).T, 60).sum(axis=1).std()

    assert control_sd(posterior) == pytest.approx(control_sd(exact), rel=0.2)
    assert total_sd(posterior) == pytest.approx(total_sd(exact), rel=0.2)
    apart = HMCFit(MODEL, prior=marginals_of(prior), **SHORT)(COUNTS, seed=2)
    assert total_sd(apart) > 1.5 * total_sd(exact)


def test_nuts_takes_a_truncated_prior_beside_a_fixed_parameter():
    prior = {"beta": stats.truncate(stats.Normal(mu=1.5, sigma=0.3), lb=1.7), "gamma": 0.25}
    beta = stats.truncnorm.rvs(0.2 / 0.3, np.inf, 1.5, 0.3, size=20_000, random_state=1)
    exact = rates_posterior(np.column_stack([beta, np.full(len(beta), 0.25)]))
    assert distance(HMCFit(MODEL, prior=prior, **SHORT)(COUNTS, seed=1), exact) < 0.08


@pytest.mark.parametrize("heights", [[1, 3, 3, 2], [1, 1, 0, 1]], ids=["steps", "gap"])
def test_nuts_refuses_a_histogram(heights):
    beta = stats.rv_histogram((heights, np.linspace(1, 2.5, 5)))
    with pytest.raises(ValueError, match=r"HMCFit.*prior\['beta'\].*Prior.from_draws"):
        HMCFit(MODEL, prior={"beta": beta, "gamma": 0.25})


def test_nuts_does_not_fill_in_a_gap_in_a_priors_tail():
    """The data favour the gap, which interpolation would bridge."""
    parts = [stats.Normal(mu=1.0, sigma=0.05), stats.Normal(mu=2.0, sigma=0.02)]
    prior = {"beta": stats.Mixture(parts, weights=[0.999, 0.001]), "gamma": 0.25}
    counts = MODEL.incidence(1.8, 0.25, 40).round()
    beta = np.linspace(0.8, 2.2, 3000)
    log_mass = stats.poisson.logpmf(counts, MODEL.incidence(beta, 0.25, 40)).sum(axis=1)
    mean = np.average(beta, weights=np.exp(log_mass + prior["beta"].logpdf(beta)))
    posterior = HMCFit(MODEL, prior=prior, chains=1, warmup=100, draws=100)(counts, seed=1)
    assert posterior.draws[:, 0].mean() == pytest.approx(mean, abs=0.01)


def test_nuts_takes_the_smoothed_histogram_that_it_advises():
    beta = stats.rv_histogram(([1, 3, 3, 2], np.linspace(1, 2.5, 5))).rvs(size=8000, random_state=1)
    draws = np.column_stack([beta, np.full(len(beta), 0.25)])
    prior = Prior.from_draws(table_of(draws, MODEL.prior), bounds={"beta": (1, 2.5)})
    assert distance(HMCFit(MODEL, prior=prior, **SHORT)(COUNTS, 1), rates_posterior(draws)) < 0.08


@pytest.mark.parametrize("method", [BootstrapFit, HMCFit])
def test_the_ode_fits_refuse_a_dirichlet(method):
    with pytest.raises(ValueError, match=f"{method.__name__} moves beta, gamma.*Dirichlet.*SMCABC"):
        method(MODEL, prior={("beta", "gamma"): stats.dirichlet([2, 2])})


@pytest.mark.parametrize(
    "prior",
    [
        {("gamma", "beta"): RATES},
        {"beta": stats.rv_histogram(([1, 3], [1, 2, 3])), "gamma": 0.22},
        {"beta": stats.truncate(stats.Normal(), 1, 3), "gamma": MODEL.prior["gamma"]},
    ],
    ids=["correlated", "histogram", "truncated"],
)
def test_the_bootstrap_searches_the_whole_box_of_the_marginals(prior):
    truth = [1.4, 0.22]  # against the correlation
    fit = BootstrapFit(MODEL, prior=prior, resamples=2)
    assert fit(MODEL.incidence(*truth, 120), seed=1).info["best"] == pytest.approx(truth, rel=0.01)


@pytest.mark.parametrize("call", ["__call__", "chain", "grid_posterior", "history_match"])
def test_observed_data_are_read_once(call):
    def two_days(theta, rng):
        return rng.normal(theta[0], 1, 2)

    prior = {"a": stats.norm()}
    data = pd.Series([0.1, 0.3], pd.to_datetime(["2024-01-02", "2024-01-01"]))
    fit = EmpiricalLikelihoodMCMC.from_simulator(two_days, prior, 50, seed=1)
    with pytest.warns(calver.CalverWarning) as caught:  # each reading warns of the dates
        if call == "history_match":
            calver.history_match(two_days, prior, data, waves=1, seed=1)
        else:
            getattr(fit, call)(data, 1 if call != "grid_posterior" else 20)
    assert sum("out of order" in str(warning.message) for warning in caught) == 1


def test_the_methods_print_their_settings():
    assert repr(BootstrapFit(MODEL, resamples=7)).endswith(
        "resamples=7, max_iterations=700, start=None)"
    )
    assert repr(HMCFit(MODEL)).startswith("HMCFit(model=SVEIR(population=2000")
    assert repr(method_1({"a": stats.norm(0, 1)}, 1)) == (
        "EmpiricalLikelihoodMCMC(Prior(a: norm(0, 1)), samples of shape (13, 400, 1), "
        "summary=None, steps=20000, burn_in=6000)"
    )
