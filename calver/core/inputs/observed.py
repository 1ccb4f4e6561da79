"""Observed data, made comparable with runs: the same order, shape, holes and summary."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from calver.compute.notices import warn
from calver.core.inputs.data_sets import (
    Labels,
    as_numbers,
    failed_rows,
    has_failed,
    labels_of,
    listed,
    matched,
    numbers_or_none,
    parts_of,
    shape_of,
    with_parts,
)
from calver.core.inputs.summarising import summarise_one
from calver.core.summaries import Summary


@dataclass
class MissingMask:
    """Where the data are missing. Data and runs alike get `fill` there, before any summary.

    A summary that is `aware` skips NaN itself. A run with holes of its own then stays as it is,
    since its simulator models the missing days.
    """

    whole: np.ndarray | None  # for data that make one array
    parts: dict[Any, np.ndarray]
    fill: float = 0
    aware: bool = False

    def in_stack(self, data: np.ndarray) -> np.ndarray:
        if self.whole is None:  # the shapes differ, which is reported elsewhere
            return data
        mask = _fitted(self.whole, data.shape[1:])
        filled, untouched = np.where(mask, self.fill, data), failed_rows(data)
        if self.aware:
            untouched |= (np.isnan(data) & ~mask).reshape(len(data), -1).any(axis=1)
        filled[untouched] = data[untouched]
        return filled

    def in_one(self, value: Any) -> Any:
        masks, parts = {None: self.whole} | self.parts, parts_of(value)
        for name, part in parts.items():
            if (mask := masks.get(name)) is not None:
                mask = _fitted(mask, part.shape)
                if not (self.aware and (np.isnan(part) & ~mask).any()):
                    parts[name] = np.where(mask, self.fill, part)
        return with_parts(value, parts)


class Observation:
    """`values` is the data's summary. Runs become comparable by `holes`, the summary, `blanked`.

    `labels` are the simulator's; a function that finds them is called only if they matter.
    `shape`, that of a run, is for callers that know it already.
    """

    def __init__(
        self,
        data: Any,
        summary: Summary | None,
        labels: Labels | None | Callable[[], Labels | None],
        shape: tuple[int, ...] | None = None,
    ) -> None:
        if callable(labels):
            needed = labels_of(data) is not None or not _can_summarise(summary, data)
            labels = labels() if needed else None
        self.data, self.labels = _in_layout(data, labels, shape), labels
        parts = parts_of(self.data)
        if summary is None or not (parts or hasattr(data, "__dict__") or isinstance(data, list)):
            as_numbers(self.data, "data")
        if has_failed(self.data):
            raise ValueError("the data hold only NaN or missing entries; give at least one number")
        if any(np.isinf(part).any() for part in parts.values()):
            raise ValueError(
                "the data hold an infinite value; correct it, or mark it NaN if missing"
            )
        self.shape = shape_of(self.data)
        if shape is not None:
            self.require_shape(shape_of(np.broadcast_to(0, shape)))

        self._summary, self.missing = summary, None
        if any(np.isnan(part).any() for part in parts.values()):
            whole = numbers_or_none(self.data)
            masks = {name: np.isnan(part) for name, part in parts.items()}
            self.missing = self._best_filled(
                MissingMask(None if whole is None else np.isnan(whole), masks)
            )
        self.values = self._summarised(self.data, self.missing)
        self.blank = ~np.isfinite(self.values)
        if not self.values.size or (self.blank.all() if self.missing else self.blank.any()):
            raise ValueError(
                f"the data's summary is {self.values}, and must be finite numbers; "
                "change the summary, so that it bears zeros and any missing entries"
            )
        self.values[self.blank] = 0

    @property
    def output_names(self) -> tuple[Any, ...] | None:
        """A name for each entry of `values`, where the simulator gives one."""
        named = self.labels and self._summary is None and len(self.labels.names) == self.values.size
        return self.labels.names if self.labels and named else None

    def require_shape(self, shape: str) -> None:
        if shape != self.shape:
            raise ValueError(
                f"the data have shape {self.shape} and a run has shape {shape}; give the data as "
                "the simulator would return them, with NaN for what was not observed"
            )

    def blanked(self, outputs: np.ndarray, raw_shape: str | None = None) -> np.ndarray:
        """Summaries of runs, as flat rows of floats, less the entries that the holes spoil."""
        if outputs.ndim == 1 and np.isnan(outputs).all():
            return np.full((len(outputs), self.values.size), np.nan)
        if outputs[0].squeeze().shape != self.values.squeeze().shape:
            self.require_shape(raw_shape or self.shape)
            raise ValueError(
                f"a simulation has shape {outputs.shape[1:]} and the data {self.values.shape}, "
                "after any summary; give the data in the shape that the simulator returns"
            )
        rows = outputs.reshape(len(outputs), -1).astype(float)
        rows[:, self.blank.ravel()] = 0
        return rows

    def untouched(self) -> np.ndarray:
        """Which entries of the summary owe nothing to what the holes would hold."""
        same = ~self.blank
        for fill in (0, 1, 10**6) if self.missing else ():
            other = self._summarised(self.data, self.missing and replace(self.missing, fill=fill))
            same = same & (other == self.values if other.shape == same.shape else False)
        return same

    def _summarised(self, value: Any, holes: MissingMask | None) -> np.ndarray:
        value = holes.in_one(value) if holes else value
        with np.errstate(all="ignore" if holes else None):
            found = summarise_one(self._summary, value, self.labels) if self._summary else value
        return np.array(as_numbers(found, "data"), dtype=float)

    def _best_filled(self, zeros: MissingMask) -> MissingMask:
        """Zeros suit sums, and NaN suits logarithms and `nanmean`.

        Either is right, since both sides get the same. The better leaves more entries of the
        summary that still answer to a change in the data.
        """
        if self._summary is None:
            return zeros
        changed = {name: _shuffled(part) for name, part in parts_of(self.data).items()}
        choices = []
        for holes in (zeros, replace(zeros, fill=np.nan)):
            with suppress(Exception):  # the summary need not bear both
                before = self._summarised(self.data, holes)
                after = self._summarised(with_parts(self.data, changed), holes)
                holes.aware = holes is not zeros and bool(np.isfinite(before).all())
                useful = np.sum(np.isfinite(before) & (before != after))
                choices.append((useful, holes.aware, holes is zeros, holes))
        return max(choices)[-1] if choices else zeros


def _shuffled(part: np.ndarray) -> np.ndarray:
    """Other numbers, in another order, around the same holes."""
    other, seen = np.array(part, dtype=float), ~np.isnan(part)
    other[seen] = 2 * np.roll(other[seen], 1) + 1
    return other


def _can_summarise(summary: Summary | None, data: Any) -> bool:
    try:
        with np.errstate(all="ignore"):
            return summary is None or summarise_one(summary, data) is not None
    except Exception:  # it may want the names that the simulator gives
        return False


def _in_layout(data: Any, labels: Labels | None, shape: tuple[int, ...] | None) -> Any:
    """The data in the simulator's own form and order."""
    index, own = getattr(data, "index", None), labels_of(data)
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex) and not index.is_monotonic_increasing:
        warn("the data's dates are out of order, and rows are read as they stand; use sort_index()")
    if own is None or labels is None:
        if own and own.kind != "series" and len(own.names) > 1:
            warn(
                f"the data's {listed(own.names)} are read in that order, because the simulator "
                "names none; have it return a DataFrame or a dict, or pass a plain array"
            )
        numbers = numbers_or_none(data)
        if numbers is None or own or (hasattr(data, "iloc") and shape is None and not labels):
            return data
        if labels and labels.kind == "frame" and numbers.ndim == 1 and len(labels.names) == 1:
            numbers = numbers[:, None]
        fits = shape is not None and shape_of(numbers) == shape_of(np.broadcast_to(0, shape))
        return numbers.reshape(shape or ()) if fits else numbers
    data = matched(data, labels.names, "the data")
    if own.kind == labels.kind:
        return data
    parts = {name: data[name] for name in labels.names}
    if labels.kind == "dict":
        return {name: _plain(part) for name, part in parts.items()}
    if labels.kind == "frame":
        return pd.DataFrame({name: np.atleast_1d(_plain(part)) for name, part in parts.items()})
    return labels.dress(as_numbers(parts, "data").squeeze())


def _plain(part: Any) -> Any:
    numbers = None if isinstance(part, Mapping) else numbers_or_none(part)
    return part if numbers is None else numbers[()]


def _fitted(mask: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The mask for a run of this shape. Runs of unequal length are taken to start together."""
    if mask.squeeze().shape == tuple(size for size in shape if size != 1):
        return mask.reshape(shape)
    fitted = np.zeros(shape, bool)
    if mask.ndim == len(shape):
        corner = tuple(slice(min(sizes)) for sizes in zip(mask.shape, shape, strict=True))
        fitted[corner] = mask[corner]
    return fitted
