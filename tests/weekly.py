"""A week of Poisson counts under a gamma prior, with a known posterior, and every method on it."""

import os
import warnings
from contextlib import contextmanager

import numpy as np
from scipy import stats

import calver

PRIOR = {"rate": stats.gamma(2, scale=5)}
COUNTS = np.array([9, 12, 7, 11, 8, 14, 10])


def week(theta, rng):
    return rng.poisson(theta[0], 7)


def exact(counts=COUNTS):
    seen = np.asarray(counts, dtype=float)[~np.isnan(counts)]
    return stats.gamma(2 + seen.sum(), scale=1 / (len(seen) + 0.2))


def exact_fit(data, seed):
    return exact(data).rvs((200, 1), random_state=seed)


def method(name, simulator, prior=PRIOR, budget=6000, seed=0, **settings):
    """Each of the general methods, with its defaults, as `fit(data, seed)`."""
    if name in ("RankABC", "LearnedABC", "NeuralFit"):
        where = {key: settings.pop(key) for key in ("on_error", "cache") if key in settings}
        train = calver.simulate(simulator, prior, budget, seed=seed, **where)
        # Many tests train on the same runs, so they share the networks through the cache.
        shared = {"seed": seed, "cache": os.environ.get("CALVER_CACHE")}
        own = {"centroid": 0.01} if name == "RankABC" else shared
        return getattr(calver, name)(train, **own | settings)
    if name == "EmpiricalLikelihoodMCMC":
        grid = [40] + [12] * (len(prior) - 1) if len(prior) < 3 else [9] * len(prior)
        settings = {"summary": None, "steps": 20_000, "burn_in": 4000, "grid": grid} | settings
        return calver.EmpiricalLikelihoodMCMC.from_simulator(
            simulator, prior, max(budget // 40, 150), seed=seed, **settings
        )
    budget *= 8 if name == "SyntheticLikelihood" else 3 if name != "SMCABC" else 1
    return getattr(calver, name)(simulator, prior, budget, **settings)


SAMPLERS = ["RejectionABC", "MCMCABC", "SMCABC", "SyntheticLikelihood"]
WITH_FAILURES = ["RankABC", "LearnedABC", "NeuralFit", *SAMPLERS]
METHODS = [*WITH_FAILURES, "EmpiricalLikelihoodMCMC"]


def moments(posterior, column=0):
    mean = posterior.weights @ posterior.draws[:, column]
    return mean, np.sqrt(posterior.weights @ (posterior.draws[:, column] - mean) ** 2)


def assert_near(posterior, truth, column=0):
    """Loose enough for any method and seed, and far tighter than the faults tested for."""
    mean, sd = moments(posterior, column)
    assert abs(mean - truth.mean()) < 0.6 * truth.std(), (mean, truth.mean())
    assert 0.6 < sd / truth.std() < 1.7, (sd, truth.std())


@contextmanager
def heard():
    """The text of calver's warnings, once the block has ended."""
    said = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield said
    said += [str(w.message) for w in caught if issubclass(w.category, calver.CalverWarning)]
