"""A posterior smoothed by Gaussian kernels, each rescaled to its mass inside the prior's box.

With draws c_i, weights w_i and one covariance S, the density inside the box is

    p(theta) = sum_i  w_i  N(theta; c_i, S) / m_i

where m_i is the mass of kernel i inside the box. Without the m_i, draws near a bound would lose
part of their weight.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats
from scipy.special import ndtr, ndtri, owens_t

from calver.compute import storage
from calver.core.posterior.draws import Posterior
from calver.core.seeds import Seed, generator

_MAX_Z = 40.0  # standard deviations: beyond this a normal CDF is 0 or 1 in float64
_MONTE_CARLO_DRAWS = 200_000
_BISECTIONS = 36
_REDRAW_ROUNDS = 50
_GIBBS_SWEEPS = 30


class SmoothPosterior(Posterior, saved_with="covariance"):
    """A `Posterior` that is a kernel density estimate, cut off at the prior's bounds.

    A parameter with zero kernel variance, such as a discrete one, is left as it is. CDFs and
    quantiles are exact for up to two smoothed parameters, and come from 200,000 draws beyond that.

    Parameters
    ----------
    names : iterable of str
        The parameters' names.
    draws : array_like
        The centres of the Gaussian kernels, shape (n, d).
    covariance : array_like
        That of every kernel, shape (d, d).
    bounds : array_like
        Each parameter's low and high end, shape (2, d).
    weights, simulations_used, info : optional
        As in `Posterior`.

    Attributes
    ----------
    covariance, bounds : ndarray
        As given. The other attributes are those of `Posterior`.
    """

    _draws_are_samples = False

    def __init__(
        self,
        names: Iterable[str],
        draws: ArrayLike,
        *,
        covariance: ArrayLike,
        bounds: ArrayLike,
        weights: ArrayLike | None = None,
        simulations_used: int | None = None,
        info: Mapping[str, object] | None = None,
    ) -> None:
        super().__init__(
            names, draws, weights=weights, simulations_used=simulations_used, info=info
        )
        self.covariance = np.atleast_2d(np.asarray(covariance, dtype=float))
        self.bounds = np.asarray(bounds, dtype=float)
        self._sd = np.sqrt(np.diag(self.covariance))
        self._smoothed = np.flatnonzero(self._sd > 0)
        sd = self._sd[self._smoothed]
        correlation = self.covariance[np.ix_(self._smoothed, self._smoothed)] / np.outer(sd, sd)
        # Two draws in two dimensions give a singular kernel; shrink it a hair.
        self._correlation = (1 - 1e-9) * correlation + 1e-9 * np.eye(len(sd))

    def sample(self, n: int, seed: Seed = None) -> np.ndarray:
        rng = generator(seed)
        theta = super().sample(n, rng)
        if len(self._smoothed):
            low, high = self._z_scores(self.bounds, theta)
            steps = _truncated_normal(self._correlation, low, high, rng)
            theta[:, self._smoothed] += steps * self._sd[self._smoothed]
        return np.clip(theta, *self.bounds)

    def cdf(self, theta: ArrayLike) -> np.ndarray:
        if len(self._smoothed) > 2:
            return self._monte_carlo.cdf(theta)
        points = self._points(theta)
        all_smoothed = len(self._smoothed) == len(self.names)
        values = np.empty(points.shape) if all_smoothed else super().cdf(points)

        # A marginal CDF is the mass of the box when that parameter's high end is cut short.
        low, high = self._z_scores(self.bounds, self.draws)
        for index in np.ndindex(points.shape[:-1]):
            cut = self._z_scores(np.clip(points[index], *self.bounds), self.draws)
            for k, j in enumerate(self._smoothed):
                top = high.copy()
                top[:, k] = cut[:, k]
                values[(*index, j)] = self._rescaled_weights @ self._box_mass(low, top)
        return values.clip(0, 1)

    def quantile(self, q: ArrayLike) -> np.ndarray:
        if len(self._smoothed) > 2:
            return self._monte_carlo.quantile(q)
        levels = self._levels(q)[..., None]
        low = np.maximum(self.bounds[0], self.draws.min(0) - 10 * self._sd)
        high = np.minimum(self.bounds[1], self.draws.max(0) + 10 * self._sd)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            below = self.cdf(middle) < levels
            low = np.where(below, middle, low)
            high = np.where(below, high, middle)
        return np.where(self._sd > 0, (low + high) / 2, super().quantile(q))

    def pdf(self, theta: ArrayLike) -> np.ndarray:
        """The joint density, for one or two parameters that are all smoothed.

        Parameters
        ----------
        theta : array_like
            Points of shape (..., d).

        Returns
        -------
        ndarray
            The density at each point, which is 0 outside the bounds.
        """
        d = len(self.names)
        if len(self._smoothed) != d or d > 2:
            raise ValueError("pdf needs one or two parameters, all smoothed; use sample instead")

        points = self._points(theta)
        kernel = stats.multivariate_normal(cov=self._correlation)
        density = sum(
            weight * kernel.pdf((points - centre) / self._sd)
            for centre, weight in zip(self.draws, self._rescaled_weights, strict=True)
        )
        inside = ((points >= self.bounds[0]) & (points <= self.bounds[1])).all(axis=-1)
        return np.reshape(density, inside.shape) * inside / self._sd.prod()

    @cached_property
    def _rescaled_weights(self) -> np.ndarray:
        return self.weights / self._box_mass(*self._z_scores(self.bounds, self.draws))

    @cached_property
    def _monte_carlo(self) -> Posterior:
        return Posterior(self.names, self.sample(_MONTE_CARLO_DRAWS, seed=0))

    def _z_scores(self, points: np.ndarray, centres: np.ndarray) -> np.ndarray:
        """Of points (..., d) under each of n kernels: shape (..., n, smoothed parameters)."""
        kept = self._smoothed
        z = (points[..., None, kept] - centres[:, kept]) / self._sd[kept]
        return z.clip(-_MAX_Z, _MAX_Z)

    def _box_mass(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Each kernel's mass between two corners, which are given as z-scores."""
        if low.shape[1] == 1:
            return ndtr(high[:, 0]) - ndtr(low[:, 0])
        x = np.stack([high[:, 0], low[:, 0], high[:, 0], low[:, 0]])
        y = np.stack([high[:, 1], low[:, 1], low[:, 1], high[:, 1]])
        return np.array([1, 1, -1, -1]) @ _bivariate_normal_cdf(x, y, self._correlation[0, 1])

    def _arrays(self, columns: slice | list[int] = slice(None)) -> storage.Arrays:
        kernel = {
            "covariance": self.covariance[columns][:, columns],
            "bounds": self.bounds[:, columns],
        }
        return super()._arrays(columns) | kernel

    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        return self._monte_carlo._moments()


