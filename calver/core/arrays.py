"""Small operations on arrays that several folders need."""

import numpy as np
from numpy.typing import ArrayLike


def subsample(rows: np.ndarray, most: int) -> np.ndarray:
    """Evenly spaced rows, at most so many."""
    return rows[:: len(rows) // most + 1]


def blocks(n: int, size: int) -> list[slice]:
    """Slices that cut `n` rows into blocks of this size. The last may be shorter."""
    return [slice(start, start + size) for start in range(0, n, size)]


def squared_norms(rows: np.ndarray) -> np.ndarray:
    """Along the last axis, without an array of the squares."""
    return np.einsum("...j,...j->...", rows, rows)


def normalised_weights(weights: ArrayLike | None, n: int) -> np.ndarray:
    """A user's weights for `n` rows, checked and made to add up to 1. None gives equal ones."""
    if weights is None:
        return np.full(n, 1 / n)
    weights = np.asarray(weights, dtype=float)
    if weights.shape != (n,):
        raise ValueError(f"weights has shape {weights.shape}; it needs one for each of {n} rows")
    total = weights.sum()
    if not ((weights >= 0).all() and 0 < total < np.inf):
        raise ValueError("weights must be finite, not negative and not all zero")
    # Dividing again would change the last bits of weights that were saved.
    return weights if abs(total - 1) < 1e-14 else weights / total


def kish_size(weights: np.ndarray) -> float:
    """The effective sample size: how many equally weighted points these are worth (Kish 1965)."""
    return weights.sum() ** 2 / np.sum(weights**2)
