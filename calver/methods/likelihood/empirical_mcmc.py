"""The paper's method 1: MCMC on a likelihood built from simulations on a grid."""

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from calver.compute.memory import fits_in_memory
from calver.core.posterior import Posterior
from calver.core.prior import Prior, bounds, check_prior, from_unit, is_discrete, log_density
from calver.core.seeds import Seed, generator
from calver.core.simulating import Simulator, simulate_at
from calver.core.summaries import Summary, binned
from calver.core.validate import whole_number
from calver.methods.likelihood import grid_density
from calver.methods.likelihood.adaptive_metropolis import run_chain

_PRIOR_SLICES = 8192
_UNBOUNDED_TAIL = 1e-4


class EmpiricalLikelihoodMCMC:
    """Adaptive Metropolis on Eq 3, which takes the summaries to be independent.

    They seldom are, so its intervals tend to be too narrow: verify it before you trust it.
    `samples` holds the summaries of runs on an even grid over the prior, in the shape
    (*grid, runs, summaries). Densities of counts are renormalised to `support`, if given.
    """

    releases_gil = True

    def __init__(
        self,
        prior: Prior,
        samples: ArrayLike,
        *,
        summary: Summary | None = binned,
        support: tuple[float, float] | None = None,
        steps: int = 75_000,
        burn_in: int = 25_000,
    ) -> None:
        self.prior, self.summary = check_prior(prior), summary
        self.support = support or (-np.inf, np.inf)
        self.burn_in = whole_number("burn_in", burn_in, minimum=0)
        self.steps = whole_number("steps", steps, minimum=burn_in + 1)
        self.samples, self._box, d = np.asarray(samples), _box(self.prior), len(prior)
        fits_in_memory(f"a chain of {steps:,} steps", 8 * steps * (3 * d + 2))
        if self.samples.ndim != d + 2 or min(self.samples.shape[:-1]) < 2:
            raise ValueError(
                f"samples has shape {self.samples.shape}; it needs {d} grid axes, then runs, "
                "then summaries, with at least 2 points an axis and 2 runs"
            )
        self._require_support("the simulations", self.samples)
        self.axes = _axes(self._box, self.samples.shape[:d])
        self._densities = grid_density.build(self.samples, support)
        centres = self._from_grid((np.arange(_PRIOR_SLICES)[:, None] + 0.5) / _PRIOR_SLICES)
        self._log_prior = np.array([p.logpdf(centres[:, j]) for j, p in enumerate(prior.values())])

    @classmethod
    def from_simulator(
        cls,
        simulator: Simulator,
        prior: Prior,
        runs_per_point: int = 5000,
        *,
        seed: Seed = None,
        grid: Sequence[int] | None = None,
        summary: Summary | None = binned,
        steps: int = 75_000,
        burn_in: int = 25_000,
        **resources: Any,
    ) -> Self:
        """Simulate the grid: 17 points for the first parameter and 10 for each other by default.

        `workers`, `executor` and `cache` are passed to `simulate_at`.
        """
        box = _box(check_prior(prior))
        shape = [17] + [10] * (len(prior) - 1) if grid is None else list(np.atleast_1d(grid))
        if len(shape) != len(prior):
            raise ValueError(f"grid is {grid}; give a number of points for each of {list(prior)}")
        shape = [whole_number("grid points", points, minimum=2) for points in shape]
        runs = math.prod(shape) * whole_number("runs_per_point", runs_per_point, minimum=2)
        fits_in_memory(f"a grid of {runs:,} runs", 16 * runs * len(prior), "pass a smaller grid=")
        points = np.stack(np.meshgrid(*_axes(box, shape), indexing="ij"), axis=-1)
        theta = np.repeat(points.reshape(-1, len(prior)), runs_per_point, axis=0)
        if summary is binned and simulate_at(simulator, theta[:1], seed=0)[0].shape[-1:] < (5,):
            summary = None  # too short to bin
        samples = simulate_at(simulator, theta, seed=seed, summary=summary, **resources)
        support = getattr(simulator, "support", None) if summary is binned else None
        return cls(
            prior,
            samples.reshape(*shape, runs_per_point, -1),
            summary=summary,
            support=support,
            steps=steps,
            burn_in=burn_in,
        )

    def __call__(self, data: ArrayLike, seed: Seed = None) -> Posterior:
        kept = self.chain(data, seed)[self.burn_in :]
        return Posterior(
            self.prior,
            kept[None],
            simulations_used=math.prod(self.samples.shape[:-1]),
            info={"acceptance": np.count_nonzero(np.diff(kept[:, 0])) / len(kept)},
        )

    def chain(self, data: ArrayLike, seed: Seed = None) -> np.ndarray:
        """The whole chain, burn-in included."""
        rng, d = generator(seed), len(self.prior)
        start = np.array([0.505] + [0.51] * (d - 1))  # the paper's (0.0151, 0.00051)
        noise = rng.standard_normal((self.steps, d)), rng.standard_exponential(self.steps)
        unit, log_last = run_chain(
            self._densities, self._summarised(data), self._log_prior, start, *noise
        )
        if not np.isfinite(log_last):
            raise ValueError("the data have zero likelihood everywhere: no simulation is like them")
        return self._from_grid(unit)

    def density(self, theta: ArrayLike, values: ArrayLike) -> np.ndarray:
        """Each summary's density at one `theta`, in the shape (values, summaries)."""
        x = np.repeat(np.reshape(values, (-1, 1)).astype(float), self.samples.shape[-1], axis=1)
        unit = np.repeat(self._to_grid(theta), len(x), axis=0)
        inside = (x >= self.support[0]) & (x <= self.support[1])
        return np.exp(grid_density.log_densities(self._densities, unit, x)) * inside

    def log_likelihood(self, data: ArrayLike, theta: ArrayLike) -> np.ndarray:
        """Eq 3 at each row of `theta`."""
        unit = self._to_grid(theta)
        x = np.tile(self._summarised(data), (len(unit), 1))
        return grid_density.log_densities(self._densities, unit, x).sum(axis=1)

    def grid_posterior(self, data: ArrayLike, points: int = 200) -> Posterior:
        """The same posterior by brute force, at the centres of `points` slices a parameter."""
        d = len(self.prior)
        n = whole_number("points", points) ** d
        fits_in_memory(f"a grid of {n:,} points", 16 * n * (d + self.samples.shape[-1]))
        unit = np.meshgrid(*[(np.arange(points) + 0.5) / points] * d, indexing="ij")
        theta = self._from_grid(np.stack(unit, axis=-1).reshape(-1, d))
        log_weights = self.log_likelihood(data, theta) + log_density(self.prior, theta)
        return Posterior(self.prior, theta, weights=np.exp(log_weights - log_weights.max()))

    def _summarised(self, data: ArrayLike) -> np.ndarray:
        x = np.ravel(self.summary(np.asarray(data)) if self.summary else data).astype(float)
        if len(x) != self.samples.shape[-1]:
            raise ValueError(
                f"data of shape {np.shape(data)} give {len(x)} summaries, and the simulations "
                f"give {self.samples.shape[-1]}; pass one data set, shaped like one run"
            )
        self._require_support("the data", x)
        return x

    def _require_support(self, what: str, x: np.ndarray) -> None:
        for value in (x.min(), x.max()):
            if not (np.isfinite(value) and self.support[0] <= value <= self.support[1]):
                raise ValueError(
                    f"{what} have a summary of {value}; it must be finite and in {self.support}"
                )

    def _from_grid(self, unit: np.ndarray) -> np.ndarray:
        # Column by column: broadcasting along a short last axis is several times slower.
        columns = np.broadcast_to(unit, (len(unit), len(self.prior))).T
        ranges = zip(columns, *self._box, strict=True)
        return np.stack([low + column * (high - low) for column, low, high in ranges], axis=-1)

    def _to_grid(self, theta: ArrayLike) -> np.ndarray:
        low, high = self._box
        unit = (np.reshape(theta, (-1, len(low))) - low) / (high - low)
        if not ((unit > -1e-9) & (unit < 1 + 1e-9)).all():
            raise ValueError(f"theta must lie on the grid, from {low} to {high}")
        return unit.clip(0, 1)


def _box(prior: Prior) -> np.ndarray:
    """The prior's bounds; an open end is closed where 0.01% of the prior lies beyond."""
    if is_discrete(prior).any():
        raise ValueError("method 1 interpolates, so it needs continuous priors; use RankABC")
    tails = from_unit(prior, np.outer([_UNBOUNDED_TAIL, 1 - _UNBOUNDED_TAIL], np.ones(len(prior))))
    return np.where(np.isfinite(bounds(prior)), bounds(prior), tails)


def _axes(box: np.ndarray, shape: Sequence[int]) -> list[np.ndarray]:
    return [np.linspace(low, high, n) for low, high, n in zip(*box, shape, strict=True)]
