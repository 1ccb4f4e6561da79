"""What `calver.check_fit` returns: an answer to each question, and one verdict in plain words."""

from __future__ import annotations

import textwrap

import numpy as np

from calver.checks.fit import answers
from calver.core.inputs.data_sets import listed
from calver.core.layout import axes_in_words
from calver.core.posterior import Posterior

_QUESTIONS = (
    "Could the model have made these data?",
    "Is the method right for data like these?",
    "Does the fitted model resemble the data?",
)
_MEANINGS = {
    "PASSED": "no test found a fault in this fit",
    "FAILED": "do not trust this fit",
    "INCONCLUSIVE": "do not trust this fit yet",
}
_TAIL = 0.002


class FitReport:
    """The result of `check_fit`. Print it for the verdict.

    Attributes
    ----------
    verdict : {"PASSED", "FAILED", "INCONCLUSIVE"}
        It has failed if an answer is no, and is inconclusive if one cannot be told.
    passed : bool
        Whether the verdict is "PASSED".
    answers : dict
        For "model", "method" and "fit": "yes", "no", "cannot tell" or "not asked".
    misfit_p : float
        Question 1's exact p-value, that of the data among prior runs.
    oddities : list
        Why the model was rejected: each has a `kind`, a `p_value` and a `detail`.
    local : Report
        Question 2's `sbc` report, on the nearest runs.
    predictive : DataFrame or None
        Question 3's table: the data's total, peak and so on, each with its 95% range in the
        fitted model and its p-value.
    posterior : Posterior or None
        The fit that was checked, if the method gave one.
    warnings : list of str
        What the method warned of when it fitted the data.
    uninformed : list of str
        The parameters whose posterior is about the same as their prior.
    strained : list of str
        Those whose posterior median lies in the outer 0.2% of their prior.
    alpha : float
        The false-alarm rate, over all tests.
    """

    def __init__(self, evidence: answers.Evidence, theta: np.ndarray) -> None:
        self._evidence = evidence
        self.alpha = evidence.alpha
        self.local = evidence.local
        self.misfit_p = evidence.misfit.p_value
        self.oddities = evidence.misfit.oddities
        self.predictive = evidence.match.table.drop(columns="detail") if evidence.match else None
        self.posterior = evidence.fitted.posterior
        self.warnings = list(dict.fromkeys(evidence.fitted.warnings))
        self.uninformed = _uninformed(self.posterior, theta) if self.posterior else []
        self.strained = _in_prior_tails(self.posterior, theta) if self.posterior else []

        model = answers.about_model(evidence)
        method = answers.about_method(evidence)
        fit = answers.about_fit(evidence, answers.NO in (model.word, method.word))
        self._answers = [model, method, fit]
        self.answers = {"model": model.word, "method": method.word, "fit": fit.word}

        self.verdict = "PASSED"
        if answers.NO in self.answers.values():
            self.verdict = "FAILED"
        elif answers.UNSURE in self.answers.values():
            self.verdict = "INCONCLUSIVE"
        self.passed = self.verdict == "PASSED"

    def plot(self) -> np.ndarray:
        """Draw a panel for each question. `local.plot()` shows the second in full.

        Returns
        -------
        ndarray of Axes
            A row for each series, four at most, with the oddest first.
        """
        from calver.plots.fit import overview

        return overview(self._evidence, self.answers)

    def __repr__(self) -> str:
        lines = [
            f"{self.verdict}: {_MEANINGS[self.verdict]}. "
            f"False-alarm rate at most {100 * self.alpha:g}%, over all tests."
        ]
        wrap = textwrap.TextWrapper(96, initial_indent="   - ", subsequent_indent="     ")
        for k, answer in enumerate(self._answers):
            lines.append(f"{k + 1}. {_QUESTIONS[k]} {answer.word.capitalize()}.")
            lines += map(wrap.fill, answer.reasons)
            if answer.advice:
                lines.append(wrap.fill(f"What to do: {answer.advice}."))

        notes = [f"The method warned, on these data: {warning}." for warning in self.warnings]
        if self.uninformed:
            names = listed(self.uninformed)
            notes.append(f"The data did not inform {names}: the posterior only repeats the prior.")
        if self.strained:
            names = listed(self.strained)
            notes.append(f"The fit pushes {names} to the prior's edge; widen it there.")
        layout = self._evidence.columns.layout
        if layout.source != "stated" and sum(size > 1 for size in layout.shape or ()) > 1:
            how = "Only a guess" if layout.source == "guessed" else "Inferred"
            notes.append(
                f"{how}: {axes_in_words(layout)}. If wrong, simulate with "
                "layout=calver.DataLayout(time_axis=...), or (row_axis=...) for a line list."
            )
        return "\n".join(lines + [textwrap.fill(note, 96) for note in notes])


def _uninformed(posterior: Posterior, theta: np.ndarray) -> list[str]:
    """The parameters whose draws are spread over the prior's about as evenly as those are."""
    draws = posterior.sample(4000, seed=0)
    found = []
    for name, prior, fitted in zip(posterior.names, np.sort(theta.T), draws.T, strict=True):
        before = _midranks(prior, prior)
        after = _midranks(prior, fitted)
        spread = before.std()
        if spread and after.std() > 0.9 * spread and abs(after.mean() - before.mean()) < spread / 3:
            found.append(name)
    return found


def _midranks(ordered: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Twice the rank of each value, with ties counted half."""
    return ordered.searchsorted(values) + ordered.searchsorted(values, "right")


def _in_prior_tails(posterior: Posterior, theta: np.ndarray) -> list[str]:
    """The parameters whose posterior median lies in a far tail of the prior's draws."""
    low, high = np.quantile(theta, [_TAIL, 1 - _TAIL], axis=0)
    median = posterior.quantile(0.5)
    return np.array(posterior.names)[(median < low) | (median > high)].tolist()
