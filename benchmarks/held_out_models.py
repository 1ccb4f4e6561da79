"""Two epidemic models with known likelihoods, on which no default of `NeuralFit` was tuned."""

import math

import numpy as np
from numba import njit
from scipy import stats

from calver.core.posterior.tempering import from_likelihood

DAYS, WEEKS, POPULATION = 60, 104, 1e6
_DELAY = stats.gamma(6, scale=2.5).pdf(np.arange(DAYS))


class Known:
    def posterior(self, data, seed):
        return from_likelihood(lambda theta: self.log_likelihood(theta, data), self.prior, seed)


class Lockdown(Known):
    """Daily cases and deaths of an SIR epidemic whose transmission is cut from some day on."""

    def __init__(self):
        self.prior = {
            "R0": stats.lognorm(0.2, scale=2.2),
            "cut": stats.uniform(0.2, 0.6),
            "day": stats.uniform(15, 25),
            "start": stats.lognorm(0.7, scale=100),
            "reported": stats.beta(4, 8),
            "noise": stats.uniform(0.05, 0.35),
        }

    def __call__(self, theta, rng):
        (cases,), (deaths,) = self._means(np.array([theta]))
        return np.array([_overdispersed(cases, theta[-1], rng), rng.poisson(deaths)])

    def log_likelihood(self, theta, data):
        cases, deaths = self._means(theta)
        of_deaths = np.log(deaths) @ data[1] - deaths.sum(axis=1)
        return _negative_binomial(data[0], cases, theta[:, -1].copy()) + of_deaths

    def _means(self, theta):
        infections = _infections(np.ascontiguousarray(theta))
        lags = np.arange(DAYS) - np.arange(DAYS)[:, None]
        return infections * theta[:, [4]], 0.01 * infections @ _DELAY[lags.clip(0)] + 0.01


class EndemicEpidemic(Known):
    """Weekly cases: a seasonal background, plus those caused by last week's (Held et al. 2005)."""

    def __init__(self):
        self.prior = {
            "offspring": stats.uniform(0, 0.9),
            "background": stats.lognorm(1, scale=10),
            "season": stats.uniform(0, 1.5),
            "peak_week": stats.norm(26, 6),
            "noise": stats.uniform(0.05, 0.35),
        }

    def __call__(self, theta, rng):
        counts = [0]
        for endemic in self._endemic(np.array([theta]))[0]:
            counts.append(_overdispersed(endemic + theta[0] * counts[-1], theta[-1], rng))
        return np.array(counts[1:])

    def log_likelihood(self, theta, data):
        means = self._endemic(theta) + theta[:, [0]] * np.append(0, data[:-1])
        return _negative_binomial(data, means, theta[:, -1].copy())

    def _endemic(self, theta):
        wave = np.cos(2 * np.pi * (np.arange(52) - theta[:, [3]]) / 52)
        return np.tile(theta[:, [1]] * np.exp(theta[:, [2]] * wave), WEEKS // 52)


def _overdispersed(mean, noise, rng):
    return rng.negative_binomial(noise**-2, 1 / (1 + mean * noise**2))


@njit
def _infections(theta):
    new = np.empty((len(theta), DAYS))
    for row, (r0, cut, day, start, _, _) in enumerate(theta):
        susceptible, infected = POPULATION, start
        for t in range(DAYS):
            rate = r0 / 6 * (1 - cut * min(max((t - day) / 4 + 0.5, 0), 1))
            new[row, t] = -susceptible * math.expm1(-rate * infected / POPULATION)
            susceptible, infected = susceptible - new[row, t], infected * 5 / 6 + new[row, t]
    return new


@njit
def _negative_binomial(counts, means, noise):
    """Without the terms that depend on the counts alone."""
    logs = np.empty(len(means))
    for row in range(len(means)):
        size = noise[row] ** -2
        logs[row] = len(counts) * (size * math.log(size) - math.lgamma(size))
        for count, mean in zip(counts, means[row]):  # noqa: B905  numba has no strict=
            logs[row] += math.lgamma(count + size) - (count + size) * math.log(size + mean)
            logs[row] += count * math.log(mean)
    return logs
