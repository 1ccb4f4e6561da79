"""Distributions that SciPy lacks. Saved files name them as they name SciPy's."""

import numpy as np
from scipy import special, stats


class _BoundedLognormal(stats.rv_continuous):
    """Lognormal(0, 1) cut to [low, high]."""

    def _get_support(self, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return low, high

    def _pdf(self, x: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        return stats.lognorm.pdf(x, 1) / (_below(high) - _below(low))

    def _cdf(self, x: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        return (_below(x) - _below(low)) / (_below(high) - _below(low))

    def _ppf(self, q: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        level = _below(low) + q * (_below(high) - _below(low))
        return np.clip(np.exp(special.ndtri(level)), low, high)


def _below(x: np.ndarray) -> np.ndarray:
    return special.ndtr(np.log(x))


bounded_lognormal = _BoundedLognormal(name="bounded_lognormal")
