"""Algorithm 1 on every test set, as the paper runs it for each of its two methods."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from calver.checks.ranks import quantile_rank, thinned_rank
from calver.compute.cache import Work, map_chunks, versions
from calver.compute.notices import collected
from calver.compute.storage import Arrays
from calver.core.posterior import Method, Posterior
from calver.core.seeds import Seed, as_integer, generator, run_seeds
from calver.core.simulations import Simulations

_SETS_PER_CHUNK = 50
_SETS_REPLAYED = 2


def chain_ranks(fit: Method, test: Simulations, *, seed: Seed, **resources: Any) -> Arrays:
    """By test set: the `rank` among 50 thinned draws, the `ess`, and whether it fell `short`."""
    return _each_test_set(_chain_rank, fit, test, seed, resources)


def exact_ranks(fit: Method, test: Simulations, *, seed: Seed, **resources: Any) -> Arrays:
    """By test set: the truth's exact `quantile`, and its bin of 51 as `rank`."""
    return _each_test_set(_exact_rank, fit, test, seed, resources)


def _chain_rank(posterior: Posterior, truth: np.ndarray, rng: np.random.Generator) -> dict:
    ess = posterior.effective_size()
    rank, short = thinned_rank(posterior.draws, ess, truth, rng)
    return {"rank": rank, "ess": ess, "short": short}


def _exact_rank(posterior: Posterior, truth: np.ndarray, rng: np.random.Generator) -> dict:
    quantile = posterior.cdf(truth)
    return {"rank": quantile_rank(quantile), "quantile": quantile}


def _each_test_set(
    measure: Callable, fit: Method, test: Simulations, seed: Seed, resources: dict[str, Any]
) -> Arrays:
    sets = list(zip(test.data, test.theta, run_seeds(as_integer(seed), len(test)), strict=True))
    tasks = [sets[i : i + _SETS_PER_CHUNK] for i in range(0, len(sets), _SETS_PER_CHUNK)]
    threads = getattr(fit, "releases_gil", False)
    work = _Measuring(measure, fit)
    chunks = list(map_chunks(work, tasks, label="SBC", threads=threads, **resources))
    return {key: np.concatenate([chunk[key] for chunk in chunks]) for key in chunks[0]}


@dataclass
class _Measuring(Work):
    measure: Callable
    fit: Method

    def __post_init__(self) -> None:
        self.replays = int(not versions(self.fit))

    def __call__(self, sets: list[tuple]) -> Arrays:
        rows = []
        for data, truth, seed in sets:
            rng = generator(int(seed))
            with collected():  # the ranks say how good the fits are
                rows.append(self.measure(self.fit(data.copy(), rng), truth, rng))
        return {key: np.array([row[key] for row in rows]) for key in rows[0]}

    def key(self) -> Any:
        return [self, versions(self.fit)]

    def spot_check(self, sets: list[tuple], chunk: Arrays) -> tuple[list[tuple], Arrays]:
        return sets[:_SETS_REPLAYED], {key: x[:_SETS_REPLAYED] for key, x in chunk.items()}
