"""A mixture of Student-t distributions from which to propose, and the Metropolis step that uses it.

Points are rows of normal scores z, whose prior is N(0, I) and has no bounds. `evaluate(z)` gives
each row's log likelihood. That may be -inf, or the log of a noisy but unbiased estimate.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from scipy import special
from scipy.cluster.vq import kmeans2

from calver.core.arrays import squared_norms

Evaluate = Callable[[np.ndarray], np.ndarray]

_DEGREES_OF_FREEDOM = 5  # the proposal's tails must outlast the posterior's
_NEARLY_NORMAL = 100  # degrees of freedom
_MOST_COMPONENTS = 8
_EM_STEPS = 8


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
        size = effective_size(weights)
        d = z.shape[1]
        components = int(np.clip(size / (2 * d * (d + 3)), 1, _MOST_COMPONENTS))

        _, labels = kmeans2(z, components, iter=3, minit="++", rng=0)
        membership = np.eye(components)[labels]
        for _ in range(_EM_STEPS if components > 1 else 1):
            parts = membership.T * weights
            mass = parts.sum(axis=1)
            # A component needs more than d points, and the largest stays in any case.
            parts = parts[mass >= min(mass.max(), mass.sum() * (d + 2) / size)]
            covariances = [np.cov(z.T, aweights=part, ddof=0) + 1e-14 * np.eye(d) for part in parts]
            mass = parts.sum(axis=1)
            fitted = cls(mass / mass.sum(), parts @ z / mass[:, None], np.array(covariances))
            membership = special.softmax(fitted._log_terms(z, _NEARLY_NORMAL), axis=1)
        return fitted

    @classmethod
    def mix(cls, proposals: list[Self]) -> Self:
        """These proposals in equal parts."""
        shares, means, covariances = map(np.concatenate, zip(*proposals, strict=True))
        return cls(shares / len(proposals), means, covariances)

    def sample(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """Shape (n, d)."""
        means, noise = self.normal_parts(n, rng)
        scale = np.sqrt(rng.chisquare(_DEGREES_OF_FREEDOM, (n, 1)) / _DEGREES_OF_FREEDOM)
        return means + noise / scale

    def log_density(self, z: np.ndarray, df: float = _DEGREES_OF_FREEDOM) -> np.ndarray:
        """Shape (n,)."""
        return np.logaddexp.reduce(self._log_terms(z, df), axis=1)

    def normal_parts(self, n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The means of n random components, and normal noise with their covariances."""
        chosen = rng.choice(len(self.shares), n, p=self.shares)
        means = self.means[chosen]
        factors = np.linalg.cholesky(self.covariances)[chosen]
        return means, np.einsum("nab,nb->na", factors, rng.standard_normal(means.shape))

    def _log_terms(self, z: np.ndarray, df: float) -> np.ndarray:
        """Shape (n, components): the log of each one's share times its density."""
        d = z.shape[1]
        whiten = np.linalg.inv(np.linalg.cholesky(df * self.covariances))
        squares = squared_norms((z - self.means[:, None]) @ whiten.mT).T
        constant = special.gammaln((df + d) / 2) - special.gammaln(df / 2) - d / 2 * np.log(np.pi)
        heights = np.log(self.shares) + np.linalg.slogdet(whiten)[1] + constant
        return heights - (df + d) / 2 * np.log1p(squares)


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
        new = z + proposal.normal_parts(n, rng)[1] * 2 / np.sqrt(d)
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


def effective_size(weights: np.ndarray) -> float:
    """How many equally weighted points these are worth (Kish 1965)."""
    return weights.sum() ** 2 / np.sum(weights**2)
