"""Importance sampling, which can tell when it has failed.

Draws from a proposal q get the weights prior × likelihood / q, whose mean is the evidence. If q is
too thin somewhere, the weights have a heavy tail. The shape k of a generalised Pareto distribution
measures that: their variance is finite below 0.5, and above 0.7 no practical number of draws is
enough (Vehtari et al. 2024).
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from calver.core.arrays import kish_size
from calver.core.posterior.proposal import Evaluate, Proposal, log_prior

_MOST_BATCHES = 50
_GRID = (1 - np.linspace(0.01, 0.99, 50) ** -0.5) / 3


class Sample(NamedTuple):
    z: np.ndarray
    weights: np.ndarray
    info: dict

    def is_sound(self, fewest: float, largest_k: float) -> bool:
        return self.info["effective_size"] >= fewest and self.info["pareto_k"] < largest_k


def importance_sample(
    evaluate: Evaluate, proposal: Proposal, rng: np.random.Generator, wanted: int, floor: float = 0
) -> Sample:
    """Batches of `wanted` draws, until worth that many, or less than `floor` of their count."""
    z = proposal.means[:0]
    log_weights = np.empty(0)
    for _ in range(_MOST_BATCHES):
        new = proposal.sample(wanted, rng)
        z = np.vstack([z, new])
        log_ratios = evaluate(new) + log_prior(new) - proposal.log_density(new)
        log_weights = np.append(log_weights, log_ratios)
        weights = special.softmax(log_weights)
        size = _worth(z, weights)
        if size < floor * len(z) or (size >= wanted and pareto_k(weights) < 0.5):
            break
    log_evidence = special.logsumexp(log_weights) - np.log(len(z))
    info = {"effective_size": size, "pareto_k": pareto_k(weights), "log_evidence": log_evidence}
    return Sample(z, weights, info)


def _worth(z: np.ndarray, weights: np.ndarray) -> float:
    """The effective sample size, lowered so that each sd's relative error is under 1 / √size.

    A funnel or a distant mode makes an sd far noisier than the weights alone suggest.
    """
    squares = (z - weights @ z) ** 2
    relative_variances = weights**2 @ (squares / (weights @ squares) - 1) ** 2 / 4
    return min(kish_size(weights), 1 / relative_variances.max())


def pareto_k(weights: np.ndarray) -> float:
    """The shape of the tail of the largest 3 √n weights, by Zhang and Stephens' (2009) estimator.

    ArviZ's own takes seconds to import, and SciPy's fit takes longer than a small posterior does.
    """
    tail = np.sort(weights)[-int(3 * len(weights) ** 0.5) :]
    x = tail[1:] - tail[0]
    grid = 1 / x[-1] + _GRID / x[len(x) // 4]  # of -k / scale
    k = np.log1p(-grid[:, None] * x).mean(axis=1)
    log_likelihoods = len(x) * (np.log(-grid / k) - k)
    return np.log1p(-special.softmax(log_likelihoods) @ grid * x).mean()
