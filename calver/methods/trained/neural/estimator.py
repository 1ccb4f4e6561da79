"""All that is learned from one view of the training runs, as plain arrays, and its posteriors.

The arrays come in groups, whose names are those of saved files: `features` describe a data set,
`density` is the posterior given those, and `walls` is the probability that a run succeeds.
"""

from functools import partial

import numpy as np
from scipy import stats

from calver.compute.cache import map_chunks
from calver.compute.storage import Arrays, PathLike
from calver.core.features import Described, Features
from calver.core.inputs.data_sets import usable_sets
from calver.core.layout import DataLayout
from calver.core.prior import Prior
from calver.core.seeds import child, generator
from calver.core.simulations import Simulations
from calver.methods.failure_region import FailureRegion
from calver.methods.trained.base import layout_of, require_enough
from calver.methods.trained.neural import density
from calver.methods.trained.neural.density import Density, Mixture

_SUCCESS = Prior({"success": stats.bernoulli(0.5)})
_SUCCESSES_GIVEN_UP = 0.001
_FAR = 1.0  # beyond the range of a feature, in about its sd
_BLOCK = 4096


class Estimator:
    """The posterior of any data set, from the arrays that `learn` makes."""

    def __init__(self, arrays: Arrays, prior: Prior) -> None:
        self.arrays = arrays
        self.prior = prior
        self._features = Features(unprefixed("features", arrays))
        self._density = Density(unprefixed("density", arrays), prior)

    def given(self, observed: np.ndarray) -> tuple[Mixture, bool]:
        """For a stack of one data set: its posterior, and whether it lies far from the runs."""
        x = self._features(observed)
        values = x.standardised[0]
        low, high = self.arrays["range"]
        far = np.any(np.maximum(low - values, values - high) > _FAR)
        return self._density.given(x), bool(far)

    def where_runs_succeed(self, theta: np.ndarray) -> np.ndarray:
        """The rows of `theta` that lie outside any region where runs fail."""
        if "least_chance" not in self.arrays:
            return theta
        probabilities = _success_probabilities(self.arrays, self.prior, theta)
        return theta[probabilities >= self.arrays["least_chance"]]


def learn(
    train: Simulations, outputs: np.ndarray, layout: DataLayout, seed: int, cache: PathLike | None
) -> Estimator:
    """`outputs` are the data of `train`, as a view shows them."""

    def trained(x: Described, prior: Prior, theta: np.ndarray) -> Arrays:
        work = partial(density.learn, x, prior, theta)
        seeds = [child(seed, "network")]
        return next(map_chunks(work, seeds, cache=cache, workers=1, replay=False))

    usable = usable_sets(outputs)
    require_enough(len(usable))
    if len(usable) < len(train):
        outputs = outputs[usable]
    theta = train.theta[usable]

    features = Features.learn(outputs, layout_of(outputs, layout))
    x = features(outputs)
    values = x.standardised
    arrays = {"usable": np.array(len(usable)), "range": np.array([values.min(0), values.max(0)])}
    arrays |= prefixed("features", features.arrays)
    arrays |= prefixed("density", trained(x, train.prior, theta))

    # A mixture spills into a region where runs fail, so a second network learns that region.
    worked = np.isin(np.arange(len(train)), usable)
    if FailureRegion(train.theta, ~worked).exists:
        x = _as_features(train.prior, train.theta)
        arrays |= prefixed("walls", trained(x, _SUCCESS, 1.0 * worked[:, None]))
        probabilities = _success_probabilities(arrays, train.prior, theta)
        arrays["least_chance"] = np.quantile(probabilities, _SUCCESSES_GIVEN_UP)
    return Estimator(arrays, train.prior)


def prefixed(group: str, arrays: Arrays) -> Arrays:
    return {f"{group}.{name}": array for name, array in arrays.items()}


def unprefixed(group: str, arrays: Arrays) -> Arrays:
    """The arrays of one group; the inverse of `prefixed`."""
    prefix = f"{group}."
    return {name.removeprefix(prefix): x for name, x in arrays.items() if name.startswith(prefix)}


def _success_probabilities(arrays: Arrays, prior: Prior, theta: np.ndarray) -> np.ndarray:
    success = Density(unprefixed("walls", arrays), _SUCCESS)
    blocks = np.split(theta, range(_BLOCK, len(theta), _BLOCK))
    return np.concatenate(
        [success.probability(_as_features(prior, rows), np.ones((len(rows), 1))) for rows in blocks]
    )


def _as_features(prior: Prior, theta: np.ndarray) -> Described:
    """Both normal scores and values, since a region's edge is often straight in one of them."""
    lower, median, upper = np.array([p.ppf([0.25, 0.5, 0.75]) for p in prior.values()]).T
    spread = np.where(upper > lower, upper - lower, 1)
    values = 3 * np.arcsinh((theta - median) / (2 * spread))
    # The score of a discrete parameter, or of one that others determine, holds noise.
    normal = np.where(prior.latent.discrete, values, prior.to_normal(theta, generator(0)))
    return Described(normal, np.hstack([normal, values]), np.empty((len(theta), 0)))
