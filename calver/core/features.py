"""A short, generic description of each data set, for a regression to learn from."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import special

from calver.compute.storage import Arrays
from calver.core import components

_BLOCK_VALUES = 200_000
_FINEST = 1024  # longer series are summed into at most this many bins
_MOST_VALUES, _BINS = 1024, 256  # data sets with more values are binned for their components
_LEADING = 32
_OUTLINE = 64
_SAMPLE = 4000
_RANKS, _MOST_TOTALS = 250, 16


class Described(NamedTuple):
    """Each has a row for each data set."""

    components: np.ndarray  # in units of the noise, for a linear regression
    noise: np.ndarray  # this and the next are standardised, for a network
    shape: np.ndarray


class Features:
    """A description that is fitted to a stack of data sets. It never sees their parameters."""

    def __init__(self, arrays: Arrays) -> None:
        self.arrays = arrays

    @classmethod
    def learn(cls, data: np.ndarray) -> Self:
        sample = data[:: len(data) // _SAMPLE + 1]
        blocks = partial(_blocks, sample, fill=np.nan)
        levels = count_levels(sample, _OUTLINE)
        outline = np.concatenate([_described(_bridged(x), _OUTLINE, levels) for x in blocks()])
        arrays = components.learn(np.concatenate([_binned(_bridged(x)) for x in blocks()]))
        arrays["outline"] = components.learn_scale(outline[:300, :, None])[..., 0]
        arrays["gappy"] = np.array(not np.isfinite(sample).all())
        totals = np.concatenate([_totals(_bridged(x)) for x in blocks()])
        arrays["totals"] = np.sort(totals, axis=0)[:: len(totals) // _RANKS + 1]
        features = cls(arrays if levels is None else arrays | {"levels": levels})
        _, *rest = features._unscaled(sample)
        for name, x in zip(Described._fields[1:], rest, strict=True):
            middle = np.median(x, axis=0)
            features.arrays[name] = np.array([middle, _spread(x - middle)])
        return features

    def __call__(self, data: np.ndarray) -> Described:
        found, *rest = self._unscaled(data)
        scales = (self.arrays[name] for name in Described._fields[1:])
        return Described(found, *map(_standardised, rest, scales))

    def _unscaled(self, data: np.ndarray) -> list[np.ndarray]:
        parts = []
        for x in _blocks(data, fill=np.nan):
            gaps = np.isnan(x).reshape(len(x), -1)
            x = _bridged(x)
            found, noise = components.split(self.arrays, _binned(x))
            outline = _described(x, _OUTLINE, self.arrays.get("levels"))
            outline = components.on_scale(outline, self.arrays["outline"])
            shape = [found[:, :_LEADING], outline, _ranks(_totals(x), self.arrays["totals"])]
            if self.arrays["gappy"]:
                starts = np.arange(0, gaps.shape[1], -(-gaps.shape[1] // _OUTLINE))
                shape.append(np.add.reduceat(1.0 * gaps, starts, axis=1))
            parts.append((found, noise, np.hstack(shape)))
        return [np.concatenate(part) for part in zip(*parts, strict=True)]


def _bridged(x: np.ndarray) -> np.ndarray:
    """Each gap in (data sets, series, time) takes the mean of the values on either side."""
    if not (gaps := np.isnan(x)).any():
        return x
    table = pd.DataFrame(x.reshape(-1, x.shape[-1]).T)
    before, after = table.ffill().bfill(), table.bfill().ffill()
    middle = np.nan_to_num((before + after).to_numpy().T.reshape(x.shape) / 2)
    return np.where(gaps, np.floor(middle) if np.all(x[~gaps] % 1 == 0) else middle, x)


def _totals(x: np.ndarray) -> np.ndarray:
    return (x if x.shape[1] <= _MOST_TOTALS else x.reshape(len(x), 1, -1)).sum(axis=-1)


def _ranks(totals: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Normal scores. Totals often crowd under a ceiling, where 98 and 99 of 100 differ a lot."""
    places = (known < totals[:, None]).sum(axis=1) + (known <= totals[:, None]).sum(axis=1)
    return special.ndtri((places + 1) / (2 * len(known) + 2))


