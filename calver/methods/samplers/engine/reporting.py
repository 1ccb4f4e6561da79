"""What a sampler reports: its posterior, why it stopped, and whether the match is too loose."""

import numpy as np

from calver.compute.notices import CalverWarning, warn
from calver.core.posterior import Posterior
from calver.methods.diagnostics import warn_if_loose
from calver.methods.samplers.engine.particles import Generation
from calver.methods.samplers.engine.runner import NoMatchError, Runner

BUDGET_SPENT = "the budget is spent"

Info = dict[str, object]


class ShortfallWarning(CalverWarning):
    """A sampler stopped before it had the tolerance or the particles that were asked for."""


def report(runner: Runner, stop_reason: str, tolerance: np.ndarray | None) -> Info:
    """The entries of `Posterior.info` that all samplers share."""
    info: Info = {"stop_reason": stop_reason, "failed_runs": runner.failed}
    if tolerance is not None:
        info["tolerance"] = float(tolerance[0]) if tolerance.size == 1 else tolerance
    return info


def posterior_of(
    runner: Runner, last: Generation, info: Info, adjust: bool | None, model: int = 0
) -> Posterior:
    """One model's particles. If `adjust` is None, they are adjusted where that is safe."""
    plain = last.draws(runner, model)
    wanted = _suits_adjustment(runner, last, model) if adjust is None else adjust
    draws = last.draws(runner, model, adjust=True) if wanted else plain
    adjusted = not np.array_equal(draws, plain)
    if adjust and not adjusted and last.tolerance.any():
        warn("the draws are not adjusted: it would not sharpen them, or would cross a constraint")
    return Posterior(
        runner.spaces[model].prior,
        draws,
        weights=last.weights_of(model),
        simulations_used=runner.used,
        info=info | {"adjusted": adjusted},
    )


def check_match(runner: Runner, last: Generation, draws: np.ndarray, model: int = 0) -> None:
    """Warn if the tolerance that the budget reached still blurs one model's `draws`."""
    if _user_defines_match(runner):
        return
    advice = "raise the budget, or pass a shorter summary="
    if not runner.adapts:
        advice += ", or use SMCABC with distance='union'"
    offsets = runner.offsets(last.matched_outputs(model))
    warn_if_loose(draws, offsets, last.weights_of(model), advice)


def warn_of_too_few(last: Generation, wanted: int, stop_reason: str) -> None:
    found = len(last.particles)
    warn(f"only {found:,} of {wanted:,} particles were found: {stop_reason}", ShortfallWarning)


def no_match(runner: Runner, tolerance: np.ndarray | None) -> NoMatchError:
    if runner.failed == runner.made:
        return NoMatchError(
            f"all {runner.made:,} runs in the budget gave NaN or infinite outputs or distances; "
            "check the simulator"
        )
    aim = "the data" if tolerance is None else f"the tolerance {shown(tolerance)}"
    return NoMatchError(
        f"{BUDGET_SPENT}, and none of {runner.used:,} runs ({runner.failed:,} failed) met {aim}; "
        "raise the tolerance or the budget, or check that the model can reach the data"
    )


def shown(tolerance: np.ndarray) -> str:
    return ", ".join(f"{x:.4g}" for x in tolerance[:6]) + (", ..." if tolerance.size > 6 else "")


def _user_defines_match(runner: Runner) -> bool:
    """A user's tolerance may be loose, and a user's distance ignore some outputs, on purpose."""
    return runner.aimed or callable(runner.settings.distance)


def _suits_adjustment(runner: Runner, last: Generation, model: int) -> bool:
    """Whether the outputs surround the data, and there is no region that a draw could leave."""
    has_region = runner.spaces[model].region is not None
    if has_region or _user_defines_match(runner) or not runner.has_few_outputs:
        return False
    offsets = runner.offsets(last.matched_outputs(model))
    return offsets.min(axis=0).max() <= 0 <= offsets.max(axis=0).min()
