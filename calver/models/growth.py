"""Early exponential growth: a model with an exact posterior, on which to try out the checks.

Log cases are y = X theta + noise, a linear regression with a normal prior. The posterior is
therefore normal, and its precision is the prior's plus X'X / NOISE².
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from calver.core.seeds import Seed, generator

DAYS = np.arange(10)
NOISE = 0.5
PRIOR_MEAN = np.array([2.0, 0.2])
PRIOR_SD = np.array([1.0, 0.1])
DESIGN = np.column_stack([np.ones(len(DAYS)), DAYS])
PRIOR = dict(zip(("log_start", "growth"), map(stats.norm, PRIOR_MEAN, PRIOR_SD), strict=True))

# Each fault as keywords for `draws`, and the name that a check should give it.
FAULTS: dict[str, tuple[dict[str, float | slice], str]] = {
    "shift of 0.25 sd": ({"shift": 0.25}, "biased high"),
    "width of 0.75": ({"width": 0.75}, "too narrow"),
    "width of 1.35": ({"width": 1.35}, "too wide"),
    "the prior returned": ({"days": slice(0)}, "ignores the data"),
    "half of the data ignored": ({"days": slice(0, None, 2)}, "ignores the data"),
    "correlation halved": ({"dependence": 0.5}, "wrong dependence"),
}


def log_cases(theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The simulator: log_start + growth * day, with normal noise."""
    return DESIGN @ theta + NOISE * rng.standard_normal(len(DAYS))


def posterior(data: ArrayLike, days: slice = slice(None)) -> tuple[np.ndarray, np.ndarray]:
    """The exact posterior, of one data set or of a stack of them.

    Parameters
    ----------
    data : array_like of shape (..., 10)
        Log cases.
    days : slice, default all
        The days to use.

    Returns
    -------
    mean : ndarray of shape (..., 2)
    covariance : ndarray of shape (2, 2)
    """
    x = DESIGN[days]
    y = np.asarray(data)[..., days]
    covariance = np.linalg.inv(np.diag(PRIOR_SD**-2) + x.T @ x / NOISE**2)
    mean = (PRIOR_MEAN / PRIOR_SD**2 + y @ x / NOISE**2) @ covariance
    return mean, covariance


def draws(
    data: ArrayLike,
    seed: Seed,
    *,
    size: int = 99,
    shift: float = 0.0,
    width: float = 1.0,
    dependence: float = 1.0,
    days: slice = slice(None),
) -> np.ndarray:
    """Exact posterior draws, unless a keyword plants a fault.

    Parameters
    ----------
    data : array_like of shape (..., 10)
        Log cases.
    seed : int, Generator or None
    size : int, default 99
        Draws for each data set.
    shift : float, default 0.0
        Moves the mean by this many posterior sd.
    width : float, default 1.0
        Multiplies each sd.
    dependence : float, default 1.0
        Multiplies the correlation.
    days : slice, default all
        The days to use; the others are ignored.

    Returns
    -------
    ndarray of shape (..., size, 2)
    """
    mean, covariance = posterior(data, days)
    factor = width * np.linalg.cholesky(covariance * np.where(np.eye(2), 1, dependence))
    noise = generator(seed).standard_normal((*mean.shape[:-1], size, 2))
    return mean[..., None, :] + shift * np.sqrt(np.diag(covariance)) + noise @ factor.T
