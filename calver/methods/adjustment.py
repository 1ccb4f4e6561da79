"""Regression adjustment (Beaumont et al. 2002) that keeps every draw inside the prior."""

import numpy as np
from scipy.special import expit, logit

from calver.core.prior import Prior, bounds, is_discrete

_DRAWS_PER_SLOPE = 10


def regression_adjust(
    prior: Prior,
    theta: np.ndarray,
    summaries: np.ndarray,
    observed: np.ndarray,
    weights: np.ndarray | None = None,
) -> np.ndarray:
    """Move each row of `theta` to where it would be had its summaries equalled `observed`.

    The regression is linear in the logit of a parameter with two bounds and in the log of one
    with one bound. Discrete parameters stay as they are.
    """
    adjusted, (low, high) = theta.astype(float), bounds(prior)
    free = np.flatnonzero(~is_discrete(prior))
    offsets = summaries.reshape(len(theta), -1).astype(float) - np.ravel(observed)
    values = np.array([_unbounded(theta[:, j], low[j], high[j]) for j in free]).T
    if len(free) and (moved := to_zero_offset(values, offsets, weights, robust=True)) is not values:
        for j, column in zip(free, moved.T, strict=True):
            adjusted[:, j] = np.clip(_bounded(column, low[j], high[j]), low[j], high[j])
    return adjusted


def to_zero_offset(
    values: np.ndarray, offsets: np.ndarray, weights: np.ndarray | None = None, *, robust: bool
) -> np.ndarray:
    """Move each row of `values` to where a linear fit on `offsets` puts it at an offset of zero.

    With few rows only the leading principal components of the offsets are used, since an overfit
    would shrink the posterior. With too few for any, the result is `values` itself.
    """
    n = len(values)
    weights = np.full(n, 1 / n) if weights is None else weights / weights.sum()
    ess = 1 / np.sum(weights**2)
    varying = np.ptp(offsets[weights > 0], axis=0) > 0
    if ess < _DRAWS_PER_SLOPE or not varying.any():
        return values

    offsets = offsets[:, varying]
    offsets /= np.sqrt(weights @ (offsets - weights @ offsets) ** 2)
    centre = weights @ offsets
    _, spread, axes = np.linalg.svd(np.sqrt(weights)[:, None] * (offsets - centre), False)
    rank = min(int(np.sum(spread > 1e-6 * spread[0])), int(ess // _DRAWS_PER_SLOPE))
    to_scores = axes[:rank].T / spread[:rank]
    scores, observed_scores = (offsets - centre) @ to_scores, -centre @ to_scores
    degrees_of_freedom = np.sqrt((ess - 1) / (ess - 1 - rank))

    moved = np.empty(values.shape)
    for j, y in enumerate(values.T.copy()):
        mean = weights @ y
        # The scores are orthonormal under the weights, so least squares is one product.
        slopes = _robust_slopes(scores, y - mean, weights) if robust else (weights * y) @ scores
        residuals = (y - mean - scores @ slopes) * degrees_of_freedom
        moved[:, j] = mean + observed_scores @ slopes + residuals
    return moved


def _robust_slopes(scores: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Huber's regression. With least squares, a posterior's far tails would blur its peak."""
    design = np.column_stack([np.ones(len(y)), scores])
    fitted = (weights * y) @ design  # the columns are orthonormal under these weights
    for _ in range(4):
        misses = np.abs(y - design @ fitted)
        bend = 2 * np.quantile(misses, 0.5, weights=weights, method="inverted_cdf")
        if bend == 0:
            break
        weighted = design.T * (weights * bend / np.maximum(misses, bend))
        fitted = np.linalg.lstsq(weighted @ design, weighted @ y)[0]
    return fitted[1:]


def _unbounded(x: np.ndarray, low: float, high: float) -> np.ndarray:
    if np.isfinite(high - low):
        return logit(np.clip((x - low) / (high - low), 1e-15, 1 - 1e-15))
    if np.isfinite(low) or np.isfinite(high):
        return np.log(np.maximum(np.minimum(x - low, high - x), 1e-300))
    return x


def _bounded(y: np.ndarray, low: float, high: float) -> np.ndarray:
    if np.isfinite(high - low):
        return low + (high - low) * expit(y)
    if np.isfinite(low) or np.isfinite(high):
        gap = np.exp(np.minimum(y, 700))
        return low + gap if np.isfinite(low) else high - gap
    return y
