"""The agent-based SEIR model of Horii et al. (2024): its settings and its interface.

Agents take random steps in rectangles, and now and then jump to another. One who comes close to an
infectious agent is exposed, turns infectious after a gamma-distributed time, and is removed after
another. `plain` has these rules in NumPy; the runs here come from the compiled `kernel`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from calver.compute.fingerprint import fingerprint
from calver.compute.memory import fits_in_memory
from calver.core.choices import CASES
from calver.core.prior import Marginal
from calver.core.seeds import Seed, one_run
from calver.core.validate import number, one_of, positive, whole_number

MAX_STEPS = 10_000_000
_KERNEL_FILES = ("contacts", "kernel", "simd", "splitmix", "tracks")


def _interval(
    name: str, pair: tuple[float, float], least: float = -np.inf, most: float = np.inf
) -> tuple[float, float]:
    """Two rising numbers between `least` and `most`."""
    if np.shape(pair) == (2,):
        low = number(name, pair[0], least)
        high = number(name, pair[1], least, most)
        if low < high:
            return low, high
    raise ValueError(f"{name} must be a pair (low, high) with low below high, not {pair!r}")


@dataclass(frozen=True)
class SubPopulation:
    """A group of agents in a rectangle, for an `AgentModel`.

    The shares that start exposed, infected and removed are rounded to whole agents, and the rest
    start susceptible.

    Parameters
    ----------
    size : int, default 100
        The number of agents.
    x, y : (float, float), default (0.0, 0.1)
        The rectangle's low and high end along each axis.
    exposed, infected, removed : float, default 0.0
        The share that starts in each stage. They add up to 1 at most.

    Examples
    --------
    >>> import calver
    >>> calver.SubPopulation(200, exposed=0.05, infected=0.01).counts.tolist()
    [188, 10, 2, 0]
    """

    size: int = 100
    x: tuple[float, float] = (0.0, 0.1)
    y: tuple[float, float] = (0.0, 0.1)
    exposed: float = 0.0
    infected: float = 0.0
    removed: float = 0.0

    def __post_init__(self) -> None:
        whole_number("size", self.size)
        for name in ("x", "y"):
            object.__setattr__(self, name, _interval(name, getattr(self, name)))
        total = sum(number(n, getattr(self, n), 0, 1) for n in ("exposed", "infected", "removed"))
        if total > 1 + 1e-9:
            raise ValueError(f"exposed, infected and removed add up to {total:g}, over 1")

    @property
    def counts(self) -> np.ndarray:
        """The numbers of agents who start as S, E, I and R."""
        # Rounding the running totals keeps the sum right.
        edges = np.floor(np.cumsum([self.infected, self.exposed, self.removed]) * self.size + 0.5)
        infected, exposed, removed = np.diff(edges.clip(0, self.size), prepend=0)
        return np.array([self.size - edges[-1], exposed, infected, removed]).clip(0).astype(int)


@dataclass(frozen=True)
class AgentModel:
    """The agent-based SEIR model of Horii et al. (2024), as a simulator of new infections.

    `theta` is (mobility,) with one sub-population and (mobility, jump) with more. In each step an
    agent moves by up to mobility x `time_step` along each axis, and jumps to another rectangle with
    probability jump. A new infection is a move from E to I, counted under the agent's first
    sub-population. The defaults are those of the paper's Table 1.

    Parameters
    ----------
    subpopulations : sequence of SubPopulation, default 100 agents with one infected
        The groups of agents, and their rectangles.
    time_step : float, default 0.1
        The length of a step.
    duration : float, default 300.0
        The length of a run, which may have up to 10,000,000 steps.
    infection_distance : float, default 0.005
        A susceptible agent is exposed on coming closer than this to an infected one.
    exposed_mean, exposed_sd : float, default 11.6 and 1.9
        Of the gamma-distributed time in E. With an sd of 0 the time is fixed.
    infectious_mean, infectious_sd : float, default 18.49 and 3.71
        Likewise for the time in I.
    mobility_range : (float, float), default (0.005, 0.025)
        The ends of the uniform prior on mobility.
    jump_range : (float, float), default (0.0, 0.001)
        The ends of the uniform prior on jump.

    See Also
    --------
    paper_model : The paper's two cases.

    Examples
    --------
    >>> import calver
    >>> village = calver.SubPopulation(50, infected=0.1)
    >>> model = calver.AgentModel([village], duration=60)
    >>> list(model.prior)
    ['mobility']
    >>> model([0.02], rng=1).shape
    (1, 601)
    """

    subpopulations: Sequence[SubPopulation] = (SubPopulation(infected=0.01),)
    time_step: float = 0.1
    duration: float = 300.0
    infection_distance: float = 0.005
    exposed_mean: float = 11.6
    exposed_sd: float = 1.9
    infectious_mean: float = 18.49
    infectious_sd: float = 3.71
    mobility_range: tuple[float, float] = (0.005, 0.025)
    jump_range: tuple[float, float] = (0.0, 0.001)

    # Part of every cache key, so that an edited kernel never reads the old one's runs.
    _kernel_version = fingerprint(
        [Path(__file__).with_stem(name).read_bytes() for name in _KERNEL_FILES]
    )

    def __post_init__(self) -> None:
        groups = self.subpopulations
        is_list = isinstance(groups, Sequence) and len(groups) > 0
        if not (is_list and all(isinstance(group, SubPopulation) for group in groups)):
            raise TypeError(f"subpopulations must be a list of SubPopulation, not {groups!r}")
        object.__setattr__(self, "subpopulations", tuple(groups))

        for name in ("time_step", "duration", "exposed_mean", "infectious_mean"):
            positive(name, getattr(self, name))
        for name in ("infection_distance", "exposed_sd", "infectious_sd"):
            number(name, getattr(self, name), low=0)
        for name, top in (("mobility_range", np.inf), ("jump_range", 1)):
            object.__setattr__(self, name, _interval(name, getattr(self, name), 0, top))
        if not 1 <= self.steps <= MAX_STEPS:
            raise ValueError(
                f"duration / time_step gives {self.steps:,} steps; it must be 1 to {MAX_STEPS:,}"
            )

    @property
    def steps(self) -> int:
        """The number of steps in a run."""
        return round(self.duration / self.time_step)

    @property
    def times(self) -> np.ndarray:
        """The time of each entry of a series."""
        return np.arange(self.steps + 1) * self.time_step

    @property
    def support(self) -> tuple[int, int]:
        """The least and the most infections that a sub-population can have."""
        return 0, max(group.size for group in self.subpopulations)

    @property
    def prior(self) -> dict[str, Marginal]:
        """Uniform over `mobility_range`, and over `jump_range` if there is somewhere to jump."""
        ranges = {"mobility": self.mobility_range, "jump": self.jump_range}
        kept = list(ranges.items())[: len(self.subpopulations)]
        return {name: stats.uniform(low, high - low) for name, (low, high) in kept}

    def __call__(self, theta: ArrayLike, rng: Seed = None) -> np.ndarray:
        """Simulate one run.

        Parameters
        ----------
        theta : array_like
            (mobility,) with one sub-population, and (mobility, jump) with more.
        rng : int, Generator or None, default None
            The seed. None takes fresh entropy.

        Returns
        -------
        ndarray of shape (sub-populations, steps + 1)
            New infections, in the smallest signed type that holds every count: `int8` for the
            paper's model. Convert them before squaring, as the summaries do.
        """
        return self.batch(np.reshape(theta, (1, -1)), one_run(rng))[0]

    def batch(self, theta: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        """Simulate many runs in one compiled call, as `simulate` does.

        Parameters
        ----------
        theta : ndarray of shape (runs, parameters)
            A row for each run.
        seeds : ndarray of shape (runs,)
            A `uint64` for each run. A run depends on its own row and seed alone.

        Returns
        -------
        ndarray of shape (runs, sub-populations, steps + 1)
            New infections, of the same type as a single run's.
        """
        return self._run(theta, seeds)[0]

    def compartments(self, theta: ArrayLike, seed: Seed = None) -> np.ndarray:
        """Count the agents in each stage, during the run that `model(theta, seed)` gives.

        Parameters
        ----------
        theta : array_like
            As in a call of the model.
        seed : int, Generator or None, default None
            As `rng` in a call of the model.

        Returns
        -------
        ndarray of shape (4, sub-populations, steps + 1)
            S, E, I and R.
        """
        _, events = self._run(np.reshape(theta, (1, -1)), one_run(seed))
        sizes = [group.size for group in self.subpopulations]
        home = np.repeat(np.arange(len(sizes)), sizes)

        # The entries to each stage at each step. An extra stage after R stays empty, and an extra
        # step takes whatever happens after the run.
        entries = np.zeros((5, len(sizes), self.steps + 2), int)
        entries[0, :, 0] = sizes
        for stage, steps in enumerate(events.T, start=1):
            np.add.at(entries[stage], (home, steps.clip(0, self.steps + 1)), 1)

        at_or_past = entries.cumsum(axis=-1)
        return -np.diff(at_or_past, axis=0)[..., :-1]

    def _run(self, theta: np.ndarray, seeds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each run's new infections, and the last run's steps of exposure, onset and removal."""
        from calver.models.agents import kernel, tracks

        theta = self._mobility_and_jump(theta)
        groups = self.subpopulations
        seeds = np.array(seeds, dtype=np.uint64)
        if seeds.shape != (len(theta),):
            raise ValueError(f"seeds has shape {seeds.shape}; give one for each row of theta")

        agents = sum(group.size for group in groups)
        jump = theta[:, 1].max(initial=0)
        shape = (len(theta), len(groups), self.steps + 1)
        dtype = np.min_scalar_type(-self.support[1] - 1)
        needed = 400 * tracks.track_capacity(agents, jump) + math.prod(shape) * dtype.itemsize
        fits_in_memory(f"{len(theta):,} runs of {agents:,} agents", needed)

        low, high = np.transpose([(group.x, group.y) for group in groups], (2, 0, 1))
        # float32 is finest near zero, so the lowest corner is moved there.
        domains = np.hstack([low - low.min(axis=0), high - low])
        stages = self.exposed_mean, self.exposed_sd, self.infectious_mean, self.infectious_sd
        settings = kernel.Settings(
            domains,
            np.array([group.counts for group in groups], dtype=np.int64),
            self.steps,
            float(self.time_step),
            float(self.infection_distance),
            *(time / self.time_step for time in stages),
        )

        work = tracks.allocate(agents, jump)
        out = np.zeros(shape, dtype)
        kernel.run_all(settings, theta, seeds, work, out)
        return out, work.events

    def _mobility_and_jump(self, theta: np.ndarray) -> np.ndarray:
        """`theta`, checked, with a jump of 0 added where there is one sub-population."""
        theta = np.asarray(theta, dtype=float)
        several = len(self.subpopulations) > 1
        if theta.ndim != 2 or theta.shape[1] != 1 + several:
            names = "(mobility, jump)" if several else "(mobility,)"
            raise ValueError(f"each theta must be {names}; got shape {theta.shape[1:]}")

        full = np.zeros((len(theta), 2))
        full[:, : 1 + several] = theta
        for extreme in (full.min(axis=0, initial=0), full.max(axis=0, initial=0)):
            number("mobility", extreme[0], low=0)
            number("jump", extreme[1], 0, 1)
        return full


def paper_model(case: str = "one", **changes: Any) -> AgentModel:
    """The agent model of one of the paper's two cases.

    Parameters
    ----------
    case : {"one", "two"}, default "one"
        Case "one" has 100 agents, one of them infected, and the parameter mobility. Case "two" adds
        100 susceptible agents in a second square, and the parameter jump.
    **changes
        Any parameters of `AgentModel`, to replace the paper's values.

    Returns
    -------
    AgentModel
        A simulator, with its `.prior`.

    Examples
    --------
    >>> import calver
    >>> model = calver.paper_model("two", duration=60)
    >>> list(model.prior)
    ['mobility', 'jump']
    >>> model.steps
    600
    """
    for name in changes:
        one_of("setting", name, [field.name for field in fields(AgentModel)])

    groups = [SubPopulation(infected=0.01)]
    if one_of("case", case, CASES) == "two":
        groups.append(SubPopulation(x=(0.2, 0.3)))
    return replace(AgentModel(groups), **changes)
