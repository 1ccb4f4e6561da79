"""ABC by sequential Monte Carlo.

At a small tolerance, rejection ABC wastes nearly every run. So the tolerance falls in steps, and
each generation proposes near the last one's particles θⱼ, by a kernel K. The importance weight

    w(θ) = p(θ) / Σⱼ wⱼ K(θ | θⱼ)

makes up for not having proposed from the prior p.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from calver.compute.memory import fits_in_memory
from calver.compute.notices import warn
from calver.core.posterior import Posterior
from calver.core.seeds import Seed
from calver.core.validate import number, one_of, whole_number
from calver.methods.diagnostics import warn_if_few
from calver.methods.samplers.base import ABCSampler, as_tolerances
from calver.methods.samplers.engine import reporting
from calver.methods.samplers.engine.generations import KERNELS, REACHED, Sequential
from calver.methods.samplers.engine.particles import Generation
from calver.methods.samplers.engine.runner import Runner, for_each_distance
from calver.methods.samplers.engine.space import Region, Space

_MOST_FOR_STEPS = 5  # parameters; with more, steps from parents give ever less even weights


@dataclass(eq=False, repr=False, kw_only=True)
class SMCABC(ABCSampler):
    """Moves weighted `particles` through falling tolerances, down to `tolerance` at the lowest.

    It is the sampler to start with. Add `distance="union"` if the outputs differ in scale.

    Parameters
    ----------
    simulator : callable
        `simulator(theta, rng)` returns one data set.
    prior : Prior or dict
        Any prior: its parameters may be dependent, discrete or fixed.
    budget : int, default 10_000
        The most runs in one fit, pilots included. It is never passed.
    summary : callable, optional
        A function of one data set, applied to the runs and to the data.
    workers, executor
        As in `simulate_at`. They never change the result.
    cache : str or Path, optional
        A folder. A repeated call with the same data and seed resumes, mid-generation too.
    on_error : {"raise", "fail"}, default "raise"
        With "fail", a run that raises counts as failed.
    distance : str or callable, default "euclidean"
        Or "wmape"; "union", which is Euclidean with each output divided by its spread under the
        prior or, with no tolerance, by its noise in the last generation; "intersection", which is
        an absolute error for each output; or `f(simulated, observed)`, giving one number or more.
    tolerance : float or array_like, optional
        A run matches if its distance is at most this. One number, or one for each distance. By
        default it is whatever the budget reaches.
    discrepancy : {"uniform", "gaussian"}, default "uniform"
        "gaussian" is generalised ABC: the tolerance ε is a standard deviation, and a run at
        distance d matches with probability exp(−d² / 2ε²).
    particles : int, optional
        The size of a generation: by default a twentieth of the budget, from 50 to 2,000.
    schedule : {"quantile", "geometric"} or array_like, default "quantile"
        With "quantile", the share `shrink` of each generation meets the next tolerance. With
        "geometric", each tolerance is `shrink` times the last. Or a list of falling tolerances.
    shrink : float, default 0.5
        The quantile, or the geometric factor.
    generations : int, optional
        The most generations.
    kernel : {"neighbours", "local", "gaussian", "uniform", "global"}, default "neighbours"
        How particles are perturbed; "local" is the locally optimal kernel. Only "global" keeps
        the weights even among many parameters, and it needs more runs.
    replicates : int, default 1
        The number of runs for each proposal.
    adjust : bool, optional
        End with regression adjustment. By default that happens if you give no tolerance, list,
        region or distance function, and the particles' outputs surround the data. Even when asked
        for, it is left out where it would blur the posterior or cross a constraint.
    region : HistoryMatch, optional
        Cuts the prior down to `region.non_implausible(theta)`. Any object with that method will
        do, if its `sample(n, seed)` draws from the cut prior.

    Examples
    --------
    >>> import calver
    >>> from scipy import stats
    >>> def total(theta, rng):
    ...     return rng.poisson(7 * theta)
    >>> fit = calver.SMCABC(total, {"rate": stats.gamma(2, scale=5)}, 4000, tolerance=5)
    >>> fit
    SMCABC(simulator=total, prior=Prior(rate), budget=4000, tolerance=5)
    >>> posterior = fit([70], seed=1)
    >>> print(posterior.quantile(0.5).round(), posterior.info["stop_reason"])
    [10.] the tolerance is reached
    """

    particles: int | None = None
    schedule: str | ArrayLike = "quantile"
    shrink: float = 0.5
    generations: int | None = None
    kernel: str = "neighbours"
    replicates: int = 1
    adjust: bool | None = None
    region: Region | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of("kernel", self.kernel, KERNELS)
        number("shrink", self.shrink, 0.01, 0.99)
        whole_number("replicates", self.replicates)
        if self.generations is not None:
            whole_number("generations", self.generations)
        if self.particles is not None:
            whole_number("particles", self.particles, minimum=2)

        size = _size(self)
        if size * self.replicates > self.budget:
            raise ValueError(
                f"{size:,} particles with {self.replicates} run(s) each exceed the budget "
                f"of {self.budget:,}; raise the budget or ask for fewer"
            )
        fits_in_memory(f"{size:,} particles", 32 * size * len(self.prior) ** 2, "ask for fewer")
        _read_schedule(self.schedule)
        Space(self.prior, self.region)  # checks the region against the prior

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
            Weighted draws. Its `info` has the final `tolerance`, `stop_reason`, `failed_runs` and
            `adjusted`, and for each generation `history_tolerance`, `_acceptance`, `_ess`,
            `_runs`, `_theta`, `_weights` and (for at most 512 outputs) `_outputs`.
        """
        runner, history, info = run_generations([self], data, seed, np.ones(1))
        info["history_theta"] = np.array([g.draws(runner) for g in history])
        info["history_weights"] = np.array([g.weights() for g in history])
        if runner.has_few_outputs:
            info["history_outputs"] = np.array([g.matched_outputs() for g in history])

        posterior = reporting.posterior_of(runner, history[-1], info, self.adjust)
        reporting.check_match(runner, history[-1], posterior.draws)
        advice = "raise the budget"
        if len(self.prior) > _MOST_FOR_STEPS and self.kernel != "global":
            advice = f"pass kernel='global', or {advice}"
        warn_if_few(posterior, advice)
        return posterior


