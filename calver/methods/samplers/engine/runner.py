"""Simulating for one fit: the budget, the seeds, the workers and the cache."""

import threading
import time
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from calver.compute.cache import CachedPool
from calver.compute.parallel import progress
from calver.compute.storage import Arrays, PathLike
from calver.core.seeds import Seed, as_integer, child
from calver.core.simulating import Simulator, run_batch
from calver.core.summaries import Summary, summarise
from calver.methods.samplers.engine.distances import Distance, distances, soften, spread
from calver.methods.samplers.engine.space import Space

MAX_KEPT_OUTPUTS = 512
_LARGEST_OUTPUT = 1e150  # beyond it squares overflow, so the run counts as failed
_CHUNK_NUMBERS = 1_000_000
_WORTH_THREADS_SECONDS = 0.004

# The model, its parameters, the seeds, each output's scale, and whether to send outputs back.
_Task = tuple[int, np.ndarray, np.ndarray, np.ndarray | float, bool]


@dataclass
class _Measure:
    """What a worker does. Long outputs are reduced to distances before they travel."""

    simulators: Sequence[Simulator]
    summary: Summary | None
    distance: Distance
    observed: np.ndarray

    def __call__(self, task: _Task) -> Arrays:
        model, theta, seeds, scale, keep_outputs = task
        outputs = summarise(self.summary, run_batch(self.simulators[model], theta, seeds))
        if outputs[0].squeeze().shape != self.observed.squeeze().shape:
            raise ValueError(
                f"a simulation has shape {outputs.shape[1:]} and the data {self.observed.shape}, "
                "after any summary; give the data in the shape that the simulator returns"
            )
        outputs = outputs.reshape(len(theta), -1).astype(float)
        finite = (np.abs(outputs) < _LARGEST_OUTPUT).all(axis=1)
        outputs[~finite] = np.nan
        found = np.full((len(theta), 1), np.nan)
        if finite.any():
            measured = distances(self.distance, outputs[finite], self.observed, scale)
            found = found.repeat(measured.shape[1], axis=1)
            found[finite] = measured
            found[~np.isfinite(found).all(axis=1)] = np.nan
        return {"distances": found, "outputs": outputs if keep_outputs else outputs[:, :0].copy()}


class Runner:
    """Runs simulators against one data set. A result depends on the seed and run index alone."""

    def __init__(
        self,
        simulators: Sequence[Simulator],
        spaces: Sequence[Space],
        data: ArrayLike,
        seed: Seed,
        *,
        budget: int,
        summary: Summary | None,
        distance: Distance,
        gaussian: bool,
        workers: int | None,
        executor: Any,
        cache: PathLike | None,
    ) -> None:
        self.spaces, self.budget, self.used, self.failed = spaces, budget, 0, 0
        self.observed = _observed(data, summary, distance)
        self.n_tolerances = distances(distance, self.observed.reshape(1, -1), self.observed).size
        self.n_kept = self.observed.size if self.observed.size <= MAX_KEPT_OUTPUTS else 0
        self.scale: np.ndarray | float = 1.0
        seed = as_integer(seed)
        self.rng = np.random.default_rng(child(seed, "sampler"))
        self._run_seeds = np.random.PCG64(child(seed, "runs"))
        self._gaussian, self._needs_scale = gaussian, distance == "union"
        self._chunk_runs = max(_CHUNK_NUMBERS // max(np.size(data), self.observed.size), 1)

        self._measure = _Measure(simulators, summary, distance, self.observed)
        self._cached = cache is not None
        threads = all(hasattr(simulator, "batch") for simulator in simulators)
        self._pool = CachedPool(
            self._measure, cache=cache, workers=workers, executor=executor, threads=threads
        )
        self._parallel = executor is not None or (workers or 1) > 1
        # Off the main thread, the caller is already spreading fits over the cores.
        on_main = threading.current_thread() is threading.main_thread()
        self._may_use_threads = threads and workers is None and on_main
        self._seconds_per_run = 0.0
        self._cleanup = ExitStack()

    def __enter__(self) -> Self:
        self._cleanup.enter_context(self._pool)
        self._bar = self._cleanup.enter_context(progress("simulating", self.budget, "run"))
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    @property
    def left(self) -> int:
        return self.budget - self.used

    def find_scale(self) -> None:
        """For the union metric, measure each output's spread under the prior."""
        n = min(self.budget // 20, 200) // len(self.spaces)
        if self._needs_scale and n:
            pilots = [
                self._simulate(model, space.theta(space.draw(n, self.rng)), True)[1]
                for model, space in enumerate(self.spaces)
            ]
            outputs = np.concatenate(pilots)
            self.scale = spread(outputs[np.isfinite(outputs).all(axis=1)])

    def run(self, theta: np.ndarray, replicates: int, model: int = 0) -> tuple[np.ndarray, ...]:
        """Distances and outputs, of shape (rows, replicates, ...). Failed runs have NaN ones."""
        found, outputs = self._simulate(model, theta.repeat(replicates, axis=0), self.n_kept > 0)
        if self._gaussian:
            found = soften(found, self.rng)
        return tuple(x.reshape(len(theta), replicates, x.shape[1]) for x in (found, outputs))

    def _simulate(self, model: int, theta: np.ndarray, keep: bool) -> tuple[np.ndarray, np.ndarray]:
        n, started = len(theta), time.perf_counter()
        assert n <= self.left, "every sampler sizes its requests to the budget"
        seeds = self._run_seeds.random_raw(n)
        if self._may_use_threads and n * self._seconds_per_run > _WORTH_THREADS_SECONDS:
            parallel = True
        else:
            parallel = self._parallel
        # Small pieces keep workers busy, the bar moving and an interrupt cheap.
        slow = not 0 < n * self._seconds_per_run < 1
        pieces = 32 if self._cached or slow else 8 if parallel else 1
        size = min(-(-n // pieces), self._chunk_runs)
        tasks = [
            (model, theta[i : i + size], seeds[i : i + size], self.scale, keep)
            for i in range(0, n, size)
        ]
        found = np.empty((n, self.n_tolerances))
        outputs = np.empty((n, self.observed.size if keep else 0))
        for i, chunk in zip(range(0, n, size), self._pool.chunks(tasks, not parallel), strict=True):
            found[i : i + size], outputs[i : i + size] = chunk["distances"], chunk["outputs"]
            self._bar.update(len(chunk["outputs"]))
        self.used += n
        self.failed += int(np.isnan(found[:, 0]).sum())
        self._seconds_per_run = (time.perf_counter() - started) / n
        return found, outputs


def _observed(data: ArrayLike, summary: Summary | None, distance: Distance) -> np.ndarray:
    data = np.array(data)
    if data.dtype.kind not in "biuf" or not data.size:
        raise TypeError(f"data must be an array of numbers, not {data!r}")
    observed = np.array(summarise(summary, data[None])[0], dtype=float)
    if not (observed.size and np.isfinite(observed).all()):
        raise ValueError(
            f"the data's summary is {observed}, and must be finite numbers; "
            "pass a summary= that leaves out the missing entries"
        )
    if distance == "wmape" and not observed.any():
        raise ValueError("wMAPE divides by the data's total, which is 0; use distance='euclidean'")
    return observed
