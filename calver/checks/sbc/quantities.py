"""Where the truth ranks among the draws: in each parameter, in each pair, and jointly.

A rank is a number in (0, 1), exactly uniform if the truth and the draws are exchangeable. Centres
and scales come from the draws and the truth pooled, which keeps them exchangeable.
"""

from itertools import combinations, pairwise

import numpy as np

from calver.checks.scores import crps
from calver.compute.storage import Arrays

_ALL_PAIRS_UP_TO = 25


def pairs(d: int) -> list[tuple[int, int]]:
    """The pairs of parameters whose dependence is tested: all, or neighbours if there are many."""
    return list(combinations(range(d), 2) if d <= _ALL_PAIRS_UP_TO else pairwise(range(d)))


def fractional_rank(values: np.ndarray, outweighed: np.ndarray, jitter: np.ndarray) -> np.ndarray:
    """The rank of values[..., 0] among the rest; uniform `jitter` spreads it over its ties."""
    truth, draws, own = values[..., :1], values[..., 1:], 1 / outweighed
    below, tied = (draws < truth).mean(axis=-1), (draws == truth).mean(axis=-1)
    return (below + jitter * (tied + own)) / (1 + own)


def measure(
    values: np.ndarray,
    effective: np.ndarray,
    outweighed: np.ndarray,
    reference: np.ndarray,
    rng: np.random.Generator,
) -> Arrays:
    """Everything that the report needs from a stack of fits.

    `values` has shape (fits, parameters and user's quantities, 1 + L), with the truth first.
    `effective` and `outweighed` are as in `thinning.Sample`.
    `reference`, of shape (fits, parameters), holds TARP's reference points.
    """
    fits, d = reference.shape
    draws = values[:, :d, 1:]
    weights = np.ones((fits, 1, values.shape[-1]))
    weights[:, 0, 0] = draws.shape[-1] / outweighed
    weights /= weights.sum(axis=-1, keepdims=True)
    centre = np.sum(weights * values[:, :d], axis=-1)
    z = values[:, :d] - centre[..., None]
    scale = np.sqrt(np.sum(weights * z**2, axis=-1))
    unit = np.where(scale > 0, scale, 1)
    z /= unit[..., None]

    def rank(quantity: np.ndarray) -> np.ndarray:
        return fractional_rank(quantity, outweighed, rng.random(len(quantity)))

    ranks = [rank(values[:, j]) for j in range(values.shape[1])]
    mean, sd = draws.mean(axis=-1), draws.std(axis=-1)
    alone = (draws - mean[..., None]) / np.where(sd > 0, sd, np.inf)[..., None]
    correlation = np.empty((fits, len(pairs(d))))
    for k, (i, j) in enumerate(pairs(d)):
        correlation[:, k] = np.mean(alone[:, i] * alone[:, j], axis=-1)
        rho = np.sum(weights[:, 0] * z[:, i] * z[:, j], axis=-1, keepdims=True)
        # The normal score function for the correlation: keenest on a small error in it.
        ranks.append(rank((z[:, i] - rho * z[:, j]) * (z[:, j] - rho * z[:, i])))
    ranks.append(rank(np.sum((z - ((reference - centre) / unit)[..., None]) ** 2, axis=1)))

    # Where a method's draws are a fixed function of the data, a sharp pooled mean would give the
    # truth away to the regression that looks for a pattern in the ranks.
    blur = rng.standard_normal((2, fits, d)) * np.minimum(3 / np.sqrt(effective), 1)[:, None]
    with np.errstate(invalid="ignore"):  # a user's log density may be -inf
        scores = crps(values[..., 1:], values[..., 0], effective[:, None])
    return {
        "ranks": np.column_stack(ranks),
        "crps": scores,
        "mean": mean,
        "sd": sd / np.sqrt(np.where(effective > 1, 1 - 1 / effective, 1))[:, None],
        "outline": np.column_stack([centre + scale * blur[0], scale * np.exp(blur[1])]),
        "correlation": correlation,
    }
