"""The region that history matching has not ruled out, and how implausible a point is.

Points lie in the unit cube of `Prior.to_unit`. Any prior is uniform there, a joint one too, so a
region's volume is its prior mass, and uniform points in it are draws from the restricted prior.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from calver.core.prior import Prior
from calver.core.prior.prior import discrete_marginals
from calver.methods.history.emulator import Emulator
from calver.methods.history.region_sampling import shrink

_FLAT_FAMILIES = ("uniform", "loguniform", "reciprocal", "randint")

Emulators = dict[int, Emulator]  # by the number of their output


@dataclass(eq=False, repr=False)
class Region:
    """What the waves so far have left. `variance` is that of observation and discrepancy.

    For each wave, `validated` has the sound emulators, and `cuts` those that rule points out.
    `points` are uniform in the region.
    """

    prior: Prior
    observed: np.ndarray
    variance: np.ndarray
    cutoff: float
    points: np.ndarray

    def __post_init__(self) -> None:
        self.validated: list[Emulators] = []
        self.cuts: list[Emulators] = []

        self._discrete = discrete_marginals(self.prior)
        self._tailed = [p.dist.name not in _FLAT_FAMILIES for p in self.prior.latent.values()]

    def inputs(self, unit: np.ndarray) -> np.ndarray:
        """What the emulators see. Normal scores undo the cube's squeezing of a prior's tails."""
        x = unit.clip(1e-15, 1 - 1e-15)
        for j, marginal in self._discrete.items():
            value = marginal.ppf(x[:, j] * (1 - 1e-12))  # a CDF can round up past its own step
            x[:, j] = marginal.cdf(value) - marginal.pmf(value) / 2
        x[:, self._tailed] = special.ndtri(x[:, self._tailed])
        return x

    def contains(self, unit: np.ndarray, waves: int | None = None) -> np.ndarray:
        latest_first = self.cuts[:waves][::-1]  # it is the tightest, and spares the others work
        return self.implausibility(latest_first, unit, self.cutoff).max(axis=1) <= self.cutoff

    def implausibility(
        self, cuts: list[Emulators], unit: np.ndarray, level: float = np.inf
    ) -> np.ndarray:
        """Shape (points, outputs): by the last emulator of each output, or 0 if it has none.

        A point is put to no further emulator once one has given it more than `level`.
        """
        x = self.inputs(unit)
        values = np.zeros((len(unit), len(self.observed)))
        rows = np.arange(len(unit))
        for cut in cuts:
            for k, emulator in cut.items():
                found = emulator.implausibility(x[rows], self.observed[k], self.variance[k])
                values[rows, k] = found
                rows = rows[found <= level]
        return values

    def search(self, cut: Emulators, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        """Uniform points in what `cut` would leave of the region, and the share that it is."""

        def score(unit: np.ndarray, level: float) -> np.ndarray:
            return self.implausibility([cut], unit, level).max(axis=1)

        return shrink(self.points, self.contains, score, self.cutoff, rng)
