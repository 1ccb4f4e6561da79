"""The days that each count covers, and a model's output added up over the same days."""

from __future__ import annotations

import datetime
from numbers import Real

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from calver.cases import vocabulary
from calver.compute.notices import warn
from calver.core.inputs.data_sets import as_numbers

_DAYS = {"week": 7, "fortnight": 14}
_MOST_ENTRIES_A_DAY = 4  # beyond that, a run is likelier to count steps than to be long


class Periods:
    """Add up a model's new cases a day over the periods in which the real ones were reported.

    Reports come weekly, skip weekends or pause for holidays. A simulation can be compared with
    them only after it has been added up in the same way. An instance is a function that does so,
    and it also serves as `summary=` in `simulate`.

    Parameters
    ----------
    cases : pandas.Series or pandas.DataFrame
        What `read_cases(..., periods=True)` returns. Counts of consecutive days, or of
        consecutive week numbers, need no intervals.
    start : date, str or int, optional
        The time of the model's first entry: a date, or a day or week number, as in the index of
        `cases`. By default, the first day of the first period.

    Attributes
    ----------
    starts, ends : numpy.ndarray
        Period `i` holds the entries `daily[starts[i]:ends[i]]` of a run.
    days : int
        The number of entries that a run needs.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> import calver
    >>> reported = pd.IntervalIndex.from_breaks([0, 1, 4, 6], closed="left")
    >>> periods = calver.Periods(pd.Series([2, 9, 8], index=reported))
    >>> periods
    Periods(3 counts over 6 days)
    >>> periods(np.array([1, 2, 3, 4, 5, 6])).tolist()
    [1, 9, 11]
    >>> periods.daily([2, 9, 8]).tolist()
    [2.0, 3.0, 3.0, 3.0, 4.0, 4.0]
    """

    def __init__(
        self, cases: pd.Series | pd.DataFrame, *, start: datetime.date | str | int | None = None
    ) -> None:
        if not isinstance(cases, pd.Series | pd.DataFrame):
            raise TypeError(f"cases must be what read_cases returns, not {cases!r:.60}")
        first, after = _bounds(cases.index)
        origin = _origin(first, start)
        unit = _DAYS.get(cases.index.name, 1)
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
        """Add up new cases a day over each period.

        Days in no period are left out. NaN on a day makes its period NaN, and no other.

        Parameters
        ----------
        daily : array_like
            New cases, with time along the last axis, or down the rows of a `DataFrame`. There
            must be at least `days` entries. Over four times as many are refused, since they are
            likely to be a model's steps, which `by_period` must first turn into days.

        Returns
        -------
        numpy.ndarray
            Like `daily`, with an entry for each period in place of the days.
        """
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

        dtype = float if daily.dtype.kind == "f" else np.int64
        sums = np.add.reduceat(daily[..., : self.days], self._cuts, axis=-1, dtype=dtype)
        return sums[..., ::2]  # the others are of the gaps between periods

    def daily(self, cases: ArrayLike) -> np.ndarray:
        """Share each count evenly among its days.

        Give this as the data to a method whose `summary=` is this object.

        Parameters
        ----------
        cases : array_like
            A count for each period, along the last axis or down the rows of a `DataFrame`.

        Returns
        -------
        numpy.ndarray
            Like `cases`, with `days` entries in place of the periods. A day in no period is NaN.
        """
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
    is_times = isinstance(index, pd.DatetimeIndex) or index.dtype.kind == "i"
    if is_times and (np.diff(day_numbers(index)) == 1).all():
        return index, index + one_step(index)
    raise ValueError(
        "the index does not say which days each count covers; use read_cases(..., periods=True)"
    )


def _origin(first: pd.Index, start: object) -> int:
    """The day number of the model's first entry."""
    if start is None:
        return day_numbers(first)[0]
    if isinstance(first, pd.DatetimeIndex):
        if isinstance(start, Real):
            raise TypeError(f"start must be a date, as the periods are, not {start!r}")
        return day_numbers(pd.DatetimeIndex([start]))[0]
    if isinstance(start, Real) and float(start).is_integer():
        return int(float(start))
    raise TypeError(f"start must be a whole number, as the periods are, not {start!r}")


