"""`LearnedABC` against exact posteriors."""

import cloudpickle
import numpy as np
import pytest
from scipy import stats

from calver import LearnedABC, Simulations, sbc, simulate
from calver.methods.diagnostics import FarFromSimulations
from calver.models import growth


@pytest.fixture(scope="module")
def train():
    runs = simulate(growth.log_cases, growth.PRIOR, 4000, seed=1)
    runs.data[:50, 3] = np.nan
    return runs


@pytest.fixture(scope="module")
def cache(tmp_path_factory):
    return tmp_path_factory.mktemp("networks")


@pytest.fixture(scope="module")
def fit(train, cache):
    return LearnedABC(train, seed=2, cache=cache)


@pytest.fixture(scope="module")
def test():
    return simulate(growth.log_cases, growth.PRIOR, 300, seed=3)


def test_it_passes_sbc_and_scores_like_the_exact_posterior(fit, test):
    report = sbc(fit, test, seed=4, alpha=1e-3)
    assert report.passed and report.simulations_used == 4000
    np.testing.assert_allclose(
        report.crps.mean(), sbc(growth.draws, test, seed=4).crps.mean(), 0.04
    )


def test_adjustment_removes_the_width_of_a_loose_tolerance(train, cache, test):
    exact = np.sqrt(np.diag(growth.posterior(test.data)[1]))
    adjusted, plain = (
        LearnedABC(train, seed=2, neighbours=1500, adjust=adjust, cache=cache)(test.data[0]).draws
        for adjust in (True, False)
    )
    np.testing.assert_allclose(adjusted.std(axis=0), exact, rtol=0.1)
    assert len(plain) == 1500 and (plain.std(axis=0) > 1.2 * exact).all()


def test_bounded_and_discrete_parameters_stay_in_their_priors():
    def simulator(theta, rng):
        return [rng.binomial(20, theta[0]), rng.normal(theta[1], 0.7)]

    prior = {"p": stats.uniform(), "k": stats.randint(0, 5)}
    fit = LearnedABC(simulate(simulator, prior, 6000, seed=1), seed=2)
    p, k = fit([0, 4.0]).draws.T
    assert p.min() > 0 and p.mean() == pytest.approx(1 / 22, rel=0.3)
    exact = stats.norm.pdf(4.0, np.arange(5), 0.7)
    assert set(k) <= set(range(5)) and np.mean(k == 4) == pytest.approx(exact[4] / exact.sum(), 0.2)


def test_a_summary_of_the_users_is_all_that_it_sees(train):
    fit = LearnedABC(train[:500], seed=2, summary=lambda y: y[:2])
    y = train.data[100]
    assert np.array_equal(fit(y).draws, fit(np.where(np.arange(10) < 2, y, np.nan)).draws)
    assert fit(y).info["runs_with_nan"] == 0


def test_runs_with_nan_are_left_out_and_counted(fit, test):
    assert fit(test.data[0]).info["runs_with_nan"] == 50


def test_copies_and_cached_networks_give_the_same_posterior(fit, train, cache, test):
    for other in (
        cloudpickle.loads(cloudpickle.dumps(fit)),
        LearnedABC(train, seed=2, cache=cache),
    ):
        assert np.array_equal(other(test.data[0], 1).draws, fit(test.data[0], 2).draws)


def test_data_unlike_any_run_get_a_warning(fit, test):
    with pytest.warns(FarFromSimulations):
        assert fit(test.data[0] + 100).info["far_from_simulations"]
    assert not fit(test.data[0]).info["far_from_simulations"]


def test_an_interrupt_in_training_is_not_swallowed(train, monkeypatch, tmp_path):
    def interrupt(*args, **kwargs):
        raise KeyboardInterrupt

    monkeypatch.setattr("calver.methods.trained.neural.network.Optimiser.direction", interrupt)
    with pytest.raises(KeyboardInterrupt):
        LearnedABC(train, seed=2, cache=tmp_path)
    assert not list(tmp_path.rglob("*.npz"))


def test_bad_input_is_refused(fit, train):
    all_missing = Simulations(train.prior, train.theta, train.data * np.nan)
    for call, error, words in [
        (lambda: LearnedABC(train.data), TypeError, "must be Simulations"),
        (lambda: LearnedABC(train[:20]), ValueError, "20 usable training runs"),
        (lambda: LearnedABC(all_missing), ValueError, "0 usable training runs"),
        (lambda: LearnedABC(train, neighbours=5000), ValueError, "only 4000 runs"),
        (lambda: fit(np.zeros(9)), ValueError, r"shape \(9,\)"),
        (lambda: fit(np.full(10, np.nan)), ValueError, "NaN"),
    ]:
        with pytest.raises(error, match=words):
            call()
