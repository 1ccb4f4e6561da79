"""The continuous space that samplers move in."""

from typing import Any

import numpy as np
from scipy import special, stats

from calver.core import prior as priors
from calver.core.inputs.data_sets import listed, parameter_values


class Space:
    """A prior, perhaps cut down to a region, with its discrete parameters made continuous.

    A point holds a continuous parameter as itself and a discrete one as a quantile level of its
    prior. The levels are uniform, so one kernel and one weight formula serve both kinds.
    """

    def __init__(self, prior: priors.Prior, region: Any = None) -> None:
        self.prior, self.region = prior, region
        self._to_region = _region_order(prior, region)
        self.marginals = list(prior.values())
        discrete = prior.discrete
        self.discrete = np.flatnonzero(discrete)
        self.low, self.high = np.where(discrete, [[0.0], [1.0]], prior.bounds)
        # A scipy.stats call costs more than a cheap simulation, so flat densities skip it.
        flat = discrete | [marginal.dist.name == "uniform" for marginal in self.marginals]
        self._log_flat = -np.log((self.high - self.low)[flat]).sum()
        self._curved = np.flatnonzero(~flat)

    def draw(self, n: int, rng: np.random.Generator) -> np.ndarray:
        if self.region is not None:
            return self._draw_from_region(n, rng)
        points = rng.random((n, len(self.marginals))).clip(1e-300)
        for j, marginal in enumerate(self.marginals):
            if j not in self.discrete:
                points[:, j] = marginal.ppf(points[:, j])
        return points

    def theta(self, points: np.ndarray) -> np.ndarray:
        theta = points.copy()
        for j in self.discrete:
            theta[:, j] = self.marginals[j].ppf(points[:, j])
        return theta

    def to_scores(self, points: np.ndarray) -> np.ndarray:
        """Normal scores: the prior's points become standard normal. Each tail keeps its digits."""
        scores = np.empty(points.shape)
        for j, law in enumerate(self._laws()):
            below, above = law.cdf(points[:, j]), law.sf(points[:, j])
            smaller = special.ndtri(np.minimum(below, above).clip(1e-300))
            scores[:, j] = np.where(below < above, smaller, -smaller)
        return scores

    def from_scores(self, scores: np.ndarray) -> np.ndarray:
        points, tails = np.empty(scores.shape), special.ndtr(-np.abs(scores))
        for j, law in enumerate(self._laws()):
            low = scores[:, j] < 0
            points[low, j], points[~low, j] = law.ppf(tails[low, j]), law.isf(tails[~low, j])
        return points

    def _laws(self) -> list[Any]:
        return [stats.uniform if j in self.discrete else m for j, m in enumerate(self.marginals)]

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Of the whole prior: cutting it to the region only scales it."""
        inside = ((points > self.low) & (points < self.high)).all(axis=1)
        log_density = np.where(inside, self._log_flat, -np.inf)
        for j in self._curved:
            log_density[inside] += self.marginals[j].logpdf(points[inside, j])
        return log_density

    def allowed(self, points: np.ndarray) -> np.ndarray:
        """Those of `points` that lie inside both the prior and the region."""
        points = points[np.isfinite(self.log_density(points))]
        if self.region is None or not len(points):
            return points
        theta = self.theta(points)[:, self._to_region]
        return points[np.asarray(self.region.non_implausible(theta), dtype=bool)]

    def _draw_from_region(self, n: int, rng: np.random.Generator) -> np.ndarray:
        names = [list(self.prior)[j] for j in self._to_region]
        drawn = self.region.sample(n, int(rng.integers(2**63)))
        points = parameter_values(drawn, names, "region.sample")
        if points.shape != (n, len(self.marginals)):
            raise ValueError(
                f"region.sample({n}, seed) returned shape {points.shape}; it needs {n} rows and "
                f"a column for each of {', '.join(self.prior)}"
            )
        points = points[:, np.argsort(self._to_region)]
        if not (self.prior.log_density(points) > -np.inf).all():
            raise ValueError("region.sample drew points outside the prior; give both one prior")
        for j in self.discrete:
            marginal, values = self.marginals[j], points[:, j]
            points[:, j] = marginal.cdf(values) - rng.random(n) * marginal.pmf(values)
        return points


def _region_order(prior: priors.Prior, region: Any) -> list[int]:
    """Where each of the region's parameters stands in the prior, if the region names them."""
    names = list(getattr(region, "names", prior))
    if sorted(names) != sorted(prior):
        raise ValueError(
            f"the region is on {listed(names)}, and the prior on {listed(list(prior))}"
        )
    levels = np.linspace(0.01, 0.99, 21)
    for name, theirs in getattr(region, "prior", {}).items():
        if not np.allclose(theirs.ppf(levels), prior[name].ppf(levels), atol=0):
            raise ValueError(
                f"the region was found under another prior for {name}; give both one prior"
            )
    return [list(prior).index(name) for name in names]
