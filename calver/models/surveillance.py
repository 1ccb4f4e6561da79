"""Case reports as agencies publish them: a changing R, a weekly rhythm and overdispersion."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats

from calver.core.inputs.data_sets import as_numbers
from calver.core.prior import Marginal
from calver.core.seeds import Seed, generator
from calver.core.validate import positive, whole_number
from calver.models.reporting import LARGEST_MEAN, parameter_rows

_AFTER_MONDAY = ("tue", "wed", "thu", "fri", "sat", "sun")
_DAYS_BETWEEN_KNOTS = 14
_FEWEST_KNOTS = 5
_MOST_KNOTS = 12
_GENERATION_SHAPE = 4


class Surveillance:
    """A simulator of the reports in given periods, with a `.prior` that suits them.

    Cases grow at a daily rate that runs in straight lines between `growth_0`, `growth_1`, ... on
    the days `.knots`. `level` is their mean a day. If most periods are single days, and span three
    weeks, each weekday reports a multiple of what Monday does. Counts are negative binomial, with
    variance mean + (noise * mean)². There is no population.

    Parameters
    ----------
    starts, ends : array_like of int
        Count i covers the days from `starts[i]` up to `ends[i]`, as `calver.Periods` numbers them.
        There are 3 or more periods, in order.
    typical : float
        Cases on a typical day. The prior on `level` is a factor of e either side of it.
    first_weekday : int, default 0
        The weekday of day 0, where Monday is 0.
    """

    def __init__(
        self, starts: ArrayLike, ends: ArrayLike, *, typical: float, first_weekday: int = 0
    ) -> None:
        self.starts = starts = as_numbers(starts, "starts")
        self.ends = ends = as_numbers(ends, "ends")
        whole = starts.dtype.kind == ends.dtype.kind == "i" and starts.shape == ends.shape
        if not (whole and starts.ndim == 1 and len(starts) > 2):
            raise ValueError("starts and ends must be whole days, for each of 3 or more counts")
        if starts[0] < 0 or (ends <= starts).any() or (starts[1:] < ends[:-1]).any():
            raise ValueError("the periods must follow one another, from day 0 or later")
        self.days = int(ends[-1])
        self.first_weekday = whole_number("first_weekday", first_weekday, 0)

        wanted = np.clip(round(self.days / _DAYS_BETWEEN_KNOTS) + 1, _FEWEST_KNOTS, _MOST_KNOTS)
        affordable = max(len(starts) // 2, 2)
        self.knots = np.linspace(0, self.days - 1, min(wanted, affordable))
        # Linear interpolation: a knot's weight falls from 1 to 0 at its neighbours.
        distance = np.abs(np.arange(self.days) - self.knots[:, None]) / self.knots[1]
        self._weights = (1 - distance).clip(0)

        # Between two knots cases seldom change twentyfold, except as reporting begins.
        sds = np.where(self.knots > 0, 1.5, 3) / self.knots[1]
        self.prior: dict[str, Marginal] = {
            **{f"growth_{k}": stats.norm(0, sd) for k, sd in enumerate(sds)},
            "level": stats.lognorm(1, scale=positive("typical", typical)),
            "noise": stats.lognorm(0.8, scale=0.2),
        }
        if np.median(ends - starts) == 1 and self.days >= 21:
            self.prior |= dict.fromkeys(_AFTER_MONDAY, stats.lognorm(0.35))

    def __call__(self, theta: ArrayLike, rng: Seed = None) -> np.ndarray:
        """Simulate one run.

        Parameters
        ----------
        theta : array_like
            In the order of `.prior`, or labelled with its names.
        rng : int, Generator or None, default None
            The seed.

        Returns
        -------
        ndarray of shape (periods,)
            The reports.
        """
        rows = self._rows(theta)
        return self._counts(rows, self.growth(rows), self.starts, self.ends, generator(rng))[0]

    def log_likelihood(self, theta: ArrayLike, data: ArrayLike) -> float:
        """The log of the probability that a run at `theta` gives these counts.

        Parameters
        ----------
        theta : array_like
            One parameter set, in the order of `.prior`, or labelled with its names.
        data : array_like of shape (periods,)
            The counts. One that is NaN is left out.

        Returns
        -------
        float
        """
        rows = self._rows(theta)
        if len(rows) != 1:
            raise ValueError(f"log_likelihood takes one parameter set, not {len(rows)}")
        counts = as_numbers(data, "data")
        if counts.shape != self.starts.shape:
            raise ValueError(f"data has shape {counts.shape}; it needs {len(self.starts)} counts")
        seen = ~np.isnan(counts)
        counts = counts[seen]
        if (counts < 0).any() or (counts % 1).any():
            raise ValueError("counts must be whole numbers, 0 or more; put NaN for a faulty one")

        means = self._means(rows, self.growth(rows), self.starts, self.ends)[0, seen]
        size = rows[0, len(self.knots) + 1] ** -2
        # The beta function keeps its precision as the counts become Poisson and `size` huge.
        ways = -special.betaln(size, counts + 1) - np.log(size + counts)
        odds = means / size
        return float(np.sum(ways + special.xlogy(counts, odds) - (size + counts) * np.log1p(odds)))

    def growth(self, theta: ArrayLike) -> np.ndarray:
        """The growth rate on each day, with a row for each row of `theta`."""
        return self._rows(theta)[:, : len(self.knots)] @ self._weights

    def reproduction_number(self, theta: ArrayLike, generation_days: float) -> np.ndarray:
        """The R that gives each day's growth, by the formula of Wallinga and Lipsitch (2007).

        Parameters
        ----------
        theta : array_like
            One parameter set, or a row for each.
        generation_days : float
            The mean of the generation time, which is gamma with shape 4.

        Returns
        -------
        ndarray of shape (rows, days)
        """
        scale = positive("generation_days", generation_days) / _GENERATION_SHAPE
        return (1 + self.growth(theta) * scale).clip(0) ** _GENERATION_SHAPE

    def forecast(
        self, theta: ArrayLike, starts: ArrayLike, ends: ArrayLike, seed: Seed = None
    ) -> np.ndarray:
        """Simulate the counts of later periods.

        The growth rate goes on from its last value as a random walk, whose steps are as large as
        that row's own from knot to knot.

        Parameters
        ----------
        theta : array_like
            One parameter set, or a row for each.
        starts, ends : array_like of int
            The periods, which start on day `.days` or later.
        seed : int, Generator or None, default None

        Returns
        -------
        ndarray of shape (rows, periods)
        """
        rows = self._rows(theta)
        rng = generator(seed)
        starts, ends = np.array([starts, ends])
        if starts.min() < self.days or (ends <= starts).any():
            raise ValueError(f"a forecast needs periods that start on day {self.days} or later")

        past = self.growth(rows)
        steps = np.diff(rows[:, : len(self.knots)])
        daily_sd = np.sqrt(np.mean(steps**2, axis=1, keepdims=True) / self.knots[1])
        shocks = rng.standard_normal((len(rows), ends.max() - self.days))
        walk = np.cumsum(daily_sd * shocks, axis=1)
        return self._counts(rows, np.hstack([past, past[:, -1:] + walk]), starts, ends, rng)

    def __repr__(self) -> str:
        return f"Surveillance({len(self.starts)} periods in {self.days} days)"

    def _counts(
        self,
        rows: np.ndarray,
        growth: np.ndarray,
        starts: np.ndarray,
        ends: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Each period's reports, given the growth rate on every day up to the last one's end."""
        means = self._means(rows, growth, starts, ends)
        noise = rows[:, len(self.knots) + 1, None]
        multiplier = rng.gamma(noise**-2, noise**2, means.shape)
        return rng.poisson(np.minimum(means * multiplier, LARGEST_MEAN))

    def _means(
        self, rows: np.ndarray, growth: np.ndarray, starts: np.ndarray, ends: np.ndarray
    ) -> np.ndarray:
        level = rows[:, len(self.knots), None]
        week = rows[:, len(self.knots) + 2 :]

        log_cases = growth.cumsum(axis=1)
        log_cases -= log_cases[:, : self.days].max(axis=1, keepdims=True)
        cases = np.exp(np.minimum(log_cases, 100))
        if week.size:
            week = np.column_stack([np.ones(len(rows)), week])  # from Monday
            cases *= week[:, (self.first_weekday + np.arange(cases.shape[1])) % 7]
        cases *= level / cases[:, : self.days].mean(axis=1, keepdims=True)

        # Every other sum is a gap between periods. The extra column, never counted, lets the last
        # end be an index.
        edges = np.column_stack([starts, ends]).ravel()
        return np.add.reduceat(np.column_stack([cases, level]), edges, axis=1)[:, ::2]

    def _rows(self, theta: ArrayLike) -> np.ndarray:
        rows = parameter_rows(theta, list(self.prior))
        noise = rows[:, len(self.knots) + 1]
        if (noise <= 0).any():
            raise ValueError(f"noise must be above 0, not {noise.min():g}")
        return rows
