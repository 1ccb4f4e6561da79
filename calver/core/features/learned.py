"""Components, noise and outline together, on scales that are learned from a stack of data sets."""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import special

from calver.compute.storage import Arrays
from calver.core.features import components
from calver.core.features.outline import count_levels, outline

_BLOCK_VALUES = 200_000
_MOST_VALUES, _BINS = 1024, 256  # data sets with more values are binned for their components
_LARGEST = 1e150  # a run that explodes must still have a square
_LEADING = 32
_OUTLINE = 64
_SAMPLE, _MOST_SAMPLED_VALUES = 4000, 12_000_000
_RANKS, _MOST_TOTALS = 250, 16


class Described(NamedTuple):
    """Each has a row for each data set."""

    components: np.ndarray  # in units of the noise, for a linear regression
    sizes: np.ndarray  # of each series' noise and total; standardised, for a network
    shape: np.ndarray  # standardised too

    @property
    def standardised(self) -> np.ndarray:
        return np.hstack([self.sizes, self.shape])


class Features:
    """A description that is fitted to a stack of data sets. It never sees their parameters."""

    def __init__(self, arrays: Arrays) -> None:
        self.arrays = arrays

    @classmethod
    def learn(cls, data: np.ndarray) -> Self:
        rows = min(_SAMPLE, _MOST_SAMPLED_VALUES // data[0].size + 1)
        sample = data[:: len(data) // rows + 1]
        parts = [(_binned(x), _totals(x)) for x in map(_bridged, _blocks(sample))]
        binned, totals = (np.concatenate(part) for part in zip(*parts, strict=True))
        few = np.concatenate([*map(_bridged, _blocks(sample[:: len(sample) // 300 + 1]))])
        levels, arrays = count_levels(few, totals, _OUTLINE), components.learn(binned)
        course = outline(few, _OUTLINE, levels)
        arrays["outline"] = components.learn_scale(course[..., None])[..., 0]
        arrays["gappy"] = np.array(not np.isfinite(sample).all())
        arrays["totals"] = np.sort(totals, axis=0)[:: len(totals) // _RANKS + 1]
        arrays["total_scale"] = components.learn_scale(arrays["totals"][..., None])[..., 0]
        features = cls(arrays if levels is None else arrays | {"levels": levels})
        _, *rest = features._unscaled(sample)
        for name, x in zip(Described._fields[1:], rest, strict=True):
            features.arrays[name] = centre_and_spread(x)
        return features

    def __call__(self, data: np.ndarray) -> Described:
        found, *rest = self._unscaled(data)
        scales = (self.arrays[name] for name in Described._fields[1:])
        return Described(found, *map(standardised, rest, scales))

    def _unscaled(self, data: np.ndarray) -> list[np.ndarray]:
        parts = []
        for x in _blocks(data):
            gaps = np.isnan(x).reshape(len(x), -1)
            x = _bridged(x)
            (found, noise), totals = components.split(self.arrays, _binned(x)), _totals(x)
            sizes = np.hstack([noise, components.on_scale(totals, self.arrays["total_scale"])])
            course = outline(x, _OUTLINE, self.arrays.get("levels"))
            course = components.on_scale(course, self.arrays["outline"])
            shape = [found[:, :_LEADING], course, _ranks(totals, self.arrays["totals"])]
            if self.arrays["gappy"]:
                starts = np.arange(0, gaps.shape[1], -(-gaps.shape[1] // _OUTLINE))
                shape.append(np.add.reduceat(1.0 * gaps, starts, axis=1))
            parts.append((found, sizes, np.hstack(shape)))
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


def standardised(x: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Nearly linear for usual values and logarithmic for outliers."""
    return 3 * np.arcsinh((x - scale[0]) / (3 * scale[1]))


def centre_and_spread(x: np.ndarray) -> np.ndarray:
    """The median of each column, and about its sd, but untroubled by heavy tails.

    The spread is infinite for a constant column, whose weights in a network are never trained.
    """
    middle = np.median(x, axis=0)
    usual, sd = np.quantile(np.abs(x - middle), 0.9, axis=0) / 1.645, x.std(axis=0)
    varies = sd > 1e-12 * np.abs(middle)
    return np.array([middle, np.where(varies, np.where(usual > 1e-3 * sd, usual, sd), np.inf)])


def _blocks(data: np.ndarray) -> Iterator[np.ndarray]:
    """Floats in the shape (data sets, series, time), a few at a time."""
    rows = _BLOCK_VALUES // max(data[0].size, 1) + 1
    for start in range(0, len(data), rows):
        x = data[start : start + rows].astype(float)
        x = x.reshape(len(x), -1, x.shape[-1] if x.ndim > 1 else 1)
        if data.dtype.kind == "f":
            x = np.where(np.isfinite(x), x.clip(-_LARGEST, _LARGEST), np.nan)
        # Time is the last axis, unless this looks like a table with a row for each time or case.
        yield x.swapaxes(1, 2) if x.shape[1] > max(x.shape[2], 8) else x
