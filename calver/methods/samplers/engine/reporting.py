"""How a sampler says why it stopped."""

from typing import Any

import numpy as np

from calver.compute.notices import CalverWarning, warn
from calver.methods.samplers.engine.runner import NoMatchError, Runner

BUDGET_SPENT = "the budget is spent"


class ShortfallWarning(CalverWarning):
    """A sampler stopped before it had the tolerance or the particles that were asked for."""


def report(runner: Runner, stop_reason: str, tolerance: np.ndarray | None = None) -> dict[str, Any]:
    """The entries of `Posterior.info` that all samplers share."""
    info: dict[str, Any] = {"stop_reason": stop_reason, "failed_runs": runner.failed}
    if tolerance is not None:
        info["tolerance"] = float(tolerance[0]) if tolerance.size == 1 else tolerance
    return info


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


def warn_of_shortfall(message: str) -> None:
    warn(message, ShortfallWarning)


def shown(tolerance: np.ndarray) -> str:
    return ", ".join(f"{x:.4g}" for x in tolerance[:6]) + (", ..." if tolerance.size > 6 else "")
