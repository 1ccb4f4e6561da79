"""Metropolis chains on a likelihood that is estimated by simulation."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from calver.compute.memory import fits_in_memory
from calver.core.posterior import Posterior
from calver.methods.diagnostics import warn_if_few
from calver.methods.samplers.engine import reporting
from calver.methods.samplers.engine.generations import Plan
from calver.methods.samplers.engine.kernels import covariance_factor
from calver.methods.samplers.engine.particles import Generation
from calver.methods.samplers.engine.runner import Runner

FEWEST_STEPS = 10
_WARM_UP_SHARE = 0.2


def pilot(runner: Runner, floor: np.ndarray, share: float, least_left: int) -> list[Generation]:
    """A short ABC-SMC run on a `share` of the budget, to learn where and how far to step."""
    runs = min(max(int(share * runner.budget), 20), runner.left - least_left)
    particles = min(max(int(runner.budget**0.5 / 2), 10), 500, runs // 2)
    history = Plan(particles, floor, reserve=runner.left - runs).run(runner)[0]
    runner.scale, runner.adapts = history[-1].scale, False  # the chains keep the last tolerance
    return history


def count_chains(chains: int | None, budget: int, step_runs: int) -> int:
    """Chains step together, so more of them cost less time; each still needs its length."""
    chains = chains or min(max(budget // step_runs // 400, 4), 32)
    if budget < (needed := 2 * FEWEST_STEPS * chains * step_runs + 20):
        raise ValueError(
            f"{chains} chains with {step_runs:,} run(s) a step need a budget of at least "
            f"{needed:,}, not {budget:,}; raise it, or use fewer chains or replicates"
        )
    return chains


def starts(points: np.ndarray, weights: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
    """`n` of the points, spread along the least bell-shaped axis, so that each mode gets one."""
    z = (points - weights @ points) / points.std(axis=0).clip(1e-300)
    kurtosis = weights @ z**4 / (weights @ z**2).clip(1e-100) ** 2
    order = np.argsort(points[:, kurtosis.argmin()])
    picked = np.searchsorted(np.cumsum(weights[order]), (np.arange(n) + rng.random()) / n)
    return points[order[picked.clip(0, len(order) - 1)]]


@dataclass
class Chains:
    """`estimate(points)` gives log likelihoods, for `replicates` runs at each point.

    A point keeps its estimate until the chain moves, which is what makes the target exact
    (Andrieu and Roberts 2009). With `refresh` it is estimated anew at each step.
    """

    runner: Runner
    estimate: Callable[[np.ndarray], np.ndarray]
    replicates: int
    points: np.ndarray
    log_likelihood: np.ndarray
    refresh: bool = False

    def sample(
        self, factor: np.ndarray, tolerance: np.ndarray | None, info: dict[str, Any]
    ) -> Posterior:
        """Spend the budget. `factor` is the Cholesky factor of a rough posterior covariance."""
        runner, (n, d) = self.runner, self.points.shape
        step_runs = n * self.replicates * (1 + self.refresh)
        warm_up = int(_WARM_UP_SHARE * runner.left / step_runs)
        # Proposals outside the prior cost nothing, so the budget alone would not end the loop.
        most_steps = 3 * (runner.left // step_runs)
        fits_in_memory(f"{most_steps:,} steps", 24 * most_steps * n * d, "lower the budget")
        path, matched = np.empty((n, most_steps, d)), np.empty((n, most_steps), dtype=bool)
        self._log_prior, steps = runner.spaces[0].log_density(self.points), 0
        while steps < most_steps and runner.left >= step_runs:
            if steps in (warm_up // 2, warm_up) and steps > 3:
                factor = _adapted(factor, path[:, steps // 2 : steps])
            self._step(factor)
            path[:, steps], matched[:, steps] = self.points, self.log_likelihood > -np.inf
            steps += 1
        path, matched = path[:, :steps], matched[:, :steps]
        reason = (
            reporting.BUDGET_SPENT
            if steps < most_steps
            else "most proposals fall outside the prior"
        )

        # A chain says nothing of the posterior until it first matches the data.
        first = np.where(matched.any(axis=1), matched.argmax(axis=1), steps)
        if first.min() >= steps - 1:
            raise reporting.no_match(runner, tolerance)
        started = first <= max(steps // 2, first.min())
        path = path[started, max(warm_up, first[started].max()) :]
        moved = _moves(path)
        if not (started.all() and moved.any()):
            reporting.warn_of_shortfall(
                f"{started.sum()} of {n} chains matched the data in time, and they moved "
                f"{moved.sum()} times; raise the budget, the replicates or any tolerance"
            )
        info = reporting.report(runner, reason, tolerance) | info
        info |= {"acceptance": float(moved.mean()), "longest_stay": _longest_stay(moved)}
        space = runner.spaces[0]
        draws = space.theta(path.reshape(-1, d)).reshape(path.shape)
        posterior = Posterior(space.prior, draws, simulations_used=runner.used, info=info)
        warn_if_few(posterior)
        return posterior

    def _step(self, factor: np.ndarray) -> None:
        rng, (n, d) = self.runner.rng, self.points.shape
        # One step in four is short, in case the rough covariance is far too wide.
        lengths = np.where(rng.random((n, 1)) < 0.25, 0.25, 1.0) * 2.38 / np.sqrt(d)
        proposed = self.points + lengths * np.einsum("ab,nb->na", factor, rng.normal(size=(n, d)))
        log_prior = self.runner.spaces[0].log_density(proposed)
        rows = np.flatnonzero(np.isfinite(log_prior))
        if not len(rows):
            return
        new = self.estimate(proposed[rows])
        old = self.estimate(self.points[rows]) if self.refresh else self.log_likelihood[rows]
        threshold = old + self._log_prior[rows] - rng.standard_exponential(len(rows))
        accepted = new + log_prior[rows] > threshold
        rows = rows[accepted]
        self.points[rows], self._log_prior[rows] = proposed[rows], log_prior[rows]
        self.log_likelihood[rows] = new[accepted]


def _moves(path: np.ndarray) -> np.ndarray:
    return (np.diff(path, axis=1) != 0).any(axis=2)


def _adapted(factor: np.ndarray, path: np.ndarray) -> np.ndarray:
    """Blend in the covariance of the chains, by how often they have moved."""
    points, moves = path.reshape(-1, len(factor)), _moves(path).sum()
    seen = covariance_factor(points, np.ones(len(points)))
    trust = moves / (moves + 10 * len(factor))
    return np.linalg.cholesky(trust * seen @ seen.T + (1 - trust) * factor @ factor.T)


def _longest_stay(moved: np.ndarray) -> int:
    ends = np.pad(moved, ((0, 0), (1, 1)), constant_values=True)
    return int(np.diff(np.flatnonzero(ends)).max())
