"""Perturbation kernels. Each makes a proposal: a mixture with one component for each parent."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from calver.compute.compiling import compiled
from calver.core.arrays import kish_size

NAMES = ("neighbours", "local", "gaussian", "uniform")
_MOST_NEIGHBOURS = 250


@dataclass
class Mixture:
    """A draw is `centres[j] + factors[j] @ z`, with z standard normal or uniform on [-1, 1]."""

    centres: np.ndarray
    weights: np.ndarray
    factors: np.ndarray
    uniform: bool = False

    def draw_inside(
        self, tries: int, low: np.ndarray, high: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Those of `tries` draws that fall inside a box, grouped by parent."""
        counts = rng.multinomial(tries, self.weights)
        return _draw_inside(self.centres, self.factors, self.uniform, counts, low, high, rng)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        d = self.centres.shape[1]
        log_volumes = np.log(np.diagonal(self.factors, axis1=1, axis2=2)).sum(axis=1)
        log_volumes += d * np.log(2 if self.uniform else np.sqrt(2 * np.pi))
        log_heights = np.log(self.weights) - log_volumes
        return _log_density(self.centres, self.factors, self.uniform, log_heights, points.copy())


def perturb(kernel: str, points: np.ndarray, weights: np.ndarray, ahead: np.ndarray) -> Mixture:
    """The proposal around weighted `points`; `ahead` are their weights at the next tolerance."""
    points = points[weights > 0]
    ahead = ahead[weights > 0]
    n, d = points.shape
    weights = flattened(weights[weights > 0], d)

    if kernel == "uniform":
        factors = _factor(np.diag((np.ptp(points, axis=0) / 2) ** 2), points)
    elif kernel == "gaussian" or np.count_nonzero(ahead) <= 2 * (d + 1):
        factors = np.sqrt(2) * covariance_factor(points, weights)
    else:
        targets = points[ahead > 0]
        shares = flattened(ahead[ahead > 0], d)
        mean, covariance = moments(targets, shares)
        # Filippi et al. (2013): the sum over targets k of w_k (θ_k − θ_j)(θ_k − θ_j)ᵀ.
        covariances = covariance + np.einsum("ja,jb->jab", mean - points, mean - points)

        count = min(len(targets) // 4, _MOST_NEIGHBOURS)
        if kernel == "neighbours" and count >= 10 * d * d:
            # One parent in four keeps a wide kernel, which bounds the weights in the tails.
            narrow = np.arange(n) % 4 > 0
            covariances[narrow] = _neighbour_moments(points[narrow], targets, shares, count)
            weights = _thinned_where_crowded(points, weights, min(count, 50))
        factors = _factor(covariances, points)

    return Mixture(points, weights, np.broadcast_to(factors, (n, d, d)).copy(), kernel == "uniform")


def covariance_factor(points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The Cholesky factor of the weighted covariance; uncorrelated if the points are too few."""
    n, d = points.shape
    covariance = moments(points, flattened(weights, d))[1]
    return _factor(covariance if n > 2 * (d + 1) else np.diag(np.diag(covariance)), points)


def flattened(weights: np.ndarray, d: int) -> np.ndarray:
    """Weights flattened until they can carry a covariance. Any proposal gives right weights."""
    enough = min(10 * (d + 1), np.count_nonzero(weights) / 2)
    while kish_size(weights) < enough:
        weights = (weights / weights.max()) ** 0.8
    return weights / weights.sum()


def _neighbour_moments(
    points: np.ndarray, targets: np.ndarray, shares: np.ndarray, count: int
) -> np.ndarray:
    """The locally optimal covariance of each point, from its `count` nearest targets only."""
    sd = _sd(targets)
    tree = KDTree(targets / sd)
    covariances = []
    for block in np.array_split(points, len(points) // 1000 + 1):
        nearest = tree.query(block / sd, count)[1]
        steps = targets[nearest] - block[:, None]
        near_shares = shares[nearest] / shares[nearest].sum(axis=1, keepdims=True)
        covariances.append(np.einsum("jka,jkb->jab", near_shares[..., None] * steps, steps))
    return np.concatenate(covariances)


def _thinned_where_crowded(points: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """Parents' chances over a power of their density.

    Without this, narrow kernels pile the proposals on a sharp peak, and a few particles with huge
    weights must stand for the tails.
    """
    scaled = points / _sd(points)
    radii, nearest = KDTree(scaled).query(scaled, count)
    density = weights[nearest].sum(axis=1) / np.maximum(radii[:, -1], 1e-9) ** points.shape[1]
    chances = weights / density**0.75
    return chances / chances.sum()


def _sd(points: np.ndarray) -> np.ndarray:
    return np.diag(_factor(np.diag(points.var(axis=0)), points))


def moments(points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and covariance, for weights that add up to 1."""
    # einsum, unlike BLAS, rounds the same way whatever the number of threads.
    mean = np.einsum("k,ka->a", weights, points)
    return mean, np.einsum("ka,kb->ab", weights[:, None] * (points - mean), points - mean)


def _factor(covariances: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Cholesky factors. Each variance is raised in proportion to itself, whatever its units."""
    resolution = (1e-14 * np.median(np.abs(points), axis=0)) ** 2 + 1e-300
    variances = np.diagonal(covariances, axis1=-2, axis2=-1)
    ridge = (1e-10 * variances + resolution)[..., None] * np.eye(points.shape[1])
    return np.linalg.cholesky(covariances + ridge)


@compiled(nogil=True)
def _draw_inside(
    centres: np.ndarray,
    factors: np.ndarray,
    uniform: bool,
    counts: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """In 20 dimensions most draws miss a box, so each is dropped at its first stray coordinate."""
    d = centres.shape[1]
    points = np.empty((counts.sum(), d))
    z = np.empty(d)
    found = 0
    for j in range(len(centres)):
        for _ in range(counts[j]):
            for a in range(d):
                z[a] = 2 * rng.random() - 1 if uniform else rng.standard_normal()
                step = 0.0
                for b in range(a + 1):
                    step += factors[j, a, b] * z[b]
                points[found, a] = centres[j, a] + step
                if not low[a] < points[found, a] < high[a]:
                    break
            else:
                found += 1
    return points[:found].copy()


@compiled(nogil=True)
def _log_density(
    centres: np.ndarray,
    factors: np.ndarray,
    uniform: bool,
    log_heights: np.ndarray,
    points: np.ndarray,
) -> np.ndarray:
    """A running log-sum-exp over parents. The inner loops run over points, and so vectorise."""
    n, d = points.shape
    peak = np.full(n, -1e300)
    total = np.zeros(n)
    for start in range(0, n, 128):
        x = points[start : start + 128].T.copy()
        size = x.shape[1]
        z = np.empty((d, size))
        squares = np.empty(size)
        for j in range(len(centres)):
            # Solve factors[j] @ z = x - centres[j] by forward substitution.
            squares[:] = 0.0
            for a in range(d):
                row = z[a]
                centre = centres[j, a]
                inverse = 1 / factors[j, a, a]
                for i in range(size):
                    row[i] = x[a, i] - centre
                for b in range(a):
                    earlier = z[b]
                    factor = factors[j, a, b]
                    for i in range(size):
                        row[i] -= factor * earlier[i]
                for i in range(size):
                    row[i] *= inverse
                    square = row[i] * row[i]
                    squares[i] = max(squares[i], square) if uniform else squares[i] + square

            for i in range(size):
                if uniform and squares[i] > 1 + 1e-9:
                    continue
                term = log_heights[j] - (0.0 if uniform else squares[i] / 2)
                k = start + i
                if term > peak[k]:
                    total[k] = total[k] * np.exp(peak[k] - term) + 1
                    peak[k] = term
                elif term > peak[k] - 40:
                    total[k] += np.exp(term - peak[k])
    return peak + np.log(total)
