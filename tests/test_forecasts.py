"""Scored forecasts against the definitions, planted faults, and the template's SIR forecast."""

import matplotlib.pyplot as plt
import nbformat
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import calver
from calver.checks.scores import LEVELS, wis
from calver.compute import bundled

COUNTS = np.random.default_rng(1).poisson(3, 202)
SERIES = np.array([50.0, 52, 48, 60, 55, 58, 61, 57])


def score(forecaster, data=SERIES, **changes):
    settings = {"origins": [4, 6], "ahead": 2, "seed": 1, "workers": 1}
    return calver.score_forecasts(forecaster, data, **settings | changes)


def near_the_mean(past, ahead, seed):
    return np.random.default_rng(seed).poisson(np.nanmean(past), (500, ahead))


def bracher(quantiles, y):
    """Equation 1 of Bracher et al. (2021), term by term."""
    total = abs(y - quantiles[11]) / 2
    for k, alpha in enumerate([0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9]):
        low, high = quantiles[k], quantiles[22 - k]
        total += alpha / 2 * (high - low + 2 / alpha * (max(low - y, 0) + max(y - high, 0)))
    return total / 11.5


@pytest.mark.parametrize("backend", ["numpy", "numba"])
def test_the_wis_is_that_of_the_definition(backend, monkeypatch):
    from scoringrules import backends

    monkeypatch.setattr(backends, "_active", backend)
    assert backends.active.name == backend
    quantiles = stats.nbinom(4, 0.06).ppf(LEVELS)
    observed = np.array([0, 30, quantiles[11], 190, 1000])
    assert wis(quantiles, observed) == pytest.approx([bracher(quantiles, y) for y in observed])
    assert wis(np.full(23, 7.0), observed) == pytest.approx(abs(observed - 7))


def test_each_row_scores_the_right_value_and_the_table_adds_them_up():
    ramp = np.linspace(0, 100, 1001)
    found = score(lambda past, ahead, seed: ramp[:, None] + [0, 33])
    rows = found.rows.loc["forecast"]
    assert rows.observed.to_dict() == {(4, 1): 55, (4, 2): 58, (6, 1): 61, (6, 2): 57}
    assert rows.loc[(4, 2), ["low", "median", "high"]].tolist() == pytest.approx([35.5, 83, 130.5])
    assert rows.pit.tolist() == pytest.approx([0.55, 0.25, 0.61, 0.24], abs=0.002)
    assert rows.in_50.tolist() == [True, True, True, False]

    first = np.mean([bracher(100 * LEVELS, y) for y in (55, 61)])
    expected = [2, first, 1, 1, first / found.rows.wis["baseline", :, 1].mean()]
    assert found.table.loc["forecast", 1].tolist() == pytest.approx(expected)
    assert "relative_wis" in repr(found)


def test_a_true_forecast_of_small_counts_has_uniform_pits_and_planted_faults_show():
    def stretched(factor):
        def forecaster(past, ahead, seed):
            return 3 + factor * (np.random.default_rng(seed).poisson(3, (500, ahead)) - 3)

        return score(forecaster, COUNTS, origins=range(102, 202), ahead=1).rows.loc["forecast"]

    true, narrow, wide = map(stretched, (1, 0.2, 5))
    assert stats.kstest(true.pit, "uniform").pvalue > 0.001 and true.pit.is_unique
    assert true.in_95.mean() > 0.9 and narrow.in_95.mean() < 0.7 and wide.in_50.mean() > 0.9
    assert narrow.pit.std() > 0.35 and wide.pit.std() < 0.2
    assert true.wis.mean() < min(narrow.wis.mean(), wide.wis.mean())


def test_the_baseline_walks_from_the_last_value_by_past_changes_and_stops_at_zero():
    rows = score(near_the_mean, [25, 15, 15, 5, 0, 900], origins=[4]).rows.loc["baseline"]
    assert rows[["low", "median", "high"]].to_numpy().tolist() == [[0, 5, 15], [0, 5, 25]]

    rows = score(near_the_mean, [80, 90, np.nan, 0], origins=[3]).rows.loc["baseline"]
    assert rows[["low", "median", "high"]].to_numpy().tolist() == [[70, 90, 110]]


