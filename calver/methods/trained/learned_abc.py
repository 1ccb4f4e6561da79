"""ABC on summaries learned by regression (Fearnhead and Prangle 2012)."""

from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtr

from calver.compute.cache import map_chunks
from calver.compute.memory import fits_in_memory
from calver.compute.storage import Arrays, PathLike
from calver.core import features
from calver.core.inputs.data_sets import failed_rows
from calver.core.posterior import Posterior
from calver.core.prior import bounds, from_normal, to_normal
from calver.core.seeds import Seed, as_integer, child, generator
from calver.core.simulations import Simulations
from calver.core.summaries import Summary
from calver.core.validate import whole_number
from calver.methods.adjustment import to_zero_offset, where_sharper
from calver.methods.doubts import warn_if_few, warn_if_loose
from calver.methods.trained import summary_network
from calver.methods.trained.base import Trained, View, require_enough, warn_of_extrapolation
from calver.methods.walls import Walls

_FOLDS = 3
_FEATURES = 64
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

    _outside_key = ("_where",)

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
        theta, adjusted = from_normal(self.prior, normal), False
        if self.adjust:
            # Adjusting for the fold too averages the regressions, whose differences add width.
            folds = np.eye(_FOLDS)[kept % _FOLDS, 1:] - 1 / _FOLDS
            moved = to_zero_offset(normal, np.column_stack([apart, folds]), robust=False)
            moved = where_sharper(normal, moved)
            new = from_normal(self.prior, moved)
            if adjusted := not (np.array_equal(moved, normal) or learned.walls.touch(theta, new)):
                theta = new
        if far := bool(np.abs(x).max() > learned.reach + 1):
            warn_of_extrapolation()
        else:
            offsets = np.hstack([apart, learned.outline[kept] - x @ learned.directions])
            advice = "simulate more runs, or pass a summary= that holds what matters"
            warn_if_loose(theta, offsets, np.ones(len(theta)), advice)
        runs = len(self._train)
        info = {"far_from_simulations": far, "runs_with_nan": runs - len(learned.normal)}
        posterior = Posterior(
            self.prior, theta, simulations_used=runs, info=info | {"adjusted": adjusted}
        )
        warn_if_few(posterior, "simulate more runs")
        return posterior

    def _build(self, view: View) -> "_Learned":
        return _Learned(self._train, view, self._seed, self._where)

    def _count(self, learned: "_Learned") -> int:
        n = len(learned.normal)
        default = min(max(3 * n**0.5, 40 * len(self.prior)), n / 3, 2000)
        return min(self._asked_for or int(default), n)


class _Learned:
    """The regressions for one view of the training runs, and each run's learned summaries."""

    def __init__(self, train: Simulations, view: View, seed: int, where: dict[str, Any]) -> None:
        self._summarised = view.summary is not None
        sample = train.data[:: len(train) // 2000 + 1]
        self._levels = None if self._summarised else features.count_levels(view(sample), _FEATURES)
        width = self._describe(view(sample[:256])).shape[1]
        fits_in_memory("the regression", 48 * len(train) * width, "pass a shorter summary=")
        x = np.full((len(train), width), np.nan)
        for start in range(0, len(x), 256):
            if not failed_rows(block := view(train.data[start : start + 256])).all():
                x[start : start + 256] = self._describe(block)

        rng, worked = generator(child(seed, "folds")), np.isfinite(x).all(axis=1)
        usable = rng.permutation(np.flatnonzero(worked))
        require_enough(len(usable))
        self.walls = Walls(train.theta, ~worked)
        self.normal, x = to_normal(train.prior, train.theta[usable], rng), x[usable]
        # A bounded parameter's normal score is mostly noise near its bounds, so learn a uniform.
        bounded = np.isfinite(bounds(train.prior)).all(axis=0)
        targets = np.where(bounded, (ndtr(self.normal) - 0.5) * 12**0.5, self.normal)
        self._middle = np.median(x, axis=0)
        self._spread = _spread(x - self._middle)
        x = self._scaled(x)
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
        return self._scaled(self._describe(observed[None]))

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

    def _describe(self, outputs: np.ndarray) -> np.ndarray:
        if self._summarised:
            return outputs.reshape(len(outputs), -1).astype(float)
        x = features.describe(outputs, _FEATURES, self._levels)
        x[~np.isfinite(outputs).reshape(len(outputs), -1).all(axis=1)] = np.nan
        return x

    def _scaled(self, x: np.ndarray) -> np.ndarray:
        """Nearly linear for usual values and logarithmic for outliers."""
        return 3 * np.arcsinh((x - self._middle) / (3 * self._spread))


def _learn_fold(x: np.ndarray, y: np.ndarray, seed: int, fold: int) -> Arrays:
    held_out = np.arange(len(x)) % _FOLDS == fold
    return summary_network.learn(x, y, held_out, child(seed, f"network {fold}"))


def _spread(centred: np.ndarray) -> np.ndarray:
    """About the sd of each column, but untroubled by heavy tails.

    Infinite for a constant column, whose weights in a network have never been trained.
    """
    usual, sd = np.quantile(np.abs(centred), 0.9, axis=0) / 1.645, centred.std(axis=0)
    return np.where(usual > 0, usual, np.where(sd > 0, sd, np.inf))
