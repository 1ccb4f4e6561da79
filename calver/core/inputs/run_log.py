"""What runs show about their simulator. Workers log it, and the calling process reports it."""

import json
from collections import defaultdict
from collections.abc import Hashable
from typing import Protocol

import numpy as np

from calver.compute.notices import warn
from calver.compute.storage import Arrays
from calver.core.inputs import randomness
from calver.core.inputs.data_sets import listed, require_same_shape
from calver.core.summaries import Summary

WARNINGS = "doubts"  # their name in stored chunks
_TEXTS = ("errors", "labels", "shapes", WARNINGS)
_TEXTS_KEPT = 3  # a few different ones of a kind show all that is asked
_RUNS_TO_TELL_SHAPE = 20  # so many runs of one shape are taken to show that all have it
_FAILURES_TO_GIVE_UP = 10


class FailedRun(ValueError):
    """Raised by a `Program`. It counts as a failed run whatever `on_error` is."""


class Source(Protocol):
    """What a log needs of `Runs`."""

    summary: Summary | None
    on_error: str
    has_worked: bool


class ChunkLog:
    """The log of one chunk. It travels, and is cached, with its runs."""

    def __init__(self) -> None:
        self.texts: dict[str, list[str]] = defaultdict(list)
        self.raised: list[int] = []  # rows
        self.raw_bytes = 0

    def add(self, kind: str, text: str) -> None:
        if text not in self.texts[kind] and len(self.texts[kind]) < _TEXTS_KEPT:
            self.texts[kind].append(text)

    def arrays(self) -> Arrays:
        arrays = {kind: np.array(texts) for kind, texts in self.texts.items() if texts}
        if self.raised:
            arrays["raised"] = np.array(self.raised)
        return arrays | {"raw_bytes": np.array(self.raw_bytes)}


class RunLog:
    """Adds up the logs of every chunk. `observed_shape` is the `shape_of` any observed data."""

    def __init__(self, runs: Source, observed_shape: str | None = None) -> None:
        self.made = self.failed = self.raised = 0
        self._runs = runs
        self._observed_shape = observed_shape
        self._always_ignored_rng = True
        self._seen = ChunkLog()

    def add(self, chunk: Arrays, made: int, failed: int) -> None:
        raised = chunk.get("raised", np.empty(0))
        raised_in_a_row = self.made + np.sum(raised == np.arange(len(raised)))
        self.made += made
        self.failed += failed
        self.raised += len(raised)
        for kind in _TEXTS:
            for text in chunk.get(kind, ()):
                self._seen.add(kind, str(text))

        hopeless = not self._runs.has_worked and raised_in_a_row >= _FAILURES_TO_GIVE_UP
        if hopeless and self._runs.on_error == "raise":
            raise ValueError(
                f"the first {_FAILURES_TO_GIVE_UP} runs all failed, so the work is stopped "
                f"(on_error='fail' would go on). The first: {self._seen.texts['errors'][0]}"
            )
        self._runs.has_worked |= made > len(raised)
        if made > failed:
            self._always_ignored_rng &= randomness.OWN_SOURCE in chunk.get(WARNINGS, ())

        labels = [json.loads(text) for text in self._seen.texts["labels"]]
        # A summary takes a dict's entries by name, so there the order may vary.
        if len(labels) > 1 and not (self._runs.summary and labels[0][0] == "dict"):
            raise ValueError(
                f"the simulator returned {listed(labels[0][1])}, and then {listed(labels[1][1])}; "
                "give every run the same names, in the same order"
            )
        if self.made - self.failed >= _RUNS_TO_TELL_SHAPE:
            self._compare_shapes()

    @property
    def labels(self) -> tuple[Hashable, ...]:
        texts = self._seen.texts["labels"]
        return tuple(json.loads(texts[0])[1]) if texts else ()

    def finish(self) -> None:
        self._compare_shapes()
        errors = self._seen.texts["errors"]
        if self.raised and not self._runs.has_worked:
            raise ValueError(
                f"all {self.made:,} runs raised, and so failed. The first: {errors[0]}"
            )
        if self.raised:
            warn(
                f"{self.raised:,} of {self.made:,} runs raised, and so failed; results hold for "
                f"the prior conditioned on success. The first: {'. Then: '.join(errors)}"
            )

        if self.made - self.failed > 1 and self._always_ignored_rng:
            warn(randomness.OWN_SOURCE)
        elif randomness.SHARED_SOURCE in self._seen.texts[WARNINGS]:
            warn(randomness.SHARED_SOURCE)

    def _compare_shapes(self) -> None:
        """Runs that differ among themselves may differ from the data too."""
        shapes = self._seen.texts["shapes"]
        if self._observed_shape and len(shapes) == 1:
            require_same_shape(self._observed_shape, shapes[0])
