"""Exact simultaneous bands for the ECDF of ranks (Säilynoja, Bürkner and Vehtari 2022).

Ranks are integers in 0..cells - 1. The statistic is the smallest binomial tail probability of
their cumulative counts, and its distribution follows from a recursion over the cells.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, special, stats

POWER = 0.95
_NODES = np.linspace(-6, 6, 97)
_WEIGHTS = special.softmax(-(_NODES**2) / 2)
_ROUNDING = 1e-10  # below this, 1 - P(inside) is rounding error and the union bound takes over


def cumulative_counts(ranks: ArrayLike, cells: int) -> np.ndarray:
    """How many ranks lie below 1, 2, ... cells - 1.

    Parameters
    ----------
    ranks : array_like
        Integers in 0..`cells` - 1.
    cells : int
        The number of values that a rank can take.

    Returns
    -------
    ndarray
        Shape (cells - 1,).
    """
    ranks = np.asarray(ranks)
    if ranks.dtype.kind not in "iu" or not ranks.size or ranks.min() < 0 or ranks.max() >= cells:
        raise ValueError(f"ranks must be integers in 0..{cells - 1}; pass cells=L + 1")
    return np.cumsum(np.bincount(ranks, minlength=cells))[:-1]


def ecdf_difference(counts: np.ndarray, n: int) -> np.ndarray:
    """Cumulative counts as shares, less the uniform's.

    Parameters
    ----------
    counts : ndarray
        From `cumulative_counts` or `band`.
    n : int
        The number of ranks.

    Returns
    -------
    ndarray
        Shaped like `counts`. It is worked out in integers, so even ranks give exactly 0.
    """
    cells = counts.shape[-1] + 1
    return (counts * cells - n * np.arange(1, cells)) / (n * cells)


def p_value(ranks: ArrayLike, cells: int) -> float:
    """The chance that uniform ranks stray at least this far from a straight ECDF.

    Parameters
    ----------
    ranks, cells
        As in `cumulative_counts`.

    Returns
    -------
    float
        Under about 1e-8 it is an upper bound.
    """
    counts = cumulative_counts(ranks, cells)
    n = np.size(ranks)
    grid = np.arange(1, cells) / cells
    tail = min(special.bdtr(counts, n, grid).min(), special.bdtr(n - counts, n, grid[::-1]).min())
    return _false_alarms(n, cells, float(tail))


@lru_cache(maxsize=256)
def band(n: int, cells: int, alpha: float) -> np.ndarray:
    """The lowest and highest cumulative counts whose p-value is above `alpha`.

    Parameters
    ----------
    n, cells : int
        The number of ranks, and of the values that each can take.
    alpha : float
        Uniform ranks leave the band with at most this chance.

    Returns
    -------
    ndarray
        Shape (2, cells - 1).
    """
    # Bisect for the largest pointwise tail probability that keeps the false alarms to alpha.
    safe = alpha / (2 * cells)
    unsafe = 0.5
    for _ in range(32):
        tail = np.sqrt(safe * unsafe)
        if _false_alarms(n, cells, tail) <= alpha:
            safe = tail
        else:
            unsafe = tail
    limits = _limits(n, cells, safe)
    limits.flags.writeable = False
    return limits


def power(n: int, draws: int, cells: int, alpha: float, shift: float, width: float) -> float:
    """The chance of catching a normal posterior that is moved and stretched.

    Parameters
    ----------
    n, draws : int
        The number of test sets, and of independent draws from each posterior.
    cells, alpha
        As in `band`.
    shift, width : float
        The posterior's bias and its sd, in units of the right sd.

    Returns
    -------
    float
    """
    # A rank's CDF at each cell's edge; an edge between two ranks splits the upper one evenly.
    part = np.arange(1, cells) * (draws + 1) % cells
    lower, upper = special.ndtr(shift + width * _edge_draws(draws, cells)) @ _WEIGHTS
    shares = np.diff(lower + part / cells * (upper - lower), prepend=0, append=1).clip(1e-300)
    return 1 - _chance_inside(band(n, cells, alpha), n, shares)


@lru_cache(maxsize=8)
def _edge_draws(draws: int, cells: int) -> np.ndarray:
    """Quadrature nodes for the k-th smallest of normal draws, for the k on each side of each edge.

    A rank is below k just when the truth is below that draw, whose quantile
    has a beta distribution.
    """
    k = (np.arange(1, cells) * (draws + 1) // cells + np.arange(2)[:, None])[..., None]
    inner = k.clip(1, draws)
    nodes = special.ndtri(special.betaincinv(inner, draws + 1 - inner, special.ndtr(_NODES)))
    return np.where(k == inner, nodes, np.where(k < 1, -np.inf, np.inf))


@lru_cache(maxsize=256)
def smallest_faults(n: int, draws: int, cells: int, alpha: float) -> tuple[float, float, float]:
    """The smallest faults of a normal posterior that are caught with chance `POWER`.

    Parameters
    ----------
    n, draws, cells, alpha
        As in `power`.

    Returns
    -------
    shift, narrow, wide : float
        A bias in sd, and two factors of the width; inf, 0 and inf if no fault is caught so often.
    """

    def smallest(shift: float, stretch: float) -> float:
        def excess(size: float) -> float:
            return power(n, draws, cells, alpha, shift * size, np.exp(stretch * size)) - POWER

        if excess(0) >= 0:
            return 0.0
        return optimize.brentq(excess, 0, 3, xtol=2e-3) if excess(3) > 0 else np.inf

    return smallest(1, 0), float(np.exp(-smallest(0, -1))), float(np.exp(smallest(0, 1)))


def _false_alarms(n: int, cells: int, tail: float) -> float:
    if tail < _ROUNDING:
        return 2 * (cells - 1) * tail
    return 1 - _chance_inside(_limits(n, cells, tail), n, np.full(cells, 1 / cells))


def _limits(n: int, cells: int, tail: float) -> np.ndarray:
    """The counts whose lower and upper tail probabilities both exceed `tail`."""
    low = stats.binom.ppf(min(tail * (1 + 1e-7), 1), n, np.arange(1, cells) / cells).astype(int)
    return np.array([low, n - low[::-1]])


def _chance_inside(limits: np.ndarray, n: int, shares: np.ndarray) -> float:
    """Multinomial counts are independent Poisson counts given their total, so convolve and cut."""
    lows = np.append(limits[0], n)
    highs = np.append(limits[1], n)
    if (lows > highs).any():
        return 0.0

    jumps = np.arange(np.max(highs - np.append(0, lows[:-1])) + 1)
    means = n * shares[:, None]
    kernels = np.exp(jumps * np.log(means) - means - special.gammaln(jumps + 1))

    mass = np.ones(1)  # of each cumulative count from `start` on, for paths that stayed inside
    start = 0
    for kernel, low, high in zip(kernels, lows.tolist(), highs.tolist(), strict=True):
        mass = np.convolve(mass, kernel)[low - start : high - start + 1]
        start = low
    chance_of_total = np.exp(n * np.log(n) - n - special.gammaln(n + 1))
    return min(float(mass[0] / chance_of_total), 1.0)
