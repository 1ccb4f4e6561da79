"""The outline of a data set: its values if they are few, or else its running totals."""

import math

import numpy as np

from calver.core.arrays import squared_norms

_FINEST = 1024  # longer series are summed into at most this many bins
_FINE_ENOUGH = 400
_SHARES = np.array([0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.95, 0.98, 1])


def sums_in_bins(x: np.ndarray, width: int) -> np.ndarray:
    """Along the last axis. The last bin may be narrower."""
    return np.add.reduceat(x, np.arange(0, x.shape[-1], width), axis=-1)


def count_levels(sample: np.ndarray, totals: np.ndarray, size: int) -> np.ndarray | None:
    """Levels for `outline`, close together at first, if the data are long series of counts."""
    _, series, length = sample.shape
    if series * length <= size or series > size // 4 or np.any((sample < 0) | (sample % 1 != 0)):
        return None
    top = max(np.quantile(totals, 0.99), 1)
    each = size // (2 * series)
    return np.unique(np.round([np.geomspace(1, top, each), np.linspace(1, top, each)]))


def outline(x: np.ndarray, size: int, levels: np.ndarray | None) -> np.ndarray:
    """A row of numbers for each data set of `x`, which has shape (data sets, series, time).

    Data sets of up to `size` numbers are kept whole; longer ones become about `size` running
    totals at evenly spaced times. Each series adds its mean, spread, extremes and roughness.
    With `levels`, it also adds the log times at which its running total reached them, and the
    log waits in between. A very long series does the same for shares of its own total.
    """
    n, series, length = x.shape
    if length < 3:
        return x.reshape(n, -1)
    mean = x.mean(axis=-1)
    centred = x - mean[..., None]
    spread = np.sqrt(squared_norms(centred) / length)
    if length > _FINEST:
        x = sums_in_bins(x, math.ceil(length / _FINEST))
    roughness = np.abs(np.diff(x)).mean(axis=-1)
    parts = [np.stack([mean, spread, x.min(axis=-1), x.max(axis=-1), roughness], axis=-1)]
    if series * length <= size:
        return np.concatenate([x, *parts], axis=-1).reshape(n, -1)

    steps = x.shape[-1]
    totals = x.cumsum(axis=-1)
    points = np.clip(size // series, 1, steps)
    parts.append(totals[..., np.arange(1, points + 1) * steps // points - 1])
    if levels is not None:
        parts += _passage_times(totals, np.broadcast_to(levels, (n, series, len(levels))))
        if length > _FINE_ENOUGH:
            parts += _passage_times(totals, np.ceil(totals[..., -1:] * _SHARES))
    return np.concatenate(parts, axis=-1).reshape(n, -1)


def _passage_times(totals: np.ndarray, levels: np.ndarray) -> list[np.ndarray]:
    """The log times at which each running total reached its levels, and the log waits between."""
    steps = totals.shape[-1]
    rows = zip(totals.reshape(-1, steps), levels.reshape(-1, levels.shape[-1]), strict=True)
    times = np.reshape([row.searchsorted(wanted) for row, wanted in rows], levels.shape)
    return [np.log1p(times), np.log1p(np.diff(times) * 300 / steps)]
