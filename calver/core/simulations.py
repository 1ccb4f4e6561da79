"""Parameters drawn from a prior, each with the data that it produced."""

import copy
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from calver.compute import storage
from calver.compute.notices import warn
from calver.core.inputs.data_sets import (
    Labels,
    as_numbers,
    failed_rows,
    labels_of,
    matched,
    parameter_values,
    stacked,
)
from calver.core.inputs.priors import check_prior, departure
from calver.core.prior import Prior, bounds, describe, fixed_values, rebuild


class Simulations:
    """A training or test set: `theta` of shape (n, d) and `data` of shape (n, ...).

    `theta` must be drawn from `prior`. Failed runs stay in, as NaN. `data` may also be a table
    with a row for each run, a dict of arrays or a list of tables; observed data are then matched
    to its names.
    """

    def __init__(self, prior: Prior, theta: Any, data: Any) -> None:
        self.prior = check_prior(prior)
        self.theta = _parameter_table(self.prior, theta)
        self.data, self._labels = _data_table(data)
        if self.data.shape[:1] != self.theta.shape[:1]:
            raise ValueError(
                f"data has shape {self.data.shape}; it needs one data set for each of the "
                f"{len(self.theta)} rows of theta"
            )
        if how := departure(self.prior, self.theta):
            warn(
                f"theta does not follow the prior: {how}. Posteriors from these runs follow the "
                "design instead, and SBC on them is void. Declare the distribution that theta was "
                "drawn from, and keep failed runs in as NaN"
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
        part = copy.copy(self)
        part.theta, part.data = self.theta[rows], self.data[rows]
        return part

    def __repr__(self) -> str:
        names = ", ".join(self.names)
        failed = f"; {n:,} failed" if (n := failed_rows(self.data).sum()) else ""
        shape = self.data.shape[1:]
        return f"Simulations({len(self):,} runs of {names}; each of shape {shape}{failed})"

    def save(self, path: storage.PathLike) -> None:
        """Write an .npz file."""
        storage.write(path, "simulations", *self._stored())

    @classmethod
    def load(cls, path: storage.PathLike) -> Self:
        """Read a file that `save` wrote, in this release or an earlier one."""
        return cls._restored(*storage.read(path, "simulations"))

    def _stored(self) -> tuple[dict[str, Any], storage.Arrays]:
        labels = {"labels": self._labels} if self._labels else {}
        return {"prior": describe(self.prior)} | labels, {"theta": self.theta, "data": self.data}

    @classmethod
    def _restored(cls, header: dict[str, Any], arrays: storage.Arrays) -> Self:
        runs = cls(rebuild(header["prior"]), arrays["theta"], arrays["data"])
        if "labels" in header:
            runs._labels = Labels(header["labels"][0], tuple(header["labels"][1]))
        return runs


def _data_table(data: Any) -> tuple[np.ndarray, Labels | None]:
    if isinstance(data, list | tuple) and (
        labels := next(filter(None, map(labels_of, data)), None)
    ):
        runs = [as_numbers(matched(run, labels.names, "a run"), "a run") for run in data]
        return stacked(runs, "the simulator"), labels
    labels, numbers = labels_of(data), as_numbers(data, "data")
    if isinstance(data, Mapping):
        return numbers.swapaxes(0, 1), labels
    return numbers, Labels("series", labels.names) if labels and labels.kind == "frame" else None


def _parameter_table(prior: Prior, theta: Any) -> np.ndarray:
    if hasattr(theta, "assign"):
        theta = theta.assign(**{k: v for k, v in fixed_values(prior).items() if k not in theta})
    theta = parameter_values(theta, list(prior))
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
