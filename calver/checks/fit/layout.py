"""Data sets as flat rows, with the series and the time of each column, and words for both."""

from typing import Any

import numpy as np
import pandas as pd

from calver.core.inputs.data_sets import Labels

_SHORTEST_SERIES = 8
_MOST_COLUMNS = 1000  # longer series are added up in bins
_POISSON_UP_TO = 5  # counts are compared as square roots below about this, and as logs above


class Layout:
    """`seen` marks the entries of a data set to use. `index` is the data's, if they have one.

    Data that are no time series count as many series, each with one entry.
    """

    def __init__(
        self, seen: np.ndarray, labels: Labels | None, index: Any, time_series: bool | None
    ) -> None:
        shape, kind = seen.shape or (1,), labels and labels.kind
        table = len(shape) == 2 and (kind == "frame" or (not kind and shape[1] < _SHORTEST_SERIES))
        places = np.arange(seen.size).reshape(-1, shape[-1])
        places = places.T if table and (kind or shape[0] > shape[1]) else places
        if time_series is None:
            time_series = places.shape[1] >= _SHORTEST_SERIES and not (kind and len(shape) == 1)
        self.in_time = time_series and places.shape[1] > 1
        names = [f"series {k}" for k in range(len(places))]
        if labels and len(shape) > 1 and len(labels.names) == len(places):
            names = [str(name) for name in labels.names]
        if not self.in_time:
            places = np.arange(seen.size)[:, None]
            names = [f"data[{', '.join(map(str, at))}]" for at in np.ndindex(shape)]
            if labels and len(labels.names) == seen.size:
                names = [str(name) for name in labels.names]
        self.names, length = names, places.shape[1]
        if isinstance(index, pd.IntervalIndex):
            index = index.left.rename(index.name)
        fits = isinstance(index, pd.Index) and len(index) == length and index.dtype.kind in "iufM"
        if fits and index.dtype.kind == "M":
            index = index.tz_localize(None)
        self.clock = index if fits else pd.RangeIndex(length)
        self.unit = self.clock.name if self.clock.name in ("week", "fortnight", "year") else "day"

        series, times = np.nonzero(seen.ravel()[places])
        self.width = min(-(-len(times) // _MOST_COLUMNS), length)
        self._cuts = np.flatnonzero(np.diff(series * length + times // self.width, prepend=-1))
        self._places, self._ends = places[series, times], times[np.roll(self._cuts, -1) - 1]
        ticks = np.diff(self.clock.to_numpy())
        ticks = ticks / np.timedelta64(1, "D") if self.clock.dtype.kind == "M" else ticks
        self.step = self.width * float(np.median(ticks)) if len(ticks) else 1.0
        self.series, self.times = series[self._cuts], times[self._cuts]
        self.groups = [np.flatnonzero(self.series == k) for k in np.unique(self.series)]

    def rows(self, data: np.ndarray) -> np.ndarray:
        """A row of floats for each of a stack of data sets. Gaps that remain are bridged."""
        rows = data.reshape(len(data), -1)[:, self._places].astype(float)
        if self.width > 1:
            rows = np.add.reduceat(rows, self._cuts, axis=1)
        if (gaps := ~np.isfinite(rows)).any():
            table = pd.DataFrame(np.where(gaps, np.nan, rows))
            for group in self.groups if self.in_time else ():
                table[group] = table[group].T.interpolate(limit_direction="both").T
            rows = table.fillna(table.median()).fillna(0).to_numpy()
        return rows

    def where(self, first: int, last: int | None = None) -> str:
        """These columns, of one series, in words."""
        if not self.in_time:
            return self.names[self.series[first]]
        start, end = self.times[first], self._ends[first if last is None else last]
        when = self.when(start) + (f" to {self.when(end)}" if end > start else "")
        return when + self.of(first)

    def weekdays(self, columns: np.ndarray) -> str:
        """Columns that repeat every seven days, in words."""
        times = self.times[columns]
        firsts = np.sort(times[np.unique(times % 7, return_index=True)[1]])
        if self.clock.dtype.kind == "M":
            return " and ".join(f"{self.clock[t]:%A}s" for t in firsts) + self.of(columns[0])
        return f"{', '.join(map(self.when, firsts))} and every seventh day on{self.of(columns[0])}"

    def when(self, time: float) -> str:
        value = self.clock[round(time)]
        if isinstance(value, pd.Timestamp):
            return f"{value.day} {value:%b %Y}"
        return f"{self.unit} {value:g}"

    def of(self, column: int) -> str:
        return f" of {self.names[self.series[column]]}" if len(self.names) > 1 else ""


class Scale:
    """A scale on which large and small values scatter about alike, and each series has sd 1."""

    def __init__(self, rows: np.ndarray, layout: Layout) -> None:
        self._knee, self._sd = np.full(rows.shape[1], np.nan), np.ones(rows.shape[1])
        for group in layout.groups:
            values = rows[:, group]
            if np.mean(values < 0) < 0.01 and (values > 0).any():
                counts = np.mean(values % 1 == 0) > 0.9
                self._knee[group] = (
                    _POISSON_UP_TO if counts else np.quantile(values[values > 0], 0.1)
                )
        bent = self(rows)
        for group in layout.groups:
            sd = np.sqrt(bent[:, group].var(axis=0).mean())
            self._sd[group] = sd if sd > 1e-12 * np.abs(bent[:, group]).max() else 1

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        bent = np.sign(rows) * np.arcsinh(np.sqrt(np.abs(rows) / self._knee))
        return np.where(np.isnan(self._knee), rows, bent) / self._sd

    def undo(self, scaled: np.ndarray) -> np.ndarray:
        bent = scaled * self._sd
        return np.where(np.isnan(self._knee), bent, np.sinh(bent.clip(0, 300)) ** 2 * self._knee)


def amount(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
