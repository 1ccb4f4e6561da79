"""`NeuralFit`: reads the data, draws from what was learned, warns where it may be wrong, and saves.

A network q(θ | x) is fitted to pairs (θ, x) from the prior and the simulator, by maximising the
mean of log q(θ | x). The posterior p(θ | x) is what maximises that, for every x at once. So one
training serves any data set (Papamakarios and Murray 2016).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from calver.compute import storage
from calver.compute.memory import fits_in_memory
from calver.compute.notices import warn
from calver.core.inputs.data_sets import Data, incomplete_rows, listed, usable_sets
from calver.core.inputs.missing import MissingMask
from calver.core.inputs.observation import Observation
from calver.core.layout import axes_in_words, warn_if_guessed
from calver.core.posterior import Posterior
from calver.core.seeds import Seed, as_integer, generator
from calver.core.simulations import Simulations, from_stored, to_stored
from calver.core.summaries import Summary
from calver.core.validate import whole_number
from calver.methods.diagnostics import LooseMatchWarning
from calver.methods.trained.base import Trained, View, require_enough, warn_of_extrapolation
from calver.methods.trained.neural.density import Mixture
from calver.methods.trained.neural.estimator import Estimator, learn, prefixed, unprefixed

_MOST_PARAMETERS = 50
_DISAGREEMENT_ALARM = 0.6
_LOWEST_ACCEPTANCE = 0.5
_BLOCK = 20_000
_PROBES = 20


class NeuralFit(Trained[Estimator]):
    """A neural network that is trained once on simulations, and then gives any data's posterior.

    This is neural posterior estimation with a mixture density network. It takes any prior of 1 to
    50 free parameters. Data with missing entries start a new training, without those, once for
    each pattern. Print a fit to see which axis of the data it took for time.

    Parameters
    ----------
    train : Simulations
        At least 60 runs, and some thousands to do well. Failed runs condition the prior on
        success. Training does not start without 12 kB of free memory for each run.
    seed : int or numpy.random.Generator, optional
        The source of randomness for the training.
    summary : callable, optional
        A function of one data set, which replaces it before the built-in features are taken. It
        is seldom needed.
    cache : str or Path, optional
        A folder that keeps trained networks. An interrupted training starts again.

    Attributes
    ----------
    train : Simulations
    prior : Prior

    Examples
    --------
    >>> import calver
    >>> from scipy import stats
    >>> simulator = lambda theta, rng: rng.normal(theta[0], 1, 8)
    >>> train = calver.simulate(simulator, {"mean": stats.norm()}, 500, seed=1)
    >>> fit = calver.NeuralFit(train, seed=2)
    >>> fit
    NeuralFit(500 runs of mean; summary=None, seed=2; axis 0 is time)
    >>> fit([1.2, 0.1, 1.9, 0.7, 2.3, 1.5, -0.2, 1.4], seed=3).quantile(0.5).round()
    array([1.])
    """

    __not_in_cache_key__ = ("_cache",)
    _outdated_axes: tuple[int, ...] = ()  # what a loaded fit took for time, if the layout differs

    def __init__(
        self,
        train: Simulations,
        *,
        seed: Seed = None,
        summary: Summary | None = None,
        cache: storage.PathLike | None = None,
    ) -> None:
        super().__init__(train, summary)
        require_enough(len(train))
        free = len(self.prior) - len(self.prior.latent.fixed)
        if not 0 < free <= _MOST_PARAMETERS:
            raise ValueError(
                f"the prior has {free} free parameters; NeuralFit takes 1 to {_MOST_PARAMETERS}"
            )
        self._seed = as_integer(seed)
        self._cache = cache

        warn_if_guessed(self._layout)
        self._models  # noqa: B018  trains now, so that every copy on a worker has the network

    def __call__(self, data: Data, seed: Seed = None, draws: int = 4000) -> Posterior:
        """The posterior for one data set.

        It warns if the data lie outside the range of the runs, or if the networks' means differ
        by over 0.6 posterior sd.

        Parameters
        ----------
        data : array_like, DataFrame or dict
            Like one run, with NaN for what is missing.
        seed : int or numpy.random.Generator, optional
            The source of randomness for the draws.
        draws : int, default 4000
            How many draws the posterior holds.

        Returns
        -------
        Posterior
            Its `sample` makes new draws, as many as are wanted. Its `info` has
            `far_from_simulations`, `disagreement` and `runs_with_nan`.
        """
        whole_number("draws", draws)
        observed, estimator = self._observe(data)
        values = observed.values[None]
        if self._gaps is not None:  # the network has learnt to read gaps, so they are not filled
            values = self._plain_view(np.array([observed.data]))
        mixture, far = estimator.given(values)
        source = partial(_draw, estimator, mixture)
        theta, acceptance = source(draws, seed)

        disagreement = mixture.disagreement()
        if far:
            warn_of_extrapolation()
        elif disagreement > _DISAGREEMENT_ALARM or acceptance < _LOWEST_ACCEPTANCE:
            warn(
                "the networks disagree about these data, or put much of the posterior where runs "
                "fail, so it is probably too wide or off centre; simulate more runs",
                LooseMatchWarning,
            )

        info = {
            "far_from_simulations": far,
            "disagreement": disagreement,
            "runs_with_nan": len(self.train) - int(estimator.arrays["usable"]),
        }
        posterior = _NeuralPosterior(self.prior, theta, simulations_used=len(self.train), info=info)
        posterior.source = source
        return posterior

    def __repr__(self) -> str:
        axes = axes_in_words(self._layout)
        if self._outdated_axes:
            axes = f"axis {listed(self._outdated_axes)} was taken for time, but {axes}"
        where = "" if self.summary is None else "in the summary, "
        return self._in_words(f"seed={self._seed}; {where}{axes}")

    def save(self, path: storage.PathLike) -> None:
        """Write the networks to an .npz file, without pickle.

        The training runs are saved too, since data with missing entries need them.

        Parameters
        ----------
        path : str or Path
            The file. An old one is replaced only once the new one is whole.
        """
        header, arrays = to_stored(self.train)
        header |= {"seed": self._seed, "summary": self.summary is not None}
        arrays |= prefixed("learned", self._usual_model.arrays) | {"probe": self._probe()}
        storage.write(path, "neural fit", header, arrays)

    @classmethod
    def load(cls, path: storage.PathLike, *, summary: Summary | None = None) -> Self:
        """Read a file that `save` wrote, in this release or an earlier one.

        It warns if the fit took another axis for time than the layout of its runs has.

        Parameters
        ----------
        path : str or Path
            The file.
        summary : callable, optional
            A file holds no code, so a fit that had a summary must be given it again.

        Returns
        -------
        NeuralFit
            It gives the posteriors that it gave when it was saved.
        """
        fit = cls.__new__(cls)
        fit._restore(path, summary)
        return fit

    def _restore(self, path: storage.PathLike, summary: Summary | None) -> None:
        """In place of `__init__`, which would train."""
        header, arrays = storage.read(path, "neural fit")
        super().__init__(from_stored(path, header, arrays), summary)
        self._seed = header["seed"]
        self._cache = None

        probe = arrays["probe"]
        if header["summary"] != (summary is not None) or not _agree(self._probe(), probe):
            wanted = "the same function as summary=" if header["summary"] else "no summary"
            raise ValueError(f"{path} was trained with another summary; pass {wanted}")

        learned = unprefixed("learned", arrays)
        if header["version"] == 1:
            learned["features.along"] = _axes_of_version_1(probe.shape[1:])
        self._models = {self._usual_view.key: Estimator(learned, self.prior)}
        self._warn_if_outdated(learned["features.along"].tolist(), probe.shape[1:])

    def _warn_if_outdated(self, along: list[int], shape: tuple[int, ...]) -> None:
        """The saved features cut data of this `shape` into series that run `along` these axes."""
        layout = self._layout
        expected = layout.row_axis if layout.time_axis is None else layout.time_axis
        if expected is None or layout.source == "guessed":
            return
        if [axis for axis in along if shape[axis] > 1 or axis == expected] == [expected]:
            return  # a further axis of length 1 changes nothing
        self._outdated_axes = tuple(along)
        summary = "" if self.summary is None else ", summary=fit.summary"
        warn(
            f"this fit took axis {listed(along)} of its data, of shape {shape}, for time, but "
            f"{axes_in_words(layout)}. Its posteriors may be too wide or off centre; train it "
            f"again with calver.NeuralFit(fit.train, seed={self._seed}{summary})"
        )

    def _build(self, view: View) -> Estimator:
        outputs = view.for_regression(self.train.data)
        return learn(self.train, outputs, self._layout, self._seed, self._cache)

    @cached_property
    def _gaps(self) -> tuple[np.ndarray, int] | None:
        """If the simulator leaves gaps of its own: where they occur, and the most in a run."""
        data = self.train.data
        usable = usable_sets(data)
        if not incomplete_rows(data)[usable].any():
            return None
        gaps = ~np.isfinite(data[usable])
        places = gaps.any(axis=0)
        if self._plain_view.row_axis is not None:
            places = places.any(self._plain_view.row_axis, keepdims=True)
        return places, gaps.reshape(len(gaps), -1).sum(axis=1).max()

    def _view(self, observed: Observation) -> View:
        """Gaps like the simulator's own are part of the data, and need no new training."""
        if self._gaps is None:
            return super()._view(observed)
        missing = np.isnan(np.asarray(observed.data))
        places, most = self._gaps
        if missing.sum() <= most and not np.any(missing & ~places):
            return self._plain_view
        return replace(self._plain_view, missing=MissingMask(missing, {}, np.nan))

    def _probe(self) -> np.ndarray:
        """The summaries of a few runs, by which `load` knows a wrong `summary`."""
        rows = usable_sets(self.train.data)[:_PROBES]
        return self._usual_view(self.train.data[rows]).astype(float)


