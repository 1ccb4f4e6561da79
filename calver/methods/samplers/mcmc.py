"""ABC by Markov chain Monte Carlo (Marjoram et al. 2003).

The ABC likelihood of θ is the chance that a run at θ comes within the tolerance of the data. The
share of some runs that do so estimates it without bias, which is all that a Metropolis chain needs.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from calver.core.posterior import Posterior
from calver.core.seeds import Seed
from calver.core.validate import whole_number
from calver.methods.samplers.base import ABCSampler
from calver.methods.samplers.engine.chains import Chains, count_chains
from calver.methods.samplers.engine.distances import matches
from calver.methods.samplers.engine.kernels import covariance_factor
from calver.methods.samplers.engine.reporting import check_match
from calver.methods.samplers.engine.runner import Runner


@dataclass(eq=False, repr=False, kw_only=True)
class MCMCABC(ABCSampler):
    """Metropolis chains whose likelihood is the share of `replicates` runs within `tolerance`.

    A pilot ABC-SMC run, paid from the budget, finds starting points, a step size and, if none is
    given, the tolerance.

    Parameters
    ----------
    simulator, prior, budget, summary, workers, executor, cache, on_error
        As in `SMCABC`. A cache gets a file for each chain and step, so it suits only slow
        simulators.
    distance, tolerance, discrepancy
        As in `SMCABC`.
    replicates : int, default 1
        The number of runs for each proposal. With more, the chains stick less.
    refresh : bool, default False
        Estimate the current point anew at each step. The chains stick less, and are biased.
    chains : int, optional
        From 4 to 32 by default, as the budget allows.

    Examples
    --------
    >>> import calver
    >>> from scipy import stats
    >>> def total(theta, rng):
    ...     return rng.poisson(7 * theta)
    >>> fit = calver.MCMCABC(total, {"rate": stats.uniform(0, 30)}, 8000, replicates=4, chains=8)
    >>> posterior = fit([70], seed=1)
    >>> print(len(posterior.chains), posterior.quantile(0.5).round())
    8 [10.]
    """

    replicates: int = 1
    refresh: bool = False
    chains: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number("replicates", self.replicates)
        if self.chains is not None:
            whole_number("chains", self.chains)
        if not isinstance(self.refresh, bool):
            raise TypeError(f"refresh must be True or False, not {self.refresh!r}")
        count_chains(self.chains, self.budget, self.replicates * (1 + self.refresh))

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
            With `chains`. Its `info` has the `tolerance`, `stop_reason`, `failed_runs`,
            `acceptance` and `longest_stay`, the most steps spent at one point.
        """
        with Runner([self], data, seed) as runner:
            chains = Chains(runner, self.chains, self.replicates, self.refresh)
            last = chains.pilot()[-1]
            check_match(runner, last, last.draws(runner))
            tolerance = runner.target if runner.aimed else last.tolerance

            def estimate(points: np.ndarray) -> np.ndarray:
                distances, _ = runner.run(points, self.replicates)
                with np.errstate(divide="ignore"):
                    return np.log(matches(distances, tolerance).mean(axis=1))

            # All that is known of a start is that one run matched, or that it did not.
            points = last.particles.points
            weights = last.weights(tolerance)
            if weights.any():
                chains.start(estimate, points, weights, known=-np.log(self.replicates))
            else:
                chains.start(estimate, points, last.weights(), known=-np.inf)
            return chains.sample(covariance_factor(points, last.weights()), tolerance)
