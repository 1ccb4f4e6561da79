"""`calver.sbc` passes right methods of every form, and catches and names wrong ones."""

import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

from calver import Posterior, Simulations, sbc, simulate
from calver.checks import bands
from calver.core.posterior import SmoothPosterior
from calver.models import growth
from calver.plots import sbc as plots

STRICT = 1e-3  # a right method then passes whatever the seed, and gross faults still fail
SD = 0.5**0.5


@pytest.fixture(scope="module")
def test():
    return simulate(growth.log_cases, growth.PRIOR, 1000, seed=1)


@pytest.fixture(scope="module")
def normal():
    """theta ~ N(0, 1) and y ~ N(theta, 1), so theta | y ~ N(y / 2, SD)."""
    return simulate(lambda theta, rng: rng.normal(theta), {"m": stats.norm()}, 1000, seed=2)


def kinds(report):
    return [fault.kind for fault in report.faults]


def test_the_exact_posterior_passes_with_the_right_figures(test):
    report = sbc(growth.draws, test, seed=1, alpha=STRICT)
    sd = np.sqrt(np.diag(growth.posterior(test.data)[1]))
    table = report.table.loc[test.names]
    assert report.passed and not report.faults
    assert f"gone unseen: a bias under {report.unseen['bias']:.2f} sd" in str(report)
    np.testing.assert_allclose(table.coverage_95, 0.95, atol=0.03)
    np.testing.assert_allclose(table.coverage_50, report.hits(0.5).mean())
    np.testing.assert_allclose(table.crps, sd / np.pi**0.5, rtol=0.1)
    np.testing.assert_allclose(table.crps_prior, growth.PRIOR_SD / np.pi**0.5, rtol=0.1)
    np.testing.assert_allclose(table.contraction, 1 - (sd / growth.PRIOR_SD) ** 2, atol=0.01)


def test_every_quantity_has_uniform_p_values_for_a_right_method():
    found = []
    for seed in range(30):
        test = simulate(growth.log_cases, growth.PRIOR, 100, seed=seed)
        found.append(sbc(growth.draws(test.data, seed, size=9), test, seed=seed).table.p_value)
    assert np.mean(np.array(found) <= 0.05) < 0.11
    assert (np.mean(found, axis=0) > 0.3).all()


@pytest.mark.parametrize("name", growth.FAULTS)
def test_a_planted_fault_is_caught_and_named(test, name):
    fault, kind = growth.FAULTS[name]
    report = sbc(partial(growth.draws, **fault), test, seed=1)
    assert not report.passed and kinds(report)[0] == kind and kind in str(report)


def test_a_fault_is_measured(test):
    report = sbc(partial(growth.draws, shift=-0.5, width=0.6), test, seed=1)
    assert {"biased low", "too narrow"} <= set(kinds(report))
    np.testing.assert_allclose(report.table.bias[test.names], -0.5 / 0.6, atol=0.2)
    np.testing.assert_allclose(report.table.width[test.names], 0.6, atol=0.06)
    assert (
        f"hold the truth {report.hits().growth.mean():.0%} of the time" in report.faults[-1].detail
    )


def test_a_huge_bias_is_not_mistaken_for_anything_else(test):
    assert set(kinds(sbc(partial(growth.draws, shift=20), test, seed=1))) == {"biased high"}


def test_the_prior_fails_even_when_the_data_leave_its_mean_alone():
    test = simulate(
        lambda theta, rng: rng.normal(abs(theta), 0.2), {"m": stats.norm()}, 500, seed=1
    )
    report = sbc(np.random.default_rng(0).normal(size=(500, 99)), test, seed=1, alpha=STRICT)
    assert kinds(report) == ["ignores the data"]


def test_tarp_sees_a_wrong_dependence(test):
    report = sbc(partial(growth.draws, dependence=-1.2), test, seed=1)
    assert not report.table.passed["joint (TARP)"]


def test_moving_and_scaling_the_prior_changes_no_p_value():
    rng = np.random.default_rng(0)
    theta = rng.random((300, 1))
    data = theta + 0.1 * rng.normal(size=theta.shape)
    draws = data[:, None] + 0.05 + 0.1 * rng.normal(size=(300, 99, 1))
    first, *others = (
        sbc(
            a + b * draws,
            Simulations({"x": stats.uniform(a, b)}, a + b * theta, a + b * data),
            seed=1,
        )
        for a, b in [(0, 1), (1000, 1), (0, 1e-9)]
    )
    assert not first.passed
    for other in others:
        np.testing.assert_allclose(other.table.p_value, first.table.p_value)
        assert other.faults[0].detail == first.faults[0].detail


def chain(y, seed, memory=0.9, steps=1000):
    noise = np.random.default_rng(seed).normal(size=steps)
    noise[1:] *= np.sqrt(1 - memory**2)
    return y / 2 + SD * signal.lfilter([1], [1, -memory], noise)


