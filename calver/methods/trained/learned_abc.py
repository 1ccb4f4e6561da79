"""ABC on summaries learned by regression (Fearnhead and Prangle 2012).

The best summary of a data set x for estimating θ is the posterior mean E[θ | x], and a regression
of θ on x over the training runs estimates just that. The regression here is `NeuralFit`'s
network, cut down to a single normal, so it estimates the posterior's width too. The runs nearest to
the data in these summaries are kept, and moved by a linear regression to where they would be had
they matched exactly.

All of this happens on the prior's normal scores, so the draws keep to any prior, joint or not.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np
from scipy import special, stats
from scipy.spatial import KDTree

from calver.compute.cache import map_chunks
from calver.compute.memory import fits_in_memory
from calver.compute.parallel import ExecutorLike
from calver.compute.storage import Arrays, PathLike
from calver.core.features.learned import Described, Features, centre_and_spread, standardised
from calver.core.inputs.data_sets import Data
from calver.core.layout import warn_if_guessed
from calver.core.posterior import Posterior
from calver.core.prior import Prior
from calver.core.seeds import Seed, as_integer, child, generator
from calver.core.simulations import Simulations
from calver.core.summaries import Summary
from calver.core.validate import whole_number
from calver.methods.adjustment import to_zero_offset, where_sharper
from calver.methods.diagnostics import warn_if_few, warn_if_loose
from calver.methods.failure_region import FailureRegion
from calver.methods.trained.base import (
    Trained,
    View,
    require_enough,
    warn_of_extrapolation,
)
from calver.methods.trained.neural import density

_FOLDS = 3
_PRINCIPAL_AXES = 10
_TIED = 1e-9


class LearnedABC(Trained["_Regressions"]):
    """ABC that keeps the runs whose learned summaries are nearest to the data's, and adjusts them.

    The summaries are a regression's estimates of each parameter and of its own error. Each run
    is summarised by a regression that never saw it, so overfitting cannot narrow the posterior.
    Data with missing entries start a new training, without those, once for each pattern.

    Parameters
    ----------
    train : Simulations
        At least 60 runs, and some thousands to do well. Failed runs are left out and counted.
    seed : int or numpy.random.Generator, optional
        The source of randomness for the training.
    summary : callable, optional
        A function of one data set. It replaces the built-in features as the regression's input.
    neighbours : int, optional
        How many runs to keep. By default it is about 3 sqrt(runs).
    adjust : bool, default True
        Whether to correct the kept runs by linear regression, where that sharpens them.
    workers, executor, cache
        As in `simulate_at`. They apply to the training.

    Attributes
    ----------
    train : Simulations
    prior : Prior

    Examples
    --------
    >>> import calver
    >>> from scipy import stats
    >>> simulator = lambda theta, rng: rng.normal(theta[0], 1, 3)
    >>> train = calver.simulate(simulator, {"mean": stats.norm()}, 380, seed=1)
    >>> fit = calver.LearnedABC(train, seed=2, workers=1)
    >>> fit
    LearnedABC(380 runs of mean; summary=None, seed=2, neighbours=58, adjust=True)
    >>> fit([1.2, 0.9, 1.9]).quantile(0.5).round()
    array([1.])
    """

    __not_in_cache_key__ = ("_map",)

    def __init__(
        self,
        train: Simulations,
        *,
        seed: Seed = None,
        summary: Summary | None = None,
        neighbours: int | None = None,
        adjust: bool = True,
        workers: int | None = None,
        executor: ExecutorLike | None = None,
        cache: PathLike | None = None,
    ) -> None:
        super().__init__(train, summary)
        require_enough(len(train))
        if neighbours is not None and whole_number("neighbours", neighbours, _FOLDS) > len(train):
            raise ValueError(f"neighbours is {neighbours}, but there are only {len(train)} runs")
        if summary is None:
            warn_if_guessed(train.layout)

        self.adjust = adjust
        self._seed = as_integer(seed)
        self._asked_for = neighbours

        self._map = partial(map_chunks, cache=cache, workers=workers, executor=executor)
        self.neighbours = self._count(self._usual_model)
        self._map = partial(map_chunks, cache=cache)  # a later training may happen on a worker

    def __call__(self, data: Data, seed: Seed = None) -> Posterior:
        """The posterior for one data set.

        Parameters
        ----------
        data : array_like, DataFrame or dict
            Like one run, with NaN for what is missing.
        seed : int or numpy.random.Generator, optional
            Not used, since nothing in this step is random.

        Returns
        -------
        Posterior
            A draw for each kept run. Its `info` has `far_from_simulations`, `runs_with_nan` and
            `adjusted`.
        """
        observed, model = self._observe(data)
        described = model.features(observed.values[None])
        x = described.standardised
        count = self.neighbours if model is self._usual_model else self._count(model)
        kept, offsets = model.nearest(described, count)
        normal = model.normal[kept]
        theta = self.prior.from_normal(normal)

        adjusted = False
        if self.adjust:
            # Adjusting for the fold too averages the regressions, whose differences add width.
            folds = np.eye(_FOLDS)[kept % _FOLDS, 1:] - 1 / _FOLDS
            moved = to_zero_offset(normal, np.column_stack([offsets, folds]), robust=False)
            moved = where_sharper(normal, moved)
            new = self.prior.from_normal(moved)
            adjusted = not (np.array_equal(moved, normal) or model.failures.overlaps(theta, new))
            if adjusted:
                theta = new

        far = bool(np.abs(x).max() > model.largest_feature + 1)
        if far:
            warn_of_extrapolation()
        else:
            # The features' principal components show what the learned summaries have missed.
            offsets = np.hstack([offsets, model.components[kept] - x @ model.axes])
            advice = "simulate more runs, or pass a summary= that holds what matters"
            warn_if_loose(theta, offsets, np.ones(len(theta)), advice)

        info = {
            "far_from_simulations": far,
            "runs_with_nan": len(self.train) - len(model.normal),
            "adjusted": adjusted,
        }
        posterior = Posterior(self.prior, theta, simulations_used=len(self.train), info=info)
        warn_if_few(posterior, "simulate more runs")
        return posterior

    def __repr__(self) -> str:
        return self._in_words(
            f"seed={self._seed}, neighbours={self.neighbours}, adjust={self.adjust}"
        )

    def _build(self, view: View) -> _Regressions:
        return _Regressions(self.train, view, self._seed, self._map)

    def _count(self, model: _Regressions) -> int:
        n = len(model.normal)
        default = min(max(3 * n**0.5, 40 * len(self.prior)), n / 3, 2000)
        return min(self._asked_for or int(default), n)


class _Regressions:
    """The regressions for one view of the training runs, and each run's learned summaries.

    The usable runs are shuffled, and run i of them belongs to fold i % `_FOLDS`.
    """

    def __init__(
        self, train: Simulations, view: View, seed: int, mapper: Callable[..., Iterable[Arrays]]
    ) -> None:
        outputs = view.for_regression(train.data)
        worked = np.array([np.isfinite(output).all() for output in outputs])
        require_enough(int(worked.sum()))
        self.failures = FailureRegion(train.theta, ~worked)
        rng = generator(child(seed, "folds"))
        usable = rng.permutation(np.flatnonzero(worked))

        finite = outputs if worked.all() else outputs[worked]
        self._built_in = None
        if view.summary is None:
            self._built_in = Features.learn(finite, train.layout)
        else:
            fits_in_memory("the regression", 48 * finite.size, "pass a shorter summary=")
            self._scale = centre_and_spread(finite.reshape(len(finite), -1).astype(float))
        described = self.features(outputs).take(usable)
        x = described.standardised
        self.largest_feature = np.abs(x).max()
        self.axes = np.linalg.eigh(np.atleast_2d(np.cov(x.T)))[1][:, -_PRINCIPAL_AXES:]
        self.components = x @ self.axes

        self.normal = train.prior.to_normal(train.theta[usable], rng)
        # A bounded parameter's normal score is mostly noise near its bounds, so learn a uniform.
        bounded = np.isfinite(train.prior.bounds).all(axis=0)
        targets = np.where(bounded, (special.ndtr(self.normal) - 0.5) * 12**0.5, self.normal)

        standard = Prior(dict.fromkeys(train.names, stats.norm()))
        learn = partial(_learn_fold, described, standard, targets, seed)
        learned = mapper(learn, range(_FOLDS), label="learning summaries", replay=False)
        self._networks = [density.Density(arrays, standard) for arrays in learned]
        self._trees = [
            KDTree(network.summaries(described.take(np.s_[fold::_FOLDS])))
            for fold, network in enumerate(self._networks)
        ]

    def features(self, outputs: np.ndarray) -> Described:
        """The regressions' inputs for a stack of data sets, as the view shows them."""
        if self._built_in:
            return self._built_in(outputs)
        x = standardised(outputs.reshape(len(outputs), -1), self._scale)
        return Described(x, x[:, :0], x)

    def nearest(self, x: Described, n: int) -> tuple[np.ndarray, np.ndarray]:
        """The nearest runs of every fold, and their learned summaries less the data's."""
        rows = []
        differences = []
        for fold, tree in enumerate(self._trees):
            observed = self._networks[fold].summaries(x)[0]
            near = np.atleast_1d(tree.query(observed, len(range(fold, n, _FOLDS)))[1])
            rows.append(near * _FOLDS + fold)
            differences.append(tree.data[near] - observed)

        offsets = np.concatenate(differences)
        offsets[np.abs(offsets) < _TIED] = 0  # equal data sets differ by rounding alone
        return np.concatenate(rows), offsets


def _learn_fold(x: Described, prior: Prior, y: np.ndarray, seed: int, fold: int) -> Arrays:
    seen = np.arange(len(y)) % _FOLDS != fold
    return density.learn(x.take(seen), prior, y[seen], child(seed, f"network {fold}"), single=True)
