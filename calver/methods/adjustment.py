"""Regression adjustment (Beaumont et al. 2002) that keeps every draw inside the prior."""

import numpy as np
from scipy.spatial import KDTree
from scipy.special import digamma, expit, gammaln, logit

from calver.core.prior import Prior
from calver.methods.failure_region import FailureRegion

_DRAWS_PER_SLOPE = 10
_MOST_FOR_ENTROPY = 2000
_NEIGHBOURS = 4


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
    return _adjusted(prior, theta, summaries, observed, weights, careful=False)


def adjust_where_it_helps(
    prior: Prior,
    theta: np.ndarray,
    summaries: np.ndarray,
    observed: np.ndarray,
    weights: np.ndarray,
    walls: FailureRegion,
) -> np.ndarray:
    """`regression_adjust`, but never through a wall, and only for parameters that it sharpens."""
    adjusted = _adjusted(prior, theta, summaries, observed, weights, careful=True)
    return theta if walls.overlaps(theta, adjusted) else adjusted


def _adjusted(
    prior: Prior,
    theta: np.ndarray,
    summaries: np.ndarray,
    observed: np.ndarray,
    weights: np.ndarray | None,
    careful: bool,
) -> np.ndarray:
    adjusted, (low, high) = theta.astype(float), prior.bounds
    if not len(free := np.flatnonzero(~prior.discrete)):
        return adjusted
    offsets = summaries.reshape(len(theta), -1).astype(float) - np.ravel(observed)
    values = np.array([_unbounded(theta[:, j], low[j], high[j]) for j in free]).T
    moved = to_zero_offset(values, offsets, weights, robust=True)
    moved = where_sharper(values, moved, weights) if careful else moved
    for j, before, after in zip(free, values.T, moved.T, strict=True):
        if not np.array_equal(before, after):
            adjusted[:, j] = np.clip(_bounded(after, low[j], high[j]), low[j], high[j])
    return adjusted


def where_sharper(
    values: np.ndarray, moved: np.ndarray, weights: np.ndarray | None = None
) -> np.ndarray:
    """`moved`, with each column put back whose entropy has risen, and all if the joint one has.

    Averaged over the runs kept, the Kullback-Leibler distance from the exact posterior is the
    draws' entropy less a constant. A linear fit can raise it: it smears modes and curved ridges.
    """
    rows = slice(None, None, len(values) // _MOST_FOR_ENTROPY + 1)
    weights = np.ones(len(values))[rows] if weights is None else weights[rows]
    noise = 1.5 * np.sqrt(np.sum(weights**2)) / weights.sum()

    def blurs(before: np.ndarray, after: np.ndarray) -> bool:
        return entropy(after[rows], weights) > entropy(before[rows], weights) + noise

    if moved is values:
        return values
    worse = [blurs(values[:, [j]], moved[:, [j]]) for j in range(values.shape[1])]
    moved = np.where(worse, values, moved)
    return values if values.shape[1] > 1 and not all(worse) and blurs(values, moved) else moved


def entropy(points: np.ndarray, weights: np.ndarray) -> float:
    """By nearest neighbours (Kozachenko and Leonenko 1987), less that of a standard normal."""
    points, weights = points[weights > 0], weights[weights > 0] / weights.sum()
    (n, d), centred = points.shape, points - weights @ points
    k = min(_NEIGHBOURS, n - 1)
    variances, axes = np.linalg.eigh((centred.T * weights) @ centred)
    if k < 1 or variances[-1] <= 0:
        return -np.inf
    sd = np.sqrt(np.maximum(variances, 1e-24 * variances[-1]))
    z = centred @ axes / sd
    radii, nearest = KDTree(z).query(z, k + 1)
    log_ball = d / 2 * np.log(np.pi) - gammaln(d / 2 + 1) + d * np.log(radii[:, -1].clip(1e-12))
    log_mass = np.log(weights[nearest[:, 1:]].mean(axis=1)) + digamma(k)
    return float(
        weights @ (log_ball - log_mass) + np.log(sd).sum() - d / 2 * np.log(2 * np.pi * np.e)
    )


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
