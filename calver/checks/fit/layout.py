"""Data sets as flat rows, with the series and the position of each column, and words for both."""

import math

import numpy as np
import pandas as pd

from calver.core.layout import DataLayout, sorted_rows

_MOST_COLUMNS = 1000  # longer series are added up in bins


class Columns:
    """How a data set becomes one row of numbers, and what each column is called.

    It is cut into series, which run along time, or else along its unordered rows, once sorted.
    With neither, each entry is a series of its own. `seen` marks the entries to use, after any
    sorting, and `index` is the observed data's.

    Attributes
    ----------
    in_series, in_time : bool
        Whether a series has several entries, and whether those are times.
    series, positions : ndarray
        For each column, its series, and the place along it of its first entry.
    groups : list of ndarray
        The columns of each series.
    clock, unit, step
        A label for each position, what those count, and how many of them a column spans.
    width : int
        The number of entries in a column.
    """

    def __init__(self, layout: DataLayout, seen: np.ndarray, index: pd.Index) -> None:
        self.layout = layout
        timed = isinstance(layout.time_axis, int)
        along = layout.time_axis if isinstance(layout.time_axis, int) else layout.row_axis
        entries: np.ndarray = np.arange(seen.size).reshape(seen.shape)
        entries = entries[..., None] if along is None else np.moveaxis(entries, along, -1)
        length = entries.shape[-1]
        entries = entries.reshape(-1, length)  # a row for each series
        self.in_series = length > 1
        self.in_time = self.in_series and timed
        self.names = self._names(seen.shape or (1,), len(entries))

        usable = self.in_time and len(index) == length and index.dtype.kind in "iufM"
        self.clock = index if usable else pd.RangeIndex(length)
        self.unit = "day" if timed else "sorted row"
        if self.clock.name in ("week", "fortnight", "year"):
            self.unit = self.clock.name

        series, positions = np.nonzero(seen.ravel()[entries])
        self._entries = entries[series, positions]
        self.width = min(math.ceil(len(positions) / _MOST_COLUMNS), length)
        bins = series * length + positions // self.width
        self._starts = np.flatnonzero(np.diff(bins, prepend=-1))
        self._ends = positions[np.roll(self._starts, -1) - 1]
        self.series = series[self._starts]
        self.positions = positions[self._starts]
        self.groups = [np.flatnonzero(self.series == k) for k in np.unique(self.series)]

        ticks = np.diff(self.clock.to_numpy())
        if self.clock.dtype.kind == "M":
            ticks = ticks / np.timedelta64(1, "D")
        self.step = self.width * np.median(ticks) if self.in_series else 1

    def rows(self, observed: np.ndarray, runs: np.ndarray) -> np.ndarray:
        """A row of floats for the data, and then one for each run. Gaps are filled in."""
        data = sorted_rows(np.concatenate([observed[None], runs]), self.layout.row_axis)
        rows = data.reshape(len(data), -1)[:, self._entries].astype(float)
        if self.width > 1:
            rows = np.add.reduceat(rows, self._starts, axis=1)
        if np.isfinite(rows).all():
            return rows

        table = pd.DataFrame(np.where(np.isfinite(rows), rows, np.nan))
        if self.in_series:
            for group in self.groups:
                table[group] = table[group].T.interpolate(limit_direction="both").T
        return table.fillna(table.median()).fillna(0).to_numpy()

    def where(self, first: int, last: int | None = None) -> str:
        """These columns, of one series, in words."""
        if not self.in_series:
            return self.names[self.series[first]]
        start = self.positions[first]
        end = self._ends[first if last is None else last]
        until = f" to {self.when(end)}" if end > start else ""
        return self.when(start) + until + self.of(first)

    def weekdays(self, columns: np.ndarray) -> str:
        """Columns that repeat every seven days, in words."""
        days = self.positions[columns]
        firsts = np.sort(days[np.unique(days % 7, return_index=True)[1]])
        if self.clock.dtype.kind == "M":
            return " and ".join(f"{self.clock[t]:%A}s" for t in firsts) + self.of(columns[0])
        return f"{', '.join(map(self.when, firsts))} and every seventh day on{self.of(columns[0])}"

    def when(self, position: float) -> str:
        value = self.clock[round(position)]
        if isinstance(value, pd.Timestamp):
            return f"{value.day} {value:%b %Y}"
        return f"{self.unit} {value:g}"

    def of(self, column: int) -> str:
        return f" of {self.names[self.series[column]]}" if len(self.names) > 1 else ""

    def _names(self, shape: tuple[int, ...], count: int) -> list[str]:
        """A name for each of `count` series."""
        if self.layout.names and len(self.layout.names) == count:
            return list(map(str, self.layout.names))
        if not self.in_series:
            return [f"data[{', '.join(map(str, at))}]" for at in np.ndindex(shape)]
        word = "series" if self.in_time else "column"
        row_axis = self.layout.row_axis
        if self.in_time and row_axis is not None and shape[row_axis] == count:
            word = "sorted row"
        return [f"{word} {k}" for k in range(count)]


def amount(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
