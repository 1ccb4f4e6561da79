"""The surveillance model against a plain version."""

import numpy as np
import pytest
from scipy import stats

import calver
from calver import simulate_at
from calver.models import surveillance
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


def weekly(n):
    return Surveillance(7 * np.arange(n), 7 * np.arange(1, n + 1), typical=1)


def kalman_forecast(counts, growth, memory, walk, noise):
    """The mean and sd of the log of next week's mean count, and the log-likelihood of the past."""
    kept = np.exp(-7 / memory)
    move = np.array([[1, 7 * kept], [0, kept]])  # of the level and the growth rate
    shock = growth**2 * (1 - kept**2) * np.outer([7, 1], [7, 1]) + np.diag([7 * walk**2, 0])
    mean = np.array([np.log(7), 0])
    variance = np.diag([100, growth**2])
    log_likelihood = 0
    for count in counts:
        if not np.isnan(count):
            total = variance[0, 0] + noise**2 + 1 / (count + 3)
            log_likelihood += stats.norm.logpdf(np.log1p(count), mean[0], total**0.5)
            mean = mean + variance[0] / total * (np.log1p(count) - mean[0])
            variance = variance - np.outer(variance[0], variance[0]) / total
        mean = move @ mean
        variance = move @ variance @ move.T + shock
    return mean[0], np.sqrt(variance[0, 0] + noise**2), log_likelihood


def test_a_forecast_is_a_kalman_filters_averaged_over_the_posterior_of_its_noise(monkeypatch):
    monkeypatch.setattr(surveillance, "_LOG_SCALES", (0, 0, 0, 0, 0.6))
    counts = 1000 * np.array([9, 22, 12, 31, 20, 55, 30, 80, 61, 150])
    noises = np.exp(stats.laplace(np.log(0.07), 0.6).ppf(np.linspace(0.001, 0.999, 200)))
    means, sds, logs = np.transpose([kalman_forecast(counts, 0.03, 14, 0.03, x) for x in noises])
    weights = np.exp(logs) / np.exp(logs).sum()
    sd = np.sqrt(weights @ (sds**2 + (means - weights @ means) ** 2))

    found = np.log([weekly(10).forecast_from(counts, 1, seed, brake=False) for seed in range(4)])
    assert found.mean() == pytest.approx(weights @ means, abs=0.04)
    assert found.std() == pytest.approx(sd, rel=0.07)
    assert sd > 1.3 * sds.mean()  # so the prior alone would fail


def test_a_forecast_knows_the_weekdays_and_the_lengths_of_periods():
    counts = np.tile([1000, 1000, 1000, 1000, 1000, 300, 500], 4)
    next_week = np.median(MODEL.forecast_from(counts, 7, seed=1), axis=0)
    assert next_week == pytest.approx(counts[:7], rel=0.12)

    ends = np.cumsum([2, 5, 3, 7, 2, 4, 9, 2])
    model = Surveillance(np.append(0, ends[:-1]), ends, typical=1)
    draws = model.forecast_from([200, 500, 300, np.nan, 200, 400], 3, seed=1)
    assert np.median(draws, axis=0) == pytest.approx([900, 200, 300], rel=0.12)


def test_missing_counts_at_the_end_put_the_forecast_further_ahead():
    counts = [900, 700, 560, 420, 340, 250]
    direct = np.log(weekly(8).forecast_from(counts, 3, seed=1)[:, -1])
    after_gap = np.log(weekly(8).forecast_from([*counts, np.nan, np.nan], 1, seed=2))
    assert np.median(after_gap) == pytest.approx(np.median(direct), abs=0.15)
    assert stats.iqr(after_gap) == pytest.approx(stats.iqr(direct), rel=0.35)


def test_growth_slows_and_a_rise_is_braked_but_not_a_fall():
    rise = np.round(100 * 1.5 ** np.arange(10))

    def medians(counts, brake=False):
        return np.median(weekly(10).forecast_from(counts, 6, seed=1, brake=brake), axis=0)

    with pytest.warns(calver.CalverWarning, match="rising fast"):
        braked_rise = medians(rise, True)
    braked_fall = medians(rise[::-1], True)
    growth = np.diff(np.log([rise[-1], *medians(rise)]))
    assert 0.2 < growth[0] < np.log(1.5) and growth[-1] < 0.9 * growth[0]
    assert np.all(braked_rise < 0.97 * medians(rise))
    assert braked_fall == pytest.approx(medians(rise[::-1]), rel=0.07)


def test_unchecked_growth_is_warned_of_and_the_advice_helps(recwarn):
    past = 10 * 2 ** np.arange(6)
    with pytest.warns(calver.CalverWarning, match="brake=False"):
        braked = weekly(6).forecast_from(past, 2, seed=1)
    free = weekly(6).forecast_from(past, 2, seed=1, brake=False)
    weekly(6).forecast_from([90, 110, 95, 120, 100, 130], 2, seed=1)
    assert not recwarn
    assert np.median(free[:, 1]) > 1.4 * np.median(braked[:, 1])
    assert np.quantile(free[:, 1], 0.95) > 1280


def test_a_forecast_follows_an_outbreak_that_ends_in_days_and_one_that_is_over():
    school = Surveillance(DAYS[:14], DAYS[1:15], typical=1)
    counts = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14]
    assert 2 < np.median(school.forecast_from(counts, 1, seed=1)) < 14
    assert np.mean(weekly(18).forecast_from(np.zeros(18), 2, seed=1) == 0) > 0.85


def test_bad_input_is_named():
    for call, message in [
        (lambda: Surveillance([0, 1], [1, 2], typical=5), "3 or more"),
        (lambda: Surveillance([0, 1, 1], [1, 2, 3], typical=5), "follow one another"),
        (lambda: Surveillance(DAYS, DAYS + 1, typical=0), "typical"),
        (lambda: MODEL(THETA[1:], 1), "needs growth_0"),
        (lambda: MODEL(with_noise(-0.2), 1), "noise must be above 0, not -0.2"),
        (lambda: MODEL.log_likelihood([THETA, THETA], DAYS), "one parameter set"),
        (lambda: MODEL.log_likelihood(THETA, DAYS[1:]), "and 28 counts"),
        (lambda: MODEL.log_likelihood(THETA, DAYS - 1), "0 or more"),
        (lambda: MODEL.log_likelihood(THETA, DAYS / 2), "whole numbers"),
        (lambda: MODEL.log_likelihood(THETA, [DAYS]), "one series"),
        (lambda: MODEL.forecast_from([4, np.nan, 5], 2), "from 3 counts"),
        (lambda: MODEL.forecast_from(np.ones(29), 2), "28 in all"),
        (lambda: MODEL.forecast_from([4, 5, -6], 2), "0 or more"),
        (lambda: MODEL.forecast_from(DAYS, 0), "ahead must be at least 1"),
        (lambda: MODEL.forecast_from(DAYS, 100_000), "GB of memory"),
        (lambda: MODEL.forecast(THETA, [20], [21]), "day 28 or later"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
