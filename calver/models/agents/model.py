"""The agent-based SEIR model of Horii et al. (2024): its settings and its interface."""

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


def _interval(name: str, pair: Any, low: float = -np.inf, high: float = np.inf) -> tuple:
    if np.shape(pair) != (2,) or not number(name, pair[0], low) < number(name, pair[1], low, high):
        raise ValueError(f"{name} must be a pair (low, high) with low below high, not {pair!r}")
    return float(pair[0]), float(pair[1])


@dataclass(frozen=True)
class SubPopulation:
    """`size` agents in the rectangle `x` by `y`.

    The shares that start exposed, infected and removed are rounded to whole agents, and the rest
    start susceptible.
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
        shares = [number(n, getattr(self, n), 0, 1) for n in ("exposed", "infected", "removed")]
        if sum(shares) > 1 + 1e-9:
            raise ValueError(f"exposed, infected and removed add up to {sum(shares):g}, over 1")

    @property
    def counts(self) -> np.ndarray:
        """The agents who start as S, E, I and R."""
        edges = np.floor(np.cumsum([self.infected, self.exposed, self.removed]) * self.size + 0.5)
        infected, exposed, removed = np.diff(edges.clip(0, self.size), prepend=0)
        return np.array([self.size - edges[-1], exposed, infected, removed]).clip(0).astype(int)


@dataclass(frozen=True)
class AgentModel:
    """A simulator of new infections, shape (sub-populations, steps + 1). Defaults are Table 1's.

    `theta` is (mobility,) with one sub-population and (mobility, jump) with more.
    A new infection is a move from E to I, counted under the agent's first sub-population.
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
        if not (isinstance(groups, Sequence) and groups) or not all(
            isinstance(group, SubPopulation) for group in groups
        ):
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
        """One run at `theta`."""
        return self.batch(np.reshape(theta, (1, -1)), one_run(rng))[0]

    def batch(self, theta: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        """A run for each row of `theta`, in the smallest signed type that holds every count."""
        return self._run(theta, seeds)[0]

    def compartments(self, theta: ArrayLike, seed: Seed = None) -> np.ndarray:
        """S, E, I and R, shape (4, sub-populations, steps + 1), of the run `model(theta, seed)`."""
        events = self._run(np.reshape(theta, (1, -1)), one_run(seed))[1]
        sizes = [group.size for group in self.subpopulations]
        passed = np.zeros((5, len(sizes), self.steps + 2), int)  # agents at or past each stage
        passed[0, :, 0] = sizes
        home = np.repeat(np.arange(len(sizes)), sizes)
        for stage, steps in enumerate(events.T, start=1):
            np.add.at(passed[stage], (home, steps.clip(0, self.steps + 1)), 1)
        return -np.diff(passed.cumsum(axis=-1), axis=0)[..., :-1]

    def _run(self, theta: np.ndarray, seeds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        from calver.models.agents import kernel, tracks

        theta, groups = self._mobility_and_jump(theta), self.subpopulations
        seeds = np.array(seeds, dtype=np.uint64)
        if seeds.shape != (len(theta),):
            raise ValueError(f"seeds has shape {seeds.shape}; give one for each row of theta")
        agents, jump = sum(group.size for group in groups), theta[:, 1].max(initial=0)
        shape = (len(theta), len(groups), self.steps + 1)
        dtype = np.min_scalar_type(-max(group.size for group in groups) - 1)
        needed = 400 * tracks.track_capacity(agents, jump) + math.prod(shape) * dtype.itemsize
        fits_in_memory(f"{len(theta):,} runs of {agents:,} agents", needed)

        corners = np.array([(group.x[0], group.y[0]) for group in groups])
        sides = np.array([(group.x[1], group.y[1]) for group in groups]) - corners
        stages = self.exposed_mean, self.exposed_sd, self.infectious_mean, self.infectious_sd
        settings = kernel.Settings(
            np.hstack([corners - corners.min(axis=0), sides]),  # float32 is finest near zero
            np.array([group.counts for group in groups], dtype=np.int64),
            self.steps,
            float(self.time_step),
            float(self.infection_distance),
            *(time / self.time_step for time in stages),
        )
        work, out = tracks.allocate(agents, jump), np.zeros(shape, dtype)
        kernel.run_all(settings, theta, seeds, work, out)
        return out, work.events

    def _mobility_and_jump(self, theta: np.ndarray) -> np.ndarray:
        theta, several = np.asarray(theta, dtype=float), len(self.subpopulations) > 1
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
    """The paper's one- or two-parameter case, with any `AgentModel` setting changed by keyword."""
    for name in changes:
        one_of("setting", name, [field.name for field in fields(AgentModel)])
    groups = [SubPopulation(infected=0.01)]
    if one_of("case", case, CASES) == "two":
        groups.append(SubPopulation(x=(0.2, 0.3)))
    return replace(AgentModel(groups), **changes)
