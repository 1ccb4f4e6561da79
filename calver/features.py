"""A short, generic description of each data set, for a regression to learn from."""

import numpy as np

_BLOCK_VALUES = 1_000_000


def describe(data: np.ndarray, size: int) -> np.ndarray:
    """About `size` numbers or fewer for each of a stack of data sets. Time is the last axis.

    Small data sets are kept whole. Long series become running totals at evenly spaced times.
    Each series also gives its mean, spread, extremes and roughness. Missing values count as 0.
    """
    data = data.reshape(len(data), -1, data.shape[-1] if data.ndim > 1 else 1)
    if data.shape[1] > data.shape[2] and data.shape[1] * 8 > size:
        data = data.swapaxes(1, 2)  # a table with a row for each time or case
    step = max(_BLOCK_VALUES // max(data[0].size, 1), 1)
    return np.concatenate([_block(data[i : i + step], size) for i in range(0, len(data), step)])


def _block(data: np.ndarray, size: int) -> np.ndarray:
    x = data.astype(float)
    if data.dtype.kind == "f":
        x[~np.isfinite(x)] = 0
    n, series, length = x.shape
    parts = [x]
    if series * length > size:
        points = min(max(size // series, 1), length)
        parts = [np.add.reduceat(x, np.arange(points) * length // points, axis=-1).cumsum(axis=-1)]
    if length > 2:
        shape = [x.mean(-1), x.std(-1), x.min(-1), x.max(-1), np.abs(np.diff(x)).mean(-1)]
        parts.append(np.stack(shape, axis=-1))
    return np.concatenate(parts, axis=-1).reshape(n, -1)
