"""Maps between a parameter's own range, the real line and normal scores."""

import numpy as np
from scipy import special


def to_real_line(x: np.ndarray, low: float, high: float) -> np.ndarray:
    """The logit of a parameter with two bounds, or the log of one with one. It rises with x."""
    if np.isfinite(high - low):
        return special.logit(np.clip((x - low) / (high - low), 1e-15, 1 - 1e-15))
    if np.isfinite(low):
        return np.log(np.maximum(x - low, 1e-300))
    if np.isfinite(high):
        return -np.log(np.maximum(high - x, 1e-300))
    return x


def from_real_line(y: np.ndarray, low: float, high: float) -> np.ndarray:
    """The inverse of `to_real_line`."""
    if np.isfinite(high - low):
        return np.minimum(low + (high - low) * special.expit(y), high)
    if np.isfinite(low):
        return low + np.exp(np.minimum(y, 700))
    if np.isfinite(high):
        return high - np.exp(np.minimum(-y, 700))
    return y


def normal_score(below: np.ndarray, above: np.ndarray) -> np.ndarray:
    """The standard normal value with these tail probabilities. Each tail keeps its digits."""
    smaller = special.ndtri(np.minimum(below, above).clip(1e-300))
    return np.where(below < above, smaller, -smaller)
