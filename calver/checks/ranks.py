"""Simulation-based calibration as Horii et al. do it: ranks, a histogram and chi-squared."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from calver.core.seeds import Seed, generator


def rank(draws: ArrayLike, truth: ArrayLike, seed: Seed) -> np.ndarray:
    """How many draws, shape (L, d), lie below the truth; ties are broken at random."""
    draws = np.asarray(draws)
    below, tied = np.sum(draws < truth, axis=0), np.sum(draws == truth, axis=0)
    return below + generator(seed).integers(0, tied + 1)


def thinned_rank(
    chain: np.ndarray, ess: np.ndarray, truth: np.ndarray, seed: Seed, kept: int = 50
) -> tuple[np.ndarray, bool]:
    """Ranks in 0..`kept` from a chain thinned by its smallest ESS, and whether it fell short.

    A short chain's rank is scaled up by the paper's Eq 6.
    """
    thinned = chain[:: int(np.ceil(len(chain) / np.min(ess)))][:kept]
    scaled = np.round(rank(thinned, truth, seed) * kept / len(thinned))
    return scaled.astype(int), len(thinned) < kept


def quantile_rank(quantiles: ArrayLike, bins: int = 51) -> np.ndarray:
    """The bin of each exact posterior quantile, as a rank in 0..`bins` - 1."""
    return np.minimum((np.asarray(quantiles) * bins).astype(int), bins - 1)


def chi_squared(ranks: ArrayLike, bins: int = 51) -> float:
    """The p-value for ranks being uniform on 0..`bins` - 1."""
    counts = np.bincount(np.asarray(ranks), minlength=bins)
    if len(counts) > bins:
        raise ValueError(f"rank {len(counts) - 1} does not fit {bins} bins; pass bins=L + 1")
    return float(stats.chisquare(counts).pvalue)
