"""What every simulating sampler shares: its settings, their checks, and how they print."""

from __future__ import annotations

import os
import textwrap
from dataclasses import KW_ONLY, dataclass, fields
from numbers import Number

import numpy as np
from numpy.typing import ArrayLike

from calver.compute.cache import CachedPool, Work
from calver.compute.parallel import ExecutorLike
from calver.compute.storage import PathLike
from calver.core.inputs.data_sets import listed, numbers_or_none
from calver.core.inputs.simulators import Runs, Simulator
from calver.core.prior import Prior, PriorLike
from calver.core.summaries import Summary
from calver.core.validate import one_of, whole_number
from calver.methods.samplers.engine.distances import NAMES, Distance


@dataclass(eq=False, repr=False)
class Sampler:
    """The settings of all four samplers, which `SMCABC` describes."""

    simulator: Simulator
    prior: PriorLike
    budget: int = 10_000
    _: KW_ONLY
    summary: Summary | None = None
    workers: int | None = None
    executor: ExecutorLike | None = None
    cache: PathLike | None = None
    on_error: str = "raise"

    __not_in_cache_key__ = ("workers", "executor", "cache")  # they never change a result

    def __post_init__(self) -> None:
        self.prior = Prior(self.prior)
        self.budget = whole_number("budget", self.budget)
        # A pool refuses a bad cache, workers or executor.
        CachedPool(Work(), cache=self.cache, workers=self.workers, executor=self.executor)
        self.releases_gil = runs_of(self).suits_threads

    def __repr__(self) -> str:
        changed = []
        for field in fields(self):
            text = _shown(getattr(self, field.name))
            if text != _shown(field.default):
                changed.append(f"{field.name}={text}")
        return f"{type(self).__name__}({', '.join(changed)})"


@dataclass(eq=False, repr=False, kw_only=True)
class ABCSampler(Sampler):
    """The further settings of the three ABC samplers, which say when a run matches the data."""

    distance: Distance = "euclidean"
    tolerance: ArrayLike | None = None
    discrepancy: str = "uniform"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.distance):
            one_of("distance", self.distance, NAMES)
        one_of("discrepancy", self.discrepancy, ("uniform", "gaussian"))
        if self.tolerance is not None:
            as_tolerances("tolerance", self.tolerance)


def runs_of(sampler: Sampler) -> Runs:
    """What makes and summarises the sampler's runs."""
    return Runs(sampler.simulator, sampler.summary, list(sampler.prior), sampler.on_error)


def as_tolerances(name: str, value: object) -> np.ndarray:
    """The argument `name`, as floats that are 0 or more."""
    tolerances = numbers_or_none(value)
    if tolerances is None or tolerances.dtype.kind not in "iuf" or not tolerances.size:
        raise TypeError(f"{name} must be a number or a list of numbers, not {value!r}")
    if not (tolerances >= 0).all():
        raise ValueError(f"{name} must be 0 or more, not {value}")
    return tolerances.astype(float)


def _shown(value: object) -> str:
    """Plain values as they are typed, and functions and other objects by name."""
    if isinstance(value, Prior):
        return f"Prior({listed(list(value))})"
    if isinstance(value, (Number, str, list, tuple, dict, np.ndarray, os.PathLike)):
        return textwrap.shorten(repr(value), 120)
    return getattr(value, "__name__", type(value).__name__)
