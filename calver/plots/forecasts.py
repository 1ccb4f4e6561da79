"""Scored forecasts."""

import numpy as np
import pandas as pd

from calver.checks.predictive import Band
from calver.plots import style
from calver.plots.predictive import bands


def one_ahead(rows: pd.DataFrame) -> np.ndarray:
    """The forecasts at horizon 1 and their PITs, from `ForecastScores.rows`."""
    first = rows.loc["forecast", :, 1]
    axes = style.panels(2, size=(5, 3))
    band = Band(first.low, first["median"], first.high)
    bands(band, first.observed, first.index, ax=axes[0], labels=["one ahead"], xlabel="origin")
    axes[1].hist(first.pit, bins=10, range=(0, 1), density=True)
    axes[1].axhline(1, color=style.TRUTH, ls="--")
    axes[1].set(xlabel="PIT, one period ahead", ylabel="density")
    return axes
