"""The result of `calver.check_fit`: a panel for each of its questions."""

from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes

from calver.checks.predictive import Band, band
from calver.plots import sbc, style

_MOST_SERIES = 4


def overview(report: Any) -> np.ndarray:
    """A row for each series (four at most, the oddest first), with the ranks in the first."""
    layout, answers = report._layout, report.answers
    odd = np.concatenate([[], *(oddity.columns for oddity in report.oddities)]).astype(int)
    groups = layout.groups if layout.in_time else [np.arange(len(layout.times))]
    groups = sorted(groups, key=lambda group: not np.isin(group, odd).any())[:_MOST_SERIES]
    width = 2 if report._match is None else 3
    axes = style.panels(width * len(groups), width, size=(4.1, 3.2)).reshape(-1, width)
    for group, row in zip(groups, axes, strict=True):
        _over_band(report, group, band(report._rows[1:]), "nearest runs", row[0], odd)
        if report._match is not None:
            _over_band(report, group, report._match.band, "fitted model", row[2], odd[:0])
        row[1].set_axis_off()
    if len(report.local.ranks):
        axes[0, 1].set_axis_on()
        sbc.ecdf(report.local, list(report.local.table.index), axes[0, 1])
    titles = (
        "1. Could the model make the data?",
        "2. Is the method right here?",
        "3. Does the fit resemble them?",
    )
    for ax, title, answer in zip(axes[0], titles, answers.values(), strict=False):
        ax.set_title(f"{title} {answer.capitalize()}")
    return axes


def _over_band(
    report: Any, group: np.ndarray, bounds: Band, label: str, ax: Axes, odd: np.ndarray
) -> None:
    layout, data = report._layout, report._rows[0]
    low, median, high = (edge[group] for edge in bounds)
    if layout.in_time:
        x = layout.clock[layout.times].to_numpy()
        ax.fill_between(x[group], low, high, color=style.BLUE, alpha=0.25, lw=0)
        ax.plot(x[group], median, color=style.BLUE, label=f"{label}: median, 95%")
        ax.set(xlabel=layout.unit, ylabel=f"value{layout.of(group[0])}")
    else:
        x = np.array(layout.names)[layout.series] if len(group) <= 12 else layout.series
        reach = (median - low, high - median)
        ax.errorbar(x, median, reach, fmt="_", color=style.BLUE, label=f"{label}: median, 95%")
        ax.set(xlabel="output", ylabel="value")
    ax.plot(x[group], data[group], ".", color=style.TRUTH, ms=4, label="data")
    if len(odd := np.intersect1d(odd, group)):
        ax.plot(x[odd], data[odd], "o", mfc="none", color=style.RED, label="odd")
    if x.dtype.kind == "M":
        ax.xaxis.set_major_locator(ticks := dates.AutoDateLocator(maxticks=7))
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ticks))
        ax.set_xlabel("date")
    if low.min() >= 0 and high.max() > 30 * max(np.median(data[group]), 1):
        ax.set_yscale("symlog", linthresh=1, linscale=0.3)
        ax.set_ylim(bottom=min(data[group].min(), low.min()) * 0.7 - 0.2)
    bottom, top = ax.get_ylim()  # room for the legend
    ax.set_ylim(top=top * 8 if ax.get_yscale() == "symlog" else top + 0.25 * (top - bottom))
    ax.legend(fontsize="small", loc="upper left")
