"""The bands, ranks and scores behind `calver.sbc`, each against something independent."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from calver.checks import bands
from calver.checks.sbc.quantities import fractional_rank
from calver.checks.sbc.residuals import guess_sides
from calver.checks.scores import crps
from calver.core.features import Features
from calver.core.features.outline import count_levels, outline
from calver.core.layout import completed


def test_p_values_match_a_count_over_every_possible_outcome():
    n, cells = 6, 4
    outcomes = np.array(list(product(range(cells), repeat=n)))
    counts = (outcomes[..., None] < np.arange(1, cells)).sum(axis=1)
    law = stats.binom(n, np.arange(1, cells) / cells)
    tails = np.minimum(law.cdf(counts), law.sf(counts - 1)).min(axis=1)
    for ranks, tail in zip(outcomes[::97], tails[::97], strict=True):
        assert bands.p_value(ranks, cells) == pytest.approx(np.mean(tails <= tail * (1 + 1e-9)))


@pytest.mark.parametrize(("n", "cells"), [(200, 20), (10_000, 100)])
def test_the_band_holds_uniform_ranks_95_percent_of_the_time(n, cells):
    counts = np.random.default_rng(0).multinomial(n, [1 / cells] * cells, 20_000).cumsum(1)[:, :-1]
    low, high = bands.band(n, cells, 0.05)
    assert np.any((counts < low) | (counts > high), axis=1).mean() == pytest.approx(0.05, abs=0.008)


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.lists(st.integers(0, 6), min_size=1, max_size=40))
def test_ranks_leave_the_band_exactly_when_the_p_value_is_small(ranks):
    low, high = bands.band(len(ranks), 7, 0.2)
    counts = bands.cumulative_counts(ranks, 7)
    assert np.any((counts < low) | (counts > high)) == (bands.p_value(ranks, 7) <= 0.2)


def test_even_ranks_have_an_ecdf_difference_of_exactly_zero():
    ranks = np.repeat(np.arange(7), 1500)
    assert not bands.ecdf_difference(bands.cumulative_counts(ranks, 7), len(ranks)).any()
    assert bands.p_value(ranks, 7) == 1


def test_ranks_beyond_the_cells_are_refused():
    with pytest.raises(ValueError, match=r"cells=L \+ 1"):
        bands.p_value([0, 7], 7)


def test_the_smallest_faults_are_caught_95_percent_of_the_time():
    n, draws, rng = 300, 49, np.random.default_rng(0)
    bias, narrow, wide = bands.smallest_faults(n, draws, draws + 1, 0.01)
    low, high = bands.band(n, draws + 1, 0.01)
    for shift, width in [(bias, 1), (0, narrow), (0, wide)]:
        ranks = rng.binomial(draws, stats.norm.cdf(rng.normal(size=(2000, n)), shift, width))
        counts = np.array([bands.cumulative_counts(row, draws + 1) for row in ranks])
        caught = np.any((counts < low) | (counts > high), axis=1)
        assert caught.mean() == pytest.approx(0.95, abs=0.025)


@pytest.mark.parametrize("draws", [1, 4, 99])
def test_fractional_ranks_are_uniform_with_ties_and_any_number_of_draws(draws):
    rng = np.random.default_rng(0)
    values = rng.poisson(0.7, (20_000, 1 + draws))
    ranks = fractional_rank(values, np.array(draws), rng.random(len(values)))
    assert stats.kstest(ranks, "uniform").pvalue > 1e-3


def test_a_guess_never_depends_on_the_rank_that_it_is_about():
    rng = np.random.default_rng(0)
    features, ranks = rng.normal(size=(60, 30)), rng.random((60, 1))
    before = guess_sides(features, ranks, np.random.default_rng(1))
    assert set(before.ravel()) == {-1, 0, 1}
    for row in range(len(ranks)):
        changed = ranks.copy()
        changed[row] = 1 - changed[row]
        assert guess_sides(features, changed, np.random.default_rng(1))[row] == before[row]


@pytest.mark.parametrize("draws", [3, 200])
def test_crps_averages_to_the_normal_formula_however_few_the_draws(draws):
    z = 0.7
    exact = z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5
    scores = crps(np.random.default_rng(0).normal(size=(20_000, draws)), z)
    assert scores.mean() == pytest.approx(exact, abs=4 * stats.sem(scores))


def test_crps_of_one_draw_and_of_a_whole_distribution():
    assert crps([2.0], 5.0) == 3
    assert crps([0.0, 1.0], 0.0, np.inf) == 0.25


def test_a_run_that_explodes_leaves_the_features_finite():
    data = np.random.default_rng(1).lognormal(size=(200, 10))
    data[7] *= 1e250
    with np.errstate(over="raise", invalid="raise"):
        assert np.isfinite(Features.learn(data, completed(None, data))(data).standardised).all()


def test_long_counts_are_described_by_totals_and_passage_times():
    data = np.zeros((2, 100), np.int8)
    data[0, [9, 49]] = 100
    assert np.isfinite(Features.learn(data, completed(None, data))(data).standardised).all()
    data = data[:, None].astype(float)
    found = outline(data, 4, np.array([1, 150]))
    assert found[0, 5:9].tolist() == [100, 200, 200, 200]
    np.testing.assert_allclose(np.expm1(found[:, 9:11]), [[9, 49], [100, 100]])
    assert count_levels(data, data.sum(axis=2), 8) is not None
    assert count_levels(data + 0.5, data.sum(axis=2), 8) is None
