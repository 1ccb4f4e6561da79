"""The paper's method 1: MCMC on a likelihood built from simulations on a grid."""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from calver.compute.memory import fits_in_memory
from calver.compute.notices import collected, warn
from calver.compute.storage import PathLike
from calver.core.inputs.data_sets import Labels, as_numbers
from calver.core.inputs.observation import Observation
from calver.core.inputs.observed import read_array, read_observed
from calver.core.inputs.simulators import Runs, Simulator
from calver.core.inputs.summarising import check_summary
from calver.core.posterior import Posterior
from calver.core.prior import Prior, PriorLike
from calver.core.seeds import Seed, as_integer, generator
from calver.core.simulating import run_at
from calver.core.summaries import Summary, binned
from calver.core.validate import whole_number
from calver.methods.likelihood import assumptions, grid_density
from calver.methods.likelihood.adaptive_metropolis import run_chain
from calver.methods.likelihood.grid import Grid
from calver.methods.likelihood.grid_density import Densities

_PROBES = 500


class EmpiricalLikelihoodMCMC:
    """Adaptive Metropolis on Eq 3, which takes the summaries to be independent.

    They seldom are, so its intervals tend to be too narrow: verify it before you trust it.
    `samples` holds the summaries of runs on an even grid over the prior, in the shape
    (*grid, runs, summaries). Densities of counts are renormalised to `support`, if given.
    `cache` is a folder that keeps the tabulated densities.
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
        cache: PathLike | None = None,
    ) -> None:
        self.prior, self.summary = Prior(prior), check_summary(summary)
        self.support, self._given_support = support or (-np.inf, np.inf), support
        self.burn_in = whole_number("burn_in", burn_in, minimum=0)
        self.steps = whole_number("steps", steps, minimum=burn_in + 1)
        self.samples, self._grid = as_numbers(samples, "samples"), Grid(self.prior)
        d = len(self._grid.free)
        fits_in_memory(f"a chain of {steps:,} steps", 8 * steps * (3 * d + 2))
        if self.samples.ndim != d + 2 or min(self.samples.shape[:-1]) < 2:
            raise ValueError(
                f"samples has shape {self.samples.shape}; it needs {d} grid axes, then runs, "
                "then summaries, with at least 2 points an axis and 2 runs"
            )
        if not np.isfinite(self.samples).all():
            raise ValueError(
                "some runs on the grid failed (NaN or infinite), and method 1 cannot interpolate "
                "across those; use SMCABC or LearnedABC, which condition the prior on success"
            )
        self._require_support("the simulations", self.samples)
        self.axes = self._grid.axes(self.samples.shape[:d])
        self._densities = grid_density.build(self.samples, support, cache)
        self._log_prior = self._grid.log_prior()
        # Of one run before its summary, when `from_simulator` has seen one.
        self._labels: Labels | None = None
        self._shape: tuple[int, ...] | None = None
        assumptions.warn_if_correlated(self.samples)

    @classmethod
    def from_simulator(
        cls,
        simulator: Simulator,
        prior: PriorLike,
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
        prior, seed = Prior(prior), as_integer(seed)
        box, on_error = Grid(prior), resources.pop("on_error", "raise")
        shape = [17] + [10] * (len(box.free) - 1) if grid is None else list(np.atleast_1d(grid))
        if len(shape) != len(box.free):
            raise ValueError(
                f"grid is {grid}; give a number of points for each of {list(box.free)}"
            )
        shape = [whole_number("grid points", points, minimum=2) for points in shape]
        n = math.prod(shape) * whole_number("runs_per_point", runs_per_point, minimum=2)
        fits_in_memory(f"a grid of {n:,} runs", 16 * n * len(prior), "pass a smaller grid=")
        points = np.stack(np.meshgrid(*box.axes(shape), indexing="ij"), axis=-1)
        theta = np.repeat(box.with_fixed(points.reshape(-1, len(shape))), runs_per_point, axis=0)

        raw, labels = _example(simulator, list(prior), theta[:: n // 5 + 1])
        if summary is binned and raw is not None and raw[-1:] < (5,):
            summary = None  # too short to bin
        runs = Runs(simulator, summary, list(prior), on_error)
        samples = run_at(runs, theta, seed, **resources)[0]
        fit = cls(
            prior,
            samples.reshape(*shape, runs_per_point, -1),
            summary=summary,
            support=getattr(simulator, "support", None) if summary is binned else None,
            steps=steps,
            burn_in=burn_in,
            cache=resources.get("cache"),
        )
        fit._shape, fit._labels = raw, labels
        return fit

    def __call__(self, data: Any, seed: Seed = None) -> Posterior:
        """The posterior for one data set."""
        densities, x = self._observe(data)
        unit = self._unit_chain(densities, x, seed)[self.burn_in :]
        self._look_for_faults(densities, x, unit)
        return Posterior(
            self.prior,
            self._grid.from_unit(unit)[None],
            simulations_used=math.prod(self.samples.shape[:-1]),
            info={"acceptance": np.count_nonzero(np.diff(unit[:, 0])) / len(unit)},
        )

    def chain(self, data: Any, seed: Seed = None) -> np.ndarray:
        """The whole chain, burn-in included."""
        return self._grid.from_unit(self._unit_chain(*self._observe(data), seed))

    def density(self, theta: ArrayLike, values: ArrayLike) -> np.ndarray:
        """Each summary's density at one `theta`, in the shape (values, summaries)."""
        x = np.repeat(np.reshape(values, (-1, 1)).astype(float), self.samples.shape[-1], axis=1)
        unit = np.repeat(self._grid.to_unit(theta), len(x), axis=0)
        inside = (x >= self.support[0]) & (x <= self.support[1])
        return np.exp(grid_density.log_densities(self._densities, unit, x)) * inside

    def log_likelihood(self, data: Any, theta: ArrayLike) -> np.ndarray:
        """Eq 3 at each row of `theta`."""
        (densities, x), unit = self._observe(data), self._grid.to_unit(theta)
        return grid_density.log_densities(densities, unit, np.tile(x, (len(unit), 1))).sum(axis=1)

    def grid_posterior(self, data: Any, points: int = 200) -> Posterior:
        """The same posterior by brute force, at the centres of `points` slices a parameter."""
        d = len(self._grid.free)
        n = whole_number("points", points) ** d
        fits_in_memory(f"a grid of {n:,} points", 16 * n * (d + self.samples.shape[-1]))
        theta = self._grid.from_unit(_centres(points, d))
        log_weights = self.log_likelihood(data, theta) + self.prior.log_density(theta)
        return Posterior(self.prior, theta, weights=np.exp(log_weights - log_weights.max()))

    def _observe(self, data: Any) -> tuple[Densities, np.ndarray]:
        """The densities and the data's summaries, without those that a missing entry enters."""
        if self._shape is None:
            data = read_observed(data, self._labels)
        else:
            data = read_array(data, self._shape, self._labels)
        observed = Observation(data, self.summary, self._labels)
        x, kept = observed.values.ravel(), observed.untouched().ravel()
        if len(x) != self.samples.shape[-1]:
            raise ValueError(
                f"data of shape {observed.shape} give {len(x)} summaries, and the simulations "
                f"give {self.samples.shape[-1]}; pass one data set, shaped like one run"
            )
        if not kept.any():
            raise ValueError(
                "every summary takes in a missing entry, and method 1 keeps only the runs' "
                "summaries; pass a summary= that skips those entries, or use LearnedABC or SMCABC"
            )
        self._require_support("the data", x[kept])
        if kept.all():
            return self._densities, x
        if self.summary is not None:
            warn(f"{np.sum(~kept)} of {len(x)} summaries take in a missing entry, and are left out")
        if (key := kept.tobytes()) not in (partial := self._partial):
            partial = {key: grid_density.build(self.samples[..., kept], self._given_support)}
            self._partial = partial
        return partial[key], x[kept]

    def _look_for_faults(self, densities: Densities, x: np.ndarray, unit: np.ndarray) -> None:
        cells, sparse = np.array(densities.shape) - 1, unit[:: len(unit) // 1000 + 1]
        probes, log_prior = self._probes
        found = grid_density.log_densities(densities, probes, np.tile(x, (len(probes), 1)))
        assumptions.warn_if_a_mode_is_missed(sparse, probes, log_prior + found.sum(axis=1))
        assumptions.warn_if_finer_than_the_grid(sparse, cells)
        nearest = np.rint(np.median(sparse, axis=0) * cells).astype(int)
        assumptions.warn_if_counts_are_small(self.samples[tuple(nearest)], densities.bandwidth)

    @cached_property
    def _probes(self) -> tuple[np.ndarray, np.ndarray]:
        """Points all over the grid, and the log prior at each."""
        unit = _centres(math.ceil(_PROBES ** (1 / len(self.axes))), len(self.axes))
        return unit, self.prior.log_density(self._grid.from_unit(unit))

    @cached_property
    def _partial(self) -> dict[bytes, Densities]:
        """The densities for the last pattern of missing summaries."""
        return {}

    def _unit_chain(self, densities: Densities, x: np.ndarray, seed: Seed) -> np.ndarray:
        rng, d = generator(seed), len(self._grid.free)
        start = np.array([0.505] + [0.51] * (d - 1))  # the paper's (0.0151, 0.00051)
        noise = rng.standard_normal((self.steps, d)), rng.standard_exponential(self.steps)
        unit, log_last = run_chain(densities, x, self._log_prior, start, *noise)
        if not np.isfinite(log_last):
            raise ValueError("the data have zero likelihood everywhere: no simulation is like them")
        return unit

    def _require_support(self, what: str, x: np.ndarray) -> None:
        for value in (x.min(), x.max()):
            if not self.support[0] <= value <= self.support[1]:
                raise ValueError(
                    f"{what} have a summary of {value}; it must be finite and in {self.support}"
                )


def _centres(slices: int, d: int) -> np.ndarray:
    """Those of equal boxes that fill the unit cube."""
    axes = np.meshgrid(*[(np.arange(slices) + 0.5) / slices] * d, indexing="ij")
    return np.stack(axes, axis=-1).reshape(-1, d)


def _example(
    simulator: Simulator, names: list[str], theta: np.ndarray
) -> tuple[tuple[int, ...] | None, Labels | None]:
    """The shape and labels of a run, from a few across the grid; no shape if they differ."""
    with collected(), suppress(TypeError, ValueError):
        data, labels = run_at(Runs(simulator, None, names), theta, 0)
        return data.shape[1:], labels
    return None, None
