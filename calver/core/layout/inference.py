"""Finding the time axis from how a stack of runs behaves.

The length of an axis says nothing: there may be more regions than days. Two signs do.

1. In time, neighbours have more in common than distant entries do, or the mean rises and falls.
2. Failing that, the entries of a steady series are repeats of one quantity. So they vary less
   than those of different regions or measurements.

If those repeats can be shuffled, and the entries of each go together, as a patient's exposure and
illness do, they may be the rows of a line list. But regions that each have a parameter of their
own behave alike, and sorting those would lose all that the data say. So only the user can tell.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from calver.core.arrays import subsample
from calver.core.inputs.data_sets import failed_rows
from calver.core.prior.transforms import rank_scores

_SHORTEST_SERIES = 8  # without a sign, a shorter axis is taken for a plain vector
_SHORTEST_AXIS = 5  # a shorter one can show no sign
_MOST_RUNS = 256
_MOST_ENTRIES = 128  # along an axis; a longer one is thinned
_MOST_VALUES = 400_000
_FEWEST_RUNS = 10
_MOST_COLUMNS = 32  # of a line list
_LAGS = 8
_CLEAR_AUTOCORRELATION = 0.1
_CLEAR_RATIO = 0.7


class TimeAxis(NamedTuple):
    """Of one data set. `ambiguous` means that the runs allow another reading as well."""

    axis: int | None
    ambiguous: bool = False


def infer_time_axis(data: np.ndarray, allowed: Sequence[int]) -> TimeAxis:
    """For a stack of runs. Only the `allowed` axes of a run are considered."""
    shape = data.shape[1:]
    candidates = [axis for axis in allowed if shape[axis] >= _SHORTEST_AXIS]
    long = [axis for axis in candidates if shape[axis] >= _SHORTEST_SERIES]
    by_convention = long[-1] if long else None
    if not candidates or max(shape) >= math.prod(shape):  # a single series leaves no choice
        return TimeAxis(by_convention)

    runs = _sample(data)
    if len(runs) < _FEWEST_RUNS:
        return TimeAxis(by_convention, ambiguous=len(long) > 1)

    # Normal scores make the signs free of units. Each array is (runs, series, entries).
    pooled = _pooled_scores(runs)
    own = rank_scores(runs)
    series = {axis: _along(pooled, axis) for axis in candidates}
    order = {axis: _autocorrelation(_along(own, axis)) for axis in candidates}
    spread = {axis: series[axis].var(axis=-1, ddof=1).mean() for axis in candidates}

    humped = [axis for axis in long if _rises_and_falls(series[axis])]
    ordered = [a for a in candidates if order[a] > _CLEAR_AUTOCORRELATION or a in humped]
    if ordered and (long or len(candidates) > 1):
        time = max(ordered, key=order.__getitem__)
        others = [axis for axis in long if axis != time]
        step = np.mean(np.diff(series[time]) ** 2) / 2
        as_alike = [axis for axis in others if spread[axis] < 1.05 * step and time not in humped]
        as_ordered = [a for a in others if a in ordered and order[a] > _CLEAR_RATIO * order[time]]
        if as_alike and time not in long:  # a few regions can look ordered by chance
            time = as_alike[-1]
        return TimeAxis(time, ambiguous=bool(as_alike or as_ordered))

    steady = [axis for axis in candidates if _CLEAR_RATIO * spread[axis] <= min(spread.values())]
    undecided = by_convention in steady or steady == candidates
    axis = by_convention if undecided else min(steady, key=spread.__getitem__)
    if axis not in long:  # a week of many regions, or a few copies of one curve?
        return TimeAxis(axis, ambiguous=bool(long))
    if math.prod(shape) > _MOST_COLUMNS * shape[axis]:
        return TimeAxis(axis)
    rows = _along(_pooled_scores(_sample(data, whole=axis)), axis)
    return TimeAxis(axis, ambiguous=_may_be_line_list(rows))


def _sample(data: np.ndarray, whole: int | None = None) -> np.ndarray:
    """Evenly spaced runs that worked. Long axes are thinned, except for one to keep `whole`."""
    strides = [
        slice(None, None, 1 if axis == whole else math.ceil(size / _MOST_ENTRIES))
        for axis, size in enumerate(data.shape[1:])
    ]
    thinned = data[:, *strides]
    wanted = np.clip(_MOST_VALUES // math.prod(thinned.shape[1:]), 3 * _FEWEST_RUNS, _MOST_RUNS)
    worked = np.flatnonzero(~failed_rows(thinned))
    return thinned[subsample(worked, wanted)].astype(float)


def _pooled_scores(runs: np.ndarray) -> np.ndarray:
    return rank_scores(runs.ravel()).reshape(runs.shape)


def _along(runs: np.ndarray, axis: int) -> np.ndarray:
    return np.moveaxis(runs, axis + 1, -1).reshape(len(runs), -1, runs.shape[axis + 1])


def _autocorrelation(series: np.ndarray) -> float:
    """At lag 1, of what is left once each entry is regressed on the level of its series."""
    series = series - series.mean(axis=0)
    level = series.mean(axis=-1, keepdims=True)
    slopes = np.sum(series * level, axis=0) / (np.sum(level**2, axis=0) + 1e-9)
    left = series - slopes * level
    products = np.mean(left[..., 1:] * left[..., :-1])
    # Taking out the level makes even independent entries correlate at -1 / (length - 1).
    return products / (np.mean(left**2) + 1e-9) + 1 / (series.shape[-1] - 1)


def _rises_and_falls(series: np.ndarray) -> bool:
    """Whether the mean is a smooth hump. Regions may be sorted by size, but not like that."""
    mean = series.mean(axis=(0, 1))
    smooth = np.abs(np.diff(mean)).max() < 0.35 * np.ptp(mean)
    return smooth and mean.max() - max(mean[0], mean[-1]) > 0.2 * np.ptp(mean)


def _may_be_line_list(series: np.ndarray) -> bool:
    """Whether two columns go together within a run, and nothing depends on the rows' order."""
    n, _, length = series.shape
    centred = series - series.mean(axis=-1, keepdims=True)
    rows_differ = n * np.mean(centred.mean(axis=0) ** 2) > 2 * np.mean(centred**2)

    # Squares, since the sign of a correlation may change with the parameters.
    unit = centred / (np.linalg.norm(centred, axis=-1, keepdims=True) + 1e-9)
    at_lag = [
        np.mean((unit[..., lag:] @ unit[..., : length - lag].swapaxes(1, 2)) ** 2, axis=0)
        for lag in range(min(_LAGS, length))
    ]
    by_chance = (1 + 7 / np.sqrt(n)) / (length - 1)  # five standard errors above the mean
    ordered = rows_differ or np.max(at_lag[1:]) > by_chance
    return not ordered and np.triu(at_lag[0], 1).max() > 1.5 * by_chance
