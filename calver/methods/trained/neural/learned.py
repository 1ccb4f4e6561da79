"""All that is learned from one view of the training runs, as plain arrays, and its posteriors."""

from collections.abc import Iterator
from functools import partial
from typing import Self

import numpy as np
from scipy import stats

from calver.compute.cache import map_chunks
from calver.compute.storage import Arrays, PathLike
from calver.core.features import Described, Features
from calver.core.inputs.data_sets import usable_sets
from calver.core.prior import Prior
from calver.core.seeds import child, generator
from calver.core.simulations import Simulations
from calver.methods.failure_region import FailureRegion
from calver.methods.trained.base import layout_of, require_enough
from calver.methods.trained.neural import density
from calver.methods.trained.neural.density import Density, Mixture

_SUCCESS = Prior({"success": stats.bernoulli(0.5)})
_SUCCESSES_GIVEN_UP = 0.001
_BEYOND = 1.0  # about an sd of the feature
_BLOCK = 4096


class Learned:
    def __init__(self, arrays: Arrays, prior: Prior) -> None:
        self.arrays, self._prior = arrays, prior
        self._features = Features(part(arrays, "features"))
        self._density = Density(part(arrays, "density"), prior)
        self.has_walls = "least_chance" in arrays

    @classmethod
    def of(cls, train: Simulations, outputs: np.ndarray, seed: int, cache: PathLike | None) -> Self:
        usable = usable_sets(outputs)
        require_enough(len(usable))
        outputs = outputs if len(usable) == len(train) else outputs[usable]
        features = Features.learn(outputs, layout_of(outputs, train))
        x = features(outputs)
        seen = x.standardised
        arrays = {"usable": np.array(len(usable)), "range": np.array([seen.min(0), seen.max(0)])}
        arrays |= within("features", features.arrays)
        arrays |= within("density", _trained(x, train.prior, train.theta[usable], seed, cache))
        worked = np.isin(np.arange(len(train)), usable)
        if not FailureRegion(train.theta, ~worked).exists:
            return cls(arrays, train.prior)

        # A mixture spills over a wall, so a second network learns where runs succeed.
        x = _as_features(train.prior, train.theta)
        arrays |= within("walls", _trained(x, _SUCCESS, 1.0 * worked[:, None], seed, cache))
        chances = cls(arrays, train.prior)._chances(train.theta[usable])
        return cls(
            arrays | {"least_chance": np.quantile(chances, _SUCCESSES_GIVEN_UP)}, train.prior
        )

    def given(self, observed: np.ndarray) -> tuple[Mixture, bool]:
        """The posterior, and whether the data lie far outside the range of the training runs."""
        x = self._features(observed[None])
        seen, (low, high) = x.standardised[0], self.arrays["range"]
        return self._density.given(x), bool(np.any(np.maximum(low - seen, seen - high) > _BEYOND))

    def inside(self, theta: np.ndarray) -> np.ndarray:
        """Which rows lie where runs succeed."""
        if not self.has_walls:
            return np.ones(len(theta), bool)
        return self._chances(theta) >= self.arrays["least_chance"]

    def _chances(self, theta: np.ndarray) -> np.ndarray:
        success = Density(part(self.arrays, "walls"), _SUCCESS)
        return np.concatenate(
            [
                success.chance(_as_features(self._prior, rows), np.ones((len(rows), 1)))
                for rows in _blocks(theta)
            ]
        )


def within(group: str, arrays: Arrays) -> Arrays:
    return {f"{group}.{name}": array for name, array in arrays.items()}


def part(arrays: Arrays, group: str) -> Arrays:
    prefix = f"{group}."
    return {name[len(prefix) :]: x for name, x in arrays.items() if name.startswith(prefix)}


def _trained(
    x: Described, prior: Prior, theta: np.ndarray, seed: int, cache: PathLike | None
) -> Arrays:
    learn = partial(density.learn, x, prior, theta)
    return next(map_chunks(learn, [child(seed, "network")], cache=cache, workers=1, replay=False))


def _as_features(prior: Prior, theta: np.ndarray) -> Described:
    """Both ranks and values, since a wall is often straight in one of them."""
    normal = prior.to_normal(theta, generator(0))
    quartiles = np.array([marginal.ppf([0.25, 0.5, 0.75]) for marginal in prior.values()]).T
    spread = np.where(quartiles[2] > quartiles[0], quartiles[2] - quartiles[0], 1)
    values = 3 * np.arcsinh((theta - quartiles[1]) / (2 * spread))
    normal = np.where(prior.discrete, values, normal)
    return Described(normal, np.hstack([normal, values]), np.empty((len(theta), 0)))


def _blocks(rows: np.ndarray) -> Iterator[np.ndarray]:
    return (rows[start : start + _BLOCK] for start in range(0, len(rows), _BLOCK))
