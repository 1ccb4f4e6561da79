"""Summaries of a data set. Time is the last axis."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from calver.core.inputs.data_sets import as_numbers
from calver.core.validate import positive, whole_number

Summary = Callable[[Any], object]


def cumulative(data: ArrayLike) -> np.ndarray:
    """Running totals: the summary of the paper's method 2.

    Parameters
    ----------
    data : array_like
        Counts, with time as the last axis.

    Returns
    -------
    ndarray
        The same shape, in a type whose differences and squares do not wrap around.

    Examples
    --------
    >>> import calver
    >>> calver.cumulative([1, 0, 2, 5])
    array([1, 1, 3, 8])
    """
    data = as_numbers(data, "data")
    return np.cumsum(data, axis=-1, dtype=_wide(data))


def binned(data: ArrayLike, bins: int = 5) -> np.ndarray:
    """Totals over equal intervals of time: the summary of the paper's method 1.

    Parameters
    ----------
    data : array_like
        Counts, with time as the last axis.
    bins : int, default 5
        How many intervals. Of 3,001 entries, five start at 0, 600, 1200, 1800 and 2400.

    Returns
    -------
    ndarray
        With `bins` entries on the last axis.

    Examples
    --------
    >>> import calver
    >>> calver.binned([1, 0, 2, 5], bins=2)
    array([1, 7])
    """
    data = as_numbers(data, "data")
    if whole_number("bins", bins) > data.shape[-1]:
        raise ValueError(f"cannot cut {data.shape[-1]} entries into {bins} bins; ask for fewer")
    parts = np.split(data, np.arange(1, bins) * data.shape[-1] // bins, axis=-1)
    return np.stack([part.sum(axis=-1, dtype=_wide(data)) for part in parts], axis=-1)


def by_period(data: ArrayLike, period: float = 1, *, time_step: float = 0.1) -> np.ndarray:
    """A model's counts at each step as counts by day, or by week with `period=7`.

    Parameters
    ----------
    data : array_like
        Entry i of the last axis counts what happened in the step that ends at time
        i * `time_step`, as in the agent model.
    period : float, default 1
        The length of a period, in days.
    time_step : float, default 0.1
        The length of a step, in days.

    Returns
    -------
    ndarray
        Entry k covers the time from k to k + 1 periods. An incomplete last period is left out.

    Examples
    --------
    >>> import calver
    >>> calver.by_period([0, 1, 2, 3, 4, 5], time_step=0.5)
    array([3, 7])
    """
    data = as_numbers(data, "data")
    steps = positive("period", period) / positive("time_step", time_step)
    periods = int((data.shape[-1] - 1) / steps + 1e-9)
    if steps < 1 or not periods:
        raise ValueError(
            f"period must be between one step, {time_step:g}, and the whole run, "
            f"{(data.shape[-1] - 1) * time_step:g}; got {period}"
        )
    last_steps = np.floor(np.arange(1, periods + 1) * steps + 1e-9).astype(int)
    starts = np.append(0, last_steps[:-1] + 1)
    return np.add.reduceat(data[..., : last_steps[-1] + 1], starts, axis=-1, dtype=_wide(data))


def _wide(data: np.ndarray) -> type:
    return np.int64 if data.dtype.kind in "biu" else np.float64
