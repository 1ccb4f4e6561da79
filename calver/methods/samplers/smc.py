"""ABC by sequential Monte Carlo."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from calver.compute.memory import fits_in_memory
from calver.core.posterior import Posterior
from calver.core.seeds import Seed
from calver.core.validate import number, one_of, whole_number
from calver.methods.diagnostics import warn_if_few
from calver.methods.samplers import base
from calver.methods.samplers.engine import reporting
from calver.methods.samplers.engine.generations import KERNELS, REACHED, Plan
from calver.methods.samplers.engine.particles import Generation
from calver.methods.samplers.engine.runner import Runner
from calver.methods.samplers.engine.space import Space

_MOST_FOR_STEPS = 5  # parameters; with more, steps from parents give ever less even weights


@dataclass(eq=False, kw_only=True)
class SMCABC(base.ABCSampler):
    """Moves weighted `particles` through falling tolerances, down to `tolerance` at the lowest.

    `schedule` is "quantile" (the share `shrink` of each generation meets the next tolerance),
    "geometric" (each is `shrink` times the last) or a list. `generations` caps their number.
    `kernel` is "neighbours", "local" (locally optimal), "gaussian", "uniform" or "global".
    Only "global" keeps the weights even among many parameters, and it needs more runs.
    `replicates` is the number of runs for each proposal.
    `adjust` ends with regression adjustment. By default that happens if you give no tolerance,
    region or distance function, and the particles' outputs surround the data. Even when asked
    for, it is left out where it would blur the posterior or cross a constraint.
    `region`, such as a history match, cuts the prior down to `region.non_implausible(theta)`;
    `region.sample(n, seed)` must draw from that cut prior.

    `info` has the final `tolerance`, `stop_reason`, `failed_runs` and `adjusted`, and for each
    generation `history_tolerance`, `_acceptance`, `_ess`, `_runs`, `_theta`, `_weights` and
    (for at most 512 outputs) `_outputs`. The manual has the other keywords.
    """

    particles: int | None = None
    schedule: str | ArrayLike = "quantile"
    shrink: float = 0.5
    generations: int | None = None
    kernel: str = "neighbours"
    replicates: int = 1
    adjust: bool | None = None
    region: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of("kernel", self.kernel, KERNELS)
        number("shrink", self.shrink, 0.01, 0.99)
        whole_number("replicates", self.replicates)
        if self.generations is not None:
            whole_number("generations", self.generations)
        if self.particles is not None:
            whole_number("particles", self.particles, minimum=2)
        if self._size() * self.replicates > self.budget:
            raise ValueError(
                f"{self._size():,} particles with {self.replicates} run(s) each exceed the budget "
                f"of {self.budget:,}; raise the budget or ask for fewer"
            )
        kernel_bytes = 32 * self._size() * len(self.prior) ** 2
        fits_in_memory(f"{self._size():,} particles", kernel_bytes, "ask for fewer")
        if isinstance(self.schedule, str):
            one_of("schedule", self.schedule, ("quantile", "geometric"))
        else:
            self._listed()
        if self.region is not None and not (
            hasattr(self.region, "non_implausible") and hasattr(self.region, "sample")
        ):
            raise TypeError(
                "region must have non_implausible(theta) and sample(n, seed), as the result of "
                f"calver.history_match does; got {self.region!r}"
            )
        self._space()  # checks the region against the prior

    def __call__(self, data: ArrayLike, seed: Seed = None) -> Posterior:
        """The posterior for one data set."""
        with self._running(data, seed) as runner:
            history, info = self._evolve(runner, np.ones(1))
        info["history_theta"] = np.array([g.draws(runner) for g in history])
        info["history_weights"] = np.array([g.weights() for g in history])
        if runner.has_few_outputs:
            info["history_outputs"] = np.array([g.matched_outputs() for g in history])
        posterior = self._posterior(runner, history[-1], 0, info)
        self._warn_if_loose(runner, history[-1], posterior.draws)
        collapses = len(self.prior) > _MOST_FOR_STEPS and self.kernel != "global"
        warn_if_few(posterior, "pass kernel='global', or " * collapses + "raise the budget")
        return posterior

    def _posterior(
        self, runner: Runner, last: Generation, model: int, info: dict[str, Any]
    ) -> Posterior:
        adjust = self._adjusts(runner, last, model)
        draws, adjusted = self._final_draws(runner, last, model, adjust, bool(self.adjust))
        return Posterior(
            runner.spaces[model].prior,
            draws,
            weights=last.weights()[last.particles.model == model],
            simulations_used=runner.used,
            info=info | {"adjusted": adjusted},
        )

    def _aimed(self) -> bool:
        return self.tolerance is not None or not isinstance(self.schedule, str)

    def _evolve(
        self, runner: Runner, model_prior: np.ndarray
    ) -> tuple[list[Generation], dict[str, Any]]:
        schedule: str | np.ndarray
        if isinstance(self.schedule, str):
            schedule, floor = self.schedule, self._target(runner)
        else:
            rows = [base.for_each_distance(row, runner.n_tolerances) for row in self._listed()]
            schedule = np.maximum(rows, self._target(runner))
            floor = schedule[-1]
        history, reason = Plan(
            self._size(),
            floor,
            schedule,
            self.shrink,
            self.kernel,
            self.replicates,
            self.generations,
            model_prior,
        ).run(runner)

        last = history[-1]
        if len(last.particles) < self._size():
            reporting.warn_of_shortfall(
                f"only {len(last.particles):,} of {self._size():,} particles were found: {reason}"
            )
        elif (
            reason != REACHED
            and len(history) != self.generations
            and (self._aimed() or len(history) < 2)
        ):
            reporting.warn_of_shortfall(
                f"stopped in generation {len(history)} at tolerance "
                f"{reporting.shown(last.tolerance)}, short of {reporting.shown(floor)}: {reason}"
            )
        tolerances = np.array([g.tolerance for g in history])
        return history, reporting.report(runner, reason, last.tolerance) | {
            "history_tolerance": tolerances[:, 0] if len(floor) == 1 else tolerances,
            "history_acceptance": np.array([g.acceptance for g in history]),
            "history_ess": np.array([1 / np.sum(g.weights() ** 2) for g in history]),
            "history_runs": np.array([g.runs for g in history]),
        }

    def _adjusts(self, runner: Runner, last: Generation, model: int = 0) -> bool:
        if self.adjust is not None:
            return bool(self.adjust)
        # A draw could leave the region, and a user's distance may ignore some outputs on purpose.
        excluded = self._aimed() or self.region is not None or callable(self.distance)
        if excluded or not runner.has_few_outputs:
            return False
        offsets = runner.offsets(last.matched_outputs()[last.particles.model == model])
        return bool(((offsets.min(axis=0) <= 0) & (offsets.max(axis=0) >= 0)).all())

    def _size(self) -> int:
        affordable = self.budget // self.replicates
        return self.particles or max(min(affordable // 20, 2000), min(affordable // 4, 50), 2)

    def _listed(self) -> np.ndarray:
        listed = np.atleast_1d(base.as_tolerances("schedule", self.schedule))
        if (listed[1:] > listed[:-1]).any():
            raise ValueError(f"the tolerances of a schedule must fall, not {self.schedule}")
        return listed

    def _space(self) -> Space:
        return Space(self.prior, self.region)

    def _check_against(self, runner: Runner) -> None:
        super()._check_against(runner)
        if self.adjust:
            base.require_kept_outputs(runner, "regression adjustment")
