"""One exact p-value from many scores, for a first row that is exchangeable with the others."""

import numpy as np
from scipy import stats


def p_values(scores: np.ndarray) -> np.ndarray:
    """The first row's p-value in each column, allowing for the others. The least is that of all.

    Large scores are odd. Each row is judged by its best rank in any column, and rows of equal rank
    by how far they stand out there. Ties that remain count against a rejection.
    """
    scores = scores.round(7)  # rounding errors differ from row to row, and must not split ties
    ranks = stats.rankdata(-scores, "max", axis=0)
    middle, high = np.quantile(scores, [0.5, 0.95], axis=0)
    excess = np.maximum(scores - middle, 0)
    oddness = 0.5 * excess / (excess + high - middle + 1e-9) - ranks
    return np.mean(oddness.max(axis=1)[:, None] >= oddness[0], axis=0)
