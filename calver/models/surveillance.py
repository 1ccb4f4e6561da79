"""Case reports as agencies publish them: a changing R, a weekly rhythm and overdispersion."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats

from calver.compute.memory import fits_in_memory
from calver.compute.notices import warn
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

_DRAWS = 1000
_LATEST_COUNTS = 42
# A forecast's priors: for the sd of the daily growth rate, the days in which it reverts by a factor
# of e, and the sds of the level's daily step, of a weekday's effect and of the noise. Their logs
# are Laplace, whose long tails reach an outbreak that is over in a fortnight.
_MEDIANS = (0.03, 14, 0.03, 0.3, 0.07)
_LOG_SCALES = (0.7, 0.4, 0.5, 0.6, 0.6)
_BRAKE_SHAPE = 0.5  # of a gamma prior; below 1, so that many futures have almost no brake
_STRONG_BRAKE = 1.25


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
        counts = _as_counts(data)
        if len(rows) != 1 or counts.shape != self.starts.shape:
            raise ValueError(
                f"log_likelihood needs one parameter set and {len(self.starts)} counts"
            )

        size = rows[0, len(self.knots) + 1] ** -2
        odds = self._means(rows, self.growth(rows), self.starts, self.ends) / size
        # The beta function keeps its precision as the counts become Poisson and `size` huge.
        ways = -special.betaln(size, counts + 1) - np.log(size + counts)
        terms = ways + special.xlogy(counts, odds) - (size + counts) * np.log1p(odds)
        return terms.sum(where=~np.isnan(counts))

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
        that row's own from knot to knot. `forecast_from` is sharper, and has been scored.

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

    def forecast_from(
        self, past: ArrayLike, ahead: int, seed: Seed = None, *, brake: bool = True
    ) -> np.ndarray:
        """Forecast from the level and the growth rate at the last count. No fit is needed.

        In place of straight lines between knots, the growth rate wanders at random and reverts to
        zero, and the level takes random steps of its own. Given the sizes of these effects, log
        counts are jointly normal, so the future can be conditioned on the past, as by a Kalman
        filter. The sizes are drawn from a prior, and resampled by their likelihood. Last, since
        a wave uses up susceptible people, future cases above the past's mean act as a brake.

        The priors were tuned on seasonal influenza. While a new outbreak grows unchecked, the
        median is too low, and more so with the brake; see docs/forecasts.md. There is a warning
        when the brake lowers the last period by over a fifth.

        Parameters
        ----------
        past : array_like
            The counts of all the periods, or of the first few. NaN is a missing count. The latest
            42 others are used.
        ahead : int
            How many more periods to forecast. Any beyond the model's have their median length.
        seed : int, Generator or None, default None
        brake : bool, default True
            Turn it off if the outbreak is young, and nothing is yet expected to slow it.

        Returns
        -------
        ndarray of shape (1000, ahead)
            Each row is one possible future.

        Examples
        --------
        >>> import numpy as np
        >>> from calver.models.surveillance import Surveillance
        >>> weeks = 7 * np.arange(6)
        >>> model = Surveillance(weeks, weeks + 7, typical=20)
        >>> draws = model.forecast_from([40, 55, 80, 110, 160, 220], ahead=2, seed=1)
        >>> np.median(draws, axis=0).round(-1)  # the rise is expected to slow
        array([240., 240.])
        >>> draws = model.forecast_from([40, 55, 80, 110, 160, 220], ahead=2, seed=1, brake=False)
        >>> np.median(draws, axis=0).round(-1)
        array([260., 300.])
        """
        rng = generator(seed)
        counts = _as_counts(past)
        seen = np.flatnonzero(counts >= 0)[-_LATEST_COUNTS:]
        n = len(seen)
        if n < 3 or len(counts) > len(self.ends):
            raise ValueError(f"past needs from 3 counts, besides NaN, to {len(self.ends)} in all")
        used = np.append(seen, len(counts) + np.arange(whole_number("ahead", ahead)))
        fits_in_memory("a forecast so far ahead", 40 * _DRAWS * len(used) ** 2)

        lengths = self.ends - self.starts
        later = np.full(ahead, np.median(lengths), int)
        lengths = np.append(lengths, later)[used]
        days = np.append(self.ends, self.days + later.cumsum())[used] - lengths / 2
        covariances = _covariances(days, "tue" in self.prior, rng)
        # About the variance of log(count + 1) for a Poisson count, however small.
        covariances[:, :n, :n] += np.diag(1 / (counts[seen] + 3))

        # A Cholesky factor turns independent innovations into log counts. The data fix the past's.
        roots = np.linalg.cholesky(covariances)
        past_roots = roots[:, :n, :n]
        innovations = np.linalg.solve(past_roots, np.log((counts[seen] + 1) / lengths[:n]))
        log_likelihoods = -np.sum(innovations**2 / 2 + np.log(np.linalg.diagonal(past_roots)), 1)
        chosen = rng.choice(_DRAWS, _DRAWS, p=special.softmax(log_likelihoods))

        shocks = np.hstack([innovations[chosen], rng.standard_normal((_DRAWS, ahead))])
        means = lengths[n:] * np.exp(np.einsum("ijk,ik->ij", roots[chosen, n:], shocks)) - 1

        total = counts[seen].sum() + 1
        excess = (means / total - lengths[n:] / lengths[:n].sum()).clip(0).cumsum(axis=1)
        brakes = 1 + brake * rng.gamma(_BRAKE_SHAPE, size=(_DRAWS, 1)) * excess
        if np.median(brakes[:, -1]) > _STRONG_BRAKE:
            warn(
                "the counts are rising fast, and the forecast assumes that they will soon slow. "
                "In a new outbreak it may be far too low: pass brake=False, and heed the upper end"
            )
        return rng.poisson(np.clip(means / brakes, 0, LARGEST_MEAN))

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
        positive("noise", rows[:, len(self.knots) + 1].min(initial=1))
        return rows


def _as_counts(data: ArrayLike) -> np.ndarray:
    counts = as_numbers(data, "the counts").astype(float)
    if counts.ndim != 1 or np.any((counts < 0) | (counts % 1 > 0) | np.isinf(counts)):
        raise ValueError("counts must be one series of whole numbers, 0 or more, or NaN if unknown")
    return counts


def _covariances(days: np.ndarray, weekdays: bool, rng: np.random.Generator) -> np.ndarray:
    """Of the log of the cases on `days`, for each of many draws from a forecast's prior."""
    sizes = np.exp(rng.laplace(np.log(_MEDIANS), _LOG_SCALES, (1, 1, _DRAWS, 5)))
    growth, memory, walk, weekday, noise = sizes.T
    lags = np.abs(days - days[:, None])
    steps = np.diff(days, prepend=days[0])

    changes = growth**2 * np.outer(steps, steps) * np.exp(-lags / memory) + walk**2 * np.diag(steps)
    trend = 100 + changes.cumsum(axis=1).cumsum(axis=2)  # the first level could be anything
    return trend + weekdays * weekday**2 * (lags % 7 == 0) + noise**2 * (lags == 0)
