"""Rejection ABC, by tolerance or by budget.

Draw θ from the prior, simulate at it, and keep θ if the run is within a distance ε of the data.
What is kept follows p(θ | distance ≤ ε), which tends to the posterior as ε falls to 0.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from calver.core.posterior import Posterior
from calver.core.seeds import Seed
from calver.core.validate import number, whole_number
from calver.methods.diagnostics import warn_if_few
from calver.methods.samplers.base import ABCSampler
from calver.methods.samplers.engine import reporting
from calver.methods.samplers.engine.distances import matches
from calver.methods.samplers.engine.particles import Collector
from calver.methods.samplers.engine.runner import Runner

ENOUGH = "enough particles are accepted"


@dataclass(eq=False, repr=False, kw_only=True)
class RejectionABC(ABCSampler):
    """Draws from the prior, and keeps the draws whose runs come close to the data.

    With a `tolerance`, it accepts runs within it until it has `particles` or the budget is spent.
    Without one, it spends the budget and keeps the closest runs. That always gives a posterior,
    so read the tolerance that it reports.

    Parameters
    ----------
    simulator, prior, budget, summary, workers, executor, cache, on_error
        As in `SMCABC`.
    distance, tolerance, discrepancy
        As in `SMCABC`. Several distances need a `tolerance`.
    particles : int, optional
        Stop at this many matches; with no tolerance, keep this many.
    keep : float, optional
        The share of the budget to keep, in place of `tolerance` and `particles`. With none of the
        three it is 1%, but at least 50 runs where the budget allows.
    adjust : bool, default False
        End with regression adjustment, unless it would blur the posterior or cross a constraint.

    Examples
    --------
    >>> import calver
    >>> from scipy import stats
    >>> def total(theta, rng):
    ...     return rng.poisson(7 * theta)
    >>> fit = calver.RejectionABC(total, {"rate": stats.gamma(2, scale=5)}, 4000, keep=0.05)
    >>> fit
    RejectionABC(simulator=total, prior=Prior(rate), budget=4000, keep=0.05)
    >>> posterior = fit([70], seed=1)
    >>> print(posterior.draws.shape, posterior.quantile(0.5).round())
    (200, 1) [10.]
    """

    particles: int | None = None
    keep: float | None = None
    adjust: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.keep is not None:
            if self.tolerance is not None or self.particles is not None:
                raise ValueError(f"keep={self.keep} replaces tolerance and particles; drop them")
            if number("keep", self.keep, 0, 1) * self.budget < 1:
                raise ValueError(f"keep={self.keep} of {self.budget:,} runs is none; raise either")
        if self.particles is not None and whole_number("particles", self.particles) > self.budget:
            raise ValueError(
                f"{self.particles:,} particles exceed the budget of {self.budget:,}; raise it"
            )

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
            Its `info` has the `tolerance`, `stop_reason`, `failed_runs`, `acceptance`, `adjusted`
            and each draw's `distances`.
        """
        wanted = self._wanted()
        with Runner([self], data, seed, may_adapt=False) as runner:
            target = runner.target
            if self.adjust:
                runner.require_few_outputs("regression adjustment")
            elif runner.aimed:
                runner.n_kept = 0  # there may be very many outputs, and nothing reads them
            if len(target) > 1 and not runner.aimed:
                raise ValueError(
                    f"{len(target)} distances give no single ranking; pass a tolerance for "
                    "each, or use distance='union' or SMCABC"
                )
            runner.find_scale()
            loosest = target if runner.aimed else np.full(1, np.inf)
            kept = Collector(runner, wanted).from_prior(target, loosest)
        if kept is None:
            raise reporting.no_match(runner, target)

        distances = kept.particles.distances[:, 0]
        reason = ENOUGH if matches(distances, target).sum() == wanted else reporting.BUDGET_SPENT
        if self.particles and len(distances) < wanted:
            reporting.warn_of_too_few(kept, wanted, reason)
        info = reporting.report(runner, reason, kept.tolerance)
        info["acceptance"] = kept.acceptance
        info["distances"] = distances[:, 0] if len(target) == 1 else distances

        posterior = reporting.posterior_of(runner, kept, info, bool(self.adjust))
        reporting.check_match(runner, kept, posterior.draws)
        warn_if_few(posterior)
        return posterior

    def _wanted(self) -> int:
        if self.keep is not None:
            return round(self.keep * self.budget)
        if self.tolerance is not None:
            return self.particles or self.budget
        return self.particles or max(self.budget // 100, min(self.budget // 4, 50), 1)
