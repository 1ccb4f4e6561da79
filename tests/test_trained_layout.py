"""How the trained methods read data: once, and by their layout."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from weekly import COUNTS, PRIOR, heard, week

import calver
from calver import DataLayout, LearnedABC, NeuralFit, RankABC, simulate
from calver.methods.trained.neural import training

pytestmark = pytest.mark.filterwarnings("ignore::calver.CalverWarning")
RELEASE = Path(__file__).parent / "fixtures" / "release-77a5edb"
ROWS = DataLayout(time_axis=None, row_axis=0)
MEAN = {"mean": stats.norm()}


@pytest.fixture(autouse=True)
def brief_training(monkeypatch):
    """No test here needs a good network."""
    monkeypatch.setattr(training, "_MOST_ROUNDS", 1)


def first_rows(data):
    """It would depend on the order."""
    return data[:3]


METHODS = {
    "NeuralFit": lambda runs: NeuralFit(runs, seed=2),
    "LearnedABC": lambda runs: LearnedABC(runs, seed=2, workers=1),
    "LearnedABC, summary": lambda runs: LearnedABC(runs, seed=2, summary=first_rows, workers=1),
    "RankABC": lambda runs: RankABC(runs, centroid=0.05),
}


def line_list(theta, rng):
    """The last column never varies. The one before it is 1 in the first row alone."""
    return np.column_stack([rng.normal(theta[0], 1, 6), np.arange(6) == 0, np.full(6, 5)])


@pytest.mark.parametrize("name", METHODS)
def test_the_order_of_unordered_rows_never_counts(name):
    runs = simulate(line_list, MEAN, 200, seed=1, layout=ROWS)
    fit = METHODS[name](runs)
    whole = line_list([0.3], np.random.default_rng(3))
    incomplete = whole.copy()
    incomplete[[1, 4], [0, 1]] = np.nan
    for data in (whole, incomplete):
        with heard() as said:
            assert np.array_equal(fit(data, 1).draws, fit(np.roll(data, 2, axis=0), 1).draws)
        assert not any("every training run" in text for text in said)

    changed = whole.copy()
    changed[2, 2] = 6
    with pytest.warns(calver.CalverWarning, match=r"data\[2, 2\] is 5 in every training run"):
        assert np.array_equal(fit(changed, 1).draws, fit(whole, 1).draws)


def test_rows_are_missing_at_random_even_if_the_simulator_sorts_them():
    """To hide the largest four values of each run would raise the mean by 0.8."""
    runs = simulate(lambda t, rng: np.sort(rng.normal(t[0], 1, 6)), MEAN, 5000, seed=1, layout=ROWS)
    posterior = RankABC(runs, centroid=0.02)([0.5, -0.2, *[np.nan] * 4], 1)
    draws = posterior.sample(4000, 2)
    assert draws.mean() == pytest.approx(0.3 / 3, abs=0.15)
    assert draws.std() == pytest.approx(3**-0.5, rel=0.2)


def test_a_simulators_own_gaps_may_be_in_any_row(monkeypatch):
    def patchy(theta, rng):
        return np.where(np.arange(6) < rng.integers(3), np.nan, rng.normal(theta[0], 1, 6))

    fit = NeuralFit(simulate(patchy, MEAN, 200, seed=1, layout=ROWS), seed=2)
    monkeypatch.delattr(NeuralFit, "_build")
    data = np.array([np.nan, 0.1, 0.7, -0.4, 1.2, 0.3])
    assert np.array_equal(fit(data, 1).draws, fit(data[::-1], 1).draws)


def test_data_are_read_once():
    def patchy(theta, rng):
        return np.where(rng.random(7) < 0.3, np.nan, week(theta, rng))

    fit = NeuralFit(simulate(patchy, PRIOR, 200, seed=1), seed=2)
    with heard() as said:
        fit(pd.Series(COUNTS, pd.date_range("2024-03-01", periods=7)[::-1]), 1)
    assert sum("out of order" in text for text in said) == 1


@pytest.mark.parametrize("name", ["NeuralFit", "LearnedABC"])
def test_a_guessed_time_axis_brings_one_warning_when_the_method_is_made(name):
    def field(theta, rng):
        return theta[0] + rng.normal(size=(8, 8)).cumsum(axis=0).cumsum(axis=1)

    runs = simulate(field, MEAN, 100, seed=1)
    with heard() as at_first:
        fit = METHODS[name](runs)
    with heard() as later:
        fit(np.where(np.eye(8), np.nan, runs.data[0]), 1)
    assert sum("which axis is time" in text for text in at_first) == 1
    assert not any("which axis is time" in text for text in later)


def test_an_old_fit_that_took_regions_for_time_warns_until_it_is_trained_again(tmp_path):
    advice = r"took axis 0 .* axis 1 is time.*calver\.NeuralFit\(fit\.train, seed=2\)"
    with pytest.warns(calver.CalverWarning, match=advice):
        fit = NeuralFit.load(RELEASE / "neural-fit-regions.npz")
    assert "axis 0 was taken for time" in repr(fit)
    fit.save(tmp_path / "again.npz")
    with pytest.warns(calver.CalverWarning, match=advice):
        fit = NeuralFit.load(tmp_path / "again.npz")

    calver.NeuralFit(fit.train, seed=2).save(tmp_path / "new.npz")
    with heard() as said:
        new = NeuralFit.load(tmp_path / "new.npz")
        NeuralFit.load(RELEASE / "neural-fit-table.npz")
        NeuralFit.load(RELEASE / "neural-fit-failing.npz")
        NeuralFit.load(RELEASE / "neural-fit-summarised.npz", summary=np.sort)
    assert not said
    assert repr(new) == "NeuralFit(300 runs of rate; summary=None, seed=2; axis 1 is time)"


def test_a_saved_fit_still_sorts_rows(tmp_path):
    runs = simulate(line_list, MEAN, 100, seed=1, layout=ROWS)
    fit = NeuralFit(runs, seed=2, summary=first_rows)
    fit.save(tmp_path / "fit.npz")
    loaded = NeuralFit.load(tmp_path / "fit.npz", summary=first_rows)
    assert np.array_equal(loaded(runs.data[0, ::-1], 1).draws, fit(runs.data[0], 1).draws)
