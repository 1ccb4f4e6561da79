"""One pass of the particle filter, on several threads, with a record of each time."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from calver.compute.parallel import progress
from calver.core.state_space.kernels import Kernels, Series, resample


@dataclass(repr=False)
class FilterResult:
    """What a particle filter found. If all particles died, the arrays end at that observation.

    Attributes
    ----------
    conditional_log_likelihoods : ndarray of shape (times,)
        Of each observation, given the earlier ones. It is 0 for a missing one.
    effective_sizes : ndarray of shape (times,)
        How many equally weighted particles the weighted ones were worth.
    means : ndarray of shape (times, states)
        The filtered mean: of the state at each time, given the observations up to then.
    states : ndarray of shape (particles, states)
        The last particles, equally weighted.
    paths : ndarray of shape (particles, times, states), or None
        The past of each of those, if it was kept. Far back, most share a few ancestors.
    """

    conditional_log_likelihoods: np.ndarray
    effective_sizes: np.ndarray
    means: np.ndarray
    states: np.ndarray
    paths: np.ndarray | None

    @property
    def log_likelihood(self) -> float:
        """The log of an unbiased estimate of the likelihood."""
        return float(self.conditional_log_likelihoods.sum())

    def __repr__(self) -> str:
        return f"FilterResult(log-likelihood {self.log_likelihood:.2f})"


def run_filter(
    kernels: Kernels,
    states: np.ndarray,
    theta: np.ndarray,
    series: Series,
    rng: np.random.Generator,
    threads: int,
    keep_paths: bool,
) -> FilterResult:
    """The loop of `Kernels.estimate`. `states` is room for the particles."""
    seed = rng.integers(2**64, dtype=np.uint64)
    own, *others = pairwise(np.linspace(0, len(states), threads + 1, dtype=int))
    log_weights = np.empty(len(states))
    record = []
    history = []

    kernels.start(states, theta, seed)
    with ThreadPoolExecutor(threads) as pool, progress("filtering", len(series.y), "time") as bar:
        for t in range(len(series.y)):
            arguments = states, log_weights, theta, seed, series, t
            futures = [pool.submit(kernels.advance, *arguments, *part) for part in others]
            kernels.advance(*arguments, *own)
            for future in futures:
                future.result()

            log_mean, states, ancestors, size = resample(states, log_weights, rng.random())
            record.append((log_mean, size, np.einsum("ij->j", states) / len(states)))
            if not np.isfinite(log_mean):
                break
            if keep_paths:
                history.append((states.copy(), ancestors))
            bar.update()

    logs, sizes, means = map(np.array, zip(*record, strict=True))
    return FilterResult(logs, sizes, means, states, _paths(history) if history else None)


def _paths(history: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """Follow each last particle back through its ancestors."""
    lineage = np.arange(len(history[0][0]))
    backwards = []
    for states, ancestors in reversed(history):
        backwards.append(states[lineage])
        lineage = ancestors[lineage]
    return np.stack(backwards[::-1], axis=1)
