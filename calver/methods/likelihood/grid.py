"""The box that method 1's grid spans: the prior's range in each parameter that is not fixed."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from calver.core import prior as priors
from calver.core.inputs.data_sets import parameter_values

_PRIOR_SLICES = 8192
_UNBOUNDED_TAIL = 1e-4


class Grid:
    """An open end of the prior is closed where 0.01% of it lies beyond."""

    def __init__(self, prior: priors.Prior) -> None:
        self._names, self._fixed = list(prior), prior.fixed
        self.free = free = {name: p for name, p in prior.items() if name not in self._fixed}
        if not free or priors.Prior(free).discrete.any():
            raise ValueError("method 1 interpolates, so it needs continuous priors; use RankABC")
        levels = np.outer([_UNBOUNDED_TAIL, 1 - _UNBOUNDED_TAIL], np.ones(len(free)))
        ends = priors.bounds(free)
        self._low, self._high = np.where(
            np.isfinite(ends), ends, priors.Prior(free).from_unit(levels)
        )

    def axes(self, shape: Sequence[int]) -> list[np.ndarray]:
        return [np.linspace(*ends) for ends in zip(self._low, self._high, shape, strict=True)]

    def log_prior(self) -> np.ndarray:
        """Each free parameter's log density on equal slices of its range."""
        unit = (np.arange(_PRIOR_SLICES) + 0.5) / _PRIOR_SLICES
        ranges = zip(self.free.values(), self._low, self._high, strict=True)
        return np.array([p.logpdf(low + unit * (high - low)) for p, low, high in ranges])

    def with_fixed(self, points: np.ndarray) -> np.ndarray:
        return priors.insert_fixed(self._names, self._fixed, points)

    def from_unit(self, unit: np.ndarray) -> np.ndarray:
        # Column by column: broadcasting along a short last axis is several times slower.
        ranges = zip(unit.T, self._low, self._high, strict=True)
        return self.with_fixed(np.stack([low + u * (high - low) for u, low, high in ranges], -1))

    def to_unit(self, theta: Any) -> np.ndarray:
        rows = parameter_values(theta, self._names).reshape(-1, len(self._names))
        free = rows[:, [name in self.free for name in self._names]]
        unit = (free - self._low) / (self._high - self._low)
        if not ((unit > -1e-9) & (unit < 1 + 1e-9)).all():
            raise ValueError(f"theta must lie on the grid, from {self._low} to {self._high}")
        return np.ascontiguousarray(unit.clip(0, 1))
