import numpy as np
import pytest
from scipy import stats

from calver.models.town import Town, _place, first_peak

TOWN = Town()


def places(day, hour, isolating=False):
    chances = np.random.default_rng([day, hour]).random(TOWN.population)
    step = 12 * day + hour // 2
    return np.array([_place(TOWN._layout, k, step, isolating, x) for k, x in enumerate(chances)])


def test_schedule():
    layout = TOWN._layout
    has_desk, outside = layout.leaves_desk > 0, layout.streets + layout.community_places
    assert len(layout.home) == 9547 and 0.5 < has_desk.mean() < 0.8
    assert np.array_equal(places(2, 2), layout.home)
    assert np.array_equal(places(2, 10) == layout.desk, has_desk)
    assert places(5, 10).max() < outside  # Saturday
    assert np.array_equal(places(2, 10, isolating=True), layout.street)
    at_break = places(2, 12)
    in_school = (layout.first_room <= at_break) & (at_break < layout.first_room + layout.rooms)
    assert np.array_equal(in_school, has_desk)


def first_generation(town, runs, **scenario):
    """Cases to day 18: the index case's, but for a sliver, and none of theirs."""
    return np.mean([town.outbreak(seed=seed, **scenario)[:18].sum() for seed in range(runs)])


def test_one_case_causes_r0_when_repeat_contacts_hardly_matter():
    assert first_generation(Town(400, r0=0.5), 1500) == pytest.approx(0.5, abs=0.08)


def test_the_vaccine_stops_97_percent_of_infections():
    assert first_generation(Town(400), 1500, vaccinated=1) == pytest.approx(0.36, abs=0.07)


def test_isolation_cuts_transmission():
    town = Town(200, r0=20)
    none, half, full = (first_generation(town, 150, isolation=share) for share in (0, 0.5, 1))
    assert none > half > full > 0


def test_latent_periods_are_close_to_ten_days():
    town = Town(400, r0=100)
    firsts = [np.flatnonzero(town.outbreak(seed=seed))[0] + 1 for seed in range(50)]
    assert min(firsts) >= 8 and 10 <= np.median(firsts) <= 11


def test_a_run_depends_on_its_seed_and_counts_nobody_twice():
    one, again, other = (TOWN.outbreak(seed=seed) for seed in (1, 1, 2))
    assert np.array_equal(one, again) and not np.array_equal(one, other)
    assert 9000 < max(one.sum(), other.sum()) < 9547


def test_first_peak_cuts_a_second_wave_but_not_ripples():
    days = np.arange(220)
    first, second = (2000 * stats.norm.pdf(days, peak, 12) for peak in (60, 160))
    rippled = first * (1 + 0.8 * np.sin(2 * np.pi * days / 14))
    assert len(first_peak(rippled)) == len(first_peak(first + second / 10)) == 220
    assert 100 < len(first_peak(rippled + 2 * second)) < 120


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: TOWN.outbreak(isolation=50), "isolation.*not 50"),
        (lambda: Town(10), "population"),
        (lambda: Town(400, r0=1e6), "lower it"),
        (lambda: Town(10**13), "memory"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
