"""Where in the prior runs fail. A method that moves or smooths its draws must stay out of there."""

import numpy as np
from scipy import stats
from scipy.spatial import KDTree

_NEIGHBOURS = 5
_MOST_RUNS = 50_000
_MOST_PROBES = 500


class FailureRegion:
    """The parameters of failed runs, if they lie together. Failures by pure chance are no wall."""

    def __init__(self, theta: np.ndarray, failed: np.ndarray) -> None:
        self._points = theta[failed & _lie_together(theta[-_MOST_RUNS:], failed[-_MOST_RUNS:])]

    @property
    def exists(self) -> bool:
        return len(self._points) > 0

    def overlaps(self, *clouds: np.ndarray) -> bool:
        """Whether a wall enters the ellipsoid around any of these sets of draws."""
        for cloud in clouds if self.exists else ():
            sd = cloud.std(axis=0)
            z, walls = (
                (x - cloud.mean(axis=0)) / np.where(sd > 0, sd, np.inf)
                for x in (cloud, self._points)
            )
            precision = np.linalg.inv(z.T @ z / len(z) + 1e-12 * np.eye(len(sd)))
            reach, distance = (np.sum(x @ precision * x, axis=1) for x in (z, walls))
            if distance.min() <= 1.2 * reach.max():
                return True
        return False


def _lie_together(theta: np.ndarray, failed: np.ndarray) -> bool:
    """Whether the neighbours of failed runs fail far more often than runs do on the whole."""
    rate = failed.mean() if len(failed) > _NEIGHBOURS else 0
    if not 0 < rate < 1:
        return False
    scaled = stats.rankdata(theta, axis=0)
    probes = np.flatnonzero(failed)[:: failed.sum() // _MOST_PROBES + 1]
    nearest = KDTree(scaled).query(scaled[probes], _NEIGHBOURS + 1)[1]
    beside = failed[nearest[nearest != probes[:, None]]]
    # Each pair may be counted from both ends, which doubles the variance.
    return bool(beside.mean() - rate > 3.5 * np.sqrt(2 * rate * (1 - rate) / len(beside)))
