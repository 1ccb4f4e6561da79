"""The region that history matching has not ruled out, and how implausible a point is.

Points lie in the unit cube of `Prior.to_unit`. Any prior is uniform there, a joint one too, so a
region's volume is its prior mass, and uniform points in it are draws from the restricted prior.
"""

import numpy as np
from scipy import special

from calver.core.prior import Prior
from calver.core.prior.prior import discrete_marginals
from calver.methods.history.emulator import Emulator
from calver.methods.history.region_sampling import shrink

_FLAT_FAMILIES = ("uniform", "loguniform", "reciprocal", "randint")

Emulators = dict[int, Emulator]  # by the number of their output


class Region:
    """What the waves so far have left. `variance` is that of observation and discrepancy.

    For each wave, `validated` has the sound emulators, and `cuts` those that rule points out.
    `points` are uniform in the region.
    """

    def __init__(
        self,
        prior: Prior,
        observed: np.ndarray,
        variance: np.ndarray,
        cutoff: float,
        points: np.ndarray,
    ) -> None:
        self.prior = prior
        self.observed = observed
        self.variance = variance
        self.cutoff = cutoff
        self.points = points
        self.validated: list[Emulators] = []
        self.cuts: list[Emulators] = []

        self._discrete = discrete_marginals(prior)
        self._tailed = [p.dist.name not in _FLAT_FAMILIES for p in prior.latent.values()]

    def inputs(self, unit: np.ndarray) -> np.ndarray:
        """What the emulators see. Normal scores undo the cube's squeezing of a prior's tails."""
        x = unit.clip(1e-15, 1 - 1e-15)
        for j, marginal in self._discrete.items():
            value = marginal.ppf(x[:, j] * (1 - 1e-12))  # a CDF can round up past its own step
            x[:, j] = marginal.cdf(value) - marginal.pmf(value) / 2
        x[:, self._tailed] = special.ndtri(x[:, self._tailed])
        return x

    def contains(self, unit: np.ndarray, waves: int | None = None) -> np.ndarray:
        # The latest cut is the tightest, so it goes first.
        return self._worst(self.cuts[:waves][::-1], unit, self.cutoff, self.cutoff) <= self.cutoff

    def implausibility(self, cut: Emulators, unit: np.ndarray) -> np.ndarray:
        """Shape (points, outputs), with 0 for an output that `cut` lacks."""
        x = self.inputs(unit)
        values = np.zeros((len(unit), len(self.observed)))
        for k, emulator in cut.items():
            values[:, k] = emulator.implausibility(x, self.observed[k], self.variance[k])
        return values

    def search(self, cut: Emulators, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        """Uniform points in what `cut` would leave of the region, and the share that it is."""

        def score(unit: np.ndarray, level: float | None) -> np.ndarray:
            if level is None:
                return self._worst([cut], unit, self.cutoff, np.inf)
            return self._worst([cut], unit, level, level)

        return shrink(self.points, self.contains, score, self.cutoff, rng)

    def _worst(
        self, cuts: list[Emulators], unit: np.ndarray, low: float, high: float
    ) -> np.ndarray:
        """The largest implausibility, exact only between `low` and `high`."""
        x = self.inputs(unit)
        worst = np.zeros(len(unit))
        rows = np.arange(len(unit))
        for cut in cuts:
            for k, emulator in cut.items():
                values = emulator.implausibility(x[rows], self.observed[k], self.variance[k], low)
                worst[rows] = np.maximum(worst[rows], values)
                rows = rows[values <= high]
        return worst
