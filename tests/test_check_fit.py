"""`check_fit`: exact under a right model and method, and never a pass for a planted fault."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from reporting_faults import FAULTS, MODEL, backlog
from scipy import stats
from weekly import COUNTS, PRIOR, exact_fit, week

from calver import NeuralFit, Simulations, check_fit, sbc, simulate
from calver.compute.notices import warn
from calver.models import growth

THETA = np.array([1.3, 1.2, 1.0, 0.9, 1.1, 100, 0.5, 0.1])
STRICT = {"seed": 3, "alpha": 0.01}


@pytest.fixture(scope="module")
def pool():
    return simulate(week, PRIOR, 4000, seed=1)


@pytest.fixture(scope="module")
def curves():
    return simulate(MODEL, MODEL.prior, 2000, seed=1)


def first_question(observed, pool):
    return check_fit(lambda *_: pool.theta[:20].copy(), observed, pool, seed=1, near=2)


def words(report):
    return " ".join(str(report).split())


def test_a_right_fit_passes_and_nothing_is_changed(pool):
    observed, before = COUNTS.copy(), pool.data.copy()
    report = check_fit(exact_fit, observed, pool, simulator=week, near=150, **STRICT)
    assert report.passed and words(report).startswith("PASSED") and report.local.size == 150
    assert report.answers == dict.fromkeys(("model", "method", "fit"), "yes")
    assert not report.uninformed and not report.strained
    assert abs(report.local.truth["rate"].mean() - 10) < 1  # the runs are those like the data
    assert np.array_equal(observed, COUNTS) and np.array_equal(pool.data, before)


def sparse(theta, rng):
    """Most runs are all zeros, so ties abound."""
    return rng.poisson(theta[0] / 200, 12)


@pytest.mark.parametrize(("simulator", "prior"), [(MODEL, MODEL.prior), (sparse, PRIOR)])
def test_the_p_value_is_a_rank_among_runs_that_are_all_treated_alike(simulator, prior):
    """Each of 40 runs takes its turn as the data, so at most k of them can have p <= k / 40."""
    runs, order = simulate(simulator, prior, 40, seed=2), np.arange(40)
    found = np.sort([first_question(runs.data[i], runs[order != i]).misfit_p for i in order])
    assert np.all(found >= (order + 1) / 40 - 1e-9) and found[0] <= 0.1


@pytest.mark.parametrize(
    ("fault", "told"),
    [("late_weekend", "seventh day|every 7"), ("incomplete_end", "day 69"), ("step_up", "day 40")],
)
def test_a_fault_of_reporting_is_rejected_and_placed(curves, fault, told):
    report = first_question(FAULTS[fault](THETA, np.random.default_rng(1)), curves)
    assert report.answers["model"] == "no" and report.verdict == "FAILED"
    assert any(phrase in words(report) for phrase in told.split("|")), report


def test_a_backlog_is_named_by_date_and_marking_it_missing_repairs_it(curves):
    counts = backlog(THETA, np.random.default_rng(1), first=30)
    dated = pd.Series(counts, pd.date_range("2024-03-01", periods=70), dtype=float)
    report = first_question(dated, curves)
    assert report.misfit_p < 0.01 and set(report.oddities[0].columns) <= {30, 31, 32, 33}
    assert "Apr 2024" in report.oddities[0].detail
    dated.iloc[30:34] = np.nan
    assert first_question(dated, curves).misfit_p > 0.02


def test_a_method_that_is_wrong_only_near_the_data_is_caught_where_sbc_passes_it():
    pool = simulate(growth.log_cases, growth.PRIOR, 10_001, seed=1)
    observed, pool = pool.data[0], pool[1:]
    radius = np.quantile(np.linalg.norm(pool.data - observed, axis=1), 0.03)

    def fit(data, seed):
        return growth.draws(data, seed, shift=0.6 * (np.linalg.norm(data - observed) <= radius))

    assert sbc(fit, pool[:300], **STRICT).passed
    report = check_fit(fit, observed, pool, **STRICT)
    assert report.answers["method"] == "no" and "biased high" in words(report)


def test_right_ranks_do_not_bless_data_far_from_every_run(pool):
    report = check_fit(exact_fit, COUNTS * 30, pool, near=100, **STRICT)
    assert report.local.passed and report.answers["method"] == "cannot tell"
    assert "not near" in words(report) and report.strained == ["rate"] and not report.passed


def test_a_fit_that_is_wrong_for_the_data_alone_is_caught_by_its_runs(pool):
    def fit(data, seed):
        return exact_fit(data, seed) * (2.5 if np.array_equal(data, COUNTS) else 1)

    report = check_fit(fit, COUNTS, pool, simulator=week, near=100, **STRICT)
    assert report.answers == {"model": "yes", "method": "yes", "fit": "no"}


def test_a_warning_that_only_the_data_bring_is_no_pass(pool):
    def fit(data, seed):
        if np.array_equal(data, COUNTS):
            warn("the chains disagree")
        return exact_fit(data, seed)

    report = check_fit(fit, COUNTS, pool, seed=3)
    assert report.answers["method"] != "yes" and "the chains disagree" in words(report)


def test_a_band_too_wide_to_mean_anything_is_no_pass():
    def fizzles(theta, rng):
        return rng.poisson(1 if rng.random() < 0.7 else 100 * theta[0], 12)

    def the_prior(data, seed):
        return PRIOR["rate"].rvs((200, 1), random_state=seed)

    observed, pool = np.tile([1, 0, 2, 1], 3), simulate(fizzles, PRIOR, 4000, seed=1)
    report = check_fit(the_prior, observed, pool, simulator=fizzles, near=100, **STRICT)
    assert report.verdict == "INCONCLUSIVE" and "too wide to mean anything" in words(report)
    assert report.uninformed == ["rate"] and "did not inform rate" in words(report)


def test_series_are_matched_and_named_and_failed_runs_are_counted():
    def simulator(theta, rng):
        run = {"cases": rng.poisson(10 * theta[0], 20), "deaths": rng.poisson(theta[0], 20)}
        return np.nan if rng.random() < 0.1 else run

    pool, rng = simulate(simulator, PRIOR, 1500, seed=1), np.random.default_rng(2)
    observed = {"deaths": rng.poisson(10, 20), "cases": rng.poisson(100, 20)}
    observed["deaths"][12] = 45
    report = first_question(observed, pool)
    assert "day 12 of deaths" in words(report) and "had failed" in words(report)
    assert report.plot().shape == (2, 2)
    plt.close("all")


def test_it_runs_a_trained_method_on_data_with_holes_and_plots(pool):
    fit = NeuralFit(simulate(week, PRIOR, 4000, seed=2), seed=2)
    observed = np.where(np.arange(7) == 2, np.nan, COUNTS)
    report = check_fit(fit, observed, pool, simulator=week, near=100, **STRICT)
    assert report.passed and report.plot().shape == (1, 3)
    plt.close("all")
    with pytest.raises(ValueError, match="overlap"):
        check_fit(fit, COUNTS, simulate(week, PRIOR, 500, seed=2), seed=1)


def test_a_small_pool_or_a_method_that_raises_is_no_pass(pool):
    small = check_fit(exact_fit, COUNTS, pool[:30], seed=1, near=20)
    assert small.verdict == "INCONCLUSIVE" and "simulate at least" in words(small)

    def broken(data, seed):
        raise RuntimeError("no licence")

    report = check_fit(broken, COUNTS, pool, seed=1, near=20, simulator=week)
    assert report.verdict == "FAILED" and "no licence" in words(report)
    assert report.plot().size
    plt.close("all")


def test_bad_input_is_refused(pool):
    failed = Simulations(PRIOR, pool.theta, pool.data * np.nan)
    for changes, error, message in [
        ({"fit": stats.norm().rvs(5)}, TypeError, "must be a method"),
        ({"test": pool.data}, TypeError, "must be Simulations"),
        ({"test": failed}, ValueError, "none of the 4,000 runs"),
        ({"observed": COUNTS[:5]}, ValueError, "shape"),
        ({"near": 5000}, ValueError, "near is 5,000"),
        ({"alpha": 5}, ValueError, "alpha"),
    ]:
        with pytest.raises(error, match=message):
            check_fit(**{"fit": exact_fit, "observed": COUNTS, "test": pool, "seed": 1} | changes)
