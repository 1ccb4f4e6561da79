"""Posteriors, drawn over the truth."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from calver.core.posterior import Posterior
from calver.plots import style


def marginals(
    posteriors: Posterior | Mapping[str, Posterior], truth: ArrayLike | None = None, bins: int = 40
) -> np.ndarray:
    """A panel for each parameter. A single posterior also shows its 50% and 95% intervals."""
    named = {"posterior": posteriors} if isinstance(posteriors, Posterior) else dict(posteriors)
    names = next(iter(named.values())).names
    draws = {label: posterior.sample(20_000, seed=0) for label, posterior in named.items()}
    axes = style.panels(len(names), size=(3.8 + 1.6 / len(names), 2.8))
    for j, ax in enumerate(axes):
        edges = np.histogram_bin_edges(np.concatenate([x[:, j] for x in draws.values()]), bins)
        for (label, x), colour in zip(draws.items(), style.PALETTE * len(draws), strict=False):
            ax.hist(
                x[:, j], edges, density=True, histtype="step", lw=1.5, color=colour, label=label
            )
            for level, alpha in ((95, 0.12), (50, 0.25)) if len(draws) == 1 else ():
                span = np.percentile(x[:, j], [50 - level / 2, 50 + level / 2])
                ax.axvspan(*span, color=colour, alpha=alpha, lw=0, label=f"{level}% interval")
        if truth is not None:
            ax.axvline(np.ravel(truth)[j], color=style.TRUTH, ls="--", label="truth")
        ax.set(xlabel=names[j], ylabel="density")
    axes[0].figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right upper")
    return axes
