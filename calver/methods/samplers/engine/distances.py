"""Distances from simulated to observed summaries."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats
from scipy.spatial import KDTree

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


def scatter(theta: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    """Each run's outputs less those of the run with the nearest parameters: mostly noise."""
    ranks = stats.rankdata(theta, axis=0)
    first, second = KDTree(ranks).query(ranks, 2)[1].T
    # Among equal parameters, a run need not be listed as its own nearest.
    neighbour = np.where(first == np.arange(len(theta)), second, first)
    return (outputs - outputs[neighbour]) / np.sqrt(2)


def adapted_scale(
    offsets: np.ndarray, noise: np.ndarray, otherwise: np.ndarray | float
) -> np.ndarray:
    """Each output's scale, from recent runs' `offsets` from the data and their `scatter`.

    Prangle (2017) takes the runs' whole spread. Their scatter leaves out the part that the
    parameters explain, so an informative output counts for more. A scale is at least the distance
    of the closest runs, so an output that the model cannot reach does not drown the others.
    """
    miss = _typical(offsets, otherwise)
    closest = np.quantile(np.abs(offsets), 0.02, axis=0)
    return np.minimum(miss, np.maximum(_typical(noise, miss), closest))


def _typical(values: np.ndarray, otherwise: np.ndarray | float) -> np.ndarray:
    """Each column's median size; where that is 0 its mean size, or else `otherwise`."""
    median = np.median(np.abs(values), axis=0)
    mean = np.abs(values).mean(axis=0)
    return np.select([median > 0, mean > 0], [median, mean], otherwise)


def soften(found: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Turn a hard tolerance into a Gaussian discrepancy with that standard deviation.

    For E ~ Exponential(1), d / sqrt(2E) <= tolerance with probability exp(-d²/2 tolerance²).
    """
    return found / np.sqrt(2 * rng.standard_exponential(found.shape))


def matches(found: np.ndarray, tolerance: np.ndarray) -> np.ndarray:
    """Which runs meet every tolerance. A failed run has NaN distances, and meets none."""
    return np.all(found <= tolerance, axis=-1)
