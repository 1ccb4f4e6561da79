"""The box that method 1's grid spans, and its map to the unit cube in which the chain moves.

The box lies in `prior.latent`, where the parameters are independent, so that the chain's log prior
is a sum of one term for each. Without a joint distribution, that is the prior itself.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from calver.core.inputs.data_sets import parameter_values
from calver.core.prior import Prior, insert_fixed

_PRIOR_SLICES = 8192
_UNBOUNDED_TAIL = 1e-4


class Grid:
    """It has an axis for each `free` parameter. An open end is closed where 0.01% lies beyond."""

    def __init__(self, prior: Prior) -> None:
        self._prior = prior
        self._fixed = prior.latent.fixed
        self.free = {name: p for name, p in prior.latent.items() if name not in self._fixed}
        if not self.free or Prior(self.free).discrete.any():
            raise ValueError("method 1 interpolates, so it needs continuous priors; use RankABC")

        ends = Prior(self.free).bounds
        tails = [p.ppf([_UNBOUNDED_TAIL, 1 - _UNBOUNDED_TAIL]) for p in self.free.values()]
        self.open_ends = np.isinf(ends)
        self._low, self._high = np.where(self.open_ends, np.transpose(tails), ends)

    def axes(self, shape: Sequence[int]) -> list[np.ndarray]:
        return list(map(np.linspace, self._low, self._high, shape))

    def theta(self, points: np.ndarray) -> np.ndarray:
        """All the parameters, at points of the box."""
        return self._prior.from_latent(insert_fixed(list(self._prior), self._fixed, points))

    def from_unit(self, unit: np.ndarray) -> np.ndarray:
        return self.theta(self._scaled(unit))

    def to_unit(self, theta: ArrayLike) -> np.ndarray:
        rows = parameter_values(theta, list(self._prior)).reshape(-1, len(self._prior))
        latent = self._prior.to_latent(rows)
        points = latent[:, [name in self.free for name in self._prior]]
        unit = (points - self._low) / (self._high - self._low)

        inside = ((unit > -1e-9) & (unit < 1 + 1e-9)).all()
        if self._prior.dependent and not (inside and self._prior.log_density(rows).min() > -np.inf):
            raise ValueError("theta must lie on the grid, which leaves out the joint prior's tails")
        if not inside:
            raise ValueError(f"theta must lie on the grid, from {self._low} to {self._high}")
        return np.ascontiguousarray(unit.clip(0, 1))

    def log_prior_table(self) -> np.ndarray:
        """A row for each axis: its log prior density on equal slices."""
        points = self._scaled(centres(_PRIOR_SLICES, 1).repeat(len(self.free), axis=1))
        return np.array([p.logpdf(points[:, j]) for j, p in enumerate(self.free.values())])

    def log_prior(self, unit: np.ndarray) -> np.ndarray:
        return Prior(self.free).log_density(self._scaled(unit))

    def _scaled(self, unit: np.ndarray) -> np.ndarray:
        # Column by column: broadcasting along a short last axis is several times slower.
        ranges = zip(unit.T, self._low, self._high, strict=True)
        return np.stack([low + u * (high - low) for u, low, high in ranges], axis=-1)


def mesh(axes: Sequence[np.ndarray]) -> np.ndarray:
    """Every combination of the axes' values, as rows. The last axis varies fastest."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def centres(slices: int, d: int) -> np.ndarray:
    """Those of equal boxes that fill the unit cube."""
    return mesh([(np.arange(slices) + 0.5) / slices] * d)
