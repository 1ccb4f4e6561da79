"""Rejection ABC, by tolerance or by budget."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from calver.core.posterior import Posterior
from calver.core.seeds import Seed
from calver.core.validate import number, whole_number
from calver.methods.diagnostics import warn_if_few
from calver.methods.samplers import base
from calver.methods.samplers.engine import reporting
from calver.methods.samplers.engine.distances import matches
from calver.methods.samplers.engine.particles import Proposal, collect
from calver.methods.samplers.engine.runner import Runner

ENOUGH = "enough particles are accepted"


@dataclass(eq=False, kw_only=True)
class RejectionABC(base.ABCSampler):
    """Draws from the prior, and keeps the draws whose runs come close to the data.

    With a `tolerance`, it accepts runs within it until it has `particles` or the budget is spent.
    Without one, it spends the budget and keeps the closest `particles`, or the share `keep`
    (by default 1%, but at least 50 where the budget allows). `adjust` adds regression adjustment.

    `info` has the `tolerance`, `stop_reason`, `acceptance`, `failed_runs` and each draw's
    `distances`. Keeping the closest runs always gives a posterior: read the tolerance.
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
        """The posterior for one data set."""
        with self._running(data, seed) as runner:
            if self._aimed() and not self.adjust:
                runner.n_kept = 0  # there may be very many, and nothing reads them
            tolerance, wanted, alone = self._target(runner), self._wanted(), np.ones(1)
            loosest = np.full(1, np.inf) if self.tolerance is None else tolerance
            prior = Proposal(runner.spaces, alone, [None])
            kept = collect(runner, prior, alone, wanted, tolerance, loosest=loosest)
        if kept is None:
            raise reporting.no_match(runner, tolerance)
        distances = kept.particles.distances[:, 0]
        reason = ENOUGH if matches(distances, tolerance).sum() == wanted else reporting.BUDGET_SPENT
        if self.particles and len(distances) < wanted:
            reporting.warn_of_shortfall(
                f"only {len(distances):,} of {wanted:,} particles were found: {reason}"
            )
        info = reporting.report(runner, reason, kept.tolerance) | {
            "acceptance": kept.acceptance,
            "distances": distances[:, 0] if len(tolerance) == 1 else distances,
        }
        draws, info["adjusted"] = self._final_draws(runner, kept, 0, self.adjust, self.adjust)
        self._warn_if_loose(runner, kept, draws)
        posterior = Posterior(self.prior, draws, simulations_used=runner.used, info=info)
        warn_if_few(posterior)
        return posterior

    def _adapts(self) -> bool:
        return False

    def _wanted(self) -> int:
        if self.keep is not None:
            return round(self.keep * self.budget)
        if self.tolerance is not None:
            return self.particles or self.budget
        return self.particles or max(self.budget // 100, min(self.budget // 4, 50), 1)

    def _check_against(self, runner: Runner) -> None:
        super()._check_against(runner)
        if self.adjust:
            base.require_kept_outputs(runner, "regression adjustment")
        if self.tolerance is None and runner.n_tolerances > 1:
            raise ValueError(
                f"{runner.n_tolerances} distances give no single ranking; pass a tolerance for "
                "each, or use distance='union' or SMCABC"
            )
