"""Summaries of a data set. Time is the last axis."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from calver.core.inputs.data_sets import as_numbers
from calver.core.validate import positive, whole_number

Summary = Callable[[Any], Any]


def cumulative(data: ArrayLike) -> np.ndarray:
    """Running totals, in a type whose differences and squares do not wrap around."""
    data = as_numbers(data, "data")
    return np.cumsum(data, axis=-1, dtype=_wide(data))


def binned(data: ArrayLike, bins: int = 5) -> np.ndarray:
    """Totals over `bins` equal intervals; 3,001 entries split at 0, 600, 1200, 1800 and 2400."""
    data = as_numbers(data, "data")
    if whole_number("bins", bins) > data.shape[-1]:
        raise ValueError(f"cannot cut {data.shape[-1]} entries into {bins} bins; ask for fewer")
    parts = np.split(data, np.arange(1, bins) * data.shape[-1] // bins, axis=-1)
    return np.stack([part.sum(axis=-1, dtype=_wide(data)) for part in parts], axis=-1)


def by_period(data: ArrayLike, period: float = 1, *, time_step: float = 0.1) -> np.ndarray:
    """A model's counts at each step as counts by day, or by week with `period=7`.

    Entry i of `data` counts what happened in the step that ends at time i * `time_step`, as in
    the agent model. Entry k of the result covers the time from k to k + 1 periods; a last
    period that is not complete is left out.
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
