"""Predictive checks: do fresh runs at plausible parameters look like the data?"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, Unpack

import numpy as np
from numpy.typing import ArrayLike

from calver.checks.arguments import usable_tests
from calver.checks.fitting import Measure, Row, as_columns, fit_all, take
from calver.compute.cache import Resources
from calver.compute.notices import warn
from calver.compute.storage import Arrays
from calver.core.inputs.data_sets import Labels, as_numbers, incomplete_rows, require_same_shape
from calver.core.inputs.observation import Observation
from calver.core.inputs.simulators import Runs, Simulator
from calver.core.posterior import Method, Posterior
from calver.core.seeds import Seed, as_integer, run_seeds
from calver.core.simulations import Simulations
from calver.core.summaries import Summary
from calver.core.validate import number, whole_number


class Band(NamedTuple):
    """Pointwise bounds and median of a stack of runs.

    Attributes
    ----------
    low, median, high : ndarray
        Each is shaped like one run.
    """

    low: np.ndarray
    median: np.ndarray
    high: np.ndarray

    def contains(self, observed: ArrayLike) -> bool:
        """Whether every point is inside, bounds included.

        Parameters
        ----------
        observed : array_like
            Shaped like one run. Missing points do not count.

        Returns
        -------
        bool
        """
        observed = as_numbers(observed, "observed")
        if observed.shape != self.low.shape:
            raise ValueError(f"observed has shape {observed.shape}, not {self.low.shape}")
        missing = np.isnan(observed)
        if missing.all():
            raise ValueError("observed holds only NaN; give at least one number")
        inside = (self.low <= observed) & (observed <= self.high)
        return bool(np.all(missing | inside))


def band(runs: ArrayLike, level: float = 0.95) -> Band:
    """The central interval of a stack of runs at each point.

    Parameters
    ----------
    runs : array_like
        Shape (n, ...). Failed runs are left out.
    level : float, default 0.95
        The share of the runs that lie inside at each point.

    Returns
    -------
    Band
    """
    tail = (1 - number("level", level, 0, 1)) / 2
    runs = as_numbers(runs, "runs")
    failed = incomplete_rows(runs)
    if failed.all():
        raise ValueError("every run holds NaN; check the simulator")

    # As np.quantile, but a full sort along the last axis is several times faster.
    ordered = np.array(np.moveaxis(runs[~failed], 0, -1), dtype=float, order="C")
    ordered.sort()
    place = (np.array([tail, 0.5, 1 - tail]) * (ordered.shape[-1] - 1)).round(9)
    below = ordered[..., np.floor(place).astype(int)]
    above = ordered[..., np.ceil(place).astype(int)]
    return Band(*np.moveaxis(below + place % 1 * (above - below), -1, 0))


def predictive_checks(
    fit: Method,
    simulator: Simulator,
    test: Simulations,
    *,
    seed: Seed,
    runs: int = 500,
    level: float = 0.95,
    summary: Summary | None = None,
    **resources: Unpack[Resources],
) -> np.ndarray:
    """For each test set, whether it lies wholly in the band of its posterior predictions.

    Parameters
    ----------
    fit : callable
        The method, `fit(data, seed)`. It may return anything that `sbc` takes.
    simulator : callable
        `simulator(theta, rng)`, which made `test`.
    test : Simulations
        The test sets.
    seed : int or numpy.random.Generator
        The source of randomness.
    runs : int, default 500
        The number of predictions for each test set.
    level : float, default 0.95
        That of the pointwise band.
    summary : callable, optional
        It is applied to the test set and to each prediction before they are compared.
    **resources
        `workers`, `executor` and `cache`, as in `simulate_at`.

    Returns
    -------
    ndarray of bool
        Test sets that are failed runs have no entry.
    """
    usable = usable_tests(test)
    if len(usable) < len(test):
        warn(f"{len(test) - len(usable):,} of {len(test):,} test sets failed, and are left out")
    sets = take(as_columns(test, as_integer(seed)), usable)
    measure = _InsideBand(simulator, summary, test.layout.labels, whole_number("runs", runs), level)
    found = fit_all(fit, test.prior, sets, measure, **resources).measured

    errors = [error for error in found["run_error"] if error]
    if errors:
        warn(
            f"in {len(errors):,} checks some runs failed, and are left out. The first: {errors[0]}"
        )
    return found["passed"]


@dataclass
class _InsideBand(Measure):
    simulator: Simulator
    summary: Summary | None
    labels: Labels | None
    n: int
    level: float

    def __post_init__(self) -> None:
        self.suits_threads = Runs(self.simulator).suits_threads
        self.also_calls = (self.simulator,)

    def streams(self, seeds: np.ndarray) -> list[tuple[Seed, np.random.Generator]]:
        return [(as_integer(rng), rng) for _, rng in super().streams(seeds)]

    def __call__(self, posterior: Posterior, test_set: Arrays, rng: np.random.Generator) -> Row:
        observed = Observation(test_set["data"], self.summary, self.labels)
        runs = Runs(self.simulator, self.summary, posterior.names, missing=observed.missing)
        theta = posterior.sample(self.n, rng)
        chunk = runs((theta, run_seeds(as_integer(rng), self.n)))

        shapes = chunk.get("shapes", ())
        if len(shapes) == 1:
            require_same_shape(observed.shape, *shapes)
        error = chunk.get("errors", [""])[0]
        if len(chunk.get("raised", ())) == self.n:
            raise ValueError(f"all {self.n:,} runs of a check failed. The first: {error}")

        bounds = band(observed.blanked(chunk["data"]), self.level)
        return {
            "passed": bounds.contains(observed.values.ravel()),
            "run_error": error,
            "trace": [bounds.low.sum(), bounds.high.sum()],
        }
