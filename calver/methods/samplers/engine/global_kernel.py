"""One proposal for all particles, which narrows the prior only where the data do.

A step away from a parent blurs every direction, so among many parameters the weights collapse.
Here the particles' normal scores, in which the prior is standard normal, are fitted by a normal
distribution. Its ratio to the prior stands for the likelihood, and the proposal is the prior times
a power of that. Effective draws for each run go as 1 / E[prior / proposal] over the target, which
a power of 1/2 makes largest; a smaller power gives more even weights.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from calver.core.posterior.proposal import log_prior
from calver.methods.samplers.engine.kernels import Mixture, flattened, moments
from calver.methods.samplers.engine.space import Space

_FOLDS = 5
_POWERS = np.linspace(0.5, 0.05, 10)
_EFFECTIVE_SHARE = 0.5
# Shares of the proposals at the power, at half of it and at a quarter. The wider ones guard tails.
_SHARES = np.array([0.8, 0.15, 0.05])


@dataclass
class GlobalProposal:
    """A mixture of normal distributions in the normal scores of `space`."""

    space: Space
    in_scores: Mixture

    @classmethod
    def around(cls, space: Space, points: np.ndarray, weights: np.ndarray) -> Self:
        """For a target that weighted `points` are a sample of."""
        scores = space.to_scores(points[weights > 0])
        weights = flattened(weights[weights > 0], scores.shape[1])
        variances, log_likelihoods = _cross_validated(scores, weights)
        mean, axes = _principal(scores, weights)

        # A normal density to a power, times the standard normal, is normal again.
        powers = _power(log_likelihoods, weights) / 2.0 ** np.arange(len(_SHARES))[:, None]
        precisions = 1 + powers * (1 / variances - 1)
        centres = (powers * (mean @ axes) / variances / precisions) @ axes.T

        # QR gives the Cholesky factor without squaring a posterior's tiny width.
        upper = np.linalg.qr(axes.T / np.sqrt(precisions)[:, :, None], mode="r")
        upper *= np.sign(np.diagonal(upper, axis1=1, axis2=2))[:, :, None]
        return cls(space, Mixture(centres, _SHARES, upper.transpose(0, 2, 1).copy()))

    def draw_inside(
        self, tries: int, low: np.ndarray, high: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Those of `tries` draws that fall inside a box."""
        infinite = np.full(len(low), np.inf)
        points = self.space.from_scores(self.in_scores.draw_inside(tries, -infinite, infinite, rng))
        return points[((points > low) & (points < high)).all(axis=1)]

    def log_density(self, points: np.ndarray) -> np.ndarray:
        scores = self.space.to_scores(points)
        return (
            self.in_scores.log_density(scores) - log_prior(scores) + self.space.log_density(points)
        )


def _principal(scores: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean, and as columns the principal axes, narrowest first."""
    mean, covariance = moments(scores, weights / weights.sum())
    return mean, np.linalg.eigh(covariance)[1]


def _cross_validated(scores: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The variance along each axis and each point's log-likelihood, by axes that never saw it.

    A sample looks narrow along its own narrowest axes by chance alone, and would be believed.
    """
    folds = np.arange(len(scores)) % _FOLDS
    offsets = np.empty(scores.shape)
    for fold in np.unique(folds):
        held_out = folds == fold
        mean, axes = _principal(scores[~held_out], weights[~held_out])
        offsets[held_out] = (scores[held_out] - mean) @ axes
    variances = np.einsum("k,ka->a", weights, offsets**2).clip(1e-24, 1)
    return variances, np.sum(scores**2 - offsets**2 / variances, axis=1) / 2


def _power(log_likelihoods: np.ndarray, weights: np.ndarray) -> float:
    """The highest power that should leave enough of the next generation effective.

    For importance weights w, that share is 1 / (E[w] E[1 / w]), with means over the target.
    """
    for power in _POWERS:
        means = special.logsumexp(np.outer([-power, power], log_likelihoods), axis=1, b=weights)
        if np.exp(-means.sum()) >= _EFFECTIVE_SHARE:
            break
    return float(power)
