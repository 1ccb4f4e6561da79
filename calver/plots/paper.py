"""The paper's kinds of figure: the workflow, rank histograms, densities and the sweep."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import seaborn as sns
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from scipy import stats

from calver.checks.ranks import chi_squared
from calver.plots import style

_ARROW = {"arrowstyle": "->", "color": style.TRUTH}


def workflows() -> np.ndarray:
    """Validation and verification as chains of steps, with what can go wrong under each."""
    chains = {
        "Validation: does the fitted model look like the world?": [
            ("real\ndata", "measurement\nerror"),
            ("model\nand prior", "wrong form,\nwrong prior"),
            ("calibration", "approximations,\nbugs"),
            ("predictions", "chance"),
            ("compare with\nthe real data", ""),
        ],
        "Verification: does the calibration return the right posterior?": [
            ("truth drawn\nfrom the prior", ""),
            ("data from the\nsame model", ""),
            ("calibration", "approximations,\nbugs"),
            ("posterior", ""),
            ("rank of\nthe truth", ""),
        ],
    }

    axes = style.panels(2, 1, size=(8.5, 1.6))
    for ax, (title, steps) in zip(axes, chains.items(), strict=True):
        for x, (step, errors) in enumerate(steps):
            _box(ax, (x, 0.68), step)
            ax.text(x, 0.33, errors, ha="center", va="top", color=style.RED)
            if x:
                ax.annotate("", (x - 0.36, 0.68), (x - 0.64, 0.68), arrowprops=_ARROW)
        ax.set(xlim=(-0.5, len(steps) - 0.5), ylim=(0, 1), title=title)
        ax.set_axis_off()
    return axes


def pipeline() -> Axes:
    """The whole study: three sets of runs, the two methods, and the ranks that judge them."""
    steps = {
        "agent\nmodel": (0, 1),
        "runs on\na grid": (1, 2),
        "binned\ncounts": (2, 2),
        "a density for\neach count": (3, 2),
        "MCMC": (4, 2),
        "method 1's\nposterior": (5, 2),
        "test sets": (1, 1),
        "their data,\nsummarised": (3, 1),
        "runs from\nthe prior": (1, 0),
        "running\ntotals": (2, 0),
        "score, rank\nand weight": (3, 0),
        "smooth": (4, 0),
        "method 2's\nposterior": (5, 0),
        "SBC: rank of\nthe test set's truth": (5, 1),
    }
    paths = [
        [(0, 1), *((x, 2) for x in range(1, 6)), (5, 1)],
        [(0, 1), *((x, 0) for x in range(1, 6)), (5, 1)],
        [(0, 1), (1, 1), (3, 1), (4, 2)],
        [(3, 1), (3, 0)],
    ]

    (ax,) = style.panels(1, size=(9, 3))
    boxes = {place: _box(ax, place, text) for text, place in steps.items()}
    for path in paths:
        for start, end in pairwise(path):
            ends = {"patchA": boxes[start], "patchB": boxes[end]}
            ax.annotate("", end, start, arrowprops=_ARROW | ends)
    ax.set(xlim=(-0.4, 5.6), ylim=(-0.4, 2.4))
    ax.set_axis_off()
    return ax


def _box(ax: Axes, place: tuple[float, float], text: str) -> Patch | None:
    frame = {"boxstyle": "round,pad=0.5", "fc": "white", "ec": style.BLUE, "lw": 1.5}
    return ax.text(*place, text, ha="center", va="center", bbox=frame).get_bbox_patch()


def rank_histogram(ranks: np.ndarray, title: str, ax: Axes | None = None, bins: int = 51) -> Axes:
    """A histogram of ranks, over the band that holds 99% of a right method's bars.

    Parameters
    ----------
    ranks : ndarray of int
        The truth's rank in each test set, from 0 to `bins` - 1.
    title : str
        The χ² test's p-value is added below it.
    ax : Axes, optional
        Where to draw; by default, a new figure.
    bins : int, default 51
        The number of possible ranks.
    """
    ax = ax or plt.subplots()[1]
    ax.axhspan(*stats.binom.interval(0.99, len(ranks), 1 / bins), color=style.BAND, lw=0, zorder=0)
    ax.bar(range(bins), np.bincount(ranks, minlength=bins), 0.85, color=style.BLUE, alpha=0.8, lw=0)

    p = chi_squared(ranks, bins)
    verdict = f"p = {p:.2g}" if p > 1e-99 else "p < 1e-99"
    ax.set(xlabel="rank of the truth", ylabel="test sets", title=f"{title}\n$\\chi^2$ {verdict}")
    return ax


def cloud(
    theta: np.ndarray,
    names: Sequence[str],
    box: np.ndarray,
    ax: Axes,
    *,
    weights: np.ndarray | None = None,
    truth: np.ndarray | None = None,
    bins: int | tuple[int, int] = 50,
    title: str = "",
) -> Axes:
    """The density of points in the prior's `box`: a histogram, or a map for two parameters.

    Parameters
    ----------
    theta : ndarray of shape (points, 1) or (points, 2)
        The points.
    names : sequence of str
        The parameters.
    box : ndarray of shape (2, parameters)
        The low ends, then the high ends.
    ax : Axes
        Where to draw.
    weights : ndarray, optional
        One for each point.
    truth : ndarray, optional
        A point to mark.
    bins : int or (int, int), default 50
        Along each axis.
    title : str, default ""
        Of the panel.
    """
    if len(names) == 1:
        edges = np.linspace(box[0, 0], box[1, 0], np.ravel(bins)[0] + 1).tolist()
        ax.hist(theta[:, 0], edges, density=True, weights=weights, histtype="stepfilled", lw=0)
        ax.set(xlabel=names[0], ylabel="density", title=title, xlim=box[:, 0])
        if truth is not None:
            ax.axvline(truth[0], color=style.TRUTH, ls="--", label="truth")
    else:
        x, y = theta.T
        *_, image = ax.hist2d(x, y, bins=bins, range=box.T, density=True, weights=weights)
        ax.figure.colorbar(image, ax=ax, label="density", ticks=[])
        ax.set(xlabel=names[0], ylabel=names[1], title=title)
        if truth is not None:
            ax.plot(*truth, "X", color="white", mec=style.TRUTH, ms=9, label="truth")
    ax.locator_params(axis="x", nbins=5)
    return ax


def sweep_maps(table: pd.DataFrame, column: str, label: str, unit: float = 1.0) -> np.ndarray:
    """A map over centroid and bandwidth for each weight function.

    Parameters
    ----------
    table : DataFrame
        One parameter's rows of the result of `calver.paper.sweep.sweep`.
    column : str
        The score to draw.
    label : str
        Of the colour bar.
    unit : float, default 1.0
        Scores are divided by this.
    """
    groups = table.groupby("kernel", sort=False)
    axes = style.panels(len(groups), size=(2.9, 2.9))
    values = table[column] / unit
    limits = {"vmin": values.min(), "vmax": values.max()}
    for ax, (kernel, rows) in zip(axes, groups, strict=True):
        grid = rows.pivot(index="centroid", columns="bandwidth", values=column)[::-1] / unit
        grid = grid.rename(index="{:g}".format, columns="{:g}".format)
        sns.heatmap(grid, ax=ax, cmap="cividis", annot=True, fmt=".2f", cbar=False, **limits)
        ax.set_title(kernel)
    axes[0].figure.colorbar(axes[0].collections[0], ax=list(axes), label=label)
    return axes
