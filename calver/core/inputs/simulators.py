"""Calling a user's simulator, and reading whatever it returns."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calver.compute.cache import Work, variety, versions
from calver.compute.storage import Arrays
from calver.core.inputs import randomness
from calver.core.inputs.data_sets import (
    Labels,
    as_numbers,
    failed_rows,
    has_failed,
    labels_of,
    listed,
    names_in,
    numbers_or_none,
    shape_of,
    stacked,
)
from calver.core.inputs.missing import MissingMask
from calver.core.inputs.run_log import WARNINGS, ChunkLog, FailedRun
from calver.core.inputs.summarising import BUILT_IN, check_summary, summarise, summarise_one
from calver.core.programs import Program
from calver.core.summaries import Summary
from calver.core.validate import one_of

Simulator = Callable[[np.ndarray, np.random.Generator], object]
Task = tuple[np.ndarray, np.ndarray]  # rows of theta, and a seed for each

_ROWS_SEARCHED = 32
_PLAIN = (int, float, list, tuple, np.generic, np.ndarray)


@dataclass
class Runs(Work):
    """Makes the runs of a task, and returns their summaries as `data`, with their `ChunkLog`.

    `names` are those of theta's columns. `wide` is as in `summarise`.
    """

    simulator: Simulator
    summary: Summary | None = None
    names: Sequence[str] | None = None
    on_error: str = "raise"
    missing: MissingMask | None = None
    wide: bool = True

    def __post_init__(self) -> None:
        if not callable(self.simulator):
            raise TypeError(
                f"simulator must be a function (theta, rng) -> array, not {self.simulator!r}"
            )
        check_summary(self.summary)
        one_of("on_error", self.on_error, ("raise", "fail"))
        self.replays = 0 if versions(self.simulator) else 2
        self.compiled = hasattr(self.simulator, "batch")
        self.source = "the summary" if self.summary else "the simulator"  # of `data`, in messages
        self.suits_threads = self.compiled or getattr(self.simulator, "releases_gil", False)
        self.has_worked = False  # as far as a `RunLog` has seen

        # A model that brings its own names reads theta in that order, whatever the user's is.
        own = own_names(self.simulator)
        names = list(self.names or ())
        same_names = own and set(own) == set(names)
        self._order = [names.index(name) for name in own] if same_names else slice(None)
        if isinstance(self.simulator, Program) and names and not same_names:
            raise ValueError(
                f"the program takes {listed(own)}, but the prior has {listed(names)}; give "
                "Program(..., names=prior)"
            )

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_monitor"}

    def key(self) -> object:
        simulator = [self.simulator, versions(self.simulator), self._order]
        wide = self.wide and self.summary not in (None, *BUILT_IN)
        return ["runs", *simulator, self.summary, self.missing, wide]

    def __call__(self, task: Task) -> Arrays:
        log = ChunkLog()
        try:
            batch = self._call_batch(*task) if self.compiled else None
        except Exception:  # the runs are made one by one, to find which raised
            batch = None
        runs = self._each(*task, log) if batch is None else _as_stack(batch, len(task[0]))

        if isinstance(runs, np.ndarray):
            log.raw_bytes = runs.nbytes
            data = self._summarised(runs, log)
        else:
            data = stacked(runs, self.source)
        return log.arrays() | {"data": data}

    def spot_check(self, task: Task, chunk: Arrays) -> tuple[Task, Arrays]:
        row = most_varied_row(chunk["data"])
        return (task[0][row], task[1][row]), {"data": chunk["data"][row]}

    def is_final(self, task: Task, chunk: Arrays) -> bool:
        """A run may have raised for a passing reason, such as a lack of memory."""
        if "raised" not in chunk:
            return True
        rows = chunk["raised"]
        again = self((task[0][rows], task[1][rows]))
        return len(again.get("raised", [])) == len(rows)

    def has_failures(self, chunk: Arrays) -> bool:
        return "raised" in chunk

    def labels(self, chunk: Arrays) -> Labels | None:
        """The names that the simulator gives to its outputs."""
        if "labels" in chunk:
            kind, names = json.loads(chunk["labels"][0])
            return Labels(kind, tuple(names))
        names = getattr(self.simulator, "output_names", None)
        return None if names is None else Labels("series", tuple(names))

    @cached_property
    def _monitor(self) -> randomness.RandomnessMonitor:
        return randomness.RandomnessMonitor(self.simulator)

    def _call_batch(self, theta: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        batch = getattr(self.simulator, "batch")  # noqa: B009  only a compiled simulator has it
        return batch(theta[:, self._order].copy(), seeds.copy())

    def _each(
        self, theta: np.ndarray, seeds: np.ndarray, log: ChunkLog
    ) -> np.ndarray | list[np.ndarray | None]:
        """The runs as one array, if they make one. Otherwise a list of their summaries."""
        rows = theta[:, self._order].copy()
        arrays: dict[int, np.ndarray] = {}
        summaries: list[np.ndarray | None] = [None] * len(theta)
        monitor = self._monitor
        states = monitor.other_states()
        for i, rng in enumerate(map(np.random.default_rng, seeds.tolist())):
            try:
                if self.compiled:
                    run = self._call_batch(theta[[i]], seeds[[i]])[0]
                else:
                    run = monitor.run(self.simulator, rows[i], rng)
            except Exception as error:
                log.add("errors", self._describe_failure(error, theta[i], seeds[i]))
                log.raised.append(i)
                continue

            if type(run) is np.ndarray and run.dtype.kind in "biuf":
                arrays[i] = run.copy()  # it may be a buffer that the next run overwrites
            elif isinstance(run, _PLAIN) and (numbers := numbers_or_none(run)) is not None:
                arrays[i] = numbers.copy()
            else:
                summaries[i] = self._summarised_one(run, log)

        if not self.compiled and monitor.ignores_rng:
            log.add(WARNINGS, randomness.OWN_SOURCE)
        if not self.compiled and monitor.other_states() != states:
            log.add(WARNINGS, randomness.SHARED_SOURCE)

        if len(arrays) == len(theta) and len({run.shape for run in arrays.values()}) == 1:
            return np.array(list(arrays.values()))
        for i, run in arrays.items():
            summaries[i] = self._summarised_one(run, log)
        return summaries

    def _describe_failure(self, error: Exception, theta: np.ndarray, seed: int) -> str:
        """Or raise the error again, with where it happened, if it must stop the work."""
        if isinstance(error, FailedRun):
            return str(error)
        names = self.names or [f"theta[{j}]" for j in range(len(theta))]
        values = ", ".join(f"{n} = {x!r}" for n, x in zip(names, theta.tolist(), strict=True))
        source = f"seed {seed}" if self.compiled else f"rng = numpy.random.default_rng({seed})"
        where = f"raised by the simulator at {values}, with {source}"
        if self.on_error == "fail":
            return f"{type(error).__name__}: {error!s:.300} ({where})"

        where += "; on_error='fail' would count such a run as failed"
        if error.args == (str(error),):
            error.args = (f"{error} ({where})",)
        if where not in str(error):
            error.add_note(where)
        raise error

    def _summarised(self, runs: np.ndarray, log: ChunkLog) -> np.ndarray:
        if not failed_rows(runs).all():
            log.add("shapes", shape_of(runs[0]))
        if self.missing:
            runs = self.missing.apply_to_stack(runs)
        with np.errstate(all="ignore" if self.missing else None):
            return summarise(self.summary, runs, self.labels({}), wide=self.wide)

    def _summarised_one(self, run: object, log: ChunkLog) -> np.ndarray | None:
        if has_failed(run):
            return None
        if run is None or (self.summary is None and numbers_or_none(run) is None):
            raise TypeError(
                f"the simulator must return an array of numbers, not {run!r:.200}; "
                "or pass a summary= that makes one of it"
            )
        labels = labels_of(run)
        if labels:
            log.add("labels", json.dumps(labels, default=str))
        log.add("shapes", shape_of(run))

        if self.missing:
            run = self.missing.apply(run)
        if self.summary:
            with np.errstate(all="ignore" if self.missing else None):
                result = summarise_one(self.summary, run, self.labels({}), wide=self.wide)
        else:
            result = as_numbers(run, "a run").copy()
        log.raw_bytes += result.nbytes
        return result


def own_names(simulator: object) -> list[str]:
    """The parameters that a simulator says it takes, if it does."""
    if isinstance(simulator, Program):
        return simulator.names
    prior = getattr(simulator, "prior", None)
    return names_in(prior) if isinstance(prior, Mapping) else []


def most_varied_row(rows: np.ndarray) -> slice:
    """The row, among the first few, that an edit to the simulator is likeliest to change."""
    row = int(np.argmax([variety(np.asarray(row)) for row in rows[:_ROWS_SEARCHED]]))
    return slice(row, row + 1)


def _as_stack(batch: object, n: int) -> np.ndarray:
    data = as_numbers(batch, "what batch returns")
    if data.shape[:1] != (n,):
        raise ValueError(f"batch returned shape {data.shape} for {n} rows of theta")
    return data.copy()  # it may be a buffer that the next call overwrites
