"""Measles in a synthetic town, after the agent-based model in Hunter and Duggan (2025).

Time runs in two-hour steps from midnight on a Monday. Agents in one place at one step are in
contact. The town's make-up is invented: it has Tramore's size, and none of its census or map.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal

from calver.compute.compiling import compiled
from calver.compute.memory import fits_in_memory
from calver.core.seeds import Seed, generator
from calver.core.validate import number, positive, whole_number

STEPS_PER_DAY = 12
LATENT_DAYS = 10.0
INFECTIOUS_DAYS = 8.0
PERIOD_SD_DAYS = 0.5
EFFICACY = 0.97

# Steps of the day.
_MORNING = 4  # 08:00
_BREAK = 6  # 12:00
_SCHOOL_ENDS = 8  # 16:00
_WORK_ENDS = 9  # 18:00
_EVENING = 10  # 20:00

_HOUSEHOLD_SHARES = (0.24, 0.29, 0.17, 0.17, 0.09, 0.04)  # of sizes 1 to 6
_WORKING_SHARE = 0.55  # of a household's first two members; any others are pupils
_HOUSEHOLDS_PER_STREET = 8
_CLASS_SIZE = 25
_CLASSES_PER_SCHOOL = 15
_WORKPLACE_SIZE = 15
_AGENTS_PER_COMMUNITY_PLACE = 160
_COMMUNITY_SHARE = 0.3  # of outings; the others go to a street


class _Layout(NamedTuple):
    """Places are numbered: streets, community places, workplaces, classrooms, then homes."""

    home: np.ndarray
    street: np.ndarray
    desk: np.ndarray  # a workplace or classroom
    leaves_desk: np.ndarray  # the step of the day; 0 for those with no desk
    first_room: np.ndarray  # at the break, an agent is in one of `rooms` places from this one
    rooms: np.ndarray
    streets: int
    community_places: int
    places: int


class Town:
    """A fixed population of households, schools, workplaces and community places.

    Parameters
    ----------
    population : int, default 9547
        The number of agents, 100 or more.
    r0 : float, default 12.0
        The infections that one case would cause if no contact were ever repeated.
    seed : int, Generator or None, default 0
        Settles who lives, works and learns where.

    Attributes
    ----------
    contacts : float
        The measured mean number of contacts of an agent in a step.
    infection_chance : float
        Of each contact: r0 / (contacts x the infectious period in steps).
    """

    def __init__(self, population: int = 9547, *, r0: float = 12.0, seed: Seed = 0) -> None:
        self.population = whole_number("population", population, minimum=100)
        fits_in_memory(f"a town of {population:,}", 200 * population)
        self.r0 = positive("r0", r0)

        rng = generator(seed)
        self._layout = _build(self.population, rng)
        self.contacts = _mean_contacts(self._layout, rng)
        self.infection_chance = self.r0 / (self.contacts * INFECTIOUS_DAYS * STEPS_PER_DAY)
        if self.infection_chance >= 1:
            raise ValueError(f"r0 = {r0} needs more than one infection a contact; lower it")

    def outbreak(
        self, *, isolation: float = 0.0, vaccinated: float = 0.0, seed: Seed = None
    ) -> np.ndarray:
        """Simulate an outbreak, from one index case until the last.

        Parameters
        ----------
        isolation : float, default 0.0
            An infectious agent's chance of staying at home in each step.
        vaccinated : float, default 0.0
            The share of agents who are vaccinated. The vaccine stops 97% of infections.
        seed : int, Generator or None, default None

        Returns
        -------
        ndarray
            The number of agents who become infectious on each day.
        """
        isolation = number("isolation (a share)", isolation, 0, 1)
        vaccinated = number("vaccinated (a share)", vaccinated, 0, 1)
        rng = generator(seed)

        protected = rng.permutation(self.population) < round(vaccinated * self.population)
        chance = self.infection_chance * np.where(protected, 1 - EFFICACY, 1.0)
        days = rng.normal([LATENT_DAYS, INFECTIOUS_DAYS], PERIOD_SD_DAYS, (self.population, 2))
        latent, infectious = np.rint(days.T * STEPS_PER_DAY).astype(np.int64, order="C")

        onsets = _spread(self._layout, np.log1p(-chance), latent, infectious, isolation, rng)
        return np.bincount(onsets[onsets > 0] // STEPS_PER_DAY, minlength=1)

    def __repr__(self) -> str:
        return (
            f"Town({self.population:,} agents; {self.contacts:.1f} contacts a step, "
            f"each infecting with chance {self.infection_chance:.4f})"
        )


def first_peak(cases: np.ndarray) -> np.ndarray:
    """`cases` up to the trough before a second wave, or all of it if there is one wave.

    A wave stands out of the smoothed curve by a quarter of that curve's height. The smoothing
    (a Gaussian of sd 7 days) hides the ripple of successive generations.
    """
    margin = 30
    smooth = ndimage.gaussian_filter1d(np.pad(np.asarray(cases, dtype=float), margin), 7)
    peaks, _ = signal.find_peaks(smooth, prominence=smooth.max() / 4)
    if len(peaks) < 2:
        return cases
    trough = peaks[0] + np.argmin(smooth[peaks[0] : peaks[1]])
    return cases[: trough - margin + 1]


def _build(n: int, rng: np.random.Generator) -> _Layout:
    """Give each of `n` agents a home and, if they work or go to school, a desk."""
    sizes = 1 + rng.choice(len(_HOUSEHOLD_SHARES), n, p=_HOUSEHOLD_SHARES)
    household = np.repeat(np.arange(n), sizes)[:n]
    pupil = np.arange(n) - np.searchsorted(household, household) >= 2
    worker = ~pupil & (rng.random(n) < _WORKING_SHARE)
    street = household // _HOUSEHOLDS_PER_STREET
    streets = int(street[-1]) + 1
    community_places = math.ceil(n / _AGENTS_PER_COMMUNITY_PLACE)

    workplaces = max(1, worker.sum() // _WORKPLACE_SIZE)
    desk = streets + community_places + rng.integers(workplaces, size=n)
    first_room = desk.copy()
    rooms = np.ones(n, np.int64)

    # Neighbours share a school, and are spread over its classes.
    next_place = streets + community_places + workplaces
    schools = max(1, round(pupil.sum() / (_CLASS_SIZE * _CLASSES_PER_SCHOOL)))
    for school in np.array_split(np.flatnonzero(pupil), schools):
        classes = max(1, round(len(school) / _CLASS_SIZE))
        desk[school] = next_place + rng.permutation(len(school)) % classes
        first_room[school] = next_place
        rooms[school] = classes
        next_place += classes

    home = next_place + household
    leaves_desk = pupil * _SCHOOL_ENDS + worker * _WORK_ENDS
    places = int(home[-1]) + 1
    return _Layout(
        home, street, desk, leaves_desk, first_room, rooms, streets, community_places, places
    )


@compiled(inline="always")
def _place(town: _Layout, agent: int, step: int, isolating: bool, chance: float) -> int:
    """Where an agent is. `chance` is uniform on [0, 1), and settles any choice."""
    time = step % STEPS_PER_DAY
    if not _MORNING <= time < _EVENING:
        return town.home[agent]
    if isolating:  # still meets whoever comes to the street
        return town.street[agent]

    is_weekday = step // STEPS_PER_DAY % 7 < 5
    if is_weekday and time < town.leaves_desk[agent]:
        if time == _BREAK:
            return town.first_room[agent] + int(chance * town.rooms[agent])
        return town.desk[agent]

    if chance < _COMMUNITY_SHARE:
        return town.streets + int(chance / _COMMUNITY_SHARE * town.community_places)
    return int((chance - _COMMUNITY_SHARE) / (1 - _COMMUNITY_SHARE) * town.streets)


@compiled()
def _mean_contacts(town: _Layout, rng: np.random.Generator) -> float:
    """An agent's contacts in a step, averaged over a week in which nobody is ill."""
    n = len(town.home)
    steps = 7 * STEPS_PER_DAY
    pairs = 0
    for step in range(steps):
        present = np.zeros(town.places, np.int64)
        for agent in range(n):
            place = _place(town, agent, step, False, rng.random())
            pairs += present[place]
            present[place] += 1
    return 2 * pairs / (n * steps)


