"""Names for what is wrong. The bands decide whether a method fails; this only explains it."""

from typing import NamedTuple

import numpy as np

from calver.checks.sbc.residuals import folded, normal_scores

CLEAR = 3.0  # standard errors: weaker evidence names a fault only if nothing else explains it
UNMOVED = 0.05  # a contraction this small leaves the posterior as wide as the prior


class Fault(NamedTuple):
    quantity: str
    kind: str
    detail: str
    evidence: float  # in standard errors

    def __str__(self) -> str:
        return f"{self.quantity}: {self.kind}. {self.detail}"


def marginal_faults(name: str, ranks: np.ndarray, bias: float, width: float) -> list[Fault]:
    """Candidates for a parameter or a user's quantity: its centre, its width and its shape."""
    n, z, level = len(ranks), normal_scores(ranks), folded(ranks)
    coverage = (
        f"95% intervals hold the truth {_percent(level < 0.95)} of the time, "
        f"and 50% intervals {_percent(level < 0.5)}"
    )
    high = z.mean() < 0
    size = f"; the mean is off by {bias:+.2f} posterior sd" if bias * z.mean() < 0 else ""
    centre = Fault(
        name,
        "biased high" if high else "biased low",
        f"The posterior median is {'above' if high else 'below'} the truth "
        f"{_percent((ranks < 0.5) == high)} of the time, not 50%{size}. {coverage}.",
        abs(z.mean()) * np.sqrt(n) / max(z.std(), 1),
    )
    narrow = z.std() > 1
    # A large bias piles the ranks at one end, which must not be read as too wide.
    real = n > 1 and (narrow or level.mean() < 0.5)
    agrees = width < 1 if narrow else width > 1
    size = f"; its sd is {width:.2f} times that of its errors" if agrees else ""
    spread = Fault(
        name,
        "too narrow" if narrow else "too wide",
        f"{coverage}{size}.",
        abs(np.log(max(z.std(), 1e-9))) * np.sqrt(2 * n) if real else 0.0,
    )
    tails = f"The truth is in the lowest 5% of the posterior {_percent(ranks < 0.05)} of the time"
    shape = f"{tails}, and in the highest 5% {_percent(ranks > 0.95)}. {coverage}."
    return [centre, spread, Fault(name, "wrong shape", shape, CLEAR - 0.5)]


def data_fault(
    name: str, ranks: np.ndarray, sides: np.ndarray, *, spread: bool, contraction: float, fair: bool
) -> Fault:
    """Compares the test sets where the data foretold a high rank with those foretold low.

    `fair` says that the parameter's ranks are uniform on the whole, so information is going unused.
    """
    tested = folded(ranks) if spread else ranks
    up, down = tested[sides > 0], tested[sides < 0]
    if min(len(up), len(down)) < 2:
        return Fault(name, "misreads the data", "Its errors change with the data.", 0.0)
    error = max(tested.std(), 1e-9) * np.sqrt(1 / len(up) + 1 / len(down))
    if spread:
        detail = (
            f"The data foretell how far it errs: 50% intervals hold the truth {_percent(up < 0.5)} "
            f"of the time for one kind of data set and {_percent(down < 0.5)} for the other."
        )
    else:
        detail = (
            "The data foretell which way it errs: the truth is above the posterior median "
            f"{_percent(up > 0.5)} of the time for one kind of data set and "
            f"{_percent(down > 0.5)} for the other."
        )
    unmoved = contraction < UNMOVED
    if fair or unmoved:
        how = "The posterior is as wide as the prior." if unmoved else "Some of it goes unused."
        kind, detail = "ignores the data", f"{how} {detail}"
    else:
        kind = "misreads the data"
    return Fault(name, kind, detail, (up.mean() - down.mean()) / error)


def dependence_fault(name: str, errors: np.ndarray, claimed: np.ndarray) -> Fault:
    """Compares the correlation of two parameters' errors with the one that the posteriors claim."""
    a, b = ((errors - errors.mean(axis=0)) / np.maximum(errors.std(axis=0), 1e-9)).T
    found = np.mean(a * b)
    error = np.std(a * b - found * (a**2 + b**2) / 2 - claimed) / np.sqrt(len(a))
    evidence = abs(found - claimed.mean()) / max(error, 1e-9)
    detail = f"The posteriors give them a correlation of {claimed.mean():+.2f} on average, "
    if evidence > 2:
        detail += f"but their errors correlate at {found:+.2f}."
    else:
        detail += f"much like their errors' {found:+.2f}, so the fault is in the joint shape."
    return Fault(name, "wrong dependence", detail, evidence)


def joint_fault(name: str, ranks: np.ndarray, one_parameter: bool) -> Fault:
    """TARP's ranks say that something is wrong, but not what."""
    levels = np.arange(1, 20) / 20
    held = (ranks[:, None] < levels).mean(axis=0)
    worst = np.argmax(np.abs(held - levels))
    detail = (
        f"Regions that hold {levels[worst]:.0%} of the posterior hold the truth "
        f"{_percent(ranks < levels[worst])} of the time."
    )
    return Fault(name, "wrong shape" if one_parameter else "wrong dependence", detail, 0.0)


def after_stopping(candidates: list[Fault], rejected: str, plain: list[str]) -> list[Fault]:
    """Few fits prove a fault sooner than they explain it, so only a clear one is named.

    A pair is often the first to show its parameters' own faults, so those come first.
    """
    clear = [fault for fault in dict.fromkeys(candidates) if fault.evidence > CLEAR]
    detail = "Its ranks are far from uniform, but these few fits do not show why."
    own = [fault for fault in clear if fault.quantity in plain]
    return own or clear or [Fault(rejected, "unexplained", detail, 0.0)]


def _percent(events: np.ndarray) -> str:
    return f"{events.mean():.{int(len(events) > 2000)}%}"
