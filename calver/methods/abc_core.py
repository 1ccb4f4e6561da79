"""What every simulating sampler shares: its settings, and how it reports."""

import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from calver.methods import abc_distances
from calver.methods.abc_runner import MAX_KEPT_OUTPUTS, Runner
from calver.methods.abc_space import Space
from calver.parallel import Pool
from calver.prior import Prior, check_prior
from calver.seeds import Seed
from calver.simulating import Simulator
from calver.storage import PathLike
from calver.summaries import Summary
from calver.validate import one_of, whole_number

BUDGET_SPENT = "the budget is spent"


class NoMatchError(ValueError):
    """No simulation within the budget matched the data, so there is no posterior to give."""


class ShortfallWarning(UserWarning):
    """A sampler stopped before it had the tolerance or the particles that were asked for."""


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

    def _metric(self) -> tuple[abc_distances.Distance, bool]:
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

    distance: abc_distances.Distance = "euclidean"
    tolerance: ArrayLike | None = None
    discrepancy: str = "uniform"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.distance):
            one_of("distance", self.distance, abc_distances.NAMES)
        one_of("discrepancy", self.discrepancy, ("uniform", "gaussian"))
        if self.tolerance is not None:
            as_tolerances("tolerance", self.tolerance)

    def _metric(self) -> tuple[abc_distances.Distance, bool]:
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


def report(runner: Runner, stop_reason: str, tolerance: np.ndarray | None = None) -> dict[str, Any]:
    """The entries of `Posterior.info` that all samplers share."""
    info: dict[str, Any] = {"stop_reason": stop_reason, "failed_runs": runner.failed}
    if tolerance is not None:
        info["tolerance"] = float(tolerance[0]) if tolerance.size == 1 else tolerance
    return info


def no_match(runner: Runner, tolerance: np.ndarray | None) -> NoMatchError:
    if runner.failed == runner.used:
        return NoMatchError(
            f"all {runner.used:,} runs in the budget gave NaN or infinite outputs or distances; "
            "check the simulator"
        )
    aim = "the data" if tolerance is None else f"the tolerance {shown(tolerance)}"
    return NoMatchError(
        f"{BUDGET_SPENT}, and none of {runner.used:,} runs ({runner.failed:,} failed) met {aim}; "
        "raise the tolerance or the budget, or check that the model can reach the data"
    )


def warn_of_shortfall(message: str) -> None:
    warnings.warn(message, ShortfallWarning, stacklevel=3)


def shown(tolerance: np.ndarray) -> str:
    return ", ".join(f"{x:.4g}" for x in tolerance[:6]) + (", ..." if tolerance.size > 6 else "")
