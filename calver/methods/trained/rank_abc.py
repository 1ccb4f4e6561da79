"""The paper's method 2: ABC that weights training runs by the rank of their distance."""

import warnings

import numpy as np
from numpy.typing import ArrayLike

from calver.core.posterior import SmoothPosterior
from calver.core.prior import bounds, is_discrete
from calver.core.seeds import Seed, generator
from calver.core.simulations import Simulations
from calver.core.summaries import Summary
from calver.core.validate import number, one_of, positive
from calver.methods.trained.neighbours import FarFromSimulations, Neighbours

KERNELS = ("step", "linear", "exponential", "epanechnikov")


def rank_weights(kernel: str, centroid: float, n: int) -> np.ndarray:
    """Eq 5 for ranks 0 to n - 1, adding up to 1. Its centroid is at rank `centroid * n`."""
    d = np.arange(n) / (positive("centroid", centroid) * n)
    weights = {
        "step": 1.0 * (d < 2),
        "linear": 1 - d / 3,
        "exponential": np.exp(-d) * (d < 37),  # the rest is below float64's resolution
        "epanechnikov": 1 - (3 * d / 8) ** 2,
    }[one_of("kernel", kernel, KERNELS)].clip(0)
    return weights / weights.sum()


class RankABC:
    """Weights the runs nearest to the data, and smooths them with a boundary-corrected KDE.

    Distance is Euclidean between summaries; `summary=None` compares the data as they are.
    `centroid` is a share of the training set, and the kernel covariance is `bandwidth` squared
    times the weighted covariance. Runs whose summary holds NaN are left out and counted.
    """

    releases_gil = True

    def __init__(
        self,
        train: Simulations,
        summary: Summary | None = None,
        kernel: str = "epanechnikov",
        centroid: float = 0.001,
        bandwidth: float = 0.1,
    ) -> None:
        if not isinstance(train, Simulations) or not len(train):
            raise TypeError(f"train must be Simulations with runs in it, not {train!r:.80}")
        self.bandwidth = number("bandwidth", bandwidth, low=0)
        rank_weights(kernel, centroid, 1)  # refuse bad settings before the slow part
        self.prior, self.theta = train.prior, train.theta
        self.neighbours = Neighbours(train.data, summary)
        self.weights = np.trim_zeros(rank_weights(kernel, centroid, len(self.neighbours)))
        self._bounds, self._continuous = bounds(self.prior), ~is_discrete(self.prior)

    def __call__(self, data: ArrayLike, seed: Seed = None) -> SmoothPosterior:
        query = self.neighbours.summarised(np.asarray(data)[None])[0]
        rows, distances = self.neighbours.nearest(query, len(self.weights), generator(seed))
        if far := bool(distances[0] > 2 * self.neighbours.loneliest):
            warnings.warn(
                "the data lie far from every simulation: over twice as far from the nearest as "
                "simulations lie from theirs. Ranks give a posterior all the same; do not trust "
                "it before checking the model and the prior against the data",
                FarFromSimulations,
                stacklevel=2,
            )
        theta = self.theta[rows]
        spread = np.cov(theta.T, aweights=self.weights) if len(rows) > 1 else 0.0
        return SmoothPosterior(
            self.prior,
            theta,
            weights=self.weights,
            covariance=self.bandwidth**2 * spread * np.outer(self._continuous, self._continuous),
            bounds=self._bounds,
            simulations_used=len(self.theta),
            info={
                "neighbours": rows,
                "distances": distances,
                "far_from_simulations": far,
                "runs_with_nan": len(self.theta) - len(self.neighbours),
            },
        )
