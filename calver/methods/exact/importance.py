"""Importance sampling, which can tell when it has failed.

Draws from a proposal q get the weights prior × likelihood / q, whose mean is the evidence. If q is
too thin somewhere, the weights have a heavy tail. The shape k of a generalised Pareto distribution
measures that: their variance is finite below 0.5, and above 0.7 no practical number of draws is
enough (Vehtari et al. 2024).
"""

import numpy as np
from scipy import special, stats

from calver.core.posterior.proposal import Evaluate, Proposal, effective_size, log_prior


def importance_sample(
    evaluate: Evaluate, proposal: Proposal, rng: np.random.Generator, wanted: int, batches: int
) -> tuple[np.ndarray, np.ndarray, dict]:
    """Draws, weights and diagnostics, from batches of `wanted` until they are worth that many."""
    draws = []
    log_weights = np.empty(0)
    for _ in range(batches):
        z = proposal.sample(wanted, rng)
        draws.append(z)
        log_weights = np.append(log_weights, evaluate(z) + log_prior(z) - proposal.log_density(z))
        weights = special.softmax(log_weights)
        size = effective_size(weights)
        if size >= wanted:
            break
    log_evidence = special.logsumexp(log_weights) - np.log(len(weights))
    info = {"effective_size": size, "pareto_k": pareto_k(weights), "log_evidence": log_evidence}
    return np.vstack(draws), weights, info


def pareto_k(weights: np.ndarray) -> float:
    """The shape of the tail of the largest 3 √n weights. ArviZ takes seconds to import."""
    tail = np.sort(weights)[-int(3 * len(weights) ** 0.5) :]
    return stats.genpareto.fit((tail[1:] - tail[0]) / tail[-1], floc=0)[0]
