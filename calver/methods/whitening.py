"""Weighted principal components, on which distances and regressions are free of units."""

import numpy as np


def standardised(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each column with a weighted mean of 0, and an sd of 1 if it varies."""
    centred = x - weights @ x / weights.sum()
    sd = np.sqrt(weights @ centred**2 / weights.sum())
    return centred / np.where(sd > 0, sd, 1)


def whitened(x: np.ndarray, weights: np.ndarray, most: int | None = None) -> np.ndarray:
    """The leading principal components, each with variance 1. Those with none are dropped.

    A row of no weight is placed on the axes that the others give.
    """
    z = standardised(x[:, np.ptp(x[weights > 0], axis=0) > 0], weights)
    variances, axes = np.linalg.eigh((z.T * weights) @ z / weights.sum())
    kept = np.flatnonzero(variances > 1e-12 * variances.max(initial=0))[::-1][:most]
    return z @ (axes[:, kept] / np.sqrt(variances[kept]))
