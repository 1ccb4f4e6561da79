"""Laplace's approximation: a peak of the posterior, with the inverse curvature as covariance.

Importance sampling cannot see a mode that its proposal never visits. So there are several climbs,
each from the prior draw that the peaks found so far explain least.
"""

import numpy as np
from scipy import optimize

from calver.core.posterior.proposal import Evaluate, Proposal, log_prior

# For each climb, the degrees of freedom by which "explain" is judged. Heavy tails pick a start
# that is high, and light ones a start that is far away and higher than it should be.
_TAILS = (5, 5, 5, 15, 50, 150, 1e3, 1e6)
_GRADIENT_STEP = 1e-7
_CURVATURE_STEP = 1e-3
_FLATTEST = 0.5  # curvature; the prior's is 1


def find_peaks(evaluate: Evaluate, z: np.ndarray, logs: np.ndarray) -> Proposal:
    """An equal share for each climb. `z` are prior draws, and `logs` their log likelihoods."""
    heights = logs + log_prior(z)
    explained = np.zeros(len(z))
    peaks = []
    for df in _TAILS:
        start = np.argmax(heights - explained)
        heights[start] = -np.inf
        peaks.append(_climb(evaluate, z[start]))
        proposal = Proposal.mix(peaks)
        explained = proposal.log_density(z, df)
    return proposal


def _climb(evaluate: Evaluate, start: np.ndarray) -> Proposal:
    """By BFGS. At an edge or a step it gives a poor proposal, which the weights will show."""
    steps = _GRADIENT_STEP * np.eye(len(start))

    def cost_and_gradient(point: np.ndarray) -> tuple[float, np.ndarray]:
        rows = np.vstack([point, point + steps])  # in one call, as the prior's quantiles are slow
        costs = -evaluate(rows) - log_prior(rows)
        gradient = (costs[1:] - costs[0]) / _GRADIENT_STEP
        return costs[0], np.where(np.abs(gradient) < 1e50, gradient, 0)

    peak = optimize.minimize(cost_and_gradient, start, jac=True, tol=0.01).x
    hessian = optimize.approx_fprime(peak, lambda x: cost_and_gradient(x)[1], _CURVATURE_STEP)
    curvatures, axes = np.linalg.eigh(np.atleast_2d(hessian + hessian.T) / 2)
    covariance = axes / curvatures.clip(_FLATTEST, 1e13) @ axes.T
    return Proposal(np.ones(1), peak[None], covariance[None])
