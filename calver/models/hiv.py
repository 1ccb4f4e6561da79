"""A stand-in for the HIV model of McKinley et al.: 22 inputs and 18 outputs.

It has that model's shape and nothing else of it; no number here is an estimate for a real place.
Men and women of low or high sexual activity form short and long partnerships, some of them
concurrent. Births, deaths and infections are random, in yearly steps from 1978 to 2008.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from calver.compute.compiling import compiled
from calver.core.prior import Marginal
from calver.core.seeds import Seed, one_run
from calver.models.seeding import one_seed_each, seed_this_thread

# name: (low end of the prior, example value, high end). Rates are a year, durations in years.
_INPUTS = {
    "entry_rate": (0.06, 0.092, 0.12),  # new adults for each woman
    "male_share": (0.42, 0.48, 0.56),  # of new adults
    "exit_rate": (0.015, 0.024, 0.04),
    "high_men": (0.05, 0.22, 0.5),  # share of new men with high activity
    "high_women": (0.05, 0.14, 0.5),
    "partner_rate_low": (0.05, 0.25, 1.0),  # new partners of a single person
    "partner_rate_high": (1.0, 4.2, 8.0),
    "short_share_low": (0.1, 0.3, 0.7),  # of new partnerships
    "short_share_high": (0.6, 0.85, 0.95),
    "short_duration": (0.1, 0.45, 1.0),
    "long_duration": (3.0, 8.0, 15.0),
    "concurrency_men": (0.1, 0.4, 0.9),  # partner rate with a partner, relative to without
    "concurrency_women": (0.05, 0.2, 0.8),
    "assortativity": (0.2, 0.55, 0.9),  # share of partners sought in one's own group
    "transmission": (0.15, 0.35, 0.8),  # from woman to man, within a partnership
    "to_women": (1.0, 1.7, 3.0),  # from man to woman, relative to that
    "first_year": (2.0, 6.0, 12.0),  # infectiousness in the first year, relative to later
    "survival": (7.0, 10.0, 14.0),
    "seeded": (0.02, 0.05, 0.1),  # share of the high-activity groups infected in 1978
    "change_year": (1986.0, 1991.0, 1998.0),  # when behaviour changes
    "risk_after": (0.3, 0.65, 1.0),  # partner rates after that, relative to before
    "treated": (0.1, 0.3, 0.7),  # from 2004; the treated neither transmit nor die of HIV
}
_START = 1978
_TREATMENT = 2004
_END = 2008
_SURVEYS = (1992, 2001, 2007)
_ADULTS_OF_EACH_SEX = 5000


class HIVStandIn:
    """A simulator with 22 inputs and 18 outputs, on which to try out history matching.

    Attributes
    ----------
    output_names : tuple of str
        The numbers of men and women, new partners a year for each man, HIV prevalence by sex in
        three surveys, and the shares with one partner or more, by the kind of partnership.
    """

    output_names = (
        "men",
        "women",
        "partner_rate",
        *(f"hiv_{year}_{sex}" for year in _SURVEYS for sex in ("men", "women")),
        *(
            f"{who}_{kind}"
            for who in ("men_1", "men_2+", "women_2+")
            for kind in ("long", "short", "any")
        ),
    )

    @property
    def prior(self) -> dict[str, Marginal]:
        """A log-uniform distribution for each input."""
        return {name: stats.loguniform(low, high) for name, (low, _, high) in _INPUTS.items()}

    @property
    def example(self) -> np.ndarray:
        """One plausible `theta`."""
        return np.array([value for _, value, _ in _INPUTS.values()])

    def __call__(self, theta: ArrayLike, rng: Seed) -> np.ndarray:
        """Simulate one run.

        Parameters
        ----------
        theta : array_like
            The 22 inputs, in the order of `.prior` and within its bounds.
        rng : int, Generator or None
            The seed.

        Returns
        -------
        ndarray of shape (18,)
            In the order of `output_names`.
        """
        seeds = one_run(rng) >> np.uint64(1)  # without the shift, released runs change
        return self.batch(np.asarray(theta)[None], seeds)[0]

    def batch(self, theta: ArrayLike, seeds: ArrayLike) -> np.ndarray:
        """A run for each row of `theta`, each from its own `uint64` in `seeds`."""
        theta = np.ascontiguousarray(theta, float)
        seeds = one_seed_each(seeds, theta, _INPUTS)

        low, _, high = np.array(list(_INPUTS.values())).T
        inside = (theta >= low - 1e-9) & (theta <= high + 1e-9)
        if not inside.all():
            row, j = np.argwhere(~inside)[0]
            raise ValueError(
                f"{list(_INPUTS)[j]} must be between {low[j]:g} and {high[j]:g}, "
                f"not {theta[row, j]:g}"
            )
        return _batch(theta, seeds)

    def __repr__(self) -> str:
        return "HIVStandIn()"


@compiled(nogil=True)
def _batch(theta: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    outputs = np.zeros((len(theta), 18))
    for i in range(len(theta)):
        seed_this_thread(seeds[i])
        _run(theta[i], outputs[i])
    return outputs


@compiled(nogil=True)
def _run(theta: np.ndarray, outputs: np.ndarray) -> None:
    """Fill `outputs`. Arrays are indexed by sex (men, women), then by activity (low, high)."""
    entry_rate, male_share, exit_rate = theta[:3]
    high = theta[3:5]
    partner_rate = theta[5:7]
    short_share = theta[7:9]
    short_duration = theta[9]
    long_duration = theta[10]
    concurrency = theta[11:13]
    survival, seeded, change_year, risk_after, treated = theta[17:]
    duration = short_share * short_duration + (1 - short_share) * long_duration

    shares = np.column_stack((1 - high, high))
    people = np.rint(_ADULTS_OF_EACH_SEX * shares)
    infected = np.zeros((2, 2))
    recent = np.zeros((2, 2))
    for sex in range(2):
        infected[sex, 1] = _poisson_leap(people[sex, 1], seeded)
    rate = np.empty((2, 2))  # new partners a year, for each person
    force = np.empty((2, 2))
    partnerships = np.empty(2)  # sought in a year by each sex

    for year in range(_START, _END):
        changed = min(max((year - change_year) / 3 + 0.5, 0.0), 1.0)  # it takes three years
        risk = 1 + (risk_after - 1) * changed
        untreated = 1 - treated if year >= _TREATMENT else 1.0

        partnerships[:] = 1e-9
        for sex, group in np.ndindex(2, 2):
            rate_if_single = risk * partner_rate[group]
            single = _share_single(rate_if_single * duration[group], concurrency[sex])
            rate[sex, group] = rate_if_single * (single + concurrency[sex] * (1 - single))
            partnerships[sex] += rate[sex, group] * people[sex, group]
        _set_force(force, theta, untreated, rate, partnerships, people, infected, recent)

        entrants = entry_rate * (people[1, 0] + people[1, 1])
        for sex, group in np.ndindex(2, 2):
            susceptible = people[sex, group] - infected[sex, group]
            new = _poisson_leap(susceptible, 1 - math.exp(-force[sex, group]))
            left = _poisson_leap(susceptible - new, exit_rate)
            died = _poisson_leap(float(infected[sex, group]), exit_rate + untreated / survival)
            share = (1 - male_share if sex else male_share) * shares[sex, group]
            people[sex, group] += _poisson(entrants * share) - left - died
            infected[sex, group] += new - died
            recent[sex, group] = new

        for survey, sex in np.ndindex(len(_SURVEYS), 2):
            if year + 1 == _SURVEYS[survey]:
                outputs[3 + 2 * survey + sex] = infected[sex].sum() / max(people[sex].sum(), 1)

    outputs[0] = people[0].sum()
    outputs[1] = people[1].sum()
    outputs[2] = _poisson(math.sqrt(partnerships[0] * partnerships[1])) / max(outputs[0], 1)
    long_share = (1 - short_share) * long_duration / duration  # of the partnerships under way
    _count_partners(outputs[9:], people, risk * partner_rate * duration, long_share, concurrency)


@compiled(nogil=True)
def _set_force(
    force: np.ndarray,
    theta: np.ndarray,
    untreated: float,
    rate: np.ndarray,
    partnerships: np.ndarray,
    people: np.ndarray,
    infected: np.ndarray,
    recent: np.ndarray,
) -> None:
    """The force of infection: new partners a year, times the risk that each one brings."""
    short_share = theta[7:9]
    short_duration = theta[9]
    long_duration = theta[10]
    assortativity, transmission, to_women, first_year = theta[13:17]

    for sex, group in np.ndindex(2, 2):
        other = 1 - sex
        risk = 0.0
        for theirs in range(2):
            at_random = rate[other, theirs] * people[other, theirs] / partnerships[other]
            mixing = (1 - assortativity) * at_random + assortativity * (theirs == group)

            cases = infected[other, theirs]
            hazard = transmission * untreated * (to_women if sex else 1.0)
            hazard *= 1 + (first_year - 1) * recent[other, theirs] / max(cases, 1.0)

            # Infection and the end of the partnership are competing risks.
            short = hazard * short_duration
            long = hazard * long_duration
            infection_chance = short_share[group] * short / (1 + short)
            infection_chance += (1 - short_share[group]) * long / (1 + long)
            risk += mixing * infection_chance * cases / max(people[other, theirs], 1.0)

        # The sexes meet halfway, so that both form the same number of partnerships.
        balance = math.sqrt(partnerships[other] / partnerships[sex])
        force[sex, group] = rate[sex, group] * balance * risk


@compiled(nogil=True)
def _count_partners(
    shares: np.ndarray,
    people: np.ndarray,
    intensity: np.ndarray,
    long_share: np.ndarray,
    concurrency: np.ndarray,
) -> None:
    """Survey men with one partner, and men and women with more: long, short and of any kind."""
    for sex, group in np.ndindex(2, 2):
        # From one partner upwards, the equilibrium is `weight` times a Poisson distribution.
        mean = intensity[group] * concurrency[sex]
        n = float(people[sex, group])
        single = _share_single(intensity[group], concurrency[sex])
        weight = single / concurrency[sex] * math.exp(mean)
        surveyed = max(people[sex].sum(), 1)
        for kind, part in enumerate((long_share[group], 1 - long_share[group], 1.0)):
            one = weight * mean * part * math.exp(-mean * part)
            more = max(-weight * math.expm1(-mean * part) - one, 0.0)
            if sex == 0:
                shares[kind] += _poisson_leap(n, one) / surveyed
            shares[3 + 3 * sex + kind] += _poisson_leap(n, more) / surveyed


@compiled(nogil=True)
def _share_single(intensity: float, concurrency: float) -> float:
    """The share with no partner at equilibrium; `intensity` is partner rate x duration."""
    return 1 / (1 + math.expm1(intensity * concurrency) / concurrency)


@compiled(nogil=True)
def _poisson_leap(people: float, chance: float) -> float:
    """How many of `people` an event befalls: a Poisson count, as in tau-leaping."""
    return min(people, _poisson(people * chance))


@compiled(nogil=True)
def _poisson(mean: float) -> float:
    return float(np.random.poisson(mean))  # noqa: NPY002
