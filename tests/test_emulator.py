"""Emulators against scikit-learn's own prediction and against known functions."""

import numpy as np
import pytest
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel

from calver.methods.history.emulator import Emulator, _basis


def wavy(x):
    return np.sin(7 * x[:, 0]) * np.cos(5 * x[:, 1]) + x[:, 0]


def training(mean, sd, points, d, replicates=8, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.random((points, d))
    return x, rng.normal(mean(x), sd(x), (replicates, points)).T


@pytest.fixture(scope="module")
def fitted():
    x, runs = training(wavy, lambda x: 0.05, 70, 2)
    return x, runs, Emulator(x, runs)


def test_prediction_equals_scikit_learn_with_the_regression_as_a_wide_kernel(fitted):
    x, runs, emulator = fitted
    new = np.random.default_rng(1).random((300, 2))
    z = emulator._standardise(np.vstack([x, new]))
    basis = _basis(z, emulator._terms)
    process = ConstantKernel(emulator._amplitude) * RBF(emulator._lengths)
    covariance = process(z[:, 1:]) + 1e4 * basis @ basis.T

    class Table(RBF):
        def __call__(self, a, b=None):
            return covariance[
                np.ix_(*(rows[:, 0].astype(int) for rows in (a, a if b is None else b)))
            ]

        def diag(self, a):
            return self(a).diagonal().copy()

    rows = np.arange(len(z), dtype=float)[:, None]
    alpha = emulator._nugget + emulator.predict(x)[2] / emulator._tails / 8
    reference = GaussianProcessRegressor(Table(), alpha=alpha, optimizer=None)
    mean, sd = reference.fit(rows[:70], runs.mean(axis=1)).predict(rows[70:], return_std=True)
    assert emulator._amplitude > 0
    np.testing.assert_allclose(emulator.predict(new)[0], mean, atol=1e-3)
    np.testing.assert_allclose(emulator.predict(new)[1], sd**2 + emulator._nugget, rtol=0.01)


@pytest.mark.parametrize("points", [70, 400])
def test_errors_are_small_and_as_large_as_promised(points):
    new = np.random.default_rng(1).random((1000, 2))
    mean, doubt, _ = Emulator(*training(wavy, lambda x: 0.05, points, 2)).predict(new)
    assert np.std(mean - wavy(new)) < 0.06
    assert 0.3 < np.std((mean - wavy(new)) / np.sqrt(doubt)) < 2


def test_the_simulators_variance_is_followed_over_the_inputs():
    emulator = Emulator(*training(wavy, lambda x: 0.5 + x[:, 1], 300, 2, replicates=40))
    variance = emulator.predict(np.array([[0.5, 0.1], [0.5, 0.9]]))[2]
    np.testing.assert_allclose(variance, [0.6**2, 1.4**2], rtol=0.2)


def test_rare_extreme_runs_are_kept_within_three_standard_deviations():
    rng = np.random.default_rng(0)
    x, runs = rng.random((200, 1)), rng.standard_normal((200, 20))
    assert Emulator(x, runs).predict(x)[2].mean() == pytest.approx(1, abs=0.15)
    runs[rng.random(runs.shape) < 0.03] += 10
    mean, _, noise = Emulator(x, runs).predict(x)
    assert np.mean(np.abs(runs - mean[:, None]) > 3 * runs.std()) > 0.02
    assert np.mean(np.abs(runs - mean[:, None]) > 3 * np.sqrt(noise)[:, None]) < 0.015


def test_active_inputs_are_found_among_many():
    emulator = Emulator(*training(lambda x: x[:, 3] * x[:, 11] + x[:, 7], lambda x: 0.1, 300, 15))
    assert set(emulator.active[:3]) == {3, 7, 11}
    assert len(emulator.active) < 8


def test_implausibility_is_equation_13(fitted):
    emulator, new = fitted[2], np.random.default_rng(2).random((2000, 2))
    mean, doubt, noise = emulator.predict(new)
    exact = np.abs(mean - 0.4) / np.sqrt(doubt + noise + 0.003)
    np.testing.assert_allclose(emulator.implausibility(new, 0.4, 0.003), exact)
    assert 0.1 < np.mean(exact > 3) < 0.9


def test_held_out_points_measure_overconfidence_and_widening_removes_it():
    emulator = Emulator(*training(wavy, lambda x: 0.05, 70, 2))
    x, runs = training(wavy, lambda x: 0.05, 30, 2, seed=1)
    assert emulator.overconfidence(x, runs, 0.0) < 2
    assert (factor := emulator.overconfidence(x, runs + 0.2, 0.0)) > 4
    assert emulator.widen(factor).overconfidence(x, runs + 0.2, 0.0) == pytest.approx(1)
