"""Proper scores: they reward a posterior or a forecast for being both honest and sharp."""

import numpy as np
from numpy.typing import ArrayLike

# The forecast hubs' 23 quantile levels: the median, and the ends of 11 central intervals.
LEVELS = np.r_[1, 2.5, 5:100:5, 97.5, 99] / 100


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


def wis(quantiles: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """The weighted interval score of quantiles at `LEVELS`, shape (..., 23); lower is better.

    It equals twice the mean quantile score (Bracher et al. 2021). The library's own
    `weighted_interval_score` is not used: in NumPy, version 0.10 adds the median, not its error.
    """
    from scoringrules import quantile_score  # slow to import

    return 2 * quantile_score(observed[..., None], quantiles, LEVELS).mean(axis=-1)
