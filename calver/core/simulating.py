"""Running a simulator many times. A run depends only on the seed and its index."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import Unpack

import numpy as np

from calver.compute.cache import CachedPool, Resources
from calver.compute.memory import fits_in_memory
from calver.compute.notices import collected
from calver.compute.parallel import ExecutorLike, progress
from calver.compute.storage import Arrays, PathLike
from calver.core.inputs.data_sets import (
    Data,
    Labels,
    failed_rows,
    labels_of,
    parameter_values,
    unequal_shapes,
)
from calver.core.inputs.run_log import RunLog
from calver.core.inputs.simulators import Runs, Simulator, Task, own_names
from calver.core.layout import DataLayout, checked
from calver.core.prior import Prior, PriorLike
from calver.core.seeds import Seed, as_integer, child, run_seeds
from calver.core.simulations import Simulations
from calver.core.summaries import Summary
from calver.core.validate import whole_number

_MAX_CHUNK_RUNS = 2048
_MAX_CHUNK_BYTES = 16_000_000
_MOST_FIRST_RUNS = 64  # made one by one, until one works
_ADVICE = "ask for fewer runs, or pass summary= to keep less of each"


def simulate(
    simulator: Simulator,
    prior: PriorLike,
    n: int,
    *,
    seed: Seed,
    workers: int | None = None,
    executor: ExecutorLike | None = None,
    summary: Summary | None = None,
    cache: PathLike | None = None,
    on_error: str = "raise",
    layout: DataLayout | None = None,
) -> Simulations:
    """Draw parameters from the prior, and run the simulator once at each.

    Parameters
    ----------
    simulator : callable
        As in `simulate_at`.
    prior : Prior or dict
        Name -> distribution, in the order of `theta`.
    n : int
        The number of runs. A run depends only on the seed and its index, and not on `n`.
    seed, workers, executor, summary, cache, on_error
        As in `simulate_at`.
    layout : DataLayout, optional
        Which axis of a data set, after any summary, is time or holds unordered rows. By default
        it is inferred from the runs.

    Returns
    -------
    Simulations
        The parameters and the data. Failed runs stay in, as NaN.

    Examples
    --------
    >>> import calver
    >>> from scipy import stats
    >>> week = lambda theta, rng: rng.poisson(theta[0], 7)
    >>> calver.simulate(week, {"rate": stats.gamma(2, scale=5)}, 100, seed=1)
    Simulations(100 runs of rate; each of shape (7,))
    """
    prior = Prior(prior)
    seed = as_integer(seed)
    theta = prior.sample(whole_number("n", n), child(seed, "prior"))
    runs = Runs(simulator, summary, list(prior), on_error, wide=False)
    data, labels = run_at(
        runs, theta, seed, layout=layout, workers=workers, executor=executor, cache=cache
    )
    layout = checked(layout, data.shape[1:], None if summary else labels)
    with collected():  # theta does follow the prior, even where floats cannot show it
        return Simulations(prior, theta, data, layout=layout)


def simulate_at(
    simulator: Simulator,
    theta: Data,
    *,
    seed: Seed,
    workers: int | None = None,
    executor: ExecutorLike | None = None,
    summary: Summary | None = None,
    cache: PathLike | None = None,
    on_error: str = "raise",
) -> np.ndarray:
    """Run the simulator once at each row of `theta`.

    Parameters
    ----------
    simulator : callable
        `simulator(theta, rng)` takes one row of parameters and a `numpy.random.Generator`. It
        returns numbers, an array, a dict or a DataFrame; or NaN, if the run fails.
    theta : array_like or DataFrame
        Shape (runs, parameters). A table is matched by name to a simulator that has a `.prior`.
    seed : int or numpy.random.Generator
        The same seed gives the same result, on any number of workers.
    workers : int, optional
        How many runs to make at once. A plain function runs on processes, and by default in this
        one alone. A `Program` or a compiled `batch` runs on threads, by default one for each core.
    executor : Dask client or concurrent.futures.Executor, optional
        Where to run, in place of `workers`.
    summary : callable, optional
        Only `summary(data set)` of each run is kept, which saves memory.
    cache : str or Path, optional
        A folder. Finished work is stored there, and a repeated call resumes from it.
    on_error : {"raise", "fail"}, default "raise"
        Whether a run that raises stops the work, or counts as failed, like a NaN.

    Returns
    -------
    ndarray
        The data sets, stacked along the first axis.

    Examples
    --------
    >>> import calver
    >>> week = lambda theta, rng: rng.poisson(theta[0], 7)
    >>> calver.simulate_at(week, [[5.0], [20.0]], seed=1).shape
    (2, 7)
    """
    labels = labels_of(theta)
    names = own_names(simulator) or (list(labels.names) if labels else [])
    rows = parameter_values(theta, names)
    if rows.ndim != 2 or not rows.size:
        raise ValueError(f"theta must have shape (runs, parameters), not {rows.shape}")
    if not np.isfinite(rows).all():
        raise ValueError(f"theta holds {rows[~np.isfinite(rows)][0]}; give finite numbers")

    known = names if len(names) == rows.shape[1] else None
    runs = Runs(simulator, summary, known, on_error, wide=False)
    return run_at(runs, rows, seed, workers=workers, executor=executor, cache=cache)[0]


def run_at(
    runs: Runs,
    theta: np.ndarray,
    seed: Seed,
    observed_shape: str | None = None,
    layout: DataLayout | None = None,
    **resources: Unpack[Resources],
) -> tuple[np.ndarray, Labels | None]:
    """The runs' summaries, and the simulator's labels.

    Runs that do not suit the `shape_of` the observed data, or a stated layout, are refused early.
    """
    n = len(theta)
    seeds = run_seeds(as_integer(seed), n)
    log = RunLog(runs, observed_shape)

    def task_of(rows: range) -> Task:
        return theta[rows.start : rows.stop], seeds[rows.start : rows.stop]

    def logged(pieces: Iterable[tuple[range, Arrays]]) -> Iterator[tuple[range, Arrays]]:
        for rows, chunk in pieces:
            log.add(chunk, len(rows), int(failed_rows(chunk["data"]).sum()))
            yield rows, chunk

    pool = CachedPool(runs, threads=runs.suits_threads, **resources)
    with pool, progress(f"{n:,} runs", n, "run") as bar:
        # One run that works tells the size of the whole request before any of it is taken.
        first: list[tuple[range, Arrays]] = []
        while len(first) < min(n, _MOST_FIRST_RUNS) and log.made == log.failed:
            rows = range(len(first), len(first) + 1)
            (chunk,) = pool.chunks([task_of(rows)], here=True, bar=bar)
            first += logged([(rows, chunk)])
            pool.start_anew()
        data = _allocate(n, chunk["data"])
        labels = runs.labels(chunk)
        if log.made > log.failed:
            checked(layout, data.shape[1:], None if runs.summary else labels)

        most = _chunk_size(n, int(chunk["raw_bytes"]))
        rest = logged(pool.rows(task_of, range(len(first), n), most, bar))
        for rows, chunk in chain(first, rest):
            block = chunk["data"]
            if block.shape[1:] != data.shape[1:]:
                if failed_rows(block).all():
                    block = np.array(np.nan)
                elif failed_rows(data[: rows.start]).all():  # the shape was not known until now
                    data = _allocate(n, block.astype(float))
                    data[: rows.start] = np.nan
                    labels = runs.labels(chunk)
                else:
                    raise unequal_shapes(runs.source, data.shape[1:], block.shape[1:])
            dtype = np.result_type(data, block)
            if dtype != data.dtype:
                fits_in_memory(f"{n:,} runs", data.size * dtype.itemsize, _ADVICE)
                data = data.astype(dtype)
            data[rows.start : rows.stop] = block
    log.finish()
    return data, labels


def find_labels(runs: Runs, next_task: Callable[[], Task], tries: int) -> Labels | None:
    """The simulator's labels, from the first run that works."""
    if runs.compiled:
        return runs.labels({})
    chunk = Arrays()
    log = RunLog(runs)
    for _ in range(min(tries, _MOST_FIRST_RUNS)):
        chunk = runs(next_task())
        if not failed_rows(chunk["data"])[0]:
            break
        log.add(chunk, 1, 1)
    return runs.labels(chunk)


def _allocate(n: int, like: np.ndarray) -> np.ndarray:
    fits_in_memory(f"{n:,} runs", n * like[0].nbytes, _ADVICE)
    return np.empty((n, *like.shape[1:]), like.dtype)


def _chunk_size(n: int, run_bytes: int) -> int:
    """A power of two, so that requests of other sizes are cut in the same places."""
    most = min(n // 64, _MAX_CHUNK_RUNS, _MAX_CHUNK_BYTES // max(run_bytes, 1))
    return 1 << max(most.bit_length() - 1, 0)
