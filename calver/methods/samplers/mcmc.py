"""ABC by Markov chain Monte Carlo (Marjoram et al. 2003)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from calver.core.posterior import Posterior
from calver.core.seeds import Seed
from calver.core.validate import whole_number
from calver.methods.samplers import base
from calver.methods.samplers.engine.chains import FEWEST_STEPS, Chains, count_chains, pilot, starts
from calver.methods.samplers.engine.distances import matches
from calver.methods.samplers.engine.kernels import covariance_factor


@dataclass(eq=False, kw_only=True)
class MCMCABC(base.ABCSampler):
    """Metropolis chains whose likelihood is the share of `replicates` runs within `tolerance`.

    A pilot ABC-SMC run, paid from the budget, finds starting points, a step size and, if none is
    given, the tolerance. `refresh=True` estimates the current point anew at each step: the chains
    stick less, and are biased.

    `info` has the `tolerance`, `stop_reason`, `failed_runs`, `acceptance` and `longest_stay`.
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
        """The posterior for one data set."""
        step_runs = self.replicates * (1 + self.refresh)
        chains = count_chains(self.chains, self.budget, step_runs)
        with self._running(data, seed) as runner:
            target, share = self._target(runner), 0.1 if self.tolerance is None else 0.5
            last = pilot(runner, target, share, FEWEST_STEPS * chains * step_runs)[-1]
            tolerance = last.tolerance if self.tolerance is None else target

            def estimate(points: np.ndarray) -> np.ndarray:
                distances, _ = runner.run(runner.spaces[0].theta(points), self.replicates)
                with np.errstate(divide="ignore"):
                    return np.log(matches(distances, tolerance).mean(axis=1))

            weights, points = last.weights(tolerance), last.particles.points
            matched = weights.any()
            first = starts(points, weights if matched else last.weights(), chains, runner.rng)
            self._warn_if_loose(runner, last, last.draws(runner))
            # All that is known of a start is that one run matched, or that it did not.
            known = np.full(chains, -np.log(self.replicates) if matched else -np.inf)
            walk = Chains(runner, estimate, self.replicates, first, known, self.refresh)
            return walk.sample(covariance_factor(points, last.weights()), tolerance, {})
