"""Regression adjustment (Beaumont et al. 2002) that keeps every draw inside the prior.

ABC keeps runs whose summaries s only come near the observed s₀, which blurs the posterior. A linear
fit θ ≈ α + β (s − s₀) to those runs says how much of each draw is due to its miss, and

    θ* = θ − β (s − s₀)

takes that part away. The fit is made on a scale where every value maps back into the prior.
"""

from __future__ import annotations

import numpy as np
from scipy import special, stats
from scipy.spatial import KDTree

from calver.core.arrays import kish_size, normalised_weights
from calver.core.prior import Marginal, Prior, PriorLike
from calver.core.prior.transforms import from_real_line, probit, to_real_line
from calver.methods.failure_region import FailureRegion
from calver.methods.whitening import whitened

_DRAWS_PER_SLOPE = 10
_MOST_FOR_ENTROPY = 2000
_NEIGHBOURS = 4
_SMALLEST_TAIL = 1e-12


def regression_adjust(
    prior: PriorLike,
    theta: np.ndarray,
    summaries: np.ndarray,
    observed: np.ndarray,
    weights: np.ndarray | None = None,
) -> np.ndarray:
    """Move each row of `theta` to where it would be had its summaries equalled `observed`.

    The regression is linear in the logit of a parameter with two bounds, and in the log of one
    with one bound. It is linear in the normal scores of parameters that depend on each other, or
    whose prior may have gaps, such as a histogram or a mixture. So shares still add up to 1, and
    no draw lands in an empty bin. Discrete and fixed parameters stay as they are.

    Parameters
    ----------
    prior : Prior or dict
        The prior that `theta` was drawn under.
    theta : ndarray
        Shape (n, d): the draws that ABC kept.
    summaries : ndarray
        Shape (n, ...): the summaries of each draw's run.
    observed : ndarray
        The summaries of the data, in the shape of one run's.
    weights : ndarray, optional
        Shape (n,): the draws' weights, which are even by default.

    Returns
    -------
    ndarray
        Shape (n, d). Draws that are worth fewer than ten independent ones come back unmoved.

    Examples
    --------
    One observation 1.0 of N(x, 1), under a N(0, 1) prior, gives x = 0.5 ± 0.7.

    >>> import numpy as np
    >>> from scipy import stats
    >>> from calver.methods.adjustment import regression_adjust
    >>> rng = np.random.default_rng(1)
    >>> theta = rng.normal(size=(5000, 1))
    >>> moved = regression_adjust({"x": stats.norm()}, theta, rng.normal(theta), np.array([1.0]))
    >>> print(moved.mean().round(1), moved.std().round(1))
    0.5 0.7
    """
    return adjusted(Prior(prior), theta, summaries, observed, weights)


def adjusted(
    prior: Prior,
    theta: np.ndarray,
    summaries: np.ndarray,
    observed: np.ndarray,
    weights: np.ndarray | None,
    failures: FailureRegion | None = None,
) -> np.ndarray:
    """`regression_adjust`. Given `failures`, it moves draws only if that is seen to be safe.

    It then leaves any parameter that it would blur, and all of them if runs fail nearby.
    """
    theta = theta.astype(float)
    free = np.flatnonzero(~prior.latent.discrete)
    if not len(free):
        return theta

    marginals = list(prior.latent.values())
    points = prior.to_latent(theta)
    values = np.array([_unbounded(points[:, j], marginals[j]) for j in free]).T
    offsets = summaries.reshape(len(theta), -1).astype(float) - np.ravel(observed)
    moved = to_zero_offset(values, offsets, weights, robust=True)
    if failures:
        moved = where_sharper(values, moved, weights)

    # A trip to the regression's scale and back would change the last digits of unmoved draws.
    changed = np.flatnonzero((moved != values).any(axis=0))
    for column, j in zip(changed, free[changed], strict=True):
        points[:, j] = _bounded(moved[:, column], marginals[j])
    new = prior.from_latent(points) if len(changed) else theta
    return theta if failures and failures.overlaps(theta, new) else new


