"""One generation of particles: propose, simulate, accept and weigh. Rejection ABC is just one.

A particle is a point θ, drawn from a proposal q, whose run came within the tolerance of the data.
With the importance weight p(θ) / q(θ), where p is the prior, the particles follow the posterior.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from calver.compute.memory import fits_in_memory
from calver.methods.adjustment import adjusted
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
    """Weighted particles: a sample of the ABC posterior at one tolerance."""

    particles: Particles
    log_ratios: np.ndarray  # prior over proposal, up to a constant
    tolerance: np.ndarray
    runs: int
    acceptance: float
    scale: np.ndarray | float  # of each output, in the distances and the tolerance

    def weights(self, tolerance: np.ndarray | None = None) -> np.ndarray:
        """Prior over proposal, times the share of replicates that match; all 0 if none does."""
        tolerance = self.tolerance if tolerance is None else tolerance
        weights = matches(self.particles.distances, tolerance).mean(axis=1)
        log_ratios = self.log_ratios[weights > 0]
        if len(log_ratios):
            weights[weights > 0] *= np.exp(log_ratios - log_ratios.max())
            weights /= weights.sum()
        return weights

    def weights_of(self, model: int, tolerance: np.ndarray | None = None) -> np.ndarray:
        """Those of one model's particles. They add up to its probability."""
        return self.weights(tolerance)[self.particles.model == model]

    def matched_outputs(self, model: int = 0) -> np.ndarray:
        """For each of a model's particles, the outputs of its first matching replicate."""
        rows = np.flatnonzero(self.particles.model == model)
        first = matches(self.particles.distances[rows], self.tolerance).argmax(axis=1)
        return self.particles.outputs[rows, first]

    def draws(self, runner: Runner, model: int = 0, adjust: bool = False) -> np.ndarray:
        """A model's parameters; with `adjust`, after regression adjustment where that helps."""
        space = runner.spaces[model]
        theta = space.theta(self.particles.points_of(model, space))
        if not adjust:
            return theta
        return adjusted(
            space.prior,
            theta,
            self.matched_outputs(model),
            runner.observed,
            self.weights_of(model),
            runner.failure_region(model),
        )


