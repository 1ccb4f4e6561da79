"""Maps between a parameter's own range, the real line and normal scores."""

from typing import NamedTuple, Self

import numpy as np
from scipy import special, stats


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


def probit(unit: np.ndarray, tail: float = 1e-12) -> np.ndarray:
    """The standard normal quantile. Levels are kept `tail` away from 0 and 1, so it is finite."""
    return special.ndtri(np.clip(unit, tail, 1 - tail))


def rank_scores(values: np.ndarray) -> np.ndarray:
    """The normal scores of the ranks along the first axis. A NaN gets the middle score."""
    ranks = stats.rankdata(values, axis=0, nan_policy="omit")
    counts = np.sum(~np.isnan(values), axis=0)
    return np.nan_to_num(special.ndtri(ranks / (counts + 1)))


class PowerTransform(NamedTuple):
    """`to_real_line`, then standardising, then Yeo and Johnson's (2000) power, which undoes skew.

    Without the power, a normal fitted to the log of draws that crowd at 0 has far too long a tail.
    """

    low: float
    high: float
    centre: float
    scale: float
    power: float  # from 0 to 2, so that it maps onto the whole line

    @classmethod
    def fit(cls, x: np.ndarray, low: float, high: float) -> Self:
        y = to_real_line(x, low, high)
        power = stats.yeojohnson_normmax((y - y.mean()) / y.std())
        return cls(low, high, y.mean(), y.std(), np.clip(power, 0.2, 1.8))

    def forward(self, x: np.ndarray) -> np.ndarray:
        y = self._standardised(x)
        return np.sign(y) * special.boxcox1p(np.abs(y), self._power_at(y))

    def inverse(self, z: np.ndarray) -> np.ndarray:
        y = np.sign(z) * special.inv_boxcox1p(np.abs(z), self._power_at(z))
        return from_real_line(self.centre + self.scale * y, self.low, self.high)

    def log_slope(self, x: np.ndarray) -> np.ndarray:
        """Of `forward`; -inf outside the bounds."""
        y = self._standardised(x)
        log_slope = (self._power_at(y) - 1) * np.log1p(np.abs(y)) - np.log(self.scale)
        # A log's or logit's slope is 1 / (x - low) + 1 / (high - x).
        if np.isfinite([self.low, self.high]).any():
            gaps = np.array([x - self.low, self.high - x]).clip(1e-300)
            log_slope += np.log(np.sum(1 / gaps, axis=0))
        return np.where((x > self.low) & (x < self.high), log_slope, -np.inf)

    def _standardised(self, x: np.ndarray) -> np.ndarray:
        return (to_real_line(x, self.low, self.high) - self.centre) / self.scale

    def _power_at(self, y: np.ndarray) -> np.ndarray:
        return np.where(y < 0, 2 - self.power, self.power)