def _binned(x: np.ndarray) -> np.ndarray:
    n, series, length = x.shape
    if series * length <= _MOST_VALUES:
        return x
    if series > _BINS // 4:
        x, series, length = x.reshape(n, 1, -1), 1, series * length
    return np.add.reduceat(x, np.arange(0, length, -(-length * series // _BINS)), axis=-1)


def _standardised(x: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Nearly linear for usual values and logarithmic for outliers."""
    return 3 * np.arcsinh((x - scale[0]) / (3 * scale[1]))


def _spread(centred: np.ndarray) -> np.ndarray:
    """About the sd of each column, but untroubled by heavy tails.

    Infinite for a constant column, whose weights in a network have never been trained.
    """
    usual, sd = np.quantile(np.abs(centred), 0.9, axis=0) / 1.645, centred.std(axis=0)
    return np.where(usual > 1e-3 * sd, usual, np.where(sd > 0, sd, np.inf))


def describe(data: np.ndarray, size: int, levels: np.ndarray | None = None) -> np.ndarray:
    """A row of numbers for each of a stack of data sets. Missing values count as 0.

    Data sets of up to `size` numbers are kept whole; longer ones become about `size` running
    totals at evenly spaced times. Each series adds its mean, spread, extremes and roughness.
    With `levels`, it also adds the log times at which its running total reached them, and the
    log waits in between.
    """
    return np.concatenate([_described(x, size, levels) for x in _blocks(data)])


def count_levels(data: np.ndarray, size: int) -> np.ndarray | None:
    """Levels for `describe`, close together at first, if the data are long series of counts."""
    sample = next(_blocks(data[:: len(data) // 2000 + 1], 2000))
    _, series, length = sample.shape
    if series * length <= size or series > size // 4 or np.any((sample < 0) | (sample % 1 != 0)):
        return None
    top = max(np.quantile(sample.sum(axis=-1), 0.99), 1)
    each = size // (2 * series)
    return np.unique(np.round([np.geomspace(1, top, each), np.linspace(1, top, each)]))


def _blocks(data: np.ndarray, rows: int | None = None, fill: float = 0) -> Iterator[np.ndarray]:
    """Floats in the shape (data sets, series, time), a few at a time."""
    rows = rows or _BLOCK_VALUES // max(data[0].size, 1) + 1
    for start in range(0, len(data), rows):
        x = data[start : start + rows].astype(float)
        x = x.reshape(len(x), -1, x.shape[-1] if x.ndim > 1 else 1)
        if data.dtype.kind == "f":
            x[~np.isfinite(x)] = fill
        # Time is the last axis, unless this looks like a table with a row for each time or case.
        yield x.swapaxes(1, 2) if x.shape[1] > max(x.shape[2], 8) else x


def _described(x: np.ndarray, size: int, levels: np.ndarray | None) -> np.ndarray:
    n, series, length = x.shape
    if length < 3:
        return x.reshape(n, -1)
    mean = x.mean(axis=-1)
    centred = x - mean[..., None]
    spread = np.sqrt(np.einsum("ijk,ijk->ij", centred, centred) / length)
    if length > _FINEST:
        x = np.add.reduceat(x, np.arange(0, length, -(-length // _FINEST)), axis=-1)
    parts = [np.stack([mean, spread, x.min(-1), x.max(-1), np.abs(np.diff(x)).mean(-1)], axis=-1)]
    if series * length <= size:
        return np.concatenate([x, *parts], axis=-1).reshape(n, -1)
    totals, points = x.cumsum(axis=-1), min(max(size // series, 1), x.shape[-1])
    parts.append(totals[..., np.arange(1, points + 1) * x.shape[-1] // points - 1])
    if levels is not None:
        times = np.array([np.searchsorted(row, levels) for row in totals.reshape(n * series, -1)])
        times = times.reshape(n, series, -1)
        parts += [np.log1p(times), np.log1p(np.diff(times) * 300 / x.shape[-1])]
    return np.concatenate(parts, axis=-1).reshape(n, -1)
