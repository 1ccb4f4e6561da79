"""Case reports as agencies publish them: a changing R, a weekly rhythm and overdispersion."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from calver.core.inputs.data_sets import as_numbers, parameter_values
from calver.core.prior import Marginal
from calver.core.seeds import Seed, generator
from calver.core.validate import positive, whole_number

_WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_DAYS_BETWEEN_KNOTS, _FEWEST_KNOTS, _MOST_KNOTS = 14, 5, 12
_GENERATION_SHAPE = 4
_LARGEST_MEAN = 1e15  # a count must fit in an integer


class Surveillance:
    """Reports over the days `starts[i]` to `ends[i]`, as `calver.Periods` numbers them.

    Cases grow at a daily rate that runs in straight lines between `growth_0`, `growth_1`, ... on
    the days `.knots`. `level` is their mean a day, with a prior a factor of e either side of
    `typical`. If most periods are single days, and span three weeks, each weekday reports a
    multiple of what Monday does; day 0 is weekday `first_weekday`, where Monday is 0. Counts are
    negative binomial, with variance mean + (noise * mean)². There is no population.
    """

    def __init__(
        self, starts: ArrayLike, ends: ArrayLike, *, typical: float, first_weekday: int = 0
    ) -> None:
        self.starts, self.ends = as_numbers(starts, "starts"), as_numbers(ends, "ends")
        first, after = self.starts, self.ends
        whole = first.dtype.kind == after.dtype.kind == "i" and first.shape == after.shape
        if not (whole and first.ndim == 1 and len(first) > 2):
            raise ValueError("starts and ends must be whole days, for each of 3 or more counts")
        if first[0] < 0 or (after <= first).any() or (first[1:] < after[:-1]).any():
            raise ValueError("the periods must follow one another, from day 0 or later")
        self.days, self.first_weekday = (
            int(after[-1]),
            whole_number("first_weekday", first_weekday, 0),
        )
        knots = np.clip(round(self.days / _DAYS_BETWEEN_KNOTS) + 1, _FEWEST_KNOTS, _MOST_KNOTS)
        self.knots = np.linspace(0, self.days - 1, min(knots, max(len(first) // 2, 2)))
        weekly = np.median(after - first) == 1 and self.days >= 21
        # Between two knots cases seldom change twentyfold, except as reporting begins.
        sds = np.where(self.knots > 0, 1.5, 3) / self.knots[1]
        self.prior: dict[str, Marginal] = {
            **{f"growth_{k}": stats.norm(0, sd) for k, sd in enumerate(sds)},
            "level": stats.lognorm(1, scale=positive("typical", typical)),
            "noise": stats.lognorm(0.8, scale=0.2),
            **dict.fromkeys(_WEEKDAYS[1:] if weekly else (), stats.lognorm(0.35)),
        }

    def __call__(self, theta: ArrayLike, rng: Seed = None) -> np.ndarray:
        rows = self._rows(theta)
        return self._counts(rows, self.growth(rows), self.starts, self.ends, generator(rng))[0]

    def growth(self, theta: ArrayLike) -> np.ndarray:
        """The growth rate on each day, with a row for each row of `theta`."""
        return self._rows(theta)[:, : len(self.knots)] @ self._lines(self.knots, self.days)

    def reproduction_number(self, theta: ArrayLike, generation_days: float) -> np.ndarray:
        """The R that gives each day's growth, if the generation time is gamma with this mean.

        The gamma has shape 4, and the formula is that of Wallinga and Lipsitch (2007).
        """
        scale = positive("generation_days", generation_days) / _GENERATION_SHAPE
        return (1 + self.growth(theta) * scale).clip(0) ** _GENERATION_SHAPE

    def forecast(
        self, theta: ArrayLike, starts: ArrayLike, ends: ArrayLike, seed: Seed = None
    ) -> np.ndarray:
        """Counts for later periods, with a row for each row of `theta`.

        The growth rate goes on from its last value as a random walk, whose steps are as large as
        that row's own from knot to knot.
        """
        rows, rng, starts, ends = self._rows(theta), generator(seed), *np.array([starts, ends])
        if starts.min() < self.days or (ends <= starts).any():
            raise ValueError(f"a forecast needs periods that start on day {self.days} or later")
        past = self.growth(rows)
        steps = np.diff(rows[:, : len(self.knots)])
        daily = np.sqrt(np.mean(steps**2, axis=1, keepdims=True) / self.knots[1])
        walk = np.cumsum(daily * rng.standard_normal((len(rows), ends.max() - self.days)), axis=1)
        return self._counts(rows, np.hstack([past, past[:, -1:] + walk]), starts, ends, rng)

    def _counts(
        self,
        rows: np.ndarray,
        growth: np.ndarray,
        starts: np.ndarray,
        ends: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:
        level, noise, week = np.split(rows[:, len(self.knots) :], [1, 2], axis=1)
        logs = growth.cumsum(axis=1)
        cases = np.exp(np.minimum(logs - logs[:, : self.days].max(axis=1, keepdims=True), 100))
        if week.size:
            week = np.column_stack([np.ones(len(rows)), week])
            cases *= week[:, (self.first_weekday + np.arange(cases.shape[1])) % 7]
        cases *= level / cases[:, : self.days].mean(axis=1, keepdims=True)
        cuts = np.column_stack([starts, ends]).ravel()
        means = np.add.reduceat(np.column_stack([cases, level]), cuts, axis=1)[:, ::2]
        luck = rng.gamma(noise**-2, noise**2, means.shape)
        return rng.poisson(np.minimum(means * luck, _LARGEST_MEAN))

    def _rows(self, theta: ArrayLike) -> np.ndarray:
        rows = np.atleast_2d(parameter_values(theta, list(self.prior)))
        if rows.shape[1:] != (len(self.prior),):
            raise ValueError(f"theta has shape {rows.shape}; it needs {', '.join(self.prior)}")
        return rows

    @staticmethod
    def _lines(knots: np.ndarray, days: int) -> np.ndarray:
        return (1 - np.abs(np.arange(days) - knots[:, None]) / knots[1]).clip(0)
