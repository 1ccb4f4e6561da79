"""`check_fit` goes by the runs' layout: it finds a fault in either order of axes, or of rows."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from calver import DataLayout, Simulations, check_fit, simulate

RATE = {"rate": stats.uniform(20, 20)}
SLOPE = {"slope": stats.uniform(0.5, 2)}
SLOPES = np.linspace(0.5, 2.5, 200)
CURVE = np.exp(-(((np.arange(30) - 15) / 10) ** 2))


def first_question(observed, pool, **options):
    def the_prior(data, seed):
        return pool.theta[:20].copy()

    return check_fit(the_prior, observed, pool, seed=1, near=2, alpha=0.1, **options)


def words(report):
    return " ".join(str(report).split())


@pytest.mark.parametrize("time_axis", [0, 1])
def test_a_spike_among_40_regions_and_30_days_is_placed_in_either_order(time_axis):
    def regions(theta, rng):
        counts = rng.poisson(theta[0] * CURVE * rng.uniform(0.3, 3, (40, 1)))
        return counts if time_axis else counts.T

    pool = simulate(regions, RATE, 150, seed=1)
    observed = regions([30], np.random.default_rng(2))
    observed[(33, 12) if time_axis else (12, 33)] += 300
    report = first_question(observed, pool)
    # So many values are compared two days at a time.
    assert "for day 12 to day 13 of series 33 is" in report.oddities[0].detail
    assert f"\nInferred: axis {time_axis} is time. If wrong, " in str(report)


def line_list(theta, rng):
    exposure = rng.normal(size=100)
    ill = rng.random(100) < stats.logistic.cdf(theta[0] * exposure)
    return pd.DataFrame({"exposure": exposure, "ill": ill.astype(float)})


def logistic_posterior(data, seed):
    exposure, ill = data[~np.isnan(data).any(axis=1)].T
    log_likelihood = -np.logaddexp(0, np.outer(SLOPES, exposure * (1 - 2 * ill))).sum(axis=1)
    weights = np.exp(log_likelihood)
    return np.random.default_rng(seed).choice(SLOPES, 99, p=weights / weights.sum())


@pytest.fixture(scope="module")
def lists():
    return simulate(line_list, SLOPE, 300, seed=1, layout=DataLayout(row_axis=0))


@pytest.fixture
def patients():
    return line_list([1.5], np.random.default_rng(2))


@pytest.mark.parametrize("gaps", [False, True])
def test_the_order_of_a_line_list_changes_nothing(lists, patients, gaps):
    def simulator(theta, rng):
        raise AssertionError("the batch should be used")

    def batch(theta, seeds):
        rng = np.random.default_rng(seeds)
        exposure = rng.normal(size=(len(theta), 100))
        ill = rng.logistic(size=exposure.shape) < theta * exposure
        return np.stack([exposure, ill], axis=-1)

    simulator.batch = batch
    if gaps:
        patients.iloc[:15, 0] = patients.iloc[10:30, 1] = np.nan
    options = {"seed": 3, "near": 20, "alpha": 0.1, "simulator": simulator}
    shuffled, ordered = (
        check_fit(logistic_posterior, table, lists, **options)
        for table in (patients, patients.sort_values(["ill", "exposure"]))
    )
    assert shuffled.passed and str(ordered) == str(shuffled)
    assert ordered.misfit_p == shuffled.misfit_p
    assert ordered.local.ranks.equals(shuffled.local.ranks)
    assert "peak" not in words(ordered)


def test_a_fault_in_a_line_list_is_named_by_its_sorted_row(lists, patients):
    patients.loc[40, "exposure"] = 12
    report = first_question(patients, lists)
    assert "sorted row 99 of exposure" in report.oddities[0].detail and "day" not in words(report)
    assert report.plot()[0, 0].get_xlabel() == "sorted row"
    plt.close("all")


def test_rows_are_taken_as_time_unless_they_were_stated(lists, patients):
    patients.loc[40, "exposure"] = 12
    dated = patients.set_axis(pd.date_range("2024-01-01", periods=100))
    stated = words(first_question(dated, lists))
    assert "sorted row 99" in stated and "DataLayout" not in stated
    assert "for day 40 " in words(first_question(patients, lists, time_series=True))

    layout = DataLayout(names=["exposure", "ill"])
    unstated = Simulations(SLOPE, lists.theta, lists.data, layout=layout)
    guessed = words(first_question(dated, unstated))
    assert "for 10 Feb 2024 " in guessed and "(row_axis=...) for a line list" in guessed


def test_gaps_fall_at_random_on_runs_whose_rows_come_sorted():
    """Blanking by place would take the top half of every run, and make any data look high."""

    def ordered(theta, rng):
        return np.sort(rng.normal(theta[0], 20, 60))

    pool = simulate(ordered, RATE, 200, seed=1, layout=DataLayout(None, 0))
    observed = ordered([30], np.random.default_rng(2))
    observed[::2] = np.nan
    assert first_question(observed, pool).answers["model"] == "yes"


def test_with_both_axes_rows_are_sorted_and_days_are_named():
    def households(theta, rng):
        return rng.poisson(theta[0] * CURVE, (6, 30))

    pool = simulate(households, RATE, 200, seed=1, layout=DataLayout(time_axis=1, row_axis=0))
    observed = households([30], np.random.default_rng(2))
    observed[2, 0], observed[2, 20] = 0, 120
    report = first_question(observed, pool)
    assert "day 20 of sorted row 0" in words(report)
    assert str(first_question(observed[::-1], pool)) == str(report)


def test_a_guess_at_the_time_axis_is_called_one():
    def wave(theta, rng):
        return rng.normal(theta[0], 1, (10, 10)).cumsum(axis=0).cumsum(axis=1)

    pool = simulate(wave, RATE, 100, seed=1)
    assert pool.layout.source == "guessed"
    assert "\nOnly a guess: axis " in str(first_question(pool.data[0], pool[1:]))
    assert "guess" not in str(first_question(pool.data[0], pool[1:], time_series=False))
