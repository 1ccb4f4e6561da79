import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from calver.checks.accuracy import interval_score, mae, mase, median_ensemble, rrmse


def test_measures_on_a_worked_example():
    observed = np.array([4, 0, 2], np.uint8)  # differences must not wrap around
    fitted = [[1, 4, 2], [4, 0, 2]]
    assert mae(observed, fitted) == pytest.approx([7 / 3, 0])
    assert mase(observed, fitted) == pytest.approx([7 / 9, 0])
    assert rrmse(observed, fitted) == pytest.approx([np.sqrt(25 / 3) / 2, 0])


@settings(derandomize=True, deadline=None, database=None)
@given(st.lists(st.tuples(st.integers(-9, 9), st.integers(-9, 9), st.integers(1, 4)), min_size=1))
def test_a_weight_acts_like_repeating_the_fit(rows):
    values, weights = np.array(rows)[:, :2], np.array(rows)[:, 2]
    assert np.array_equal(median_ensemble(values), np.median(values, axis=0))
    repeated = np.median(np.repeat(values, weights, axis=0), axis=0)
    assert np.array_equal(median_ensemble(values, weights / 7), repeated)


def test_the_honest_interval_has_the_best_score():
    truth = stats.norm.ppf((np.arange(10_000) + 0.5) / 10_000)
    narrow, honest, wide = (interval_score(-z, z, truth, 0.95).mean() for z in (1.8, 1.96, 2.1))
    assert honest < min(narrow, wide)
    assert interval_score(1, 3, 4, 0.5) == 6


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mae([1, 2], [1, 2, 3]), "shape"),
        (lambda: mae([1, 2], [1, np.nan]), "NaN"),
        (lambda: mase([2, 2], [1, 2]), "never changes"),
        (lambda: rrmse([0, 0], [1, 2]), "mean 0"),
        (lambda: median_ensemble([1, 2], [1, -1]), "weights"),
        (lambda: median_ensemble([]), "a row for each fit"),
        (lambda: interval_score(0, 1, 2, 95), "not 95"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
