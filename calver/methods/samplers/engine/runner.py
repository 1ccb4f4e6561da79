"""Simulating for one fit: the budget, the seeds, the workers and the cache."""

import threading
import time
from collections import deque
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any, Self

import numpy as np

from calver.compute.cache import CachedPool
from calver.compute.parallel import progress
from calver.compute.storage import PathLike
from calver.core.inputs.data_sets import Labels, listed, parts_of
from calver.core.inputs.observation import Observation
from calver.core.inputs.run_log import RunLog
from calver.core.inputs.simulators import Runs
from calver.core.seeds import Seed, as_integer, child
from calver.core.simulating import find_labels
from calver.methods.failure_region import FailureRegion
from calver.methods.samplers.engine.distances import (
    Distance,
    adapted_scale,
    distances,
    scatter,
    soften,
    spread,
)
from calver.methods.samplers.engine.measure import Measure, Task, shortened
from calver.methods.samplers.engine.space import Space

MAX_KEPT_OUTPUTS = 512
_SHORTENED_TO = 32  # what is kept of more outputs than that
_CHUNK_NUMBERS = 1_000_000
_WORTH_THREADS_SECONDS = 0.004
_RUNS_FOR_A_SCALE = 1000
_RUNS_FOR_A_SHARE = 4000
_BATCHES_REMEMBERED = 64


class NoMatchError(ValueError):
    """No simulation within the budget matched the data, so there is no posterior to give."""


