"""ABC on summaries learned by regression (Fearnhead and Prangle 2012)."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtr

from calver.compute.cache import map_chunks
from calver.compute.memory import fits_in_memory
from calver.compute.storage import Arrays, PathLike
from calver.core.features.learned import Features, centre_and_spread, standardised
from calver.core.posterior import Posterior
from calver.core.seeds import Seed, as_integer, child, generator
from calver.core.simulations import Simulations
from calver.core.summaries import Summary
from calver.core.validate import whole_number
from calver.methods.adjustment import to_zero_offset, where_sharper
from calver.methods.diagnostics import warn_if_few, warn_if_loose
from calver.methods.failure_region import FailureRegion
from calver.methods.trained import summary_network
from calver.methods.trained.base import (
    Trained,
    View,
    layout_of,
    require_enough,
    warn_of_extrapolation,
)

_FOLDS = 3
_DIRECTIONS = 10
_TIED = 1e-9


class LearnedABC(Trained):
    """Keeps the runs whose learned summaries are nearest to the data's, and adjusts them.

    The summaries are a regression's estimates of each parameter and of its own error. Each run
    is summarised by a regression that never saw it, so overfitting cannot narrow the posterior.
    `summary` replaces the built-in description of a data set as the regression's input.
    `neighbours` is about 3 sqrt(runs) by default. Failed runs are left out and counted.
    Data with missing entries start a new training, without those, once for each pattern.
    `workers`, `executor` and `cache` apply to the training, and are as in `simulate_at`.
    """

    __not_in_cache_key__ = ("_where",)

    def __init__(
        self,
        train: Simulations,
        *,
        seed: Seed = None,
        summary: Summary | None = None,
        neighbours: int | None = None,
        adjust: bool = True,
        workers: int | None = None,
        executor: Any = None,
        cache: PathLike | None = None,
    ) -> None:
        super().__init__(train, summary)
        require_enough(len(train))
        if neighbours is not None and whole_number("neighbours", neighbours, _FOLDS) > len(train):
            raise ValueError(f"neighbours is {neighbours}, but there are only {len(train)} runs")
        self.adjust, self._seed, self._asked_for = adjust, as_integer(seed), neighbours
        self._where = {"workers": workers, "executor": executor, "cache": cache}
        self.neighbours = self._count(self._usual)
        self._where = {"cache": cache}  # a later training may happen on a worker

    def __call__(self, data: Any, seed: Seed = None) -> Posterior:
        """The posterior for one data set. Nothing in it is random, so `seed` is not used."""
        observed, learned = self._observe(data)
        x = learned.features(observed)
        kept, apart = learned.nearest(
            x, self.neighbours if learned is self._usual else self._count(learned)
        )
        normal = learned.normal[kept]
        theta, adjusted = self.prior.from_normal(normal), False
        if self.adjust:
            # Adjusting for the fold too averages the regressions, whose differences add width.
            folds = np.eye(_FOLDS)[kept % _FOLDS, 1:] - 1 / _FOLDS
            moved = to_zero_offset(normal, np.column_stack([apart, folds]), robust=False)
            moved = where_sharper(normal, moved)
            new = self.prior.from_normal(moved)
            if adjusted := not (
                np.array_equal(moved, normal) or learned.walls.overlaps(theta, new)
            ):
                theta = new
        if far := bool(np.abs(x).max() > learned.reach + 1):
            warn_of_extrapolation()
        else:
            offsets = np.hstack([apart, learned.outline[kept] - x @ learned.directions])
            advice = "simulate more runs, or pass a summary= that holds what matters"
            warn_if_loose(theta, offsets, np.ones(len(theta)), advice)
        runs = len(self.train)
        info = {"far_from_simulations": far, "runs_with_nan": runs - len(learned.normal)}
        posterior = Posterior(
            self.prior, theta, simulations_used=runs, info=info | {"adjusted": adjusted}
        )
        warn_if_few(posterior, "simulate more runs")
        return posterior

    def _build(self, view: View) -> "_Learned":
        return _Learned(self.train, view, self._seed, self._where)

    def _count(self, learned: "_Learned") -> int:
        n = len(learned.normal)
        default = min(max(3 * n**0.5, 40 * len(self.prior)), n / 3, 2000)
        return min(self._asked_for or int(default), n)


class _Learned:
    """The regressions for one view of the training runs, and each run's learned summaries."""

    def __init__(self, train: Simulations, view: View, seed: int, where: dict[str, Any]) -> None:
        outputs = view.for_regression(train.data)
        worked = np.array([np.isfinite(output).all() for output in outputs])
        require_enough(int(worked.sum()))
        self._describe = _describer(outputs if worked.all() else outputs[worked], view, train)
        rng = generator(child(seed, "folds"))
        usable = rng.permutation(np.flatnonzero(worked))
        self.walls = FailureRegion(train.theta, ~worked)
        self.normal = train.prior.to_normal(train.theta[usable], rng)
        x = self._describe(outputs)[usable]
        # A bounded parameter's normal score is mostly noise near its bounds, so learn a uniform.
        bounded = np.isfinite(train.prior.bounds).all(axis=0)
        targets = np.where(bounded, (ndtr(self.normal) - 0.5) * 12**0.5, self.normal)
        self.reach = np.abs(x).max()
        # The features' main directions show what the learned summaries have missed.
        self.directions = np.linalg.eigh(np.atleast_2d(np.cov(x.T)))[1][:, -_DIRECTIONS:]
        self.outline = x @ self.directions
        learn = partial(_learn_fold, x.astype(np.float32), targets, seed)
        self._networks = list(
            map_chunks(learn, range(_FOLDS), label="learning summaries", replay=False, **where)
        )
        self._learned = [
            summary_network.summaries(network, x[fold::_FOLDS])
            for fold, network in enumerate(self._networks)
        ]

    def features(self, observed: np.ndarray) -> np.ndarray:
        return self._describe(observed[None])

    def nearest(self, x: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
        """The nearest runs of every fold, and their learned summaries less the data's."""
        rows, offsets = [], []
        for fold, (network, tree) in enumerate(zip(self._networks, self._trees, strict=True)):
            observed = summary_network.summaries(network, x)[0]
            near = np.atleast_1d(tree.query(observed, len(range(fold, n, _FOLDS)))[1])
            rows.append(near * _FOLDS + fold)
            offsets.append(tree.data[near] - observed)
        apart = np.concatenate(offsets)
        apart[np.abs(apart) < _TIED] = 0  # equal data sets differ by rounding alone
        return np.concatenate(rows), apart

    @cached_property
    def _trees(self) -> list[KDTree]:
        return [KDTree(learned) for learned in self._learned]


def _describer(
    outputs: np.ndarray, view: View, train: Simulations
) -> Callable[[np.ndarray], np.ndarray]:
    if view.summary is None:
        return partial(_built_in, Features.learn(outputs, layout_of(outputs, train)))
    fits_in_memory("the regression", 48 * outputs.size, "pass a shorter summary=")
    return partial(_as_given, centre_and_spread(outputs.reshape(len(outputs), -1).astype(float)))


def _built_in(features: Features, outputs: np.ndarray) -> np.ndarray:
    return features(outputs).standardised


def _as_given(scale: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    return standardised(outputs.reshape(len(outputs), -1), scale)


def _learn_fold(x: np.ndarray, y: np.ndarray, seed: int, fold: int) -> Arrays:
    held_out = np.arange(len(x)) % _FOLDS == fold
    return summary_network.learn(x, y, held_out, child(seed, f"network {fold}"))
