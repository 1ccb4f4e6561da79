"""Components, noise and outline together, on scales that are learned from a stack of data sets."""

import math
from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import special

from calver.compute.storage import Arrays
from calver.core.arrays import blocks, subsample
from calver.core.features import components
from calver.core.features.outline import count_levels, outline, sums_in_bins
from calver.core.layout import DataLayout, sorted_rows

_BLOCK_VALUES = 200_000
_MOST_VALUES = 1024  # data sets with more are binned for their components
_BINS = 256
_LARGEST = 1e150  # a run that explodes must still have a square
_LEADING = 32
_OUTLINE = 64
_SAMPLE = 4000
_MOST_SAMPLED_VALUES = 12_000_000
_RANKS = 250
_MOST_TOTALS = 16


class Described(NamedTuple):
    """Each has a row for each data set."""

    components: np.ndarray  # in units of the noise, for a linear regression
    sizes: np.ndarray  # of each series' noise and total; standardised, for a network
    shape: np.ndarray  # standardised too

    @property
    def standardised(self) -> np.ndarray:
        return np.hstack([self.sizes, self.shape])

    def take(self, rows: np.ndarray | slice) -> Self:
        return type(self)(*(part[rows] for part in self))


class Features:
    """A description that is fitted to a stack of data sets. It never sees their parameters.

    A data set is cut into series, which run along the axes `arrays["along"]`: time if there is
    any, or else its unordered rows, once sorted, or else its last axis.
    """

    def __init__(self, arrays: Arrays) -> None:
        self.arrays = arrays

    @classmethod
    def learn(cls, data: np.ndarray, layout: DataLayout) -> Self:
        known = [axis for axis in (layout.time_axis, layout.row_axis) if isinstance(axis, int)]
        arrays = {"along": np.array(known[:1] or [max(data.ndim - 2, 0)])}
        if layout.row_axis is not None:
            arrays["row_axis"] = np.array(layout.row_axis)
        features = cls(arrays)

        rows = min(_SAMPLE, _MOST_SAMPLED_VALUES // data[0].size + 1)
        sample = subsample(data, rows)
        parts = [(_binned(x), _totals(x)) for x in map(_interpolated, features._series(sample))]
        binned, totals = map(np.concatenate, zip(*parts, strict=True))
        arrays |= components.learn(binned)
        arrays["gappy"] = np.array(not np.isfinite(sample).all())
        arrays["totals"] = subsample(np.sort(totals, axis=0), _RANKS)
        arrays["total_scale"] = components.learn_scale(arrays["totals"][..., None])[..., 0]

        few = subsample(sample, 300)
        few = np.concatenate([_interpolated(x) for x in features._series(few)])
        levels = count_levels(few, totals, _OUTLINE)
        if levels is not None:
            arrays["levels"] = levels
        course = outline(few, _OUTLINE, levels)
        arrays["outline"] = components.learn_scale(course[..., None])[..., 0]

        unscaled = features._unscaled(sample)
        arrays["sizes"] = centre_and_spread(unscaled.sizes)
        arrays["shape"] = centre_and_spread(unscaled.shape)
        return features

    def __call__(self, data: np.ndarray) -> Described:
        unscaled = self._unscaled(data)
        sizes = standardised(unscaled.sizes, self.arrays["sizes"])
        shape = standardised(unscaled.shape, self.arrays["shape"])
        return Described(unscaled.components, sizes, shape)

    def _unscaled(self, data: np.ndarray) -> Described:
        parts = []
        for x in self._series(data):
            gaps = np.isnan(x).reshape(len(x), -1)
            x = _interpolated(x)
            found, noise = components.split(self.arrays, _binned(x))
            totals = _totals(x)
            sizes = np.hstack([noise, components.on_scale(totals, self.arrays["total_scale"])])

            course = outline(x, _OUTLINE, self.arrays.get("levels"))
            course = components.on_scale(course, self.arrays["outline"])
            shape = [found[:, :_LEADING], course, _ranks(totals, self.arrays["totals"])]
            if self.arrays["gappy"]:
                shape.append(sums_in_bins(1.0 * gaps, math.ceil(gaps.shape[1] / _OUTLINE)))
            parts.append((found, sizes, np.hstack(shape)))
        return Described(*map(np.concatenate, zip(*parts, strict=True)))

    def _series(self, data: np.ndarray) -> Iterator[np.ndarray]:
        """Floats in the shape (data sets, series, time), a few at a time."""
        data = data[:, None] if data.ndim == 1 else data
        along = self.arrays["along"] + 1
        length = np.prod(np.take(data.shape, along))
        row_axis = int(self.arrays["row_axis"]) if "row_axis" in self.arrays else None
        rows = _BLOCK_VALUES // max(data[0].size, 1) + 1
        for block in blocks(len(data), rows):
            x = data[block].astype(float)
            if data.dtype.kind == "f":
                x = np.where(np.isfinite(x), x.clip(-_LARGEST, _LARGEST), np.nan)
            x = np.moveaxis(sorted_rows(x, row_axis), along, range(-len(along), 0))
            yield x.reshape(len(x), -1, length)


def standardised(x: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Nearly linear for usual values and logarithmic for outliers."""
    return 3 * np.arcsinh((x - scale[0]) / (3 * scale[1]))


def centre_and_spread(x: np.ndarray) -> np.ndarray:
    """The median of each column, and about its sd, but untroubled by heavy tails.

    The spread is infinite for a constant column, whose weights in a network are never trained.
    """
    middle = np.median(x, axis=0)
    sd = x.std(axis=0)
    robust_sd = np.quantile(np.abs(x - middle), 0.9, axis=0) / 1.645
    spread = np.where(robust_sd > 1e-3 * sd, robust_sd, sd)
    varies = sd > 1e-12 * np.abs(middle)
    return np.array([middle, np.where(varies, spread, np.inf)])


def _interpolated(x: np.ndarray) -> np.ndarray:
    """Each gap in (data sets, series, time) takes the mean of the values on either side."""
    gaps = np.isnan(x)
    if not gaps.any():
        return x
    table = pd.DataFrame(x.reshape(-1, x.shape[-1]).T)
    both_sides = table.ffill().bfill() + table.bfill().ffill()
    middle = np.nan_to_num(both_sides.to_numpy().T.reshape(x.shape) / 2)
    counts = np.all(x[~gaps] % 1 == 0)
    return np.where(gaps, np.floor(middle) if counts else middle, x)


def _totals(x: np.ndarray) -> np.ndarray:
    return (x if x.shape[1] <= _MOST_TOTALS else x.reshape(len(x), 1, -1)).sum(axis=-1)


def _ranks(totals: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Normal scores. Totals often crowd under a ceiling, where 98 and 99 of 100 differ a lot."""
    places = (known < totals[:, None]).sum(axis=1) + (known <= totals[:, None]).sum(axis=1)
    return special.ndtri((places + 1) / (2 * len(known) + 2))


def _binned(x: np.ndarray) -> np.ndarray:
    if x[0].size <= _MOST_VALUES:
        return x
    if x.shape[1] > _BINS // 4:
        x = x.reshape(len(x), 1, -1)
    return sums_in_bins(x, math.ceil(x[0].size / _BINS))
