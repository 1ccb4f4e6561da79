"""Several methods' SBC results side by side."""

import numpy as np
import pandas as pd

from calver.plots import style
from calver.plots.legend import shared_legend

# Column, axis label, where a right or best method lies, and the axis's scale.
_PANELS = [
    ("coverage_95", "coverage of 95% intervals", 0.95, "linear"),
    ("crps_ratio", "CRPS / LearnedABC's", 1.0, "linear"),
    ("simulations", "runs for the first fit", None, "log"),
    ("seconds", "CPU seconds a fit", None, "log"),
]


def league(table: pd.DataFrame) -> np.ndarray:
    """A row for each method of one parameter's table, with 95% intervals where it has them.

    Parameters
    ----------
    table : DataFrame
        Indexed by method, with the columns `passed`, `test_sets`, `simulations`, `seconds`,
        `coverage_95` and `crps_ratio`, and the last two again with `_low` and `_high` appended.
    """
    axes = style.panels(4, size=(2.7, 0.36 * len(table) + 1.1))
    y = np.arange(len(table))
    passed = table["passed"].to_numpy(bool)

    for ax, (column, label, target, scale) in zip(axes, _PANELS, strict=True):
        if target is not None:
            ax.axvline(target, color=style.TRUTH, ls="--", lw=0.8)
            ax.hlines(y, table[f"{column}_low"], table[f"{column}_high"], color=style.GREY)
        values = table[column].to_numpy(float)
        ax.plot(values[passed], y[passed], "o", color=style.BLUE, label="passed SBC")
        ax.plot(values[~passed], y[~passed], "X", color=style.RED, label="failed SBC")

        ax.set(xlabel=label, xscale=scale, ylim=(len(table) - 0.5, -0.5), yticks=y, yticklabels=[])
        ax.tick_params(axis="x", which="minor", labelbottom=False)
        if scale == "log":
            decades = np.log10([np.nanmin(values), np.nanmax(values)])
            ax.set_xlim(10 ** np.floor(decades[0] - 0.05), 10 ** np.ceil(decades[1] + 0.05))
        ax.grid(axis="y", color=style.BAND, lw=0.5)

    axes[0].set_yticklabels([f"{name}, {n:,} sets" for name, n in table["test_sets"].items()])
    shared_legend(axes, columns=2)
    return axes
