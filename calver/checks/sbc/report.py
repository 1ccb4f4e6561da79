"""What `calver.sbc` returns: a table of tests, and one verdict in plain words."""

import textwrap
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from calver.checks import bands
from calver.checks.sbc import diagnosis
from calver.checks.sbc.betting import SHARE_OF_ALPHA
from calver.checks.sbc.diagnosis import CLEAR, UNMOVED, Fault
from calver.checks.sbc.quantities import pairs
from calver.checks.sbc.residuals import folded, guess_sides
from calver.checks.sbc.thinning import FEWEST_DRAWS
from calver.checks.scores import crps
from calver.compute.storage import Arrays
from calver.core.features import Features
from calver.core.simulations import Simulations
from calver.core.validate import number

JOINT = "joint (TARP)"
_MOST_CELLS = 100
_MOST_FAULTS_PRINTED = 8


def quantity_names(parameters: list[str], own: list[str]) -> list[str]:
    together = [f"{parameters[i]} with {parameters[j]}" for i, j in pairs(len(parameters))]
    given = [f"{name} given data ({part})" for part in ("centre", "spread") for name in parameters]
    return [*parameters, *own, *together, JOINT, *given]


class Watched(NamedTuple):
    """How a test with `stop_early` went."""

    offered: int  # test sets
    p_values: np.ndarray | None  # of the bets, if it stopped


