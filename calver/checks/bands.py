"""Exact simultaneous bands for the ECDF of ranks (Säilynoja, Bürkner and Vehtari 2022).

Ranks are integers in 0..cells - 1. The statistic is the smallest binomial tail probability of
their cumulative counts, and its distribution follows from a recursion over the cells.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, special, stats

POWER = 0.95
_NODES = np.linspace(-6, 6, 97)
_WEIGHTS = special.softmax(-(_NODES**2) / 2)
_ROUNDING = 1e-10  # below this, 1 - P(inside) is rounding error and the union bound takes over


def cumulative_counts(ranks: ArrayLike, cells: int) -> np.ndarray:
    """How many ranks lie below 1, 2, ... cells - 1."""
    ranks = np.asarray(ranks)
    if ranks.dtype.kind not in "iu" or not ranks.size or ranks.min() < 0 or ranks.max() >= cells:
        raise ValueError(f"ranks must be integers in 0..{cells - 1}; pass cells=L + 1")
    return np.cumsum(np.bincount(ranks, minlength=cells))[:-1]


def ecdf_difference(counts: np.ndarray, n: int) -> np.ndarray:
    """Cumulative counts as shares, less the uniform's. Integers, so even ranks give exactly 0."""
    cells = counts.shape[-1] + 1
    return (counts * cells - n * np.arange(1, cells)) / (n * cells)


def p_value(ranks: ArrayLike, cells: int) -> float:
    """The chance that uniform ranks stray at least this far from a straight ECDF."""
    counts, n = cumulative_counts(ranks, cells), np.size(ranks)
    grid = np.arange(1, cells) / cells
    tail = min(special.bdtr(counts, n, grid).min(), special.bdtr(n - counts, n, grid[::-1]).min())
    return _false_alarms(n, cells, float(tail))


@lru_cache(maxsize=256)
def band(n: int, cells: int, alpha: float) -> np.ndarray:
    """The lowest and highest cumulative counts, shape (2, cells - 1), whose p-value tops alpha."""
    safe, unsafe = alpha / (2 * cells), 0.5
    for _ in range(32):
        tail = np.sqrt(safe * unsafe)
        safe, unsafe = (tail, unsafe) if _false_alarms(n, cells, tail) <= alpha else (safe, tail)
    limits = _limits(n, cells, safe)
    limits.flags.writeable = False
    return limits


def power(n: int, draws: int, cells: int, alpha: float, shift: float, width: float) -> float:
    """The chance of catching a normal posterior moved by `shift` sd and stretched by `width`."""
    # A rank's CDF at each cell's edge; an edge between two ranks splits the upper one evenly.
    part = np.arange(1, cells) * (draws + 1) % cells
    lower, upper = special.ndtr(shift + width * _edge_draws(draws, cells)) @ _WEIGHTS
    shares = np.diff(lower + part / cells * (upper - lower), prepend=0, append=1).clip(1e-300)
    return 1 - _chance_inside(band(n, cells, alpha), n, shares)


@lru_cache(maxsize=8)
def _edge_draws(draws: int, cells: int) -> np.ndarray:
    """Quadrature nodes for the k-th smallest of normal draws, for the k on each side of each edge.

    A rank is below k just when the truth is below that draw, whose quantile has a beta law.
    """
    k = (np.arange(1, cells) * (draws + 1) // cells + np.arange(2)[:, None])[..., None]
    inner = k.clip(1, draws)
    nodes = special.ndtri(special.betaincinv(inner, draws + 1 - inner, special.ndtr(_NODES)))
    return np.where(k == inner, nodes, np.where(k < 1, -np.inf, np.inf))


@lru_cache(maxsize=256)
def smallest_faults(n: int, draws: int, cells: int, alpha: float) -> tuple[float, float, float]:
    """The shift, narrowing and widening caught with chance POWER; inf, 0, inf if none is."""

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
    lows, highs = np.append(limits[0], n), np.append(limits[1], n)
    if (lows > highs).any():
        return 0.0
    jumps = np.arange(np.max(highs - np.append(0, lows[:-1])) + 1)
    means = n * shares[:, None]
    kernels = np.exp(jumps * np.log(means) - means - special.gammaln(jumps + 1))
    mass, start = np.ones(1), 0
    for kernel, low, high in zip(kernels, lows.tolist(), highs.tolist(), strict=True):
        mass, start = np.convolve(mass, kernel)[low - start : high - start + 1], low
    return min(float(mass[0] / np.exp(n * np.log(n) - n - special.gammaln(n + 1))), 1.0)
