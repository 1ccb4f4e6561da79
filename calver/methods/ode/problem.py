"""What the ODE fits share: the model they take, its prior, and the checks on a series of counts."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol, runtime_checkable

import numpy as np
import pandas as pd
from scipy import stats

from calver.core.inputs.data_sets import as_numbers, listed
from calver.core.prior import Prior, PriorLike

MIN_DAYS = 3
MAX_DAYS = 10_000
TAIL = 1e-12  # an unbounded prior is cut where this much of it lies beyond

Solver = Callable[[float, float], np.ndarray]


@runtime_checkable
class ODEModel(Protocol):
    """What `BootstrapFit` and `HMCFit` ask of a model: a curve with two parameters.

    `calver.SVEIR` is one. Any object with these three members will do; it need not inherit.
    """

    @property
    def prior(self) -> PriorLike:
        """The default prior. Its names give the order of the two parameters."""

    @property
    def largest_total(self) -> float:
        """A series that sums to more than this cannot be from the model."""

    def solver(self, days: int, gradient: bool = False) -> Solver:
        """A function from the two parameters to the curve.

        Parameters
        ----------
        days : int
            The length of the curve.
        gradient : bool, default False
            Whether its derivatives are wanted too.

        Returns
        -------
        callable
            It returns an array, which the next call may overwrite. Row 0 is the curve; with
            `gradient`, rows 1 and 2 are its derivatives by the parameters.
        """


class ODEFit:
    """A method's model and prior: the model's own, or `prior` put in the model's order.

    Both methods move in two dimensions. So they use `_free_prior`, in which a fixed parameter has
    a range too small to matter, and `_with_fixed` puts its value back.
    """

    def __init__(self, model: ODEModel, prior: PriorLike | None) -> None:
        if isinstance(model, type) or not isinstance(model, ODEModel):
            raise TypeError(f"model must be an ODE model such as calver.SVEIR(9547), not {model!r}")
        names = list(Prior(model.prior))
        prior = Prior(model.prior if prior is None else prior)
        too_discrete = prior.discrete.sum() > min(len(prior.fixed), 1)
        if len(prior) != 2 or set(prior) != set(names) or too_discrete:
            raise ValueError(
                f"prior has {', '.join(prior)}; it needs a continuous distribution for each of two "
                f"parameters, {' and '.join(names)}, or a number for one of them"
            )
        if prior.latent.fixed != prior.fixed:
            raise ValueError(
                f"{type(self).__name__} moves {listed(prior.dependent)} separately, so it takes "
                "no Dirichlet prior, under which they add up to 1; use SMCABC"
            )

        self.model = model
        self.prior = Prior({name: prior[name] for name in names})
        narrow = {name: stats.uniform(x, 1e-7 * (x or 1)) for name, x in prior.fixed.items()}
        self._free_prior = Prior(self.prior | narrow)

    def __repr__(self) -> str:
        settings = [f"{name}={x!r}" for name, x in vars(self).items() if not name.startswith("_")]
        return f"{type(self).__name__}({', '.join(settings)})"

    def _with_fixed(self, draws: np.ndarray) -> np.ndarray:
        low, high = self.prior.bounds
        return np.where(low == high, low, draws)

    def _starting_points(self, cost: Callable[[np.ndarray], float]) -> list[np.ndarray]:
        """The best points of a grid in the low, middle and high second parameter.

        Good fits lie along a thin ridge, which may have a peak at either end.
        """
        levels = np.meshgrid(np.linspace(0.005, 0.995, 40), np.linspace(0.005, 0.995, 12))
        thirds = self._free_prior.from_unit(np.stack(levels, axis=-1)).reshape(3, -1, 2)
        return [min(points, key=cost) for points in thirds]


def daily_counts(data: object, model: ODEModel) -> np.ndarray:
    """`data` as floats, once it is known to be a series that can be fitted. NaN is missing."""
    if isinstance(data, pd.DataFrame) and data.shape[1] == 1:
        data = data.iloc[:, 0]
    counts = as_numbers(data, "counts").astype(float)
    if counts.ndim != 1 or not MIN_DAYS <= len(counts) <= MAX_DAYS:
        raise ValueError(
            f"counts has shape {counts.shape}; give one series of {MIN_DAYS} to {MAX_DAYS:,} days"
        )
    if isinstance(data, pd.Series):
        _require_every_day(data.index)

    for bad, fault, fix in (
        (np.isinf(counts), "infinite", "correct it"),
        (counts < 0, "negative", "take a correction off the days that it corrects"),
    ):
        if bad.any():
            day = np.argmax(bad)
            raise ValueError(f"the count on day {day + 1} is {fault} ({counts[day]:g}); {fix}")

    seen = counts[~np.isnan(counts)]
    if len(seen) < MIN_DAYS:
        raise ValueError(f"all but {len(seen)} counts are missing; a fit needs {MIN_DAYS}")
    if not seen.any():
        raise ValueError(f"all {len(seen)} counts are zero; a fit needs at least one case")
    if seen.sum() > model.largest_total:
        raise ValueError(
            f"the counts sum to {seen.sum():,.0f}, far more than the model's population; "
            "check the population, and give new cases rather than cumulative ones"
        )
    return counts


def _require_every_day(index: pd.Index) -> None:
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if index.inferred_type == "date":
        index = pd.DatetimeIndex(index)
    if isinstance(index, pd.DatetimeIndex):
        gaps = np.diff(index.tz_localize(None).normalize()) / np.timedelta64(1, "D")
    elif index.inferred_type == "integer":
        gaps = np.diff(index)
    else:
        return

    if (gaps != 1).any():
        at = np.argmax(gaps != 1)
        raise ValueError(
            f"days are missing or out of order: {index[at + 1]} follows {index[at]}; "
            "give one count for every day, oldest first, with NaN for a missing one (asfreq('D'))"
        )
