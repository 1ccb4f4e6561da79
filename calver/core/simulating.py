"""Running a simulator many times. A run depends only on the seed and its index."""

from collections.abc import Callable
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from calver.compute.cache import map_chunks
from calver.compute.memory import fits_in_memory
from calver.compute.storage import Arrays, PathLike
from calver.core.prior import Prior, check_prior, draw
from calver.core.seeds import Seed, as_integer, child, generators, run_seeds
from calver.core.simulations import Simulations
from calver.core.summaries import Summary, summarise
from calver.core.validate import whole_number

Simulator = Callable[[np.ndarray, np.random.Generator], ArrayLike]

_MAX_CHUNK_RUNS = 2048
_MAX_CHUNK_BYTES = 16_000_000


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
) -> Simulations:
    """Draw `n` parameter sets from the prior and run the simulator once at each.

    The keywords are those of `simulate_at`.
    """
    prior, n, seed = check_prior(prior), whole_number("n", n), as_integer(seed)
    fits_in_memory(f"the parameters of {n:,} runs", n * (32 * len(prior) + 8), "ask for fewer")
    theta = draw(prior, n, child(seed, "prior"))
    data = simulate_at(
        simulator,
        theta,
        seed=seed,
        workers=workers,
        executor=executor,
        summary=summary,
        cache=cache,
    )
    return Simulations(prior, theta, data)


def simulate_at(
    simulator: Simulator,
    theta: ArrayLike,
    *,
    seed: Seed,
    workers: int | None = None,
    executor: Any = None,
    summary: Summary | None = None,
    cache: PathLike | None = None,
) -> np.ndarray:
    """Run the simulator once at each row of `theta`, and return the data sets stacked.

    `summary` keeps only `summary(data set)` of each run, which saves memory.
    `cache` is a folder: finished chunks are stored there, and a repeated call resumes from them.
    Simulators with a compiled `batch` use every core; plain functions run here unless `workers`
    (processes) or `executor` (Dask or `concurrent.futures`) says otherwise.
    """
    if not callable(simulator):
        raise TypeError(f"simulator must be a function (theta, rng) -> array, not {simulator!r}")
    theta = np.asarray(theta, dtype=float)
    if theta.ndim != 2 or not theta.size:
        raise ValueError(f"theta must have shape (runs, parameters), not {theta.shape}")
    if not np.isfinite(theta).all():
        raise ValueError(f"theta holds {theta[~np.isfinite(theta)][0]}; give finite numbers")
    n, seeds = len(theta), run_seeds(as_integer(seed), len(theta))
    run = partial(_run_chunk, simulator, summary)

    # One run alone tells the size of the whole request before any of it is taken.
    (first,) = map_chunks(run, [(theta[:1], seeds[:1])], cache=cache)
    advice = "ask for fewer runs, or pass summary= to keep less of each"
    fits_in_memory(f"{n:,} runs", n * first["data"].nbytes, advice)
    size = _chunk_size(n, int(first["raw_bytes"]))
    tasks = [(theta[i : i + size], seeds[i : i + size]) for i in range(1, n, size)]
    rest = map_chunks(
        run,
        tasks,
        cache=cache,
        label=f"{n:,} runs",
        workers=workers,
        executor=executor,
        threads=hasattr(simulator, "batch"),
    )

    data, filled = np.empty((n, *first["data"].shape[1:]), first["data"].dtype), 0
    for chunk in chain([first], rest):
        block = chunk["data"]
        _require_same_shape([data.shape[1:], block.shape[1:]])
        data = data.astype(np.result_type(data, block), copy=False)
        data[filled : filled + len(block)] = block
        filled += len(block)
    return data


def run_batch(simulator: Simulator, theta: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    """One run for each row and seed, in this thread; through `simulator.batch` if it has one."""
    if hasattr(simulator, "batch"):
        data = np.asarray(simulator.batch(theta, seeds))
        if data.shape[:1] != (len(theta),):
            raise ValueError(f"batch returned shape {data.shape} for {len(theta)} rows of theta")
    else:
        # Copies, because a simulator may write to its argument or reuse its output buffer.
        rows = zip(theta.copy(), generators(seeds), strict=True)
        runs = [np.array(simulator(row, rng)) for row, rng in rows]
        _require_same_shape([run.shape for run in runs])
        data = np.array(runs)
    if data.dtype.kind not in "biuf":
        raise TypeError(f"the simulator must return an array of numbers, not {data[0]!r}")
    return data


def _run_chunk(
    simulator: Simulator, summary: Summary | None, task: tuple[np.ndarray, np.ndarray]
) -> Arrays:
    data = run_batch(simulator, *task)
    return {"data": summarise(summary, data), "raw_bytes": np.array(data.nbytes)}


def _chunk_size(n: int, run_bytes: int) -> int:
    """A power of two, so that requests of similar size share their cached chunks."""
    most = min(n // 64, _MAX_CHUNK_RUNS, _MAX_CHUNK_BYTES // max(run_bytes, 1))
    return 1 << max(most.bit_length() - 1, 0)


def _require_same_shape(shapes: list[tuple[int, ...]]) -> None:
    if len(distinct := list(dict.fromkeys(shapes))) > 1:
        raise ValueError(
            f"the simulator returned shapes {distinct[0]} and {distinct[1]}; "
            "every run must have the same shape, so pad short ones"
        )
