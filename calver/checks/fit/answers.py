"""From the evidence that `check_fit` gathers to an answer for each question, with its reasons."""

from typing import NamedTuple

import numpy as np

from calver.checks.fit.layout import Columns, amount
from calver.checks.fit.misfit import Misfit
from calver.checks.fit.resemblance import Resemblance
from calver.checks.fitting import Fit
from calver.checks.sbc.report import Report, problems

# How alpha is shared among the tests (Bonferroni).
SHARES = {"model": 0.4, "near": 0.1, "warning": 0.1, "method": 0.2, "fit": 0.2}
YES = "yes"
NO = "no"
UNSURE = "cannot tell"
_MOST_PRINTED = 3


class Evidence(NamedTuple):
    alpha: float
    columns: Columns
    rows: np.ndarray  # the data, and then the nearest runs
    fitted: Fit  # to the observed data
    misfit: Misfit  # for question 1
    local: Report  # for question 2
    match: Resemblance | None  # for question 3
    overlap: str  # a warning that the method was trained on the pool
    given: int  # runs in the pool
    worked: int  # those that did not fail
    ranked: int  # those that the data were ranked among


class Answer(NamedTuple):
    word: str
    reasons: list[str]
    advice: str = ""


def about_model(evidence: Evidence) -> Answer:
    level = SHARES["model"] * evidence.alpha
    lines = [
        f"Ranked among {evidence.ranked:,} runs of the model, they have "
        f"p = {evidence.misfit.p_value:.2g}; {level:.2g} or less rejects."
    ]
    failed = evidence.given - evidence.worked
    if failed:
        lines[0] += f" {failed:,} of the {evidence.given:,} runs had failed, and were left out."

    if evidence.misfit.oddities:
        return Answer(
            NO,
            lines + [oddity.detail for oddity in evidence.misfit.oddities[:_MOST_PRINTED]],
            "look for a fault of reporting there, and mark such values as missing (NaN). "
            "Otherwise change the model or widen its prior; no method can repair this",
        )
    smallest_p = 1 / (evidence.ranked + 1)
    if smallest_p > level:
        lines.append(f"So few runs cannot give a p-value under {smallest_p:.2g}.")
        return Answer(UNSURE, lines, f"simulate at least {5 / level:,.0f} runs for test")
    return Answer(YES, lines)


def about_method(evidence: Evidence) -> Answer:
    if evidence.fitted.error:
        reason = f"It gave no posterior for these data ({evidence.fitted.error})."
        return Answer(NO, [reason], "settle question 1 first, and then repair the method")
    if evidence.overlap:
        return Answer(UNSURE, [f"{evidence.overlap}."])

    local = evidence.local
    faults = problems(local)
    lines = [
        f"SBC {'finds no fault' if local.passed else 'fails'} on the {local.size:,} runs most "
        f"like the data, of {evidence.worked:,}.",
        *faults[:_MOST_PRINTED],
    ]
    if len(faults) > _MOST_PRINTED:
        lines.append("Print .local for the other faults.")
    if len(local.warned):
        lines.append(f"{len(local.warned):,} of those fits gave a warning; see .local.warned.")

    caveats, advice = _caveats(evidence)
    if not local.passed:
        advice = advice or "train the method on more runs, or use another; see .local.plot()"
        return Answer(NO, lines + caveats, advice)
    if caveats:
        return Answer(UNSURE, lines + caveats, advice)
    lines[0] += f" A bias under {amount(round(local.unseen['bias'], 2))} sd could go unseen."
    return Answer(YES, lines)


def _caveats(evidence: Evidence) -> tuple[list[str], str]:
    """Why right ranks on the nearest runs would not vouch for the method, and what to do."""
    local = evidence.local
    misfit = evidence.misfit
    # Once the model is rejected, a milder sign of distance costs no false alarm.
    level = evidence.alpha * (1 if misfit.oddities else SHARES["near"])
    if misfit.distance_p <= level:
        reason = (
            f"The nearest runs are not near: only {misfit.distance_p:.2%} of data sets lie so far "
            "from theirs. So the posterior is not to be trusted, whatever the ranks show."
        )
        if all(oddity.kind != "far" for oddity in misfit.oddities):
            reason += f" {misfit.far.detail}"
        advice = "move or widen the prior, or change the model, until runs resemble the data"
        return [reason], advice

    if 2 * local.size > evidence.worked or 1 / (evidence.ranked + 1) > level:
        reason = "The pool is too small to tell whether the nearest runs are near."
        return [reason], f"simulate at least {max(10 * local.size, 2 / level):,.0f} runs for test"

    seldom_warns = len(local.warned) + 1 <= SHARES["warning"] * evidence.alpha * local.size
    if evidence.fitted.warnings and seldom_warns:
        reason = "The method warns about these data, as it hardly ever does about runs like them."
        return [reason], "settle its warning, which is printed below"

    if local.passed and np.isinf(local.unseen["bias"]):
        reason = "Even a gross fault could have gone unseen."
        return [reason], "raise near, or have the method return more draws"
    return [], ""


def about_fit(evidence: Evidence, already_failed: bool) -> Answer:
    match = evidence.match
    if match is None:
        reason = "There is no posterior." if evidence.fitted.error else "Pass simulator= to ask it."
        return Answer("not asked", [reason])

    # A posterior predictive p-value can be small twice as often as it should (Meng 1994).
    table = match.table.sort_values("p_value")
    odd = table["detail"][table["p_value"] <= SHARES["fit"] * evidence.alpha / 2]
    lines = [*odd[:_MOST_PRINTED], *match.too_wide]
    if len(odd) and already_failed:
        return Answer(NO, lines, "settle the questions above")
    if len(odd):
        return Answer(NO, lines, "give the model what it lacks there")
    if match.too_wide:
        advice = (
            "do not predict from these runs. If chance alone spreads them so far, as in the "
            "timing of an outbreak from one case, start the model later or from more cases"
        )
        return Answer(UNSURE, lines, advice)

    what = "values"
    if evidence.columns.in_time:
        what = "total, peak size, peak time, roughness and course"
    elif evidence.columns.in_series:
        what = "total, largest value, roughness and sorted rows"
    return Answer(YES, [f"Its runs agree with the data in their {what}."])
