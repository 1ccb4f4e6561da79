"""Names for what is wrong. The bands decide whether a method fails; this only explains it."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from calver.checks.sbc.quantities import JOINT, given_name, pair_name, pairs
from calver.checks.sbc.residuals import folded, normal_scores

_CLEAR = 3.0  # standard errors: weaker evidence names a fault only if nothing else explains it
UNMOVED = 0.05  # a contraction this small leaves the posterior as wide as the prior


class Fault(NamedTuple):
    """One thing that is wrong with a method.

    Attributes
    ----------
    quantity : str
        The parameter, pair or other test quantity.
    kind : str
        Such as "too narrow" or "ignores the data".
    detail : str
        What was seen, in words.
    evidence : float
        How clearly it was seen, in standard errors.
    """

    quantity: str
    kind: str
    detail: str
    evidence: float

    def __str__(self) -> str:
        return f"{self.quantity}: {self.kind}. {self.detail}"


def find_faults(
    table: pd.DataFrame,
    ranks: pd.DataFrame,
    errors: pd.DataFrame,
    *,
    own: list[str],
    correlation: np.ndarray,
    sides: np.ndarray,
    stopped: bool,
) -> list[Fault]:
    """Why the rows of `table` that fail do so.

    `errors` are those of the posterior means, in posterior sd, and `own` names the user's
    quantities. `correlation` is each posterior's for each pair. `sides` is from `guess_sides`.
    """
    rejected = set(table.index[~table["passed"]])
    if not rejected or ranks.empty:
        return []
    names = list(errors)
    named: list[Fault] = []
    hints: list[Fault] = []  # the best is given if no fault can be named

    for name in names + own:
        found = _marginal_faults(name, ranks[name].to_numpy(), *table.loc[name, ["bias", "width"]])
        found.sort(key=lambda fault: -fault.evidence)
        hints += _clear(found)
        if name in rejected:
            named += _clear(found) or found[:1]

    for pair, claimed in zip(pairs(len(names)), correlation.T, strict=True):
        name = pair_name(names, *pair)
        if name in rejected:
            found = [_dependence_fault(name, errors.to_numpy()[:, pair], claimed)]
            named += _clear(found)
            hints += found
    if stopped:
        return _after_stopping(named + hints, table["p_value"].idxmin(), names + own)

    for j, name in enumerate(names):
        found = [
            _data_fault(table.loc[name], ranks[name].to_numpy(), sides[:, column], part)
            for part, column in (("centre", j), ("spread", j + len(names)))
            if given_name(name, part) in rejected
        ]
        named += _clear(found)[:1]
        hints += found

    if JOINT in rejected:
        hints.append(_joint_fault(ranks[JOINT].to_numpy(), len(names) == 1))
    return named or [max(hints, key=lambda fault: fault.evidence)]


def _clear(faults: list[Fault]) -> list[Fault]:
    return [fault for fault in faults if fault.evidence > _CLEAR]


def _marginal_faults(name: str, ranks: np.ndarray, bias: float, width: float) -> list[Fault]:
    """Candidates for a parameter or a user's quantity: its centre, its width and its shape."""
    n = len(ranks)
    z = normal_scores(ranks)
    level = folded(ranks)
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
    return [centre, spread, Fault(name, "wrong shape", shape, _CLEAR - 0.5)]


def _data_fault(row: pd.Series, ranks: np.ndarray, sides: np.ndarray, part: str) -> Fault:
    """Compares the test sets where the data foretold a high rank with those foretold low.

    `row` is the parameter's own. If that passes, its ranks are uniform on the whole, so
    information is going unused.
    """
    name = str(row.name)
    tested = folded(ranks) if part == "spread" else ranks
    up = tested[sides > 0]
    down = tested[sides < 0]
    if min(len(up), len(down)) < 2:
        return Fault(name, "misreads the data", "Its errors change with the data.", 0.0)
    error = max(tested.std(), 1e-9) * np.sqrt(1 / len(up) + 1 / len(down))
    evidence = (up.mean() - down.mean()) / error

    if part == "spread":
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
    unmoved = row["contraction"] < UNMOVED
    if row["passed"] or unmoved:
        how = "The posterior is as wide as the prior." if unmoved else "Some of it goes unused."
        return Fault(name, "ignores the data", f"{how} {detail}", evidence)
    return Fault(name, "misreads the data", detail, evidence)


def _dependence_fault(name: str, errors: np.ndarray, claimed: np.ndarray) -> Fault:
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


def _joint_fault(ranks: np.ndarray, one_parameter: bool) -> Fault:
    """TARP's ranks say that something is wrong, but not what."""
    levels = np.arange(1, 20) / 20
    held = (ranks[:, None] < levels).mean(axis=0)
    worst = np.argmax(np.abs(held - levels))
    detail = (
        f"Regions that hold {levels[worst]:.0%} of the posterior hold the truth "
        f"{_percent(ranks < levels[worst])} of the time."
    )
    return Fault(JOINT, "wrong shape" if one_parameter else "wrong dependence", detail, 0.0)


def _after_stopping(candidates: list[Fault], rejected: str, marginal: list[str]) -> list[Fault]:
    """Few fits prove a fault sooner than they explain it, so only a clear one is named.

    A pair is often the first to show its parameters' own faults, so those come first.
    """
    clear = _clear(list(dict.fromkeys(candidates)))
    detail = "Its ranks are far from uniform, but these few fits do not show why."
    own = [fault for fault in clear if fault.quantity in marginal]
    return own or clear or [Fault(rejected, "unexplained", detail, 0.0)]


def _percent(events: np.ndarray) -> str:
    return f"{events.mean():.{int(len(events) > 2000)}%}"