def weighted(y, seed):
    draws = np.random.default_rng(seed).normal(size=300)
    return Posterior("m", draws, weights=np.exp(-0.5 * (y - draws) ** 2))


def grid(y, seed):
    points = np.linspace(-5, 5, 200)
    return Posterior("m", points, weights=np.exp(-((points - y / 2) ** 2)))


def smooth(y, seed):
    return SmoothPosterior("m", y / 2, covariance=SD**2, bounds=[[-np.inf], [np.inf]])


def in_order(y, seed):
    return np.sort(chain(y, seed, 0, 99))


def few(y, seed):
    return chain(y, seed, 0, 3)


@pytest.mark.parametrize("fit", [chain, weighted, grid, smooth, in_order, few])
def test_a_right_posterior_passes_in_any_form(normal, fit):
    assert sbc(fit, normal, seed=1, alpha=STRICT).passed


def test_weighted_draws_from_a_wide_proposal_keep_their_tails(normal):
    def fit(y, seed):
        z = 3 * np.random.default_rng(seed).normal(size=40)
        return Posterior("m", y / 2 + SD * z, weights=np.exp(z**2 / 18 - z**2 / 2))

    assert sbc(fit, normal, seed=1, alpha=STRICT).passed


def test_forgotten_weights_fail(normal):
    assert not sbc(lambda y, seed: weighted(y, seed).draws, normal, seed=1).passed


def test_fixed_draws_for_discrete_data_do_not_give_the_truth_away():
    test = simulate(lambda p, rng: rng.binomial(5, p[0]), {"p": stats.uniform()}, 1000, seed=1)
    table = stats.beta(np.arange(1, 7), np.arange(6, 0, -1)).ppf(
        (np.arange(999)[:, None] + 0.5) / 999
    )
    assert sbc(table.T[test.data], test, seed=1, alpha=STRICT).passed


def test_a_chain_that_barely_moves_fails_and_is_called_short(normal):
    def crawl(y, seed):
        return y / 2 + np.cumsum(np.random.default_rng(seed).normal(0, 1e-3, 500))

    report = sbc(crawl, normal[:200], seed=1)
    assert kinds(report)[0] == "too narrow" and "200 chains gave fewer than 10" in str(report)


def test_one_stuck_chain_is_flagged(normal):
    draws = [
        np.array([chain(y, i, 0, 50), chain(y, i + 99, 0, 50)])
        for i, y in enumerate(normal.data[:50])
    ]
    draws[7][1] = normal.theta[7]
    report = sbc([x[..., None] for x in draws], normal[:50], seed=1)
    assert not report.passed and report.stuck.tolist() == [7]
    assert "1 of 50 fits were stuck" in str(report)


def test_ties_with_the_truth_give_uniform_ranks():
    test = Simulations({"k": stats.bernoulli(1e-9)}, np.zeros(2000), np.zeros(2000))
    report = sbc(np.zeros((2000, 99)), test, seed=1, alpha=STRICT)
    assert report.passed and set(report.integer_ranks("k")) == set(range(100))


def test_a_table_of_probabilities_is_taken_as_exact():
    test = simulate(lambda k, rng: rng.normal(k), {"k": stats.bernoulli(0.5)}, 1000, seed=1)

    def fit(y, seed):
        return Posterior("k", [1, 0], weights=[np.exp(y[0] - 0.5), 1])

    assert sbc(fit, test, seed=1, alpha=STRICT).passed


def test_even_ranks_from_six_draws_plot_as_exactly_zero():
    truth = np.repeat(np.arange(7.0), 150)
    test = Simulations({"x": stats.uniform(-1, 8)}, truth, np.zeros(len(truth)))
    report = sbc(np.tile(np.arange(6) + 0.5, (len(truth), 1)), test, seed=1)
    assert not plots.ecdf(report, "x").lines[0].get_ydata().any()
    plt.close("all")


def test_failed_fits_are_counted_and_the_rest_are_kept(normal):
    def flaky(y, seed):
        if y > 2:
            raise RuntimeError("diverged")
        return np.full(99, np.nan) if y < -2 else None if abs(y) < 0.01 else few(y, seed)

    report = sbc(flaky, normal, seed=1, alpha=STRICT)
    bad = np.flatnonzero((abs(normal.data) > 2) | (abs(normal.data) < 0.01))
    assert not report.passed and report.table.passed.all()
    assert report.failed.index.tolist() == bad.tolist() and len(report.ranks) == 1000 - len(bad)
    assert f"{len(bad)} of 1,000 fits failed" in str(report)
    assert "RuntimeError: diverged" in set(report.failed)


def test_a_method_that_always_fails_gets_a_verdict(normal):
    report = sbc(lambda y, seed: [], normal[:5], seed=1)
    assert not report.passed and "5 of 5 fits failed" in str(report)
    with pytest.raises(ValueError, match="every fit failed"):
        report.plot()


