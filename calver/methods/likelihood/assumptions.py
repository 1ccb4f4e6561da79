"""What method 1 assumes of its summaries, its grid and its chain, and the signs that it errs."""

import numpy as np
from scipy.spatial import KDTree

from calver.compute.notices import warn
from calver.core.arrays import subsample
from calver.methods.adjustment import entropy
from calver.methods.diagnostics import ConvergenceWarning

_RUNS_FOR_CORRELATION = 500
_VARIANCE_ALARM = 1.5
_FINEST_IN_CELLS = 0.25
_NARROWEST_KERNEL = 0.35  # in counts; a KDE of whole numbers then ripples by a fifth
_MOST_UNVISITED = 0.1
_EDGE = 0.02  # of an axis
_MOST_AT_AN_EDGE = 0.05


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
    mean = runs.mean(axis=-2)
    sd = runs.std(axis=-2)
    sd[sd == 0] = np.inf

    ratios = []
    for axis in range(samples.ndim - 2):
        slope = np.gradient(mean, axis=axis) / sd
        scores = np.einsum("...rk,...k->...r", runs, slope / sd)
        ratio = scores.var(axis=-1) / np.sum(slope**2, axis=-1).clip(1e-300)
        ratios.append(np.quantile(ratio, 0.75))
    return float(max(ratios))


def warn_if_finer_than_the_grid(chain: np.ndarray, cells: np.ndarray) -> None:
    """`chain` lies in the unit cube. Entropy gives the width of one mode, where the sd does not."""
    points = np.unique(subsample(chain, 200), axis=0) * cells
    if np.exp(entropy(points, np.ones(len(points))) / len(cells)) < _FINEST_IN_CELLS:
        warn(
            "the posterior is far narrower than a cell of the grid, so it rests on interpolation, "
            "and the chain may miss a mode; pass a finer grid=, or a narrower prior"
        )


def warn_if_cut_off(chain: np.ndarray, open_ends: np.ndarray) -> None:
    """`open_ends`, of shape (2, d), marks the faces of the unit cube that the prior goes beyond."""
    at_edge = np.mean([chain < _EDGE, chain > 1 - _EDGE], axis=1)
    if (at_edge[open_ends] > _MOST_AT_AN_EDGE).any():
        warn(
            "the posterior is cut off where the grid ends, far out in the prior's tail, so the "
            "data conflict with the prior; check both, or pass a wider prior"
        )


def warn_if_counts_are_small(runs: np.ndarray, bandwidth: float) -> None:
    """`runs` are the summaries at the grid point nearest to the posterior."""
    runs = runs[:_RUNS_FOR_CORRELATION]
    kernel = bandwidth * runs.std(axis=0)
    whole = (runs % 1 == 0).all(axis=0)
    if (whole & (kernel > 0) & (kernel < _NARROWEST_KERNEL)).any():
        warn(
            "some summaries are small counts, whose KDE is a row of spikes, so the posterior is "
            "biased; pass a summary= that adds them up, or use LearnedABC"
        )


def warn_if_a_mode_is_missed(chain: np.ndarray, probes: np.ndarray, log_mass: np.ndarray) -> None:
    """`log_mass` is the log posterior at `probes`, which cover the unit cube evenly."""
    if not np.isfinite(log_mass.max()):
        return
    mass = np.exp(log_mass - log_mass.max())
    rows = mass > 1e-4

    points = subsample(chain, 300)
    reach = np.maximum(2 * points.std(axis=0), 2 * len(probes) ** (-1 / probes.shape[1]))
    unvisited = KDTree(points / reach).query(probes[rows] / reach)[0] > 1
    if mass[rows][unvisited].sum() > _MOST_UNVISITED * mass.sum():
        warn(
            "the chain missed a mode of the posterior; use .grid_posterior(data)",
            ConvergenceWarning,
        )
