"""Noticing a simulator that takes its random numbers from anywhere but `rng`."""

import random
import types
from itertools import islice
from typing import Any

import numpy as np

from calver.compute.fingerprint import fingerprint
from calver.compute.reach import library_version, walk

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
_RANDOM_WORDS = ("rand", "rng", "rvs", "seed", "generator", "sample", "choice", "system", "popen")
# Code that stays within these, and has none of the words above, is taken to be deterministic.
_PLAIN_LIBRARIES = {"numpy", "scipy", "pandas", "numba", "calver", "builtins", "math", "cmath"} | {
    "abc", "collections", "dataclasses", "enum", "functools", "itertools", "operator", "typing",
    "types", "copy", "datetime", "time", "json", "csv", "pathlib", "os", "reprlib", "warnings",
}  # fmt: skip


class Watch:
    """Looks at a simulator's code once, and at the generators around each batch of its runs."""

    def __init__(self, simulator: Any) -> None:
        words: set[str] = set()
        self._generators: list[Any] = [np.random.get_state, random.getstate]  # noqa: NPY002
        foreign = False
        for value, _ in islice(walk(simulator), _MOST_VALUES_READ):
            if isinstance(value, types.CodeType):
                words |= {*value.co_names, *filter(_is_name, _constants(value))}
                foreign |= bool({"subprocess", "ctypes"} & set(value.co_names))
            elif isinstance(value, np.random.BitGenerator | random.Random):
                self._generators.append(value)
            elif library := _library_of(value):
                foreign |= library.partition(".")[0].lstrip("_") not in _PLAIN_LIBRARIES
        said = " ".join(words).lower().replace("range", "")
        may_be_random = foreign or self._generators[2:] or any(w in said for w in _RANDOM_WORDS)
        exempt = getattr(simulator, "deterministic", False) or "bit_generator" in words
        self.suspects_own = bool(may_be_random and not exempt)
        # Code that seeds another generator may be doing so from rng, which is right.
        self.suspects_shared = bool(may_be_random and "seed" not in said)
        self._rng_used = False

    def others(self) -> str:
        """The state of every generator that the simulator could reach, besides `rng`."""
        if not self.suspects_shared:
            return ""
        numpy_state, python_state, *reached = self._generators
        return fingerprint([numpy_state(), hash(python_state()), reached])

    def run(self, simulator: Any, theta: np.ndarray, rng: np.random.Generator) -> Any:
        if self._rng_used or not self.suspects_own:
            return simulator(theta, rng)
        stream: Any = rng.bit_generator
        before = stream.state
        try:
            return simulator(theta, rng)
        finally:
            self._rng_used = stream.state != before or stream.seed_seq.n_children_spawned > 0

    @property
    def ignores_rng(self) -> bool:
        return self.suspects_own and not self._rng_used


def _constants(code: types.CodeType) -> list[Any]:
    """The keywords of a call, such as Starsim's `rand_seed`, are held in a tuple."""
    return [c for const in code.co_consts for c in (const if type(const) is tuple else [const])]


def _is_name(constant: Any) -> bool:
    return isinstance(constant, str) and constant.isidentifier()


def _library_of(value: Any) -> str | None:
    if isinstance(value, types.ModuleType):
        name = value.__name__
    elif isinstance(value, type | types.FunctionType):
        name = value.__module__
    else:
        return None
    return name if library_version(name) else None