def where_sharper(
    values: np.ndarray, moved: np.ndarray, weights: np.ndarray | None = None
) -> np.ndarray:
    """`moved`, with each column put back whose entropy has risen, and all if the joint one has.

    Averaged over the runs kept, the Kullback-Leibler distance from the exact posterior is the
    draws' entropy less a constant. A linear fit can raise it: it smears modes and curved ridges.
    """
    if moved is values:
        return values
    n, d = values.shape
    rows = slice(None, None, n // _MOST_FOR_ENTROPY + 1)
    weights = np.ones(n)[rows] if weights is None else weights[rows]
    noise = 1.5 / np.sqrt(kish_size(weights))

    def blurs(before: np.ndarray, after: np.ndarray) -> bool:
        return entropy(after[rows], weights) > entropy(before[rows], weights) + noise

    worse = [blurs(values[:, [j]], moved[:, [j]]) for j in range(d)]
    moved = np.where(worse, values, moved)
    return values if d > 1 and not all(worse) and blurs(values, moved) else moved


def entropy(points: np.ndarray, weights: np.ndarray) -> float:
    """By nearest neighbours (Kozachenko and Leonenko 1987), less that of a standard normal."""
    points = points[weights > 0]
    weights = weights[weights > 0] / weights.sum()
    n, d = points.shape
    k = min(_NEIGHBOURS, n - 1)

    centred = points - weights @ points
    variances, axes = np.linalg.eigh((centred.T * weights) @ centred)
    if k < 1 or variances[-1] <= 0:
        return -np.inf
    sd = np.sqrt(np.maximum(variances, 1e-24 * variances[-1]))
    whitened = centred @ axes / sd

    # The density at a point is the mass of its k neighbours over the volume of their ball.
    radii, nearest = KDTree(whitened).query(whitened, k + 1)
    log_unit_ball = d / 2 * np.log(np.pi) - special.gammaln(d / 2 + 1)
    log_volume = log_unit_ball + d * np.log(radii[:, -1].clip(1e-12))
    log_mass = np.log(weights[nearest[:, 1:]].mean(axis=1)) + special.digamma(k)
    of_standard_normal = d / 2 * np.log(2 * np.pi * np.e)
    return float(weights @ (log_volume - log_mass) + np.log(sd).sum() - of_standard_normal)


def to_zero_offset(
    values: np.ndarray, offsets: np.ndarray, weights: np.ndarray | None = None, *, robust: bool
) -> np.ndarray:
    """Move each row of `values` to where a linear fit on `offsets` puts it at an offset of zero.

    With few rows only the leading principal components of the offsets are used, since an overfit
    would shrink the posterior. With too few for any, the result is `values` itself.
    """
    weights = normalised_weights(weights, len(values))
    ess = 1 / np.sum(weights**2)
    # A last row, of no weight, stands for the data.
    rows = np.vstack([offsets, 0 * offsets[0]])
    scores = whitened(rows, np.append(weights, 0), most=int(ess // _DRAWS_PER_SLOPE))
    if not scores.size:
        return values
    observed_scores = scores[-1]
    scores = scores[:-1]

    # Residuals are smaller than the errors, by the degrees of freedom that the fit takes.
    inflation = np.sqrt((ess - 1) / (ess - 1 - len(observed_scores)))

    moved = np.empty(values.shape)
    for j, y in enumerate(values.T.copy()):
        mean = weights @ y
        # The scores are orthonormal under the weights, so least squares is one product.
        slopes = _robust_slopes(scores, y - mean, weights) if robust else (weights * y) @ scores
        residuals = (y - mean - scores @ slopes) * inflation
        moved[:, j] = mean + observed_scores @ slopes + residuals
    return moved


def _robust_slopes(scores: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Huber's regression. With least squares, a posterior's far tails would blur its peak."""
    design = np.column_stack([np.ones(len(y)), scores])
    fitted = (weights * y) @ design  # the columns are orthonormal under these weights
    for _ in range(4):
        errors = np.abs(y - design @ fitted)
        threshold = 2 * np.quantile(errors, 0.5, weights=weights, method="inverted_cdf")
        if threshold == 0:
            break
        weighted = design.T * (weights * threshold / np.maximum(errors, threshold))
        fitted = np.linalg.lstsq(weighted @ design, weighted @ y)[0]
    return fitted[1:]


def _unbounded(x: np.ndarray, marginal: Marginal) -> np.ndarray:
    if _may_have_gaps(marginal):
        return probit(marginal.cdf(x))
    return to_real_line(x, *marginal.support())


def _bounded(y: np.ndarray, marginal: Marginal) -> np.ndarray:
    if _may_have_gaps(marginal):
        return marginal.ppf(special.ndtr(y).clip(_SMALLEST_TAIL, 1 - _SMALLEST_TAIL))
    return from_real_line(y, *marginal.support())


def _may_have_gaps(marginal: Marginal) -> bool:
    """A histogram, SciPy's mixture, or one of `Prior.from_draws`. Normal scores close gaps."""
    is_mixture = marginal.dist.name == "Mixture" or hasattr(marginal, "joint")
    return is_mixture or isinstance(marginal.dist, stats.rv_histogram)
