"""Method 2's neighbours, weights, KDE and sweep, each against a plain calculation."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import calver
from calver.core.posterior import SmoothPosterior
from calver.methods.diagnostics import FarFromSimulations
from calver.methods.trained.base import View
from calver.methods.trained.neighbours import Neighbours, ranking
from calver.methods.trained.rank_abc import KERNELS, rank_weights
from calver.methods.trained.tables import Dense, RunningTotals
from calver.paper.sweep import sweep


@pytest.fixture(scope="module")
def paper():
    model = calver.paper_model("two")
    return calver.simulate(model, model.prior, 1500, seed=1), calver.simulate(
        model, model.prior, 8, seed=2
    )


def brute_force(table, query):
    return ((table.astype(float) - query.astype(float)) ** 2).reshape(len(table), -1).sum(axis=1)


def test_neighbours_are_those_of_a_float64_brute_force(paper):
    train, test = paper
    fit, table = calver.RankABC(train, calver.cumulative, centroid=0.02), train.data.cumsum(-1)
    expected = np.array([brute_force(table, data.cumsum(-1)) for data in test.data])
    assert isinstance(fit.neighbours.table, RunningTotals)
    for data, squared in zip(test.data, expected, strict=True):
        rows = fit(data, seed=1).info["neighbours"]
        assert len(set(rows)) == 80 and np.array_equal(squared[rows], np.sort(squared)[:80])
    queries = fit.neighbours.summarised(test.data)
    assert np.array_equal(fit.neighbours.table.all_squared_distances(queries), expected)


@pytest.mark.parametrize("shape", [(60,), (3, 40), (2, 2, 25)])
@pytest.mark.parametrize(("size", "kind"), [(3, RunningTotals), (10**8, Dense)])
def test_rare_counts_of_either_sign_and_any_size_have_exact_neighbours(shape, size, kind):
    rng = np.random.default_rng(1)
    data = rng.integers(-size, size, (305, *shape)) * (rng.random((305, *shape)) < 0.03)
    data[:10] = 0
    neighbours, totals = Neighbours(data[:300], View(calver.cumulative)), data.cumsum(-1)
    assert isinstance(neighbours.table, kind)
    for query in (totals[0], *totals[300:], totals[20] + 0.3):
        squared = brute_force(totals[:300], query)
        rows, distances = neighbours.nearest(query.ravel(), 25, rng)
        assert np.allclose([distances**2, squared[rows]], np.sort(squared)[:25], 1e-12, 1e-9)
        every = neighbours.table.all_squared_distances(query.reshape(1, -1))
        assert np.allclose(every, squared, 0, 1e-13 * squared.max())


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(
    st.integers(1, 120),
    st.sampled_from([1, 3, 40, 90]),
    st.sampled_from(
        [(np.uint8, 0, 256), (np.int8, -128, 128), (float, 10**9, 10**9 + 9), (int, 0, 2)]
    ),
    st.integers(1, 130),
)
def test_neighbours_are_exact_for_any_table(n, width, kind, k):
    rng = np.random.default_rng(n)
    table, query = (rng.integers(*kind[1:], (size, width)).astype(kind[0]) for size in (n, 1))
    neighbours, squared = Neighbours(table, View(None)), brute_force(table, query)
    rows, distances = neighbours.nearest(query[0], k, rng)
    assert np.array_equal(squared[rows], np.sort(squared)[:k]) and len(set(rows)) == len(rows)
    assert np.allclose(distances**2, squared[rows])
    assert np.allclose(neighbours.table.all_squared_distances(query.astype(float))[0], squared)


def test_ties_are_broken_at_random():
    theta = np.linspace(0, 1, 2000)
    fit = calver.RankABC(
        calver.Simulations({"p": stats.uniform()}, theta, np.zeros((2000, 3))), centroid=0.05
    )
    first, second = (fit(np.zeros(3), seed).draws[:, 0] for seed in (1, 2))
    assert stats.kstest(first, "uniform").pvalue > 1e-4 and not np.array_equal(first, second)


@pytest.mark.parametrize(
    ("kernel", "kept"), [("step", 170), ("linear", 255), ("epanechnikov", 227)]
)
def test_weights_end_where_they_should(kernel, kept):
    assert np.count_nonzero(rank_weights(kernel, 0.001, 85_000)) == kept


@pytest.mark.parametrize("kernel", KERNELS)
def test_weights_have_the_centroid_asked_for(kernel):
    assert rank_weights(kernel, 0.01, 85_000) @ np.arange(85_000) == pytest.approx(850, abs=0.6)


def test_one_parameter_is_a_mixture_of_truncated_normals():
    centres, weights, x = (
        np.array([0.02, 0.5, 0.97]),
        np.array([0.5, 0.2, 0.3]),
        np.linspace(0, 1, 9),
    )
    kde = SmoothPosterior(["p"], centres, weights=weights, covariance=0.04, bounds=[[0], [1]])
    kernels = stats.truncnorm(-centres / 0.2, (1 - centres) / 0.2, centres, 0.2)
    assert np.allclose(kde.cdf(x)[:, 0], kernels.cdf(x[:, None]) @ weights)
    assert np.allclose(kde.pdf(x), kernels.pdf(x[:, None]) @ weights)
    assert np.allclose(kde.cdf(kde.quantile([0.1, 0.9]))[:, 0], [0.1, 0.9])


@pytest.mark.parametrize("scale", [0.2, 30])  # the wide kernel is sampled by Gibbs sweeps
def test_two_parameters_agree_with_quadrature_and_with_their_draws(scale):
    centres, weights = np.array([[0.05, 0.9], [0.6, 0.1], [0.0, 0.0]]), np.array([0.5, 0.3, 0.2])
    covariance = scale**2 * np.array([[1, -0.7], [-0.7, 1]])
    kde = SmoothPosterior(
        ["a", "b"], centres, weights=weights, covariance=covariance, bounds=[[0, 0], [1, 1]]
    )
    x = np.linspace(0, 1, 301)
    points = np.stack(np.meshgrid(x, x, indexing="ij"), axis=-1)
    kernels = np.array([stats.multivariate_normal(c, covariance).pdf(points) for c in centres])
    density = np.tensordot(weights / np.trapezoid(np.trapezoid(kernels, x), x), kernels, 1)
    assert np.allclose(kde.pdf(points), density, rtol=1e-3)
    marginals = [np.trapezoid(density, x, axis=axis) for axis in (1, 0)]
    expected = integrate.cumulative_trapezoid(marginals, x, initial=0).T[::30]
    diagonal = np.column_stack([x, x])[::30]
    assert np.allclose(kde.cdf(diagonal), expected, atol=1e-4)
    assert np.allclose(
        calver.Posterior(["a", "b"], kde.sample(20_000, 1)).cdf(diagonal), expected, atol=0.02
    )


def test_away_from_the_edges_it_is_scipys_weighted_kde():
    prior = {"a": stats.norm(), "b": stats.norm(0, 1e-6)}
    train = calver.simulate(lambda t, rng: rng.normal(t[0] + 1e6 * t[1]), prior, 2000, seed=1)
    posterior = calver.RankABC(train, centroid=0.02, bandwidth=0.3)(0.5, seed=1)
    kde = stats.gaussian_kde(posterior.draws.T, 0.3, posterior.weights)
    assert np.allclose(posterior.pdf(train.theta[:50]), kde(train.theta[:50].T), rtol=1e-5)


def test_it_finds_an_exact_posterior_with_three_parameters_one_discrete_and_failed_runs():
    prior = {"a": stats.norm(), "n": stats.randint(0, 3), "b": stats.expon(), "c": stats.uniform()}

    def simulator(theta, rng):
        return np.nan if rng.random() < 0.1 else rng.normal(theta[0])

    posterior = calver.RankABC(calver.simulate(simulator, prior, 20_000, seed=1), centroid=0.03)(
        1.0, 2
    )
    assert np.allclose(
        posterior.interval(0.5)[0], stats.norm(0.5, 0.5**0.5).interval(0.5), atol=0.13
    )
    draws = posterior.sample(2000, 3)
    assert set(draws[:, 1]) == {0, 1, 2} and draws[:, 2].min() >= 0
    assert 1800 < posterior.info["runs_with_nan"] < 2200


def test_data_far_from_every_simulation_draw_a_warning(paper):
    train, test = paper
    fit = calver.RankABC(train, calver.cumulative, centroid=0.01)
    assert not any(fit(data, 1).info["far_from_simulations"] for data in test.data)
    with pytest.warns(FarFromSimulations, match="far from every simulation"):
        fit(3 * np.ones((2, 3001)), 1)


@pytest.mark.parametrize("parameters", [1, 2])
def test_the_sweep_agrees_with_separate_fits_and_with_crps_from_draws(paper, parameters):
    prior = dict(list(paper[0].prior.items())[:parameters])
    train, test = (
        calver.Simulations(prior, s.theta[:, :parameters], calver.binned(s.data, 30)) for s in paper
    )
    noise = np.random.default_rng(1).random(train.data.shape)  # so that no distances tie
    train = calver.Simulations(prior, train.theta, train.data + noise)
    table = sweep(
        calver.RankABC(train, calver.cumulative),
        test,
        seed=1,
        centroids=[0.02, 1],
        bandwidths=[0.1, 3],
    )
    for row in table.itertuples():
        if parameters == 2 and row.bandwidth == 3:
            continue  # wide tilted kernels are where smoothing one parameter at a time differs
        fit = calver.RankABC(train, calver.cumulative, row.kernel, row.centroid, row.bandwidth)
        j, posteriors = test.names.index(row.parameter), [fit(data, 1) for data in test.data]
        x = np.array([p.sample(8000, seed)[:, j] for seed, p in enumerate(posteriors)])
        crps = abs(x - test.theta[:, [j]]).mean() - abs(x - np.roll(x, 1, axis=1)).mean() / 2
        inside = [
            abs(p.cdf(t)[j] - 0.5) <= 0.25 for p, t in zip(posteriors, test.theta, strict=True)
        ]
        assert row.crps == pytest.approx(crps, rel=0.03)
        assert abs(row.coverage_50 - np.mean(inside)) <= 1 / 8


def test_bad_input_is_refused_by_name(paper):
    train = paper[0][:50]
    for call, message in [
        (lambda: calver.RankABC(train, kernel="gauss"), "step, linear, exponential, epanechnikov"),
        (lambda: calver.RankABC(train, centroid=0), "centroid"),
        (lambda: calver.RankABC(train, bandwidth=-1), "bandwidth"),
        (lambda: calver.RankABC(train.data), "Simulations"),
        (lambda: calver.RankABC(train)(np.zeros(3001)), r"a run has shape \(2, 3001\)"),
        (lambda: calver.RankABC(train)(np.full((2, 3001), np.nan)), "NaN"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            call()


@pytest.mark.parametrize(("size", "shift"), [(3, 0), (3, 0.25), (30_000, 0)])
def test_a_batch_of_distances_is_exact_for_fractions_and_past_32_bits(size, shift):
    rng = np.random.default_rng(1)
    data = rng.integers(1, size, (210, 80)) * (rng.random((210, 80)) < 0.05)
    table, totals = Neighbours(data[:200], View(calver.cumulative)).table, data.cumsum(-1)
    expected = [brute_force(totals[:200], query) for query in totals[200:] + shift]
    assert isinstance(table, RunningTotals)
    assert np.array_equal(table.all_squared_distances(totals[200:] + float(shift)), expected)


@pytest.mark.parametrize("unit", [0, 1, 0.5, 70_001, 2.0**40 + 1, 2.0**70])
def test_ranking_is_a_stable_sort_after_a_shuffle(unit):
    distances = np.random.default_rng(1).integers(0, 300, 2000) * float(unit)
    shuffled = np.random.default_rng(2).permutation(2000)
    expected = shuffled[np.argsort(distances[shuffled], kind="stable")]
    assert np.array_equal(ranking(distances, np.random.default_rng(2)), expected)
