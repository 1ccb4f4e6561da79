"""Running a simulator many times. A run depends only on the seed and its index."""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import Any

import numpy as np

from calver.compute.cache import CachedPool
from calver.compute.memory import fits_in_memory
from calver.compute.notices import collected
from calver.compute.parallel import progress
from calver.compute.storage import Arrays, PathLike
from calver.core.inputs.data_sets import (
    Labels,
    failed_rows,
    labels_of,
    parameter_values,
    unequal_shapes,
)
from calver.core.inputs.observed import Observation
from calver.core.inputs.priors import check_prior
from calver.core.inputs.run_log import RunLog
from calver.core.inputs.simulators import Runs, Simulator, Task, own_names
from calver.core.prior import Prior, draw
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
    prior: Prior,
    n: int,
    *,
    seed: Seed,
    workers: int | None = None,
    executor: Any = None,
    summary: Summary | None = None,
    cache: PathLike | None = None,
    on_error: str = "raise",
) -> Simulations:
    """Draw `n` parameter sets from the prior and run the simulator once at each.

    The keywords are those of `simulate_at`.
    """
    prior, n, seed = check_prior(prior), whole_number("n", n), as_integer(seed)
    fits_in_memory(f"the parameters of {n:,} runs", n * (32 * len(prior) + 8), "ask for fewer")
    theta = draw(prior, n, child(seed, "prior"))
    runs = Runs(simulator, summary, list(prior), on_error, wide=False)
    data, labels = run_at(runs, theta, seed, workers=workers, executor=executor, cache=cache)
    with collected():  # theta does follow the prior, even where floats cannot show it
        simulations = Simulations(prior, theta, data)
    simulations._labels = None if summary else labels
    return simulations


def simulate_at(
    simulator: Simulator,
    theta: Any,
    *,
    seed: Seed,
    workers: int | None = None,
    executor: Any = None,
    summary: Summary | None = None,
    cache: PathLike | None = None,
    on_error: str = "raise",
) -> np.ndarray:
    """Run the simulator once at each row of `theta`, and return the data sets stacked.

    `summary` keeps only `summary(data set)` of each run, which saves memory.
    `cache` is a folder: finished chunks are stored there, and a repeated call resumes from them.
    A `Program` or a compiled `batch` uses every core; plain functions run here unless `workers`
    (processes) or `executor` (Dask or `concurrent.futures`) says otherwise.
    A run that raises stops the work, unless `on_error="fail"` counts it as failed, like a NaN.
    """
    labels = labels_of(theta)
    names = own_names(simulator) or (list(labels.names) if labels else [])
    theta = parameter_values(theta, names)
    if theta.ndim != 2 or not theta.size:
        raise ValueError(f"theta must have shape (runs, parameters), not {theta.shape}")
    if not np.isfinite(theta).all():
        raise ValueError(f"theta holds {theta[~np.isfinite(theta)][0]}; give finite numbers")
    known = names if len(names) == theta.shape[1] else None
    runs = Runs(simulator, summary, known, on_error, wide=False)
    return run_at(runs, theta, seed, workers=workers, executor=executor, cache=cache)[0]


def run_at(
    runs: Runs, theta: np.ndarray, seed: Seed, observed: Observation | None = None, **where: Any
) -> tuple[np.ndarray, Labels | None]:
    """The runs' summaries, and the simulator's labels. Raw shapes are compared with `observed`."""
    n, seeds = len(theta), run_seeds(as_integer(seed), len(theta))
    tally = RunLog(runs, observed)

    def task_of(rows: range) -> Task:
        return theta[rows.start : rows.stop], seeds[rows.start : rows.stop]

    def counted(pieces: Iterable[tuple[range, Arrays]]) -> Iterator[tuple[range, Arrays]]:
        for rows, chunk in pieces:
            tally.add(chunk, len(rows), int(failed_rows(chunk["data"]).sum()))
            yield rows, chunk

    pool = CachedPool(runs, threads=runs.suits_threads, **where)
    with pool, progress(f"{n:,} runs", n, "run") as bar:
        # One run that works tells the size of the whole request before any of it is taken.
        first: list[tuple[range, Arrays]] = []
        while len(first) < min(n, _MOST_FIRST_RUNS) and tally.made == tally.failed:
            rows = range(len(first), len(first) + 1)
            (chunk,) = pool.chunks([task_of(rows)], here=True, bar=bar)
            first += counted([(rows, chunk)])
            pool.start_anew()
        model = first[-1][1]
        data, labels = _room(n, model["data"]), runs.labels(model)
        most = _chunk_size(n, int(model["raw_bytes"]))

        for rows, chunk in chain(
            first, counted(pool.rows(task_of, range(len(first), n), most, bar))
        ):
            if (block := chunk["data"]).shape[1:] != data.shape[1:]:
                if failed_rows(block).all():
                    block = np.array(np.nan)
                elif failed_rows(data[: rows.start]).all():  # the shape was not known until now
                    data, labels = _room(n, block.astype(float)), runs.labels(chunk)
                    data[: rows.start] = np.nan
                else:
                    what = "the summary" if runs.summary else "the simulator"
                    raise unequal_shapes(what, data.shape[1:], block.shape[1:])
            if (dtype := np.result_type(data, block)) != data.dtype:
                fits_in_memory(f"{n:,} runs", data.size * dtype.itemsize, _ADVICE)
                data = data.astype(dtype)
            data[rows.start : rows.stop] = block
    tally.finish()
    return data, labels


def find_labels(runs: Runs, next_task: Callable[[], Any], tries: int) -> Labels | None:
    """The simulator's labels, from the first run that works."""
    chunk, tally = Arrays(), RunLog(runs)
    for _ in range(0 if runs.compiled else min(tries, _MOST_FIRST_RUNS)):
        if not failed_rows((chunk := runs(next_task()))["data"])[0]:
            break
        tally.add(chunk, 1, 1)
    return runs.labels(chunk)


def _room(n: int, like: np.ndarray) -> np.ndarray:
    fits_in_memory(f"{n:,} runs", n * like[0].nbytes, _ADVICE)
    return np.empty((n, *like.shape[1:]), like.dtype)


def _chunk_size(n: int, run_bytes: int) -> int:
    """A power of two, as in release 0.1, whose stored chunks are found by it."""
    most = min(n // 64, _MAX_CHUNK_RUNS, _MAX_CHUNK_BYTES // max(run_bytes, 1))
    return 1 << max(most.bit_length() - 1, 0)
