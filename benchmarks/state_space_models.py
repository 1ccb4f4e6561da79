"""State-space models and their data, for particle_filter.py and particle_mcmc.py.

Each function returns a `calver.StateSpace` and one data set.
"""

import math

import numpy as np
from scipy import stats

import calver
from calver.cases import outbreaks


def log_negative_binomial(y, mean, size):
    if mean == 0:
        return 0.0 if y == 0 else -math.inf
    ways = math.lgamma(y + size) - math.lgamma(size) - math.lgamma(y + 1)
    return ways + size * math.log(size / (size + mean)) + y * math.log(mean / (size + mean))


def consett(times=42):
    """A binomial SIR in daily steps. The state is S, I and the week's recoveries."""

    def initial(theta, rng):
        return np.array([round(38_000 * theta[2]), 1.0, 0.0])

    def step(state, theta, t, rng):
        for _ in range(7):
            infections = rng.binomial(state[0], 1 - math.exp(-theta[0] * state[1] / 38_000 / 7))
            recoveries = rng.binomial(state[1], 1 - math.exp(-theta[1] / 7))
            state[0] -= infections
            state[1] += infections - recoveries
            state[2] += recoveries

    def observe(state, theta, t, rng):
        return rng.negative_binomial(10, 10 / (10 + theta[3] * state[2]))

    def log_density(y, state, theta, t):
        return log_negative_binomial(y, theta[3] * state[2], 10)

    prior = {
        "beta": stats.lognorm(0.7, scale=20),
        "recovery": stats.lognorm(0.5),
        "susceptible": stats.uniform(0.01, 0.19),
        "reported": stats.uniform(0.2, 0.6),
    }
    functions = {"initial": initial, "step": step, "observe": observe, "log_density": log_density}
    model = calver.StateSpace(prior, times=times, accumulators=[2], **functions)
    return model, outbreaks.consett().to_numpy()


def boarding_school():
    """An SIR in steps of six hours, with Poisson counts of the boys in bed."""

    def initial(theta, rng):
        return np.array([762.0, 1.0])

    def step(state, theta, t, rng):
        for _ in range(4):
            infections = rng.binomial(state[0], 1 - math.exp(-theta[0] * state[1] / 763 / 4))
            state[1] += infections - rng.binomial(state[1], 1 - math.exp(-theta[1] / 4))
            state[0] -= infections

    def observe(state, theta, t, rng):
        return rng.poisson(theta[2] * state[1] + 0.1)

    def log_density(y, state, theta, t):
        mean = theta[2] * state[1] + 0.1
        return y * math.log(mean) - mean - math.lgamma(y + 1)

    prior = {
        "beta": stats.lognorm(0.7, scale=1.5),
        "recovery": stats.lognorm(0.7, scale=0.5),
        "in_bed": stats.uniform(0.5, 0.5),
    }
    data = outbreaks.boarding_school().to_numpy()
    functions = {"initial": initial, "step": step, "observe": observe, "log_density": log_density}
    return calver.StateSpace(prior, times=len(data), **functions), data


def autoregression():
    """A hidden AR(1) for 100 steps. The filter is poor in the posterior's tail of small noise."""

    def initial(theta, rng):
        return np.array([rng.normal()])

    def step(state, theta, t, rng):
        state[0] = rng.normal(theta[0] * state[0], theta[1])

    def observe(state, theta, t, rng):
        return rng.normal(state[0], theta[2])

    def log_density(y, state, theta, t):
        return -(((y - state[0]) / theta[2]) ** 2) / 2 - math.log(theta[2] * math.sqrt(math.tau))

    prior = {"memory": stats.uniform(0, 1), "shock": stats.lognorm(1), "noise": stats.lognorm(1)}
    functions = {"initial": initial, "step": step, "observe": observe, "log_density": log_density}
    model = calver.StateSpace(prior, times=100, **functions)
    return model, model([0.8, 1.0, 0.7], 1)
