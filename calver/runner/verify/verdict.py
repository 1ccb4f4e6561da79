"""From joined tables to a verdict, with the true values standing in for the prior."""

import textwrap
from pathlib import Path

import numpy as np
from scipy import stats
from scipy.stats.distributions import rv_frozen

from calver.checks.sbc import sbc
from calver.checks.sbc.report import Report
from calver.compute.notices import collected
from calver.core.inputs.data_sets import listed
from calver.core.posterior import Posterior
from calver.core.simulations import Simulations
from calver.runner.verify import page
from calver.runner.verify.joining import Joined, join

_SEED = 1  # it only breaks ties and thins; a flag for it would invite a search for a verdict
_PRIOR_BINS = 20


def verify(truth: Path, draws: Path, data: Path | None, out: Path) -> bool:
    """Print the verdict and write its page. True if the method passed."""
    page.require_free(out)
    joined = join(truth, draws, data)
    report = _report(joined, truth)
    if data is None:
        joined.notes.append(_what_data_would_show(report))

    wrap = textwrap.TextWrapper(96, initial_indent="- ", subsequent_indent="  ")
    verdict = "\n".join([str(report), *map(wrap.fill, joined.notes)])
    print(verdict, flush=True)

    sources = {"Truth": truth, "Draws": draws, "Data": data}
    page.write(out, report, verdict, {what: path.name for what, path in sources.items() if path})
    print(f"Open {out / 'index.html'}")
    return report.passed


def _what_data_would_show(report: Report) -> str:
    note = "Without --data, a method that ignores some or all of the data can pass."
    n = len(report.mean)
    if n <= 2:
        return note

    # If estimates ignore the data, their correlation with the truth has standard error 1/√n.
    with np.errstate(all="ignore"):
        z = report.mean.corrwith(report.truth) * np.sqrt(n)
    weak = list(z.index[z < 3])
    if weak:
        note += (
            f" This one may be doing so: its estimates of {listed(weak)} hardly follow the truth."
        )
    return note


def _report(joined: Joined, truth: Path) -> Report:
    n = len(joined.labels)
    if n < 2:
        raise ValueError(f"{truth}: it has one test set; make a few hundred if you can")

    fits = [fit.draws if isinstance(fit, Posterior) else fit for fit in joined.draws]
    prior = {}
    for j, name in enumerate(joined.names):
        values = joined.theta[:, j]
        drawn = [fit[..., j] for fit in fits if fit is not None]
        if not np.ptp(values) and any(np.any(fit != values[0]) for fit in drawn):
            raise ValueError(
                f"{truth}: {name} is {values[0]:g} in every test set, but varies in the draws. "
                "Draw it afresh from the prior for each test set, or the check means nothing"
            )
        prior[name] = _empirical_prior(name, values, drawn, joined.notes)

    with collected():  # a real prior may be correlated, and this one is not
        test = Simulations(prior, joined.theta, np.zeros(n) if joined.data is None else joined.data)
    report = sbc(joined.draws, test, seed=_SEED)

    # Test sets are named as in the files, and not by position.
    labels = np.array(joined.labels, dtype=object)
    report.failed.index = labels[report.failed.index]
    report.stuck = labels[report.stuck]
    return report


def _empirical_prior(
    name: str, values: np.ndarray, drawn: list[np.ndarray], notes: list[str]
) -> rv_frozen:
    """`sbc` needs a prior only for its scores, its reference points and what is discrete."""
    distinct, counts = np.unique(values, return_counts=True)
    few = len(distinct) <= len(values) / 2
    whole = np.all(values % 1 == 0) and all(np.all(fit % 1 == 0) for fit in drawn)
    if whole or len(distinct) == 1 or (few and all(np.isin(fit, distinct).all() for fit in drawn)):
        return stats.rv_discrete(values=(distinct, counts / len(values)))()

    if few:
        more = ", ..." if len(distinct) > 3 else ""
        notes.append(
            f"The true {name} takes only {len(distinct)} values ({listed(distinct.tolist()[:3])}"
            f"{more}), and its draws take others. If the truth is a grid, "
            "and not drawn from the prior that the method uses, the verdict is void."
        )
    edges = np.unique(np.quantile(values, np.linspace(0, 1, _PRIOR_BINS + 1)))
    return stats.rv_histogram((np.histogram(values, edges)[0], edges), density=False)()
