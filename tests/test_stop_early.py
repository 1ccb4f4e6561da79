"""`sbc(stop_early=True)`."""

from functools import partial

import numpy as np
import pytest
from scipy import stats

import calver
from calver.checks.sbc import betting
from calver.models import growth

TEST = calver.simulate(growth.log_cases, growth.PRIOR, 400, seed=1)
CALLS = []


def counted(data, seed, **fault):
    globals()["CALLS"].append(1)  # out of the key's sight
    return growth.draws(data, seed, **fault)


def check(fit, test=TEST, seed=2, **options):
    CALLS.clear()
    return calver.sbc(fit, test, seed=seed, stop_early=True, **options)


def test_every_bet_is_fair_on_uniform_ranks():
    assert np.allclose(np.exp(betting.LOG_PAYOFFS).mean(axis=0), 1)


def test_bets_on_uniform_ranks_seldom_win_where_a_repeated_p_value_often_does():
    """One gambler for each of 1,000 streams, looked at after every rank."""
    ranks, bets, lowest = np.random.default_rng(1).random((400, 1000)), betting.Bets(0.05), 1
    for row in ranks:
        bets.settle(row)
        lowest = np.minimum(lowest, bets.p_values)
    z = np.cumsum(stats.norm.ppf(ranks), axis=0) / np.sqrt(np.arange(1, 401))[:, None]
    assert 0 < np.mean(lowest <= 0.1) <= 0.1 < np.mean((np.abs(z) > 1.645).any(axis=0))


@pytest.mark.parametrize(
    ("fault", "kind"),
    [({"width": 0.55}, "too narrow"), ({"width": 2}, "too wide"), ({"shift": 1}, "biased high")],
)
def test_a_bad_method_costs_few_fits_and_its_fault_is_named(fault, kind):
    reports = [check(partial(counted, **fault), seed=seed) for seed in range(7)]
    assert np.median([report.stopped_at for report in reports]) <= 60
    assert any(kind in {fault.kind for fault in report.faults} for report in reports)
    last = reports[-1]
    assert not last.passed and len(CALLS) == last.stopped_at == last.size == len(last.ranks)
    assert f"FAILED: stopped after {last.size} of 400 test sets" in str(last)
    assert np.array_equal(last.truth, TEST.theta[last.truth.index])


def test_a_right_method_passes_even_on_test_sets_sorted_by_their_truth():
    def prior_only(data, seed):
        return growth.draws(data, seed, days=slice(0))

    ordered = TEST[np.argsort(TEST.theta[:, 0])]
    report = check(growth.draws, ordered, alpha=0.002)
    assert report.passed and report.stopped_at is None and "did not stop early" in str(report)
    # Its ranks rise with the truth. Only the last tests, given the data, may see its fault.
    report = check(prior_only, ordered, alpha=0.002)
    assert report.stopped_at is None and report.faults[0].kind == "ignores the data"


def test_the_bands_and_the_bets_share_alpha():
    report = check(growth.draws, TEST[:30])
    whole = report.band_alpha * len(report.table) + betting.SHARE_OF_ALPHA * report.alpha
    assert whole == pytest.approx(0.05)
    assert np.array_equal(report.table.passed, report.table.p_value > report.band_alpha)


def test_the_result_does_not_depend_on_the_workers():
    narrow = partial(growth.draws, width=0.7)
    alone, shared = check(narrow), check(narrow, workers=2)
    assert alone.stopped_at and str(alone) == str(shared) and alone.ranks.equals(shared.ranks)


@pytest.mark.parametrize(
    ("fit", "words"),
    [(lambda data, seed: 1 / 0, "ZeroDivision"), (lambda data, seed: np.ones((50, 2)), "stuck")],
)
def test_a_fit_that_fails_or_is_stuck_settles_it_at_once(fit, words):
    report = check(fit)
    assert report.stopped_at == 1 and not report.passed and words in str(report)


def test_more_test_sets_reuse_the_fits_already_made(tmp_path, monkeypatch):
    monkeypatch.setattr(counted, "cache_version", "no replays", raising=False)
    for n, new in ((20, 20), (70, 50)):
        report = check(counted, TEST[:n], cache=tmp_path, alpha=0.001)
        assert len(CALLS) == new
    assert report.ranks.equals(check(counted, TEST[:70], alpha=0.001).ranks)