class Runner:
    """Runs simulators against one data set. A result depends on the seed and run index alone.

    With `adapts`, the union distance's scales follow the particles: see `rescale`.
    """

    def __init__(
        self,
        models: Sequence[Runs],
        spaces: Sequence[Space],
        data: Any,
        seed: Seed,
        *,
        budget: int,
        distance: Distance,
        gaussian: bool,
        adapts: bool,
        workers: int | None,
        executor: Any,
        cache: PathLike | None,
    ) -> None:
        self.spaces, self.budget, self.used, self.adapts = spaces, budget, 0, adapts
        seed = as_integer(seed)
        self.rng = np.random.default_rng(child(seed, "sampler"))
        self._run_seeds = np.random.PCG64(child(seed, "runs"))

        observation = Observation.read(data, models[0].summary, lambda: self._labels(models[0]))
        self.observed, self.output_names = observation.values, observation.output_names
        if distance == "wmape" and not self.observed.any():
            raise ValueError(
                "wMAPE divides by the data's total, which is 0; use distance='euclidean'"
            )
        for runs in models:
            runs.missing = observation.missing
        self._tallies = [RunLog(runs, observation.shape) for runs in models]
        self.n_tolerances = distances(distance, self.observed.reshape(1, -1), self.observed).size
        self.has_few_outputs = self.observed.size <= MAX_KEPT_OUTPUTS
        self.n_kept = self.observed.size if self.has_few_outputs or adapts else _SHORTENED_TO
        self.scale: np.ndarray | float = 1.0
        self.success = np.ones(len(models))
        self._gaussian, self._needs_scale = gaussian, distance == "union"
        raw_size = sum(part.size for part in parts_of(observation.data).values())
        self._chunk_runs = max(_CHUNK_NUMBERS // max(raw_size, self.observed.size), 1)
        self._latest: list[tuple[np.ndarray, np.ndarray]] = []  # offsets, and their scatter
        self._tried: list[deque] = [deque(maxlen=_BATCHES_REMEMBERED) for _ in models]

        threads, self._cached = all(runs.suits_threads for runs in models), cache is not None
        measure = Measure(models, distance, observation)
        self._pool = CachedPool(
            measure, cache=cache, workers=workers, executor=executor, threads=threads
        )
        self._parallel = executor is not None or (workers or 1) > 1
        # Off the main thread, the caller is already spreading fits over the cores.
        on_main = threading.current_thread() is threading.main_thread()
        self._may_use_threads = threads and workers is None and on_main
        # Until it is timed, compiled code is taken to be quick, and a program slow.
        self._seconds_per_run = 0.0 if all(runs.compiled for runs in models) else 1.0
        self._cleanup = ExitStack()

    def __enter__(self) -> Self:
        self._cleanup.enter_context(self._pool)
        self._bar = self._cleanup.enter_context(progress("simulating", self.budget, "run"))
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._cleanup.close()
        # What the runs showed may be the reason why nothing matched.
        if kind is None or issubclass(kind, NoMatchError):
            for tally in self._tallies:
                tally.finish()

    @property
    def left(self) -> int:
        return self.budget - self.used

    @property
    def failed(self) -> int:
        return sum(tally.failed for tally in self._tallies)

    @property
    def made(self) -> int:
        return sum(tally.made for tally in self._tallies)

    def offsets(self, outputs: np.ndarray) -> np.ndarray:
        """Rows of kept outputs, less the data's."""
        return outputs - shortened(self.observed.reshape(1, -1), self.n_kept)

    def walls(self, model: int = 0) -> FailureRegion:
        return FailureRegion(*map(np.concatenate, zip(*self._tried[model], strict=True)))

    def find_scale(self) -> None:
        """For the union metric, measure each output's spread under the prior."""
        n = min(self.budget // 20, 200, self.left) // len(self.spaces)
        if self._needs_scale and n:
            size = self.observed.size
            outputs = np.concatenate(
                [self._from_prior(m, n, size) for m in range(len(self.spaces))]
            )
            self.scale = spread(outputs[np.isfinite(outputs).all(axis=1)])

    def rescale(self, outputs: np.ndarray) -> np.ndarray:
        """Take the scales from the runs made since the last call (Prangle 2017).

        Returns the distances of `outputs`, shape (particles, replicates, outputs), on those.
        """
        if self._latest:
            offsets, noise = map(np.concatenate, zip(*self._latest, strict=True))
            self.scale, self._latest = adapted_scale(offsets, noise, self.scale), []
        found = distances("union", outputs.reshape(-1, self.n_kept), self.observed, self.scale)
        return found.reshape(*outputs.shape[:2], 1)

    def find_success(self) -> None:
        """The share of each model's prior that gives a run. So far, every run was from a prior."""
        for model, tally in enumerate(self._tallies):
            affordable = min(self.budget // 5 // len(self.spaces), self.left // 2)
            if tally.failed and (n := min(_RUNS_FOR_A_SHARE - tally.made, affordable)) > 0:
                self._from_prior(model, n, self.n_kept)
            self.success[model] = 1 - tally.failed / max(tally.made, 1)

    def run(self, theta: np.ndarray, replicates: int, model: int = 0) -> tuple[np.ndarray, ...]:
        """Distances and outputs, of shape (rows, replicates, ...). Failed runs have NaN ones."""
        repeated = theta.repeat(replicates, axis=0)
        found, outputs = self._simulate(model, repeated, self.n_kept)
        if self.adapts:
            room = _RUNS_FOR_A_SCALE - sum(len(offsets) for offsets, _ in self._latest)
            if len(rows := np.flatnonzero(np.isfinite(found[:, 0]))[:room]) > 1:
                offsets = self.offsets(outputs[rows])
                self._latest.append((offsets, scatter(repeated[rows], offsets)))
        if self._gaussian:
            found = soften(found, self.rng)
        return tuple(x.reshape(len(theta), replicates, x.shape[1]) for x in (found, outputs))

    def _labels(self, runs: Runs) -> Labels | None:
        def paid_run() -> tuple[np.ndarray, np.ndarray]:
            self.used, space = self.used + 1, self.spaces[0]
            return space.theta(space.draw(1, self.rng)), self._run_seeds.random_raw(1)

        return find_labels(runs, paid_run, self.budget // 10)

    def _from_prior(self, model: int, n: int, kept: int) -> np.ndarray:
        space = self.spaces[model]
        return self._simulate(model, space.theta(space.draw(n, self.rng)), kept)[1]

    def _simulate(self, model: int, theta: np.ndarray, kept: int) -> tuple[np.ndarray, np.ndarray]:
        n, started, tally = len(theta), time.perf_counter(), self._tallies[model]
        assert n <= self.left, "every sampler sizes its requests to the budget"
        seeds = self._run_seeds.random_raw(n)
        if self._may_use_threads and n * self._seconds_per_run > _WORTH_THREADS_SECONDS:
            parallel = True
        else:
            parallel = self._parallel
        # Small pieces keep workers busy and an interrupt cheap.
        pieces = 32 if self._cached else 8 if parallel else 1
        most, first = min(-(-n // pieces), self._chunk_runs), self.used

        def task_of(rows: range) -> Task:
            part = slice(rows.start - first, rows.stop - first)
            return model, theta[part], seeds[part], self.scale, kept

        found, outputs = np.empty((n, self.n_tolerances)), np.empty((n, kept))
        wanted = range(first, first + n)
        for rows, chunk in self._pool.rows(task_of, wanted, most, self._bar, not parallel):
            part = slice(rows.start - first, rows.stop - first)
            found[part], outputs[part] = chunk["distances"], chunk["outputs"]
            tally.add(chunk, len(rows), int(np.isnan(found[part, 0]).sum()))
        if len(named := {tally.labels for tally in self._tallies} - {()}) > 1:
            raise ValueError(
                f"the models return {' and '.join(map(listed, named))}; give all the same names, "
                "in the same order"
            )
        self.used += n
        self._tried[model].append((theta, np.isnan(found[:, 0])))
        self._seconds_per_run = (time.perf_counter() - started) / n
        return found, outputs
