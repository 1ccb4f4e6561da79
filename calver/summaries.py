"""Summaries of a data set. Time is the last axis."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from calver.validate import whole_number

Summary = Callable[[np.ndarray], ArrayLike]


def cumulative(data: ArrayLike) -> np.ndarray:
    """Running totals, in a type whose differences and squares do not wrap around."""
    data = np.asarray(data)
    return np.cumsum(data, axis=-1, dtype=_wide(data))


def binned(data: ArrayLike, bins: int = 5) -> np.ndarray:
    """Totals over `bins` equal intervals; 3,001 entries split at 0, 600, 1200, 1800 and 2400."""
    data = np.asarray(data)
    if whole_number("bins", bins) > data.shape[-1]:
        raise ValueError(f"cannot cut {data.shape[-1]} entries into {bins} bins; ask for fewer")
    starts = np.arange(bins) * data.shape[-1] // bins
    return np.add.reduceat(data, starts, axis=-1, dtype=_wide(data))


def summarise(summary: Summary | None, data: np.ndarray) -> np.ndarray:
    """Apply a summary of one data set to each of a stack of them; None keeps the data."""
    if summary is None:
        return data
    if summary in (cumulative, binned) and data.ndim > 1:
        return np.asarray(summary(data))
    if not callable(summary):
        raise TypeError(f"summary must be a function of one data set, not {summary!r}")
    return np.array([summary(one) for one in data])


def _wide(data: np.ndarray) -> type:
    return np.int64 if data.dtype.kind in "biu" else np.float64
