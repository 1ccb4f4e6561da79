"""The paper's method 2: ABC that weights training runs by the rank of their distance.

The runs are ranked by how far their summaries lie from the data's. Run i gets a weight w_i that
falls with its rank, and the posterior is a kernel density estimate over their parameters:

    p(θ | data) ≈ Σ w_i Normal(θ; θ_i, bandwidth² Cov_w(θ))

Each kernel is cut off at the prior's bounds, and rescaled to keep its weight.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from calver.compute.notices import warn
from calver.core.inputs.data_sets import Data
from calver.core.posterior import Posterior, SmoothPosterior
from calver.core.prior import Prior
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
    """The weights that `RankABC` gives to runs, from the nearest to the farthest (Eq 5).

    Parameters
    ----------
    kernel : {"step", "linear", "exponential", "epanechnikov"}
        How the weights fall with the rank.
    centroid : float
        The weighted mean rank, as a share of `n`.
    n : int
        The number of runs.

    Returns
    -------
    ndarray
        Shape (n,), adding up to 1.

    Examples
    --------
    >>> from calver.methods.trained.rank_abc import rank_weights
    >>> rank_weights("step", centroid=0.25, n=8)
    array([0.25, 0.25, 0.25, 0.25, 0.  , 0.  , 0.  , 0.  ])
    """
    rank = np.arange(n) / (positive("centroid", centroid) * n)  # in units of the centroid
    shapes = {
        "step": 1.0 * (rank < 2),
        "linear": 1 - rank / 3,
        "exponential": np.exp(-rank) * (rank < 37),  # the rest is below float64's resolution
        "epanechnikov": 1 - (3 * rank / 8) ** 2,
    }
    weights = shapes[one_of("kernel", kernel, KERNELS)].clip(0)
    return weights / weights.sum()


class _Search(NamedTuple):
    """What is kept for one view of the training runs."""

    neighbours: Neighbours
    weights: np.ndarray
    failures: FailureRegion


class RankABC(Trained[_Search]):
    """The paper's method 2: weights the runs nearest to the data, and smooths them with a KDE.

    The kernel density estimate (KDE) is corrected at the prior's bounds. Where it could leave the
    prior in another way, the draws are not smoothed: for a discrete parameter, a prior with gaps,
    every dependent parameter of a prior that holds a Dirichlet, and beside a region where runs
    fail. Each pattern of missing data gets a table of summaries of its own.

    Parameters
    ----------
    train : Simulations
        The runs. Failed ones are left out and counted.
    summary : callable, optional
        A function of one data set. Distance is Euclidean between summaries, and by default
        between the data themselves, once any unordered rows are sorted. A summary gets sorted
        rows only if the layout states that they are unordered.
    kernel : {"epanechnikov", "step", "linear", "exponential"}, default "epanechnikov"
        How the weights fall with the rank of the distance.
    centroid : float, default 0.001
        The weighted mean rank, as a share of the training set.
    bandwidth : float, default 0.1
        The KDE's covariance is its square times the weighted covariance of the kept runs.

    Attributes
    ----------
    train : Simulations
    prior : Prior
    theta : ndarray
        The runs' parameters.
    weights : ndarray
        Those of the kept runs, nearest first.

    Examples
    --------
    >>> import calver
    >>> from scipy import stats
    >>> simulator = lambda theta, rng: rng.normal(theta[0], 1)
    >>> train = calver.simulate(simulator, {"mean": stats.norm()}, 3000, seed=1)
    >>> fit = calver.RankABC(train, kernel="step", centroid=0.01)
    >>> fit
    RankABC(3,000 runs of mean; summary=None, kernel='step', centroid=0.01, bandwidth=0.1)
    >>> fit(2.0, seed=2).quantile(0.5).round()
    array([1.])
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
        self._kernel = kernel
        self._centroid = centroid

        self.theta = train.theta
        self._bounds = self.prior.bounds
        self._smoothed = _can_be_smoothed(self.prior, self.theta)
        self.weights = self._usual_model.weights

    def __getstate__(self) -> dict[str, object]:
        # The tables are as large as the runs, and quicker to make again than to send.
        return {name: value for name, value in vars(self).items() if name != "_models"}

    def __repr__(self) -> str:
        return self._in_words(
            f"kernel={self._kernel!r}, centroid={self._centroid}, bandwidth={self.bandwidth}"
        )

    @property
    def neighbours(self) -> Neighbours:
        """The runs' summaries, searchable by distance. Its length is the number of usable runs."""
        return self._usual_model.neighbours

    def __call__(self, data: Data, seed: Seed = None) -> Posterior:
        """The posterior for one data set.

        Parameters
        ----------
        data : array_like, DataFrame or dict
            Like one run, with NaN for what is missing.
        seed : int or numpy.random.Generator, optional
            Breaks ties between runs that are equally near.

        Returns
        -------
        Posterior
            The kept runs as weighted draws. Its `info` has their rows in `train` as `neighbours`,
            their `distances`, `far_from_simulations` and `runs_with_nan`.
        """
        observed, (neighbours, weights, failures) = self._observe(data)
        query = observed.values.ravel()
        rows, distances = neighbours.nearest(query, len(weights), generator(seed))
        theta = self.theta[rows]

        far = not neighbours.is_usual_gap(distances[0] / 2)
        if far:
            warn(
                "the data lie far from every simulation: over twice as far from the nearest as "
                "simulations lie from theirs. Ranks give a posterior all the same; do not trust "
                "it before checking the model and the prior against the data",
                FarFromSimulations,
            )
        elif distances[-1] > 0:
            advice = "simulate more runs, pass a shorter summary=, or use LearnedABC"
            warn_if_loose(theta, neighbours.offsets(rows, query), weights, advice)

        info = {
            "neighbours": rows,
            "distances": distances,
            "far_from_simulations": far,
            "runs_with_nan": len(self.theta) - len(neighbours),
        }
        make: Callable[..., Posterior] = Posterior
        if not failures.overlaps(theta):  # or else a kernel would spill into that region
            covariance = self._covariance(theta, weights)
            make = partial(SmoothPosterior, covariance=covariance, bounds=self._bounds)
        posterior = make(
            self.prior, theta, weights=weights, simulations_used=len(self.theta), info=info
        )
        warn_if_few(posterior, "simulate more runs, or raise centroid")
        return posterior

    def _build(self, view: View) -> _Search:
        neighbours = Neighbours(self.train.data, view)
        weights = np.trim_zeros(rank_weights(self._kernel, self._centroid, len(neighbours)))
        failed = np.isin(np.arange(len(self.theta)), neighbours.rows, invert=True)
        return _Search(neighbours, weights, FailureRegion(self.theta, failed))

    def _covariance(self, theta: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The kernel's. It warns if that is as wide as the detail of the draws."""
        smoothed = self._smoothed
        spread = np.cov(theta.T, aweights=weights) if len(theta) > 1 else 0.0
        covariance = self.bandwidth**2 * spread * np.outer(smoothed, smoothed)

        # The sd of a normal with the draws' entropy is that of one mode, or across a ridge.
        if 0 < self.bandwidth < 0.5 and len(theta) >= 20 and smoothed.any():
            block = covariance[np.ix_(smoothed, smoothed)]
            log_volume = np.linalg.slogdet(block / self.bandwidth**2)[1] / 2
            relative_width = np.exp(entropy(theta[:, smoothed], weights) - log_volume)
            if relative_width < 1.5 * self.bandwidth:
                warn(
                    "the runs that were kept lie in modes or along a curve about as narrow as the "
                    "kernel, which blurs them; lower the bandwidth",
                    LooseMatchWarning,
                )
        return covariance


def _can_be_smoothed(prior: Prior, theta: np.ndarray) -> np.ndarray:
    """Which parameters stay inside the prior under a kernel that is cut off at their bounds."""
    smoothed = ~prior.discrete
    if prior.latent.fixed != prior.fixed:  # shares would no longer add up to 1
        smoothed &= ~np.isin(list(prior), prior.dependent)

    # A histogram may have empty bins, between the runs or just beyond them.
    for j, marginal in enumerate(prior.values()):
        if smoothed[j]:
            low, high = marginal.support()
            grid = theta[:, j].min() + np.ptp(theta[:, j]) * np.linspace(-0.05, 1.05, 500)
            with np.errstate(divide="ignore"):
                smoothed[j] = np.all(marginal.logpdf(grid[(low < grid) & (grid < high)]) > -np.inf)
    return smoothed