def test_a_quantity_of_the_users_is_tested(test):
    def misfit(theta, data):
        return np.sum((theta @ growth.DESIGN.T - data) ** 2, axis=1)

    right, wrong = (
        sbc(
            partial(growth.draws, days=days), test, seed=1, alpha=STRICT, quantities={"fit": misfit}
        )
        for days in (slice(None), slice(5))
    )
    assert right.passed and not wrong.table.passed["fit"]


def test_one_wrong_parameter_among_thirty_is_found():
    rng = np.random.default_rng(0)
    theta = rng.normal(size=(300, 30))
    data = rng.normal(theta)
    test = Simulations({f"p{j}": stats.norm() for j in range(30)}, theta, data)
    draws = rng.normal(data[:, None] / 2 + 0.5 * (np.arange(30) == 17), SD, (300, 50, 30))
    report = sbc(draws, test, seed=1, alpha=STRICT)
    assert [fault[:2] for fault in report.faults] == [("p17", "biased high")]
    assert report.plot()[0, 0].get_title() == "p17"
    plt.close("all")


def test_draws_from_another_program_may_come_in_any_form(test):
    test = test[:20]
    draws = growth.draws(test.data, 0)
    expected = sbc(draws, test, seed=1)
    frames = [pd.DataFrame(x, columns=test.names).iloc[:, ::-1] for x in draws]
    arviz = [Posterior(test.names, x).to_arviz() for x in draws]
    for form in (frames, arviz):
        pd.testing.assert_frame_equal(sbc(form, test, seed=1).ranks, expected.ranks)
    assert expected.seconds_per_fit is None and expected.simulations_used is None


def test_the_cost_of_a_fit_is_reported(normal):
    def slow(y, seed):
        until = time.thread_time() + 0.002
        while time.thread_time() < until:
            pass
        return Posterior("m", few(y, seed), simulations_used=40)

    report = sbc(slow, normal[:5], seed=1)
    assert report.simulations_used == 40 and report.seconds_per_fit >= 0.002


def test_results_are_the_same_on_workers_and_from_the_cache(test, tmp_path):
    run = partial(sbc, growth.draws, test[:70], seed=1)
    expected = run().ranks
    with ThreadPoolExecutor(2) as threads:
        for report in (run(workers=2), run(executor=threads)):
            pd.testing.assert_frame_equal(report.ranks, expected, check_exact=True)
    stored, loaded = run(cache=tmp_path), run(cache=tmp_path)
    assert loaded.seconds_per_fit == stored.seconds_per_fit and loaded.ranks.equals(expected)
    assert not sbc(growth.draws, test[:70], seed=2).ranks.equals(expected)


def test_a_fit_cannot_spoil_the_test_sets(normal):
    def careless(y, seed):
        y *= 0.5
        return np.random.RandomState(seed).normal(y, SD, 20)

    before = normal.data.copy()
    assert sbc(careless, normal[:100], seed=1, alpha=STRICT).passed
    assert np.array_equal(normal.data, before)


def test_plotted_lines_leave_the_band_where_the_table_says(test):
    report = sbc(partial(growth.draws, days=slice(5)), test[:300], seed=1)
    low, high = bands.ecdf_difference(bands.band(300, report.cells, 0.05 / len(report.table)), 300)
    for name, passed in report.table.passed.items():
        line = plots.ecdf(report, name).lines[0].get_ydata()[1:-1]
        assert np.all((low <= line) & (line <= high)) == passed
    assert report.table.passed.any() and not report.passed
    assert all(ax.has_data() and ax.get_xlabel() for ax in report.plot().flat)
    plt.close("all")


def test_a_pass_on_too_few_test_sets_says_so(normal):
    assert "Even a gross fault" in str(sbc(few, normal[:1], seed=1))


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"fit": 3}, TypeError, "fit must be a function"),
        ({"fit": np.zeros((3, 9, 2))}, ValueError, "draws for 3 test sets"),
        ({"fit": lambda y, seed: np.ones((2, 9))}, ValueError, r"shape \(2, 9\)"),
        ({"test": np.zeros((9, 2))}, TypeError, "test must be Simulations"),
        ({"alpha": 0}, ValueError, "alpha"),
        ({"alpha": 5}, ValueError, "alpha"),
        ({"quantities": [np.sum]}, TypeError, "dict of name"),
        ({"quantities": {"growth": np.add}}, ValueError, "another name"),
        ({"quantities": {"q": lambda theta, y: theta[0]}}, ValueError, "one number for each row"),
        ({"quantities": {"q": lambda theta, y: theta[:, 0] * np.nan}}, ValueError, "is NaN"),
    ],
)
def test_bad_input_is_refused(test, change, error, words):
    with pytest.raises(error, match=words):
        sbc(**{"fit": growth.draws, "test": test[:5], "seed": 1} | change)
