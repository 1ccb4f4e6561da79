"""One look for every figure."""

import matplotlib.pyplot as plt
import numpy as np
import seaborn as sns

# Okabe and Ito's colour-blind-safe palette.
BLUE, ORANGE, GREEN, RED = "#0072B2", "#E69F00", "#009E73", "#D55E00"
PURPLE, SKY, YELLOW, GREY = "#CC79A7", "#56B4E9", "#F0E442", "#8C8C8C"
PALETTE = [BLUE, ORANGE, GREEN, RED, PURPLE, SKY, YELLOW, GREY]
BAND, TRUTH = "#DDDDDD", "black"


def use() -> None:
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
    """A flat array of `n` new axes, in rows of at most `columns`."""
    columns = min(n, columns)
    rows = -(-n // columns)
    figure_size = (size[0] * columns, size[1] * rows)
    axes = plt.subplots(rows, columns, figsize=figure_size, squeeze=False, layout="constrained")[1]
    for spare in axes.flat[n:]:
        spare.remove()
    return axes.ravel()[:n]
