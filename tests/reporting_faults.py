"""Four faults of reporting that real series have, planted in 70 days of the renewal model."""

import numpy as np

from calver.models.renewal import Renewal

MODEL = Renewal()


def backlog(theta, rng, first=None):
    counts, first = MODEL(theta, rng), first or rng.integers(7, 60)
    counts[first : first + 4] = [0, 0, 0, counts[first : first + 4].sum()]
    return counts


def late_weekend(theta, rng):
    *_, weekend, noise = theta
    means = MODEL.expected([*theta[:-2], 1, noise])[0]
    means[(np.arange(70) - 3) % 7 >= 5] *= weekend
    return rng.poisson(means * rng.gamma(noise**-2, noise**2, 70))


def incomplete_end(theta, rng):
    counts = MODEL(theta, rng)
    counts[-5:] = rng.binomial(counts[-5:], [0.8, 0.6, 0.4, 0.2, 0.1])
    return counts


def step_up(theta, rng):
    return MODEL(theta, rng) * np.where(np.arange(70) >= 40, 4, 1)


FAULTS = {fault.__name__: fault for fault in (backlog, late_weekend, incomplete_end, step_up)}
