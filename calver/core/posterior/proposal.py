"""A mixture of Student-t distributions from which to propose, and the Metropolis step that uses it.

Points are rows of normal scores z, whose prior is N(0, I) and has no bounds. `evaluate(z)` gives
each row's log likelihood. That may be -inf, or the log of a noisy but unbiased estimate.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from scipy import special
from scipy.cluster.vq import kmeans2

from calver.core.arrays import kish_size, squared_norms

Evaluate = Callable[[np.ndarray], np.ndarray]

_DEGREES_OF_FREEDOM = 5  # the proposal's tails must outlast the posterior's
_NEARLY_NORMAL = 100  # degrees of freedom
_MOST_COMPONENTS = 8
_EM_STEPS = 8
_JITTER = 1e-13


class Proposal(NamedTuple):
    """Several components can follow a curved ridge, or separate modes."""

    shares: np.ndarray  # (components,), which add up to 1
    means: np.ndarray  # (components, d)
    covariances: np.ndarray  # (components, d, d); the t's own are 5/3 of these

    @classmethod
    def fit(cls, z: np.ndarray, weights: np.ndarray | None = None) -> Self:
        """Fit to well over d different points, by EM. scikit-learn's takes no weights.

        There are as many components as leave four points for each number that is estimated.
        """
        # Repeats, from resampling or a Markov chain, must not be taken for narrow modes.
        z, rows = np.unique(z, axis=0, return_inverse=True)
        weights = np.bincount(rows.ravel(), weights)
        weights = weights / weights.sum()
        size = kish_size(weights)
        d = z.shape[1]
        components = int(np.clip(size / (2 * d * (d + 3)), 1, _MOST_COMPONENTS))

        _, labels = kmeans2(z, components, iter=3, minit="++", rng=0)
        membership = np.eye(components)[labels]
        for _ in range(_EM_STEPS if components > 1 else 1):
            shares = weights @ membership
            # A component needs more than d points, and the largest stays in any case.
            kept = shares >= min(shares.max(), (d + 2) / size)
            parts = membership.T[kept] * weights / shares[kept, None]
            means = parts @ z
            offsets = z - means[:, None]
            covariances = offsets.mT * parts[:, None] @ offsets + _JITTER * np.eye(d)
            fitted = cls(shares[kept] / shares[kept].sum(), means, covariances)
            membership = special.softmax(fitted._log_terms(z, _NEARLY_NORMAL), axis=1)
        return fitted

    @classmethod
    def mix(cls, proposals: list[Self]) -> Self:
        """All of their components. Each proposal counts as much as its shares add up to."""
        shares, means, covariances = map(np.concatenate, zip(*proposals, strict=True))
        return cls(shares / shares.sum(), means, covariances)

    def sample(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """Shape (n, d)."""
        chosen = rng.choice(len(self.shares), n, p=self.shares)
        factors = np.linalg.cholesky(self.covariances)[chosen]
        noise = np.einsum("nab,nb->na", factors, rng.standard_normal(factors.shape[:2]))
        scale = np.sqrt(rng.chisquare(_DEGREES_OF_FREEDOM, (n, 1)) / _DEGREES_OF_FREEDOM)
        return self.means[chosen] + noise / scale

    def log_density(self, z: np.ndarray, df: float = _DEGREES_OF_FREEDOM) -> np.ndarray:
        """Shape (n,)."""
        return np.logaddexp.reduce(self._log_terms(z, df), axis=1)

    def squared_distances(self, z: np.ndarray) -> np.ndarray:
        """Mahalanobis', of shape (n, components)."""
        whiten = np.linalg.inv(np.linalg.cholesky(self.covariances))
        return squared_norms((z - self.means[:, None]) @ whiten.mT).T

    def _log_terms(self, z: np.ndarray, df: float) -> np.ndarray:
        """Shape (n, components): the log of each one's share times its density."""
        d = z.shape[1]
        constant = special.gammaln((df + d) / 2) - special.gammaln(df / 2)
        log_volumes = np.linalg.slogdet(np.pi * df * self.covariances)[1] / 2
        heights = np.log(self.shares) + constant - log_volumes
        return heights - (df + d) / 2 * np.log1p(self.squared_distances(z) / df)


def metropolis_step(
    z: np.ndarray,
    logs: np.ndarray,
    evaluate: Evaluate,
    proposal: Proposal,
    rng: np.random.Generator,
    *,
    independent: bool,
    power: float = 1.0,
) -> np.ndarray:
    """One step for every row, towards prior × likelihood ** power. Returns which rows moved.

    It changes `z` and their log likelihoods `logs` in place, and never evaluates a current point
    again. An `independent` step draws from the proposal. The other kind is a random walk with the
    covariance of a random component, which is symmetric because the choice ignores the position.
    """
    n, d = z.shape
    if independent:
        new = proposal.sample(n, rng)
        log_ratio = proposal.log_density(z) - proposal.log_density(new)
    else:
        centred = proposal._replace(means=0 * proposal.means)
        new = z + centred.sample(n, rng) * 1.8 / np.sqrt(d)
        log_ratio = np.zeros(n)

    new_logs = evaluate(new)
    log_ratio += log_prior(new) - log_prior(z) + rng.exponential(size=n)
    accepted = log_ratio + power * new_logs > power * logs  # no difference, as both may be -inf
    z[accepted] = new[accepted]
    logs[accepted] = new_logs[accepted]
    return accepted


def log_prior(z: np.ndarray) -> np.ndarray:
    """The log density of N(0, I), for each row."""
    return -np.sum(z**2 + np.log(2 * np.pi), axis=1) / 2
