"""The days that each count covers, and a model's output added up over them."""

from pathlib import Path

import nbformat
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import calver
from calver import Periods, read_cases
from calver.cases import CaseFileWarning, outbreaks
from calver.compute import bundled

pytestmark = pytest.mark.filterwarnings("error::calver.cases.CaseFileWarning")
UNEVEN = Path(__file__).parent / "fixtures" / "case-files" / "guinea_like.csv"


@pytest.fixture
def read(tmp_path):
    def read(text, periods=True, **options):
        (tmp_path / "cases.csv").write_text(text.replace(" ", "\n"))
        return read_cases(tmp_path / "cases.csv", periods=periods, **options)

    return read


def spans(cases, **options):
    periods = Periods(cases, **options)
    return list(zip(periods.starts.tolist(), periods.ends.tolist(), strict=True))


def test_a_running_total_covers_the_days_since_the_last():
    cases = read_cases(UNEVEN, periods=True)
    assert cases.tolist() == [5, 5, 50, 5]
    assert cases.index[2] == pd.Interval(*pd.to_datetime(["2024-03-03", "2024-03-13"]), "left")
    assert Periods(cases)(np.full(13, 5)).tolist() == [5, 5, 50, 5]
    assert spans(cases.iloc[2:]) == [(0, 10), (10, 11)]
    assert spans(cases.iloc[2:], start="2024-02-28") == [(4, 14), (14, 15)]


@pytest.mark.parametrize(
    ("text", "first", "expected"),
    [
        ("day,n 3,4 4,9 5,2", 3, [(0, 1), (1, 2), (2, 3)]),
        ("week,n 3,4 4,9 5,2", 3, [(0, 7), (7, 14), (14, 21)]),
        ("fortnight,n 3,4 4,2", 3, [(0, 14), (14, 28)]),
        ("week,n 2024-W01,4 2024-W02,2", "2024-01-01", [(0, 7), (7, 14)]),
        ("week,cumulative 2024-W01,4 2024-W04,9", "2024-01-01", [(0, 7), (7, 28)]),
        ("week_ending,n 2024-01-06,4 2024-01-13,2", "2023-12-31", [(0, 7), (7, 14)]),
        ("week_start,n 2024-01-07,4 2024-01-14,2", "2024-01-07", [(0, 7), (7, 14)]),
        ("month,n 2024-01,4 2024-02,2", "2024-01-01", [(0, 31), (31, 60)]),
        ("date,n 2024-01-31,4 2024-02-29,2", "2024-01-01", [(0, 31), (31, 60)]),
        ("onset 2024-01-01 2024-01-01 2024-01-03", "2024-01-01", [(0, 1), (1, 2), (2, 3)]),
    ],
)
def test_the_periods_of_each_kind_of_time(read, text, first, expected):
    cases = read(text)
    assert spans(cases) == expected
    assert cases.index[0].left == (pd.Timestamp(first) if isinstance(first, str) else first)


def test_a_guess_at_the_period_is_reported(read):
    with pytest.warns(CaseFileWarning, match="last of the 14 days"):
        assert spans(read("date,n 2024-01-14,4 2024-01-28,9 2024-02-11,2"))[-1] == (28, 42)


def test_skipped_days_of_new_cases_are_unobserved_unless_the_caller_says(read):
    text = "day,n 1,4 2,3 5,9 6,2"
    with pytest.warns(CaseFileWarning, match="periods='since_last'"):
        assert spans(read(text)) == [(0, 1), (1, 2), (4, 5), (5, 6)]
    assert spans(read(text, "since_last")) == [(0, 1), (1, 2), (2, 5), (5, 6)]


def test_a_missing_count_is_nan_and_a_missing_total_is_spanned(read):
    with pytest.warns(CaseFileWarning, match="missing"):
        np.testing.assert_equal(read("day,n 1,4 2,NA 3,2").to_numpy(), [4, np.nan, 2])
        assert spans(read("day,cumulative 1,4 2,NA 3,9")) == [(0, 1), (1, 3)]


def test_a_group_is_never_set_against_a_period_that_is_not_its_own(read):
    text = "day,place,cumulative 1,A,1 1,B,2 2,A,4 3,A,6 3,B,9 4,A,7 4,B,10"
    with pytest.warns(CaseFileWarning):
        cases = read(text, by="place")
    np.testing.assert_equal(cases.to_numpy().T, [[1, 3, 2, 1], [2, np.nan, np.nan, 1]])
    assert spans(read(text, where={"place": "B"}, periods="since_last").iloc[1:]) == [
        (0, 2),
        (2, 3),
    ]