def day_numbers(when: pd.Index | pd.Series) -> np.ndarray:
    """Dates as days since 1970. Numbers stay as they are."""
    if when.dtype.kind != "M":
        return when.to_numpy("int64")
    return pd.DatetimeIndex(when).tz_localize(None).to_numpy("datetime64[D]").astype("int64")


def one_step(when: pd.Index | pd.Series) -> np.timedelta64 | int:
    """What to add to these times to reach the next day, or the next number."""
    return np.timedelta64(1, "D") if when.dtype.kind == "M" else 1


def reporting_interval(days: pd.Index) -> tuple[np.ndarray, int]:
    """Distinct times in order, as numbers of days or months, and the step between reports."""
    if _is_monthly(days):
        return (12 * days.year + days.month).to_numpy(), 1
    position = day_numbers(days)
    steps = np.diff(position)
    in_days = days.name in ("date", "day")
    if in_days and len(steps) and np.mean(steps % 7 == 0) > 0.7 and steps.min() > 3:
        # Weekly, though a holiday may move a report; fortnightly if never seen to be weekly.
        return position, 14 if len(steps) > 1 and np.median(steps) == steps.min() == 14 else 7
    return position, 1


def index_by_period(
    cases: pd.DataFrame, since_last: bool, weekly: bool, heading: str
) -> pd.DataFrame:
    """`cases` with their periods for an index. `weekly` dates are the starts of weeks."""
    if since_last:
        cases = cases.dropna(how="all")
        after_gap = cases.shift().isna() & cases.ffill().shift().notna() & cases.notna()
        if after_gap.any(axis=None):
            warn(
                "a count that follows a gap in its own column covers more than its row's period, "
                "so it is left out; read that group with where= to keep it"
            )
        cases = cases.mask(after_gap)

    days = cases.index
    if _is_monthly(days) and not weekly:
        first, after = _month_bounds(days, since_last)
    else:
        first, after = _step_bounds(days, since_last, weekly, heading)

    # No period begins before the previous one has ended.
    previous = after[:-1].insert(0, first[0])
    first = previous if since_last else first.where(first > previous, previous)
    return cases.set_axis(pd.IntervalIndex.from_arrays(first, after, "left", name=days.name))


def _is_monthly(days: pd.Index) -> bool:
    dated = days.name == "date" and len(days) > 1
    return dated and (days.day.nunique() == 1 or days.is_month_end.all())


def _month_bounds(days: pd.Index, since_last: bool) -> tuple[pd.Index, pd.Index]:
    """Calendar months, or else the month that ends on each date."""
    month = pd.DateOffset(months=1)
    if days.day[0] > 1 and days.day.nunique() == 1:
        return days - month + one_step(days), days + one_step(days)
    if since_last and days.day[0] == 1:
        warn("each count is taken to run to the end of its month")
    first = days.to_period("M").to_timestamp()
    return first, first + month


def _step_bounds(
    days: pd.Index, since_last: bool, weekly: bool, heading: str
) -> tuple[pd.Index, pd.Index]:
    """One reporting interval that ends on each time, or starts on it if the heading says so."""
    position, step = reporting_interval(days)
    if weekly:
        step = max(step, 7)
    steps = np.diff(position)
    if len(steps) > 1 and steps.min() == steps.max() > step:
        step = steps[0]
        if not since_last:
            warn(f"the rows are {step} apart, and each is taken to cover all {step}")

    opens = weekly or vocabulary.says_start(heading)
    if not since_last:
        if weekly and step > 7:
            warn(f"each count is taken to cover {step // 7} weeks")
        elif days.name == "date" and step > 1 and not (opens or vocabulary.says_end(heading)):
            warn(f"each date is taken as the last of the {step} days that it covers")

    after = days + (step if opens else 1) * one_step(days)
    return after - step * one_step(days), after