def _bivariate_normal_cdf(x: np.ndarray, y: np.ndarray, rho: float) -> np.ndarray:
    """Owen's (1956) formula; SciPy's own integrates numerically, point by point."""
    x = np.where(x == 0, 1e-12, x)
    y = np.where(y == 0, 1e-12, y)
    root = np.sqrt(1 - rho**2)
    t_terms = owens_t(x, (y / x - rho) / root) + owens_t(y, (x / y - rho) / root)
    return (ndtr(x) + ndtr(y) - (x * y < 0)) / 2 - t_terms


def _truncated_normal(
    correlation: np.ndarray, low: np.ndarray, high: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """One draw of N(0, correlation) inside each box, by rejection."""
    steps = np.zeros(low.shape)
    waiting = np.arange(len(low))
    factor = np.linalg.cholesky(correlation)
    for _ in range(_REDRAW_ROUNDS):
        tried = rng.standard_normal((len(waiting), len(factor))) @ factor.T
        inside = ((tried >= low[waiting]) & (tried <= high[waiting])).all(axis=1)
        steps[waiting[inside]] = tried[inside]
        waiting = waiting[~inside]
        if not len(waiting):
            return steps

    # A kernel far wider than the box is nearly flat inside it, where Gibbs sweeps mix at once.
    precision = np.linalg.inv(correlation)
    for j in np.tile(np.arange(len(factor)), _GIBBS_SWEEPS):
        sd = precision[j, j] ** -0.5
        mean = steps[waiting, j] - steps[waiting] @ precision[j] * sd**2
        ends = np.array([low[waiting, j], high[waiting, j]])
        a, b = ndtr((ends - mean) / sd)
        drawn = mean + sd * ndtri(a + (b - a) * rng.random(len(waiting)))
        steps[waiting, j] = drawn.clip(*ends)
    return steps
