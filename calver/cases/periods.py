"""The days that each count covers, and a model's output added up over the same days."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from calver.cases import vocabulary
from calver.core.inputs.data_sets import as_numbers

_DAYS = {"week": 7, "fortnight": 14}
_MOST_ENTRIES_A_DAY = 4  # beyond that, a run is likelier to count steps than to be long


class Periods:
    """Adds up a model's new cases a day over the periods of `read_cases(..., periods=True)`.

    `Periods(cases)(daily)` has an entry for each row of `cases`. Time is the last axis of `daily`,
    and its first entry is the day `start`: a date, or a day or week number, as in the index of
    `cases`. By default that is the first day of the first period.

    Period i holds the entries `daily[starts[i]:ends[i]]`, and a run needs `days` entries.
    """

    def __init__(self, cases: pd.Series | pd.DataFrame, *, start: Any = None) -> None:
        if not isinstance(cases, pd.Series | pd.DataFrame):
            raise TypeError(f"cases must be what read_cases returns, not {cases!r:.60}")
        first, after = _bounds(cases.index)
        if isinstance(first, pd.DatetimeIndex):
            if isinstance(start, Real):
                raise TypeError(f"start must be a date, as the periods are, not {start!r}")
            origin = day_numbers(first[:1] if start is None else pd.DatetimeIndex([start]))[0]
        elif start is None or (isinstance(start, Real) and float(start).is_integer()):
            origin = first[0] if start is None else int(float(start))
        else:
            raise TypeError(f"start must be a whole number, as the periods are, not {start!r}")
        unit = _DAYS.get(str(cases.index.name), 1)
        self.starts = unit * (day_numbers(first) - origin)
        self.ends = unit * (day_numbers(after) - origin)
        if (self.starts[1:] < self.ends[:-1]).any() or (self.ends <= self.starts).any():
            raise ValueError(
                "the periods overlap or are out of order; give each once, oldest first"
            )
        if self.starts[0] < 0 or (start is not None and pd.isna(start)):
            raise ValueError(f"start must not be after the first period begins; got {start!r}")
        self.days = int(self.ends[-1])
        self._cuts = np.column_stack([self.starts, self.ends]).ravel()[:-1]

    def __call__(self, daily: ArrayLike) -> np.ndarray:
        """Days in no period are left out. NaN on a day makes its period NaN, and no other."""
        if isinstance(daily, pd.DataFrame):
            return self(as_numbers(daily, "daily").T).T
        daily = as_numbers(daily, "daily")
        if daily.ndim == 0 and np.isnan(daily):  # a failed run
            return np.full(len(self.starts), np.nan)
        if daily.ndim == 0 or daily.shape[-1] < self.days:
            raise ValueError(
                f"the periods need {self.days} days along the last axis, and got shape "
                f"{daily.shape}; run the model for longer, or lay counts out with .daily(cases)"
            )
        if daily.shape[-1] > _MOST_ENTRIES_A_DAY * self.days:
            raise ValueError(
                f"there are {daily.shape[-1]:,} entries for {self.days} days. If they are steps, "
                f"apply calver.by_period first; if they are days, keep the first {self.days}"
            )
        wide = float if daily.dtype.kind == "f" else np.int64
        return np.add.reduceat(daily[..., : self.days], self._cuts, axis=-1, dtype=wide)[..., ::2]

    def daily(self, cases: ArrayLike) -> np.ndarray:
        """Each count shared evenly among its days, with NaN on days in no period."""
        if isinstance(cases, pd.DataFrame):
            return self.daily(as_numbers(cases, "cases").T).T
        counts = as_numbers(cases, "cases")
        if counts.shape[-1:] != self.starts.shape:
            raise ValueError(f"there are {len(self.starts)} periods, but cases is {counts.shape}")
        day = np.arange(self.days)
        period = np.searchsorted(self.ends, day, side="right")
        shares = (counts / (self.ends - self.starts))[..., period]
        return np.where(day >= self.starts[period], shares, np.nan)

    def __repr__(self) -> str:
        return f"Periods({len(self.starts)} counts over {self.days} days)"


def _bounds(index: pd.Index) -> tuple[pd.Index, pd.Index]:
    """Each period's first day, and the day after its last."""
    if index.empty or index.name in ("month", "year"):
        raise ValueError("periods need at least one count, by date or by day or week number")
    if isinstance(index, pd.IntervalIndex) and index.closed == "left":
        return index.left, index.right
    dated = isinstance(index, pd.DatetimeIndex)
    if (dated or index.dtype.kind == "i") and (np.diff(day_numbers(index)) == 1).all():
        return index, index + (pd.Timedelta(days=1) if dated else 1)
    raise ValueError(
        "the index does not say which days each count covers; use read_cases(..., periods=True)"
    )


