"""The ABC-SMC loop (Toni et al. 2009), over one model or several.

Each generation sets a lower tolerance, builds a proposal around the last one's particles, and
collects new particles from it.
"""

from dataclasses import dataclass, replace

import numpy as np

from calver.methods.samplers.engine.distances import matches
from calver.methods.samplers.engine.global_kernel import GlobalProposal
from calver.methods.samplers.engine.kernels import NAMES, Mixture, perturb
from calver.methods.samplers.engine.particles import (
    Collector,
    Generation,
    Proposal,
    StrayProposalsError,
)
from calver.methods.samplers.engine.reporting import BUDGET_SPENT, no_match
from calver.methods.samplers.engine.schedules import quantile_step

KERNELS = (*NAMES, "global")

REACHED = "the tolerance is reached"
STALLED = "the tolerance stopped falling"
ALL_GENERATIONS = "the last generation is done"
STRAYED = "almost no proposal falls inside the prior and the region"


@dataclass
class Sequential(Collector):
    """`schedule` is "quantile", "geometric" or an array of shape (generations, tolerances)."""

    schedule: str | np.ndarray = "quantile"
    shrink: float = 0.5
    kernel: str = "neighbours"
    generations: int | None = None

    def __post_init__(self) -> None:
        self.floor = self.runner.target if isinstance(self.schedule, str) else self.schedule[-1]

    def run(self) -> tuple[list[Generation], str]:
        """Every full generation, and why there are no more. A lone first one may be short."""
        runner = self.runner
        history = [self._first()]
        if len(runner.spaces) > 1:
            runner.find_success()
        if len(history[0].particles) < self.size:
            return history, BUDGET_SPENT

        while (history[-1].tolerance > self.floor).any():
            if len(history) == self.generations:
                return history, ALL_GENERATIONS
            if runner.left < self.size * self.replicates:
                return history, BUDGET_SPENT

            last = self._rescaled(history[-1]) if runner.adapts else history[-1]
            tolerance = self._next_tolerance(last, len(history))
            if tolerance is None:
                return history, STALLED
            try:
                new = self._next(last, tolerance)
            except StrayProposalsError:
                return history, STRAYED
            if new is None or len(new.particles) < self.size:
                return history, BUDGET_SPENT
            history.append(new)
        return history, REACHED

    def _first(self) -> Generation:
        """Draws from the prior. Unless tolerances are listed, every run that works is accepted."""
        unlisted = isinstance(self.schedule, str)
        tolerance = np.full_like(self.floor, np.inf if unlisted else self.schedule[0])
        first = self.from_prior(tolerance, tolerance)
        if first is None:
            raise no_match(self.runner, tolerance)
        if unlisted:
            furthest = np.nanmax(first.particles.distances, axis=(0, 1))
            first.tolerance = np.maximum(furthest, self.floor)
        return first

    def _rescaled(self, last: Generation) -> Generation:
        """The generation on new scales, with the tolerance that its matching runs all meet."""
        distances = self.runner.rescale(last.particles.outputs)
        tolerance = distances[matches(last.particles.distances, last.tolerance)].max(axis=0)
        particles = replace(last.particles, distances=distances)
        return replace(last, particles=particles, tolerance=tolerance)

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

    def _next(self, last: Generation, tolerance: np.ndarray) -> Generation | None:
        proposal = self._proposal(last, tolerance)
        if not (isinstance(self.schedule, str) and self.schedule == "quantile"):
            return self.collect(proposal, tolerance, tolerance)
        # A generation that cannot be finished is wasted. So if two more are out of reach, one
        # last takes all that is left and keeps its closest runs.
        if self.runner.left < last.runs * min(1 / self.shrink + 1 / self.shrink**2, 6):
            tolerance = self.floor
        return self.collect(proposal, tolerance, last.tolerance)

    def _proposal(self, last: Generation, tolerance: np.ndarray) -> Proposal:
        count = len(self.runner.spaces)
        mixtures = [self._mixture(last, tolerance, model) for model in range(count)]
        # Unlikely models keep a share of the proposals, so that bad luck cannot end one.
        kept_share = np.array([1.0 if mixture else 0.2 for mixture in mixtures]) / count
        chances = np.bincount(last.particles.model, last.weights(), count) + kept_share
        return Proposal(self.runner.spaces, chances / chances.sum(), mixtures)

    def _mixture(
        self, last: Generation, tolerance: np.ndarray, model: int
    ) -> Mixture | GlobalProposal | None:
        """The proposal around one model's particles; None if it has too few."""
        space = self.runner.spaces[model]
        points = last.particles.points_of(model, space)
        weights = last.weights_of(model)
        ahead = last.weights_of(model, tolerance)
        n, d = points.shape
        if np.count_nonzero(weights) <= (1 if n == self.size else d + 3):
            return None
        if self.kernel != "global":
            return perturb(self.kernel, points, weights, ahead)
        enough_ahead = np.count_nonzero(ahead) > 2 * (d + 1)
        return GlobalProposal.around(space, points, ahead if enough_ahead else weights)
