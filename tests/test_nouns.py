"""Priors, simulating, Simulations and Posterior."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import calver
from calver import Posterior, Simulations
from calver.core.posterior.autocorrelation import effective_size

PRIOR = {"rate": stats.gamma(2), "count": stats.randint(1, 5)}


def noisy(theta, rng):
    return rng.normal(theta[0], size=3)


def test_parameters_follow_the_prior_and_noise_is_independent_of_them():
    runs = calver.simulate(noisy, PRIOR, 5000, seed=1)
    assert stats.kstest(runs.theta[:, 0], PRIOR["rate"].cdf).pvalue > 1e-4
    assert stats.chisquare(np.bincount(runs.theta[:, 1].astype(int))[1:]).pvalue > 1e-4
    noise = runs.data - runs.theta[:, :1]
    assert np.allclose(np.corrcoef(np.c_[runs.theta, noise].T), np.eye(5), atol=0.07)


def test_a_simulator_may_reuse_its_buffer_edit_theta_and_change_its_type():
    buffer = np.zeros(1)

    def untidy(theta, rng):
        buffer[:], theta[:] = theta[0], -1
        return buffer

    runs = calver.simulate(untidy, PRIOR, 100, seed=1)
    assert np.array_equal(runs.data[:, 0], runs.theta[:, 0])
    mixed = calver.simulate_at(
        lambda t, rng: 1 if t[0] < 70 else 0.5, np.arange(99)[:, None], seed=1
    )
    assert mixed.tolist() == [1] * 70 + [0.5] * 29


def test_summaries_do_not_wrap_around():
    data = np.full(3001, 200, np.uint8)
    assert calver.binned(data).tolist() == [120_000] * 4 + [120_200]
    assert (calver.cumulative(0 * data) - calver.cumulative(data))[-1] == -600_200


def test_a_table_of_parameters_is_matched_by_name():
    table = pd.DataFrame({"count": [1, 2], "rate": [0.5, 7.0]})
    assert Simulations(PRIOR, table, [3, 4])[1].theta.tolist() == [[7.0, 2.0]]


def test_weights_act_like_repeats():
    rng = np.random.default_rng(1)
    draws, counts = rng.normal(size=(200, 2)), rng.integers(0, 5, 200)
    weighted, repeated = Posterior(PRIOR, draws, weights=counts), np.repeat(draws, counts, axis=0)
    levels = [0, 0.0251, 0.5003, 1]
    assert np.array_equal(
        weighted.quantile(levels), np.quantile(repeated, levels, 0, method="inverted_cdf")
    )
    assert np.allclose(weighted.cdf([0.3, -1]), np.mean(repeated <= [0.3, -1], axis=0))
    assert np.allclose(weighted.summary()[["mean", "sd"]].T, [repeated.mean(0), repeated.std(0)])
    assert np.allclose(weighted.sample(40_000, 2).mean(0), repeated.mean(0), atol=0.03)


def test_effective_size_agrees_with_theory_and_arviz_and_flags_a_stuck_chain():
    noise = np.random.default_rng(1).normal(size=(2, 40_000))
    chains = np.stack([signal.lfilter([1], [1, -0.8], noise), np.ones((2, 40_000))], axis=-1)
    table = Posterior(PRIOR, chains).summary()
    assert effective_size(chains)[0] == pytest.approx(80_000 * 0.2 / 1.8, rel=0.15)
    assert effective_size(chains)[0] == pytest.approx(table["ess_bulk"]["rate"], rel=0.05)
    assert effective_size(chains)[1] == table["ess_bulk"]["count"] == 1


@pytest.mark.parametrize("memory", [-0.5, 0, 0.9, 0.999])
def test_effective_size_of_a_long_chain_is_that_from_every_lag(memory, monkeypatch):
    noise = np.random.default_rng(1).normal(size=(2, 20_001))
    chains = signal.lfilter([1], [1, -memory], noise)[..., None]
    from_few = effective_size(chains)
    monkeypatch.setattr("calver.core.posterior.autocorrelation._DIRECT_LAGS", 0)
    assert from_few == pytest.approx(effective_size(chains), rel=1e-9)


def test_chains_go_to_arviz_and_back():
    chains = np.random.default_rng(1).normal(size=(2, 30, 2))
    back = Posterior.from_arviz(Posterior(PRIOR, chains).to_arviz())
    assert back.names == list(PRIOR) and np.array_equal(back.chains, chains)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: calver.simulate(noisy, [stats.norm()], 5, seed=1), "dict of name"),
        (lambda: calver.simulate(noisy, {"a": stats.norm}, 5, seed=1), "frozen"),
        (lambda: calver.simulate(noisy, {"a": stats.uniform(1, -1)}, 5, seed=1), "scale above 0"),
        (lambda: calver.simulate(noisy, PRIOR, 0, seed=1), "n must be at least 1"),
        (lambda: calver.simulate(noisy, PRIOR, 5, seed="1"), "seed must be a whole number"),
        (lambda: calver.simulate(noisy, PRIOR, 5, seed=1, workers=0), "workers"),
        (lambda: calver.simulate(noisy, PRIOR, 5, seed=1, executor="dask"), "Dask client"),
        (lambda: calver.simulate(noisy, PRIOR, 10**13, seed=1), "GB of memory"),
        (lambda: calver.simulate(lambda t, r: np.zeros(10**7), PRIOR, 10**5, seed=1), "8,000.0 GB"),
        (
            lambda: calver.simulate(lambda t, r: np.zeros(int(t[1])), PRIOR, 50, seed=1),
            "same shape",
        ),
        (lambda: calver.simulate(lambda t, r: None, PRIOR, 5, seed=1), "array of numbers"),
        (lambda: calver.simulate_at(noisy, [1, 2], seed=1), r"\(runs, parameters\)"),
        (lambda: Simulations(PRIOR, [[-1, 2]], [0]), "rate = -1 in row 0 is outside"),
        (lambda: Simulations(PRIOR, [[1, 2]], [0, 0]), "one data set for each"),
        (lambda: Posterior(PRIOR, np.zeros((5, 3))), "rate, count"),
        (lambda: Posterior(PRIOR, [[0, np.nan]]), "NaN"),
        (lambda: Posterior(PRIOR, [[0, 1]], weights=[0]), "not all zero"),
        (lambda: Posterior(PRIOR, [[0, 1]]).interval(95), "level"),
    ],
)
def test_bad_input_is_refused_by_name(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_every_public_name_loads_and_only_when_asked_for():
    assert all(callable(getattr(calver, name)) for name in calver.__all__)
    code = "import calver, sys; assert not {'numba', 'sklearn', 'arviz'} & set(sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_a_misspelt_name_is_answered_with_the_right_ones():
    assert dir(calver) == sorted(calver.__all__)
    with pytest.raises(AttributeError, match="no 'simulat'; it offers .*simulate_at"):
        calver.simulat  # noqa: B018
