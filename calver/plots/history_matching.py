"""History matching and ABC-SMC, in the figures of McKinley et al."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import seaborn as sns
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from calver.core.posterior import Posterior
from calver.core.validate import one_of
from calver.methods.history.result import HistoryMatch
from calver.plots import style
from calver.plots.legend import shared_legend

_ENDS = (0.001, 0.999)  # marginal quantiles, so that an unbounded prior can be drawn


def region(
    match: HistoryMatch,
    truth: ArrayLike | None = None,
    posterior: Posterior | None = None,
    ax: Axes | None = None,
) -> Axes:
    """What each wave left of a two-parameter prior, under draws from a posterior.

    Parameters
    ----------
    match : HistoryMatch
        The result of `history_match`.
    truth : array_like, optional
        The true parameters, to mark.
    posterior : Posterior, optional
        Drawn as points.
    ax : Axes, optional
        Where to draw. By default, in a new figure.
    """
    if len(match.names) != 2:
        raise ValueError(f"region draws two parameters, not {len(match.names)}; use depth_pairs")
    if match.prior.latent.fixed:
        raise ValueError(f"only one of {match.names} is free, so the region is a line; use depth")
    x, y = (marginal.ppf(np.linspace(*_ENDS, 200)) for marginal in match.prior.values())
    grid = np.stack(np.meshgrid(x, y), axis=-1)

    ax = ax or style.panels(1, size=(4.5, 3.8))[0]
    colours = sns.light_palette(style.BLUE, len(match.waves) + 2)[1:-1]
    for wave, colour in enumerate(colours, start=1):
        ax.contourf(x, y, match.non_implausible(grid, wave), [0.5, 1.5], colors=[colour])
        ax.fill([], [], color=colour, label=f"left after wave {wave}")
    if posterior is not None:
        ax.plot(*posterior.sample(400, seed=0).T, ".", ms=3, color=style.RED, label="posterior")
    if truth is not None:
        ax.plot(*np.ravel(truth), "*", ms=11, color=style.TRUTH, label="truth")
    ax.set(xlabel=match.names[0], ylabel=match.names[1])
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=2)
    return ax


def fits(
    stages: Mapping[int, np.ndarray],
    observed: ArrayLike,
    tolerance: ArrayLike,
    names: Sequence[str],
    *,
    weights: Mapping[int, np.ndarray] | None = None,
    xlabel: str = "wave",
) -> np.ndarray:
    """Each output at each stage (median, 50% and 95% ranges) over its target: Figs 1 and 3.

    Parameters
    ----------
    stages : dict
        The number of a wave or generation -> its runs, of shape (runs, outputs).
    observed, tolerance : array_like
        Each output's target is `observed` ± `tolerance`.
    names : sequence of str
        The outputs' names.
    weights : dict, optional
        The number of a stage -> the weights of its runs.
    xlabel : str, default "wave"
        What a stage is called.
    """
    ranges = np.array([_ranges(x, (weights or {}).get(stage)) for stage, x in stages.items()])
    observed, tolerance = np.broadcast_arrays(np.ravel(observed), np.ravel(tolerance))
    layout = (3, (3.0, 2.3)) if len(names) <= 6 else (6, (1.9, 1.7))
    axes = style.panels(len(names), *layout)
    x = list(stages)
    for k, ax in enumerate(axes):
        target = observed[k] - tolerance[k], observed[k] + tolerance[k]
        ax.axhspan(*target, color=style.GREY, alpha=0.5, lw=0, label="target")
        ax.axhline(observed[k], color=style.TRUTH, ls=":", lw=1, label="data")
        ax.vlines(x, ranges[:, 0, k], ranges[:, 4, k], style.BLUE, lw=1, label="95%")
        ax.vlines(x, ranges[:, 1, k], ranges[:, 3, k], style.BLUE, lw=4, label="50%")
        ax.plot(x, ranges[:, 2, k], "_", color=style.ORANGE, label="median")
        ax.set(title=names[k], xticks=x[:: math.ceil(len(x) / 6)])
    axes[0].figure.supxlabel(xlabel)
    axes[0].figure.supylabel("output")
    shared_legend(axes, columns=5)
    return axes


def relative_tolerances(tolerances: ArrayLike, target: ArrayLike, names: Sequence[str]) -> Axes:
    """Each output's tolerance, from 1 at the first generation to 0 at the target: Fig 2.

    Parameters
    ----------
    tolerances : array_like
        Shape (generations, outputs).
    target : array_like
        The tolerance aimed at: one number, or one for each output.
    names : sequence of str
        The outputs' names.
    """
    gap = np.asarray(tolerances) - target
    relative = np.divide(gap, gap[0], out=np.zeros(gap.shape), where=gap[0] > 0)
    ax = style.panels(1, size=(7.5, 3.8))[0]
    ax.set_prop_cycle(plt.cycler(ls=["-", "--", ":"]) * plt.cycler(color=style.PALETTE))
    for name, line in zip(names, relative.T, strict=False):
        ax.plot(np.arange(1, len(gap) + 1), line, label=name)
    ax.axhline(0, color=style.TRUTH, lw=1)
    ax.set(xlabel="generation", ylabel="relative tolerance")
    ax.xaxis.set_major_locator(plt.MaxNLocator(integer=True))
    ax.figure.legend(loc="outside right upper", ncols=math.ceil(len(names) / 14))
    return ax


def depth(
    match: HistoryMatch, truth: ArrayLike | None = None, posterior: Posterior | None = None
) -> np.ndarray:
    """The density of non-implausible points along each parameter, beside a posterior's.

    Parameters
    ----------
    match, truth, posterior
        As in `region`.
    """
    draws = match.points
    axes = style.panels(len(match.names), columns=6, size=(1.9, 1.5))
    for j, (ax, (name, marginal)) in enumerate(zip(axes, match.prior.items(), strict=True)):
        low, high = marginal.ppf(_ENDS)
        edges = np.linspace(low, high, 21)
        prior_mass = np.diff(marginal.cdf(edges))
        ax.stairs(prior_mass, edges, fill=True, color=style.BAND, label="prior")
        share = np.histogram(draws[:, j], edges)[0] / len(draws)
        ax.stairs(share, edges, color=style.BLUE, lw=1.5, label="not ruled out")
        ax.set_ylim(0, 1.6 * max(share.max(), prior_mass.max()))  # a spiky posterior is cut off
        if posterior is not None:
            share = np.histogram(posterior.draws[:, j], edges, weights=posterior.weights)[0]
            ax.stairs(share, edges, color=style.ORANGE, lw=1.5, label="posterior")
        if truth is not None:
            ax.axvline(np.ravel(truth)[j], color=style.TRUTH, ls="--", label="truth")
        ax.set(xlabel=name, yticks=[])
    axes[0].figure.supylabel("density")
    shared_legend(axes, columns=4)
    return axes


def depth_pairs(
    match: HistoryMatch, names: Sequence[str], truth: ArrayLike | None = None
) -> np.ndarray:
    """The density of non-implausible points over each pair of the named parameters.

    Parameters
    ----------
    match : HistoryMatch
        The result of `history_match`.
    names : sequence of str
        Two parameters or more.
    truth : array_like, optional
        The true values of all the parameters, to mark.
    """
    columns = [match.names.index(one_of("parameter", name, match.names)) for name in names]
    if len(columns) < 2:
        raise ValueError(f"names must hold at least two parameters, not {names!r}")
    pairs = list(combinations(columns, 2))
    draws = match.points
    weights = np.full(len(draws), 1 / len(draws))
    ends = np.array([marginal.ppf(_ENDS) for marginal in match.prior.values()])

    axes = style.panels(len(pairs), columns=3, size=(3.3, 2.5))
    for ax, (i, j) in zip(axes, pairs, strict=True):
        *_, image = ax.hist2d(
            draws[:, i], draws[:, j], bins=20, range=ends[[i, j]], weights=weights, cmin=1e-9
        )
        ax.figure.colorbar(image, label="share of the region")
        if truth is not None:
            ax.plot(*np.ravel(truth)[[i, j]], "*", ms=11, color=style.TRUTH, mec="white")
        ax.set(xlabel=match.names[i], ylabel=match.names[j])
    return axes


def _ranges(outputs: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    worked = np.isfinite(outputs).all(axis=1)
    weights = np.ones(len(outputs)) if weights is None else weights
    levels = [0.025, 0.25, 0.5, 0.75, 0.975]
    return np.quantile(outputs[worked], levels, 0, method="inverted_cdf", weights=weights[worked])
