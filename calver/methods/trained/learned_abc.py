"""ABC on summaries learned by regression (Fearnhead and Prangle 2012)."""

import warnings
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree
from scipy.special import ndtr, ndtri

from calver.compute.cache import map_chunks
from calver.compute.memory import fits_in_memory
from calver.compute.storage import Arrays, PathLike
from calver.core import features
from calver.core.posterior import Posterior
from calver.core.prior import Prior, bounds, from_unit, is_discrete, to_unit
from calver.core.seeds import Seed, as_integer, child, generator
from calver.core.simulations import Simulations
from calver.core.summaries import Summary, summarise
from calver.core.validate import whole_number
from calver.methods.adjustment import to_zero_offset
from calver.methods.trained import summary_network
from calver.methods.trained.neighbours import FarFromSimulations

_FOLDS = 3
_FEWEST_RUNS = 60
_FEATURES = 64
_TIED = 1e-9


class LearnedABC:
    """Keeps the runs whose learned summaries are nearest to the data's, and adjusts them.

    The summaries are a regression's estimates of each parameter and of its own error. Each run
    is summarised by a regression that never saw it, so overfitting cannot narrow the posterior.
    `summary` replaces the built-in description of a data set as the regression's input.
    `neighbours` is about 3 sqrt(runs) by default. Runs that hold NaN are left out and counted.
    `workers`, `executor` and `cache` apply to the training, and are as in `simulate_at`.
    """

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
        if not isinstance(train, Simulations):
            raise TypeError(f"train must be Simulations, not {train!r:.80}; use calver.simulate")
        _require_enough(len(train))
        if neighbours is not None and whole_number("neighbours", neighbours, _FOLDS) > len(train):
            raise ValueError(f"neighbours is {neighbours}, but there are only {len(train)} runs")
        self.prior, self.summary, self.adjust = train.prior, summary, adjust
        self._shape, self._runs, seed = train.data.shape[1:], len(train), as_integer(seed)
        self._levels = None if summary is not None else features.count_levels(train.data, _FEATURES)
        width = self._describe(train.data[:1]).shape[1]
        fits_in_memory("the regression", 48 * len(train) * width, "pass a shorter summary=")
        blocks = np.array_split(train.data, len(train) // 256 + 1)
        x = np.concatenate([self._describe(block) for block in blocks])

        rng = generator(child(seed, "folds"))
        usable = rng.permutation(np.flatnonzero(np.isfinite(x).all(axis=1)))
        _require_enough(len(usable))
        self._normal, x = _normal_scores(self.prior, train.theta[usable], rng), x[usable]
        # A bounded parameter's normal score is mostly noise near its bounds, so learn a uniform.
        bounded = np.isfinite(bounds(self.prior)).all(axis=0)
        targets = np.where(bounded, (ndtr(self._normal) - 0.5) * 12**0.5, self._normal)
        default = min(max(3 * len(x) ** 0.5, 40 * len(self.prior)), len(x) / 3, 2000)
        self.neighbours = min(neighbours or int(default), len(x))
        self._middle = np.median(x, axis=0)
        self._spread = _spread(x - self._middle)
        x = self._scaled(x)
        self._reach = np.abs(x).max()
        self._networks = list(
            map_chunks(
                partial(_learn_fold, x.astype(np.float32), targets, seed),
                range(_FOLDS),
                label="learning summaries",
                workers=workers,
                executor=executor,
                cache=cache,
            )
        )
        self._learned = [
            summary_network.summaries(network, x[fold::_FOLDS])
            for fold, network in enumerate(self._networks)
        ]

    def __call__(self, data: ArrayLike, seed: Seed = None) -> Posterior:
        """The posterior for one data set. Nothing in it is random, so `seed` is not used."""
        x = self._features(data)
        rows, offsets = [], []
        for fold, (network, tree) in enumerate(zip(self._networks, self._trees, strict=True)):
            observed = summary_network.summaries(network, x)[0]
            near = np.atleast_1d(tree.query(observed, len(range(fold, self.neighbours, _FOLDS)))[1])
            rows.append(near * _FOLDS + fold)
            offsets.append(tree.data[near] - observed)
        kept, apart = np.concatenate(rows), np.concatenate(offsets)
        normal = self._normal[kept]
        if self.adjust:
            apart[np.abs(apart) < _TIED] = 0  # equal data sets differ by rounding alone
            # Adjusting for the fold too averages the regressions, whose differences add width.
            folds = np.eye(_FOLDS)[kept % _FOLDS, 1:] - 1 / _FOLDS
            normal = to_zero_offset(normal, np.column_stack([apart, folds]), robust=False)
        theta = from_unit(self.prior, ndtr(normal))
        if far := bool(np.abs(x).max() > self._reach + 1):
            warnings.warn(
                "the data lie far outside the range of the simulations, so this posterior is an "
                "extrapolation; check the model and the prior against the data",
                FarFromSimulations,
                stacklevel=2,
            )
        info = {"far_from_simulations": far, "runs_with_nan": self._runs - len(self._normal)}
        return Posterior(self.prior, theta, simulations_used=self._runs, info=info)

    @cached_property
    def _trees(self) -> list[KDTree]:
        return [KDTree(learned) for learned in self._learned]

    def _features(self, data: ArrayLike) -> np.ndarray:
        data = np.asarray(data, dtype=float)
        if data.shape != self._shape:
            raise ValueError(f"data has shape {data.shape}; it must be like one run, {self._shape}")
        x = self._describe(data[None])
        if not np.isfinite(x).all():
            raise ValueError("the data hold NaN or infinite values; fill them, or pass summary=")
        return self._scaled(x)

    def _describe(self, data: np.ndarray) -> np.ndarray:
        if self.summary is not None:
            return summarise(self.summary, data).reshape(len(data), -1).astype(float)
        x = features.describe(data, _FEATURES, self._levels)
        x[~np.isfinite(data).reshape(len(data), -1).all(axis=1)] = np.nan
        return x

    def _scaled(self, x: np.ndarray) -> np.ndarray:
        """Nearly linear for usual values and logarithmic for outliers."""
        return 3 * np.arcsinh((x - self._middle) / (3 * self._spread))


def _learn_fold(x: np.ndarray, y: np.ndarray, seed: int, fold: int) -> Arrays:
    held_out = np.arange(len(x)) % _FOLDS == fold
    return summary_network.learn(x, y, held_out, child(seed, f"network {fold}"))


def _normal_scores(prior: Prior, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The parameters on a scale where the prior is standard normal and has no bounds to cross.

    A discrete value is spread over its share of the scale, so that it can be adjusted too.
    """
    unit = to_unit(prior, theta)
    for j in np.flatnonzero(is_discrete(prior)):
        unit[:, j] -= rng.random(len(theta)) * list(prior.values())[j].pmf(theta[:, j])
    return ndtri(unit.clip(1e-12, 1 - 1e-12))


def _spread(centred: np.ndarray) -> np.ndarray:
    """About the sd of each column, but untroubled by heavy tails; never zero."""
    usual, sd = np.quantile(np.abs(centred), 0.9, axis=0) / 1.645, centred.std(axis=0)
    return np.where(usual > 0, usual, np.where(sd > 0, sd, 1))


def _require_enough(runs: int) -> None:
    if runs < _FEWEST_RUNS:
        raise ValueError(
            f"there are {runs} usable training runs; a regression needs {_FEWEST_RUNS} at the "
            "very least, and some thousands to do well"
        )
