"""Simulation-based calibration as Horii et al. do it: ranks, a histogram and chi-squared."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from calver.core.seeds import Seed, generator


def rank(draws: ArrayLike, truth: ArrayLike, seed: Seed) -> np.ndarray:
    """How many draws, shape (L, d), lie below the truth; ties are broken at random."""
    draws = np.asarray(draws)
    below = np.sum(draws < truth, axis=0)
    tied = np.sum(draws == truth, axis=0)
    return below + generator(seed).integers(0, tied + 1)


def thinned_rank(
    chain: np.ndarray, ess: np.ndarray, truth: np.ndarray, seed: Seed, kept: int = 50
) -> tuple[np.ndarray, bool]:
    """The truth's ranks in a chain that is thinned by its smallest effective sample size.

    Parameters
    ----------
    chain : ndarray
        Shape (steps, d).
    ess, truth : ndarray
        Each parameter's effective sample size and true value.
    seed : int or numpy.random.Generator
        It breaks ties.
    kept : int, default 50
        The number of draws to rank among.

    Returns
    -------
    ranks : ndarray
        In 0..`kept`. A short chain's are scaled up by the paper's Eq 6.
    short : bool
        Whether the chain gave fewer draws than `kept`.
    """
    step = int(np.ceil(len(chain) / np.min(ess)))
    thinned = chain[::step][:kept]
    scaled = np.round(rank(thinned, truth, seed) * kept / len(thinned))
    return scaled.astype(int), len(thinned) < kept


def quantile_rank(quantiles: ArrayLike, bins: int = 51) -> np.ndarray:
    """The bin of each exact posterior quantile, as a rank in 0..`bins` - 1."""
    return np.minimum((np.asarray(quantiles) * bins).astype(int), bins - 1)


def chi_squared(ranks: ArrayLike, bins: int = 51) -> float:
    """The p-value of Pearson's test that ranks are uniform.

    Parameters
    ----------
    ranks : array_like
        Integers in 0..`bins` - 1.
    bins : int, default 51
        One more than the number of draws.

    Returns
    -------
    float
    """
    counts = np.bincount(np.asarray(ranks), minlength=bins)
    if len(counts) > bins:
        raise ValueError(f"rank {len(counts) - 1} does not fit {bins} bins; pass bins=L + 1")
    return float(stats.chisquare(counts).pvalue)
