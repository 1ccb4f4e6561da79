"""What `calver.sbc` returns: a table of tests, and one verdict in plain words."""

from __future__ import annotations

import textwrap
from functools import cached_property

import numpy as np
import pandas as pd

from calver.checks import bands
from calver.checks.fitting import Fits
from calver.checks.ranks import quantile_rank
from calver.checks.sbc import table
from calver.checks.sbc.betting import SHARE_OF_ALPHA, Bets
from calver.checks.sbc.diagnosis import UNMOVED, find_faults
from calver.checks.sbc.quantities import quantity_names
from calver.checks.sbc.residuals import folded, guess_sides
from calver.checks.sbc.thinning import FEWEST_DRAWS
from calver.core.features import Features
from calver.core.simulations import Simulations
from calver.core.validate import number

_MOST_CELLS = 100
_MOST_PRINTED = 8


class Report:
    """The result of simulation-based calibration. Print it for the verdict.

    Attributes
    ----------
    passed : bool
        No test rejects, and no fit failed or was stuck.
    table : DataFrame
        A row for each test quantity: `p_value`, `p_adjusted` (compare this with `alpha`),
        `passed`, `coverage_50`, `coverage_95` and `crps`. For parameters also `crps_prior`,
        `contraction` (1 - variance / prior's), `bias` (in posterior sd) and `width` (posterior
        sd / sd of the errors).
    faults : list of Fault
        What is wrong: each has a `quantity`, a `kind` and a `detail`.
    ranks : DataFrame
        The truth's rank in (0, 1), for each test set (row) and quantity (column).
    truth, mean, sd, crps : DataFrame
        For each test set and parameter: its true value, and the posterior's mean, sd and CRPS.
        The CRPS is in its fair form, which does not penalise a method for returning few draws.
    failed : Series
        The error of each fit that gave no posterior. Those test sets have no rows.
    warned : Series
        The first warning of each fit that gave one.
    stuck : ndarray
        The test sets in which a continuous parameter never moved.
    left_out : ndarray
        The test sets that are failed runs, and were not fitted.
    size : int
        The number of test sets that were fitted.
    stopped_at : int or None
        With `stop_early`, how many fits made failure certain.
    simulations_used : float or None
        The mean for a fit, if the method says.
    seconds_per_fit : float or None
        The mean CPU time, if the fits were run here.
    names : list of str
        The parameters.
    prior_variance : Series
        That of each parameter; NaN if it is infinite, or the parameter is fixed.
    alpha, band_alpha : float
        The false-alarm rate over all rows of `table`, and that of one row's band.
    cells : int
        The number of bins in which a band counts the ranks.
    """

    def __init__(
        self,
        test: Simulations,
        usable: np.ndarray,
        fits: Fits,
        own: list[str],
        alpha: float,
        seed: int,
        bets: Bets | None,
    ) -> None:
        log, measured = fits
        worked = log["error"].to_numpy() == ""
        index = log.index[worked].rename("test set")
        self.names = test.names
        self.alpha = alpha
        self.size = len(log)
        self.left_out = np.setdiff1d(np.arange(len(test)), usable)
        self.failed = log["error"][~worked]
        self.warned = log["warning"][log["warning"] != ""]
        self.stuck = index.to_numpy()[measured["stuck"] > 0]
        self.simulations_used = _mean_if_known(measured["simulations"])
        self.seconds_per_fit = _mean_if_known(log["seconds"].to_numpy())
        self._measured = measured
        self._offered = len(usable) if bets else None
        self._free = [name for name in self.names if name not in test.prior.fixed]

        data = test.data[log.index]
        described = Features.learn(data, test.layout)(data).standardised
        features = np.column_stack([described[worked], measured["noisy_moments"]])
        # The parameters' ranks and their folded ranks are tested again, each turned by its guess.
        marginal = measured["ranks"][:, : len(self.names)]
        tested = np.column_stack([marginal, folded(marginal)])
        sides = guess_sides(features, tested, np.random.default_rng(seed))
        ranks = np.column_stack([measured["ranks"], np.where(sides < 0, 1 - tested, tested)])

        self.ranks = pd.DataFrame(ranks, index, quantity_names(self.names, own))
        self.truth = pd.DataFrame(test.theta[index], index, self.names)
        self.mean = pd.DataFrame(measured["mean"], index, self.names)
        self.sd = pd.DataFrame(measured["sd"], index, self.names)
        crps = pd.DataFrame(measured["crps"], index, self.names + own)
        self.crps = crps[self.names]
        variance = pd.Series({name: test.prior[name].var() for name in self._free}, self.names)
        self.prior_variance = variance.where(variance < np.inf)

        all_sound = worked.all() and not len(self.stuck)
        stopping_p = bets.p_values if bets and (bets.won or not all_sound) else None
        share = 1 - SHARE_OF_ALPHA if bets else 1.0
        self.stopped_at = None if stopping_p is None else self.size
        self.cells = int(np.clip(measured["effective"].max(initial=1) + 1, 2, _MOST_CELLS))
        self.table = (
            table.tests(self.ranks, self.cells, alpha, share, stopping_p)
            .assign(crps=crps.mean(skipna=False))
            .join(table.scores(test.prior, self.prior_variance, self.truth, self.mean, self.sd))
        )
        self.band_alpha = share * alpha / len(self.table)
        self.passed = bool(all_sound and self.table["passed"].all())

        error = self.mean - self.truth
        self.faults = find_faults(
            self.table,
            self.ranks,
            (error - error.mean()) / self.sd.where(self.sd > 0, np.inf),
            own=own,
            correlation=measured["correlation"],
            sides=sides,
            stopped=bool(self.stopped_at),
        )

    def hits(self, level: float = 0.95) -> pd.DataFrame:
        """Whether each parameter's central interval held the truth.

        Parameters
        ----------
        level : float, default 0.95
            That of the interval.

        Returns
        -------
        DataFrame
            A row for each test set.
        """
        return folded(self.ranks[self.names]) < number("level", level, 0, 1)

    def integer_ranks(self, quantity: str) -> np.ndarray:
        """The ranks that a band tests.

        Parameters
        ----------
        quantity : str
            A row of `table`.

        Returns
        -------
        ndarray
            For each test set, a number in 0..`cells` - 1.
        """
        return quantile_rank(self.ranks[quantity], self.cells)

    @cached_property
    def unseen(self) -> dict[str, float]:
        """The smallest faults of a normal posterior that this test catches 95% of the time.

        They are a `bias`, in sd, and the factors by which it is too `narrow` or too `wide`.
        """
        sizes = (np.inf, 0.0, np.inf)
        if len(self.ranks):
            draws = int(np.median(self._measured["effective"]))
            sizes = bands.smallest_faults(len(self.ranks), draws, self.cells, self.band_alpha)
        return dict(zip(("bias", "narrow", "wide"), sizes, strict=True))

    def plot(self) -> np.ndarray:
        """Draw ranks, coverage, recovery, contraction and CRPS, and the other tests.

        `calver.plots.sbc` draws each kind of panel alone.

        Returns
        -------
        ndarray of Axes
            A row of four for each parameter, and one more for all.
        """
        from calver.plots.sbc import overview

        return overview(self)

    def __repr__(self) -> str:
        extent = f"{self.size:,} test sets, {len(self.table)} test quantities"
        if self.stopped_at:
            extent = f"stopped after {self.size:,} of {self._offered:,} test sets"
        headline = (
            f"{'PASSED' if self.passed else 'FAILED'}: {extent}, false-alarm rate at most "
            f"{100 * self.alpha:g}%."
        )
        points = problems(self) + self._remarks()
        if len(self.ranks) and not self.faults and not self.stopped_at:
            points += self._what_a_pass_means()
        wrap = textwrap.TextWrapper(96, initial_indent="- ", subsequent_indent="  ")
        return "\n".join([headline, *map(wrap.fill, points)])

    def _remarks(self) -> list[str]:
        lines = []
        if self.stopped_at and self.faults:
            lines.append(
                "A test that stops early gives only a rough idea of the fault, and tends to "
                "overstate it. To measure it, leave stop_early out."
            )
        elif self._offered and not self.stopped_at:
            lines.append("It did not stop early: every test set was fitted.")
        if len(self.left_out):
            lines.append(
                f"{len(self.left_out):,} more test sets are failed runs (NaN) and were left out, "
                "so the verdict is for the prior conditioned on success."
            )
        if len(self.warned):
            lines.append(
                f"{len(self.warned):,} of {self.size:,} fits gave a warning. The most common: "
                f"{self.warned.mode()[0]}."
            )
        short = np.count_nonzero(self._measured["short"])
        if short:
            lines.append(
                f"{short:,} chains gave fewer than {FEWEST_DRAWS} independent draws, which makes "
                "a posterior too narrow; run them for longer."
            )
        return lines

    def _what_a_pass_means(self) -> list[str]:
        lines = []
        for name, row in self.table.loc[self._free[:_MOST_PRINTED]].iterrows():
            lines.append(
                f"{name}: 95% intervals hold the truth {row.coverage_95:.0%} of the time, and the "
                f"CRPS is {row.crps / row.crps_prior if row.crps_prior else 1:.0%} of the prior's."
            )
            if row.contraction < UNMOVED:
                lines[-1] += " It is as wide as the prior: check that these data can inform it."

        bias, narrow, wide = self.unseen.values()
        if np.isfinite(bias + wide) and narrow > 0:
            lines.append(
                f"Could have gone unseen: a bias under {bias:.2f} sd, or a width between "
                f"{narrow:.2f} and {wide:.2f} times the right one. Larger faults of these kinds "
                f"are caught {bands.POWER:.0%} of the time or more."
            )
        else:
            lines.append("Even a gross fault could have gone unseen: use more test sets or draws.")
        return lines


def problems(report: Report) -> list[str]:
    """Why a method did not pass, in words."""
    lines = []
    if len(report.failed):
        lines.append(
            f"{len(report.failed):,} of {report.size:,} fits failed; the tests cover the other "
            f"{len(report.ranks):,}. The first was test set {report.failed.index[0]}: "
            f"{report.failed.iloc[0]}"
        )
    if len(report.stuck):
        lines.append(
            f"{len(report.stuck):,} of {report.size:,} fits were stuck: a continuous parameter "
            f"never moved. The first was test set {report.stuck[0]}."
        )
    lines += map(str, report.faults[:_MOST_PRINTED])
    more = len(report.faults) - _MOST_PRINTED
    if more > 0:
        lines.append(f"{more} more faults are listed in .faults.")
    return lines


def _mean_if_known(values: np.ndarray) -> float | None:
    return None if np.isnan(values).all() else float(np.nanmean(values))
