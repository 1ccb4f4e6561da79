"""The surveillance model against a plain version."""

import numpy as np
import pytest
from scipy import stats

from calver import simulate_at
from calver.models.surveillance import Surveillance

DAYS = np.arange(28)
MODEL = Surveillance(DAYS, DAYS + 1, typical=50, first_weekday=3)
GROWTH, WEEK = [0.2, 0.1, 0, -0.1, -0.05], [1, 1.1, 1, 0.9, 1, 0.5, 0.4]
THETA = np.array([*GROWTH, 80, 0.2, *WEEK[1:]])


def plain_means(week=WEEK):
    cases = np.exp(np.cumsum(np.interp(DAYS, np.linspace(0, 27, 5), GROWTH)))
    cases *= [week[(3 + day) % 7] for day in DAYS]
    return 80 * cases / cases.mean()


def test_runs_have_the_mean_and_variance_of_a_plain_version():
    runs, means = simulate_at(MODEL, np.tile(THETA, (3000, 1)), seed=1), plain_means()
    assert runs.mean(axis=0) == pytest.approx(means, rel=0.025)
    assert runs.std(axis=0) == pytest.approx(np.sqrt(means + (0.2 * means) ** 2), rel=0.07)


def test_longer_periods_add_up_their_days_and_have_no_weekdays():
    starts = np.array([0, 2, 4, 6, 8, 18, 20, 22, 24, 26])
    ends = np.append(starts[1:], 28) - (starts == 20)
    model = Surveillance(starts, ends, typical=50)
    runs = simulate_at(model, np.tile(THETA[:7], (3000, 1)), seed=1)
    means = [plain_means([1] * 7)[a:b].sum() for a, b in zip(starts, ends, strict=True)]
    assert runs.mean(axis=0) == pytest.approx(means, rel=0.025)


def with_noise(noise):
    return np.array([*GROWTH, 80, noise, *WEEK[1:]])


def test_the_likelihood_is_scipys_negative_binomial_without_the_missing_counts():
    counts = MODEL(THETA, 1).astype(float)
    counts[3] = 0
    each = stats.nbinom.logpmf(counts, 25, 25 / (25 + plain_means()))
    assert MODEL.log_likelihood(THETA, counts) == pytest.approx(each.sum())

    poisson = stats.poisson.logpmf(counts, plain_means()).sum()
    assert MODEL.log_likelihood(with_noise(1e-8), counts) == pytest.approx(poisson)

    counts[[0, 9]] = np.nan
    assert MODEL.log_likelihood(THETA, counts) == pytest.approx(np.delete(each, [0, 9]).sum())


def test_the_likelihood_is_how_often_the_simulator_gives_those_counts():
    model = Surveillance([0, 2, 7], [2, 5, 9], typical=1)
    theta = np.array([0.2, -0.3, 0.4, 0.7])
    rng = np.random.default_rng(1)
    outcomes, times = np.unique(
        [model(theta, rng) for _ in range(3000)], axis=0, return_counts=True
    )
    chances = np.exp([model.log_likelihood(theta, counts) for counts in outcomes])
    common = chances > 0.005
    expected = 3000 * np.append(chances[common], 1 - chances[common].sum())
    assert common.sum() > 20
    assert stats.chisquare([*times[common], times[~common].sum()], expected).pvalue > 0.001


def test_r_solves_the_euler_lotka_equation():
    r = MODEL.reproduction_number(THETA, 5)[0, 0]
    assert r * stats.gamma(4, scale=1.25).expect(lambda t: np.exp(-0.2 * t)) == pytest.approx(1)


def test_a_forecast_goes_on_from_the_last_day_and_widens():
    later = 28 + np.arange(14)
    runs = MODEL.forecast(np.tile(THETA, (4000, 1)), later, later + 1, seed=1)
    assert np.median(runs[:, 0]) == pytest.approx(plain_means()[-1] * np.exp(-0.05) * 0.9, rel=0.1)
    assert np.log1p(runs[:, 13]).std() > 2 * np.log1p(runs[:, 0]).std()


def test_bad_input_is_named():
    for call, message in [
        (lambda: Surveillance([0, 1], [1, 2], typical=5), "3 or more"),
        (lambda: Surveillance([0, 1, 1], [1, 2, 3], typical=5), "follow one another"),
        (lambda: Surveillance(DAYS, DAYS + 1, typical=0), "typical"),
        (lambda: MODEL(THETA[1:], 1), "needs growth_0"),
        (lambda: MODEL(with_noise(-0.2), 1), "noise must be above 0, not -0.2"),
        (lambda: MODEL.log_likelihood([THETA, THETA], DAYS), "one parameter set"),
        (lambda: MODEL.log_likelihood(THETA, DAYS[1:]), "needs 28 counts"),
        (lambda: MODEL.log_likelihood(THETA, DAYS - 1), "0 or more"),
        (lambda: MODEL.log_likelihood(THETA, DAYS / 2), "whole numbers"),
        (lambda: MODEL.forecast(THETA, [20], [21]), "day 28 or later"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
