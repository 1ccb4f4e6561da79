"""What every simulating sampler shares: its settings, and their checks."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from calver.compute.parallel import Pool
from calver.compute.storage import PathLike
from calver.core.prior import Prior, check_prior
from calver.core.seeds import Seed
from calver.core.simulating import Simulator
from calver.core.summaries import Summary
from calver.core.validate import one_of, whole_number
from calver.methods.samplers.engine import distances
from calver.methods.samplers.engine.runner import MAX_KEPT_OUTPUTS, Runner
from calver.methods.samplers.engine.space import Space


@dataclass(eq=False)
class Sampler:
    """`budget` is the most simulations that one fit may run.

    `summary` reduces each data set, the observed one too. `workers` and `executor` are those of
    `calver.simulate`. With a `cache` folder, a repeated call with the same seed resumes.
    """

    simulator: Simulator
    prior: Prior
    budget: int = 10_000
    _: KW_ONLY
    summary: Summary | None = None
    workers: int | None = None
    executor: Any = None
    cache: PathLike | None = None

    def __post_init__(self) -> None:
        if not callable(self.simulator):
            raise TypeError(
                f"simulator must be a function (theta, rng) -> array, not {self.simulator!r}"
            )
        if not (self.summary is None or callable(self.summary)):
            raise TypeError(f"summary must be a function of one data set, not {self.summary!r}")
        if not isinstance(self.cache, str | os.PathLike | None):
            raise TypeError(f"cache must be a folder or None, not {self.cache!r}")
        self.prior = check_prior(self.prior)
        self.budget = whole_number("budget", self.budget)
        Pool(print, workers=self.workers, executor=self.executor)  # checks both
        self.releases_gil = hasattr(self.simulator, "batch")

    def _space(self) -> Space:
        return Space(self.prior)

    def _metric(self) -> tuple[distances.Distance, bool]:
        """The distance, and whether its tolerance is a Gaussian's standard deviation."""
        return "union", False

    @contextmanager
    def _running(
        self, data: ArrayLike, seed: Seed, rivals: Sequence["Sampler"] = ()
    ) -> Iterator[Runner]:
        distance, gaussian = self._metric()
        with Runner(
            [sampler.simulator for sampler in (self, *rivals)],
            [sampler._space() for sampler in (self, *rivals)],
            data,
            seed,
            budget=self.budget,
            summary=self.summary,
            distance=distance,
            gaussian=gaussian,
            workers=self.workers,
            executor=self.executor,
            cache=self.cache,
        ) as runner:
            self._check_against(runner)
            runner.find_scale()
            yield runner

    def _check_against(self, runner: Runner) -> None:
        """Refuse settings that do not suit these data, before anything is simulated."""


@dataclass(eq=False, kw_only=True)
class ABCSampler(Sampler):
    """`distance` is "euclidean", "wmape", "union", "intersection" or `f(simulated, observed)`.

    "union" is Euclidean with each output divided by its spread under the prior. "intersection",
    or a function that returns several distances, takes a `tolerance` for each.
    With `discrepancy="gaussian"` the tolerance is a standard deviation (generalised ABC).
    """

    distance: distances.Distance = "euclidean"
    tolerance: ArrayLike | None = None
    discrepancy: str = "uniform"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.distance):
            one_of("distance", self.distance, distances.NAMES)
        one_of("discrepancy", self.discrepancy, ("uniform", "gaussian"))
        if self.tolerance is not None:
            as_tolerances("tolerance", self.tolerance)

    def _metric(self) -> tuple[distances.Distance, bool]:
        return self.distance, self.discrepancy == "gaussian"

    def _check_against(self, runner: Runner) -> None:
        self._target(runner)

    def _target(self, runner: Runner) -> np.ndarray:
        """A tolerance for each distance; zeros if none was given."""
        given = 0 if self.tolerance is None else self.tolerance
        return for_each_distance(as_tolerances("tolerance", given), runner.n_tolerances)


def as_tolerances(name: str, value: Any) -> np.ndarray:
    tolerances = np.asarray(value)
    if tolerances.dtype.kind not in "iuf" or not tolerances.size:
        raise TypeError(f"{name} must be a number or a list of numbers, not {value!r}")
    if not (tolerances >= 0).all():
        raise ValueError(f"{name} must be 0 or more, not {value}")
    return tolerances.astype(float)


def for_each_distance(tolerance: np.ndarray, count: int) -> np.ndarray:
    if tolerance.size not in (1, count):
        raise ValueError(
            f"got {tolerance.size} tolerances for {count} distance(s); give one for each output "
            "with distance='intersection', or one for each generation as SMCABC(schedule=[...])"
        )
    return np.broadcast_to(tolerance.ravel(), count).copy()


def require_kept_outputs(runner: Runner, purpose: str) -> None:
    if not runner.n_kept:
        raise ValueError(
            f"{purpose} takes at most {MAX_KEPT_OUTPUTS} outputs, not {runner.observed.size:,}; "
            "pass a shorter summary=, such as calver.binned"
        )
