"""A renewal model of daily case reports: a realistic problem whose exact posterior is known."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from calver.compute.compiling import compiled
from calver.compute.memory import fits_in_memory
from calver.core.inputs.data_sets import parameter_values
from calver.core.inputs.observed import read_array
from calver.core.posterior import Posterior
from calver.core.posterior.tempering import from_likelihood
from calver.core.prior import Marginal
from calver.core.seeds import Seed, one_run
from calver.core.validate import number, whole_number
from calver.models.seeding import seed_this_thread

_MOST_DAYS = 365
_FORTNIGHT = 14
_LARGEST_MEAN = 1e15  # a count must fit in an integer
_DENSITY = stats.gamma(4, scale=1.25).pdf(np.arange(1, 15))
_GENERATION = _DENSITY / _DENSITY.sum()


@dataclass(frozen=True)
class Renewal:
    """Daily reports, for `theta` = (r0, r1, ..., start, weekend, noise).

    Expected infections follow m(t) = R(t) sum_j g(j) m(t - j), where g is the distribution of the
    generation time (mean 5 days) and m was `start` before the first day. R(t) is r0 in the first
    fortnight, r1 in the second, and so on. Days 6 and 7 of each week report the share `weekend`.
    Counts are negative binomial, with variance mean + (noise * mean)².
    """

    days: int = 70

    def __post_init__(self) -> None:
        number("days", whole_number("days", self.days), 1, _MOST_DAYS)

    @property
    def names(self) -> list[str]:
        fortnights = range(math.ceil(self.days / _FORTNIGHT))
        return [*(f"r{k}" for k in fortnights), "start", "weekend", "noise"]

    @property
    def prior(self) -> dict[str, Marginal]:
        return dict.fromkeys(self.names[:-3], stats.lognorm(0.25, scale=1.1)) | {
            "start": stats.lognorm(0.7, scale=40),
            "weekend": stats.uniform(0.4, 0.6),
            "noise": stats.uniform(0.05, 0.35),
        }

    def __call__(self, theta: ArrayLike, rng: Seed = None) -> np.ndarray:
        return self.batch(self._rows(theta), one_run(rng))[0]

    def batch(self, theta: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        theta, seeds = self._rows(theta), np.array(seeds, dtype=np.uint64)
        if len(theta) != seeds.size:
            raise ValueError(f"theta has {len(theta)} rows; it needs one for each of the seeds")
        return _counts(self.expected(theta), theta[:, -1].copy(), seeds)

    def expected(self, theta: ArrayLike) -> np.ndarray:
        """The mean reports, with a row for each row of `theta` and a column for each day."""
        return _expected(self._rows(theta), self.days, _GENERATION)

    def log_likelihood(self, theta: ArrayLike, data: ArrayLike) -> np.ndarray:
        """A number for each row of `theta`. Days that are NaN are left out."""
        return self._log_likelihood(self._rows(theta), self._read(data))

    def posterior(self, data: ArrayLike, seed: Seed = None) -> Posterior:
        """1,000 draws from the exact posterior under `.prior`. It is a method, as `sbc` wants."""
        counts = self._read(data)
        return from_likelihood(lambda theta: self._log_likelihood(theta, counts), self.prior, seed)

    def _log_likelihood(self, theta: np.ndarray, counts: np.ndarray) -> np.ndarray:
        return _negative_binomial(counts, self.expected(theta), theta[:, -1].copy())

    def _read(self, data: ArrayLike) -> np.ndarray:
        counts = read_array(data, (self.days,)).astype(float)
        if (odd := (counts < 0) | (counts % 1 > 0)).any():
            raise ValueError(f"the data hold {counts[odd][0]:g}; give whole counts, 0 or more")
        return counts

    def _rows(self, theta: ArrayLike) -> np.ndarray:
        rows = np.ascontiguousarray(np.atleast_2d(parameter_values(theta, self.names)))
        if rows.shape[1:] != (len(self.names),):
            raise ValueError(f"theta has shape {rows.shape}; it needs {', '.join(self.names)}")
        if (odd := ~(np.isfinite(rows) & (rows > 0))).any():
            raise ValueError(f"theta holds {rows[odd][0]}; give finite numbers above 0")
        fits_in_memory("these runs", 16 * len(rows) * self.days)
        return rows


@compiled(nogil=True, fastmath={"reassoc"})
def _expected(theta: np.ndarray, days: int, generation: np.ndarray) -> np.ndarray:
    lags, backwards = len(generation), generation[::-1].copy()
    reports, infections = np.empty((len(theta), days)), np.empty(lags + days)
    for row in range(len(theta)):
        infections[:lags] = theta[row, -3]
        for day in range(days):
            pressure = 0.0
            for j in range(lags):
                pressure += backwards[j] * infections[day + j]
            new = infections[lags + day] = theta[row, day // _FORTNIGHT] * pressure
            reports[row, day] = min(new * (theta[row, -2] if day % 7 >= 5 else 1), _LARGEST_MEAN)
    return reports


@compiled(nogil=True)
def _counts(means: np.ndarray, noise: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    counts = np.empty(means.shape, np.int64)
    for row in range(len(means)):
        seed_this_thread(seeds[row])
        for day in range(means.shape[1]):
            luck = np.random.gamma(noise[row] ** -2, noise[row] ** 2)  # noqa: NPY002
            counts[row, day] = np.random.poisson(means[row, day] * luck)  # noqa: NPY002
    return counts


@compiled(nogil=True)
def _negative_binomial(counts: np.ndarray, means: np.ndarray, noise: np.ndarray) -> np.ndarray:
    seen = np.flatnonzero(~np.isnan(counts))
    logs = np.full(len(means), -sum([math.lgamma(counts[day] + 1) for day in seen]))
    for row in range(len(means)):
        size = noise[row] ** -2
        logs[row] += len(seen) * (size * math.log(size) - math.lgamma(size))
        for day in seen:
            count, mean = counts[day], means[row, day]
            logs[row] += math.lgamma(count + size) - (count + size) * math.log(size + mean)
            logs[row] += count * math.log(mean)
    return logs
