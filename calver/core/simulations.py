"""Parameters drawn from a prior, each with the data that it produced."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from calver.compute import storage
from calver.core.prior import Prior, bounds, check_prior, describe, rebuild


class Simulations:
    """A training or test set: `theta` of shape (n, d) and `data` of shape (n, ...)."""

    def __init__(self, prior: Prior, theta: ArrayLike, data: ArrayLike) -> None:
        self.prior = check_prior(prior)
        self.theta = _parameter_table(self.prior, theta)
        self.data = np.asarray(data)
        if self.data.dtype.kind not in "biuf":
            raise TypeError(f"data must be an array of numbers, not of {self.data.dtype}")
        if self.data.shape[:1] != self.theta.shape[:1]:
            raise ValueError(
                f"data has shape {self.data.shape}; it needs one data set for each of the "
                f"{len(self.theta)} rows of theta"
            )

    @property
    def names(self) -> list[str]:
        return list(self.prior)

    def __len__(self) -> int:
        return len(self.theta)

    def __getitem__(self, rows: Any) -> Self:
        """The runs that a slice, mask or list of indices picks."""
        if isinstance(rows, int | np.integer):
            rows = [rows]
        return type(self)(self.prior, self.theta[rows], self.data[rows])

    def __repr__(self) -> str:
        names = ", ".join(self.names)
        return f"Simulations({len(self):,} runs of {names}; each of shape {self.data.shape[1:]})"

    def save(self, path: storage.PathLike) -> None:
        arrays = {"theta": self.theta, "data": self.data}
        storage.write(path, "simulations", {"prior": describe(self.prior)}, arrays)

    @classmethod
    def load(cls, path: storage.PathLike) -> Self:
        header, arrays = storage.read(path, "simulations")
        return cls(rebuild(header["prior"]), arrays["theta"], arrays["data"])


def _parameter_table(prior: Prior, theta: Any) -> np.ndarray:
    if set(prior) <= set(getattr(theta, "columns", ())):
        theta = theta[list(prior)]
    theta = np.asarray(theta, dtype=float)
    if theta.ndim == 1 and len(prior) == 1:
        theta = theta[:, None]
    if theta.ndim != 2 or theta.shape[1] != len(prior):
        raise ValueError(
            f"theta has shape {theta.shape}; it needs a row for each run and a column for each "
            f"of {', '.join(prior)}"
        )
    low, high = bounds(prior)
    slack = 1e-6 * np.where(np.isfinite(high - low), high - low, 0)  # rounding in text files
    inside = np.isfinite(theta) & (theta >= low - slack) & (theta <= high + slack)
    if not inside.all():
        row, j = np.argwhere(~inside)[0]
        raise ValueError(
            f"{list(prior)[j]} = {theta[row, j]:g} in row {row} is outside its prior, "
            f"[{low[j]:g}, {high[j]:g}]; check the prior and the order of the columns"
        )
    return theta
