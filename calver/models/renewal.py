"""A renewal model of daily case reports: a realistic problem whose exact posterior is known."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from calver.compute.compiling import compiled
from calver.compute.memory import fits_in_memory
from calver.core.inputs.observed import read_array
from calver.core.posterior import Posterior
from calver.core.posterior.tempering import from_likelihood
from calver.core.prior import Marginal
from calver.core.seeds import Seed, one_run
from calver.core.validate import number, whole_number
from calver.models.reporting import LARGEST_MEAN, parameter_rows
from calver.models.seeding import one_seed_each, seed_this_thread

_MOST_DAYS = 365
_FORTNIGHT = 14
_DENSITY = stats.gamma(4, scale=1.25).pdf(np.arange(1, 15))
_GENERATION = _DENSITY / _DENSITY.sum()


@dataclass(frozen=True)
class Renewal:
    """Daily reports, for `theta` = (r0, r1, ..., start, weekend, noise).

    Expected infections follow m(t) = R(t) sum_j g(j) m(t - j), where g is the distribution of the
    generation time (mean 5 days) and m was `start` before the first day. R(t) is r0 in the first
    fortnight, r1 in the second, and so on. Days 6 and 7 of each week report the share `weekend`.
    Counts are negative binomial, with variance mean + (noise * mean)².

    Parameters
    ----------
    days : int, default 70
        The length of a run, up to 365.
    """

    days: int = 70

    def __post_init__(self) -> None:
        number("days", whole_number("days", self.days), 1, _MOST_DAYS)

    @property
    def names(self) -> list[str]:
        """The parameters, in the order of `theta`."""
        fortnights = range(math.ceil(self.days / _FORTNIGHT))
        return [*(f"r{k}" for k in fortnights), "start", "weekend", "noise"]

    @property
    def prior(self) -> dict[str, Marginal]:
        """Lognormal for each R and for `start`; uniform for `weekend` and `noise`."""
        return dict.fromkeys(self.names[:-3], stats.lognorm(0.25, scale=1.1)) | {
            "start": stats.lognorm(0.7, scale=40),
            "weekend": stats.uniform(0.4, 0.6),
            "noise": stats.uniform(0.05, 0.35),
        }

    def __call__(self, theta: ArrayLike, rng: Seed = None) -> np.ndarray:
        """Simulate one run.

        Parameters
        ----------
        theta : array_like
            Positive numbers, in the order of `.names` or labelled with them.
        rng : int, Generator or None, default None
            The seed.

        Returns
        -------
        ndarray of shape (days,)
            The reports.
        """
        return self.batch(self._rows(theta), one_run(rng))[0]

    def batch(self, theta: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        """A run for each row of `theta`, each from its own `uint64` in `seeds`."""
        theta = self._rows(theta)
        seeds = one_seed_each(seeds, theta, self.names)
        return _counts(self.expected(theta), theta[:, -1].copy(), seeds)

    def expected(self, theta: ArrayLike) -> np.ndarray:
        """The mean reports, with a row for each row of `theta` and a column for each day."""
        return _expected(self._rows(theta), self.days, _GENERATION)

    def log_likelihood(self, theta: ArrayLike, data: ArrayLike) -> np.ndarray:
        """The log likelihood of the counts `data` for each row of `theta`. NaN days are skipped."""
        theta = self._rows(theta)
        return _negative_binomial(self._read(data), self.expected(theta), theta[:, -1].copy())

    def posterior(self, data: ArrayLike, seed: Seed = None) -> Posterior:
        """Sample the exact posterior under `.prior`. It is a method, as `sbc` wants.

        Parameters
        ----------
        data : array_like of shape (days,)
            Whole counts. Days that are NaN are left out.
        seed : int, Generator or None, default None

        Returns
        -------
        Posterior
            1,000 draws.
        """
        counts = self._read(data)
        return from_likelihood(lambda theta: self.log_likelihood(theta, counts), self.prior, seed)

    def _read(self, data: ArrayLike) -> np.ndarray:
        counts = read_array(data, (self.days,)).astype(float)
        invalid = counts[(counts < 0) | (counts % 1 > 0)]
        if invalid.size:
            raise ValueError(f"the data hold {invalid[0]:g}; give whole counts, 0 or more")
        return counts

    def _rows(self, theta: ArrayLike) -> np.ndarray:
        rows = np.ascontiguousarray(parameter_rows(theta, self.names))
        invalid = rows[~(np.isfinite(rows) & (rows > 0))]
        if invalid.size:
            raise ValueError(f"theta holds {invalid[0]}; give finite numbers above 0")
        fits_in_memory("these runs", 16 * len(rows) * self.days)
        return rows


@compiled(nogil=True, fastmath={"reassoc"})
def _expected(theta: np.ndarray, days: int, generation: np.ndarray) -> np.ndarray:
    """The renewal equation. `infections` holds `lags` days of history, and then the run."""
    lags = len(generation)
    weights = generation[::-1].copy()
    reports = np.empty((len(theta), days))
    infections = np.empty(lags + days)

    for row in range(len(theta)):
        infections[:lags] = theta[row, -3]
        for day in range(days):
            infectiousness = 0.0
            for j in range(lags):
                infectiousness += weights[j] * infections[day + j]
            new = theta[row, day // _FORTNIGHT] * infectiousness
            infections[lags + day] = new

            reported_share = theta[row, -2] if day % 7 >= 5 else 1
            reports[row, day] = min(new * reported_share, LARGEST_MEAN)
    return reports


@compiled(nogil=True)
def _counts(means: np.ndarray, noise: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    """Negative binomial counts, as Poisson counts whose means have gamma multipliers."""
    counts = np.empty(means.shape, np.int64)
    for row in range(len(means)):
        seed_this_thread(seeds[row])
        for day in range(means.shape[1]):
            multiplier = np.random.gamma(noise[row] ** -2, noise[row] ** 2)  # noqa: NPY002
            counts[row, day] = np.random.poisson(means[row, day] * multiplier)  # noqa: NPY002
    return counts


@compiled(nogil=True)
def _negative_binomial(counts: np.ndarray, means: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The log probability of the `counts`, for each row of `means`."""
    seen = np.flatnonzero(~np.isnan(counts))
    log_factorials = sum([math.lgamma(counts[day] + 1) for day in seen])
    log_p = np.full(len(means), -log_factorials)
    for row in range(len(means)):
        size = noise[row] ** -2
        log_p[row] += len(seen) * (size * math.log(size) - math.lgamma(size))
        for day in seen:
            count = counts[day]
            mean = means[row, day]
            log_p[row] += math.lgamma(count + size) - (count + size) * math.log(size + mean)
            log_p[row] += count * math.log(mean)
    return log_p
