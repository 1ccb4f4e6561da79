"""Where in the prior runs fail. A method that moves or smooths its draws must stay out of there."""

import numpy as np
from scipy import stats
from scipy.spatial import KDTree

from calver.core.arrays import squared_norms, subsample
from calver.methods.whitening import whitened

_NEIGHBOURS = 5
_MOST_RUNS = 50_000
_MOST_PROBES = 500


class FailureRegion:
    """The parameters of failed runs, if they lie together. Failures by pure chance make none."""

    def __init__(self, theta: np.ndarray, failed: np.ndarray) -> None:
        self._points = theta[failed & _lie_together(theta[-_MOST_RUNS:], failed[-_MOST_RUNS:])]
        self.exists = len(self._points) > 0

    def overlaps(self, *samples: np.ndarray) -> bool:
        """Whether the region enters the ellipsoid around any of these sets of draws."""
        return self.exists and any(map(self._enters, samples))

    def _enters(self, draws: np.ndarray) -> bool:
        points = np.vstack([draws, self._points])
        is_draw = np.arange(len(points)) < len(draws)
        mahalanobis = squared_norms(whitened(points, 1.0 * is_draw))
        return mahalanobis[~is_draw].min() <= 1.2 * mahalanobis[is_draw].max()


def _lie_together(theta: np.ndarray, failed: np.ndarray) -> bool:
    """Whether the neighbours of failed runs fail far more often than runs do on the whole."""
    rate = failed.mean() if len(failed) > _NEIGHBOURS else 0
    if not 0 < rate < 1:
        return False
    ranks = stats.rankdata(theta, axis=0)
    probes = subsample(np.flatnonzero(failed), _MOST_PROBES)
    nearest = KDTree(ranks).query(ranks[probes], _NEIGHBOURS + 1)[1]
    neighbour_failed = failed[nearest[nearest != probes[:, None]]]
    # Each pair may be counted from both ends, which doubles the variance.
    standard_error = np.sqrt(2 * rate * (1 - rate) / len(neighbour_failed))
    return bool(neighbour_failed.mean() - rate > 3.5 * standard_error)
