"""The outline of a data set: its values if they are few, or else its running totals."""

import numpy as np

_FINEST = 1024  # longer series are summed into at most this many bins


def count_levels(sample: np.ndarray, size: int) -> np.ndarray | None:
    """Levels for `outline`, close together at first, if the data are long series of counts."""
    _, series, length = sample.shape
    if series * length <= size or series > size // 4 or np.any((sample < 0) | (sample % 1 != 0)):
        return None
    top = max(np.quantile(sample.sum(axis=-1), 0.99), 1)
    each = size // (2 * series)
    return np.unique(np.round([np.geomspace(1, top, each), np.linspace(1, top, each)]))


def outline(x: np.ndarray, size: int, levels: np.ndarray | None) -> np.ndarray:
    """A row of numbers for each data set of `x`, which has shape (data sets, series, time).

    Data sets of up to `size` numbers are kept whole; longer ones become about `size` running
    totals at evenly spaced times. Each series adds its mean, spread, extremes and roughness.
    With `levels`, it also adds the log times at which its running total reached them, and the
    log waits in between.
    """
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