def test_sums_agree_with_slices_and_nan_stays_in_its_period():
    index = pd.IntervalIndex.from_arrays([2, 3, 9], [3, 7, 12], "left", name="day")
    periods = Periods(pd.Series(0, index), start=0)
    runs = np.random.default_rng(0).integers(0, 127, (3, 2, 15), dtype=np.int8)
    expected = np.stack([runs[..., p.left : p.right].sum(axis=-1) for p in index], axis=-1)
    np.testing.assert_equal(periods(runs), expected)
    np.testing.assert_equal(periods(pd.DataFrame(runs[0].T)), expected[0].T)
    holed = np.where(np.isin(np.arange(12), [0, 4, 8]), np.nan, 1)
    np.testing.assert_equal(periods(holed), [1, np.nan, 3])
    np.testing.assert_equal(periods(np.nan), [np.nan] * 3)
    np.testing.assert_allclose(periods(periods.daily([5, np.nan, 7])), [5, np.nan, 7])
    assert np.flatnonzero(np.isnan(periods.daily([5, 6, 7]))).tolist() == [0, 1, 7, 8]


@pytest.mark.parametrize("place", ["simulator", "simulate", "method"])
def test_a_fit_over_uneven_periods_with_a_hole_gives_the_exact_posterior(read, place):
    cases = read("day,cumulative 1,5 2,10 12,60 13,65").astype(float)
    cases.iloc[1] = np.nan
    periods = Periods(cases)
    prior = {"rate": stats.gamma(2, scale=5)}

    def simulator(theta, rng):
        daily = rng.poisson(theta[0], 13)
        return periods(daily) if place == "simulator" else daily

    summary = periods if place == "simulate" else None
    train = calver.simulate(simulator, prior, 20_000, seed=1, summary=summary)
    if place == "method":
        posterior = calver.LearnedABC(train, seed=3, summary=periods)(periods.daily(cases), seed=2)
    else:
        posterior = calver.LearnedABC(train, seed=3)(cases, seed=2)
    exact = stats.gamma(2 + 60, scale=1 / (12 + 0.2))
    found = posterior.summary().loc["rate"]
    assert found["mean"] == pytest.approx(exact.mean(), abs=0.2)
    assert found["sd"] == pytest.approx(exact.std(), rel=0.25)


def test_bad_input_is_refused():
    cases = read_cases(UNEVEN, periods=True)
    with pytest.raises(ValueError, match=r"need 13 days .* \(4,\)"):
        Periods(cases)(cases)
    with pytest.raises(ValueError, match="periods=True"):
        Periods(outbreaks.boarding_school().iloc[::2])
    with pytest.raises(ValueError, match="oldest first"):
        Periods(cases[::-1])
    with pytest.raises(ValueError, match="start must not be after"):
        Periods(cases, start="2024-03-02")
    with pytest.raises(TypeError, match="start must be a date"):
        Periods(cases, start=0)
    with pytest.raises(TypeError, match="what read_cases returns"):
        Periods([5, 5, 50, 5])


def test_notebook_14_sets_ten_days_of_cases_against_ten_days_of_its_model():
    cells = nbformat.read(bundled.NOTEBOOKS / "14_your_own_problem.ipynb", 4).cells
    imports, parameters, _, *steps = (c.source for c in cells if c.cell_type == "code")
    names = {}
    given = f"case_file, population = {str(UNEVEN)!r}, 1000"
    exec("\n".join([imports, parameters, given, *steps[:5]]), names)  # read, and choose a model

    class FiveADay:
        """Stands in for chance: five infections in each day's first step, and no noise."""

        steps = iter([5, 0, 0, 0, 0, 0, 0, 0] * 13)
        binomial = lambda self, n, p: next(self.steps)  # noqa: E731
        gamma = staticmethod(lambda *_: 1)
        poisson = staticmethod(np.asarray)

    assert names["simulator"]([2, 4, 0.1], FiveADay()).tolist() == [5, 5, 50, 5]
    assert names["observed"].tolist() == [5, 5, 50, 5]


def test_a_models_steps_are_not_taken_for_days():
    periods = calver.Periods(pd.Series(1, pd.date_range("2024-03-01", periods=30)))
    assert periods(np.ones(60)).sum() == 30
    with pytest.raises(ValueError, match="apply calver.by_period first"):
        periods(np.ones(301))
