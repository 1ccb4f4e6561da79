"""The samplers' normal scores end at ±8. A little beyond, a quantile rounds to its bound."""

import numpy as np

from calver.compute.notices import warn

LARGEST_SCORE = 8


def warn_if_cut_off(z: np.ndarray, weights: np.ndarray | None = None) -> None:
    """`z` has the normal scores of a posterior's draws."""
    if np.average(np.abs(z) > LARGEST_SCORE - 1, axis=0, weights=weights).max() > 0.01:
        warn(
            "the data pull the posterior so far into the prior's tail that it may be cut off "
            "there; widen the prior, or check the model and the data's units"
        )
