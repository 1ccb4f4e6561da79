"""Holes in the data are left out on both sides. Failed runs condition the prior on success."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from weekly import (
    COUNTS,
    METHODS,
    PRIOR,
    WITH_FAILURES,
    assert_near,
    exact,
    exact_fit,
    method,
    week,
)

import calver
from calver.checks.accuracy import mae, mase, rrmse

HIDDEN = np.array([0, 1, 0, 1, 1, 0, 1], bool)
HOLED = np.where(HIDDEN, np.nan, COUNTS)


@pytest.mark.parametrize("name", METHODS)
def test_missing_days_are_left_out_however_they_are_marked(name):
    fit = method(name, week)
    posterior = fit(HOLED, 1)
    assert_near(posterior, exact(HOLED))
    for marked in (
        np.ma.array(COUNTS * ~HIDDEN, mask=HIDDEN),
        pd.Series(HOLED).astype("Int64"),
        [None if hidden else count for count, hidden in zip(COUNTS, HIDDEN, strict=True)],
    ):
        assert np.array_equal(fit(marked, 1).draws, posterior.draws)


@pytest.mark.parametrize("name", WITH_FAILURES)
@pytest.mark.parametrize("summary", [np.sum, np.nanmean, lambda y: np.log(y + 1).mean()])
def test_a_summary_sees_the_same_holes_in_runs_and_data(name, summary):
    assert_near(method(name, week, summary=summary)(HOLED, 1), exact(HOLED))


def test_method_1_says_what_to_do_when_every_summary_has_a_hole():
    with pytest.raises(ValueError, match="use LearnedABC or SMCABC"):
        method("EmpiricalLikelihoodMCMC", week, summary=np.sum)(HOLED, 1)


def test_history_matching_leaves_missing_outputs_out():
    box = {"a": stats.uniform(), "b": stats.uniform()}
    match = calver.history_match(
        lambda theta, rng: rng.normal(theta, 0.02), box, [0.4, np.nan], seed=1, waves=1
    )
    assert match.non_implausible([[0.4, 0.05], [0.4, 0.95]]).all()
    assert not match.non_implausible([0.7, 0.05])


@pytest.mark.parametrize("fit", [calver.HMCFit, calver.BootstrapFit])
def test_ode_fits_leave_missing_days_out(fit):
    model = calver.SVEIR(2000, 0.5)
    counts = np.random.default_rng(1).poisson(model.incidence(1.8, 0.25, 90)).astype(float)
    short = fit(model)(counts[:60], seed=1).summary()
    counts[60:] = np.nan
    padded = fit(model)(counts, seed=1).summary()
    assert np.all(np.abs(padded["mean"] - short["mean"]) < 0.4 * short["sd"])
    counts[counts.argmax() - 40 : counts.argmax() - 34] = np.nan
    holed = fit(model)(counts, seed=1).summary()
    assert np.all(np.abs(holed["mean"] - [1.8, 0.25]) < 4 * holed["sd"])


def test_scores_leave_missing_days_out():
    observed, fitted = [1, 3, np.nan, 4, 8], [2, 3, 100, 4, 5]
    assert mae(observed, fitted) == 1 and mase(observed, fitted) == pytest.approx(1 / 3)
    assert rrmse(observed, fitted) == pytest.approx(2.5**0.5 / 4)


def often_fails(theta, rng):
    return np.nan if rng.random() < 0.03 else week(theta, rng)


def test_failed_test_sets_are_left_out_and_counted():
    test = calver.simulate(often_fails, PRIOR, 500, seed=1)
    report = calver.sbc(exact_fit, test, seed=1, alpha=0.001)
    assert np.array_equal(report.left_out, np.flatnonzero(np.isnan(test.data[:, 0])))
    assert report.passed and f"{len(report.left_out)} more test sets are failed" in repr(report)
    assert not calver.sbc(lambda data, seed: 1.1 * exact_fit(data, seed), test, seed=1).passed


@pytest.mark.parametrize("failure", [np.nan, np.full(7, np.nan), [np.nan]])
def test_a_bare_nan_is_a_failed_run_even_if_it_comes_first(failure):
    def simulator(theta, rng):
        return failure if theta[0] < 0 else week(theta, rng)

    theta = np.repeat([-1.0, 5, -1], 100)[:, None]
    runs = calver.simulate_at(simulator, theta, seed=1)
    assert runs.shape == (300, 7) and np.array_equal(np.isnan(runs).all(axis=1), theta[:, 0] < 0)


def raises_above_25(theta, rng):
    if theta[0] > 25:
        raise ZeroDivisionError(f"noise {rng.random()}")
    return week(theta, rng)


@pytest.mark.parametrize("workers", [1, 2])
def test_a_run_that_raises_can_be_repeated_from_its_message(workers):
    with pytest.raises(ZeroDivisionError, match="on_error='fail'") as caught:
        calver.simulate(raises_above_25, PRIOR, 300, seed=1, workers=workers)
    rate, seed = re.search(r"rate = ([\d.]+), .*default_rng\((\d+)\)", str(caught.value)).groups()
    with pytest.raises(ZeroDivisionError) as again:
        raises_above_25([float(rate)], np.random.default_rng(int(seed)))
    assert str(caught.value).startswith(str(again.value))


@pytest.mark.parametrize("name", WITH_FAILURES)
def test_runs_that_raise_can_count_as_failed(name):
    with pytest.warns(calver.CalverWarning, match="runs raised.*ZeroDivisionError"):
        posterior = method(name, raises_above_25, on_error="fail", summary=np.sum)(COUNTS, 1)
    assert_near(posterior, exact())


def test_a_simulator_that_always_raises_is_an_error_even_so():
    with pytest.raises(ValueError, match="all 20 runs raised.*IndexError"):
        calver.simulate(lambda theta, rng: theta[3], PRIOR, 20, seed=1, on_error="fail")


def test_a_model_loses_nothing_by_writing_its_prior_as_a_constraint():
    def plain(theta, rng):
        return rng.normal(theta, 0.2)

    def constrained(theta, rng):
        return plain(theta, rng) if theta[0] > 0 else np.nan

    models = {"plain": (plain, {"x": stats.uniform(0, 1)})}
    models["constrained"] = constrained, {"x": stats.uniform(-2, 3)}
    with pytest.warns(calver.CalverWarning, match=r"0% for plain, 6\d% for constrained"):
        choice = calver.select_model(models, [0.5], seed=1, budget=30_000)
    assert choice.probabilities["plain"] == pytest.approx(0.5, abs=0.07)
