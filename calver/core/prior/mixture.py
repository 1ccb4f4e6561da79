"""A mixture of multivariate normals, which can follow skewed, curved and separate modes.

It lives on the real line, where each parameter is taken by its own `PowerTransform`.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from calver.core.prior.joints import Joint
from calver.core.prior.marginals import Marginal, frozen
from calver.core.prior.transforms import PowerTransform, normal_score

_BISECTIONS = 45


@dataclass(eq=False)
class NormalMixture(Joint):
    """Given the earlier parameters, the next is again a mixture of normals, with new weights."""

    weights: np.ndarray  # (components,)
    means: np.ndarray  # (components, size)
    covariances: np.ndarray  # (components, size, size)
    transforms: np.ndarray  # a row for each parameter: the fields of its PowerTransform

    def __post_init__(self) -> None:
        self.size = len(self.transforms)
        self._transforms = [PowerTransform(*row) for row in self.transforms]
        self._whiten = np.linalg.inv(np.linalg.cholesky(self.covariances)).T.copy()
        self._slopes = np.diagonal(self._whiten).T  # (size, components): 1 / each conditional sd

    def __str__(self) -> str:
        return f"a mixture of {len(self.weights)} normal(s), fitted to draws"

    def marginal(self, j: int) -> Marginal:
        covariances = self.covariances[:, [j]][:, :, [j]]
        alone = NormalMixture(self.weights, self.means[:, [j]], covariances, self.transforms[[j]])
        return frozen(_Variable(alone))

    def to_normal(self, theta: np.ndarray) -> np.ndarray:
        standard, log_weights, _ = self._given_earlier(self._each(PowerTransform.forward, theta.T))
        weights = special.softmax(log_weights, axis=-1)
        return normal_score(_below(standard, weights), _below(-standard, weights)).T

    def from_normal(self, z: np.ndarray) -> np.ndarray:
        y = np.zeros(z.T.shape)
        for j, slopes in enumerate(self._slopes):
            at_zero, log_weights, _ = self._given_earlier(y)
            y[j] = _quantile(z[:, j], at_zero[j], slopes, special.softmax(log_weights[j], axis=-1))
        return self._each(PowerTransform.inverse, y).T

    def log_density(self, theta: np.ndarray) -> np.ndarray:
        *_, log_terms = self._given_earlier(self._each(PowerTransform.forward, theta.T))
        log_slopes = self._each(PowerTransform.log_slope, theta.T)
        return special.logsumexp(log_terms[-1], axis=-1) + log_slopes.sum(axis=0)

    def _each(self, method: Callable, rows: np.ndarray) -> np.ndarray:
        """A method of each parameter's transform, applied to its row of values."""
        return np.array(list(map(method, self._transforms, rows)))

    def _given_earlier(self, y: np.ndarray) -> tuple[np.ndarray, ...]:
        """For y of shape (size, n), three arrays of shape (size, n, components).

        The first is each entry's standard score under a component, given the earlier entries. The
        others are the log of that one's weight times its density, before and after this entry.
        """
        standard = np.einsum("bak,bnk->ank", self._whiten, y[..., None] - self.means.T[:, None])
        logs = np.log(self._slopes[:, None] / np.sqrt(2 * np.pi)) - standard**2 / 2
        after = np.log(self.weights) + logs.cumsum(axis=0)
        return standard, after - logs, after


def _below(standard: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The CDF of a mixture, from the standard scores under its components."""
    return np.sum(weights * special.ndtr(standard), axis=-1)


def _quantile(
    z: np.ndarray, at_zero: np.ndarray, slopes: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """The y with normal score z, where the standard scores are `at_zero + slopes * y`.

    It is found by bisection between the components' own. An upper tail is mirrored into a lower
    one, which keeps its digits.
    """
    side = np.where(z < 0, 1, -1)
    at_zero = side[:, None] * at_zero
    each = (-np.abs(z[:, None]) - at_zero) / slopes
    low = each.min(axis=1)
    high = each.max(axis=1)
    wanted = special.ndtr(-np.abs(z))
    for _ in range(_BISECTIONS if len(slopes) > 1 else 0):
        middle = (low + high) / 2
        too_low = _below(at_zero + slopes * middle[:, None], weights) < wanted
        low = np.where(too_low, middle, low)
        high = np.where(too_low, high, middle)
    return side * (low + high) / 2


@dataclass
class _Variable:
    """A mixture of one parameter, with the methods of a SciPy random variable."""

    mixture: NormalMixture

    def __str__(self) -> str:
        return str(self.mixture)

    def support(self) -> tuple[float, ...]:
        return tuple(self.mixture.transforms[0, :2])

    def pdf(self, x: np.ndarray) -> np.ndarray:
        return np.exp(self.mixture.log_density(np.reshape(x, (-1, 1)))).reshape(np.shape(x))

    def cdf(self, x: np.ndarray) -> np.ndarray:
        return special.ndtr(self.mixture.to_normal(np.reshape(x, (-1, 1)))).reshape(np.shape(x))

    def icdf(self, q: np.ndarray) -> np.ndarray:
        return self.mixture.from_normal(special.ndtri(q).reshape(-1, 1)).reshape(np.shape(q))

    def mean(self) -> float:
        return self._quantiles().mean()

    def variance(self) -> float:
        return self._quantiles().var()

    def _quantiles(self) -> np.ndarray:
        return self.icdf((np.arange(4000) + 0.5) / 4000)
