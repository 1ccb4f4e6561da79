"""Noticing a simulator that takes its random numbers from anywhere but `rng`."""

import random
import re
import types
from collections.abc import Callable
from itertools import islice

import numpy as np

from calver.compute.fingerprint import fingerprint
from calver.compute.reach import library, walk

OWN_SOURCE = (
    "the simulator never drew from rng, yet seems to use random numbers. Runs that share their "
    "noise give a posterior that is far too narrow. Take every random number, or a seed for other "
    "code, from rng; or set `simulator.deterministic = True`"
)
SHARED_SOURCE = (
    "the simulator draws from a generator other than rng, so runs cannot be repeated, and workers "
    "would copy each other's. Take every random number from rng"
)

_MOST_VALUES_READ = 20_000
_RANDOM_WORD = re.compile(
    r"(?<!integ)rand|rng|rvs|seed|generator|\b(?:(?:re)?sample|choice|popen|subprocess|ctypes)\b"
)
# Code that stays within these, and has none of the words above, is taken to be deterministic.
_PLAIN_LIBRARIES = {"numpy", "scipy", "pandas", "numba", "calver", "builtins", "math", "cmath"} | {
    "abc", "collections", "dataclasses", "enum", "functools", "itertools", "operator", "typing",
    "types", "copy", "datetime", "time", "json", "csv", "pathlib", "os", "reprlib", "warnings",
}  # fmt: skip


class RandomnessMonitor:
    """Looks at a simulator's code once, and at the generators around each batch of its runs."""

    def __init__(self, simulator: object) -> None:
        words: set[str] = set()
        libraries: set[str] = set()
        self._generators: list[np.random.BitGenerator | random.Random] = []
        for value, _ in islice(walk(simulator), _MOST_VALUES_READ):
            if type(value) is tuple:  # code keeps its names, keywords and constants in tuples
                words |= {word for word in value if isinstance(word, str) and word.isidentifier()}
            elif isinstance(value, np.random.BitGenerator | random.Random):
                self._generators.append(value)
            elif isinstance(value, types.ModuleType | types.FunctionType | type):
                module = value.__name__ if isinstance(value, types.ModuleType) else value.__module__
                if library(module):
                    libraries.add(module.partition(".")[0].lstrip("_"))

        text = " ".join(words).lower()
        has_random_word = _RANDOM_WORD.search(text) or {"os", "system"} <= words
        may_be_random = bool(libraries - _PLAIN_LIBRARIES or self._generators or has_random_word)
        exempt = getattr(simulator, "deterministic", False) or "bit_generator" in words
        self.ignores_rng = may_be_random and not exempt  # until a run is seen to draw from it
        # Code that seeds another generator may be doing so from rng, which is right.
        self._may_share = may_be_random and "seed" not in text

    def other_states(self) -> str:
        """The state of every generator that the simulator could reach, besides `rng`."""
        if not self._may_share:
            return ""
        numpy_state = np.random.get_state()  # noqa: NPY002
        return fingerprint([numpy_state, hash(random.getstate()), self._generators])

    def run(self, simulator: Callable, theta: np.ndarray, rng: np.random.Generator) -> object:
        if not self.ignores_rng:
            return simulator(theta, rng)
        stream = rng.bit_generator
        before = stream.state
        try:
            return simulator(theta, rng)
        finally:
            spawned = getattr(stream.seed_seq, "n_children_spawned", 0)
            if stream.state != before or spawned:
                self.ignores_rng = False
