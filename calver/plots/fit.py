"""The result of `calver.check_fit`: a panel for each of its questions."""

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes

from calver.checks.fit.answers import Evidence
from calver.checks.fit.layout import Columns
from calver.checks.predictive import Band, band
from calver.plots import sbc, style

_MOST_SERIES = 4
_TITLES = (
    "1. Could the model make the data?",
    "2. Is the method right here?",
    "3. Does the fit resemble them?",
)


def overview(evidence: Evidence, answers: dict[str, str]) -> np.ndarray:
    """A row of panels for each series."""
    columns = evidence.columns
    rows = evidence.rows
    match = evidence.match
    odd = [place for oddity in evidence.misfit.oddities for place in oddity.columns]
    groups = columns.groups if columns.in_series else [np.arange(rows.shape[1])]
    groups = sorted(groups, key=lambda group: not np.isin(group, odd).any())[:_MOST_SERIES]
    width = 3 if match else 2
    axes = style.panels(width * len(groups), width, size=(4.1, 3.2)).reshape(-1, width)

    for group, row in zip(groups, axes, strict=True):
        _over_band(columns, group, rows[0], band(rows[1:]), "nearest runs", row[0], odd)
        row[1].set_axis_off()
        if match:
            _over_band(columns, group, rows[0], match.band, "fitted model", row[2], [])
    if len(evidence.local.ranks):
        axes[0, 1].set_axis_on()
        sbc.ecdf(evidence.local, list(evidence.local.table.index), axes[0, 1])
    for ax, title, answer in zip(axes[0], _TITLES, answers.values(), strict=False):
        ax.set_title(f"{title} {answer.capitalize()}")
    return axes


def _over_band(
    columns: Columns,
    group: np.ndarray,
    data: np.ndarray,
    bounds: Band,
    source: str,
    ax: Axes,
    odd: list[int],
) -> None:
    low, median, high = np.array(bounds)[:, group]
    data = data[group]
    label = f"{source}: median, 95%"
    if columns.in_series:
        x = columns.clock[columns.positions[group]].to_numpy()
        ax.fill_between(x, low, high, color=style.BLUE, alpha=0.25, lw=0)
        ax.plot(x, median, color=style.BLUE, label=label)
        ax.set(xlabel=columns.unit, ylabel=f"value{columns.of(group[0])}")
    else:
        x = np.array(columns.names)[columns.series] if len(group) <= 12 else columns.series
        reach = (median - low, high - median)
        ax.errorbar(x, median, reach, fmt="_", color=style.BLUE, label=label)
        ax.set(xlabel="output", ylabel="value")

    ax.plot(x, data, ".", color=style.TRUTH, ms=4, label="data")
    marked = np.isin(group, odd)
    if marked.any():
        ax.plot(x[marked], data[marked], "o", mfc="none", color=style.RED, label="odd")

    if x.dtype.kind == "M":
        ticks = dates.AutoDateLocator(maxticks=7)
        ax.xaxis.set_major_locator(ticks)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ticks))
        ax.set_xlabel("date")
    if low.min() >= 0 and high.max() > 30 * max(np.median(data), 1):
        ax.set_yscale("symlog", linthresh=1, linscale=0.3)
        ax.set_ylim(bottom=min(data.min(), low.min()) * 0.7 - 0.2)
    bottom, top = ax.get_ylim()  # raised, to leave space for the legend
    ax.set_ylim(top=top * 8 if ax.get_yscale() == "symlog" else top + 0.25 * (top - bottom))
    ax.legend(fontsize="small", loc="upper left")
