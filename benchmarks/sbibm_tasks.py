"""Seven tasks of the sbibm benchmark, written from their definitions in Lueckmann et al. (2021)."""

import numpy as np
from numba import njit
from scipy import stats


@njit
def _solve(slopes, start, theta, gap, steps):
    """Ten states `gap` apart, by Runge-Kutta steps. Steps on their logs keep them stable."""
    states, state, h = np.empty((2, 10)), np.log(start), gap / steps
    for k in range(10):
        states[:, k] = np.exp(state)
        for _ in range(steps):
            du = dv = sum_u = sum_v = 0.0
            for lead, weight in ((0.0, 1.0), (0.5, 2.0), (0.5, 2.0), (1.0, 1.0)):
                u, v = np.exp(state[0] + lead * h * du), np.exp(state[1] + lead * h * dv)
                du, dv = slopes(u, v, theta)
                sum_u, sum_v = sum_u + weight * du, sum_v + weight * dv
            state[0] += h * sum_u / 6
            state[1] += h * sum_v / 6
    return states


@njit
def _epidemic(susceptible, infected, theta):
    return -theta[0] * infected, theta[0] * susceptible - theta[1]


@njit
def _hunting(prey, predators, theta):
    return theta[0] - theta[1] * predators, theta[3] * prey - theta[2]


def sir(theta, rng):
    infected = _solve(_epidemic, np.array([1 - 1e-6, 1e-6]), theta, 17.0, 34)[1]
    return rng.binomial(1000, infected.clip(0, 1))


def lotka_volterra(theta, rng):
    animals = _solve(_hunting, np.array([30.0, 1.0]), theta, 2.1, 70)
    return rng.lognormal(np.log(animals.clip(1e-10, 1e4)), 0.1).ravel()


def two_moons(theta, rng):
    angle, radius = rng.uniform(-np.pi / 2, np.pi / 2), rng.normal(0.1, 0.01)
    along, across = (theta[0] + theta[1]) / np.sqrt(2), (theta[1] - theta[0]) / np.sqrt(2)
    return radius * np.cos(angle) + 0.25 - abs(along), radius * np.sin(angle) + across


def gaussian_mixture(theta, rng):
    return theta + (1.0 if rng.random() < 0.5 else 0.1) * rng.standard_normal(2)


def gaussian_linear(theta, rng):
    return rng.normal(theta, 0.1**0.5)


def slcp(theta, rng):
    (first, second), rho = rng.standard_normal((2, 4)), np.tanh(theta[4])
    pairs = np.column_stack([first, rho * first + np.sqrt(1 - rho**2) * second])
    return (theta[:2] + theta[2:4] ** 2 * pairs + 1e-3 * rng.standard_normal((4, 2))).ravel()


def _prior(marginals):
    return {f"theta{j + 1}": marginal for j, marginal in enumerate(marginals)}


TASKS = {
    "gaussian_linear": (gaussian_linear, _prior([stats.norm(0, 0.1**0.5)] * 10)),
    "gaussian_linear_uniform": (gaussian_linear, _prior([stats.uniform(-1, 2)] * 10)),
    "gaussian_mixture": (gaussian_mixture, _prior([stats.uniform(-10, 20)] * 2)),
    "two_moons": (two_moons, _prior([stats.uniform(-1, 2)] * 2)),
    "slcp": (slcp, _prior([stats.uniform(-3, 6)] * 5)),
    "sir": (sir, _prior([stats.lognorm(0.5, scale=0.4), stats.lognorm(0.2, scale=0.125)])),
    "lotka_volterra": (
        lotka_volterra,
        _prior([stats.lognorm(0.5, scale=np.exp(log)) for log in (-0.125, -3) * 2]),
    ),
}
