"""How a sampler got to its answer."""

from __future__ import annotations

from collections.abc import Mapping

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from calver.core.posterior import Posterior
from calver.methods.samplers.model_selection import ModelSelection
from calver.plots import style
from calver.plots.legend import shared_legend

Result = Posterior | ModelSelection

_HISTORY_LABELS = {
    "tolerance": "tolerance",
    "acceptance": "share accepted",
    "ess": "effective sample size",
    "runs": "runs",
}


def history(results: Result | Mapping[str, Result]) -> np.ndarray:
    """Tolerance, acceptance, ESS and runs by generation.

    Parameters
    ----------
    results : Posterior, ModelSelection, or mapping of label to either
        What `SMCABC` or `select_model` returned.
    """
    named = results if isinstance(results, Mapping) else {None: results}
    columns = {key: [_history(r, key) for r in named.values()] for key in _HISTORY_LABELS}

    axes = style.panels(4, size=(2.6, 2.6))
    for ax, (key, ylabel) in zip(axes, _HISTORY_LABELS.items(), strict=True):
        for name, values in zip(named, columns[key], strict=True):
            _by_generation(ax, values, ylabel, label=name)
        if key == "tolerance" and all((values > 0).all() for values in columns[key]):
            ax.set_yscale("log")
        else:
            ax.set_ylim(0, 1.05 * ax.get_ylim()[1])
    if isinstance(results, Mapping):
        shared_legend(axes, columns=len(named))
    return axes


def generations(posterior: Posterior, truth: ArrayLike | None = None) -> np.ndarray:
    """Each parameter's median and its 50% and 95% intervals, by generation.

    Parameters
    ----------
    posterior : Posterior
        What `SMCABC` returned.
    truth : array_like, optional
        A value of each parameter, to mark.
    """
    pairs = zip(_history(posterior, "theta"), _history(posterior, "weights"), strict=True)
    levels = [0.025, 0.25, 0.5, 0.75, 0.975]
    bands = np.array([Posterior(posterior.names, x, weights=w).quantile(levels) for x, w in pairs])
    x = np.arange(len(bands)) + 1

    axes = style.panels(len(posterior.names), size=(4.6, 2.8))
    for j, ax in enumerate(axes):
        for k, label in enumerate(("95%", "50%")):
            low, high = bands[:, k, j], bands[:, -1 - k, j]
            ax.fill_between(x, low, high, color=style.BLUE, alpha=0.15 + 0.2 * k, lw=0, label=label)
        _by_generation(ax, bands[:, 2, j], posterior.names[j], label="median", colour=style.BLUE)
        if truth is not None:
            ax.axhline(np.ravel(truth)[j], color=style.TRUTH, ls="--", label="truth")
    shared_legend(axes, place="right upper")
    return axes


def traces(posteriors: Mapping[str, Posterior], steps: int = 500) -> np.ndarray:
    """The first parameter along the first two chains of each posterior.

    Parameters
    ----------
    posteriors : mapping of label to Posterior
        Results that hold Markov chains, such as those of `MCMCABC`.
    steps : int, default 500
        How much of each chain to draw.
    """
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


def model_probabilities(selection: ModelSelection) -> Axes:
    """Each model's probability by generation, from the result of `select_model`."""
    shares = _history(selection, "probabilities")
    _, ax = plt.subplots()
    _by_generation(
        ax, shares, "probability of the model", label=list(selection.probabilities.index)
    )
    ax.set_ylim(-0.02, 1.02)
    ax.legend()
    return ax


def reliability(tables: Mapping[str, pd.DataFrame]) -> np.ndarray:
    """How often a claim came true, against its stated probability.

    Parameters
    ----------
    tables : mapping of title to DataFrame
        Each has a row for each bin, with the columns `stated`, `true` and `se`.
    """
    axes = style.panels(len(tables), size=(3.2, 3.2))
    for ax, (label, table) in zip(axes, tables.items(), strict=True):
        ax.plot([0, 1], [0, 1], color=style.TRUTH, ls="--", lw=1)
        ax.errorbar(table["stated"], table["true"], 2 * table["se"], fmt="o", ms=4, capsize=2)
        ax.set(xlabel="stated probability", ylabel="share that were right", title=label)
    return axes


def _by_generation(
    ax: Axes,
    values: np.ndarray,
    ylabel: str,
    label: str | list[str] | None,
    colour: str | None = None,
) -> None:
    """A line for `values`, or for each of its columns, against the generation."""
    ax.plot(np.arange(len(values)) + 1, values, "o-", ms=3, color=colour, label=label)
    ax.set(xlabel="generation", ylabel=ylabel)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))


def _history(result: Result, key: str) -> np.ndarray:
    if f"history_{key}" not in getattr(result, "info", ()):
        raise ValueError(f"{result!r} has no history of its {key}; pass a result of ABC-SMC")
    return result.info[f"history_{key}"]
