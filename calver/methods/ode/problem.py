"""What the ODE fits share: the model they take, its prior, and the checks on a series of counts."""

from collections.abc import Callable
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd
from scipy import stats

from calver.core.inputs.data_sets import as_numbers
from calver.core.prior import Prior, PriorLike

MIN_DAYS, MAX_DAYS = 3, 10_000
TAIL = 1e-12  # an unbounded prior is cut where this much of it lies beyond

Solver = Callable[[float, float], np.ndarray]


@runtime_checkable
class ODEModel(Protocol):
    """A deterministic curve with two parameters, such as `calver.SVEIR`."""

    @property
    def prior(self) -> PriorLike: ...

    @property
    def largest_total(self) -> float:
        """A series that sums to more than this cannot be from the model."""

    def solver(self, days: int, gradient: bool = False) -> Solver:
        """A function of the two parameters, whose result the next call may overwrite.

        Row 0 is the curve; with `gradient`, rows 1 and 2 are its derivatives by the parameters.
        """


def prior_for(model: ODEModel, prior: PriorLike | None) -> Prior:
    """The model's own prior, or `prior` in the model's order."""
    if isinstance(model, type) or not isinstance(model, ODEModel):
        raise TypeError(f"model must be an ODE model such as calver.SVEIR(9547), not {model!r}")
    prior = Prior(model.prior if prior is None else prior)
    too_discrete = prior.discrete.sum() > min(len(prior.fixed), 1)
    if len(prior) != 2 or set(prior) != set(model.prior) or too_discrete:
        raise ValueError(
            f"prior has {', '.join(prior)}; it needs a continuous distribution for each of two "
            f"parameters, {' and '.join(model.prior)}, or a number for one of them"
        )
    return Prior({name: prior[name] for name in model.prior})


def loosened(prior: Prior) -> Prior:
    """Both fits move in two dimensions, so a fixed parameter gets a range too small to matter."""
    narrow = {k: stats.uniform(x, 1e-7 * (x or 1)) for k, x in prior.fixed.items()}
    return Prior(prior | narrow)


def with_fixed(prior: Prior, draws: np.ndarray) -> np.ndarray:
    """Draws under the `loosened` prior, as draws under `prior`."""
    low, high = prior.bounds
    return np.where(low == high, low, draws)


def daily_counts(data: Any, model: ODEModel) -> np.ndarray:
    """`data` as floats, once it is known to be a series that can be fitted. NaN is missing."""
    counts = as_numbers(data, "counts").astype(float)
    if isinstance(data, pd.DataFrame) and data.shape[1] == 1:
        data, counts = data.iloc[:, 0], counts[:, 0]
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


def starting_points(prior: Prior, cost: Callable[[np.ndarray], float]) -> np.ndarray:
    """Shape (3, 2): the best points of a grid in the low, middle and high second parameter.

    Good fits lie along a thin ridge, which may have a summit at either end.
    """
    first, second = np.meshgrid(np.linspace(0.005, 0.995, 40), np.linspace(0.005, 0.995, 12))
    thirds = prior.from_unit(np.stack([first, second], axis=-1)).reshape(3, -1, 2)
    return np.array([min(points, key=cost) for points in thirds])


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
