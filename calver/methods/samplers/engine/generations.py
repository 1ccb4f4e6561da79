"""The ABC-SMC loop (Toni et al. 2009), over one model or several."""

from dataclasses import dataclass, field, replace

import numpy as np

from calver.methods.samplers.engine.distances import matches
from calver.methods.samplers.engine.global_kernel import GlobalProposal
from calver.methods.samplers.engine.kernels import NAMES, Mixture, perturb
from calver.methods.samplers.engine.particles import (
    Generation,
    Proposal,
    StrayProposalsError,
    collect,
)
from calver.methods.samplers.engine.reporting import BUDGET_SPENT, no_match
from calver.methods.samplers.engine.runner import Runner
from calver.methods.samplers.engine.schedules import quantile_step
from calver.methods.samplers.engine.space import Space

KERNELS = (*NAMES, "global")

REACHED = "the tolerance is reached"
STALLED = "the tolerance stopped falling"
ALL_GENERATIONS = "the last generation is done"
STRAYED = "almost no proposal falls inside the prior and the region"


@dataclass
class Plan:
    """`schedule` is "quantile", "geometric" or an array of shape (generations, tolerances)."""

    particles: int
    floor: np.ndarray
    schedule: str | np.ndarray = "quantile"
    shrink: float = 0.5
    kernel: str = "neighbours"
    replicates: int = 1
    generations: int | None = None
    model_prior: np.ndarray = field(default_factory=lambda: np.ones(1))
    reserve: int = 0  # runs of the budget to leave unspent

    def run(self, runner: Runner) -> tuple[list[Generation], str]:
        """Every full generation, and why there are no more. A lone first one may be short."""
        history = [self._first(runner)]
        if len(runner.spaces) > 1:
            runner.find_success()
        if len(history[0].particles) < self.particles:
            return history, BUDGET_SPENT
        while (history[-1].tolerance > self.floor).any():
            if len(history) == self.generations:
                return history, ALL_GENERATIONS
            if runner.left - self.reserve < self.particles * self.replicates:
                return history, BUDGET_SPENT
            last = _rescaled(runner, history[-1]) if runner.adapts else history[-1]
            if (tolerance := self._next_tolerance(last, len(history))) is None:
                return history, STALLED
            try:
                new = self._next(runner, last, tolerance)
            except StrayProposalsError:
                return history, STRAYED
            if new is None or len(new.particles) < self.particles:
                return history, BUDGET_SPENT
            history.append(new)
        return history, REACHED

    def _first(self, runner: Runner) -> Generation:
        """Draws from the prior. Unless tolerances are listed, every run that works is accepted."""
        listed = None if isinstance(self.schedule, str) else self.schedule[0]
        tolerance = np.full_like(self.floor, np.inf) if listed is None else listed
        chances = (self.model_prior + 1 / len(self.model_prior)) / 2
        proposal = Proposal(runner.spaces, chances, [None] * len(chances))
        first = self._collect(runner, proposal, tolerance)
        if first is None:
            raise no_match(runner, tolerance)
        if listed is None:
            furthest = np.nanmax(first.particles.distances, axis=(0, 1))
            return replace(first, tolerance=np.maximum(furthest, self.floor))
        return first

    def _next_tolerance(self, last: Generation, done: int) -> np.ndarray | None:
        if not isinstance(self.schedule, str):
            return self.schedule[done]
        distances = last.particles.distances
        matched = distances[matches(distances, last.tolerance)]
        if self.schedule == "geometric" and done > 1:
            # Halving never reaches 0, though counts can all match exactly.
            exact = (matched <= self.floor).all(axis=0)
            return np.where(exact, self.floor, np.maximum(self.shrink * last.tolerance, self.floor))
        return quantile_step(matched, last.tolerance, self.floor, self.shrink)

    def _next(self, runner: Runner, last: Generation, tolerance: np.ndarray) -> Generation | None:
        proposal = self._proposal(runner, last, tolerance)
        if not (isinstance(self.schedule, str) and self.schedule == "quantile"):
            return self._collect(runner, proposal, tolerance)
        # A generation that cannot be finished is wasted. So if two more are out of reach, one
        # last takes all that is left and keeps its closest runs.
        if runner.left - self.reserve < last.runs * min(1 / self.shrink + 1 / self.shrink**2, 6):
            tolerance = self.floor
        return self._collect(runner, proposal, tolerance, last.tolerance)

    def _proposal(self, runner: Runner, last: Generation, tolerance: np.ndarray) -> Proposal:
        weights, ahead = last.weights(), last.weights(tolerance)
        mixtures: list[Mixture | GlobalProposal | None] = []
        for model, space in enumerate(runner.spaces):
            rows, points = last.particles.model == model, last.particles.points_of(model, space)
            enough = np.count_nonzero(weights[rows]) > (1 if rows.all() else points.shape[1] + 3)
            parents = points, weights[rows], ahead[rows]
            mixtures.append(self._mixture(space, *parents) if enough else None)
        # Unlikely models keep a share of the proposals, so that bad luck cannot end one.
        count = len(mixtures)
        kept_share = np.where([mixture is None for mixture in mixtures], 0.2, 1.0) / count
        chances = np.bincount(last.particles.model, weights, count) + kept_share
        return Proposal(runner.spaces, chances / chances.sum(), mixtures)

    def _mixture(
        self, space: Space, points: np.ndarray, weights: np.ndarray, ahead: np.ndarray
    ) -> Mixture | GlobalProposal:
        if self.kernel != "global":
            return perturb(self.kernel, points, weights, ahead)
        enough = np.count_nonzero(ahead) > 2 * (points.shape[1] + 1)
        return GlobalProposal.around(space, points, ahead if enough else weights)

    def _collect(
        self,
        runner: Runner,
        proposal: Proposal,
        tolerance: np.ndarray,
        loosest: np.ndarray | None = None,
    ) -> Generation | None:
        return collect(
            runner,
            proposal,
            self.model_prior,
            self.particles,
            tolerance,
            loosest=loosest,
            replicates=self.replicates,
            reserve=self.reserve,
        )


def _rescaled(runner: Runner, last: Generation) -> Generation:
    """The generation on new scales, with the tolerance that its matching runs all meet."""
    particles = replace(last.particles, distances=runner.rescale(last.particles.outputs))
    matched = matches(last.particles.distances, last.tolerance)
    return replace(last, particles=particles, tolerance=particles.distances[matched].max(axis=0))
