"""Parameters drawn from a prior, each with the data that it produced."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import asdict
from typing import Self

import numpy as np
import pandas as pd
from scipy import special, stats

from calver.compute import storage
from calver.compute.notices import warn
from calver.core.inputs.data_sets import (
    Data,
    Labels,
    as_numbers,
    failed_rows,
    labels_of,
    listed,
    matched,
    parameter_values,
    stacked,
)
from calver.core.layout import DataLayout, amended, completed
from calver.core.prior import Prior, PriorLike, saving
from calver.core.prior.joints import SUM_TOLERANCE

_FALSE_ALARMS = 1e-6


class Simulations:
    """A training or test set: parameters drawn from a prior, and the data that each gave.

    `simulate` makes one. Make your own from the runs of any other program; it warns if `theta`
    clearly does not follow `prior`. A slice, a mask or a list of indices picks some of the runs.

    Parameters
    ----------
    prior : Prior or dict
        The distribution that `theta` was drawn from.
    theta : array_like or DataFrame
        Shape (n, d). A table is matched by name, and may leave out fixed parameters.
    data : array_like, DataFrame, dict or list
        Shape (n, ...), with failed runs kept in as NaN. It may also be a table with a row for each
        run, a dict of arrays or a list of tables; observed data are then matched to its names.
    layout : DataLayout, optional
        Which axis of a data set is time or holds unordered rows. By default it is inferred.

    Attributes
    ----------
    prior : Prior
    theta, data : ndarray

    Examples
    --------
    >>> import calver
    >>> from scipy import stats
    >>> runs = calver.Simulations({"rate": stats.gamma(2)}, [1.2, 3.1], [[1, 0, 2], [4, 2, 3]])
    >>> runs[:1]
    Simulations(1 runs of rate; each of shape (3,))
    """

    def __init__(
        self, prior: PriorLike, theta: Data, data: Data, *, layout: DataLayout | None = None
    ) -> None:
        self.prior = Prior(prior)
        self.theta = _parameter_table(self.prior, theta)
        self.data, labels = _data_table(data)
        if self.data.shape[:1] != self.theta.shape[:1]:
            raise ValueError(
                f"data has shape {self.data.shape}; it needs one data set for each of the "
                f"{len(self.theta)} rows of theta"
            )
        self._layout = completed(layout, self.data, labels)

        departure = _departure(self.prior, self.theta)
        if departure:
            warn(
                f"theta does not follow the prior: {departure}. Posteriors from these runs follow "
                "the design instead, and SBC on them is void. Declare the distribution that theta "
                "was drawn from, and keep failed runs in as NaN"
            )

    @property
    def names(self) -> list[str]:
        """The parameters' names, in the order of `theta`."""
        return list(self.prior)

    @property
    def layout(self) -> DataLayout:
        """What one data set is, as stated or inferred. Any part of the runs has the same."""
        if self._layout.shape != self.data.shape[1:]:  # `data` has been replaced
            self._layout = completed(None, self.data)
        return self._layout

    def __len__(self) -> int:
        return len(self.theta)

    def __getitem__(self, rows: int | slice | list[int] | np.ndarray) -> Self:
        picked = [rows] if isinstance(rows, int | np.integer) else rows
        part = copy.copy(self)
        part.theta = self.theta[picked]
        part.data = self.data[picked]
        return part

    def __repr__(self) -> str:
        text = f"{len(self):,} runs of {', '.join(self.names)}; each of shape {self.data.shape[1:]}"
        failed = failed_rows(self.data).sum()
        return f"Simulations({text}; {failed:,} failed)" if failed else f"Simulations({text})"

    def save(self, path: storage.PathLike) -> None:
        """Write the runs, their prior and their layout to an .npz file, without pickle.

        Parameters
        ----------
        path : str or Path
            The file. An old one is replaced only once the new one is whole.
        """
        storage.write(path, "simulations", *to_stored(self))

    @classmethod
    def load(cls, path: storage.PathLike) -> Simulations:
        """Read a file that `save` wrote, in this release or an earlier one.

        Parameters
        ----------
        path : str or Path
            The file.

        Returns
        -------
        Simulations
            The runs as they were saved.
        """
        return from_stored(path, *storage.read(path, "simulations"))


