"""The summary of observed data, and how to make runs' summaries comparable with it."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Self

import numpy as np

from calver.core.inputs.data_sets import (
    Labels,
    as_numbers,
    labels_of,
    numbers_or_none,
    parts_of,
    require_same_shape,
    shape_of,
    with_parts,
)
from calver.core.inputs.missing import MissingMask
from calver.core.inputs.observed import read_observed
from calver.core.inputs.summarising import summarise_one
from calver.core.summaries import Summary


class Observation:
    """For `data` that `read_observed` or `read_array` has read. `values` is their summary.

    A run becomes comparable with it in three steps: `missing.apply`, the summary, and `blanked`.
    """

    def __init__(self, data: object, summary: Summary | None, labels: Labels | None) -> None:
        self.data = data
        self.labels = labels
        self.shape = shape_of(data)
        self._summary = summary
        self.missing = self._find_missing()

        self.values = self._summarised(data, self.missing)
        self.blank = ~np.isfinite(self.values)  # entries that the missing data spoil
        if not self.values.size or (self.blank.all() if self.missing else self.blank.any()):
            raise ValueError(
                f"the data's summary is {self.values}, and must be finite numbers; "
                "change the summary, so that it bears zeros and any missing entries"
            )
        self.values[self.blank] = 0

    @classmethod
    def read(
        cls, data: object, summary: Summary | None, find_labels: Callable[[], Labels | None]
    ) -> Self:
        """From the user's data. Finding the labels costs a run, so it is done only if needed."""
        needed = labels_of(data) or not _can_summarise(summary, data)
        labels = find_labels() if needed else None
        return cls(read_observed(data, labels), summary, labels)

    @property
    def output_names(self) -> tuple[str, ...] | None:
        """A name for each entry of `values`, where the simulator gives one."""
        if self.labels and self._summary is None and len(self.labels.names) == self.values.size:
            return self.labels.names
        return None

    def blanked(self, outputs: np.ndarray, raw_shape: str | None = None) -> np.ndarray:
        """Summaries of runs, as flat rows of floats, with 0 in the `blank` entries."""
        if outputs.ndim == 1 and np.isnan(outputs).all():
            return np.full((len(outputs), self.values.size), np.nan)
        if outputs[0].squeeze().shape != self.values.squeeze().shape:
            require_same_shape(self.shape, raw_shape or self.shape)
            raise ValueError(
                f"a simulation has shape {outputs.shape[1:]} and the data {self.values.shape}, "
                "after any summary; give the data in the shape that the simulator returns"
            )
        rows = outputs.reshape(len(outputs), -1).astype(float)
        rows[:, self.blank.ravel()] = 0
        return rows

    def untouched(self) -> np.ndarray:
        """Which entries of the summary owe nothing to what the missing entries would hold."""
        same = ~self.blank
        if self.missing:
            for fill in (0, 1, 10**6):
                other = self._summarised(self.data, replace(self.missing, fill=fill))
                same = same & (other == self.values if other.shape == same.shape else False)
        return same

    def _summarised(self, data: object, missing: MissingMask | None) -> np.ndarray:
        if missing:
            data = missing.apply(data)
        if self._summary:
            with np.errstate(all="ignore" if missing else None):
                data = summarise_one(self._summary, data, self.labels)
        return np.array(as_numbers(data, "data"), dtype=float)

    def _find_missing(self) -> MissingMask | None:
        """Zeros suit sums, and NaN suits logarithms and `nanmean`.

        Either fill is right, since both sides get the same. The better leaves more entries of the
        summary that still answer to a change in the data.
        """
        parts = parts_of(self.data)
        masks = {name: np.isnan(part) for name, part in parts.items()}
        if not any(mask.any() for mask in masks.values()):
            return None
        whole = numbers_or_none(self.data)
        zeros = MissingMask(None if whole is None else np.isnan(whole), masks)
        if self._summary is None:
            return zeros

        changed = with_parts(self.data, {name: _perturbed(part) for name, part in parts.items()})
        choices = []
        for mask in (zeros, replace(zeros, fill=np.nan)):
            with suppress(Exception):  # the summary need not bear both
                before = self._summarised(self.data, mask)
                after = self._summarised(changed, mask)
                mask.skips_nan = mask is not zeros and bool(np.isfinite(before).all())
                useful = np.sum(np.isfinite(before) & (before != after))
                choices.append((useful, mask.skips_nan, mask is zeros, mask))
        return max(choices)[-1] if choices else zeros


def _perturbed(part: np.ndarray) -> np.ndarray:
    """Other numbers, in another order, around the same gaps."""
    other = np.array(part, dtype=float)
    seen = ~np.isnan(other)
    other[seen] = 2 * np.roll(other[seen], 1) + 1
    return other


def _can_summarise(summary: Summary | None, data: object) -> bool:
    try:
        with np.errstate(all="ignore"):
            return summary is None or summarise_one(summary, data) is not None
    except Exception:  # it may want the names that the simulator gives
        return False
