"""What `calver.check_fit` returns: an answer to each question, and one verdict in plain words."""

import textwrap
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from calver.checks.fit.layout import Layout, amount
from calver.checks.fit.misfit import Misfit, Oddity
from calver.checks.fit.resemblance import Resemblance
from calver.checks.sbc.report import Report
from calver.core.inputs.data_sets import listed
from calver.core.posterior import Posterior

# How alpha is shared among the tests (Bonferroni).
SHARES = {"model": 0.4, "near": 0.1, "warning": 0.1, "method": 0.2, "fit": 0.2}
YES, NO, UNSURE, NOT_ASKED = "yes", "no", "cannot tell", "not asked"
_QUESTIONS = {
    "model": "Could the model have made these data?",
    "method": "Is the method right for data like these?",
    "fit": "Does the fitted model resemble the data?",
}
_MOST_PRINTED = 3


class _Answer(NamedTuple):
    word: str
    reasons: list[str]
    advice: str = ""


@dataclass(repr=False, eq=False)
class FitReport:
    """The result of `check_fit`. Print it for the verdict.

    verdict     "PASSED"; "FAILED" if an answer is no; otherwise "INCONCLUSIVE"
    passed      whether the verdict is "PASSED"
    answers     for "model", "method" and "fit": "yes", "no", "cannot tell" or "not asked"
    misfit_p    the exact p-value of the data among prior runs
    oddities    why the model was rejected: each has a `kind`, a `p_value` and a `detail`
    local       the `sbc` report on the nearest runs
    predictive  the data's total, peak and so on against the fitted model's, given a simulator
    posterior   the fit that was checked, or None if the method gave none
    uninformed  the parameters whose posterior is about the same as their prior
    strained    those whose posterior lies at the very edge of their prior
    warnings    what the method warned of when it fitted the data
    """

    alpha: float
    local: Report
    posterior: Posterior | None
    uninformed: list[str]
    strained: list[str]
    warnings: list[str]
    _misfit: Misfit
    _match: Resemblance | None
    _layout: Layout
    _rows: np.ndarray  # the data, and then the nearest runs
    _sizes: tuple[int, int, int]  # the runs given, those that worked, and those ranked
    _error: str
    _overlap: str

    @property
    def verdict(self) -> str:
        words = self.answers.values()
        return "FAILED" if NO in words else "INCONCLUSIVE" if UNSURE in words else "PASSED"

    @property
    def passed(self) -> bool:
        return self.verdict == "PASSED"

    @property
    def answers(self) -> dict[str, str]:
        return {key: answer.word for key, answer in self._answers.items()}

    @property
    def misfit_p(self) -> float:
        return self._misfit.p_value

    @property
    def predictive(self) -> pd.DataFrame | None:
        return None if self._match is None else self._match.table.drop(columns="detail")

    @cached_property
    def oddities(self) -> list[Oddity]:
        """One fault trips several scores, so only the oddest of those that overlap is kept."""
        kept: list[Oddity] = []
        for oddity in sorted(self._misfit.oddities, key=lambda one: one.kind == "shape"):  # vaguest
            repeats = any(np.isin(other.columns, oddity.columns).any() for other in kept)
            if oddity.p_value <= SHARES["model"] * self.alpha and not repeats:
                kept.append(oddity)
        return kept

    def plot(self) -> np.ndarray:
        """A panel for each question. `local.plot()` shows the second in full."""
        from calver.plots.fit import overview

        return overview(self)

    def __repr__(self) -> str:
        meaning = {
            "PASSED": "no test found a fault in this fit",
            "FAILED": "do not trust this fit",
            "INCONCLUSIVE": "do not trust this fit yet",
        }
        rate = f"False-alarm rate at most {100 * self.alpha:g}%, over all tests."
        lines = [f"{self.verdict}: {meaning[self.verdict]}. {rate}"]
        wrap = textwrap.TextWrapper(96, initial_indent="   - ", subsequent_indent="     ")
        for k, (key, answer) in enumerate(self._answers.items(), 1):
            lines.append(f"{k}. {_QUESTIONS[key]} {answer.word.capitalize()}.")
            advice = [f"What to do: {answer.advice}."] if answer.advice else []
            lines += map(wrap.fill, answer.reasons + advice)
        notes = [f"The method warned, on these data: {warning}." for warning in self.warnings]
        if self.uninformed:
            names = listed(self.uninformed)
            notes.append(f"The data did not inform {names}: the posterior only repeats the prior.")
        if self.strained:
            notes.append(
                f"The fit pushes {listed(self.strained)} to the prior's edge; widen it there."
            )
        return "\n".join(lines + [textwrap.fill(note, 96) for note in notes])

    @cached_property
    def _answers(self) -> dict[str, _Answer]:
        return {"model": self._model(), "method": self._method(), "fit": self._fit()}

    def _model(self) -> _Answer:
        (given, worked, ranked), level = self._sizes, SHARES["model"] * self.alpha
        lines = [
            f"Ranked among {ranked:,} runs of the model, they have p = {self.misfit_p:.2g}; "
            f"{level:.2g} or less rejects."
        ]
        if given > worked:
            lines[0] += f" {given - worked:,} of the {given:,} runs had failed, and were left out."
        if self.oddities:
            return _Answer(
                NO,
                lines + [oddity.detail for oddity in self.oddities[:_MOST_PRINTED]],
                "look for a fault of reporting there, and mark such values as missing (NaN). "
                "Otherwise change the model or widen its prior; no method can repair this",
            )
        if 1 / (ranked + 1) > level:
            lines.append(f"So few runs cannot give a p-value under {1 / (ranked + 1):.2g}.")
            return _Answer(UNSURE, lines, f"simulate at least {5 / level:,.0f} runs for test")
        return _Answer(YES, lines)

    def _method(self) -> _Answer:
        local, (_, worked, ranked) = self.local, self._sizes
        if self.posterior is None:
            reason = f"It gave no posterior for these data ({self._error})."
            return _Answer(NO, [reason], "settle question 1 first, and then repair the method")
        if self._overlap:
            return _Answer(UNSURE, [f"{self._overlap}."])
        lines = [
            f"SBC {'finds no fault' if local.passed else 'fails'} on the {local.size:,} runs most "
            f"like the data, of {worked:,}."
        ]
        problems = local._problems()
        lines += problems[:_MOST_PRINTED]
        if len(problems) > _MOST_PRINTED:
            lines.append("Print .local for the other faults.")
        if len(local.warned):
            lines.append(f"{len(local.warned):,} of those fits gave a warning; see .local.warned.")
        # Once the model is rejected, a milder sign of distance costs no false alarm.
        level = self.alpha * (1 if self.oddities else SHARES["near"])
        doubt = advice = ""
        if self._misfit.distance_p <= level:
            far = next(oddity for oddity in self._misfit.oddities if oddity.kind == "far")
            told = far.detail in [oddity.detail for oddity in self.oddities]
            doubt = (
                f"The nearest runs are not near: only {self._misfit.distance_p:.2%} of data sets "
                "lie so far from theirs. So the posterior is not to be trusted, whatever the ranks "
                f"show.{'' if told else ' ' + far.detail}"
            )
            advice = "move or widen the prior, or change the model, until runs resemble the data"
        elif 2 * local.size > worked or 1 / (ranked + 1) > level:
            doubt = "The pool is too small to tell whether the nearest runs are near."
            advice = f"simulate at least {max(10 * local.size, 2 / level):,.0f} runs for test"
        elif self.warnings and len(local.warned) + 1 <= SHARES["warning"] * self.alpha * local.size:
            doubt = (
                "The method warns about these data, as it hardly ever does about runs like them."
            )
            advice = "settle its warning, which is printed below"
        elif local.passed and not np.isfinite(local.unseen["bias"]):
            doubt = "Even a gross fault could have gone unseen."
            advice = "raise near, or have the method return more draws"
        if not local.passed:
            advice = advice or "train the method on more runs, or use another; see .local.plot()"
            return _Answer(NO, lines + [doubt] * bool(doubt), advice)
        if doubt:
            return _Answer(UNSURE, [*lines, doubt], advice)
        lines[0] += f" A bias under {amount(round(local.unseen['bias'], 2))} sd could go unseen."
        return _Answer(YES, lines)

    def _fit(self) -> _Answer:
        if self._match is None:
            reason = "Pass simulator= to ask it." if self.posterior else "There is no posterior."
            return _Answer(NOT_ASKED, [reason])
        # A posterior predictive p-value can be small twice as often as it should (Meng 1994).
        table, wide = self._match.table.sort_values("p_value"), self._match.too_wide
        odd = table["detail"][table["p_value"] <= SHARES["fit"] * self.alpha / 2]
        lines = [*odd[:_MOST_PRINTED], *[wide] * bool(wide)]
        if len(odd):
            blamed = NO in (self._model().word, self._method().word)
            advice = (
                "settle the questions above" if blamed else "give the model what it lacks there"
            )
            return _Answer(NO, lines, advice)
        if wide:
            advice = (
                "do not predict from these runs. If chance alone spreads them so far, as in the "
                "timing of an outbreak from one case, start the model later or from more cases"
            )
            return _Answer(UNSURE, lines, advice)
        what = (
            "total, peak size, peak time, roughness and course"
            if self._layout.in_time
            else "values"
        )
        return _Answer(YES, [f"Its runs agree with the data in their {what}."])
