"""Posteriors, drawn over the truth."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import cycle

import numpy as np
from numpy.typing import ArrayLike

from calver.core.posterior import Posterior
from calver.plots import style
from calver.plots.legend import shared_legend


def marginals(
    posteriors: Posterior | Mapping[str, Posterior], truth: ArrayLike | None = None, bins: int = 40
) -> np.ndarray:
    """A panel for each parameter. A single posterior also shows its 50% and 95% intervals.

    Parameters
    ----------
    posteriors : Posterior, or mapping of label to Posterior
        All of the same parameters.
    truth : array_like, optional
        A value of each parameter, to mark.
    bins : int, default 40
        Of each histogram.
    """
    named = {"posterior": posteriors} if isinstance(posteriors, Posterior) else dict(posteriors)
    names = next(iter(named.values())).names
    samples = [posterior.sample(20_000, seed=0) for posterior in named.values()]

    axes = style.panels(len(names), size=(3.8 + 1.6 / len(names), 2.8))
    for j, ax in enumerate(axes):
        columns = [sample[:, j] for sample in samples]
        edges = np.histogram_bin_edges(columns, bins)
        for label, x, colour in zip(named, columns, cycle(style.PALETTE)):
            ax.hist(x, edges, density=True, histtype="step", lw=1.5, color=colour, label=label)
        if len(named) == 1:
            for level, alpha in ((95, 0.12), (50, 0.25)):
                span = np.percentile(columns, [50 - level / 2, 50 + level / 2])
                ax.axvspan(*span, color=style.BLUE, alpha=alpha, lw=0, label=f"{level}% interval")
        if truth is not None:
            ax.axvline(np.ravel(truth)[j], color=style.TRUTH, ls="--", label="truth")
        ax.set(xlabel=names[j], ylabel="density")
    shared_legend(axes, place="right upper")
    return axes
