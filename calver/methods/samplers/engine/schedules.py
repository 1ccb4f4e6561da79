"""Choosing the next generation's tolerances from this one's distances."""

import numpy as np

from calver.methods.samplers.engine.distances import matches

_BISECTIONS = 30


def quantile_step(
    distances: np.ndarray, previous: np.ndarray, floor: np.ndarray, share: float
) -> np.ndarray | None:
    """Tolerances that about `share` of the runs meet; None if no run meets any lower ones.

    `distances` has a row for each run that met `previous`, and a column for each tolerance.
    Each output's own quantile is too strict for all together, so McKinley et al. (2018) bisect
    along the line from those quantiles to the previous tolerances.
    """
    strict = np.maximum(np.quantile(distances, share, axis=0, method="inverted_cdf"), floor)
    loose = strict
    if matches(distances, strict).mean() < share:
        loose = previous
        for _ in range(_BISECTIONS):
            middle = (strict + loose) / 2
            if matches(distances, middle).mean() >= share:
                loose = middle
            else:
                strict = middle
    tolerance = np.maximum(distances[matches(distances, loose)].max(axis=0), floor)
    if (tolerance < previous).any():
        return tolerance

    # Tied counts held every tolerance up: lower the one that costs fewest runs by one level.
    below = (distances < previous) & (previous > floor)
    if not below.any():
        return None
    j = below.sum(axis=0).argmax()
    tolerance[j] = max(distances[below[:, j], j].max(), floor[j])
    return tolerance
