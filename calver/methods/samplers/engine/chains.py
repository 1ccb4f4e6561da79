"""Metropolis chains on a likelihood that is estimated by simulation.

A chain at θ proposes a normal step to θ', and takes it with probability

    min(1, p(θ') L(θ') / (p(θ) L(θ)))

where p is the prior and L the estimate. A point keeps its estimate until the chain moves, which
is what makes the target exact when L is unbiased (Andrieu and Roberts 2009).
"""

from collections.abc import Callable

import numpy as np

from calver.compute.memory import fits_in_memory
from calver.compute.notices import warn
from calver.core.posterior import Posterior
from calver.methods.diagnostics import warn_if_few
from calver.methods.samplers.engine import reporting
from calver.methods.samplers.engine.generations import Sequential
from calver.methods.samplers.engine.kernels import covariance_factor
from calver.methods.samplers.engine.particles import Generation
from calver.methods.samplers.engine.runner import Runner

_FEWEST_STEPS = 10
_WARM_UP_SHARE = 0.2

Estimator = Callable[[np.ndarray], np.ndarray]  # the log-likelihood at each of some points


def count_chains(chains: int | None, budget: int, step_runs: int) -> int:
    """Chains step together, so more of them cost less time; each still needs its length."""
    chains = chains or min(max(budget // step_runs // 400, 4), 32)
    needed = 2 * _FEWEST_STEPS * chains * step_runs + 20
    if budget < needed:
        raise ValueError(
            f"{chains} chains with {step_runs:,} run(s) a step need a budget of at least "
            f"{needed:,}, not {budget:,}; raise it, or use fewer chains or replicates"
        )
    return chains


class Chains:
    """Call `pilot`, `start` and `sample`, in that order.

    An estimate takes `replicates` runs. With `refresh`, the current point's is made anew at each
    step.
    """

    def __init__(
        self, runner: Runner, chains: int | None, replicates: int, refresh: bool = False
    ) -> None:
        self._runner = runner
        self._space = runner.spaces[0]
        self._refresh = refresh
        runs_per_chain = replicates * (1 + refresh)
        self._count = count_chains(chains, runner.settings.budget, runs_per_chain)
        self._step_runs = self._count * runs_per_chain

    def pilot(self) -> list[Generation]:
        """A short ABC-SMC run, to learn where and how far to step."""
        runner = self._runner
        runner.find_scale()
        budget = runner.settings.budget
        share = 0.5 if runner.aimed else 0.1
        runs = min(max(int(share * budget), 20), runner.left - _FEWEST_STEPS * self._step_runs)
        particles = min(max(int(budget**0.5 / 2), 10), 500, runs // 2)

        runner.reserve = runner.left - runs
        history, _ = Sequential(runner, particles).run()
        runner.reserve = 0
        runner.fix_scale(history[-1].scale)  # the chains keep the last tolerance
        return history

    def start(
        self, estimate: Estimator, points: np.ndarray, weights: np.ndarray, known: float | None
    ) -> None:
        """At some of the points, spread along the least bell-shaped axis so that each mode has one.

        Their log-likelihood is estimated, unless it is `known`.
        """
        z = (points - weights @ points) / points.std(axis=0).clip(1e-300)
        kurtosis = weights @ z**4 / (weights @ z**2).clip(1e-100) ** 2
        order = np.argsort(points[:, kurtosis.argmin()])
        levels = (np.arange(self._count) + self._runner.rng.random()) / self._count
        picked = np.searchsorted(np.cumsum(weights[order]), levels)

        self._estimate = estimate
        self._points = points[order.take(picked, mode="clip")]
        self._log_prior = self._space.log_density(self._points)
        self._log_likelihood = (
            estimate(self._points) if known is None else np.full(self._count, known)
        )

    def sample(self, factor: np.ndarray, tolerance: np.ndarray | None = None) -> Posterior:
        """Spend the budget. `factor` is the Cholesky factor of a rough posterior covariance."""
        runner = self._runner
        warm_up = int(_WARM_UP_SHARE * runner.left / self._step_runs)
        path, matched, reason = self._walk(factor, warm_up)

        # A chain says nothing of the posterior until it first matches the data.
        steps = path.shape[1]
        first = np.where(matched.any(axis=1), matched.argmax(axis=1), steps)
        if first.min() >= steps - 1:
            raise reporting.no_match(runner, tolerance)
        started = first <= max(steps // 2, first.min())
        path = path[started, max(warm_up, first[started].max()) :]

        moved = _moves(path)
        if not (started.all() and moved.any()):
            warn(
                f"{started.sum()} of {self._count} chains matched the data in time, and they moved "
                f"{moved.sum()} times; raise the budget, the replicates or any tolerance",
                reporting.ShortfallWarning,
            )
        info = reporting.report(runner, reason, tolerance)
        info["acceptance"] = float(moved.mean())
        info["longest_stay"] = _longest_stay(moved)
        draws = self._space.theta(np.concatenate(path)).reshape(path.shape)
        posterior = Posterior(self._space.prior, draws, simulations_used=runner.used, info=info)
        warn_if_few(posterior)
        return posterior

    def _walk(self, factor: np.ndarray, warm_up: int) -> tuple[np.ndarray, np.ndarray, str]:
        """Each chain's points, whether their likelihoods are above 0, and why the walk ended."""
        n, d = self._points.shape
        # Proposals outside the prior cost nothing, so the budget alone would not end the loop.
        most_steps = 3 * (self._runner.left // self._step_runs)
        fits_in_memory(f"{most_steps:,} steps", 24 * most_steps * n * d, "lower the budget")
        path = np.empty((n, most_steps, d))
        matched = np.empty((n, most_steps), dtype=bool)

        for step in range(most_steps):
            if self._runner.left < self._step_runs:
                return path[:, :step], matched[:, :step], reporting.BUDGET_SPENT
            if step in (warm_up // 2, warm_up) and step > 3:
                factor = _adapted(factor, path[:, step // 2 : step])
            self._step(factor)
            path[:, step] = self._points
            matched[:, step] = self._log_likelihood > -np.inf
        return path, matched, "most proposals fall outside the prior"

    def _step(self, factor: np.ndarray) -> None:
        rng = self._runner.rng
        n, d = self._points.shape
        # One step in four is short, in case the rough covariance is far too wide.
        lengths = np.where(rng.random((n, 1)) < 0.25, 0.25, 1.0) * 2.38 / np.sqrt(d)
        proposed = self._points + lengths * np.einsum("ab,nb->na", factor, rng.normal(size=(n, d)))
        log_prior = self._space.log_density(proposed)
        rows = np.flatnonzero(np.isfinite(log_prior))
        if not len(rows):
            return

        new = self._estimate(proposed[rows])
        old = self._estimate(self._points[rows]) if self._refresh else self._log_likelihood[rows]
        threshold = old + self._log_prior[rows] - rng.standard_exponential(len(rows))
        accepted = new + log_prior[rows] > threshold

        rows = rows[accepted]
        self._points[rows] = proposed[rows]
        self._log_prior[rows] = log_prior[rows]
        self._log_likelihood[rows] = new[accepted]


def _moves(path: np.ndarray) -> np.ndarray:
    return np.any(np.diff(path, axis=1), axis=2)


def _adapted(factor: np.ndarray, path: np.ndarray) -> np.ndarray:
    """Blend in the covariance of the chains, by how often they have moved."""
    points = np.concatenate(path)
    seen = covariance_factor(points, np.ones(len(points)))
    moves = _moves(path).sum()
    weight = moves / (moves + 10 * len(factor))
    return np.linalg.cholesky(weight * seen @ seen.T + (1 - weight) * factor @ factor.T)


def _longest_stay(moved: np.ndarray) -> int:
    ends = np.pad(moved, ((0, 0), (1, 1)), constant_values=True)
    return int(np.diff(np.flatnonzero(ends)).max())
