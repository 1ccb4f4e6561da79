"""Seeds: every run gets its own, from the caller's seed and the run's index alone."""

import numpy as np

from calver.core.validate import whole_number

Seed = int | np.random.Generator | None


def generator(seed: Seed) -> np.random.Generator:
    """A generator for `seed`; None takes fresh entropy."""
    if seed is None or isinstance(seed, np.random.Generator):
        return np.random.default_rng(seed)
    return np.random.default_rng(whole_number("seed", seed, minimum=0))


def as_integer(seed: Seed) -> int:
    """`seed` itself if it is an integer, otherwise one drawn from it."""
    if seed is None or isinstance(seed, np.random.Generator):
        return int(generator(seed).integers(2**63))
    return whole_number("seed", seed, minimum=0)


def child(seed: int, purpose: str) -> int:
    """A seed for one named purpose, independent of `seed`'s own stream and of other purposes."""
    sequence = np.random.SeedSequence(as_integer(seed), spawn_key=tuple(purpose.encode()))
    return int(sequence.generate_state(1, np.uint64)[0] >> np.uint64(1))


def run_seeds(seed: int, n: int) -> np.ndarray:
    """The uint64 seeds of the first `n` runs."""
    return np.random.PCG64(child(seed, "runs")).random_raw(n)


def one_run(seed: Seed) -> np.ndarray:
    """The `seeds` with which a compiled model's `batch` makes a single run."""
    return generator(seed).integers(2**64, size=1, dtype=np.uint64)
