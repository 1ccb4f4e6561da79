"""How a sampler got to its answer."""

from collections.abc import Mapping
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from calver.core.posterior import Posterior
from calver.plots import style


def history(results: Any) -> np.ndarray:
    """Tolerance, acceptance, ESS and runs by generation.

    `results` is what `SMCABC` or `select_model` returned, or a dict of label -> such a result.
    """
    named = results if isinstance(results, Mapping) else {None: results}
    labels = {
        "tolerance": "tolerance",
        "acceptance": "share accepted",
        "ess": "effective sample size",
        "runs": "runs",
    }
    columns = {key: [_history(r, key) for r in named.values()] for key in labels}
    axes = style.panels(4, size=(2.6, 2.6))
    for ax, (key, label) in zip(axes, labels.items(), strict=True):
        for i, (name, values) in enumerate(zip(named, columns[key], strict=True)):
            lines = ax.plot(np.arange(len(values)) + 1, values, "o-", ms=3, color=f"C{i}")
            lines[0].set_label(name)
        ax.set(xlabel="generation", ylabel=label)
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        if key == "tolerance" and all((values > 0).all() for values in columns[key]):
            ax.set_yscale("log")
        else:
            ax.set_ylim(0, 1.05 * ax.get_ylim()[1])
    if isinstance(results, Mapping):
        axes[0].figure.legend(
            *axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=len(named)
        )
    return axes


def generations(posterior: Posterior, truth: Any = None) -> np.ndarray:
    """Each parameter's median and its 50% and 95% intervals, by generation."""
    pairs = zip(_history(posterior, "theta"), _history(posterior, "weights"), strict=True)
    levels = [0.025, 0.25, 0.5, 0.75, 0.975]
    bands = np.array([Posterior(posterior.names, x, weights=w).quantile(levels) for x, w in pairs])
    x, axes = np.arange(len(bands)) + 1, style.panels(len(posterior.names), size=(4.6, 2.8))
    for j, ax in enumerate(axes):
        for k, label in enumerate(("95%", "50%")):
            low, high = bands[:, k, j], bands[:, -1 - k, j]
            ax.fill_between(x, low, high, color=style.BLUE, alpha=0.15 + 0.2 * k, lw=0, label=label)
        ax.plot(x, bands[:, 2, j], "o-", ms=3, color=style.BLUE, label="median")
        if truth is not None:
            ax.axhline(np.ravel(truth)[j], color=style.TRUTH, ls="--", label="truth")
        ax.set(xlabel="generation", ylabel=posterior.names[j])
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes[0].figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right upper")
    return axes


def traces(posteriors: Mapping[str, Posterior], steps: int = 500) -> np.ndarray:
    """The first parameter along the first two chains of each posterior."""
    axes = style.panels(len(posteriors), size=(2.6, 2.6))
    for ax, (label, posterior) in zip(axes, posteriors.items(), strict=True):
        if posterior.chains is None:
            raise ValueError(f"{label!r} holds no Markov chains; pass results of MCMCABC")
        ax.plot(posterior.chains[:2, :steps, 0].T, drawstyle="steps-post", lw=0.8)
        ax.set(xlabel="step", ylabel=posterior.names[0], title=label)
        if ax is not axes[0]:
            ax.sharey(axes[0])
    axes[0].autoscale()
    return axes


def model_probabilities(selection: Any) -> Axes:
    """Each model's probability by generation, from the result of `select_model`."""
    shares, ax = _history(selection, "probabilities"), plt.subplots()[1]
    x = np.arange(len(shares)) + 1
    ax.plot(x, shares, "o-", ms=3, label=list(selection.probabilities.index))
    ax.set(xlabel="generation", ylabel="probability of the model", ylim=(-0.02, 1.02))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend()
    return ax


def reliability(tables: Mapping[str, pd.DataFrame]) -> np.ndarray:
    """How often a claim came true, against its stated probability.

    Each table has a row for each bin, with the columns `stated`, `true` and `se`.
    """
    axes = style.panels(len(tables), size=(3.2, 3.2))
    for ax, (label, table) in zip(axes, tables.items(), strict=True):
        ax.plot([0, 1], [0, 1], color=style.TRUTH, ls="--", lw=1)
        ax.errorbar(table["stated"], table["true"], 2 * table["se"], fmt="o", ms=4, capsize=2)
        ax.set(xlabel="stated probability", ylabel="share that were right", title=label)
    return axes


def _history(result: Any, key: str) -> np.ndarray:
    if f"history_{key}" not in getattr(result, "info", ()):
        raise ValueError(f"{result!r} has no history of its {key}; pass a result of ABC-SMC")
    return result.info[f"history_{key}"]
