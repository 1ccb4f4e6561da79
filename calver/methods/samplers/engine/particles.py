"""One generation of particles: propose, simulate, accept and weigh. Rejection ABC is just one."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from calver.compute.memory import fits_in_memory
from calver.methods.adjustment import adjust_where_it_helps
from calver.methods.samplers.engine.distances import matches
from calver.methods.samplers.engine.global_kernel import GlobalProposal
from calver.methods.samplers.engine.kernels import Mixture
from calver.methods.samplers.engine.runner import Runner
from calver.methods.samplers.engine.space import Space

_BATCH_NUMBERS = 2_000_000
_BATCH_RUNS = 20_000
_MOST_TRIES_PER_POINT = 100_000
_MOST_DENSITIES_PER_POINT = 1000


class StrayProposalsError(RuntimeError):
    """Hardly any proposal falls inside the prior and the region."""


@dataclass
class Particles:
    """A row for each particle. A model with fewer parameters than another leaves columns unused."""

    model: np.ndarray
    points: np.ndarray
    distances: np.ndarray  # (particles, replicates, tolerances)
    outputs: np.ndarray  # (particles, replicates, outputs)

    def __len__(self) -> int:
        return len(self.model)

    def __getitem__(self, rows: np.ndarray) -> Self:
        return type(self)(*(column[rows] for column in vars(self).values()))

    def __add__(self, other: Self) -> Self:
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return type(self)(*map(np.concatenate, pairs))

    def points_of(self, model: int, space: Space) -> np.ndarray:
        return self.points[self.model == model, : len(space.prior)]


@dataclass
class Generation:
    particles: Particles
    log_ratios: np.ndarray  # prior over proposal, up to a constant
    tolerance: np.ndarray
    runs: int
    acceptance: float
    scale: np.ndarray | float  # of each output, in the distances and the tolerance

    def weights(self, tolerance: np.ndarray | None = None) -> np.ndarray:
        """Prior over proposal, times the share of replicates that match; all 0 if none does."""
        tolerance = self.tolerance if tolerance is None else tolerance
        share = matches(self.particles.distances, tolerance).mean(axis=1)
        weights = np.zeros(len(share))
        if (kept := share > 0).any():
            weights[kept] = share[kept] * np.exp(
                self.log_ratios[kept] - self.log_ratios[kept].max()
            )
            weights /= weights.sum()
        return weights

    def matched_outputs(self) -> np.ndarray:
        """The outputs of each particle's first matching replicate."""
        first = matches(self.particles.distances, self.tolerance).argmax(axis=1)
        return self.particles.outputs[np.arange(len(first)), first]

    def draws(self, runner: Runner, model: int = 0, adjust: bool = False) -> np.ndarray:
        space, rows = runner.spaces[model], self.particles.model == model
        theta = space.theta(self.particles.points_of(model, space))
        if not adjust:
            return theta
        outputs, weights, walls = (
            self.matched_outputs()[rows],
            self.weights()[rows],
            runner.walls(model),
        )
        return adjust_where_it_helps(space.prior, theta, outputs, runner.observed, weights, walls)


