"""Method 2 under many settings at once (Figs 13 and 14).

The ranking of the training runs is shared by all settings. Each parameter is then smoothed on its
own, on a grid: with two parameters this leaves out the kernel's tilt at the prior's edge.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import fft, sparse
from scipy.special import ndtr

from calver.compute.cache import map_chunks
from calver.compute.storage import Arrays
from calver.core.arrays import blocks
from calver.core.seeds import Seed, as_integer, generator, run_seeds
from calver.core.simulations import Simulations
from calver.core.validate import positive
from calver.methods.trained.neighbours import Neighbours, ranking
from calver.methods.trained.rank_abc import KERNELS, RankABC, rank_weights

CENTROIDS = (0.001, 0.01, 0.1, 1, 10)
BANDWIDTHS = (0.1, 0.3, 1, 3, 10)
_BINS = 512
_CENTRES = (np.arange(_BINS) + 0.5) / _BINS
_SETS_PER_CHUNK = 125


def sweep(
    fit: RankABC,
    test: Simulations,
    *,
    seed: Seed,
    kernels: Sequence[str] = KERNELS,
    centroids: Sequence[float] = CENTROIDS,
    bandwidths: Sequence[float] = BANDWIDTHS,
    **resources: Any,
) -> pd.DataFrame:
    """Score method 2 under every combination of the settings.

    Parameters
    ----------
    fit : RankABC
        Gives the training runs and the summary. Its prior must be bounded.
    test : Simulations
        The test sets.
    seed : int, Generator or None
        Breaks ties in the ranking.
    kernels : sequence of str, default all four
    centroids : sequence of float, default (0.001, 0.01, 0.1, 1, 10)
    bandwidths : sequence of float, default (0.1, 0.3, 1, 3, 10)
        The values to try for `RankABC`'s `kernel`, `centroid` and `bandwidth`.
    **resources
        `workers`, `executor` and `cache`, as in `simulate_at`.

    Returns
    -------
    DataFrame
        A row for each parameter and setting, with `coverage_50`, its distance `coverage_error` from
        0.5, the mean `crps`, and `crps_behind_se`, the standard error of the gap to the best
        setting on the same test sets.
    """
    low, high = fit.prior.bounds
    if not np.isfinite(high - low).all():
        raise ValueError("the sweep needs priors with two finite ends")
    widths = np.array([positive("bandwidth", b) for b in bandwidths])
    n = len(fit.neighbours)
    weights = np.column_stack([rank_weights(k, c, n) for k in kernels for c in centroids])

    # The scoring works on parameters rescaled to [0, 1].
    span = high - low
    unit = (fit.theta[fit.neighbours.rows] - low) / span
    truths = (test.theta - low) / span
    seeds = run_seeds(as_integer(seed), len(test))

    batches = blocks(len(test), _SETS_PER_CHUNK)
    tasks = [(test.data[rows], truths[rows], seeds[rows]) for rows in batches]
    score = partial(_score_chunk, fit.neighbours, unit, weights, widths)
    chunks = map_chunks(score, tasks, label="sweep", threads=True, replay=False, **resources)
    # Each has the axes: test set, parameter, setting.
    quantile, crps = np.concatenate([chunk["scores"] for chunk in chunks]).transpose(2, 0, 1, 3)

    crps = crps * span[:, None]
    mean_crps = crps.mean(axis=0)
    best = np.take_along_axis(crps, mean_crps.argmin(axis=1)[None, :, None], axis=2)
    coverage = np.mean(abs(quantile - 0.5) <= 0.25, axis=0).ravel()
    levels = [test.names, kernels, centroids, bandwidths]
    return pd.DataFrame(
        {
            "coverage_50": coverage,
            "coverage_error": abs(coverage - 0.5),
            "crps": mean_crps.ravel(),
            "crps_behind_se": (crps - best).std(axis=0).ravel() / len(test) ** 0.5,
        },
        pd.MultiIndex.from_product(levels, names=["parameter", "kernel", "centroid", "bandwidth"]),
    ).reset_index()


def _score_chunk(
    neighbours: Neighbours, unit: np.ndarray, weights: np.ndarray, widths: np.ndarray, task: tuple
) -> Arrays:
    """The truth's quantile and the CRPS, for each test set, parameter and setting."""
    data, truths, seeds = task
    distances = neighbours.table.all_squared_distances(neighbours.summarised(data))
    correction = 1 / np.maximum(1 - np.sum(weights**2, axis=0), 1e-12)  # Bessel's, with weights
    bins = np.minimum(unit.T * _BINS, _BINS - 1).astype(np.int32)
    n = len(unit)
    ones = np.ones(n)
    columns = np.arange(n + 1, dtype=np.int32)

    scores = []
    for row, truth, seed in zip(distances, truths, seeds.tolist(), strict=True):
        order = ranking(row, generator(seed))
        for j in range(len(truth)):
            # Column r marks the bin of the run of rank r, so a product gives every histogram.
            in_bin = sparse.csc_array((ones, bins[j][order], columns), (_BINS, n))
            mass = (in_bin @ weights).T

            variance = (mass @ _CENTRES**2 - (mass @ _CENTRES) ** 2) * correction
            sd = np.outer(np.sqrt(variance.clip(1e-18)), widths).ravel()
            cdfs = _smoothed_cdfs(np.repeat(mass, len(widths), axis=0), sd)
            scores.append(_quantile_and_crps(cdfs, truth[j]))
    return {"scores": np.reshape(scores, (*truths.shape, 2, -1))}


def _smoothed_cdfs(mass: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """CDFs at the bins' edges, for kernels at their centres rescaled to their mass in [0, 1]."""
    half = ndtr(_CENTRES / sd[:, None]) - 0.5
    rescaled = mass / (half + half[:, ::-1])
    kernel = np.concatenate([half, -half[:, ::-1]], axis=1)
    sums = fft.irfft(fft.rfft(rescaled, 2 * _BINS) * fft.rfft(kernel))
    return np.pad(sums[:, :_BINS] - sums[:, -1:], ((0, 0), (1, 0)))


def _quantile_and_crps(cdfs: np.ndarray, truth: float) -> np.ndarray:
    """Eq 7 on [0, 1], as the integral of F² - 2 F H + H with H the step at the truth."""
    place = np.clip(truth, 0, 1 - 1e-12) * _BINS
    i = int(place)
    quantile = cdfs[:, i] + (place - i) * (cdfs[:, i + 1] - cdfs[:, i])

    middles = (cdfs[:, 1:] + cdfs[:, :-1]) / 2
    above = middles @ (np.arange(1, _BINS + 1) - place).clip(0, 1)
    crps = (np.sum(middles**2, axis=1) - 2 * above) / _BINS + 1 - truth
    return np.array([quantile, crps])
