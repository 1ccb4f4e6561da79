"""Wood's (2010) synthetic likelihood: the summaries are taken to be multivariate normal.

Some runs at θ give the mean μ(θ) and the covariance Σ(θ) of their summaries. The density of the
observed summaries under N(μ(θ), Σ(θ)) then stands for the likelihood in Metropolis chains.
"""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import ArrayLike

from calver.core.posterior import Posterior
from calver.core.seeds import Seed
from calver.core.validate import whole_number
from calver.methods.samplers.base import ABCSampler, Sampler
from calver.methods.samplers.engine.chains import Chains
from calver.methods.samplers.engine.kernels import covariance_factor
from calver.methods.samplers.engine.particles import Generation
from calver.methods.samplers.engine.runner import Runner


@dataclass(eq=False, repr=False, kw_only=True)
class SyntheticLikelihood(Sampler):
    """Metropolis chains on a normal density fitted to `replicates` runs at each proposal.

    There is no tolerance, but the summaries must be few and roughly normal. A pilot ABC-SMC run,
    paid from the budget, starts the chains.

    Parameters
    ----------
    simulator, prior, budget, summary, workers, executor, cache, on_error
        As in `MCMCABC`. The budget must be at least 20 × chains × replicates + 20.
    replicates : int, optional
        The number of runs for each proposal: by default four for each summary, and at least 20.
    chains : int, optional
        From 4 to 32 by default, as the budget allows.

    Examples
    --------
    >>> import calver
    >>> from scipy import stats
    >>> def total(theta, rng):
    ...     return rng.poisson(7 * theta)
    >>> fit = calver.SyntheticLikelihood(total, {"rate": stats.uniform(0, 30)}, 20_000)
    >>> posterior = fit([70], seed=1)
    >>> print(posterior.info["replicates"], posterior.quantile(0.5).round())
    20 [10.]
    """

    replicates: int | None = None
    chains: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.replicates is not None:
            whole_number("replicates", self.replicates)
        if self.chains is not None:
            whole_number("chains", self.chains)

    def __call__(self, data: ArrayLike, seed: Seed = None) -> Posterior:
        """The posterior for one data set.

        Parameters
        ----------
        data : array_like, DataFrame or dict
            The observed data, in the form of one run. NaN marks a missing entry.
        seed : int or numpy.random.Generator, optional
            The same seed gives the same posterior, on any workers.

        Returns
        -------
        Posterior
            With `chains`. Its `info` has the `stop_reason`, `failed_runs`, `replicates`,
            `acceptance` and `longest_stay`, the most steps spent at one point.
        """
        shared = {field.name: getattr(self, field.name) for field in fields(Sampler)}
        pilot_settings = ABCSampler(**shared, distance="union")
        with Runner([pilot_settings], data, seed) as runner:
            runner.require_few_outputs("the synthetic likelihood")
            observed = runner.observed.ravel()
            replicates = self._replicates_for(len(observed))
            chains = Chains(runner, self.chains, replicates)
            history = chains.pilot()

            # A count that never varies still has the variance of rounding.
            seen = np.vstack([history[0].matched_outputs(), observed])
            floor = np.where((seen % 1 == 0).all(axis=0), 1 / 12, (1e-6 * runner.scale) ** 2)

            def estimate(points: np.ndarray) -> np.ndarray:
                _, outputs = runner.run(points, replicates)
                return log_synthetic_likelihood(outputs, observed, floor)

            points = _adjusted_points(runner, history[-1])
            weights = history[-1].weights()
            chains.start(estimate, points, weights, known=None)
            posterior = chains.sample(covariance_factor(points, weights))
        posterior.info["replicates"] = replicates
        return posterior

    def _replicates_for(self, summaries: int) -> int:
        replicates = self.replicates or max(4 * summaries, 20)
        if replicates < summaries + 2:
            raise ValueError(
                f"{replicates} replicates cannot give a covariance of {summaries} summaries; "
                f"use at least {summaries + 2}, or a shorter summary="
            )
        return replicates


def log_synthetic_likelihood(
    outputs: np.ndarray, observed: np.ndarray, variance_floor: np.ndarray
) -> np.ndarray:
    """For `outputs` of shape (points, replicates, summaries). Failed runs count as misses."""
    _, replicates, k = outputs.shape
    worked = np.isfinite(outputs).all(axis=2, keepdims=True)
    n = np.maximum(worked.sum(axis=1), 2)
    mean = np.where(worked, outputs, 0).sum(axis=1) / n
    centred = np.where(worked, outputs - mean[:, None], 0)
    covariance = np.einsum("pra,prb->pab", centred, centred) / (n[:, None] - 1)

    factor = np.linalg.cholesky(covariance * (1 + 1e-10 * np.eye(k)) + np.diag(variance_floor))
    z = np.linalg.solve(factor, (observed - mean)[..., None])[..., 0]
    log_volume = np.log(np.sqrt(2 * np.pi) * np.diagonal(factor, axis1=1, axis2=2)).sum(axis=1)
    log_density = np.log(n[:, 0] / replicates) - log_volume - (z**2).sum(axis=1) / 2
    return np.where(n[:, 0] >= k + 2, log_density, -np.inf)


def _adjusted_points(runner: Runner, last: Generation) -> np.ndarray:
    """The pilot's points, brought nearer to the posterior by regression adjustment."""
    space = runner.spaces[0]
    points = last.particles.points
    latent = space.prior.to_latent(last.draws(runner, adjust=True))
    adjusted = np.where(space.prior.latent.discrete, points, latent)
    return np.where(np.isfinite(space.log_density(adjusted))[:, None], adjusted, points)
