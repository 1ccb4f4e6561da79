"""Test quantities that depend on the data (Modrák et al. 2023), learned from the test sets.

If a posterior is right, nothing in the data can predict the truth's rank. So a regression tries:
it guesses whether each rank will be high or low, and ranks guessed low are turned over. That is
the rank of the quantity guess(data) * theta. Each guess uses only earlier test sets, so for a
right posterior the turned ranks are still exactly independent and uniform.
"""

import numpy as np

from calver.core.prior.transforms import probit, rank_scores

_FIRST_BLOCK = 16
_GROWTH = 1.5
_MOST_FEATURES = 200
_PENALTIES = np.logspace(-3, 2, 11)


def normal_scores(ranks: np.ndarray) -> np.ndarray:
    return probit(ranks, tail=1e-4)


def folded(ranks: np.ndarray) -> np.ndarray:
    """The level of the smallest central interval that holds the truth; uniform if ranks are."""
    return np.abs(2 * ranks - 1)


def guess_sides(features: np.ndarray, ranks: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """+1 where a rank is expected to be higher than most, -1 where lower, 0 before any guess."""
    n = len(ranks)
    order = rng.permutation(n)  # the test sets may have been sorted by their truth
    x = _basis(features[order], rng)
    y = normal_scores(ranks[order])

    sides = np.zeros(ranks.shape)
    seen = _FIRST_BLOCK
    while seen < n:
        end = int(seen * _GROWTH)
        expected = x[:end] @ _ridge(x[:seen], y[:seen])
        # Splitting at the median leaves a constant bias to the parameter's own test.
        median = np.median(expected, axis=0)
        often_tied = (expected == median).mean(axis=0) > 0.1
        middle = np.where(often_tied, expected.mean(axis=0), median)
        sides[order[seen:end]] = np.where(expected[seen:] >= middle, 1, -1)
        seen = end
    return sides


def _basis(features: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Normal scores of the features, which no scale or outlier disturbs, and their squares."""
    scores = rank_scores(features)
    width = scores.shape[1]
    if width > _MOST_FEATURES:
        scores = scores @ rng.standard_normal((width, _MOST_FEATURES)) / np.sqrt(width)
    return np.column_stack([scores, scores**2 / 2])


def _ridge(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Slopes, with each target's penalty chosen by generalised cross-validation."""
    n = len(x)
    x = x - x.mean(axis=0)
    y = y - y.mean(axis=0)
    eigenvalues, eigenvectors = np.linalg.eigh(x.T @ x)
    along = eigenvectors.T @ (x.T @ y)
    inverse = 1 / (eigenvalues + n * _PENALTIES[:, None])

    squared_error = np.sum(y**2, axis=0) - (inverse * (2 - eigenvalues * inverse)) @ along**2
    freedom = np.maximum(n - 1 - 1.4 * inverse @ eigenvalues, 1e-9)  # 1.4 curbs overfitting
    best = np.argmin(squared_error / freedom[:, None] ** 2, axis=0)
    return eigenvectors @ (inverse[best].T * along)
