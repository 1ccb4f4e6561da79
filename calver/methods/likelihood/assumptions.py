"""Method 1 assumes independent summaries and a fine enough grid. Its runs can show otherwise."""

import numpy as np

from calver.compute.notices import warn
from calver.methods.adjustment import entropy

_RUNS_FOR_CORRELATION = 500
_VARIANCE_ALARM = 1.5
_FINEST_IN_CELLS = 0.25


def warn_if_correlated(samples: np.ndarray) -> None:
    if overconfidence(samples) > _VARIANCE_ALARM:
        warn(
            "the summaries are correlated, and method 1 multiplies their densities as if they were "
            "not, so its posteriors may be too narrow; verify it with calver.sbc"
        )


def overconfidence(samples: np.ndarray) -> float:
    """The variance of the score over the variance that independence claims for it.

    This is the sandwich formula for normal summaries, by axis, where the grid is worst.
    """
    runs = samples[..., :_RUNS_FOR_CORRELATION, :].astype(float)
    mean, sd = runs.mean(axis=-2), runs.std(axis=-2)
    sd[sd == 0], ratios = np.inf, []
    for axis in range(samples.ndim - 2):
        slope = np.gradient(mean, axis=axis) / sd
        scores = np.einsum("...rk,...k->...r", runs, slope / sd)
        ratio = scores.var(axis=-1) / np.sum(slope**2, axis=-1).clip(1e-300)
        ratios.append(np.quantile(ratio, 0.75))
    return float(max(ratios))


def warn_if_finer_than_the_grid(chain: np.ndarray, cells: np.ndarray) -> None:
    """`chain` lies in the unit cube. Entropy gives the width of one mode, where the sd does not."""
    points = np.unique(chain[:: len(chain) // 200 + 1], axis=0) * cells
    if np.exp(entropy(points, np.ones(len(points))) / len(cells)) < _FINEST_IN_CELLS:
        warn(
            "the posterior is far narrower than a cell of the grid, so it rests on interpolation, "
            "and the chain may miss a mode; pass a finer grid=, or a narrower prior"
        )
