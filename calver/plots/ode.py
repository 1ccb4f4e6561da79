"""Outbreaks, the curves fitted to them, and the fitted parameters."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from calver.checks.predictive import band
from calver.plots import style
from calver.plots.legend import shared_legend


def outbreaks(scenarios: Mapping[str, pd.Series]) -> np.ndarray:
    """A panel for each scenario: its runs in grey, and their mean (a finished run counts as 0).

    Parameters
    ----------
    scenarios : mapping of str to Series
        For each title, the daily cases of each run.
    """
    axes = style.panels(len(scenarios), columns=3, size=(3.2, 1.9))
    for ax, (title, runs) in zip(axes, scenarios.items(), strict=True):
        table = pd.DataFrame(list(runs)).T.rename(lambda day: day + 1)
        ax.plot(table, color=style.GREY, lw=0.4, alpha=0.8)
        ax.plot(table.fillna(0).mean(axis=1), color=style.TRUTH, lw=1)
        ax.set(title=title, xlabel="day", ylabel="new cases")
    return axes


def fitted_curves(
    counts: np.ndarray, curves: Mapping[str, np.ndarray], level: float = 0.75
) -> Axes:
    """The counts, with each method's median curve and band.

    Parameters
    ----------
    counts : ndarray of shape (days,)
        The observed cases.
    curves : mapping of str to ndarray of shape (draws, days)
        For each method, the curves of its draws.
    level : float, default 0.75
        The share of the curves that a band holds on each day.
    """
    ax = style.panels(1, size=(7, 3.2))[0]
    days = np.arange(1, len(counts) + 1)
    for (label, draws), colour in zip(sorted(curves.items()), style.PALETTE, strict=False):
        low, middle, high = band(draws, level)
        ax.fill_between(days, low, high, color=colour, alpha=0.25, lw=0)
        ax.plot(days, middle, color=colour, label=f"{label}, {level:.0%} band")
    ax.plot(days, counts, ".", color=style.TRUTH, ms=4, label="observed")
    ax.set(xlabel="day", ylabel="cases")
    ax.legend()
    return ax


def replication(table: pd.DataFrame) -> Axes:
    """The result of `ode_tables.replication`: each effect here and in the paper, as a factor."""
    ax = style.panels(1, size=(9.5, 4.2))[0]
    y = np.arange(len(table))
    ax.axvline(1, color=style.TRUTH, ls="--", lw=0.8, label="no effect")
    ax.hlines(y, table.low, table.high, color=style.BLUE)
    ax.plot(table.here, y, "o", color=style.BLUE, label="here, with a 95% interval")
    ax.plot(table.paper, y, "D", color=style.ORANGE, mfc="none", mew=1.5, label="the paper")

    ax.set(xlabel="size of the effect, as a factor", xscale="log", ylim=(len(y) - 0.5, -0.5))
    ax.set_xticks([0.5, 1, 2, 4, 8], ["0.5", "1", "2", "4", "8"])
    ax.set_yticks(y, table.index)
    ax.minorticks_off()
    ax.grid(axis="y", color=style.BAND, lw=0.5)
    ax.secondary_yaxis("right").set_yticks(y, table.verdict)
    ax.figure.legend(loc="outside upper center", ncols=3)
    return ax


def pairs(draws: pd.DataFrame, title: str) -> np.ndarray:
    """A column for each scenario: a histogram of each quantity, then each pair's scatter.

    Parameters
    ----------
    draws : DataFrame
        A column for each quantity, and `scenario` among the levels of the index.
    title : str
        Of the figure.
    """
    groups = draws.groupby("scenario")
    name_pairs = list(combinations(draws.columns, 2))
    shape = len(draws.columns) + len(name_pairs), len(groups)

    # Fixed margins, since a constrained layout of this many panels takes seconds.
    figure = plt.figure(figsize=(1.3 * shape[1], 1.2 * shape[0]), layout="constrained")
    figure.set_layout_engine("none")  # unlike layout="none", this outlasts a savefig
    grid = {"left": 0.06, "right": 0.99, "bottom": 0.06, "top": 0.91, "hspace": 0.85, "wspace": 0.5}
    axes = figure.subplots(*shape, squeeze=False, gridspec_kw=grid)

    for column, (scenario, values) in zip(axes.T, groups, strict=True):
        for ax, name in zip(column, values.columns, strict=False):
            ax.hist(values[name], 25, color=style.BLUE, histtype="stepfilled", lw=0)
            ax.set(xlabel=name, yticks=[])
        for ax, (x, y) in zip(column[len(values.columns) :], name_pairs, strict=True):
            ax.plot(values[x], values[y], ".", ms=1.5, mew=0, alpha=0.5, color=style.BLUE)
            ax.set(xlabel=x, ylabel=y if ax in axes[:, 0] else None)
            ax.set_title(f"r = {values[x].corr(values[y]):.2f}", size=8, pad=2)
        column[0].set_title(str(scenario))

    for ax in axes.flat:
        ax.locator_params(nbins=2)
        ax.tick_params(labelsize=7, pad=1, length=2)
        ax.set_xlabel(ax.get_xlabel(), size=8, labelpad=1)
    figure.suptitle(title)
    return axes


def intervals(
    here: pd.DataFrame, paper: pd.DataFrame, truths: Mapping[str, float | np.ndarray]
) -> np.ndarray:
    """Medians and 95% intervals by scenario: a panel for each quantity that `truths` names.

    Parameters
    ----------
    here, paper : DataFrame
        Indexed by quantity, method and scenario, with a column for each level.
    truths : mapping of str to float or ndarray
        Each quantity's value in the town: one in all, or one for each scenario.
    """
    axes = style.panels(len(truths), size=(2.6, 5.2))
    methods = sorted(here.index.unique("method"))
    scenarios = here.index.unique("scenario")
    rows = np.arange(len(scenarios))

    for ax, (quantity, truth) in zip(axes, truths.items(), strict=True):
        for k, (method, colour) in enumerate(zip(methods, style.PALETTE, strict=False)):
            # Each table, with its label, its place among the lines, its line width and its fill.
            for table, label, place, width, fill in (
                (here, method, 2 * k, 1.6, colour),
                (paper, f"{method}, paper", 2 * k + 1, 0.6, "w"),
            ):
                if (quantity, method, scenarios[0]) in table.index:
                    q = table.loc[quantity].loc[method]
                    y = rows + 0.14 * (place - 2)
                    ax.hlines(y, q[0.025], q[0.975], colour, lw=width)
                    ax.plot(q[0.5], y, "o", ms=4, color=colour, mfc=fill, label=label)

        truth = np.broadcast_to(truth, rows.shape)
        ax.vlines(truth, rows - 0.45, rows + 0.45, style.TRUTH, label="set in the town")
        for row in rows[::2]:
            ax.axhspan(row - 0.5, row + 0.5, color=style.BAND, alpha=0.4, lw=0, zorder=0)
        ax.set(xlabel=quantity, ylim=(len(rows) - 0.5, -0.5))
        ax.set_yticks(rows, scenarios)
    shared_legend(axes, columns=3)
    return axes