@compiled(nogil=True)
def _spread(
    town: _Layout,
    log_escape: np.ndarray,
    latent: np.ndarray,
    infectious: np.ndarray,
    isolation: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """The step at which each agent becomes infectious: 0 for the index case, -1 for never."""
    n = len(latent)
    onset = np.full(n, -1)
    present = np.zeros(town.places, np.int32)

    # Sellke's construction: escaping each contact by chance is the same as being infected once the
    # contacts pass a random threshold.
    threshold = np.empty(n)
    for agent in range(n):
        threshold[agent] = np.log(1 - rng.random()) / log_escape[agent]

    # `order` holds the recovered, then from `first` the infected, then from `last` the susceptible.
    order = np.arange(n)
    first = 0
    last = 1
    index_case = int(rng.random() * n)
    order[0] = index_case
    order[index_case] = 0
    onset[index_case] = 0

    step = 0
    while first < last:
        # Count the infectious in each place.
        present[:] = 0
        any_infectious = False
        for k in range(first, last):
            agent = order[k]
            if step >= onset[agent] + infectious[agent]:
                order[k] = order[first]
                order[first] = agent
                first += 1
            elif step >= onset[agent]:
                isolating = rng.random() < isolation
                present[_place(town, agent, step, isolating, rng.random())] += 1
                any_infectious = True

        # Expose the susceptible to them.
        if any_infectious:
            daytime = _MORNING <= step % STEPS_PER_DAY < _EVENING
            for k in range(last, n):
                agent = order[k]
                place = _place(town, agent, step, False, rng.random() if daytime else 0.0)
                threshold[agent] -= present[place]
                if threshold[agent] < 0:
                    onset[agent] = step + latent[agent]
                    order[k] = order[last]
                    order[last] = agent
                    last += 1
        step += 1
    return onset
