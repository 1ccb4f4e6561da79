"""Simulators whose layout is known: name -> (simulator, the axis that its series run along)."""

import numpy as np
from scipy import signal, special, stats

PRIOR = {"a": stats.gamma(2, scale=5), "b": stats.gamma(2, scale=5)}
SIZES = np.geomspace(0.1, 50, 39)


def regions(theta, rng, sizes=SIZES, days=30):
    """The middle region has a rate of its own. The others share one, times their sizes."""
    rates = np.insert(theta[1] * sizes, len(sizes) // 2, theta[0])
    return rng.poisson(rates[:, None], (len(rates), days))


def shuffled_regions(theta, rng):
    return regions(theta, rng, np.random.default_rng(0).permutation(SIZES))


def branching(theta, rng, places=40, days=20):
    cases = [rng.poisson(theta[0], places)]
    for _ in range(days - 1):
        cases.append(rng.poisson(cases[-1] * (0.8 + 0.3 * np.tanh(theta[1] / 20)) + 0.2))
    return np.transpose(cases)


def waves(theta, rng, sizes=SIZES):
    """One curve, scaled by one parameter, so that only its hump shows the time."""
    curve = np.exp(-(((np.arange(25) - 10) / 5) ** 2))
    return rng.poisson(theta[0] * curve * sizes[:, None])


def stages(theta, rng):
    cases = branching(theta, rng, 1, 60)[0]
    return np.array([cases, rng.binomial(cases, 0.2), cases.cumsum()])


def line_list(theta, rng):
    exposure = rng.normal(size=100)
    ill = rng.random(100) < special.expit((theta[0] - 10) / 10 + theta[1] / 7 * exposure)
    return np.column_stack([exposure, ill])


def households(theta, rng):
    size = rng.integers(1, 7, 60)
    return np.column_stack([size, rng.binomial(size, theta[0] / (theta[0] + 20))])


def alternating(theta, rng, days=30):
    """Two series that go together. Days correlate with the next, as often negatively as not."""
    shocks = rng.normal(size=(days + 10, 2)) @ [[1, 0.8], [0, 0.6]]
    memory = 0.6 * np.tanh(np.log(theta[0] / theta[1]))
    return signal.lfilter([1], [1, -memory], shocks, axis=0)[10:]


def ages_and_places(theta, rng):
    return branching(theta, rng, 6 * 15, 12).reshape(6, 15, 12).transpose(0, 2, 1)


PROBLEMS = {
    "regions": (regions, 1),
    "shuffled regions": (shuffled_regions, 1),
    "one week of regions": (lambda theta, rng: regions(theta, rng, days=7), 1),
    "few regions": (lambda theta, rng: regions(theta, rng, SIZES[::8], 90), 1),
    "branching": (branching, 1),
    "waves": (waves, 1),
    "like waves": (lambda theta, rng: waves(theta, rng, np.full(35, 5)), 1),
    "alternating": (alternating, 0),
    "long alternating": (lambda theta, rng: alternating(theta, rng, 600), 0),
    "stages": (stages, 1),
    "line list": (line_list, 0),
    "households": (households, 0),
    "ages and places": (ages_and_places, 1),
}
GUESSED = {"line list", "households", "one week of regions"}
