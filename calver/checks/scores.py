"""Proper scores: they reward a posterior for being both honest and sharp."""

import numpy as np
from numpy.typing import ArrayLike


def crps(draws: ArrayLike, truth: ArrayLike, effective: ArrayLike | None = None) -> np.ndarray:
    """The continuous ranked probability score of draws, shape (..., L); lower is better.

    This is the "fair" form, which does not penalise a short sample. `effective` is the number of
    independent draws, L by default; infinity scores the draws as if they were the whole posterior.
    """
    ordered = np.sort(np.asarray(draws, dtype=float), axis=-1)
    size = ordered.shape[-1]
    miss = np.abs(ordered - np.asarray(truth, dtype=float)[..., None]).mean(axis=-1)
    steps = np.arange(1, size)
    half_spread = np.diff(ordered, axis=-1) @ (steps * (size - steps)) / size**2
    distinct_pairs = 1 - 1 / np.asarray(size if effective is None else effective, dtype=float)
    return miss - half_spread / np.where(distinct_pairs > 0, distinct_pairs, 1)
