"""Small operations on arrays that several folders need."""

import numpy as np


def subsample(rows: np.ndarray, most: int) -> np.ndarray:
    """Evenly spaced rows, at most so many."""
    return rows[:: len(rows) // most + 1]


def blocks(n: int, size: int) -> list[slice]:
    """Slices that cut `n` rows into blocks of this size. The last may be shorter."""
    return [slice(start, start + size) for start in range(0, n, size)]


def squared_norms(rows: np.ndarray) -> np.ndarray:
    """Along the last axis, without an array of the squares."""
    return np.einsum("...j,...j->...", rows, rows)
