"""Laplace's approximation: a peak of the posterior, with the inverse curvature as covariance.

Importance sampling cannot see a mode that its proposal never visits. So there are many climbs,
each from the prior draw that the peaks found so far explain least, until eight in a row have found
nothing new.
"""

import numpy as np
from scipy import optimize

from calver.compute.notices import warn
from calver.core.posterior.proposal import Evaluate, Proposal, log_prior

# The degrees of freedom by which "explain" is judged, in turn. Heavy tails pick a start that is
# high, and light ones a start that is far away and higher than it should be.
_TAILS = (5, 1e6, 15, 1e3, 5, 1e6, 50, 150)
_MOST_ROUNDS = 8
_POWERS = (0.1, 1e-2, 1e-4, 1e-6)
_GRADIENT_STEP = 1e-7
_CURVATURE_STEP = 1e-3


def find_peaks(evaluate: Evaluate, z: np.ndarray, logs: np.ndarray) -> Proposal:
    """An equal share for each peak. `z` are prior draws, and `logs` their log likelihoods."""
    heights = logs + log_prior(z)
    peaks, _ = _climb(evaluate, z[heights.argmax()])
    found = [peaks]
    fruitless = 0
    for df in _TAILS * _MOST_ROUNDS:
        start = np.argmax(heights - peaks.log_density(z, df))
        heights[start] = -np.inf
        peak, level = _climb(evaluate, z[start])

        fruitless += 1
        if peak.squared_distances(peaks.means).min() > 3**2:
            found.append(peak)
            peaks = Proposal.mix(found)
            if level:  # along a hard edge, every climb ends at a new place
                fruitless = 0
        if fruitless == len(_TAILS):
            return peaks
    warn("the posterior has too many peaks to find them all; narrow the prior to hold fewer")
    return peaks


def widened(peaks: Proposal) -> Proposal:
    """A sixth goes to copies with the likelihood at small powers, to meet any broad base."""
    precisions = np.linalg.inv(peaks.covariances)
    identity = np.eye(peaks.means.shape[1])
    copies = [
        Proposal(peaks.shares / 20, peaks.means, np.linalg.inv(power * precisions + identity))
        for power in _POWERS
    ]
    return Proposal.mix([peaks, *copies])


def _climb(evaluate: Evaluate, start: np.ndarray) -> tuple[Proposal, bool]:
    """By BFGS, and whether it ended on level ground. If not, the weights will show a poor fit."""
    steps = _GRADIENT_STEP * np.eye(len(start))

    def cost_and_gradient(point: np.ndarray) -> tuple[float, np.ndarray]:
        rows = np.vstack([point, point + steps])  # in one call, as the prior's quantiles are slow
        costs = -evaluate(rows) - log_prior(rows)
        gradient = (costs[1:] - costs[0]) / _GRADIENT_STEP
        return costs[0], np.where(np.abs(gradient) < 1e50, gradient, 0)

    end = optimize.minimize(cost_and_gradient, start, jac=True, tol=0.01)
    hessian = optimize.approx_fprime(end.x, lambda x: cost_and_gradient(x)[1], _CURVATURE_STEP)
    curvatures, axes = np.linalg.eigh(np.atleast_2d(hessian + hessian.T) / 2)
    covariance = axes / curvatures.clip(0.5, 1e12) @ axes.T  # the prior's curvature is 1
    return Proposal(np.ones(1), end.x[None], covariance[None]), np.abs(end.jac).max() < 1
