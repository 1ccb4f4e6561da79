"""Distributions that SciPy lacks. Saved files name them as they name SciPy's."""

from typing import Any

import numpy as np
from scipy import special, stats


class _BoundedLognormal(stats.rv_continuous):
    """Lognormal(0, 1) cut to [low, high]."""

    def _get_support(self, low: Any, high: Any) -> tuple[Any, Any]:
        return low, high

    def _pdf(self, x: Any, low: Any, high: Any) -> Any:
        return stats.lognorm.pdf(x, 1) / (_below(high) - _below(low))

    def _cdf(self, x: Any, low: Any, high: Any) -> Any:
        return (_below(x) - _below(low)) / (_below(high) - _below(low))

    def _ppf(self, q: Any, low: Any, high: Any) -> Any:
        level = _below(low) + q * (_below(high) - _below(low))
        return np.clip(np.exp(special.ndtri(level)), low, high)


def _below(x: Any) -> Any:
    return special.ndtr(np.log(x))


bounded_lognormal = _BoundedLognormal(name="bounded_lognormal")
