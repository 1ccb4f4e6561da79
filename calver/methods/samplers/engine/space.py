"""The continuous space that samplers move in.

Its coordinates are independent under the prior, so one kernel and one weight formula serve every
kind of parameter:

- a continuous parameter that depends on no other is its own coordinate;
- one that does depend on others has its normal score given the earlier ones (`Prior.latent`);
- a discrete or fixed one has a quantile level of its prior, which is uniform on (0, 1).
"""

from typing import Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats

from calver.core.inputs.data_sets import listed, parameter_values
from calver.core.prior import Prior, PriorLike
from calver.core.prior.prior import discrete_marginals
from calver.core.prior.transforms import normal_score

_LEVEL = stats.uniform()


@runtime_checkable
class Region(Protocol):
    """A part of the prior, such as a history match. It may also have `names` and a `prior`."""

    def non_implausible(self, theta: np.ndarray, /) -> ArrayLike:
        """Whether each row lies inside."""

    def sample(self, n: int, seed: int, /) -> ArrayLike:
        """Draws from the prior, cut down to the region."""


class Space:
    """A prior, perhaps cut down to a region. `theta` turns its points into parameters."""

    def __init__(self, prior: PriorLike, region: Region | None = None) -> None:
        self.prior = Prior(prior)
        self.region = region
        self._region_order = _region_order(self.prior, region)

        names = list(self.prior)
        self._discrete = discrete_marginals(self.prior)
        self._coordinates = Prior(self.prior.latent | {names[j]: _LEVEL for j in self._discrete})
        self._marginals = list(self._coordinates.values())
        self.low, self.high = self._coordinates.bounds

        # A scipy.stats call costs more than a cheap simulation, so flat densities skip it.
        flat = np.array([marginal.dist.name == "uniform" for marginal in self._marginals])
        self._log_flat = -np.log((self.high - self.low)[flat]).sum()
        self._curved = np.flatnonzero(~flat)

    def draw(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """`n` points from the prior, inside any region."""
        if self.region is None:
            return self._coordinates.sample(n, rng)

        names = [list(self.prior)[j] for j in self._region_order]
        drawn = self.region.sample(n, int(rng.integers(2**63)))
        theta = parameter_values(drawn, names, "region.sample")
        if theta.shape != (n, len(names)):
            raise ValueError(
                f"region.sample({n}, seed) returned shape {theta.shape}; it needs {n} rows and "
                f"a column for each of {', '.join(self.prior)}"
            )
        theta = theta[:, np.argsort(self._region_order)]
        if not (self.prior.log_density(theta) > -np.inf).all():
            raise ValueError("region.sample drew points outside the prior; give both one prior")

        points = self.prior.to_latent(theta)
        for j, marginal in self._discrete.items():
            points[:, j] = marginal.cdf(points[:, j]) - rng.random(n) * marginal.pmf(points[:, j])
        return points

    def theta(self, points: np.ndarray) -> np.ndarray:
        """The parameters that rows of `points` stand for."""
        latent = points.copy()
        for j, marginal in self._discrete.items():
            latent[:, j] = marginal.ppf(points[:, j])
        return self.prior.from_latent(latent)

    def to_scores(self, points: np.ndarray) -> np.ndarray:
        """Normal scores: the prior's points become standard normal. Each tail keeps its digits."""
        columns = zip(self._marginals, points.T, strict=True)
        return np.column_stack([normal_score(p.cdf(x), p.sf(x)) for p, x in columns])

    def from_scores(self, scores: np.ndarray) -> np.ndarray:
        """The inverse of `to_scores`."""
        points = np.empty(scores.shape)
        tails = special.ndtr(-np.abs(scores))
        for j, marginal in enumerate(self._marginals):
            lower = scores[:, j] < 0
            points[lower, j] = marginal.ppf(tails[lower, j])
            points[~lower, j] = marginal.isf(tails[~lower, j])
        return points

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Of the whole prior: cutting it to the region only scales it."""
        inside = ((points > self.low) & (points < self.high)).all(axis=1)
        log_density = np.where(inside, self._log_flat, -np.inf)
        for j in self._curved:
            log_density[inside] += self._marginals[j].logpdf(points[inside, j])
        return log_density

    def allowed(self, points: np.ndarray) -> np.ndarray:
        """Those of `points` that lie inside both the prior and the region."""
        points = points[np.isfinite(self.log_density(points))]
        if self.region is None or not len(points):
            return points
        theta = self.theta(points)[:, self._region_order]
        return points[np.asarray(self.region.non_implausible(theta), dtype=bool)]


def _region_order(prior: Prior, region: Region | None) -> list[int]:
    """Where each of the region's parameters stands in the prior, once the two are seen to agree."""
    if not isinstance(region, Region | None):
        raise TypeError(
            "region must have non_implausible(theta) and sample(n, seed), as the result of "
            f"calver.history_match does; got {region!r}"
        )
    ours = list(prior)
    names = list(getattr(region, "names", ours))
    if sorted(names) != sorted(ours):
        raise ValueError(f"the region is on {listed(names)}, and the prior on {listed(ours)}")

    if region is not None and hasattr(region, "prior"):
        # A dependent parameter's quantiles move with the others' levels, so this sees dependence.
        grid = np.linspace([0.01] * len(ours), 0.99, 21)
        levels = np.random.default_rng(0).permuted(grid, axis=0)
        theirs = Prior(prior | Prior(region.prior))  # in our order
        same = np.isclose(theirs.from_unit(levels), prior.from_unit(levels), atol=0).all(axis=0)
        if not same.all():
            raise ValueError(
                f"the region was found under another prior for {ours[same.argmin()]}; "
                "give both one prior"
            )
    return [ours.index(name) for name in names]
