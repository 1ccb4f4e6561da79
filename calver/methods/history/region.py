"""The region that history matching has not ruled out, and how implausible a point is."""

from dataclasses import dataclass, field

import numpy as np
from scipy import special

from calver.core.prior import Prior
from calver.methods.history.emulator import Emulator
from calver.methods.history.region_sampling import shrink

_FLAT_FAMILIES = ("uniform", "loguniform", "reciprocal", "randint")


@dataclass
class Region:
    """Every wave's cut, in the prior's unit cube. A cut maps outputs to their emulators."""

    prior: Prior
    observed: np.ndarray
    variance: np.ndarray
    cutoff: float
    cuts: list[dict[int, Emulator]] = field(default_factory=list)

    def __post_init__(self) -> None:
        marginals = list(self.prior.values())
        self._discrete = {j: marginals[j] for j in np.flatnonzero(self.prior.discrete)}
        self._tailed = np.array([p.dist.name not in _FLAT_FAMILIES for p in marginals])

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
        emulators = [item for cut in reversed(self.cuts[:waves]) for item in cut.items()]
        return self._worst(emulators, unit, self.cutoff, self.cutoff) <= self.cutoff

    def implausibility(self, cut: dict[int, Emulator], unit: np.ndarray) -> np.ndarray:
        x, values = self.inputs(unit), np.zeros((len(unit), len(self.observed)))
        for k, emulator in cut.items():
            values[:, k] = emulator.implausibility(x, self.observed[k], self.variance[k])
        return values

    def search(
        self, cut: dict[int, Emulator], points: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, float]:
        """Uniform points in what `cut` would leave of the region, and the share that it is."""

        def score(unit: np.ndarray, level: float | None) -> np.ndarray:
            low, high = (self.cutoff, np.inf) if level is None else (level, level)
            return self._worst(list(cut.items()), unit, low, high)

        return shrink(points, self.contains, score, self.cutoff, rng)

    def _worst(
        self, emulators: list[tuple[int, Emulator]], unit: np.ndarray, low: float, high: float
    ) -> np.ndarray:
        """The largest implausibility, exact only between `low` and `high`."""
        x, worst, alive = self.inputs(unit), np.zeros(len(unit)), np.arange(len(unit))
        for k, emulator in emulators:
            values = emulator.implausibility(x[alive], self.observed[k], self.variance[k], low)
            worst[alive] = np.maximum(worst[alive], values)
            alive = alive[values <= high]
        return worst
