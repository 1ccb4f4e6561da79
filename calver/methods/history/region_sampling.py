"""Uniform points in a tiny region of the unit cube, and its volume, by subset simulation.

A region too small to hit by chance is reached through nested ones, each a fifth of the last. At
each level the points that survive are copied, and Markov steps spread the copies out again.
"""

from collections.abc import Callable

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from calver.core.posterior.proposal import Proposal, log_prior, metropolis_step
from calver.core.prior.transforms import probit

Inside = Callable[[np.ndarray], np.ndarray]
# Above `level`, score(points, level) may give any value that is above it too.
Score = Callable[[np.ndarray, float], np.ndarray]

_KEPT_SHARE = 0.2
_MAX_LEVELS = 100
_PATIENCE = 8  # levels without progress before the search gives up
_MAX_STEPS = 320  # in one move
_FEW_LANDED = 0.05  # of the independent draws
_ACCEPTANCE = 0.2  # of the random walk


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
        values = score(points, np.inf)
        level = max(cutoff, np.quantile(values, _KEPT_SHARE, method="lower"))
        gaps.append(level - cutoff)
        if len(gaps) > _PATIENCE and gaps[-1] > 0.95 * gaps[-1 - _PATIENCE]:
            break

        kept = points[values <= level]
        share *= len(kept) / len(points)
        # Copies stay side by side, so that `move` finds each family in one half.
        points = move(_evenly(kept, len(points), rng), _below(level, score, inside), rng)
        if level == cutoff:
            return points, share
    return points, 0.0


def move(points: np.ndarray, inside: Inside, rng: np.random.Generator) -> np.ndarray:
    """Markov steps that keep points uniform in the region, until they have left their starts.

    Each half of the points moves in turn, with a proposal fitted to the other half. The steps are
    taken in normal scores, which suit points pressed against the cube's faces. Those are whitened,
    since a region may be far thinner in one direction than in another.
    """
    scores = probit(points, 1e-16)
    centre = scores.mean(axis=0)
    start, factor = _whitened(scores)

    def evaluate(white: np.ndarray) -> np.ndarray:
        """The steps assume a standard normal prior, so this swaps it for the true one."""
        z = centre + white @ factor
        return np.where(inside(special.ndtr(z)), log_prior(z) - log_prior(white), -np.inf)

    white = start.copy()
    logs = evaluate(white)
    halves = np.array_split(white, 2)
    steps = 5 + len(centre) // 2  # for each fit of the proposal
    stride = 1.0
    for _ in range(0, _MAX_STEPS, steps):
        for half, guide, own in zip(halves, halves[::-1], np.array_split(logs, 2), strict=True):
            proposal = Proposal.fit(guide)
            # Independent draws change islands, and cross a roundish region at once. When too few
            # of them land inside, a random walk takes over.
            landed = 1.0
            for _ in range(steps):
                if landed > _FEW_LANDED:
                    moved = metropolis_step(half, own, evaluate, proposal, rng, independent=True)
                    landed = moved.mean()
                else:
                    walk = proposal._replace(covariances=stride**2 * proposal.covariances)
                    moved = metropolis_step(half, own, evaluate, walk, rng, independent=False)
                    stride *= np.exp(2 * (moved.mean() - _ACCEPTANCE))

        # Independent points are 2 apart by this measure, in every direction.
        travelled = (white - start) ** 2
        if travelled.mean(axis=0).min() > 1.0 and travelled.any(axis=1).mean() > 0.95:
            break
    return special.ndtr(centre + white @ factor)


def stratified(points: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
    """One point from each of `n` compact cells of equal count, in random order.

    Like a Latin hypercube, it fills the space and is still uniform, whatever the region's shape.
    """
    in_order = KDTree(_whitened(points)[0], leafsize=1).indices  # neighbours are side by side
    return rng.permutation(_evenly(points[in_order], n, rng))


def _evenly(points: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
    """`n` rows at equal steps from a random start: systematic sampling."""
    return points[((np.arange(n) + rng.random()) * len(points) / n).astype(int)]


def _below(level: float, score: Score, inside: Inside) -> Inside:
    def test(points: np.ndarray) -> np.ndarray:
        passed = score(points, level) <= level
        passed[passed] = inside(points[passed])
        return passed

    return test


def _whitened(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Uncorrelated columns of variance 1, and the factor that makes them the centred points."""
    q, r = np.linalg.qr(points - points.mean(axis=0))
    return q * np.sqrt(len(points)), r / np.sqrt(len(points))
