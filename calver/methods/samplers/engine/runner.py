"""Simulating for one fit: the budget, the seeds, the workers and the cache."""

import threading
import time
from collections import deque
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Self

import numpy as np

from calver.compute.cache import CachedPool
from calver.compute.parallel import progress
from calver.core.inputs.data_sets import Labels, labels_of, listed, parameter_values, parts_of
from calver.core.inputs.observation import Observation
from calver.core.inputs.run_log import RunLog
from calver.core.inputs.simulators import Runs
from calver.core.seeds import Seed, as_integer, child
from calver.core.simulating import find_labels
from calver.methods.failure_region import FailureRegion
from calver.methods.samplers.base import ABCSampler, as_tolerances, runs_of
from calver.methods.samplers.engine.distances import (
    adapted_scale,
    distances,
    scatter,
    soften,
    spread,
)
from calver.methods.samplers.engine.measure import Measure, Task, shortened
from calver.methods.samplers.engine.space import Region, Space

_MOST_KEPT_OUTPUTS = 512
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

    Parameters
    ----------
    samplers : sequence of ABCSampler
        One for each model. They differ only in their simulators and priors.
    data, seed
        As the user gave them.
    region : Region, optional
        What the priors are cut down to.
    scheduled : bool
        Whether the user has listed a tolerance for each generation.
    may_adapt : bool
        Whether the union distance's scales may follow the particles: see `rescale`.

    Attributes
    ----------
    target : ndarray
        The user's tolerance for each distance; zeros if there is none.
    aimed : bool
        Whether the user has said how close a match must be.
    reserve : int
        Runs of the budget that are held back, and do not count as `left`.
    """

    def __init__(
        self,
        samplers: Sequence[ABCSampler],
        data: object,
        seed: Seed,
        *,
        region: Region | None = None,
        scheduled: bool = False,
        may_adapt: bool = True,
    ) -> None:
        self.settings = settings = samplers[0]
        self.spaces = [Space(sampler.prior, region) for sampler in samplers]
        self.used = self.reserve = 0
        seed = as_integer(seed)
        self.rng = np.random.default_rng(child(seed, "sampler"))
        self._run_seeds = np.random.PCG64(child(seed, "runs"))

        models = [runs_of(sampler) for sampler in samplers]
        observation = Observation.read(data, settings.summary, lambda: self._labels(models[0]))
        self.observed = observation.values
        self.target = self._read_target(observation)
        self.aimed = scheduled or settings.tolerance is not None
        for runs in models:
            runs.missing = observation.missing

        # A tolerance that was given, or a Gaussian's standard deviation, needs fixed scales.
        fixed = self.aimed or settings.discrepancy == "gaussian"
        self.adapts = may_adapt and settings.distance == "union" and not fixed
        self.scale: np.ndarray | float = 1.0
        self._recent: list[tuple[np.ndarray, np.ndarray]] = []  # offsets, and their scatter
        self._wanted_for_scale = _RUNS_FOR_A_SCALE if self.adapts else 0

        self.has_few_outputs = self.observed.size <= _MOST_KEPT_OUTPUTS
        self.n_kept = self.observed.size if self.has_few_outputs or self.adapts else _SHORTENED_TO
        self.success = np.ones(len(models))
        self._logs = [RunLog(runs, observation.shape) for runs in models]
        self._tried: list[deque] = [deque(maxlen=_BATCHES_REMEMBERED) for _ in models]
        self._prepare_workers(models, observation)

    def __enter__(self) -> Self:
        self._cleanup = ExitStack()
        self._cleanup.enter_context(self._pool)
        self._bar = self._cleanup.enter_context(progress("simulating", self.settings.budget, "run"))
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._cleanup.close()
        # What the runs showed may be the reason why nothing matched.
        if kind is None or issubclass(kind, NoMatchError):
            for log in self._logs:
                log.finish()

    @property
    def left(self) -> int:
        return self.settings.budget - self.used - self.reserve

    @property
    def failed(self) -> int:
        return sum(log.failed for log in self._logs)

    @property
    def made(self) -> int:
        return sum(log.made for log in self._logs)

    def run(
        self, points: np.ndarray, replicates: int, model: int = 0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Distances and outputs, of shape (points, replicates, ...). Failed runs have NaN ones."""
        theta = self.spaces[model].theta(points).repeat(replicates, axis=0)
        found, outputs = self._simulate(model, theta, self.n_kept)

        rows = np.flatnonzero(np.isfinite(found[:, 0]))[: self._wanted_for_scale]
        if len(rows) > 1:
            offsets = self.offsets(outputs[rows])
            self._recent.append((offsets, scatter(theta[rows], offsets)))
            self._wanted_for_scale -= len(rows)

        if self.settings.discrepancy == "gaussian":
            found = soften(found, self.rng)
        shape = (len(points), replicates)
        return found.reshape(*shape, -1), outputs.reshape(*shape, self.n_kept)

    def offsets(self, outputs: np.ndarray) -> np.ndarray:
        """Rows of kept outputs, less the data's."""
        return outputs - shortened(self.observed.reshape(1, -1), self.n_kept)

    def failure_region(self, model: int) -> FailureRegion:
        """Where a model's recent runs have failed."""
        theta, failed = map(np.concatenate, zip(*self._tried[model], strict=True))
        return FailureRegion(theta, failed)

    def require_few_outputs(self, purpose: str) -> None:
        if not self.has_few_outputs:
            raise ValueError(
                f"{purpose} takes at most {_MOST_KEPT_OUTPUTS} outputs, not "
                f"{self.observed.size:,}; pass a shorter summary=, such as calver.binned"
            )

    def find_scale(self) -> None:
        """For the union distance, measure each output's spread under the prior."""
        count = len(self.spaces)
        n = min(self.settings.budget // 20, 200, self.left) // count
        if self.settings.distance == "union" and n:
            outputs = np.vstack([self._from_prior(m, n, self.observed.size) for m in range(count)])
            self.scale = spread(outputs[np.isfinite(outputs).all(axis=1)])

    def rescale(self, outputs: np.ndarray) -> np.ndarray:
        """Take the scales from the runs made since the last call (Prangle 2017).

        Returns the distances of `outputs`, shape (particles, replicates, outputs), on those.
        """
        if self._recent:
            offsets, noise = map(np.concatenate, zip(*self._recent, strict=True))
            self.scale = adapted_scale(offsets, noise, self.scale)
            self._recent = []
            self._wanted_for_scale = _RUNS_FOR_A_SCALE
        found = distances("union", outputs.reshape(-1, self.n_kept), self.observed, self.scale)
        return found.reshape(*outputs.shape[:2], 1)

    def fix_scale(self, scale: np.ndarray | float) -> None:
        """Keep this scale for all later runs."""
        self.scale = scale
        self._wanted_for_scale = 0

    def find_success(self) -> None:
        """The share of each model's prior that gives a run. So far, every run was from a prior."""
        allowance = self.settings.budget // 5 // len(self.spaces)
        for model, log in enumerate(self._logs):
            n = min(_RUNS_FOR_A_SHARE - log.made, allowance, self.left // 2)
            if log.failed and n > 0:
                self._from_prior(model, n, self.n_kept)
            self.success[model] = 1 - log.failed / max(log.made, 1)

    def _labels(self, runs: Runs) -> Labels | None:
        def paid_run() -> tuple[np.ndarray, np.ndarray]:
            self.used += 1
            return self._prior_draws(0, 1), self._run_seeds.random_raw(1)

        return find_labels(runs, paid_run, self.settings.budget // 10)

    def _read_target(self, observation: Observation) -> np.ndarray:
        distance = self.settings.distance
        if distance == "wmape" and not self.observed.any():
            raise ValueError(
                "wMAPE divides by the data's total, which is 0; use distance='euclidean'"
            )
        count = distances(distance, self.observed.reshape(1, -1), self.observed).size

        given = 0 if self.settings.tolerance is None else self.settings.tolerance
        labels = labels_of(given)
        if labels:
            given = parameter_values(given, observation.output_names or labels.names, "tolerance")
        return for_each_distance(as_tolerances("tolerance", given), count)

    def _prepare_workers(self, models: list[Runs], observation: Observation) -> None:
        settings = self.settings
        threads = all(runs.suits_threads for runs in models)
        self._pool = CachedPool(
            Measure(models, settings.distance, observation),
            cache=settings.cache,
            workers=settings.workers,
            executor=settings.executor,
            threads=threads,
        )
        raw_size = sum(part.size for part in parts_of(observation.data).values())
        self._chunk_runs = max(_CHUNK_NUMBERS // max(raw_size, self.observed.size), 1)

        self._parallel = settings.executor is not None or (settings.workers or 1) > 1
        # Off the main thread, the caller is already spreading fits over the cores.
        on_main = threading.current_thread() is threading.main_thread()
        self._may_use_threads = threads and settings.workers is None and on_main
        # Until it is timed, compiled code is taken to be quick, and a program slow.
        self._seconds_per_run = 0.0 if all(runs.compiled for runs in models) else 1.0

    def _prior_draws(self, model: int, n: int) -> np.ndarray:
        space = self.spaces[model]
        return space.theta(space.draw(n, self.rng))

    def _from_prior(self, model: int, n: int, kept: int) -> np.ndarray:
        return self._simulate(model, self._prior_draws(model, n), kept)[1]

    def _simulate(self, model: int, theta: np.ndarray, kept: int) -> tuple[np.ndarray, np.ndarray]:
        """The distances of a run at each row of `theta`, and `kept` of its outputs."""
        n = len(theta)
        assert n <= self.left, "every sampler sizes its requests to the budget"
        started = time.perf_counter()
        seeds = self._run_seeds.random_raw(n)

        worth_threads = self._may_use_threads and n * self._seconds_per_run > _WORTH_THREADS_SECONDS
        parallel = self._parallel or worth_threads
        # Small pieces keep workers busy and an interrupt cheap.
        pieces = 8 if parallel else 1
        if self.settings.cache is not None:
            pieces = 32
        most = min(-(-n // pieces), self._chunk_runs)

        def part_of(rows: range) -> slice:
            return slice(rows.start - self.used, rows.stop - self.used)

        def task_of(rows: range) -> Task:
            return model, theta[part_of(rows)], seeds[part_of(rows)], self.scale, kept

        found = np.empty((n, len(self.target)))
        outputs = np.empty((n, kept))
        wanted = range(self.used, self.used + n)
        for rows, chunk in self._pool.rows(task_of, wanted, most, self._bar, not parallel):
            found[part_of(rows)] = chunk["distances"]
            outputs[part_of(rows)] = chunk["outputs"]
            self._logs[model].add(chunk, len(rows), int(np.isnan(chunk["distances"][:, 0]).sum()))

        labels = {log.labels for log in self._logs} - {()}
        if len(labels) > 1:
            raise ValueError(
                f"the models return {' and '.join(map(listed, labels))}; give all the same names, "
                "in the same order"
            )
        self.used += n
        self._tried[model].append((theta, np.isnan(found[:, 0])))
        self._seconds_per_run = (time.perf_counter() - started) / n
        return found, outputs


def for_each_distance(tolerance: np.ndarray, count: int) -> np.ndarray:
    """`count` tolerances, from one or from that many."""
    if tolerance.size not in (1, count):
        raise ValueError(
            f"got {tolerance.size} tolerances for {count} distance(s); give one for each output "
            "with distance='intersection', or one for each generation as SMCABC(schedule=[...])"
        )
    return np.full(count, tolerance.ravel())
