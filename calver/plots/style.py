"""One look for every figure."""

import math

import matplotlib.pyplot as plt
import numpy as np
import seaborn as sns

# Okabe and Ito's colour-blind-safe palette.
BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
RED = "#D55E00"
PURPLE = "#CC79A7"
SKY = "#56B4E9"
YELLOW = "#F0E442"
GREY = "#8C8C8C"
PALETTE = [BLUE, ORANGE, GREEN, RED, PURPLE, SKY, YELLOW, GREY]
BAND = "#DDDDDD"
TRUTH = "black"


def use() -> None:
    """Give all later figures this look."""
    sns.set_theme(
        context="paper",
        style="ticks",
        palette=PALETTE,
        font_scale=1.1,
        rc={
            "axes.spines.right": False,
            "axes.spines.top": False,
            "axes.formatter.limits": (-3, 6),
            "figure.constrained_layout.use": True,
            "figure.dpi": 96,
            "figure.figsize": (5.5, 3.2),
            "image.cmap": "cividis",
            "legend.frameon": False,
        },
    )


def panels(n: int, columns: int = 4, size: tuple[float, float] = (3.4, 2.8)) -> np.ndarray:
    """A flat array of `n` new axes, in rows of at most `columns`.

    Parameters
    ----------
    n : int
        The number of panels.
    columns : int, default 4
        The most in a row.
    size : (float, float), default (3.4, 2.8)
        The width and height of each, in inches.
    """
    columns = min(n, columns)
    rows = math.ceil(n / columns)
    figure_size = (size[0] * columns, size[1] * rows)
    _, axes = plt.subplots(rows, columns, figsize=figure_size, squeeze=False, layout="constrained")
    for spare in axes.flat[n:]:
        spare.remove()
    return axes.ravel()[:n]
