"""Uniform points in a tiny region of the unit cube, and its volume, by subset simulation.

A region too small to hit by chance is reached through nested ones, each a fifth of the last. At
each level the points that survive are copied, and Markov steps spread the copies out again.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg, special

Inside = Callable[[np.ndarray], np.ndarray]
# score(points, level) need only be on the right side of `level`; None asks for the values.
Score = Callable[[np.ndarray, float | None], np.ndarray]

_KEPT_SHARE = 0.2
_MAX_LEVELS = 100
_PATIENCE = 8  # levels without progress before the search gives up
_MAX_ROUNDS = 40
_ACCEPTANCE = 0.12


def shrink(
    points: np.ndarray, inside: Inside, score: Score, cutoff: float, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """From points uniform where `inside` holds to points uniform where also `score <= cutoff`.

    Returns them with the share of the volume that is left. The cut-off is approached through
    levels that each keep a fifth of the points, so the share is a product of shares that are
    easy to estimate. If the levels stall, the share is 0 and the points are the closest found.
    """
    share = 1.0
    gaps = []
    for _ in range(_MAX_LEVELS):
        values = score(points, None)
        level = max(cutoff, np.quantile(values, _KEPT_SHARE, method="lower"))
        gaps.append(level - cutoff)
        if len(gaps) > _PATIENCE and gaps[-1] > 0.95 * gaps[-1 - _PATIENCE]:
            break

        kept = points[values <= level]
        share *= len(kept) / len(points)
        # Copies stay side by side, so that `move` finds each family in one half.
        copies = ((np.arange(len(points)) + rng.random()) * len(kept) / len(points)).astype(int)
        points = move(kept[copies], _below(level, score, inside), rng)
        if level == cutoff:
            return points, share
    return points, 0.0


def move(points: np.ndarray, inside: Inside, rng: np.random.Generator) -> np.ndarray:
    """Markov steps that keep points uniform in the region, until they have left their starts.

    Each half of the points moves in turn, with proposals shaped by the other half.
    """
    start = points
    points = points.copy()
    whiten = _Normal(start).whiten
    halves = np.array_split(points, 2)
    strides = {_Normal: 0.5, _NormalInScores: 0.5}
    for _ in range(_MAX_ROUNDS):
        for half, guide in (halves, halves[::-1]):
            normals = {kind: kind(guide) for kind in strides}
            # Each kind is tuned to one acceptance rate, so the longer stride is the better kind.
            better = max(strides, key=strides.__getitem__)
            for kind in [*strides] + [better] * 5:
                proposed, log_ratio = normals[kind].step(half, strides[kind], rng)
                accepted = log_ratio > -rng.exponential(size=len(half))
                rate = _try(half, proposed, accepted, inside)
                strides[kind] = min(1.0, strides[kind] * np.exp(4 * (rate - _ACCEPTANCE)))
            _try(half, _differential_evolution(half, guide, rng), np.ones(len(half), bool), inside)

        # Independent points are 2 apart by this measure, in every direction.
        travelled = ((points - start) @ whiten) ** 2
        if travelled.mean(axis=0).min() > 1.0 and travelled.any(axis=1).mean() > 0.95:
            break
    return points


def stratified(points: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
    """One point from each of `n` compact cells of equal count, in random order.

    Like a Latin hypercube, it fills the space and is still uniform, whatever the region's shape.
    """
    scaled = points @ _Normal(points).whiten
    picked = []
    cells = [(np.arange(len(points)), n)]
    while cells:
        rows, count = cells.pop()
        if count == 1:
            picked.append(rng.choice(rows))
            continue
        widest = scaled[rows].var(axis=0).argmax()
        rows = rows[np.argsort(scaled[rows, widest])]
        split = len(rows) * (count // 2) // count
        cells += [(rows[:split], count // 2), (rows[split:], count - count // 2)]
    return points[rng.permutation(picked)]


def _below(level: float, score: Score, inside: Inside) -> Inside:
    def test(points: np.ndarray) -> np.ndarray:
        passed = score(points, level) <= level
        passed[passed] = inside(points[passed])
        return passed

    return test


def _try(points: np.ndarray, proposed: np.ndarray, accepted: np.ndarray, inside: Inside) -> float:
    """Move, in place, the points whose proposal is accepted and in the region; return the rate."""
    accepted &= ((proposed > 0) & (proposed < 1)).all(axis=1)
    accepted[accepted] = inside(proposed[accepted])  # the costly test comes last
    points[accepted] = proposed[accepted]
    return accepted.mean()


def _differential_evolution(
    points: np.ndarray, guide: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Add a multiple of the difference of two points: it follows ridges and changes islands."""
    first, second = guide[rng.integers(len(guide), size=(2, len(points)))]
    multiple = np.minimum(1.0, 10 ** rng.uniform(-1.5, 1, (len(points), 1)))
    return points + multiple * (first - second)


class _Normal:
    """The normal distribution with a cloud's mean and covariance."""

    def __init__(self, cloud: np.ndarray) -> None:
        self.centre = cloud.mean(axis=0)
        covariance = np.atleast_2d(np.cov(cloud.T))
        covariance += np.diag(1e-13 * covariance.diagonal() + 1e-32)
        self.factor = linalg.cholesky(covariance)
        self.whiten = linalg.solve_triangular(self.factor, np.eye(len(covariance)))

    def step(
        self, points: np.ndarray, stride: float, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Crank-Nicolson proposals, which keep this normal, and their log ratio for a flat target.

        A stride of 1 gives independent draws, which cross a roundish region at once.
        """
        old = (points - self.centre) @ self.whiten
        new = np.sqrt(1 - stride**2) * old + stride * rng.standard_normal(old.shape)
        return self.centre + new @ self.factor, 0.5 * np.sum(new**2 - old**2, axis=1)


class _NormalInScores(_Normal):
    """The same step in normal scores, which suits points pressed against the cube's faces."""

    def __init__(self, cloud: np.ndarray) -> None:
        super().__init__(special.ndtri(cloud))

    def step(
        self, points: np.ndarray, stride: float, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        old = special.ndtri(points)
        new, log_ratio = super().step(old, stride, rng)
        return special.ndtr(new), log_ratio - 0.5 * np.sum(new**2 - old**2, axis=1)