class Report:
    """The result of simulation-based calibration. Print it for the verdict.

    passed            no test rejects, and no fit failed or was stuck
    table             a row for each test quantity; `p_adjusted` is the one to compare with `alpha`
    faults            what is wrong: each has a `quantity`, a `kind` and a `detail`
    ranks             the truth's rank in (0, 1), for each test set (row) and quantity (column)
    crps, mean, sd    likewise for each parameter, beside its `truth`; see also `hits`
    failed            the error of each fit that gave no posterior; those test sets have no rows
    warned            the first warning of each fit that gave one
    left_out          the test sets that are failed runs; `size` counts the others
    stopped_at        with `stop_early`, how many fits made failure certain; otherwise None
    stuck             the test sets in which a continuous parameter never moved
    simulations_used  the mean for a fit, if the method says
    seconds_per_fit   the mean CPU time, if the fits were run here
    """

    def __init__(
        self,
        test: Simulations,
        fits: Arrays,
        own: list[str],
        alpha: float,
        seed: int,
        left_out: np.ndarray,
        watched: Watched | None = None,
    ) -> None:
        self.names, self.alpha, self.size = test.names, float(alpha), len(test)
        self._watched, self._bets = watched, watched.p_values if watched else None
        self.stopped_at = None if self._bets is None else self.size
        self._share = 1 - SHARE_OF_ALPHA if watched else 1.0  # of alpha, for the bands
        worked, d = fits["error"] == "", len(self.names)
        self.failed, self.warned = (
            pd.Series(fits[key], fits["index"], name=key)[fits[key] != ""]
            for key in ("error", "warning")
        )
        self.stuck, self.left_out = fits["index"][fits["stuck"]], left_out
        self._free = [name for name in self.names if name not in test.prior.fixed]
        self.simulations_used = _mean_if_known(fits["simulations"])
        self.seconds_per_fit = _mean_if_known(fits["seconds"])
        self._fits = fits = {key: values[worked] for key, values in fits.items()}
        self._plain = [*self.names, *own]
        self.cells = int(np.clip(fits["effective"].max(initial=1) + 1, 2, _MOST_CELLS))

        marginal = fits["ranks"][:, :d]
        tested = np.column_stack([marginal, folded(marginal)])
        described = Features.learn(test.data, test.layout)(test.data).standardised
        features = np.column_stack([described[worked], fits["outline"]])
        self._sides = guess_sides(features, tested, np.random.default_rng(seed))
        ranks = np.column_stack([fits["ranks"], np.where(self._sides < 0, 1 - tested, tested)])

        index = pd.Index(fits["index"], name="test set")
        self.ranks = pd.DataFrame(ranks, index, quantity_names(self.names, own))
        self.truth, self.mean, self.sd, self.crps = (
            pd.DataFrame(values[:, :d], index, self.names)
            for values in (test.theta[worked], fits["mean"], fits["sd"], fits["crps"])
        )
        variance = pd.Series({name: marginal.var() for name, marginal in test.prior.items()})
        self.prior_variance = variance.where(
            np.isfinite(variance) & variance.index.isin(self._free)
        )
        self.table = self._tests().join(self._scores(test))
        self.band_alpha = self._share * self.alpha / len(self.table)
        self.passed = bool(self.table["passed"].all() and worked.all() and not len(self.stuck))

    def hits(self, level: float = 0.95) -> pd.DataFrame:
        """Whether each parameter's central interval held the truth, for each test set."""
        return (2 * self.ranks[self.names] - 1).abs() < number("level", level, 0, 1)

    def integer_ranks(self, quantity: str) -> np.ndarray:
        """The ranks that the band tests, in 0..`cells` - 1."""
        ranks = self.ranks[quantity].to_numpy()
        return np.minimum((ranks * self.cells).astype(int), self.cells - 1)

    @cached_property
    def unseen(self) -> dict[str, float]:
        """The smallest `bias` (in sd) and `narrow` and `wide` factors caught 95% of the time."""
        sizes = (np.inf, 0.0, np.inf)
        if n := len(self.ranks):
            draws = int(np.median(self._fits["effective"]))
            sizes = bands.smallest_faults(n, draws, self.cells, self.band_alpha)
        return dict(zip(("bias", "narrow", "wide"), sizes, strict=True))

    @cached_property
    def faults(self) -> list[Fault]:
        rejected = set(self.table.index[self.table["p_adjusted"] <= self.alpha])
        if not rejected:
            return []
        row, d = self.table.loc, len(self.names)
        ranks = {name: self.ranks[name].to_numpy() for name in self.ranks}
        rest = iter(self.table.index[len(self._plain) :])
        together, _, given = [next(rest) for _ in pairs(d)], next(rest), list(rest)
        error = self.mean - self.truth
        errors = ((error - error.mean()) / self.sd.where(self.sd > 0, np.inf)).to_numpy()
        named: list[Fault] = []
        hints: list[Fault] = []

        for name in self._plain:
            found = diagnosis.marginal_faults(name, ranks[name], *row[name, ["bias", "width"]])
            found.sort(key=lambda fault: -fault.evidence)
            clear = [fault for fault in found if fault.evidence > CLEAR]
            named += (clear or found[:1]) if name in rejected else []
            hints += clear
        for k, (name, pair) in enumerate(zip(together, pairs(d), strict=True)):
            if name in rejected:
                claimed = self._fits["correlation"][:, k]
                fault = diagnosis.dependence_fault(name, errors[:, pair], claimed)
                (named if fault.evidence > CLEAR else hints).append(fault)
        if self.stopped_at:
            return diagnosis.after_stopping(
                named + hints, self.table["p_value"].idxmin(), self._plain
            )
        for j, name in enumerate(self.names):
            found = [
                diagnosis.data_fault(
                    name,
                    ranks[name],
                    self._sides[:, k],
                    spread=k >= d,
                    contraction=row[name, "contraction"],
                    fair=name not in rejected,
                )
                for k in (j, j + d)
                if given[k] in rejected
            ]
            named += [fault for fault in found if fault.evidence > CLEAR][:1]
            hints += found
        if JOINT in rejected:
            hints.append(diagnosis.joint_fault(JOINT, ranks[JOINT], d == 1))
        return named or [max(hints, key=lambda fault: fault.evidence)]

    def plot(self) -> np.ndarray:
        """Ranks, coverage, recovery, contraction and CRPS for each parameter, and the other tests.

        `calver.plots.sbc` draws each kind of panel alone.
        """
        from calver.plots.sbc import overview

        return overview(self)

    def __repr__(self) -> str:
        extent = f"{self.size:,} test sets, {len(self.table)} test quantities"
        if self._watched and self.stopped_at:
            extent = f"stopped after {self.size:,} of {self._watched.offered:,} test sets"
        headline = (
            f"{'PASSED' if self.passed else 'FAILED'}: {extent}, false-alarm rate at most "
            f"{100 * self.alpha:g}%."
        )
        wrap = textwrap.TextWrapper(96, initial_indent="- ", subsequent_indent="  ")
        return "\n".join([headline, *map(wrap.fill, self._problems() + self._remarks())])

    def _tests(self) -> pd.DataFrame:
        table = pd.DataFrame(index=pd.Index(self.ranks.columns, name="quantity"))
        if self._bets is None or not len(self.ranks):
            table["p_value"] = [
                bands.p_value(self.integer_ranks(name), self.cells) if len(self.ranks) else np.nan
                for name in table.index
            ]
            factor = len(table) / self._share
        else:  # a band is void at a size that the ranks chose. No bet was placed on the last rows
            table["p_value"] = np.pad(
                self._bets, (0, len(table) - len(self._bets)), constant_values=1
            )
            factor = len(self._bets) / SHARE_OF_ALPHA
        table["p_adjusted"] = np.minimum(table["p_value"] * factor, 1)
        table["passed"] = table["p_adjusted"] > self.alpha
        for level in (50, 95):
            table[f"coverage_{level}"] = ((2 * self.ranks - 1).abs() < level / 100).mean()
        return table

    def _scores(self, test: Simulations) -> pd.DataFrame:
        grid = test.prior.from_unit(np.tile((np.arange(500)[:, None] + 0.5) / 500, len(self.names)))
        at_prior = {
            name: crps(grid[:, j], self.truth[name], np.inf) for j, name in enumerate(self.names)
        }
        error, typical = self.mean - self.truth, np.sqrt((self.sd**2).mean())
        columns: dict[str, Any] = {
            "crps": pd.DataFrame(self._fits["crps"], columns=self._plain).mean(skipna=False),
            "crps_prior": pd.DataFrame(at_prior).mean(),
            "contraction": 1 - typical**2 / self.prior_variance,
            "bias": error.mean() / typical.where(typical > 0),
            "width": typical / error.std(),
        }
        return pd.DataFrame(columns)

    def _problems(self) -> list[str]:
        lines = []
        if len(self.failed):
            lines.append(
                f"{len(self.failed):,} of {self.size:,} fits failed; the tests cover the other "
                f"{len(self.ranks):,}. The first was test set {self.failed.index[0]}: "
                f"{self.failed.iloc[0]}"
            )
        if len(self.stuck):
            lines.append(
                f"{len(self.stuck):,} of {self.size:,} fits were stuck: a continuous parameter "
                f"never moved. The first was test set {self.stuck[0]}."
            )
        lines += map(str, self.faults[:_MOST_FAULTS_PRINTED])
        if (more := len(self.faults) - _MOST_FAULTS_PRINTED) > 0:
            lines.append(f"{more} more faults are listed in .faults.")
        return lines

    def _remarks(self) -> list[str]:
        lines = []
        if self.stopped_at and self.faults:
            lines.append(
                "A test that stops early gives only a rough idea of the fault, and tends to "
                "overstate it. To measure it, leave stop_early out."
            )
        elif self._watched and not self.stopped_at:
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
        if short := int(self._fits["short"].sum()):
            lines.append(
                f"{short:,} chains gave fewer than {FEWEST_DRAWS} independent draws, which makes "
                "a posterior too narrow; run them for longer."
            )
        if not len(self.ranks) or self.faults or self.stopped_at:
            return lines
        for name, row in self.table.loc[self._free[:_MOST_FAULTS_PRINTED]].iterrows():
            unmoved = " It is as wide as the prior: check that these data can inform it."
            lines.append(
                f"{name}: 95% intervals hold the truth {row.coverage_95:.0%} of the time, and the "
                f"CRPS is {row.crps / row.crps_prior if row.crps_prior else 1:.0%} of the prior's."
                + (unmoved if row.contraction < UNMOVED else "")
            )
        bias, narrow, wide = self.unseen.values()
        if np.isfinite([bias, wide]).all() and narrow > 0:
            return [
                *lines,
                f"Could have gone unseen: a bias under {bias:.2f} sd, or a width between "
                f"{narrow:.2f} and {wide:.2f} times the right one. Larger faults of these kinds "
                f"are caught {bands.POWER:.0%} of the time or more.",
            ]
        return [*lines, "Even a gross fault could have gone unseen: use more test sets or draws."]


def _mean_if_known(values: np.ndarray) -> float | None:
    return None if np.isnan(values).all() else float(np.nanmean(values))