def day_numbers(when: pd.Index | pd.Series) -> np.ndarray:
    if when.dtype.kind != "M":
        return when.to_numpy("int64")
    return pd.DatetimeIndex(when).tz_localize(None).to_numpy("datetime64[D]").astype("int64")


def _monthly(days: pd.Index) -> bool:
    dated = days.name == "date" and len(days) > 1
    return dated and (days.day.nunique() == 1 or days.is_month_end.all())


def rhythm(days: pd.Index) -> tuple[np.ndarray, int]:
    """Distinct times in order, as numbers of days or months, and the step between reports."""
    if _monthly(days):
        return (12 * days.year + days.month).to_numpy(), 1
    place = day_numbers(days)
    if not len(steps := np.diff(place)):
        return place, 1
    if days.name in ("date", "day") and np.mean(steps % 7 == 0) > 0.7 and steps.min() > 3:
        # Weekly, though a holiday may move a report; fortnightly if never seen to be weekly.
        return place, 14 if len(steps) > 1 and np.median(steps) == steps.min() == 14 else 7
    return place, 1


def _covered(
    days: pd.Index, since_last: bool, weekly: bool, heading: str, remarks: list[str]
) -> pd.IntervalIndex:
    """The period of each of these distinct times, closed on the left."""
    place, step = rhythm(days)
    steps, dated = np.diff(place), days.name == "date"
    if _monthly(days) and not weekly:
        firsts = days.to_period("M").to_timestamp() if days.day.nunique() > 1 else days
        if days.day[0] == 1 or days.day.nunique() > 1:
            first, after = firsts, firsts + pd.DateOffset(months=1)
            if since_last and days.day[0] == 1:
                remarks.append("each count is taken to run to the end of its month")
        else:
            after = days + pd.Timedelta(days=1)
            first = days - pd.DateOffset(months=1) + pd.Timedelta(days=1)
    else:
        step = max(step, 7) if weekly else step
        if len(steps) > 1 and (steps == steps[0]).all() and steps[0] > step:
            step = int(steps[0])
            if not since_last:
                remarks.append(f"the rows are {step} apart, and each is taken to cover all {step}")
        opens = weekly or vocabulary.says_start(heading)
        if weekly and step > 7 and not since_last:
            remarks.append(f"each count is taken to cover {step // 7} weeks")
        elif dated and step > 1 and not (opens or since_last or vocabulary.says_end(heading)):
            remarks.append(f"each date is taken as the last of the {step} days that it covers")
        one = pd.Timedelta(days=1) if dated else 1
        after = days + (step if opens else 1) * one
        first = after - step * one
    previous = after[:-1].insert(0, first[0])
    first = previous if since_last else first.where(first > previous, previous)
    return pd.IntervalIndex.from_arrays(first, after, "left", name=days.name)


def indexed(
    cases: pd.DataFrame, since_last: bool, weekly: bool, heading: str, remarks: list[str]
) -> pd.DataFrame:
    """`cases` with their periods for an index. `weekly` dates are the starts of weeks."""
    if since_last:
        cases = cases.dropna(how="all")
        longer = cases.shift().isna() & cases.ffill().shift().notna() & cases.notna()
        if longer.any(axis=None):
            remarks.append(
                "a count that follows a gap in its own column covers more than its row's period, "
                "so it is left out; read that group with where= to keep it"
            )
        cases = cases.mask(longer)
    return cases.set_axis(_covered(cases.index, since_last, weekly, heading, remarks))
