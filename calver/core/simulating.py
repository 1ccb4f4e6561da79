"""Running a simulator many times. A run depends only on the seed and its index."""

from collections.abc import Callable, Mapping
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
from calver.core.inputs.simulators import Runs, Simulator
from calver.core.inputs.tally import Tally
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
    Simulators with a compiled `batch` use every core; plain functions run here unless `workers`
    (processes) or `executor` (Dask or `concurrent.futures`) says otherwise.
    A run that raises stops the work, unless `on_error="fail"` counts it as failed, like a NaN.
    """
    own, labels = getattr(simulator, "prior", None), labels_of(theta)
    names = list(own) if isinstance(own, Mapping) else list(labels.names) if labels else []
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
    tally, filled = Tally(runs.summary is not None, observed), 0
    with CachedPool(runs, threads=runs.compiled, **where) as pool:
        # One run that works tells the size of the whole request before any of it is taken.
        first: list[Arrays] = []
        for i in range(min(n, _MOST_FIRST_RUNS)):
            first += pool.chunks([(theta[i : i + 1], seeds[i : i + 1])], here=True)
            pool.start_anew()
            if not failed_rows(first[-1]["data"])[0]:
                break
        data, labels = _room(n, first[-1]["data"]), runs.labels(first[-1])
        size = _chunk_size(n, int(first[-1]["raw_bytes"]))
        tasks = [(theta[i : i + size], seeds[i : i + size]) for i in range(len(first), n, size)]

        with progress(f"{n:,} runs", n, "run") as bar:
            for chunk in chain(first, pool.chunks(tasks)):
                block, rows = chunk["data"], slice(filled, filled + len(chunk["data"]))
                failed = failed_rows(block)
                tally.add(chunk, len(block), int(failed.sum()))
                if block.shape[1:] != data.shape[1:]:
                    if failed.all():
                        block = np.array(np.nan)
                    elif failed_rows(data[:filled]).all():  # the shape was not known until now
                        data, labels = _room(n, block.astype(float)), runs.labels(chunk)
                        data[:filled] = np.nan
                    else:
                        what = "the summary" if runs.summary else "the simulator"
                        raise unequal_shapes(what, data.shape[1:], block.shape[1:])
                if (dtype := np.result_type(data, block)) != data.dtype:
                    fits_in_memory(f"{n:,} runs", data.size * dtype.itemsize, _ADVICE)
                    data = data.astype(dtype)
                data[rows], filled = block, rows.stop
                bar.update(len(failed))
    tally.finish()
    return data, labels


def find_labels(runs: Runs, next_task: Callable[[], Any], tries: int) -> Labels | None:
    """The simulator's labels, from the first run that works."""
    chunk: Arrays = {}
    for _ in range(0 if runs.compiled else min(tries, _MOST_FIRST_RUNS)):
        if not failed_rows((chunk := runs(next_task()))["data"])[0]:
            break
    return runs.labels(chunk)


def _room(n: int, like: np.ndarray) -> np.ndarray:
    fits_in_memory(f"{n:,} runs", n * like[0].nbytes, _ADVICE)
    return np.empty((n, *like.shape[1:]), like.dtype)


def _chunk_size(n: int, run_bytes: int) -> int:
    """A power of two, so that requests of similar size share their cached chunks."""
    most = min(n // 64, _MAX_CHUNK_RUNS, _MAX_CHUNK_BYTES // max(run_bytes, 1))
    return 1 << max(most.bit_length() - 1, 0)
