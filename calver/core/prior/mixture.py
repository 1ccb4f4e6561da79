"""A mixture of multivariate normals, which can follow skewed, curved and separate modes.

It lives on the real line, where each parameter is taken by its own `PowerTransform`.
"""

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

    def __str__(self) -> str:
        return f"a mixture of {len(self.weights)} normal(s), fitted to draws"

    def marginal(self, j: int) -> Marginal:
        covariances = self.covariances[:, [j]][:, :, [j]]
        alone = NormalMixture(self.weights, self.means[:, [j]], covariances, self.transforms[[j]])
        return frozen(_Variable(alone))

    def to_normal(self, theta: np.ndarray) -> np.ndarray:
        conditional = _Conditional(self, len(theta))
        z = np.empty(theta.shape)
        for j, transform in enumerate(self._transforms):
            y = transform.forward(theta[:, j])
            z[:, j] = normal_score(conditional.tail(y, 1), conditional.tail(y, -1))
            conditional.observe(y)
        return z

    def from_normal(self, z: np.ndarray) -> np.ndarray:
        conditional = _Conditional(self, len(z))
        theta = np.empty(z.shape)
        for j, transform in enumerate(self._transforms):
            y = conditional.quantile(z[:, j])
            theta[:, j] = transform.inverse(y)
            conditional.observe(y)
        return theta

    def log_density(self, theta: np.ndarray) -> np.ndarray:
        conditional = _Conditional(self, len(theta))
        log_slopes = np.zeros(len(theta))
        for j, transform in enumerate(self._transforms):
            conditional.observe(transform.forward(theta[:, j]))
            log_slopes += transform.log_slope(theta[:, j])
        return special.logsumexp(conditional.log_weights, axis=1) + log_slopes


class _Conditional:
    """For each of n rows, the mixture that the next parameter follows, given those observed."""

    def __init__(self, mixture: NormalMixture, n: int) -> None:
        self._factors = np.linalg.cholesky(mixture.covariances)
        self._means = np.tile(mixture.means, (n, 1, 1))
        self.log_weights = np.tile(np.log(mixture.weights), (n, 1))  # times the density so far
        self._weights = np.exp(self.log_weights)

    def tail(self, y: np.ndarray, side: np.ndarray | int) -> np.ndarray:
        """The probability below y where `side` is 1, and above it where that is -1."""
        standard = self._standardised(y) * np.reshape(side, (-1, 1))
        return np.sum(self._weights * special.ndtr(standard), axis=1)

    def quantile(self, z: np.ndarray) -> np.ndarray:
        """The value with normal score z, by bisection between the components' own."""
        each = self._means[..., 0] + self._factors[:, 0, 0] * z[:, None]
        low, high = each.min(axis=1), each.max(axis=1)
        side = np.where(z < 0, 1, -1)
        wanted = special.ndtr(side * z)
        for _ in range(_BISECTIONS if each.shape[1] > 1 else 0):
            middle = (low + high) / 2
            too_low = side * self.tail(middle, side) < side * wanted
            low = np.where(too_low, middle, low)
            high = np.where(too_low, high, middle)
        return (low + high) / 2

    def observe(self, y: np.ndarray) -> None:
        """Reweigh the components by how well they predicted y, and move on to the next."""
        standard = self._standardised(y)
        self.log_weights -= standard**2 / 2 + np.log(np.sqrt(2 * np.pi) * self._factors[:, 0, 0])
        self._weights = special.softmax(self.log_weights, axis=1)
        self._means = self._means[..., 1:] + standard[..., None] * self._factors[:, 1:, 0]
        self._factors = self._factors[:, 1:, 1:]

    def _standardised(self, y: np.ndarray) -> np.ndarray:
        return (y[:, None] - self._means[..., 0]) / self._factors[:, 0, 0]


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
