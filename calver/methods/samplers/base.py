"""What every simulating sampler shares: its settings, and their checks."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from calver.compute.notices import warn
from calver.compute.parallel import Pool
from calver.compute.storage import PathLike
from calver.core.inputs.data_sets import labels_of, numbers_or_none, parameter_values
from calver.core.inputs.simulators import Runs, Simulator
from calver.core.prior import Prior
from calver.core.seeds import Seed
from calver.core.summaries import Summary
from calver.core.validate import one_of, whole_number
from calver.methods.diagnostics import warn_if_loose
from calver.methods.samplers.engine import distances
from calver.methods.samplers.engine.particles import Generation
from calver.methods.samplers.engine.runner import MAX_KEPT_OUTPUTS, Runner
from calver.methods.samplers.engine.space import Space


@dataclass(eq=False)
class Sampler:
    """`budget` is the most simulations that one fit may run.

    `summary` reduces each data set, the observed one too. `workers`, `executor` and `on_error` are
    those of `calver.simulate`. With a `cache` folder, a repeated call with the same seed resumes.
    """

    simulator: Simulator
    prior: Prior
    budget: int = 10_000
    _: KW_ONLY
    summary: Summary | None = None
    workers: int | None = None
    executor: Any = None
    cache: PathLike | None = None
    on_error: str = "raise"

    __not_in_cache_key__ = ("workers", "executor", "cache")  # they never change a result

    def __post_init__(self) -> None:
        if not isinstance(self.cache, str | os.PathLike | None):
            raise TypeError(f"cache must be a folder or None, not {self.cache!r}")
        self.prior = Prior(self.prior)
        self.budget = whole_number("budget", self.budget)
        Pool(print, workers=self.workers, executor=self.executor)  # checks both
        self.releases_gil = self._runs().suits_threads

    def _runs(self) -> Runs:
        return Runs(self.simulator, self.summary, list(self.prior), self.on_error)

    def _adapts(self) -> bool:
        """Whether the distance's scales may change. A tolerance that was given needs fixed ones."""
        return True

    def _space(self) -> Space:
        return Space(self.prior)

    def _metric(self) -> tuple[distances.Distance, bool]:
        """The distance, and whether its tolerance is a Gaussian's standard deviation."""
        return "union", False

    @contextmanager
    def _running(self, data: Any, seed: Seed, rivals: Sequence["Sampler"] = ()) -> Iterator[Runner]:
        distance, gaussian = self._metric()
        with Runner(
            [sampler._runs() for sampler in (self, *rivals)],
            [sampler._space() for sampler in (self, *rivals)],
            data,
            seed,
            budget=self.budget,
            distance=distance,
            gaussian=gaussian,
            adapts=self._adapts(),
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

    "union" is Euclidean with each output divided by its spread under the prior or, with no
    `tolerance`, by its noise in the last generation. "intersection",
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

    def _aimed(self) -> bool:
        """Whether the user has said how close a match must be."""
        return self.tolerance is not None

    def _adapts(self) -> bool:
        return self._metric() == ("union", False) and not self._aimed()

    def _check_against(self, runner: Runner) -> None:
        self._target(runner)

    def _final_draws(
        self, runner: Runner, last: Generation, model: int, adjust: bool, asked: bool
    ) -> tuple[np.ndarray, bool]:
        """One model's draws, and whether they were adjusted. `asked` means `adjust=True`."""
        plain = last.draws(runner, model)
        draws = last.draws(runner, model, adjust=True) if adjust else plain
        adjusted = not np.array_equal(draws, plain)
        if asked and not adjusted and last.tolerance.any():
            warn(
                "the draws are not adjusted: it would not sharpen them, or would cross a constraint"
            )
        return draws, adjusted

    def _warn_if_loose(
        self, runner: Runner, last: Generation, draws: np.ndarray, model: int = 0
    ) -> None:
        # A user's distance may ignore some outputs on purpose.
        if not (self._aimed() or callable(self.distance)):
            rows = last.particles.model == model
            offsets = runner.offsets(last.matched_outputs()[rows])
            advice = "raise the budget, or pass a shorter summary="
            advice += "" if self._adapts() else ", or use SMCABC with distance='union'"
            warn_if_loose(draws, offsets, last.weights()[rows], advice)

    def _target(self, runner: Runner) -> np.ndarray:
        """A tolerance for each distance; zeros if none was given."""
        given = 0 if self.tolerance is None else self.tolerance
        if labels := labels_of(given):
            given = parameter_values(given, runner.output_names or labels.names, "tolerance")
        return for_each_distance(as_tolerances("tolerance", given), runner.n_tolerances)


def as_tolerances(name: str, value: Any) -> np.ndarray:
    tolerances = numbers_or_none(value)
    if tolerances is None or tolerances.dtype.kind not in "iuf" or not tolerances.size:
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
    if not runner.has_few_outputs:
        raise ValueError(
            f"{purpose} takes at most {MAX_KEPT_OUTPUTS} outputs, not {runner.observed.size:,}; "
            "pass a shorter summary=, such as calver.binned"
        )