@dataclass
class Proposal:
    """Picks a model by `chances`, then a point from its mixture, or from its prior if it has none.

    After a miss of the prior or the region, the model, the parent and the step are all redrawn.
    That scales the whole proposal density by one constant, which the weights do not feel.
    """

    spaces: Sequence[Space]
    chances: np.ndarray
    mixtures: Sequence[Mixture | GlobalProposal | None]

    def __post_init__(self) -> None:
        self.width = max(len(space.prior) for space in self.spaces)
        self._tries = self._in_box = self._found = 0

    def draw(self, n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """`n` independent models and points."""
        models = np.empty(0, dtype=int)
        points = np.empty((0, self.width))
        while len(models) < n:
            effort = max(
                self._tries / _MOST_TRIES_PER_POINT, self._in_box / _MOST_DENSITIES_PER_POINT
            )
            if effort > self._found + 20:
                raise StrayProposalsError

            tries = (n - len(models)) * (self._tries + 1) / (self._found + 1)
            if any(self.mixtures):
                most = min(10 * (self._tries + n), _BATCH_NUMBERS // self.width + 1)
                tries = min(1.1 * tries + 8, most)
            for model, count in enumerate(rng.multinomial(round(tries), self.chances)):
                if count:
                    new = self._try(model, count, rng)
                    models = np.append(models, np.full(len(new), model))
                    padded = np.zeros((len(new), self.width))
                    padded[:, : new.shape[1]] = new
                    points = np.vstack([points, padded])

        order = rng.permutation(len(models))[:n]
        return models[order], points[order]

    def log_ratios(self, particles: Particles, model_prior: np.ndarray) -> np.ndarray:
        """log [P(m) p(θ | m)] - log [q(m) q(θ | m)]."""
        log_ratios = np.log(model_prior / self.chances)[particles.model]
        for model, (space, mixture) in enumerate(zip(self.spaces, self.mixtures, strict=True)):
            if mixture:
                points = particles.points_of(model, space)
                log_ratio = space.log_density(points) - mixture.log_density(points)
                log_ratios[particles.model == model] += log_ratio
        return log_ratios

    def _try(self, model: int, tries: int, rng: np.random.Generator) -> np.ndarray:
        space = self.spaces[model]
        mixture = self.mixtures[model]
        if mixture:
            points = mixture.draw_inside(tries, space.low, space.high, rng)
            self._in_box += len(points)
            points = space.allowed(points)
        else:
            points = space.draw(tries, rng)
        self._tries += tries
        self._found += len(points)
        return points


@dataclass
class Collector:
    """Makes generations of `size` particles, with `replicates` runs at each."""

    runner: Runner
    size: int
    replicates: int = 1
    model_prior: np.ndarray = field(default_factory=lambda: np.ones(1))

    def from_prior(self, tolerance: np.ndarray, loosest: np.ndarray) -> Generation | None:
        """`collect` with the prior as the proposal. Unlikely models are tried more than is due."""
        chances = (self.model_prior + 1 / len(self.model_prior)) / 2
        proposal = Proposal(self.runner.spaces, chances, [None] * len(chances))
        return self.collect(proposal, tolerance, loosest)

    def collect(
        self, proposal: Proposal, tolerance: np.ndarray, loosest: np.ndarray
    ) -> Generation | None:
        """Simulate until enough particles meet `tolerance`, or no runs are left.

        If the budget ends first, the tolerance gives way as far as `loosest` to fill the
        generation. The result may still be short, and is None if nothing matched.
        """
        runner = self.runner
        wanted = self.size
        numbers = self.replicates * (len(tolerance) + runner.n_kept) + proposal.width
        fits_in_memory(f"{wanted:,} particles", 32 * wanted * numbers, "ask for fewer particles")
        largest = max(min(_BATCH_NUMBERS // numbers, _BATCH_RUNS // self.replicates), 1)

        best = None
        tried = accepted = 0
        while accepted < wanted and runner.left >= self.replicates:
            # Aim a little short of the runs still needed, so that few are wasted.
            needed = (wanted - accepted) * (tried + 1) / (accepted + 1)
            n = min(max(int(0.9 * needed), wanted - accepted, 16), 3 * tried or wanted)
            batch = self._simulate(proposal, min(n, largest, runner.left // self.replicates))
            tried += len(batch)
            accepted += int(matches(batch.distances, tolerance).any(axis=1).sum())

            batch = batch[np.any(matches(batch.distances, loosest), axis=1)]
            best = batch if best is None else best + batch
            if len(best) > wanted:
                # A stable sort leaves ties in the order of drawing, which is random.
                order = np.argsort(_excess(best, tolerance, loosest).min(axis=1), kind="stable")
                best = best[order[:wanted]]
        if not best:
            return None

        if accepted < wanted:
            closest = _excess(best, tolerance, loosest).argmin(axis=1)
            furthest = best.distances[np.arange(len(best)), closest].max(axis=0)
            tolerance = np.maximum(tolerance, furthest)
        return Generation(
            best,
            proposal.log_ratios(best, self.model_prior),
            tolerance,
            runs=tried * self.replicates,
            acceptance=max(accepted, len(best)) / tried,
            scale=runner.scale,
        )

    def _simulate(self, proposal: Proposal, n: int) -> Particles:
        runner = self.runner
        batch = Particles(
            *proposal.draw(n, runner.rng),
            np.empty((n, self.replicates, len(runner.target))),
            np.empty((n, self.replicates, runner.n_kept)),
        )
        for model, space in enumerate(runner.spaces):
            rows = batch.model == model
            if rows.any():
                points = batch.points_of(model, space)
                batch.distances[rows], batch.outputs[rows] = runner.run(
                    points, self.replicates, model
                )
        return batch


def _excess(particles: Particles, tolerance: np.ndarray, loosest: np.ndarray) -> np.ndarray:
    """How far each run lies along the way from `tolerance` to `loosest`; inf if beyond it."""
    with np.errstate(invalid="ignore"):
        way = loosest - tolerance
    unit = np.where((way > 0) & (way < np.inf), way, 1)
    excess = np.fmax(particles.distances - tolerance, 0) / unit
    return np.where(matches(particles.distances, loosest), excess.max(axis=-1), np.inf)
