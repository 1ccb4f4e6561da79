"""The outline of a data set: its values if they are few, or else its running totals."""

import numpy as np

_FINEST = 1024  # longer series are summed into at most this many bins
_FINE_ENOUGH = 400
_SHARES = np.array([0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.95, 0.98, 1])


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
    spread = np.sqrt(np.einsum("ijk,ijk->ij", centred, centred) / length)
    if length > _FINEST:
        x = np.add.reduceat(x, np.arange(0, length, -(-length // _FINEST)), axis=-1)
    parts = [np.stack([mean, spread, x.min(-1), x.max(-1), np.abs(np.diff(x)).mean(-1)], axis=-1)]
    if series * length <= size:
        return np.concatenate([x, *parts], axis=-1).reshape(n, -1)
    totals, points = x.cumsum(axis=-1), min(max(size // series, 1), x.shape[-1])
    parts.append(totals[..., np.arange(1, points + 1) * x.shape[-1] // points - 1])
    if levels is not None:
        ladders = [np.broadcast_to(levels, (n, series, len(levels)))]
        if length > _FINE_ENOUGH:
            ladders.append(np.ceil(totals[..., -1:] * _SHARES))
        for ladder in ladders:
            rows = zip(*(a.reshape(n * series, -1) for a in (totals, ladder)), strict=True)
            times = np.reshape([row.searchsorted(steps) for row, steps in rows], ladder.shape)
            parts += [np.log1p(times), np.log1p(np.diff(times) * 300 / x.shape[-1])]
    return np.concatenate(parts, axis=-1).reshape(n, -1)
