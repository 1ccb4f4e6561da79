"""Forecasts from a rolling origin, scored against what came next and against persistence."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from calver.checks.scores import LEVELS, wis
from calver.compute.cache import Resources, map_chunks
from calver.core.inputs.data_sets import as_numbers
from calver.core.seeds import Seed, as_integer, child, generator
from calver.core.validate import whole_number


@dataclass(repr=False, eq=False)
class ForecastScores:
    """What `score_forecasts` found. It prints as its `table`.

    Attributes
    ----------
    rows : pandas.DataFrame
        A row for each `model` ("forecast" or "baseline"), `origin` and `horizon` that has an
        observation. It holds the `observed` value, the `median`, the `low` and `high` ends of the
        95% interval, the `wis`, whether the observation is `in_50` and `in_95`, and the `pit`.
    table : pandas.DataFrame
        For each model and horizon: how many forecasts were `scored`, their mean `wis`, the shares
        `in_50` and `in_95`, and `relative_wis`, which is below 1 if they beat the baseline.
    """

    rows: pd.DataFrame
    table: pd.DataFrame

    def plot(self) -> np.ndarray:
        """Draw the forecasts of one period ahead over the data, and a histogram of their PITs.

        Returns
        -------
        ndarray of Axes
        """
        from calver.plots.forecasts import one_ahead

        return one_ahead(self.rows)

    def __repr__(self) -> str:
        return self.table.round(2).to_string()


def score_forecasts(
    forecaster: Callable,
    data: ArrayLike,
    *,
    origins: Iterable[int],
    ahead: int,
    seed: Seed,
    **resources: Unpack[Resources],
) -> ForecastScores:
    """Forecast a series from several points in its past, and score each forecast.

    The baseline is persistence, as the FluSight hub builds it: a random walk from the last
    observation, whose steps are the past's own changes with either sign, cut off at zero.

    Parameters
    ----------
    forecaster : callable
        `forecaster(past, ahead, seed)` returns draws of shape (n, ahead), with n at least 100.
        `past` is a copy of `data[:origin]`, as an array. A forecast that fails stops the scoring,
        since leaving out the hard ones would flatter the rest.
    data : array_like
        One series of counts or rates, oldest first. NaN is a missing value: it is passed on in
        `past`, and no forecast of it is scored.
    origins : iterable of int
        For each forecast, how many values it may see.
    ahead : int
        How many periods each forecast covers. Horizon 1 is `data[origin]`.
    seed : int or numpy.random.Generator
        A forecast's own seed depends only on this and its origin.
    **resources
        `workers`, `executor` and `cache`, as in `simulate_at`.

    Returns
    -------
    ForecastScores
        It prints a `.table` by horizon, and has each forecast's `.rows` and a `.plot()`.

    Examples
    --------
    Counts that vary around a fixed mean are better forecast by their mean than by the last one:

    >>> import numpy as np
    >>> import calver
    >>> def at_the_mean(past, ahead, seed):
    ...     return np.random.default_rng(seed).poisson(past.mean(), (1000, ahead))
    >>> counts = np.random.default_rng(1).poisson(100, size=60)
    >>> scores = calver.score_forecasts(at_the_mean, counts, origins=range(10, 60), ahead=2, seed=2)
    >>> scores.table.loc["forecast", "relative_wis"].round(1).tolist()
    [0.8, 0.7]
    """
    series = as_numbers(data, "data").astype(float)
    if series.ndim != 1 or np.any(np.isinf(series) | (series < 0)):
        raise ValueError(
            "data must be one series, of numbers from 0 up, with NaN for a missing or faulty one; "
            "score several series one at a time"
        )
    ahead = whole_number("ahead", ahead)
    origins = sorted({whole_number("each origin", origin) for origin in origins})
    if not origins or np.isnan(series[origins[-1] :]).all():
        raise ValueError(
            "origins must each be followed by an observation; data[origin] is the next"
        )
    if np.isnan(np.diff(series[: origins[0]])).all():
        raise ValueError("the baseline needs two observations in a row before the first origin")

    seed = as_integer(seed)
    tasks = [(series[:origin], ahead, child(seed, str(origin))) for origin in origins]
    made = map_chunks(partial(_forecast, forecaster), tasks, label="forecasts", **resources)
    found = []
    for forecast, origin in zip(made, origins, strict=True):
        rng = generator(child(seed, f"scores {origin}"))
        observed = series[origin : origin + ahead]
        baseline = _persistence(pd.Series(series[:origin]), len(observed), rng)
        for model, draws in {"forecast": forecast["draws"], "baseline": baseline}.items():
            scores = _scores(draws[:, : len(observed)], observed, rng)
            found.append(pd.DataFrame(scores | {"model": model, "origin": origin}))
    rows = pd.concat(found).dropna().set_index(["model", "origin", "horizon"])

    groups = rows.groupby(["model", "horizon"], sort=False)
    table = groups[["wis", "in_50", "in_95"]].mean()
    table.insert(0, "scored", groups.size())
    table["relative_wis"] = table.wis / table.wis["baseline"]
    return ForecastScores(rows, table)


def _forecast(forecaster: Callable, task: tuple) -> dict:
    past, ahead, seed = task
    try:
        draws = as_numbers(forecaster(past.copy(), ahead, seed), "a forecast")
        if draws.shape[1:] != (ahead,) or len(draws) < 100 or not np.isfinite(draws).all():
            raise ValueError(
                f"a forecast must be of shape (100 or more draws, {ahead}), with no NaN or "
                f"infinite value; this one has shape {draws.shape}"
            )
    except Exception as error:
        error.add_note(f"This was the forecast from origin {len(past)}, with seed {seed}.")
        raise
    return {"draws": draws}


def _persistence(past: pd.Series, ahead: int, rng: np.random.Generator) -> np.ndarray:
    changes = past.diff().dropna()
    last = past.last_valid_index()
    steps = rng.choice(np.append(changes, -changes), (5000, len(past) - 1 - last + ahead))
    walks = steps.cumsum(axis=1)[:, -ahead:]
    # With its mirror image, each walk leaves the median exactly at the last observation.
    return np.maximum(past[last] + np.vstack([walks, -walks]), 0)


def _scores(draws: np.ndarray, observed: np.ndarray, rng: np.random.Generator) -> dict:
    quantiles = np.quantile(draws, LEVELS, axis=0)
    low, first, median, third, high = quantiles[1::5]  # at 2.5%, 25%, 50%, 75% and 97.5%
    return {
        "horizon": np.arange(len(observed)) + 1,
        "observed": observed,
        "low": low,
        "median": median,
        "high": high,
        "wis": wis(quantiles.T, observed),
        "in_50": (first <= observed) & (observed <= third),
        "in_95": (low <= observed) & (observed <= high),
        # Ties are broken at random, so that a calibrated forecast of counts has uniform PITs too.
        "pit": rng.uniform((draws < observed).mean(axis=0), (draws <= observed).mean(axis=0)),
    }
