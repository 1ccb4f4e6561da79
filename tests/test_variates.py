"""The `rng` of compiled state-space models, against SciPy's distributions."""

import numba
import numpy as np
import pytest
from scipy import special, stats

from calver.core.state_space.variates import count_at, stream

METHODS = ["random", "exponential", "normal", "gamma", "binomial", "poisson", "negative_binomial"]
SIZE = 200_000


@numba.njit
def draws(method, a, b, size):
    """Each from a stream of its own, as in a filter."""
    values = np.empty(size)
    for i in range(size):
        rng = stream((np.uint64(1), i % 7, i // 7))
        if method == 0:
            values[i] = rng.random()
        elif method == 1:
            values[i] = rng.exponential(a)
        elif method == 2:
            values[i] = rng.normal(a, b)
        elif method == 3:
            values[i] = rng.gamma(a, b)
        elif method == 4:
            values[i] = rng.binomial(a, b)
        elif method == 5:
            values[i] = rng.poisson(a)
        else:
            values[i] = rng.negative_binomial(a, b)
    return values


def sample(method, a=0, b=0, size=SIZE):
    return draws(METHODS.index(method), float(a), float(b), size)


def p_value(values, distribution):
    """A χ² test on bins of the exact distribution, with narrow ones in both tails."""
    tail = np.geomspace(1e-4, 0.01, 5)
    edges = np.unique(distribution.ppf([*tail, *np.linspace(0.02, 0.98, 49), *1 - tail]))
    expected = len(values) * np.diff([0, *distribution.cdf(edges), 1])
    found = np.bincount(np.searchsorted(edges, values), minlength=len(expected))
    assert not found[expected == 0].any()
    return stats.chisquare(found[expected > 0], expected[expected > 0]).pvalue


CASES = [
    ("random", (), stats.uniform()),
    ("exponential", (2.5,), stats.expon(scale=2.5)),
    ("normal", (-1, 3), stats.norm(-1, 3)),
    *(("gamma", (k, 2), stats.gamma(k, scale=2)) for k in (0.05, 1, 7.5, 1e6)),
    *(("poisson", (mean,), stats.poisson(mean)) for mean in (0.02, 0.99, 1.01, 12, 3e4, 1e9)),
    *(
        ("binomial", case, stats.binom(*case))
        for case in [(1, 0.3), (4, 0.5), (5, 0.5), (9, 0.93), (150, 0.12), (2000, 0.7)]
        + [(10**9, 4e-10), (10**9, 0.3)]
    ),
    ("binomial", (1e18, 5e-19), stats.poisson(0.5)),
    *(("negative_binomial", case, stats.nbinom(*case)) for case in [(0.3, 0.1), (10, 0.2)]),
]


@pytest.mark.parametrize(("method", "arguments", "exact"), CASES)
def test_draws_have_the_exact_distribution(method, arguments, exact):
    assert p_value(sample(method, *arguments), exact) > 1e-5


def test_that_test_tells_a_binomial_from_its_approximations():
    values = sample("binomial", 150, 0.12)
    assert p_value(values, stats.poisson(18)) < 1e-9
    assert p_value(values, stats.binom(150, 0.121)) < 1e-9


def test_the_normal_tail_beyond_the_ziggurat_is_right():
    values = np.abs(sample("normal", 0, 1, size=8_000_000))
    far = values[values > 3.7]
    assert stats.binomtest(len(far), len(values), 2 * stats.norm.sf(3.7)).pvalue > 1e-5
    assert stats.kstest(far, stats.truncnorm(3.7, np.inf).cdf).pvalue > 1e-5


def test_neighbouring_streams_are_uncorrelated():
    values = sample("normal", 0, 1)
    for lag in (1, 7, 8):  # the next time, the next particle, and both
        assert abs(np.corrcoef(values[lag:], values[:-lag])[0, 1]) < 4.5 / np.sqrt(SIZE)


def test_counts_step_up_exactly_where_the_distribution_function_does():
    """So the series' error bound holds, and no count is approximate."""
    counts = numba.njit(lambda scores, mean, p: [count_at(z, mean, p) for z in scores])
    for p in (0.0, 0.001, 0.05, 0.2, 0.37, 0.5):
        for variance in np.geomspace(1.01, 3000, 25):
            n = int(np.ceil(variance / (p * (1 - p)))) if p else None
            exact = stats.binom(n, p) if p else stats.poisson(variance)
            k = np.arange(*exact.ppf([1e-7, 1 - 1e-7]))
            steps = special.ndtri(exact.cdf(k))
            mean = n * p if p else variance
            assert counts(steps - 1e-6, mean, p) == k.tolist()
            assert counts(steps + 1e-6, mean, p) == (k + 1).tolist()


@pytest.mark.parametrize(
    ("method", "arguments", "value"),
    [
        ("binomial", (0, 0.5), 0),
        ("binomial", (7, 0), 0),
        ("binomial", (7, 1), 7),
        ("binomial", (7.9, 1), 7),
        ("poisson", (0,), 0),
        ("negative_binomial", (3, 1), 0),
        ("gamma", (0, 1), 0),
        ("normal", (2, 0), 2),
        ("exponential", (0,), 0),
    ],
)
def test_edge_cases_are_numpys(method, arguments, value):
    assert (sample(method, *arguments, size=100) == value).all()
    assert getattr(np.random.default_rng(0), method)(*arguments) == value


@pytest.mark.parametrize(
    ("method", "arguments"),
    [
        ("binomial", (-1, 0.5)),
        ("binomial", (5, 1.01)),
        ("binomial", (5, np.nan)),
        ("poisson", (-1,)),
        ("poisson", (np.nan,)),
        ("poisson", (np.inf,)),
        ("negative_binomial", (0, 0.5)),
        ("negative_binomial", (1, 0)),
        ("gamma", (-1, 1)),
        ("gamma", (np.nan, 1)),
        ("normal", (0, -1)),
        ("exponential", (-1,)),
    ],
)
def test_bad_arguments_are_refused_by_name(method, arguments):
    with pytest.raises(ValueError, match=f"rng.{method} needs"):
        sample(method, *arguments, size=1)
