"""How close fitted curves come to a series, and ensembles of many fits."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from calver.core.arrays import normalised_weights
from calver.core.inputs.data_sets import as_numbers


def mae(observed: ArrayLike, fitted: ArrayLike) -> np.ndarray:
    """Mean absolute error.

    Parameters
    ----------
    observed : array_like
        Shape (days,). Missing days (NaN or masked) are left out.
    fitted : array_like
        Shape (..., days).

    Returns
    -------
    ndarray
        A number for each curve.
    """
    return np.abs(_errors(observed, fitted)).mean(axis=-1)


def mase(observed: ArrayLike, fitted: ArrayLike) -> np.ndarray:
    """Mean absolute scaled error: below 1, the curve beats "the same as yesterday".

    Parameters
    ----------
    observed, fitted : array_like
        As in `mae`.

    Returns
    -------
    ndarray
        A number for each curve.
    """
    error = mae(observed, fitted)
    changes = np.abs(np.diff(_floats(observed)))
    changes = changes[~np.isnan(changes)]
    if not changes.any():
        raise ValueError("observed never changes, so MASE has no scale; use mae")
    return error / changes.mean()


def rrmse(observed: ArrayLike, fitted: ArrayLike) -> np.ndarray:
    """Root mean squared error, relative to the mean of `observed`.

    Parameters
    ----------
    observed, fitted : array_like
        As in `mae`.

    Returns
    -------
    ndarray
        A number for each curve.
    """
    errors = _errors(observed, fitted)
    mean = np.nanmean(_floats(observed))
    if mean <= 0:
        raise ValueError(f"observed has mean {mean:g}, so RRMSE has no scale; use mae")
    return np.sqrt((errors**2).mean(axis=-1)) / mean


def median_ensemble(quantiles: ArrayLike, weights: ArrayLike | None = None) -> np.ndarray:
    """The median over fits of each quantile.

    Parameters
    ----------
    quantiles : array_like
        Shape (fits, ...).
    weights : array_like, optional
        One for each fit. By default they are equal.

    Returns
    -------
    ndarray
        Shape (...).
    """
    values = np.asarray(quantiles, dtype=float)
    if not values.ndim or not values.size or not np.isfinite(values).all():
        raise ValueError(f"quantiles must be finite, with a row for each fit, not {quantiles!r}")
    weights = normalised_weights(weights, len(values))

    # The two differ where the weight divides exactly in half.
    levels = [0.5 - 1e-12, 0.5 + 1e-12]
    return np.quantile(values, levels, axis=0, weights=weights, method="inverted_cdf").mean(axis=0)


def interval_score(low: ArrayLike, high: ArrayLike, truth: ArrayLike, level: float) -> np.ndarray:
    """A central interval's width, plus 2 / (1 - level) times any miss. Lower is better.

    The score is proper: neither a narrower nor a wider interval than the honest one gains by it.

    Parameters
    ----------
    low, high : array_like
        The ends of each interval.
    truth : array_like
        What it should have held.
    level : float
        That of the intervals, such as 0.95.

    Returns
    -------
    ndarray
        A score for each interval.
    """
    if not 0 < level < 1:
        raise ValueError(f"level must be above 0 and below 1, such as 0.95, not {level}")
    miss = np.maximum(np.subtract(low, truth), 0) + np.maximum(np.subtract(truth, high), 0)
    return np.subtract(high, low) + 2 / (1 - level) * miss


def _errors(observed: ArrayLike, fitted: ArrayLike) -> np.ndarray:
    observed = _floats(observed)
    fitted = _floats(fitted)
    if observed.ndim != 1 or not observed.size or fitted.shape[-1:] != observed.shape:
        raise ValueError(
            f"observed has shape {observed.shape} and fitted {fitted.shape}; "
            "they need shapes (days,) and (..., days)"
        )
    errors = (fitted - observed)[..., ~np.isnan(observed)]
    if not errors.shape[-1] or not np.isfinite(errors).all():
        raise ValueError("fitted holds NaN or infinite values, or observed has no finite ones")
    return errors


def _floats(series: ArrayLike) -> np.ndarray:
    return as_numbers(series, "a series").astype(float)
