"""Where the truth ranks among the draws: in each parameter, in each pair, and jointly.

A rank is a number in (0, 1), exactly uniform if the truth and the draws are exchangeable. Centres
and scales come from the draws and the truth pooled, which keeps them exchangeable.
"""

from itertools import combinations, pairwise

import numpy as np

from calver.checks.scores import crps
from calver.compute.storage import Arrays
from calver.core.prior.joints import SUM_TOLERANCE

JOINT = "joint (TARP)"
_ALL_PAIRS_UP_TO = 25


def pairs(d: int) -> list[tuple[int, int]]:
    """The pairs of parameters whose dependence is tested: all, or neighbours if there are many."""
    return list(combinations(range(d), 2) if d <= _ALL_PAIRS_UP_TO else pairwise(range(d)))


def pair_name(names: list[str], i: int, j: int) -> str:
    return f"{names[i]} with {names[j]}"


def given_name(name: str, part: str) -> str:
    return f"{name} given data ({part})"


def quantity_names(names: list[str], own: list[str]) -> list[str]:
    """The rows of the report's table, for these parameters and these quantities of the user's."""
    together = [pair_name(names, *pair) for pair in pairs(len(names))]
    given = [given_name(name, part) for part in ("centre", "spread") for name in names]
    return [*names, *own, *together, JOINT, *given]


def fractional_rank(values: np.ndarray, weight_ratio: np.ndarray, jitter: np.ndarray) -> np.ndarray:
    """The rank of values[..., 0] among the rest; uniform `jitter` spreads it over its ties."""
    truth = values[..., :1]
    draws = values[..., 1:]
    below = (draws < truth).mean(axis=-1)
    tied = (draws == truth).mean(axis=-1)
    own = 1 / weight_ratio
    return (below + jitter * (tied + own)) / (1 + own)


def measure(
    values: np.ndarray,
    effective: np.ndarray,
    weight_ratio: np.ndarray,
    reference: np.ndarray,
    rng: np.random.Generator,
) -> Arrays:
    """Everything that the report needs from a stack of fits.

    `values` has shape (fits, parameters and user's quantities, 1 + L), with the truth first.
    `effective` and `weight_ratio` are as in `thinning.Sample`.
    `reference`, of shape (fits, parameters), holds TARP's reference points.
    """
    fits, d = reference.shape
    pooled = values[:, :d]
    draws = pooled[..., 1:]

    weights = np.ones((fits, 1, values.shape[-1]))
    weights[:, 0, 0] = draws.shape[-1] / weight_ratio
    weights /= weights.sum(axis=-1, keepdims=True)
    centre = np.sum(weights * pooled, axis=-1)
    z = pooled - centre[..., None]
    scale = np.sqrt(np.sum(weights * z**2, axis=-1))
    unit = np.where(scale > 0, scale, 1)
    z /= unit[..., None]

    def rank(quantity: np.ndarray) -> np.ndarray:
        return fractional_rank(quantity, weight_ratio, rng.random(len(quantity)))

    ranks = [rank(values[:, j]) for j in range(values.shape[1])]
    mean = draws.mean(axis=-1)
    sd = draws.std(axis=-1)
    standardised = (draws - mean[..., None]) / np.where(sd > 0, sd, np.inf)[..., None]
    correlation = np.empty((fits, len(pairs(d))))
    for k, (i, j) in enumerate(pairs(d)):
        correlation[:, k] = np.mean(standardised[:, i] * standardised[:, j], axis=-1)
        rho = np.sum(weights[:, 0] * z[:, i] * z[:, j], axis=-1, keepdims=True)
        # The normal score function for the correlation: keenest on a small error in it.
        score = (z[:, i] - rho * z[:, j]) * (z[:, j] - rho * z[:, i])
        # For two shares of a whole it holds only rounding errors, which must count as ties.
        add_to_one = np.abs(pooled[:, i] + pooled[:, j] - 1).max(axis=-1) <= SUM_TOLERANCE
        score[add_to_one & (rho[:, 0] < -0.99)] = 0
        ranks.append(rank(score))

    target = (reference - centre) / unit
    ranks.append(rank(np.sum((z - target[..., None]) ** 2, axis=1)))

    # Where a method's draws are a fixed function of the data, a sharp pooled mean would give the
    # truth away to the regression that looks for a pattern in the ranks.
    noise = rng.standard_normal((2, fits, d)) * np.minimum(3 / np.sqrt(effective), 1)[:, None]
    with np.errstate(invalid="ignore"):  # a user's log density may be -inf
        scores = crps(values[..., 1:], values[..., 0], effective[:, None])
    return {
        "ranks": np.column_stack(ranks),
        "crps": scores,
        "mean": mean,
        "sd": sd / np.sqrt(np.where(effective > 1, 1 - 1 / effective, 1))[:, None],
        "noisy_moments": np.column_stack([centre + scale * noise[0], scale * np.exp(noise[1])]),
        "correlation": correlation,
    }
