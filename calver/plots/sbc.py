"""The results of `calver.sbc`. Each function draws one panel; `overview` draws them all."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy import stats

from calver.checks import bands
from calver.core.arrays import subsample
from calver.core.validate import one_of
from calver.plots import style

_MOST_PARAMETERS = 6
_MOST_POINTS = 300


class Report(Protocol):
    """What the panels read of the result of `calver.sbc`, whose own `plot` calls them."""

    names: list[str]
    alpha: float
    band_alpha: float
    cells: int
    table: pd.DataFrame
    ranks: pd.DataFrame
    truth: pd.DataFrame
    mean: pd.DataFrame
    sd: pd.DataFrame
    crps: pd.DataFrame
    prior_variance: pd.Series
    failed: pd.Series

    def hits(self, level: float) -> pd.DataFrame: ...

    def integer_ranks(self, quantity: str) -> np.ndarray: ...


def overview(report: Report) -> np.ndarray:
    """A row of four panels for each parameter (six at most, worst first), then one for all.

    Parameters
    ----------
    report : Report
        The result of `calver.sbc`.

    Returns
    -------
    ndarray of Axes
    """
    names = report.names
    if len(names) > _MOST_PARAMETERS:
        names = list(report.table["p_value"][names].sort_values().index[:_MOST_PARAMETERS])
    _require_fits(report)
    axes = style.panels(4 * len(names) + 4, size=(2.9, 2.4)).reshape(-1, 4)
    for name, row in zip(names, axes, strict=False):
        for panel, ax in zip((histogram, ecdf, recovery, contraction), row, strict=True):
            panel(report, name, ax)

    given = [name for name in report.table.index if " given data (" in name]
    others = [name for name in report.table.index if name not in (*names, *given)]
    ecdf(report, given, axes[-1, 0]).set_title("given the data")
    ecdf(report, others, axes[-1, 1]).set_title("joint and other quantities")
    coverage(report, axes[-1, 2])
    scores(report, axes[-1, 3])
    return axes


def histogram(report: Report, quantity: str, ax: Axes | None = None) -> Axes:
    """Ranks in bins, over a band that holds every bar of a right method with chance 1 - alpha.

    Parameters
    ----------
    report : Report
        The result of `calver.sbc`.
    quantity : str
        A row of `report.table`.
    ax : Axes, optional
        Where to draw. By default, in a new figure.

    Returns
    -------
    Axes
    """
    ax = _axes(report, ax, quantity)
    n = len(report.ranks)
    bins = int(np.clip(n // 20, 2, 20))
    limits = stats.binom.interval(1 - report.alpha / bins, n, 1 / bins)
    ax.axhspan(*limits, color=style.BAND, lw=0, zorder=0)
    ax.hist(report.ranks[quantity], bins, range=(0, 1), color=style.BLUE, alpha=0.6, rwidth=0.9)
    ax.set(xlabel="rank of the truth", ylabel="test sets", title=quantity, xlim=(0, 1))
    return ax


def ecdf(report: Report, quantities: str | Sequence[str], ax: Axes | None = None) -> Axes:
    """The ranks' ECDF less the uniform's. A line leaves the band exactly when its test rejects.

    Parameters
    ----------
    report : Report
        The result of `calver.sbc`.
    quantities : str or list of str
        Rows of `report.table`.
    ax : Axes, optional
        Where to draw. By default, in a new figure.

    Returns
    -------
    Axes
    """
    names = [quantities] if isinstance(quantities, str) else list(quantities)
    ax = _axes(report, ax, *names)
    n = len(report.ranks)
    cells = report.cells
    grid = np.linspace(0, 1, cells + 1)
    limits = bands.ecdf_difference(bands.band(n, cells, report.band_alpha), n)
    ax.fill_between(grid, *np.pad(limits, ((0, 0), (1, 1))), color=style.BAND, lw=0)

    for k, name in enumerate(report.table["p_value"][names].sort_values().index):
        counts = bands.cumulative_counts(report.integer_ranks(name), cells)
        line = ax.plot(grid, np.pad(bands.ecdf_difference(counts, n), 1))[0]
        if k < 4:
            line.set(color=style.PALETTE[k], label=_short(name), zorder=3)
        else:
            line.set(color=style.GREY, linewidth=0.5)

    ax.set(xlabel="rank of the truth", ylabel="ECDF - uniform", xlim=(0, 1))
    if isinstance(quantities, str):
        ax.set_title(quantities)
    else:
        low, high = ax.get_ylim()
        ax.set_ylim(low, high + 0.16 * min(len(names), 4) * (high - low))  # for the legend
        ax.legend(fontsize="x-small", handlelength=1, labelspacing=0.1, loc="upper left")
    return ax


def coverage(report: Report, ax: Axes | None = None) -> Axes:
    """How often central intervals hold the truth, with a simultaneous band for one parameter.

    Parameters
    ----------
    report : Report
        The result of `calver.sbc`.
    ax : Axes, optional
        Where to draw. By default, in a new figure.

    Returns
    -------
    Axes
    """
    ax = _axes(report, ax)
    n = len(report.ranks)
    levels = np.linspace(0, 1, 51)
    limits = bands.band(n, 50, report.alpha) / n
    low, high = np.pad(limits, ((0, 0), (1, 1)), constant_values=(0, 1))
    ax.fill_between(levels, low, high, color=style.BAND, lw=0)

    held = np.array([report.hits(level).mean() for level in levels])
    for name, line in zip(report.names, held.T, strict=True):
        ax.plot(levels, line, label=name)
    ax.plot([0, 1], [0, 1], color=style.TRUTH, ls="--", lw=0.7)
    ax.set(xlabel="level of the interval", ylabel="share that hold the truth", title="coverage")
    if len(report.names) <= _MOST_PARAMETERS:
        ax.legend(fontsize="x-small")
    return ax


def recovery(report: Report, name: str, ax: Axes | None = None) -> Axes:
    """Posterior means, with one sd either way, against the truth.

    Parameters
    ----------
    report : Report
        The result of `calver.sbc`.
    name : str
        A parameter.
    ax : Axes, optional
        Where to draw. By default, in a new figure.

    Returns
    -------
    Axes
    """
    ax = _axes(report, ax)
    one_of("parameter", name, report.names)
    truth = subsample(report.truth[name].to_numpy(), _MOST_POINTS)
    mean = subsample(report.mean[name].to_numpy(), _MOST_POINTS)
    sd = subsample(report.sd[name].to_numpy(), _MOST_POINTS)
    ax.errorbar(truth, mean, sd, fmt=".", ms=2, elinewidth=0.3, alpha=0.6, color=style.BLUE)
    ax.axline((truth[0], truth[0]), slope=1, color=style.TRUTH, ls="--", lw=0.7)
    ax.set(xlabel=f"true {name}", ylabel="posterior mean ± sd", title="recovery")
    return ax


def contraction(report: Report, name: str, ax: Axes | None = None) -> Axes:
    """Each fit's error against how far it narrowed the prior. Good fits lie right and level.

    Parameters
    ----------
    report : Report
        The result of `calver.sbc`.
    name : str
        A parameter.
    ax : Axes, optional
        Where to draw. By default, in a new figure.

    Returns
    -------
    Axes
    """
    ax = _axes(report, ax)
    step = len(report.ranks) // 1000 + 1
    sd = report.sd[one_of("parameter", name, report.names)]
    error = (report.mean[name] - report.truth[name]) / sd.where(sd > 0)
    narrowed = 1 - sd**2 / report.prior_variance[name]
    ax.axhspan(-2, 2, color=style.BAND, lw=0)
    ax.plot(narrowed.iloc[::step], error.iloc[::step], ".", ms=2, alpha=0.5, color=style.BLUE)
    ax.set(xlabel="1 - variance / prior's", ylabel="error, in posterior sd", title="contraction")
    ax.set_xlim(min(ax.get_xlim()[0], 0), 1)
    return ax


def scores(report: Report, ax: Axes | None = None) -> Axes:
    """Each parameter's mean CRPS, ± 2 standard errors, as a share of the prior's.

    Parameters
    ----------
    report : Report
        The result of `calver.sbc`.
    ax : Axes, optional
        Where to draw. By default, in a new figure.

    Returns
    -------
    Axes
    """
    ax = _axes(report, ax)
    prior = report.table["crps_prior"][report.names]
    share = report.crps.mean() / prior
    error = 2 * report.crps.sem() / prior
    ax.barh(report.names, share, 0.5, xerr=error, color=style.BLUE, alpha=0.6)
    ax.axvline(1, color=style.TRUTH, ls="--", lw=0.7)
    ax.set(xlabel="CRPS / prior's CRPS", title="score (lower is better)")
    ax.set_ylim(len(report.names) - 0.25, -0.75)
    return ax


def _short(name: str) -> str:
    name = name.replace(" given data", "")
    return name if len(name) <= 32 else f"{name[:15]}…{name[-16:]}"


def _require_fits(report: Report) -> None:
    if report.ranks.empty:
        raise ValueError(f"every fit failed, so there is nothing to plot: {report.failed.iloc[0]}")


def _axes(report: Report, ax: Axes | None, *quantities: str) -> Axes:
    _require_fits(report)
    for quantity in quantities:
        one_of("quantity", quantity, report.table.index)
    return style.panels(1)[0] if ax is None else ax
