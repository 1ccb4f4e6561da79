"""Predictive checks: do fresh runs at plausible parameters look like the data?"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from calver.compute.cache import map_chunks
from calver.compute.storage import Arrays
from calver.core.posterior import Method, as_posterior
from calver.core.seeds import Seed, as_integer, generator, run_seeds
from calver.core.simulating import Simulator, run_batch
from calver.core.simulations import Simulations
from calver.core.summaries import Summary, summarise
from calver.core.validate import number, whole_number


class Band(NamedTuple):
    """Pointwise bounds and median, each shaped like one run."""

    low: np.ndarray
    median: np.ndarray
    high: np.ndarray

    def contains(self, observed: ArrayLike) -> bool:
        """Whether every point is inside, bounds included."""
        if np.shape(observed) != self.low.shape:
            raise ValueError(f"observed has shape {np.shape(observed)}, not {self.low.shape}")
        return bool(np.all((self.low <= observed) & (observed <= self.high)))


def band(runs: ArrayLike, level: float = 0.95) -> Band:
    """The central `level` of a stack of runs at each point."""
    tail = (1 - number("level", level, 0, 1)) / 2
    # As np.quantile, but a full sort along the last axis is several times faster.
    ordered = np.array(np.moveaxis(np.asarray(runs), 0, -1), dtype=float, order="C")
    if np.isnan(ordered).any():
        raise ValueError("the runs hold NaN; leave those runs out")
    ordered.sort()
    place = (np.array([tail, 0.5, 1 - tail]) * (ordered.shape[-1] - 1)).round(9)
    below, above = (ordered[..., side(place).astype(int)] for side in (np.floor, np.ceil))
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
    **resources: Any,
) -> np.ndarray:
    """For each test set, whether it lies wholly in the band of `runs` posterior predictions.

    `workers`, `executor` and `cache` are as in `simulate`.
    """
    check = partial(_check, fit, simulator, test.names, whole_number("runs", runs), level, summary)
    tasks = list(zip(test.data, run_seeds(as_integer(seed), len(test)).tolist(), strict=True))
    threads = hasattr(simulator, "batch") and getattr(fit, "releases_gil", False)
    results = map_chunks(check, tasks, label="predictive checks", threads=threads, **resources)
    return np.array([result["passed"] for result in results])


def _check(
    fit: Method,
    simulator: Simulator,
    names: list[str],
    runs: int,
    level: float,
    summary: Summary | None,
    task: tuple[np.ndarray, int],
) -> Arrays:
    data, rng = task[0], generator(task[1])
    theta = as_posterior(fit(data, as_integer(rng)), names).sample(runs, rng)
    predicted = summarise(summary, run_batch(simulator, theta, run_seeds(as_integer(rng), runs)))
    return {"passed": np.array(band(predicted, level).contains(summarise(summary, data[None])[0]))}
