"""Method 1's tables and chain, against SciPy's KDE, the grid posterior and an exact posterior."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

import calver
from calver import EmpiricalLikelihoodMCMC

MESH = np.linspace(0, 100, 201)


@pytest.fixture(scope="module", params=["one", "two"])
def paper(request):
    model = calver.paper_model(request.param)
    runs = {"one": 1000, "two": 60}[request.param]
    fit = EmpiricalLikelihoodMCMC.from_simulator(model, model.prior, runs, seed=1)
    return fit, calver.simulate(model, model.prior, 25, seed=2)


def at_point(x):
    """A log density, its mean and its variance."""
    if np.ptp(x) == 0:
        triangle = stats.triang(0.5, x[0] - 0.5, 1)
        return triangle.logpdf, x[0], triangle.var()
    return stats.gaussian_kde(x).logpdf, x.mean(), x.var(ddof=1)


def between(first, second, a):
    m, v = ((1 - a) * first[i] + a * second[i] for i in (1, 2))

    def log_f(x):
        z = (x - m) / v**0.5
        parts = [np.log(v_i / v) / 2 + f(m_i + v_i**0.5 * z) for f, m_i, v_i in (first, second)]
        return logsumexp(parts, b=[[1 - a], [a]], axis=0)

    return log_f, m, v


def along_axes(samples, axes, theta):
    """Along mobility first, then along jump."""
    if not axes:
        return at_point(samples)
    i = min(np.searchsorted(axes[-1], theta[-1], side="right"), len(axes[-1]) - 1) - 1
    ends = [along_axes(samples[..., j, :], axes[:-1], theta[:-1]) for j in (i, i + 1)]
    return between(*ends, (theta[-1] - axes[-1][i]) / (axes[-1][i + 1] - axes[-1][i]))


def direct(fit, data, theta):
    total = 0
    for k, count in enumerate(calver.binned(data).ravel()):
        log_f = along_axes(fit.samples[..., k], fit.axes, theta)[0](MESH)
        total += log_f[2 * count] - np.log(np.trapezoid(np.exp(log_f), MESH))
    return total


def test_the_tables_agree_with_the_direct_formula(paper):
    fit, test = paper
    # At the truths, and at other test sets' truths, which lie far out in the tails.
    for thetas in (test.theta, test.theta[::-1]):
        pairs = list(zip(test.data, thetas, strict=True))
        expected = np.array([direct(fit, *pair) for pair in pairs])
        ours = np.array([fit.log_likelihood(*pair)[0] for pair in pairs])
        finite = np.isfinite(expected)
        assert np.array_equal(np.isfinite(ours), finite)
        error = abs(ours[finite] - expected[finite])
        assert np.median(error) < 0.005 and error.max() < 0.1


def test_the_edges_of_the_grid_and_a_summary_that_never_varies(paper):
    fit, _ = paper
    nothing = np.zeros((len(fit.prior), 3001), int)
    for corner in ([0.005, 0], [0.025, 0.001], [0.0051, 1e-6]):
        theta = corner[: len(fit.prior)]
        expected = direct(fit, nothing, theta)
        assert fit.log_likelihood(nothing, theta)[0] == pytest.approx(expected, abs=0.1, rel=1e-3)


def test_the_chain_samples_the_grid_posterior(paper):
    fit, test = paper
    gaps = []
    for data in test.data[:7]:
        chain, grid = fit(data, seed=3), fit.grid_posterior(data, 200)
        edges = np.linspace([axis[0] for axis in fit.axes], [axis[-1] for axis in fit.axes], 41)
        gaps.append(abs(chain.cdf(edges) - grid.cdf(edges)).max())
        assert chain.chains.shape == (1, 50_000, len(fit.prior))
    assert np.median(gaps) < 0.03
    assert np.array_equal(fit(data, seed=3).draws, chain.draws)


def test_it_finds_an_exact_posterior_when_its_assumption_holds():
    prior, data = {"a": stats.norm(0, 1), "b": stats.norm(5, 2)}, np.array([1.5, 3.0])
    fit = EmpiricalLikelihoodMCMC.from_simulator(
        lambda t, rng: rng.normal(t), prior, 600, seed=1, grid=(5, 5)
    )
    table = fit(data, seed=2).summary()
    assert np.allclose(table["mean"], [0.75, 3.4], atol=0.15)
    assert np.allclose(table["sd"], [0.5**0.5, 0.8**0.5], rtol=0.15)


def test_bad_input_is_refused_by_name(paper):
    fit, test = paper
    for call, message in [
        (lambda: fit(test.data[:3], 1), "and a run has shape"),
        (lambda: fit(test.data[0] + 1, 1), r"summary of .* in \(0, 100\)"),
        (lambda: fit(test.data[0] * np.nan, 1), "only NaN"),
        (lambda: fit.log_likelihood(test.data[0], test.theta[0] + 1), "on the grid"),
        (lambda: EmpiricalLikelihoodMCMC({"n": stats.poisson(3)}, fit.samples), "continuous"),
        (lambda: EmpiricalLikelihoodMCMC(fit.prior, fit.samples, steps=10), "steps"),
        (lambda: fit.from_simulator(abs, fit.prior, 10**12), "GB of memory"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_stored_densities_are_used_only_for_the_same_runs_and_support(tmp_path):
    prior, data = {"a": stats.uniform()}, np.array([4, 6])
    samples = np.random.default_rng(1).poisson([[[3]], [[5]], [[8]]], (3, 200, 2))
    for runs, support in 2 * [(samples, None), (samples, (0, 30)), (samples + 1, (0, 30))]:
        fits = [
            EmpiricalLikelihoodMCMC(prior, runs, summary=None, support=support, cache=cache)
            for cache in (None, tmp_path)
        ]
        assert np.array_equal(*(fit.chain(data, seed=1) for fit in fits))
    assert len(list(tmp_path.rglob("*.npz"))) == 3