def run_generations(
    samplers: Sequence[SMCABC], data: ArrayLike, seed: Seed, model_prior: np.ndarray
) -> tuple[Runner, list[Generation], reporting.Info]:
    """One run of ABC-SMC over the models of `samplers`, whose other settings are the same."""
    settings = samplers[0]
    size = _size(settings)
    schedule = _read_schedule(settings.schedule)
    scheduled = not isinstance(schedule, str)
    with Runner(samplers, data, seed, region=settings.region, scheduled=scheduled) as runner:
        if settings.adjust:
            runner.require_few_outputs("regression adjustment")
        if not isinstance(schedule, str):
            rows = [for_each_distance(row, len(runner.target)) for row in schedule]
            schedule = np.maximum(rows, runner.target)
        runner.find_scale()
        smc = Sequential(
            runner,
            size,
            settings.replicates,
            model_prior,
            schedule,
            settings.shrink,
            settings.kernel,
            settings.generations,
        )
        history, reason = smc.run()

    last = history[-1]
    stopped_early = reason != REACHED and len(history) != settings.generations
    if len(last.particles) < size:
        reporting.warn_of_too_few(last, size, reason)
    elif stopped_early and (runner.aimed or len(history) < 2):
        warn(
            f"stopped in generation {len(history)} at tolerance "
            f"{reporting.shown(last.tolerance)}, short of {reporting.shown(smc.floor)}: {reason}",
            reporting.ShortfallWarning,
        )

    tolerances = np.array([g.tolerance for g in history])
    info = reporting.report(runner, reason, last.tolerance) | {
        "history_tolerance": tolerances[:, 0] if len(smc.floor) == 1 else tolerances,
        "history_acceptance": np.array([g.acceptance for g in history]),
        "history_ess": np.array([1 / np.sum(g.weights() ** 2) for g in history]),
        "history_runs": np.array([g.runs for g in history]),
    }
    return runner, history, info


def _size(settings: SMCABC) -> int:
    """The number of particles."""
    affordable = settings.budget // settings.replicates
    return settings.particles or max(min(affordable // 20, 2000), min(affordable // 4, 50), 2)


def _read_schedule(schedule: str | ArrayLike) -> str | np.ndarray:
    if isinstance(schedule, str):
        return one_of("schedule", schedule, ("quantile", "geometric"))
    tolerances = np.atleast_1d(as_tolerances("schedule", schedule))
    if (tolerances[1:] > tolerances[:-1]).any():
        raise ValueError(f"the tolerances of a schedule must fall, not {schedule}")
    return tolerances
