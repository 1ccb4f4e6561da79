"""The one loop that fits many data sets, for every check.

A check says what to take from each posterior, as a `Measure`. The loop does the rest: it cuts the
test sets into chunks for the workers and the cache, calls the method, reads what it returns, and
notes each fit's error, warning and time.

Test sets are a dict of columns, with a row for each: `index`, `theta`, `data` and `seed`, and
whatever else the check adds.
"""

import threading
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from typing import NamedTuple, Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from calver.compute.cache import Resources, Work, map_chunks, versions
from calver.compute.notices import collected
from calver.compute.storage import Arrays
from calver.core.inputs.data_sets import stacked
from calver.core.inputs.draws import as_posterior
from calver.core.inputs.simulators import most_varied_row
from calver.core.posterior import Method, Posterior
from calver.core.prior import Prior
from calver.core.seeds import Seed, run_seeds
from calver.core.simulations import Simulations

_NO_DRAWS = "no draws, or NaN or infinite ones"

Row = dict[str, ArrayLike]


class Measure:
    """What a check takes from each fit."""

    strict = True  # whether a fit that fails stops the check, or is only noted
    suits_threads = True
    also_calls: tuple[object, ...] = ()  # the user's functions that a result depends on

    def __call__(self, posterior: Posterior, test_set: Arrays, rng: np.random.Generator) -> Row:
        """One fit's results. Any under "trace" only help the cache to notice an edit."""
        raise NotImplementedError

    def streams(self, seeds: np.ndarray) -> list[tuple[Seed, np.random.Generator]]:
        """For each test set of a chunk, the method's seed and the measurement's generator."""
        return [(rng, rng) for rng in map(np.random.default_rng, seeds.tolist())]

    def combine(self, rows: list[Row], sets: Arrays, rng: np.random.Generator) -> Arrays:
        """The rows of a chunk's fits that worked, as columns."""
        return {key: np.array([row[key] for row in rows]) for key in rows[0]}

    def key(self) -> object:
        """What the results depend on, for the cache."""
        return self


class Fit(NamedTuple):
    posterior: Posterior | None
    error: str  # why there is no posterior
    warnings: list[str]
    seconds: float  # of CPU time


class Fits(NamedTuple):
    log: pd.DataFrame  # the `error`, first `warning` and `seconds` of each test set fitted
    measured: Arrays  # a row for each fit that has no error


def as_columns(test: Simulations, seed: int) -> Arrays:
    """The test sets, each with a seed that depends only on `seed` and its index."""
    seeds = run_seeds(seed, len(test))
    return {"index": np.arange(len(test)), "theta": test.theta, "data": test.data, "seed": seeds}


def take(sets: Arrays, rows: int | slice | list[int] | np.ndarray) -> Arrays:
    return {key: column[rows] for key, column in sets.items()}


def fit_one(
    fit: Method,
    data: np.ndarray,
    seed: Seed,
    names: list[str],
    fixed: dict[str, float],
    strict: bool = False,
) -> Fit:
    """Call a method once. Unless `strict`, a failure is returned and not raised."""
    # On a pool's thread the process's clock would count the other threads' fits too.
    alone = threading.current_thread() is threading.main_thread()
    clock = time.process_time if alone else time.thread_time
    started = clock()

    with collected() as warnings:
        try:
            result = fit(data.copy(), seed)
        except Exception as error:
            if strict:
                raise
            return Fit(None, f"{type(error).__name__}: {error}"[:300], warnings, clock() - started)
        seconds = clock() - started
        posterior = as_posterior(result, names, fixed)

    if strict and not posterior:
        raise ValueError(f"a fit gave {_NO_DRAWS}; check the method")
    return Fit(posterior, "" if posterior else _NO_DRAWS, warnings, seconds)


def fit_all(
    fit: Method | None,
    prior: Prior,
    sets: Arrays,
    measure: Measure,
    *,
    chunk_size: int = 1,
    order: np.ndarray | None = None,
    until: Callable[[Arrays], bool] | None = None,
    **resources: Unpack[Resources],
) -> Fits:
    """Fit and measure the test sets. Without a method, the column `given` holds their draws.

    To stop early, give an `order` in which to fit them one at a time, and `until`, which sees
    each result in turn. What is returned is in the test sets' own order all the same.
    """
    n = len(sets["index"])
    starts = range(0, n, chunk_size) if order is None else order
    made = map_chunks(
        _Fitting(fit, list(prior), prior.fixed, measure),
        [take(sets, slice(start, start + chunk_size)) for start in starts],
        label=f"{n:,} fits",
        unit="fit" if chunk_size == 1 else "chunk",
        anchor=take(sets, slice(chunk_size)),  # whatever the order, a larger test reuses the fits
        threads=measure.suits_threads and getattr(fit, "releases_gil", False),
        **resources,
    )
    chunks = []
    with closing(made):
        for chunk in made:
            chunks.append(chunk)
            if until and until(chunk):
                break

    chunks.sort(key=lambda chunk: chunk["index"][0])
    keys = [key for key in chunks[0] if key != "trace"]
    found = {key: np.concatenate([chunk[key] for chunk in chunks]) for key in keys}
    log = {key: found.pop(key) for key in ("error", "warning", "seconds")}
    return Fits(pd.DataFrame(log, found.pop("index")), found)


@dataclass
class _Fitting(Work):
    """Fits and measures one chunk of test sets."""

    fit: Method | None
    names: list[str]
    fixed: dict[str, float]
    measure: Measure

    def __post_init__(self) -> None:
        self.versions = versions(self.fit, *self.measure.also_calls)
        self.replays = 0 if self.versions else 2

    def __call__(self, sets: Arrays) -> Arrays:
        log = []
        rows = []
        traces: list[np.ndarray | None] = []
        for i, (seed, rng) in enumerate(self.measure.streams(sets["seed"])):
            test_set = take(sets, i)
            posterior, error, warnings, seconds = self._fit(test_set, seed)
            log.append((error, "".join(warnings[:1]), seconds))
            if posterior is None:
                traces.append(None)
                continue

            row = self.measure(posterior, test_set, rng)
            rows.append(row)
            # Enough of the fit to tell later whether the method still gives the same.
            traces.append(np.append(posterior.weights @ posterior.draws**2, row.pop("trace", [])))

        errors, first_warnings, times = map(np.array, zip(*log, strict=True))
        return self.measure.combine(rows, take(sets, errors == ""), rng) | {
            "index": sets["index"],
            "error": errors,
            "warning": first_warnings,
            "seconds": times,
            "trace": stacked(traces, "the method"),
        }

    def key(self) -> object:
        return [self.fit, self.versions, self.names, self.fixed, self.measure.key()]

    def spot_check(self, sets: Arrays, chunk: Arrays) -> tuple[Arrays, Arrays]:
        row = most_varied_row(chunk["trace"])
        return take(sets, row), {"trace": chunk["trace"][row]}

    def is_final(self, sets: Arrays, chunk: Arrays) -> bool:
        """A fit may have raised for a passing reason, such as a lack of memory."""
        raised = np.flatnonzero(~np.isin(chunk["error"], ["", _NO_DRAWS])).tolist()
        return all(self(take(sets, [i]))["error"][0] not in ("", _NO_DRAWS) for i in raised)

    def _fit(self, test_set: Arrays, seed: Seed) -> Fit:
        fit = (lambda *_: test_set["given"]) if self.fit is None else self.fit
        return fit_one(fit, test_set["data"], seed, self.names, self.fixed, self.measure.strict)
