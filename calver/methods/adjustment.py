"""Regression adjustment (Beaumont et al. 2002) that keeps every draw inside the prior."""

import numpy as np
from scipy.special import expit, logit

from calver.prior import Prior, bounds, is_discrete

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
    with one bound. Discrete parameters stay as they are. With few draws only the leading
    principal components of the summaries are used, since an overfit would shrink the posterior.
    """
    n = len(theta)
    weights = np.full(n, 1 / n) if weights is None else weights / weights.sum()
    ess = 1 / np.sum(weights**2)
    offsets = summaries.reshape(n, -1).astype(float) - np.ravel(observed)
    varying = np.ptp(offsets[weights > 0], axis=0) > 0
    if ess < _DRAWS_PER_SLOPE or not varying.any():
        return theta.copy()

    offsets = offsets[:, varying]
    offsets /= np.sqrt(weights @ (offsets - weights @ offsets) ** 2)
    centre = weights @ offsets
    _, spread, axes = np.linalg.svd(np.sqrt(weights)[:, None] * (offsets - centre), False)
    rank = min(int(np.sum(spread > 1e-6 * spread[0])), int(ess // _DRAWS_PER_SLOPE))
    to_scores = axes[:rank].T / spread[:rank]
    scores, observed_scores = (offsets - centre) @ to_scores, -centre @ to_scores
    degrees_of_freedom = np.sqrt((ess - 1) / (ess - 1 - rank))

    adjusted, (low, high) = theta.astype(float), bounds(prior)
    for j in np.flatnonzero(~is_discrete(prior)):
        y = _unbounded(theta[:, j], low[j], high[j])
        mean = weights @ y
        slopes = _robust_slopes(scores, y - mean, weights)
        residuals = (y - mean - scores @ slopes) * degrees_of_freedom
        adjusted[:, j] = _bounded(mean + observed_scores @ slopes + residuals, low[j], high[j])
    return np.clip(adjusted, low, high)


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
