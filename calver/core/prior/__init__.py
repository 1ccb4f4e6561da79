"""The prior: reading it, drawing from it, mapping it to normal scores, and storing it."""

import numpy as np

from calver.core.prior.marginals import Marginal
from calver.core.prior.prior import Prior, PriorLike, insert_fixed
from calver.core.seeds import Seed

__all__ = ["Marginal", "Prior", "PriorLike", "bounds", "draw", "insert_fixed", "to_unit"]


def draw(prior: PriorLike, n: int, seed: Seed) -> np.ndarray:
    """`Prior.sample`, for a plain dict too."""
    return Prior(prior).sample(n, seed)


def bounds(prior: PriorLike) -> np.ndarray:
    """`Prior.bounds`, for a plain dict too."""
    return Prior(prior).bounds


def to_unit(prior: PriorLike, theta: np.ndarray) -> np.ndarray:
    """`Prior.to_unit`, for a plain dict too."""
    return Prior(prior).to_unit(theta)