class _NeuralPosterior(Posterior):
    """While it has its `source`, `sample` makes new draws. A saved copy has the draws alone."""

    source: Callable[[int, Seed], tuple[np.ndarray, float]] | None = None

    def sample(self, n: int, seed: Seed = None) -> np.ndarray:
        if self.source is None:
            return super().sample(n, seed)
        return self.source(whole_number("n", n), seed)[0]


def _draw(estimator: Estimator, mixture: Mixture, n: int, seed: Seed) -> tuple[np.ndarray, float]:
    """Draws from where runs succeed, by rejection, and the share that was accepted."""
    fits_in_memory(f"{n:,} draws", 24 * n * len(estimator.prior))
    rng = generator(seed)
    parts = []
    accepted = tried = 0
    while accepted < n:
        theta = mixture.sample(min(max(n - accepted, 200), _BLOCK), rng)
        parts.append(estimator.where_runs_succeed(theta))
        accepted += len(parts[-1])
        tried += len(theta)
        if tried > 2000 and accepted < tried / 200:
            raise ValueError(
                "the posterior lies where nearly every run fails; check the model and the prior "
                "against the data"
            )
    return np.concatenate(parts)[:n], accepted / tried


def _axes_of_version_1(shape: tuple[int, ...]) -> np.ndarray:
    """Its series ran along the last axis, unless the others together were longer."""
    if len(shape) > 1 and np.prod(shape[:-1]) > max(shape[-1], 8):
        return np.arange(len(shape) - 1)
    return np.array([max(len(shape) - 1, 0)])


def _agree(ours: np.ndarray, theirs: np.ndarray) -> bool:
    return ours.shape == theirs.shape and np.allclose(ours, theirs, 1e-6, 0, equal_nan=True)
