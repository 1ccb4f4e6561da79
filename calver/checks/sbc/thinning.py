"""Any posterior as a modest number of equally weighted draws, fit to be ranked."""

from typing import NamedTuple

import numpy as np

from calver.core.posterior import Posterior, SmoothPosterior

MOST_DRAWS = 999
# Thinning further would hide a chain that barely moves: any one draw near the median ranks well.
FEWEST_DRAWS = 10
_NEAR_DRAWS = 4


class Sample(NamedTuple):
    draws: np.ndarray  # (L, d)
    effective: float  # how many independent draws they stand for
    weight_ratio: float  # their weight over the truth's, were it one more draw
    short: bool = False  # a chain that could not be thinned enough


def thinned(
    posterior: Posterior, truth: np.ndarray, discrete: np.ndarray, rng: np.random.Generator
) -> Sample:
    """Chains are thinned, weighted draws resampled and smooth posteriors sampled."""
    draws = posterior.draws
    weights = posterior.weights
    total = len(draws)
    if posterior.chains is None:
        weighted = weights.min() < weights.max()
        # A grid or a table of probabilities is the distribution itself, with no sampling noise.
        if (
            isinstance(posterior, SmoothPosterior)
            or (weighted and _in_order(draws))
            or (discrete.all() and len(np.unique(draws, axis=0)) == total)
        ):
            return Sample(posterior.sample(MOST_DRAWS, rng), MOST_DRAWS, MOST_DRAWS)
        if weighted:
            shares = np.array([weights @ weights, _weight_at(truth, draws, weights)])
            effective, weight_ratio = 1 / (shares + (1 - shares) / MOST_DRAWS)
            return Sample(posterior.sample(MOST_DRAWS, rng), effective, weight_ratio)

    independent = total if posterior.chains is None else _independent_draws(posterior)
    kept = min(max(independent, FEWEST_DRAWS), MOST_DRAWS, total)
    if kept < total:
        draws = draws[total - 1 - np.arange(kept) * total // kept]
    return Sample(draws, kept, kept, short=independent < kept)


def is_stuck(posterior: Posterior, discrete: np.ndarray) -> bool:
    """Whether a continuous parameter never moves, in the whole posterior or in one chain."""
    if isinstance(posterior, SmoothPosterior):
        return bool(np.any((np.diag(posterior.covariance) == 0) & ~discrete))
    chains = posterior.chains
    if chains is None or chains.shape[1] < FEWEST_DRAWS:
        chains = posterior.draws[None, posterior.weights > 0]
    return bool(np.any((chains == chains[:, :1]).all(axis=1) & ~discrete))


def _weight_at(truth: np.ndarray, draws: np.ndarray, weights: np.ndarray) -> float:
    """The weight that the truth would have had, judged from the draws nearest to it.

    With its real importance weight, the truth's weighted rank would be exactly uniform.
    """
    draws = draws[weights > 0]
    weights = weights[weights > 0]
    sd = draws.std(axis=0)
    distances = np.sum(((draws - truth) / np.where(sd > 0, sd, 1)) ** 2, axis=1)
    near = weights[distances <= np.sort(distances)[:_NEAR_DRAWS][-1]]
    return float(near @ near / near.sum())


def _independent_draws(posterior: Posterior) -> int:
    """How many draws of a chain can be kept, if they are to be nearly independent."""
    x = np.ascontiguousarray(posterior.draws.T)
    total = x.shape[1]
    x = x - x.mean(axis=1, keepdims=True)
    lag_one = np.einsum("ij,ij->i", x[:, 1:], x[:, :-1])
    variance = np.einsum("ij,ij->i", x, x)
    if np.all(lag_one <= 2.5 / np.sqrt(total) * variance):
        return total
    if _in_order(posterior.draws) and len(np.unique(posterior.draws, axis=0)) > total / 2:
        return total  # sorted draws, not a chain

    moving = np.ptp(x, axis=1) > 0
    # Draws one autocorrelation time apart still correlate at about 0.14; two apart, at 0.02.
    time = total / posterior.effective_size()[moving].min()
    return int(total / max(2 * time - 1, 1))


def _in_order(draws: np.ndarray) -> bool:
    """Whether they are sorted by some parameter."""
    rising = (draws[1:] >= draws[:-1]).all(axis=0) & (draws[-1] > draws[0])
    return bool(rising.any())