def to_stored(runs: Simulations) -> tuple[saving.Json, storage.Arrays]:
    """The header and the arrays of a file that holds these runs."""
    header = saving.to_json(runs.prior) | {"layout": asdict(runs.layout)}
    return header, {"theta": runs.theta, "data": runs.data}


def from_stored(path: storage.PathLike, header: saving.Json, arrays: storage.Arrays) -> Simulations:
    """The inverse of `to_stored`, for a header of any version."""
    with storage.reported_as_damage(path):
        if header["version"] == 1:  # it had no joint priors, and of the layout only the labels
            container, names = header.get("labels", (None, None))
            header = header | {"joints": [], "layout": {"names": names, "container": container}}
        prior = saving.from_json(header)
        fields = {k: tuple(x) if isinstance(x, list) else x for k, x in header["layout"].items()}
        layout = amended(DataLayout(), **fields)
        return Simulations(prior, arrays["theta"], arrays["data"], layout=layout)


def _data_table(data: Data) -> tuple[np.ndarray, Labels | None]:
    """A stack of runs, and the labels of one of them."""
    if isinstance(data, list | tuple):
        labels = next(filter(None, map(labels_of, data)), None)
        if labels:
            runs = [as_numbers(matched(run, labels.names, "a run"), "a run") for run in data]
            return stacked(runs, "the simulator"), labels

    numbers = as_numbers(data, "data")
    labels = labels_of(data)
    if isinstance(data, Mapping):
        return numbers.swapaxes(0, 1), labels
    if labels and labels.kind == "frame":
        return numbers, Labels("series", labels.names)
    return numbers, None


def _parameter_table(prior: Prior, given: Data) -> np.ndarray:
    if isinstance(given, pd.DataFrame):
        given = given.assign(**{k: v for k, v in prior.fixed.items() if k not in given})
    theta = parameter_values(given, list(prior))
    if theta.ndim == 1 and len(prior) == 1:
        theta = theta[:, None]
    if theta.ndim != 2 or theta.shape[1] != len(prior):
        raise ValueError(
            f"theta has shape {theta.shape}; it needs a row for each run and a column for each "
            f"of {', '.join(prior)}"
        )

    low, high = prior.bounds
    slack = 1e-6 * np.where(np.isfinite(high - low), high - low, 0)  # rounding in text files
    inside = np.isfinite(theta) & (theta >= low - slack) & (theta <= high + slack)
    if not inside.all():
        row, j = np.argwhere(~inside)[0]
        raise ValueError(
            f"{list(prior)[j]} = {theta[row, j]:g} in row {row} is outside its prior, "
            f"[{low[j]:g}, {high[j]:g}]; check the prior and the order of the columns"
        )

    if prior.latent.fixed != prior.fixed:  # some parameter is determined by others
        again = prior.from_latent(prior.to_latent(theta))
        wrong = ~np.isclose(again, theta, atol=SUM_TOLERANCE)
        if wrong.any():
            row = wrong.any(axis=1).argmax()
            names = np.array(list(prior))[wrong[row]].tolist()
            raise ValueError(f"the shares {listed(names)} in row {row} do not add up to 1")
    return theta


def _departure(prior: Prior, theta: np.ndarray) -> str | None:
    """How `theta` is clearly unlike independent draws from the prior, if it is."""
    n, d = theta.shape
    if n < 2:
        return None
    names = list(prior)
    unit = special.ndtr(prior.to_normal(theta, seed=0))

    # The Dvoretzky-Kiefer-Wolfowitz bound on the distance of an empirical CDF from the true one.
    gaps = np.abs(np.sort(unit, axis=0) - (np.arange(n)[:, None] + 0.5) / n).max(axis=0)
    if gaps.max() > np.sqrt(np.log(2 * d / _FALSE_ALARMS) / (2 * n)):
        return f"the distribution of {names[gaps.argmax()]} is not its prior"

    correlations = np.abs(np.triu(12 * (unit - 0.5).T @ (unit - 0.5) / n, 1))
    if correlations.max() * np.sqrt(n) > stats.norm.isf(_FALSE_ALARMS / d**2):
        i, j = np.argwhere(correlations == correlations.max())[0]
        return f"{names[i]} and {names[j]} are correlated otherwise than in the prior"
    return None
