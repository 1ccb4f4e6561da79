"""A random generator for each run, just as `numpy.random.default_rng(seed)` gives it.

Hashing a seed takes NumPy longer than a simple simulator takes to run. So the seeds of a batch are
hashed together here, by the same rule (O'Neill's seed sequence), which NumPy promises to keep.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import permutations
from typing import Any

import numpy as np
from numpy.random.bit_generator import ISpawnableSeedSequence

_FEWEST_TOGETHER = 32  # fewer are quicker one by one
_POOL_SIZE = 4


def generators(seeds: np.ndarray) -> Iterator[np.random.Generator]:
    """One for each uint64 seed."""
    if len(seeds) < _FEWEST_TOGETHER:
        return map(np.random.default_rng, seeds.tolist())
    sequences = map(_HashedSeed, seeds.tolist(), _states(seeds))
    return map(np.random.Generator, map(np.random.PCG64, sequences))  # type: ignore[arg-type]


def _states(seeds: np.ndarray) -> np.ndarray:
    """For each seed, the four 64-bit words that start its generator."""
    words = np.zeros((_POOL_SIZE, len(seeds)), np.uint32)
    words[0] = seeds & 0xFFFFFFFF
    words[1] = seeds >> 32

    hash_in = _hasher(0x43B0D7E5, 0x931E8875)
    pool = [hash_in(word) for word in words]
    for source, target in permutations(range(_POOL_SIZE), 2):
        mixed = 0xCA01F9DD * pool[target] - 0x4973F715 * hash_in(pool[source])
        pool[target] = mixed ^ (mixed >> 16)

    hash_out = _hasher(0x8B51F9DD, 0x58F38DED)
    halves = np.column_stack([hash_out(word) for word in pool * 2]).astype(np.uint64)
    return halves[:, ::2] | (halves[:, 1::2] << 32)


def _hasher(constant: int, multiplier: int) -> Callable[[np.ndarray], np.ndarray]:
    """A hash of 32-bit words, whose constant moves on with each use."""

    def hashed(words: np.ndarray) -> np.ndarray:
        nonlocal constant
        words = words ^ constant
        constant = constant * multiplier % 2**32
        words = words * constant
        return words ^ (words >> 16)

    return hashed


class _HashedSeed(ISpawnableSeedSequence):
    """Knows its generator's state. For anything else, such as `rng.spawn`, it asks NumPy's own."""

    def __init__(self, seed: int, state: np.ndarray) -> None:
        self._seed = seed
        self._state = state

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> np.ndarray:
        if n_words == len(self._state) and dtype is np.uint64:
            return self._state
        return self._sequence.generate_state(n_words, dtype)

    def spawn(self, n_children: int) -> list:
        return self._sequence.spawn(n_children)

    def __getattr__(self, name: str) -> object:
        return getattr(self._sequence, name)

    def __reduce__(self) -> str | tuple:
        return self._sequence.__reduce__()

    @cached_property
    def _sequence(self) -> np.random.SeedSequence:
        return np.random.SeedSequence(self._seed)
