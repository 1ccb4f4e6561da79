"""What runs show about their simulator. Workers take notes, and the calling process speaks."""

import json
from typing import Any, Protocol

import numpy as np

from calver.compute.notices import warn
from calver.compute.storage import Arrays
from calver.core.inputs import randomness
from calver.core.inputs.data_sets import listed
from calver.core.inputs.observed import Observation

_RUNS_TO_TELL_SHAPE = 20  # so many runs of one shape are taken to show that all have it
_FAILURES_TO_GIVE_UP = 10
_TEXTS_KEPT = 3


class FailedRun(ValueError):
    """Raised by a `Program`. It counts as a failed run whatever `on_error` is."""


class Source(Protocol):
    """What a tally needs of `Runs`."""

    summary: Any
    on_error: str
    has_worked: bool


class ChunkLog:
    """Those of one chunk. They travel, and are cached, with its runs."""

    TEXTS = ("errors", "labels", "shapes", "doubts")

    def __init__(self) -> None:
        self.errors: list[str] = []
        self.labels: list[str] = []
        self.shapes: list[str] = []
        self.doubts: list[str] = []
        self.raised: list[int] = []
        self.raw_bytes = 0

    def arrays(self) -> Arrays:
        """A few different texts of a kind show all that a tally asks."""
        found: dict[str, Any] = {
            kind: list(dict.fromkeys(getattr(self, kind)))[:_TEXTS_KEPT] for kind in self.TEXTS
        }
        found |= {"raised": self.raised}
        return {k: np.array(v) for k, v in found.items() if v} | {
            "raw_bytes": np.array(self.raw_bytes)
        }


class RunLog:
    """Adds up the notes of every chunk."""

    def __init__(self, runs: Source, observed: Observation | None = None) -> None:
        self._runs, self._summarised, self._observed = runs, runs.summary is not None, observed
        self.made = self.failed = self.raised = 0
        self._always_ignored_rng = True
        self._seen: dict[str, dict[str, None]] = {name: {} for name in ChunkLog.TEXTS}

    def add(self, chunk: Arrays, made: int, failed: int) -> None:
        raised = chunk.get("raised", np.empty(0))
        in_a_row = self.made + np.sum(raised == np.arange(len(raised)))
        self.made, self.failed = self.made + made, self.failed + failed
        self.raised += len(raised)
        for name, seen in self._seen.items():
            if len(seen) < _TEXTS_KEPT:
                seen |= dict.fromkeys(chunk[name].tolist() if name in chunk else ())
        hopeless = not self._runs.has_worked and in_a_row >= _FAILURES_TO_GIVE_UP
        if hopeless and self._runs.on_error == "raise":
            raise ValueError(
                f"the first {_FAILURES_TO_GIVE_UP} runs all failed, so the work is stopped "
                f"(on_error='fail' would go on). The first: {next(iter(self._seen['errors']))}"
            )
        self._runs.has_worked |= made > len(raised)
        if made > failed:
            self._always_ignored_rng &= randomness.OWN_SOURCE in chunk.get("doubts", ())
        labels = [json.loads(text) for text in self._seen["labels"]]
        # A summary takes a dict's entries by name, so there the order may vary.
        if len(labels) > 1 and not (self._summarised and labels[0][0] == "dict"):
            raise ValueError(
                f"the simulator returned {listed(labels[0][1])}, and then {listed(labels[1][1])}; "
                "give every run the same names, in the same order"
            )
        if self.made - self.failed >= _RUNS_TO_TELL_SHAPE:
            self._compare_shapes()

    @property
    def labels(self) -> tuple[Any, ...]:
        return next((tuple(json.loads(text)[1]) for text in self._seen["labels"]), ())

    def finish(self) -> None:
        self._compare_shapes()
        if self.raised:
            first = list(self._seen["errors"])[:_TEXTS_KEPT]
            if not self._runs.has_worked:
                raise ValueError(
                    f"all {self.made:,} runs raised, and so failed. The first: {first[0]}"
                )
            warn(
                f"{self.raised:,} of {self.made:,} runs raised, and so failed; results hold for "
                f"the prior conditioned on success. The first: {'. Then: '.join(first)}"
            )
        if self.made - self.failed > 1 and self._always_ignored_rng:
            warn(randomness.OWN_SOURCE)
        elif randomness.SHARED_SOURCE in self._seen["doubts"]:
            warn(randomness.SHARED_SOURCE)

    def _compare_shapes(self) -> None:
        """Runs that differ among themselves may differ from the data too."""
        if self._observed and len(self._seen["shapes"]) == 1:
            self._observed.require_shape(*self._seen["shapes"])
