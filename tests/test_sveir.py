import subprocess
import sys
from itertools import product

import numpy as np
import pytest
from scipy import integrate, stats

from calver.compute.fingerprint import fingerprint
from calver.models.sveir import SIR, SVEIR


def solved(slope, start, days):
    times = np.arange(days + 1)
    return integrate.solve_ivp(slope, (0, days), start, "LSODA", times, rtol=1e-10, atol=1e-11).y


def scipy_incidence(model, beta, gamma, days):
    n, sigma, leak = model.population, 1 / model.latent_days, 1 - model.efficacy

    def slope(t, x):
        s, v, e, i, _ = x
        force = beta * i / n
        exposed = force * (s + leak * v)
        return -force * s, -leak * force * v, exposed - sigma * e, sigma * e - gamma * i, sigma * e

    rest = n - model.infectious
    start = [rest * (1 - model.vaccinated), rest * model.vaccinated, 0, model.infectious, 0]
    return np.diff(solved(slope, start, days)[4])


@pytest.mark.parametrize("vaccinated", [0, 0.5, 0.8])
def test_incidence_matches_scipy_across_the_prior(vaccinated):
    model = SVEIR(9547, vaccinated)
    for beta, gamma in product([0.125, 0.7, 1.5, 2.5], [0.1, 0.4, 1]):
        expected = scipy_incidence(model, beta, gamma, 200)
        assert abs(model.incidence(beta, gamma, 200) - expected).max() < 5e-4 * expected.max()


@pytest.mark.parametrize(
    ("settings", "beta", "gamma"),
    [
        ({}, 40, 0.2),
        ({}, 30, 20),
        ({"latent_days": 0.5}, 2.5, 0.1),
        ({"vaccinated": 0.9, "efficacy": 0.5, "infectious": 20, "latent_days": 3}, 1, 0.3),
    ],
)
def test_fast_rates_and_other_settings_match_scipy(settings, beta, gamma):
    model = SVEIR(1_000_000, **settings)
    expected = scipy_incidence(model, beta, gamma, 120)
    assert abs(model.incidence(beta, gamma, 120) - expected).max() < 2e-3 * expected.max()


def test_prevalence_matches_scipy():
    def slope(t, x):
        return -1.7 * x[0] * x[1] / 763, 1.7 * x[0] * x[1] / 763 - 0.5 * x[1]

    assert SIR(763).prevalence(1.7, 0.5, 14) == pytest.approx(
        solved(slope, [762, 1], 14)[1, 1:], rel=1e-5
    )


@pytest.mark.parametrize("model", [SVEIR(9547), SVEIR(9547, 0.8), SIR(763)])
@pytest.mark.parametrize("theta", [(1.5, 0.125), (0.3, 0.9), (2.4, 0.5)])
def test_gradient_matches_finite_differences(model, theta):
    curve = model.solver(100)
    middle, *slopes = model.solver(100, gradient=True)(*theta)
    assert middle == pytest.approx(curve(*theta)[0], rel=1e-8)
    for slope, step in zip(slopes, 1e-6 * np.eye(2), strict=True):
        difference = (curve(*theta + step)[0].copy() - curve(*theta - step)[0]) / 2e-6
        assert abs(slope - difference).max() < 1e-7 * abs(difference).max()


def test_gradient_matches_that_of_scipys_solution():
    model, theta = SVEIR(9547, 0.5), (1.5, 0.125)
    _, *slopes = model.solver(100, gradient=True)(*theta)
    for slope, step in zip(slopes, 1e-4 * np.eye(2), strict=True):
        above, below = (scipy_incidence(model, *theta + h, 100) for h in (step, -step))
        assert abs(slope - (above - below) / 2e-4).max() < 2e-3 * abs(slope).max()


def test_arrays_of_rates_broadcast():
    model = SVEIR(500)
    curves = model.incidence([[1.0], [2.0]], [0.1, 0.2, 0.3], 30)
    assert curves.shape == (2, 3, 30)
    assert curves[1, 2] == pytest.approx(model.incidence(2, 0.3, 30))


def test_control_number_gives_the_papers_reference_column():
    found = [SVEIR(9547, share).control_number(1.5, 1 / 8) for share in (0, 0.5, 0.8)]
    assert found == pytest.approx([12, 6.18, 2.69], abs=0.005)


def test_prior_is_a_lognormal_cut_to_the_papers_box():
    draws = np.random.default_rng(0).lognormal(size=20_000)
    for marginal, (low, high) in zip(
        SVEIR(99).prior.values(), [(0.125, 2.5), (0.1, 1)], strict=True
    ):
        assert marginal.support() == (low, high)
        assert stats.kstest(draws[(low < draws) & (draws < high)], marginal.cdf).pvalue > 1e-4
        assert marginal.cdf(marginal.ppf(0.3)) == pytest.approx(0.3)
        assert integrate.quad(marginal.pdf, low, 0.5)[0] == pytest.approx(marginal.cdf(0.5))


def test_a_model_has_the_same_cache_key_in_another_process():
    code = "import calver, calver.compute.fingerprint as f; print(f.fingerprint(calver.SVEIR(99)))"
    key = subprocess.check_output([sys.executable, "-c", code], text=True).strip()
    assert key == fingerprint(SVEIR(99)) != fingerprint(SVEIR(99, 0.5))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SVEIR(9547, vaccinated=80), "share.*not 80"),
        (lambda: SVEIR(0), "population"),
        (lambda: SVEIR(99).incidence(-1, 0.1, 10), "beta.*not -1"),
        (lambda: SVEIR(99).incidence(1, np.nan, 10), "gamma.*not nan"),
        (lambda: SVEIR(99).incidence("1", 0.1, 10), "beta must be a number"),
        (lambda: SVEIR(99).incidence(1, 0.1, 0), "days"),
        (lambda: SVEIR(99).incidence(1, 0.1, 10**14), "memory"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
