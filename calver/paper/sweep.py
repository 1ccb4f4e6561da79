"""Method 2 under many settings at once (Figs 13 and 14).

The ranking of the training runs is shared by all settings. Each parameter is then smoothed on its
own, on a grid: with two parameters this leaves out the kernel's tilt at the prior's edge.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import fft, sparse
from scipy.special import ndtr

from calver.compute.cache import map_chunks
from calver.compute.storage import Arrays
from calver.core.seeds import Seed, as_integer, generator, run_seeds
from calver.core.simulations import Simulations
from calver.core.validate import positive
from calver.methods.trained.neighbours import Neighbours, ranking
from calver.methods.trained.rank_abc import KERNELS, RankABC, rank_weights

CENTROIDS = (0.001, 0.01, 0.1, 1, 10)
BANDWIDTHS = (0.1, 0.3, 1, 3, 10)
_SLICES = 512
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
    """A row for each parameter and setting, using `fit`'s training runs and summary.

    Columns: `coverage_50`, its distance `coverage_error` from 0.5, the mean `crps`, and
    `crps_behind_se`, the standard error of the gap to the best setting on the same test sets.
    """
    low, high = fit.prior.bounds
    if not np.isfinite(high - low).all():
        raise ValueError("the sweep needs priors with two finite ends")
    n, widths = len(fit.neighbours), np.array([positive("bandwidth", b) for b in bandwidths])
    weights = np.column_stack([rank_weights(k, c, n) for k in kernels for c in centroids])
    unit = (fit.theta[fit.neighbours.rows] - low) / (high - low)
    parts = test.data, (test.theta - low) / (high - low), run_seeds(as_integer(seed), len(test))
    tasks = [
        tuple(part[start : start + _SETS_PER_CHUNK] for part in parts)
        for start in range(0, len(test), _SETS_PER_CHUNK)
    ]
    score = partial(_score_chunk, fit.neighbours, unit, weights, widths)
    chunks = map_chunks(score, tasks, label="sweep", threads=True, replay=False, **resources)
    quantile, crps = np.concatenate([chunk["scores"] for chunk in chunks]).transpose(2, 0, 1, 3)

    crps = crps * (high - low)[:, None]
    best = np.take_along_axis(crps, crps.mean(axis=0).argmin(axis=1)[None, :, None], axis=2)
    coverage = np.mean(abs(quantile - 0.5) <= 0.25, axis=0).ravel()
    levels = [test.names, kernels, centroids, bandwidths]
    return pd.DataFrame(
        {
            "coverage_50": coverage,
            "coverage_error": abs(coverage - 0.5),
            "crps": crps.mean(axis=0).ravel(),
            "crps_behind_se": (crps - best).std(axis=0).ravel() / len(test) ** 0.5,
        },
        pd.MultiIndex.from_product(levels, names=["parameter", "kernel", "centroid", "bandwidth"]),
    ).reset_index()


def _score_chunk(
    neighbours: Neighbours, unit: np.ndarray, weights: np.ndarray, widths: np.ndarray, task: tuple
) -> Arrays:
    data, truths, seeds = task
    distances = neighbours.table.all_squared_distances(neighbours.summarised(data))
    n, correction = len(unit), 1 / np.maximum(1 - np.sum(weights**2, axis=0), 1e-12)
    slices = np.minimum(unit.T * _SLICES, _SLICES - 1).astype(np.int32)
    ones, columns = np.ones(n), np.arange(n + 1, dtype=np.int32)
    centres, scores = (np.arange(_SLICES) + 0.5) / _SLICES, []
    for row, truth, seed in zip(distances, truths, seeds.tolist(), strict=True):
        order = ranking(row, generator(seed))
        for j in range(len(truth)):
            mass = (sparse.csc_array((ones, slices[j][order], columns), (_SLICES, n)) @ weights).T
            variance = (mass @ centres**2 - (mass @ centres) ** 2) * correction
            sd = np.outer(np.sqrt(variance.clip(1e-18)), widths).ravel()
            cdfs = _smoothed_cdfs(np.repeat(mass, len(widths), axis=0), sd)
            scores.append(_quantile_and_crps(cdfs, truth[j]))
    return {"scores": np.reshape(scores, (*truths.shape, 2, -1))}


def _smoothed_cdfs(mass: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """CDFs at the slices' edges, for kernels at their centres rescaled to their mass in [0, 1]."""
    half = ndtr((np.arange(_SLICES) + 0.5) / _SLICES / sd[:, None]) - 0.5
    rescaled = mass / (half + half[:, ::-1])
    kernel = np.concatenate([half, -half[:, ::-1]], axis=1)
    sums = fft.irfft(fft.rfft(rescaled, 2 * _SLICES) * fft.rfft(kernel))
    return np.pad(sums[:, :_SLICES] - sums[:, -1:], ((0, 0), (1, 0)))


def _quantile_and_crps(cdfs: np.ndarray, truth: float) -> np.ndarray:
    """Eq 7 on [0, 1], as the integral of F² - 2 F H + H with H the step at the truth."""
    place = np.clip(truth, 0, 1 - 1e-12) * _SLICES
    i = int(place)
    quantile = cdfs[:, i] + (place - i) * (cdfs[:, i + 1] - cdfs[:, i])
    middles = (cdfs[:, 1:] + cdfs[:, :-1]) / 2
    above = middles @ (np.arange(1, _SLICES + 1) - place).clip(0, 1)
    return np.array([quantile, (np.sum(middles**2, axis=1) - 2 * above) / _SLICES + 1 - truth])
