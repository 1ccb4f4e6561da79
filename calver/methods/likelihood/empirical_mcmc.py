"""The paper's method 1: MCMC on a likelihood built from simulations on a grid.

The simulator is run many times at each point of a grid over the prior. A kernel density estimate
f_k of each summary k is made there, and interpolated in between. The likelihood of the observed
summaries x is taken to be

    L(θ) = f_1(x_1 | θ) f_2(x_2 | θ) ... f_K(x_K | θ)        (the paper's Eq 3)

which is right only if the summaries are independent. Adaptive Metropolis samples the posterior.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Self, Unpack

import numpy as np
from numpy.typing import ArrayLike

from calver.compute.cache import Resources
from calver.compute.memory import fits_in_memory
from calver.compute.notices import collected, warn
from calver.compute.storage import PathLike
from calver.core.arrays import subsample
from calver.core.inputs.data_sets import Labels, as_numbers, listed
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
from calver.methods.likelihood.grid import Grid, centres, mesh
from calver.methods.likelihood.grid_density import LEFT_OUT

_PROBES = 500


class EmpiricalLikelihoodMCMC:
    """The paper's method 1: adaptive Metropolis on a likelihood estimated from runs on a grid.

    It takes the summaries to be independent. They seldom are, so its intervals tend to be too
    narrow: verify it before you trust it. `from_simulator` makes the runs for you.

    Parameters
    ----------
    prior : Prior or dict
        Independent continuous distributions, or numbers. Only `from_simulator` takes a joint one.
    samples : array_like
        Shape (*grid, runs, summaries): the summaries of runs on an even grid, with an axis for
        each parameter that is not fixed. An axis spans the prior's range; an open end is closed
        where 0.01% of the prior lies beyond.
    summary : callable or None, default `binned`
        What made `samples` from the runs. It is applied to the data.
    support : (float, float), optional
        The range of the summaries, to which their densities are renormalised.
    steps : int, default 75,000
        The length of the chain.
    burn_in : int, default 25,000
        How many of those steps are dropped.
    cache : str or Path, optional
        A folder that keeps the tabulated densities.

    Attributes
    ----------
    axes : list of ndarray
        The grid's values along each axis. For a parameter of a joint distribution they are values
        of `prior.latent`, its normal scores. All else is in the parameters themselves.

    Examples
    --------
    >>> import calver
    >>> from scipy import stats
    >>> measure = lambda theta, rng: rng.normal(theta, 1)
    >>> prior = {"mean": stats.uniform(0, 10)}
    >>> fit = calver.EmpiricalLikelihoodMCMC.from_simulator(measure, prior, 200, seed=1)
    >>> fit.samples.shape
    (17, 200, 1)
    >>> print(fit([4.0], seed=2).draws.mean().round())
    4.0
    """

    releases_gil = True

    def __init__(
        self,
        prior: PriorLike,
        samples: ArrayLike,
        *,
        summary: Summary | None = binned,
        support: tuple[float, float] | None = None,
        steps: int = 75_000,
        burn_in: int = 25_000,
        cache: PathLike | None = None,
    ) -> None:
        self.prior = Prior(prior)
        if self.prior.dependent:  # runs made under other priors would be read at the wrong points
            raise ValueError(
                f"{listed(self.prior.dependent)} have a joint prior, whose grid is not even in "
                "them; let EmpiricalLikelihoodMCMC.from_simulator make the samples"
            )
        self.summary = check_summary(summary)
        self.support = support or (-np.inf, np.inf)
        self.burn_in = whole_number("burn_in", burn_in, minimum=0)
        self.steps = whole_number("steps", steps, minimum=burn_in + 1)
        self.samples = as_numbers(samples, "samples")
        self._grid = Grid(self.prior)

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
        self._log_prior = self._grid.log_prior_table()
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
        on_error: str = "raise",
        **resources: Unpack[Resources],
    ) -> Self:
        """Run the simulator on a grid, and build the method from those runs.

        Parameters
        ----------
        simulator : callable
            As in `simulate_at`. With the default summary, its `support` is used if it has one.
        prior : Prior or dict
            Continuous distributions, joint or not, or numbers.
        runs_per_point : int, default 5,000
            The runs at each point of the grid.
        seed : int or numpy.random.Generator, optional
            The source of randomness.
        grid : sequence of int, optional
            The points along each axis: by default 17 for the first and 10 for each other. A fixed
            parameter has no axis, and nor has the last share of a Dirichlet.
        summary : callable or None, default `binned`
            Applied to every run and to the data. Runs too short to bin are kept whole.
        steps, burn_in : int
            As in `EmpiricalLikelihoodMCMC`.
        on_error : {"raise", "fail"}, default "raise"
            As in `simulate_at`. A grid with a failed run is refused.
        **resources
            `workers`, `executor` and `cache`, as in `simulate_at`.

        Returns
        -------
        EmpiricalLikelihoodMCMC
            Ready to call on data.
        """
        prior = Prior(prior)
        seed = as_integer(seed)
        box = Grid(prior)
        shape = [17] + [10] * (len(box.free) - 1) if grid is None else list(np.atleast_1d(grid))
        if len(shape) != len(box.free):
            raise ValueError(
                f"grid is {grid}; give a number of points for each of {list(box.free)}"
            )
        shape = [whole_number("grid points", points, minimum=2) for points in shape]
        n = math.prod(shape) * whole_number("runs_per_point", runs_per_point, minimum=2)
        fits_in_memory(f"a grid of {n:,} runs", 16 * n * len(prior), "pass a smaller grid=")
        theta = box.theta(mesh(box.axes(shape))).repeat(runs_per_point, axis=0)

        run_shape, labels = _example(simulator, list(prior), subsample(theta, 5))
        if summary is binned and run_shape is not None and run_shape[-1:] < (5,):
            summary = None  # too short to bin
        runs = Runs(simulator, summary, list(prior), on_error)
        samples, _ = run_at(runs, theta, seed, **resources)

        fit = cls(
            prior.latent,
            samples.reshape(*shape, runs_per_point, -1),
            summary=summary,
            support=getattr(simulator, "support", None) if summary is binned else None,
            steps=steps,
            burn_in=burn_in,
            cache=resources.get("cache"),
        )
        fit.prior = prior
        fit._grid = box
        fit._shape = run_shape
        fit._labels = labels
        return fit

    def __call__(self, data: object, seed: Seed = None) -> Posterior:
        """The posterior for one data set.

        Parameters
        ----------
        data : array_like, dict or DataFrame
            A data set like one run. A summary that takes in a NaN is left out.
        seed : int or numpy.random.Generator, optional
            The source of randomness.

        Returns
        -------
        Posterior
            One chain, after burn-in. `info["acceptance"]` is the share of steps that moved.
        """
        x = self._observe(data)
        unit = self._unit_chain(x, seed)[self.burn_in :]
        self._look_for_faults(x, unit)
        return Posterior(
            self.prior,
            self._grid.from_unit(unit)[None],
            simulations_used=math.prod(self.samples.shape[:-1]),
            info={"acceptance": np.count_nonzero(np.diff(unit[:, 0])) / len(unit)},
        )

    def chain(self, data: object, seed: Seed = None) -> np.ndarray:
        """The whole chain, burn-in included.

        Parameters
        ----------
        data, seed
            As in a call of the method.

        Returns
        -------
        ndarray
            Shape (steps, d).
        """
        return self._grid.from_unit(self._unit_chain(self._observe(data), seed))

    def density(self, theta: ArrayLike, values: ArrayLike) -> np.ndarray:
        """Each summary's estimated density at one point.

        Parameters
        ----------
        theta : array_like
            Shape (d,): parameters within the grid.
        values : array_like
            The values of a summary at which its density is wanted.

        Returns
        -------
        ndarray
            Shape (values, summaries).
        """
        x = np.reshape(values, (-1, 1)).astype(float).repeat(self.samples.shape[-1], axis=1)
        unit = self._grid.to_unit(theta).repeat(len(x), axis=0)
        inside = (x >= self.support[0]) & (x <= self.support[1]) & (x != LEFT_OUT)
        return np.exp(grid_density.log_densities(self._densities, unit, x)) * inside

    def log_likelihood(self, data: object, theta: ArrayLike) -> np.ndarray:
        """The log of the product of the summaries' densities: the paper's Eq 3.

        Parameters
        ----------
        data : array_like, dict or DataFrame
            A data set like one run.
        theta : array_like
            Shape (n, d) or (d,): parameters within the grid.

        Returns
        -------
        ndarray
            Shape (n,).
        """
        return self._log_likelihoods(self._observe(data), self._grid.to_unit(theta))

    def grid_posterior(self, data: object, points: int = 200) -> Posterior:
        """The same posterior by brute force, to check the chain against.

        Parameters
        ----------
        data : array_like, dict or DataFrame
            A data set like one run.
        points : int, default 200
            The number of equal slices along each axis of the grid.

        Returns
        -------
        Posterior
            The centres of the slices, as weighted draws.
        """
        d = len(self.axes)
        n = whole_number("points", points) ** d
        fits_in_memory(f"a grid of {n:,} points", 16 * n * (d + self.samples.shape[-1]))
        unit = centres(points, d)
        theta = self._grid.from_unit(unit)
        log_weights = self.log_likelihood(data, theta) + self._grid.log_prior(unit)
        return Posterior(self.prior, theta, weights=np.exp(log_weights - log_weights.max()))

    def __repr__(self) -> str:
        summary = getattr(self.summary, "__name__", self.summary)
        return (
            f"EmpiricalLikelihoodMCMC({self.prior}, samples of shape {self.samples.shape}, "
            f"summary={summary}, steps={self.steps}, burn_in={self.burn_in})"
        )

    def _observe(self, data: object) -> np.ndarray:
        """The data's summaries, with `LEFT_OUT` for those that a missing entry enters."""
        if self._shape is None:
            data = read_observed(data, self._labels)
        else:
            data = read_array(data, self._shape, self._labels)
        observed = Observation(data, self.summary, self._labels)
        x = observed.values.ravel()
        kept = observed.untouched().ravel()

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
        if self.summary is not None and not kept.all():
            warn(f"{np.sum(~kept)} of {len(x)} summaries take in a missing entry, and are left out")
        return np.where(kept, x, LEFT_OUT)

    def _log_likelihoods(self, x: np.ndarray, unit: np.ndarray) -> np.ndarray:
        rows = np.tile(x, (len(unit), 1))
        return grid_density.log_densities(self._densities, unit, rows).sum(axis=1)

    def _look_for_faults(self, x: np.ndarray, unit: np.ndarray) -> None:
        densities = self._densities
        thinned = subsample(unit, 1000)
        probes, log_prior = self._probes
        log_posterior = log_prior + self._log_likelihoods(x, probes)
        assumptions.warn_if_a_mode_is_missed(thinned, probes, log_posterior)
        assumptions.warn_if_cut_off(thinned, self._grid.open_ends)

        cells = np.array(densities.shape) - 1
        assumptions.warn_if_finer_than_the_grid(thinned, cells)
        nearest = np.rint(np.median(thinned, axis=0) * cells).astype(int)
        assumptions.warn_if_counts_are_small(self.samples[tuple(nearest)], densities.bandwidth)

    @cached_property
    def _probes(self) -> tuple[np.ndarray, np.ndarray]:
        """Points all over the grid, and the log prior at each."""
        unit = centres(math.ceil(_PROBES ** (1 / len(self.axes))), len(self.axes))
        return unit, self._grid.log_prior(unit)

    def _unit_chain(self, x: np.ndarray, seed: Seed) -> np.ndarray:
        rng = generator(seed)
        d = len(self.axes)
        start = np.array([0.505] + [0.51] * (d - 1))  # the paper's (0.0151, 0.00051)
        normals = rng.standard_normal((self.steps, d))
        exponentials = rng.standard_exponential(self.steps)
        unit, log_last = run_chain(
            self._densities, x, self._log_prior, start, normals, exponentials
        )
        if not np.isfinite(log_last):
            raise ValueError("the data have zero likelihood everywhere: no simulation is like them")
        return unit

    def _require_support(self, what: str, x: np.ndarray) -> None:
        for value in (x.min(), x.max()):
            if not self.support[0] <= value <= self.support[1]:
                raise ValueError(
                    f"{what} have a summary of {value}; it must be finite and in {self.support}"
                )


def _example(
    simulator: Simulator, names: list[str], theta: np.ndarray
) -> tuple[tuple[int, ...] | None, Labels | None]:
    """The shape and labels of a run, from a few across the grid; no shape if they differ."""
    with collected(), suppress(TypeError, ValueError):
        data, labels = run_at(Runs(simulator, None, names), theta, 0)
        return data.shape[1:], labels
    return None, None
