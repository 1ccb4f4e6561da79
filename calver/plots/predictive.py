"""Predictive bands, with the data drawn over them."""

from __future__ import annotations

from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from calver.checks.predictive import Band
from calver.plots import style


def bands(
    band: Band,
    observed: ArrayLike | None = None,
    times: ArrayLike | None = None,
    *,
    ax: Axes | None = None,
    labels: Sequence[str] | None = None,
    xlabel: str = "time",
    ylabel: str = "count",
) -> Axes:
    """One band for a series, or one for each row of several series.

    Parameters
    ----------
    band : Band
        The low edge, the median and the high edge.
    observed : array_like, optional
        Data to draw over the bands.
    times : array_like, optional
        The time of each entry; by default 0, 1, ...
    ax : Axes, optional
        Where to draw; by default, a new figure.
    labels : sequence of str, optional
        A name for each series.
    xlabel, ylabel : str, default "time" and "count"
        Of the axes.
    """
    ax = ax or plt.subplots()[1]
    low, median, high = np.atleast_2d(*band)
    x = np.arange(low.shape[1]) if times is None else np.asarray(times)

    for k, label in enumerate(labels or ["predicted"] * len(low)):
        colour = style.PALETTE[k % len(style.PALETTE)]
        ax.fill_between(x, low[k], high[k], color=colour, alpha=0.25, lw=0)
        ax.plot(x, median[k], color=colour, label=f"{label}: median and band")
    if observed is not None:
        marker = "o" if len(x) <= 60 else None
        lines = ax.plot(x, np.atleast_2d(observed).T, color=style.TRUTH, lw=1, marker=marker, ms=3)
        lines[0].set_label("observed")

    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.legend()
    return ax
