"""`NeuralFit`: reads the data, draws from what was learned, voices its doubts, and is saved."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from calver.compute import storage
from calver.compute.memory import fits_in_memory
from calver.compute.notices import warn
from calver.core.inputs.data_sets import as_numbers, incomplete_rows, usable_sets
from calver.core.inputs.missing import MissingMask
from calver.core.inputs.observation import Observation
from calver.core.posterior import Posterior
from calver.core.seeds import Seed, as_integer, generator
from calver.core.simulations import Simulations, from_stored, to_stored
from calver.core.summaries import Summary
from calver.core.validate import whole_number
from calver.methods.diagnostics import LooseMatchWarning
from calver.methods.trained.base import Trained, View, require_enough, warn_of_extrapolation
from calver.methods.trained.neural.density import Mixture
from calver.methods.trained.neural.learned import Learned, part, within

_MOST_PARAMETERS = 50
_DISAGREEMENT_ALARM = 0.6
_FEWEST_INSIDE = 0.5
_BLOCK, _PROBES = 20_000, 20


class NeuralFit(Trained):
    """A neural network that is trained once on simulations, and then gives any data's posterior.

    `summary` replaces each data set before the built-in features are taken; it is seldom needed.
    Failed runs condition the prior on success. Data with missing entries start a new training,
    without those, once for each pattern. `cache` is a folder that keeps trained networks.
    """

    __not_in_cache_key__ = ("_cache",)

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
        if not 0 < (free := len(self.prior) - len(self.prior.fixed)) <= _MOST_PARAMETERS:
            raise ValueError(
                f"the prior has {free} free parameters; NeuralFit takes 1 to {_MOST_PARAMETERS}"
            )
        self._seed, self._cache = as_integer(seed), cache
        self._models  # noqa: B018  trains now, so that every copy on a worker has the network

    def __call__(self, data: Any, seed: Seed = None, draws: int = 4000) -> Posterior:
        """The posterior for one data set. Its `sample` makes new draws, as many as are wanted."""
        whole_number("draws", draws)
        observed, learned = self._observe(data)
        if self._gaps is not None:
            observed = View(self.summary, self.train.layout.labels)(self._numbers(data)[None])[0]
        mixture, far = learned.given(observed)
        source = partial(_draw, learned, mixture)
        theta, inside = source(draws, seed)
        disagreement = mixture.disagreement()
        if far:
            warn_of_extrapolation()
        elif disagreement > _DISAGREEMENT_ALARM or inside < _FEWEST_INSIDE:
            warn(
                "the networks disagree about these data, or put much of the posterior where runs "
                "fail, so it is probably too wide or off centre; simulate more runs",
                LooseMatchWarning,
            )
        info = {
            "far_from_simulations": far,
            "disagreement": disagreement,
            "runs_with_nan": len(self.train) - int(learned.arrays["usable"]),
        }
        posterior = _Unlimited(self.prior, theta, simulations_used=len(self.train), info=info)
        posterior.source = source
        return posterior

    def save(self, path: storage.PathLike) -> None:
        """The training runs are saved too, since data with missing entries need them."""
        header, runs = to_stored(self.train)
        arrays = runs | within("learned", self._usual.arrays) | {"probe": self._probe()}
        header |= {"seed": self._seed, "summary": self.summary is not None}
        storage.write(path, "neural fit", header, arrays)

    @classmethod
    def load(cls, path: storage.PathLike, *, summary: Summary | None = None) -> Self:
        """A file holds no code, so a fit that had a `summary` must be given it again."""
        header, arrays = storage.read(path, "neural fit")
        fit = cls.__new__(cls)
        Trained.__init__(fit, from_stored(header, arrays), summary)
        fit._seed, fit._cache = header["seed"], None
        if header["summary"] != (summary is not None) or not _agree(fit._probe(), arrays["probe"]):
            wanted = "the same function as summary=" if header["summary"] else "no summary"
            raise ValueError(f"{path} was trained with another summary; pass {wanted}")
        if header["version"] == 1:
            arrays["learned.features.along"] = _axes_of_version_1(arrays["probe"].shape[1:])
        fit._models = {fit._usual_view.key: Learned(part(arrays, "learned"), fit.prior)}
        return fit

    def _build(self, view: View) -> Learned:
        outputs = view.for_regression(self.train.data)
        return Learned.of(self.train, outputs, self._seed, self._cache)

    @cached_property
    def _gaps(self) -> tuple[np.ndarray, int] | None:
        """If the simulator leaves gaps of its own: where they occur, and the most in a run."""
        data = self.train.data
        if not incomplete_rows(data)[usable := usable_sets(data)].any():
            return None
        gaps = ~np.isfinite(data[usable])
        return gaps.any(axis=0), gaps.reshape(len(gaps), -1).sum(axis=1).max()

    def _view(self, observed: Observation | None) -> View:
        """Gaps like the simulator's own are part of the data, and need no new training."""
        if self._gaps is None:
            return super()._view(observed)
        holes = None if observed is None else np.isnan(as_numbers(observed.data, "data"))
        places, most = self._gaps
        if holes is None or (holes.sum() <= most and not np.any(holes & ~places)):
            return super()._view(None)
        return View(self.summary, self.train.layout.labels, MissingMask(holes, {}, np.nan))

    def _probe(self) -> np.ndarray:
        rows = usable_sets(self.train.data)[:_PROBES]
        return self._usual_view(self.train.data[rows]).astype(float)


class _Unlimited(Posterior):
    """While it has its `source`, `sample` makes new draws. A saved copy has the draws alone."""

    source: Callable[[int, Seed], tuple[np.ndarray, float]] | None = None

    def sample(self, n: int, seed: Seed = None) -> np.ndarray:
        if self.source is None:
            return super().sample(n, seed)
        return self.source(whole_number("n", n), seed)[0]


def _draw(learned: Learned, mixture: Mixture, n: int, seed: Seed) -> tuple[np.ndarray, float]:
    """Draws from where runs succeed, and the share of the mixture that lies there."""
    fits_in_memory(f"{n:,} draws", 24 * n * len(mixture.names))
    rng, parts, found, tried = generator(seed), [], 0, 0
    while found < n:
        theta = mixture.sample(min(max(n - found, 200), _BLOCK), rng)
        parts.append(theta[learned.inside(theta)])
        found, tried = found + len(parts[-1]), tried + len(theta)
        if tried > 2000 and found < tried / 200:
            raise ValueError(
                "the posterior lies where nearly every run fails; check the model and the prior "
                "against the data"
            )
    return np.concatenate(parts)[:n], found / tried


def _axes_of_version_1(shape: tuple[int, ...]) -> np.ndarray:
    """Its series ran along the last axis, unless the others together were longer."""
    if len(shape) > 1 and np.prod(shape[:-1]) > max(shape[-1], 8):
        return np.arange(len(shape) - 1)
    return np.array([max(len(shape) - 1, 0)])


def _agree(ours: np.ndarray, theirs: np.ndarray) -> bool:
    return ours.shape == theirs.shape and np.allclose(ours, theirs, 1e-6, 0, equal_nan=True)
