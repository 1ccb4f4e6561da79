"""Principal components of data sets on a logarithmic scale, and the noise that they leave."""

from itertools import pairwise

import numpy as np

from calver.compute.storage import Arrays
from calver.core.arrays import subsample

_MOST_COMPONENTS = 128
_DEPTHS = (0, 2, 4, 8, 16, 32)
_MOST_SERIES_APART = 6
_THRESHOLDS = np.geomspace(1e-4, 1e2, 13)  # as shares of a typical value
_OWN_THRESHOLD_GAIN = 0.15  # in log density for each value


def learn_scale(x: np.ndarray) -> np.ndarray:
    """The origin and the threshold that make each of (rows, series, time) most nearly normal.

    `on_scale`, a symmetric log, is linear up to the threshold and logarithmic beyond. A series
    shares one threshold, except for entries that do far better with their own, as in a vector of
    unrelated numbers.
    """
    origin = np.where(x.min(axis=0) < 0, np.median(x, axis=0), 0)
    size = np.abs(x - origin)
    # A threshold below the smallest step would win by spreading out the zeros alone.
    zeros = np.sum(size == 0, axis=0) > 1
    step = np.where(zeros, np.where(size > 0, size, np.inf).min(axis=0), 0)
    step = np.where(np.all(x % 1 == 0, axis=0) | np.isinf(step), 1, step)
    varies = np.ptp(x, axis=0) > 0
    typical = np.quantile(size, 0.75, axis=0) + step + 1e-300

    def best(unit: np.ndarray, *shared_axes: int) -> tuple[np.ndarray, np.ndarray]:
        """The best multiple of `unit` as a threshold, and the log density that it gives."""
        thresholds = np.maximum(_THRESHOLDS[:, None, None] * unit, step)
        spread = [
            on_scale(x, np.array([origin, threshold])).std(axis=0) + 1e-300
            for threshold in thresholds
        ]
        slope = [np.log(threshold + size + step / 2).mean(axis=0) for threshold in thresholds]
        fits = np.where(varies, -np.log(spread) - slope, 0)
        chosen = fits.sum(shared_axes, keepdims=True).argmax(axis=0)
        return np.choose(chosen, thresholds), np.choose(chosen, fits)

    shared, shared_fit = best(np.median(typical, axis=-1, keepdims=True), -1)
    own, own_fit = best(typical)
    gain = own_fit - shared_fit
    return np.array([origin, np.where(gain > _OWN_THRESHOLD_GAIN, own, shared)])


def on_scale(x: np.ndarray, scale: np.ndarray) -> np.ndarray:
    offset = x - scale[0]
    return np.copysign(np.log1p(np.abs(offset) / scale[1]), offset)


def learn(x: np.ndarray) -> Arrays:
    """From a sample of shape (rows, series, time)."""
    scale = learn_scale(subsample(x, 300))
    flat = on_scale(x, scale).reshape(len(x), -1)
    mean = flat.mean(axis=0)
    sd = np.where(np.ptp(flat, axis=0) > 0, flat.std(axis=0), np.inf)
    z = (flat - mean) / sd
    correlation = z.T @ z / len(z)

    # Each entry is measured against its own noise: what the other entries cannot predict of it.
    damping = (0.02 * len(mean) / len(z) + 1e-9) * np.eye(len(mean))
    sharpness = np.sqrt(np.diag(np.linalg.inv(correlation + damping))) * np.isfinite(sd)
    variances, axes = np.linalg.eigh(correlation * np.outer(sharpness, sharpness))
    kept = np.flatnonzero(variances > 1e-9)[::-1][:_MOST_COMPONENTS]
    return {
        "scale": scale,
        "mean": mean,
        "weight": sharpness / sd,
        "axes": axes[:, kept],
        "large": np.quantile(np.abs(x - scale[0]), 0.5, axis=(0, 2)),
    }


def split(learned: Arrays, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The components, largest first, and the log mean squares left by the first 2, 4, 8…

    Those reveal how noisy a data set is, which no linear function of it can. They are taken for
    each series, and again over its large values, where chance in small counts does not hide it.
    """
    n, series, _ = x.shape
    left = (on_scale(x, learned["scale"]).reshape(n, -1) - learned["mean"]) * learned["weight"]
    axes = learned["axes"]
    components = left @ axes

    size = np.abs(x - learned["scale"][0]) + 1e-300
    groups = (n, series if series <= _MOST_SERIES_APART else 1, -1)
    large = (size / (size + learned["large"][:, None])).reshape(groups) ** 2 + 1e-9
    large /= large.sum(axis=-1, keepdims=True)

    noise = [np.empty((n, 0))]
    for done, depth in pairwise(_DEPTHS):
        if 2 * depth > axes.shape[1]:
            break
        left = left - components[:, done:depth] @ axes[:, done:depth].T
        squares = left.reshape(groups) ** 2
        noise += [squares.mean(axis=-1), np.einsum("ijk,ijk->ij", squares, large)]
    return components, np.log(np.hstack(noise) + 1e-3)
