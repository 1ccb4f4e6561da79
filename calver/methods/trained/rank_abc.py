"""The paper's method 2: ABC that weights training runs by the rank of their distance."""

from typing import Any, NamedTuple

import numpy as np

from calver.compute.notices import warn
from calver.core.posterior import Posterior, SmoothPosterior
from calver.core.seeds import Seed, generator
from calver.core.simulations import Simulations
from calver.core.summaries import Summary
from calver.core.validate import number, one_of, positive
from calver.methods.adjustment import entropy
from calver.methods.diagnostics import (
    FarFromSimulations,
    LooseMatchWarning,
    warn_if_few,
    warn_if_loose,
)
from calver.methods.failure_region import FailureRegion
from calver.methods.trained.base import Trained, View
from calver.methods.trained.neighbours import Neighbours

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


class RankABC(Trained):
    """Weights the runs nearest to the data, and smooths them with a boundary-corrected KDE.

    Distance is Euclidean between summaries; `summary=None` compares the data as they are.
    `centroid` is a share of the training set, and the kernel covariance is `bandwidth` squared
    times the weighted covariance. Failed runs are left out and counted; beside a region where runs
    fail, the draws are not smoothed. Each pattern of missing data gets a table of its own.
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
        super().__init__(train, summary)
        if not len(train):
            raise TypeError(f"train must be Simulations with runs in it, not {train!r:.80}")
        self.bandwidth = number("bandwidth", bandwidth, low=0)
        rank_weights(kernel, centroid, 1)  # refuse bad settings before the slow part
        self.theta, self._kernel, self._centroid = train.theta, kernel, centroid
        self._bounds, self._continuous = self.prior.bounds, ~self.prior.discrete
        self.weights = self._usual.weights

    def __getstate__(self) -> dict[str, Any]:
        # The tables are as large as the runs, and quicker to make again than to send.
        return {name: value for name, value in vars(self).items() if name != "_models"}

    @property
    def neighbours(self) -> Neighbours:
        return self._usual.neighbours

    def __call__(self, data: Any, seed: Seed = None) -> Posterior:
        """The posterior for one data set."""
        observed, (neighbours, weights, walls) = self._observe(data)
        rows, distances = neighbours.nearest(observed.ravel(), len(weights), generator(seed))
        theta = self.theta[rows]
        if far := not neighbours.is_usual_gap(distances[0] / 2):
            warn(
                "the data lie far from every simulation: over twice as far from the nearest as "
                "simulations lie from theirs. Ranks give a posterior all the same; do not trust "
                "it before checking the model and the prior against the data",
                FarFromSimulations,
            )
        elif distances[-1] > 0:
            advice = "simulate more runs, pass a shorter summary=, or use LearnedABC"
            warn_if_loose(theta, neighbours.offsets(rows, observed.ravel()), weights, advice)
        info = {
            "neighbours": rows,
            "distances": distances,
            "far_from_simulations": far,
            "runs_with_nan": len(self.theta) - len(neighbours),
        }
        details: dict[str, Any] = {
            "weights": weights,
            "simulations_used": len(self.theta),
            "info": info,
        }
        if walls.overlaps(theta):  # a kernel would spill over it
            posterior = Posterior(self.prior, theta, **details)
        else:
            covariance = self._covariance(theta, weights)
            posterior = SmoothPosterior(
                self.prior, theta, covariance=covariance, bounds=self._bounds, **details
            )
        warn_if_few(posterior, "simulate more runs, or raise centroid")
        return posterior

    def _build(self, view: View) -> "_Tables":
        neighbours = Neighbours(self.train.data, view)
        weights = np.trim_zeros(rank_weights(self._kernel, self._centroid, len(neighbours)))
        failed = np.isin(np.arange(len(self.theta)), neighbours.rows, invert=True)
        return _Tables(neighbours, weights, FailureRegion(self.theta, failed))

    def _covariance(self, theta: np.ndarray, weights: np.ndarray) -> np.ndarray:
        spread = np.cov(theta.T, aweights=weights) if len(theta) > 1 else 0.0
        covariance = self.bandwidth**2 * spread * np.outer(self._continuous, self._continuous)
        # The sd of a normal law with the draws' entropy is that of one mode, or across a ridge.
        if 0 < self.bandwidth < 0.5 and len(theta) >= 20 and self._continuous.any():
            smoothed = np.ix_(self._continuous, self._continuous)
            log_volume = np.linalg.slogdet(covariance[smoothed] / self.bandwidth**2)[1] / 2
            thinness = np.exp(entropy(theta[:, self._continuous], weights) - log_volume)
            if thinness < 1.5 * self.bandwidth:
                warn(
                    "the runs that were kept lie in modes or along a curve about as narrow as the "
                    "kernel, which blurs them; lower the bandwidth",
                    LooseMatchWarning,
                )
        return covariance


class _Tables(NamedTuple):
    neighbours: Neighbours
    weights: np.ndarray
    walls: FailureRegion
