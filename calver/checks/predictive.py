"""Predictive checks: do fresh runs at plausible parameters look like the data?"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from calver.compute.cache import map_chunks
from calver.compute.notices import collected, warn
from calver.compute.storage import Arrays
from calver.core.inputs.data_sets import (
    Labels,
    as_numbers,
    incomplete_rows,
    require_same_shape,
    usable_sets,
)
from calver.core.inputs.draws import as_posterior
from calver.core.inputs.observation import Observation
from calver.core.inputs.simulators import Runs, Simulator
from calver.core.posterior import Method
from calver.core.prior import Prior
from calver.core.seeds import Seed, as_integer, generator, run_seeds
from calver.core.simulations import Simulations
from calver.core.summaries import Summary
from calver.core.validate import number, whole_number


class Band(NamedTuple):
    """Pointwise bounds and median, each shaped like one run."""

    low: np.ndarray
    median: np.ndarray
    high: np.ndarray

    def contains(self, observed: ArrayLike) -> bool:
        """Whether every point is inside, bounds included. Missing ones do not count."""
        observed = as_numbers(observed, "observed")
        if observed.shape != self.low.shape:
            raise ValueError(f"observed has shape {observed.shape}, not {self.low.shape}")
        if (missing := np.isnan(observed)).all():
            raise ValueError("observed holds only NaN; give at least one number")
        return bool(np.all(missing | ((self.low <= observed) & (observed <= self.high))))


def band(runs: ArrayLike, level: float = 0.95) -> Band:
    """The central `level` of a stack of runs at each point. Failed runs are left out."""
    tail = (1 - number("level", level, 0, 1)) / 2
    runs = as_numbers(runs, "runs")
    if (failed := incomplete_rows(runs)).all():
        raise ValueError("every run holds NaN; check the simulator")
    # As np.quantile, but a full sort along the last axis is several times faster.
    ordered = np.array(np.moveaxis(runs[~failed], 0, -1), dtype=float, order="C")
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

    Test sets that are failed runs have no entry. `workers`, `executor` and `cache` are as in
    `simulate`.
    """
    kept, seeds = usable_sets(test.data), run_seeds(as_integer(seed), len(test)).tolist()
    if len(kept) < len(test):
        warn(f"{len(test) - len(kept):,} of {len(test):,} test sets failed, and are left out")
    settings = test.prior, test.layout.labels, whole_number("runs", runs), level, summary
    threads = Runs(simulator).suits_threads and getattr(fit, "releases_gil", False)
    results = map_chunks(
        partial(_check, fit, simulator, *settings),
        [(test.data[i], seeds[i]) for i in kept],
        label="predictive checks",
        threads=threads,
        **resources,
    )
    checks = list(results)
    if errors := [check["errors"][0] for check in checks if "errors" in check]:
        warn(
            f"in {len(errors):,} checks some runs failed, and are left out. The first: {errors[0]}"
        )
    return np.array([check["passed"] for check in checks])


def _check(
    fit: Method,
    simulator: Simulator,
    prior: Prior,
    labels: Labels | None,
    n: int,
    level: float,
    summary: Summary | None,
    task: tuple[np.ndarray, int],
) -> Arrays:
    observed, rng = Observation(task[0], summary, labels), generator(task[1])
    with collected():  # the check itself says how good the fits are
        posterior = as_posterior(fit(task[0].copy(), as_integer(rng)), list(prior), prior.fixed)
    if posterior is None:
        raise ValueError("a fit gave no draws, or NaN or infinite ones; check the method")
    runs = Runs(simulator, summary, list(prior), missing=observed.missing)
    chunk = runs((posterior.sample(n, rng), run_seeds(as_integer(rng), n)))
    if len(shapes := chunk.get("shapes", ())) == 1:
        require_same_shape(observed.shape, *shapes)
    errors = {"errors": chunk["errors"]} if "errors" in chunk else {}
    if len(chunk.get("raised", ())) == n:
        raise ValueError(f"all {n:,} runs of a check failed. The first: {chunk['errors'][0]}")
    bounds = band(observed.blanked(chunk["data"]), level)
    # The band's size is stored so that the cache can tell an edited simulator.
    size = np.array([bounds.low.sum(), bounds.high.sum()])
    return {"passed": np.array(bounds.contains(observed.values.ravel())), "size": size} | errors
