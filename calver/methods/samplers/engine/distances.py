"""Distances from simulated to observed summaries."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

Distance = str | Callable[[np.ndarray, np.ndarray], ArrayLike]
NAMES = ("euclidean", "wmape", "union", "intersection")


def distances(
    distance: Distance, outputs: np.ndarray, observed: np.ndarray, scale: np.ndarray | float = 1.0
) -> np.ndarray:
    """Shape (runs, tolerances), from finite `outputs` of shape (runs, observed.size)."""
    if callable(distance):
        rows = outputs.reshape(-1, *observed.shape).copy()
        found = np.array([distance(row, observed.copy()) for row in rows])
        if found.dtype.kind not in "biuf":
            raise TypeError(f"distance must return a number or an array, not {found[0]!r}")
        if (found < 0).any():
            raise ValueError(f"distance returned {found[found < 0][0]}; it must be 0 or more")
        return found.reshape(len(rows), -1).astype(float)
    errors = np.abs(outputs - observed.ravel())
    if distance == "intersection":
        return errors
    with np.errstate(over="ignore"):
        if distance == "wmape":
            return errors.sum(axis=1, keepdims=True) / np.abs(observed).sum()
        return np.sqrt(np.square(errors / scale).sum(axis=1, keepdims=True))


def spread(outputs: np.ndarray) -> np.ndarray:
    """Each output's mean absolute deviation from its median; 1 where it never varies."""
    if not len(outputs):
        return np.ones(outputs.shape[1])
    deviation = np.abs(outputs - np.median(outputs, axis=0)).mean(axis=0)
    return np.where(deviation > 0, deviation, 1.0)


def typical_miss(offsets: np.ndarray, otherwise: np.ndarray | float) -> np.ndarray:
    """Each output's median distance from the data; the mean if that is 0.

    Prangle (2017) measures from the runs' own median. From the data, an output that the model
    cannot reach gets a large scale, and does not drown the others.
    """
    middle, mean = np.median(np.abs(offsets), axis=0), np.abs(offsets).mean(axis=0)
    return np.where(middle > 0, middle, np.where(mean > 0, mean, otherwise))


def soften(found: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Turn a hard tolerance into a Gaussian discrepancy with that standard deviation.

    For E ~ Exponential(1), d / sqrt(2E) <= tolerance with probability exp(-d²/2 tolerance²).
    """
    return found / np.sqrt(2 * rng.standard_exponential(found.shape))


def matches(found: np.ndarray, tolerance: np.ndarray) -> np.ndarray:
    """Which runs meet every tolerance. A failed run has NaN distances, and meets none."""
    return np.asarray((found <= tolerance).all(axis=-1))
