"""Calling a user's simulator, and reading whatever it returns."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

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
    numbers_or_none,
    shape_of,
    stacked,
)
from calver.core.inputs.observed import MissingMask
from calver.core.inputs.run_log import ChunkLog, FailedRun
from calver.core.inputs.summarising import BUILT_IN, check_summary, summarise, summarise_one
from calver.core.programs import Program
from calver.core.seeds import generators
from calver.core.summaries import Summary
from calver.core.validate import one_of

Simulator = Callable[[np.ndarray, np.random.Generator], Any]
Task = tuple[np.ndarray, np.ndarray]  # rows of theta, and a seed for each

_ROWS_SEARCHED = 32
_PLAIN = (int, float, list, tuple, np.generic, np.ndarray)


@dataclass
class Runs(Work):
    """Makes the runs of a task, and returns their summaries as `data`, with notes for a `RunLog`.

    `names` are those of theta's columns. `wide` is as in `summarise`.
    """

    simulator: Any
    summary: Summary | None = None
    names: Sequence[str] | None = None
    on_error: str = "raise"
    missing: MissingMask | None = None
    wide: bool = True

    adopts = True

    def __post_init__(self) -> None:
        if not callable(self.simulator):
            raise TypeError(
                f"simulator must be a function (theta, rng) -> array, not {self.simulator!r}"
            )
        check_summary(self.summary)
        one_of("on_error", self.on_error, ("raise", "fail"))
        self.replays = 0 if versions(self.simulator) else 2
        self.compiled = hasattr(self.simulator, "batch")
        self.suits_threads = self.compiled or getattr(self.simulator, "releases_gil", False)
        self.has_worked = False  # as far as a `RunLog` has seen
        # A model that brings its own names reads theta in that order, whatever the user's is.
        own, names = own_names(self.simulator), list(self.names or ())
        same_names = own and set(own) == set(names)
        self._order = [names.index(name) for name in own] if same_names else slice(None)
        if isinstance(self.simulator, Program) and names and not same_names:
            raise ValueError(
                f"the program takes {listed(own)}, but the prior has {listed(names)}; give "
                "Program(..., names=prior)"
            )

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_watch"}

    def key(self) -> Any:
        simulator = [self.simulator, versions(self.simulator), self._order]
        wide = self.wide and self.summary not in (None, *BUILT_IN)
        return ["runs", *simulator, self.summary, self.missing, wide]

    def __call__(self, task: Task) -> Arrays:
        notes = ChunkLog()
        runs = self._batch(*task) if self.compiled else None
        if runs is None:
            runs = self._each(*task, notes)
        if isinstance(runs, np.ndarray):
            notes.raw_bytes, data = runs.nbytes, self._summarised(runs, notes)
        else:
            data = stacked(runs, "the summary" if self.summary else "the simulator")
        return notes.arrays() | {"data": data}

    def spot_check(self, task: Task, chunk: Arrays) -> tuple[Task, Arrays]:
        row = most_varied_row(chunk["data"])
        return (task[0][row], task[1][row]), {"data": chunk["data"][row]}

    def is_final(self, task: Task, chunk: Arrays) -> bool:
        """A run may have raised for a passing reason, such as a lack of memory."""
        rows = chunk.get("raised", np.empty(0, int))
        again = self((task[0][rows], task[1][rows])) if len(rows) else {}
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
    def _watch(self) -> randomness.Watch:
        return randomness.Watch(self.simulator)

    def _batch(self, theta: np.ndarray, seeds: np.ndarray) -> np.ndarray | None:
        """None if it raised: the runs are then made one by one, to find which did."""
        try:
            data = self.simulator.batch(theta[:, self._order].copy(), seeds.copy())
        except Exception:
            return None
        data = as_numbers(data, "what batch returns")
        if data.shape[:1] != (len(theta),):
            raise ValueError(f"batch returned shape {data.shape} for {len(theta)} rows of theta")
        return data.copy()  # it may be a buffer that the next call overwrites

    def _each(self, theta: np.ndarray, seeds: np.ndarray, notes: ChunkLog) -> Any:
        """The runs as one array, if they make one. Otherwise a list of their summaries."""
        watch, rows = self._watch, theta[:, self._order].copy()
        plain: dict[int, np.ndarray] = {}
        done: list[np.ndarray | None] = [None] * len(theta)
        before = watch.others()
        for i, (row, rng) in enumerate(zip(rows, generators(seeds), strict=True)):
            try:
                if self.compiled:
                    run = self.simulator.batch(row[None], seeds[[i]])[0]
                else:
                    run = watch.run(self.simulator, row, rng)
            except Exception as error:
                self._note_error(error, theta[i], seeds[i], notes)
                notes.raised.append(i)
                continue
            if type(run) is np.ndarray and run.dtype.kind in "biuf":
                plain[i] = run.copy()  # it may be a buffer that the next run overwrites
            elif isinstance(run, _PLAIN) and (numbers := numbers_or_none(run)) is not None:
                plain[i] = numbers.copy()
            else:
                done[i] = self._summarised_one(run, notes)
        if not self.compiled:
            notes.doubts += [randomness.OWN_SOURCE] * watch.ignores_rng
            notes.doubts += [randomness.SHARED_SOURCE] * (watch.others() != before)
        if len(plain) == len(theta) and len({run.shape for run in plain.values()}) == 1:
            return np.array(list(plain.values()))
        for i, run in plain.items():
            done[i] = self._summarised_one(run, notes)
        return done

    def _note_error(self, error: Exception, theta: np.ndarray, seed: Any, notes: ChunkLog) -> None:
        if isinstance(error, FailedRun):
            notes.errors.append(str(error))
            return
        names = self.names or [f"theta[{j}]" for j in range(len(theta))]
        values = ", ".join(f"{n} = {x!r}" for n, x in zip(names, theta.tolist(), strict=True))
        source = f"seed {seed}" if self.compiled else f"rng = numpy.random.default_rng({seed})"
        where = f"raised by the simulator at {values}, with {source}"
        if self.on_error == "fail":
            notes.errors.append(f"{type(error).__name__}: {error!s:.300} ({where})")
            return
        where += "; on_error='fail' would count such a run as failed"
        if error.args == (str(error),):
            error.args = (f"{error} ({where})",)
        if where not in str(error):
            error.add_note(where)
        raise error

    def _summarised(self, runs: np.ndarray, notes: ChunkLog) -> np.ndarray:
        notes.shapes += [] if failed_rows(runs).all() else [shape_of(runs[0])]
        runs = self.missing.in_stack(runs) if self.missing else runs
        with np.errstate(all="ignore" if self.missing else None):
            return summarise(self.summary, runs, self.labels({}), wide=self.wide)

    def _summarised_one(self, run: Any, notes: ChunkLog) -> np.ndarray | None:
        if has_failed(run):
            return None
        if run is None or (self.summary is None and numbers_or_none(run) is None):
            raise TypeError(
                f"the simulator must return an array of numbers, not {run!r:.200}; "
                "or pass a summary= that makes one of it"
            )
        if labels := labels_of(run):
            notes.labels.append(json.dumps(labels, default=str))
        notes.shapes.append(shape_of(run))
        run = self.missing.in_one(run) if self.missing else run
        if self.summary:
            with np.errstate(all="ignore" if self.missing else None):
                result = summarise_one(self.summary, run, self.labels({}), wide=self.wide)
        else:
            result = as_numbers(run, "a run").copy()
        notes.raw_bytes += result.nbytes
        return result


def own_names(simulator: Any) -> list[str]:
    """The parameters that a simulator says it takes, if it does."""
    if isinstance(simulator, Program):
        return simulator.names
    return list(own) if isinstance(own := getattr(simulator, "prior", None), Mapping) else []


def most_varied_row(rows: np.ndarray) -> slice:
    """The row, among the first few, that an edit to the simulator is likeliest to change."""
    row = int(np.argmax([variety(np.asarray(row)) for row in rows[:_ROWS_SEARCHED]]))
    return slice(row, row + 1)
