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
        (lambda: MODEL.forecast(THETA, [20], [21]), "day 28 or later"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
