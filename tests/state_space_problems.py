"""Two state-space models whose likelihood can be computed exactly, in other ways."""

import math
from functools import cache

import numpy as np
from scipy import stats

import calver

# Uneven times, and two series that each see a drifting level with their own noise.
TIMES = np.array([0.5, 1.0, 2.5, 3.0, 5.0, 5.25, 6.0, 8.0])
NOISE = np.array([0.7, 1.2])


@cache
def drifting_level():
    def initial(theta, rng):
        return np.array([rng.normal()])

    def step(state, theta, t, rng, dt):
        state[0] += rng.normal(theta[0] * dt, scale=theta[1] * math.sqrt(dt))

    def observe(state, theta, t, rng):
        return rng.normal(state[0], NOISE[0]), rng.normal(state[0], NOISE[1])

    def log_density(y, state, theta, t):
        total = 0.0
        for j in range(2):
            if not math.isnan(y[j]):
                total += log_normal(y[j], state[0], NOISE[j])
        return total

    prior = {"drift": stats.norm(0, 1), "volatility": stats.lognorm(0.5)}
    return calver.StateSpace(
        prior, times=TIMES, initial=initial, step=step, observe=observe, log_density=log_density
    )


def log_normal(y, mean, sd):
    return -(((y - mean) / sd) ** 2) / 2 - math.log(sd * math.sqrt(2 * math.pi))


def kalman(drift, volatility, data):
    """The log-likelihood, and the filtered means and variances. The parameters may be grids."""
    mean, variance, log = 0.0, 1.0, 0.0
    filtered = []
    for dt, row in zip(np.diff(TIMES, prepend=0), data, strict=False):
        mean = mean + drift * dt
        variance = variance + volatility**2 * dt
        for y, noise in zip(row, NOISE, strict=True):
            if not np.isnan(y):
                log = log + stats.norm.logpdf(y, mean, np.sqrt(variance + noise**2))
                gain = variance / (variance + noise**2)
                mean = mean + gain * (y - mean)
                variance = variance * (1 - gain)
        filtered.append((mean, variance))
    return log, np.array(filtered)


def level_data():
    """With a whole observation missing, and one series of another."""
    data = np.array(
        [[0.9, 1.6, 2.2, 3.9, 4.1, 5.3, 4.6, 7.7], [-0.4, 2.0, 3.5, 2.6, 5.8, 3.7, 6.4, 6.1]]
    ).T
    data[2] = data[5, 0] = np.nan
    return data


# A chain-binomial SIR among a dozen people, in which a share of each day's new cases is reported.
PEOPLE = 12
DAYS = 6
RECOVERY = 0.3


def sir_initial(theta, rng):
    return np.array([PEOPLE - 2, 2, 0])


def sir_step(state, theta, t, rng):
    infected = rng.binomial(state[0], 1 - math.exp(-theta[0] * state[1] / PEOPLE))
    state[1] += infected - rng.binomial(state[1], RECOVERY)
    state[0] -= infected
    state[2] += infected


def sir_observe(state, theta, t, rng):
    return rng.binomial(state[2], theta[1])


def sir_log_density(y, state, theta, t):
    n = state[2]
    if y > n:
        return -math.inf
    ways = math.lgamma(n + 1) - math.lgamma(y + 1) - math.lgamma(n - y + 1)
    return ways + y * math.log(theta[1]) + (n - y) * math.log1p(-theta[1])


SIR = {
    "prior": {"beta": stats.lognorm(0.5, scale=1.2), "reported": stats.beta(4, 3)},
    "times": DAYS,
    "initial": sir_initial,
    "step": sir_step,
    "observe": sir_observe,
    "log_density": sir_log_density,
    "accumulators": [2],
}


@cache
def small_sir():
    return calver.StateSpace(**SIR)


def sir_likelihood(beta, reported, data):
    """The forward algorithm, over every pair (susceptible, infectious)."""
    chances = {(PEOPLE - 2, 2): 1.0}
    for y in data:
        later = {}
        for (s, i), chance in chances.items():
            infections = binomial(s, 1 - math.exp(-beta * i / PEOPLE))
            for new, p_new in enumerate(infections):
                seen = 1 if np.isnan(y) else binomial(new, reported)[int(y)] if y <= new else 0
                for gone, p_gone in enumerate(binomial(i, RECOVERY)):
                    key = (s - new, i + new - gone)
                    later[key] = later.get(key, 0) + chance * p_new * seen * p_gone
        chances = later
    return sum(chances.values())


def binomial(n, p):
    return [math.comb(n, k) * p**k * (1 - p) ** (n - k) for k in range(n + 1)]
