"""Wood's (2010) synthetic likelihood: the summaries are taken to be multivariate normal."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from calver.core.posterior import Posterior
from calver.core.seeds import Seed
from calver.core.validate import whole_number
from calver.methods.samplers import base
from calver.methods.samplers.engine.chains import FEWEST_STEPS, Chains, count_chains, pilot, starts
from calver.methods.samplers.engine.kernels import covariance_factor
from calver.methods.samplers.engine.runner import Runner

_PILOT_SHARE = 0.1


@dataclass(eq=False, kw_only=True)
class SyntheticLikelihood(base.Sampler):
    """Metropolis chains on a normal density fitted to `replicates` runs at each proposal.

    The default is four replicates for each summary, and at least 20. There is no tolerance, but
    the summaries must be few and roughly normal. A pilot ABC-SMC run starts the chains.

    `info` has the `stop_reason`, `failed_runs`, `replicates`, `acceptance` and `longest_stay`.
    """

    replicates: int | None = None
    chains: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, value in (("replicates", self.replicates), ("chains", self.chains)):
            if value is not None:
                whole_number(name, value)

    def __call__(self, data: ArrayLike, seed: Seed = None) -> Posterior:
        """The posterior for one data set."""
        with self._running(data, seed) as runner:
            (replicates, chains), space = self._sizes(runner), runner.spaces[0]
            history = pilot(runner, np.zeros(1), _PILOT_SHARE, FEWEST_STEPS * chains * replicates)
            # A count that never varies still has the variance of rounding.
            seen = np.vstack([history[0].matched_outputs(), runner.observed.ravel()])
            floor = np.where((seen % 1 == 0).all(axis=0), 1 / 12, (1e-6 * runner.scale) ** 2)

            def estimate(points: np.ndarray) -> np.ndarray:
                _, outputs = runner.run(space.theta(points), replicates)
                return log_synthetic_likelihood(outputs, runner.observed.ravel(), floor)

            last, weights = history[-1], history[-1].weights()
            points = last.particles.points
            adjusted = np.where(self.prior.discrete, points, last.draws(runner, adjust=True))
            points = np.where(np.isfinite(space.log_density(adjusted))[:, None], adjusted, points)
            first = starts(points, weights, chains, runner.rng)
            walk = Chains(runner, estimate, replicates, first, estimate(first))
            return walk.sample(covariance_factor(points, weights), None, {"replicates": replicates})

    def _sizes(self, runner: Runner) -> tuple[int, int]:
        base.require_kept_outputs(runner, "the synthetic likelihood")
        k = runner.observed.size
        replicates = self.replicates or max(4 * k, 20)
        if replicates < k + 2:
            raise ValueError(
                f"{replicates} replicates cannot give a covariance of {k} summaries; "
                f"use at least {k + 2}, or a shorter summary="
            )
        return replicates, count_chains(self.chains, self.budget, replicates)

    def _check_against(self, runner: Runner) -> None:
        self._sizes(runner)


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