def test_a_forecaster_gets_a_copy_of_the_past_and_missing_values_are_not_scored():
    data = pd.Series([50, 52, None, 60, 55, None, 61, 57], dtype="Int64")
    seen = []

    def careless(past, ahead, seed):
        seen.append(past.copy())
        assert past.base is None
        past[:] = 0
        return np.zeros((100, ahead))

    found = score(careless, data, origins=[7, 4])
    np.testing.assert_array_equal(seen[1], [50, 52, np.nan, 60, 55, np.nan, 61])
    assert found.rows.wis["forecast"].to_dict() == pytest.approx({(4, 1): 55, (7, 1): 57})
    assert found.table.scored.tolist() == [2, 2]


def test_a_forecast_depends_on_its_origin_and_the_seed_and_a_stopped_run_resumes(tmp_path):
    whole = score(near_the_mean, cache=tmp_path).rows
    assert len(list(tmp_path.rglob("*.npz"))) == 2
    assert whole.equals(score(near_the_mean, cache=tmp_path).rows)
    alone = score(near_the_mean, origins=[6]).rows
    assert alone.equals(whole.query("origin == 6"))
    assert not whole.equals(score(near_the_mean, seed=2).rows)


def test_a_failed_forecast_stops_the_scoring_and_its_origin_is_named():
    def fails_late(past, ahead, seed):
        return np.full((100, ahead), 1 / (6 - len(past)))

    with pytest.raises(ZeroDivisionError, match="from origin 6"):
        score(fails_late)
    for draws in (np.full((100, 2), np.nan), np.ones((2, 100)), np.ones((5, 2)), np.ones(2)):
        with pytest.raises(ValueError, match=r"(?s)100 or more draws, 2.*from origin 4"):
            score(lambda *_, draws=draws: draws)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"data": np.ones((8, 2))}, "one at a time"),
        ({"data": -SERIES}, "from 0 up"),
        ({"origins": [4, 8]}, "followed by an observation"),
        ({"origins": []}, "followed by an observation"),
        ({"origins": [1, 4]}, "two observations in a row"),
        ({"origins": [-2]}, "each origin must be at least 1"),
        ({"ahead": 0}, "ahead must be at least 1"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        score(near_the_mean, **changes)


def test_the_plot_draws_the_next_values_and_their_pits():
    series, pits = score(near_the_mean).plot()
    assert series.lines[-1].get_xydata().tolist() == [[4, 55], [6, 61]]
    assert sum(bar.get_height() for bar in pits.patches) == pytest.approx(10)
    plt.close("all")


def notebook_14(settings):
    """Its names, once it has read the counts and chosen a model."""
    cells = nbformat.read(bundled.NOTEBOOKS / "14_your_own_problem.ipynb", 4).cells
    imports, parameters, _, *steps = (c.source for c in cells if c.cell_type == "code")
    names = {}
    exec("\n".join([imports, parameters, settings, *steps[:5]]), names)
    return names


def test_notebook_14_forecasts_a_file_with_a_correction_and_a_fraction(tmp_path):
    path = tmp_path / "cases.csv"
    path.write_text("day,cases\n1,50\n2,48.5\n3,-20\n4,53\n5,47\n6,51\n")
    with pytest.warns(calver.CalverWarning):
        names = notebook_14(f"case_file = {str(path)!r}")
    forecast = names["ahead"](None, [6], [7], np.random.default_rng(1))
    assert 40 < np.median(forecast) < 60


def test_notebook_14s_sir_forecast_starts_from_the_boys_who_are_now_in_bed():
    names = notebook_14("population, max_days = 763, 8")
    assert names["observed"][-1] == 233

    # From one case, a quarter of these runs would die out.
    draws = np.tile([4.0, 2.2, 0.15], (200, 1))
    days = np.array([8, 9])
    forecast = names["ahead"](draws, days, days + 1, np.random.default_rng(1))
    low, high = np.quantile(forecast[:, 0], [0.025, 0.975])
    assert 60 < low < 189 < high < 300