class Proposal:
    """Picks a model by `chances`, then a point from its mixture, or from its prior if it has none.

    After a miss of the prior or the region, the model, the parent and the step are all redrawn.
    That scales the whole proposal density by one constant, which the weights do not feel.
    """

    def __init__(
        self,
        spaces: Sequence[Space],
        chances: np.ndarray,
        mixtures: Sequence[Mixture | GlobalProposal | None],
    ) -> None:
        self.spaces, self.chances, self.mixtures = spaces, chances, mixtures
        self.width = max(len(space.prior) for space in spaces)
        self._tries = self._in_box = self._found = 0

    def draw(self, n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """`n` independent models and points."""
        width = self.width
        models, points = np.empty(0, dtype=int), np.empty((0, width))
        while len(models) < n:
            if self._tries > _MOST_TRIES_PER_POINT * (
                self._found + 20
            ) or self._in_box > _MOST_DENSITIES_PER_POINT * (self._found + 20):
                raise StrayProposalsError
            tries = (n - len(models)) * (self._tries + 1) / (self._found + 1)
            if any(self.mixtures):
                tries = min(1.1 * tries + 8, 10 * (self._tries + n), _BATCH_NUMBERS // width + 1)
            for model, count in enumerate(rng.multinomial(round(tries), self.chances)):
                new = self._try(model, count, rng) if count else points[:0]
                padded = np.zeros((len(new), width))
                padded[:, : new.shape[1]] = new
                models = np.append(models, np.full(len(new), model))
                points = np.concatenate([points, padded])
        order = rng.permutation(len(models))[:n]
        return models[order], points[order]

    def _try(self, model: int, tries: int, rng: np.random.Generator) -> np.ndarray:
        space, mixture = self.spaces[model], self.mixtures[model]
        if mixture is None:
            points = space.draw(tries, rng)
        else:
            points = mixture.draw_inside(tries, space.low, space.high, rng)
            self._in_box += len(points)
            points = space.allowed(points)
        self._tries, self._found = self._tries + tries, self._found + len(points)
        return points

    def log_ratios(self, particles: Particles, model_prior: np.ndarray) -> np.ndarray:
        """log [P(m) p(θ | m)] - log [q(m) q(θ | m)]."""
        log_ratios = np.log(model_prior[particles.model] / self.chances[particles.model])
        for model, (space, mixture) in enumerate(zip(self.spaces, self.mixtures, strict=True)):
            if mixture is not None:
                points = particles.points_of(model, space)
                log_ratio = space.log_density(points) - mixture.log_density(points)
                log_ratios[particles.model == model] += log_ratio
        return log_ratios


def collect(
    runner: Runner,
    proposal: Proposal,
    model_prior: np.ndarray,
    wanted: int,
    tolerance: np.ndarray,
    *,
    loosest: np.ndarray | None = None,
    replicates: int = 1,
    reserve: int = 0,
) -> Generation | None:
    """Simulate until `wanted` particles meet `tolerance`, or only `reserve` runs are left.

    If the budget ends first, the tolerance gives way as far as `loosest` to fill the generation.
    The result may still be short, and is None if nothing matched.
    """
    loosest = tolerance if loosest is None else loosest
    numbers = replicates * (runner.n_tolerances + runner.n_kept) + proposal.width
    fits_in_memory(f"{wanted:,} particles", 32 * wanted * numbers, "ask for fewer particles")
    largest = max(min(_BATCH_NUMBERS // numbers, _BATCH_RUNS // replicates), 1)
    best, tried, accepted = None, 0, 0
    while accepted < wanted and (affordable := (runner.left - reserve) // replicates) > 0:
        # Aim a little short of the runs still needed, so that few are wasted.
        needed = (wanted - accepted) * (tried + 1) / (accepted + 1)
        size = min(max(int(0.9 * needed), wanted - accepted, 16), 3 * tried or wanted)
        models, points = proposal.draw(min(size, largest, affordable), runner.rng)
        batch = _simulate(runner, models, points, replicates)
        tried += len(batch)
        accepted += int(matches(batch.distances, tolerance).any(axis=1).sum())
        batch = batch[np.flatnonzero(matches(batch.distances, loosest).any(axis=1))]
        best = batch if best is None else best + batch
        if len(best) > wanted:
            # A stable sort leaves ties in the order of drawing, which is random.
            order = np.argsort(_excess(best, tolerance, loosest).min(axis=1), kind="stable")
            best = best[order[:wanted]]
    if not best:
        return None
    if accepted < wanted:
        closest = _excess(best, tolerance, loosest).argmin(axis=1)
        tolerance = np.maximum(tolerance, best.distances[np.arange(len(best)), closest].max(axis=0))
    acceptance = max(accepted, len(best)) / tried
    log_ratios = proposal.log_ratios(best, model_prior)
    return Generation(best, log_ratios, tolerance, tried * replicates, acceptance, runner.scale)


def _simulate(runner: Runner, models: np.ndarray, points: np.ndarray, replicates: int) -> Particles:
    shape = (len(models), replicates)
    batch = Particles(
        models, points, np.empty((*shape, runner.n_tolerances)), np.empty((*shape, runner.n_kept))
    )
    for model, space in enumerate(runner.spaces):
        if (rows := models == model).any():
            theta = space.theta(batch.points_of(model, space))
            batch.distances[rows], batch.outputs[rows] = runner.run(theta, replicates, model)
    return batch


def _excess(particles: Particles, tolerance: np.ndarray, loosest: np.ndarray) -> np.ndarray:
    """How far each run lies along the way from `tolerance` to `loosest`; inf if beyond it."""
    with np.errstate(invalid="ignore"):
        way = loosest - tolerance
    unit = np.where((way > 0) & (way < np.inf), way, 1)
    excess = np.fmax(particles.distances - tolerance, 0) / unit
    return np.where(matches(particles.distances, loosest), excess.max(axis=-1), np.inf)
