"""The state-space model that users see: it simulates, filters and forecasts."""

from __future__ import annotations

import math
import statistics
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import loky
import numpy as np
from numpy.typing import ArrayLike

from calver.compute.memory import fits_in_memory
from calver.compute.notices import warn
from calver.compute.parallel import progress
from calver.core.inputs.data_sets import as_numbers, parameter_points
from calver.core.inputs.observed import read_array, read_observed
from calver.core.posterior.draws import Posterior, marginal
from calver.core.prior import Prior, PriorLike
from calver.core.seeds import Seed, generator, one_run
from calver.core.state_space import functions
from calver.core.state_space.filtering import FilterResult, run_filter
from calver.core.state_space.kernels import Series, make_kernels
from calver.core.validate import number, whole_number

_PARTICLES_FOR_A_THREAD = 500
_FILTERS_IN_A_FORECAST = 250


class StateSpace:
    """A Markov model that is seen only through noisy observations.

    It is written as four plain functions of one particle, which are compiled with numba, as are
    the helpers that they call. The variables that they read keep the values that they had when
    the model was made. The model is a simulator, so every method and check accepts it.

    Parameters
    ----------
    prior : Prior or dict
        The functions get `theta` as an array in its order.
    times : int or array_like
        The number of observations, or their times in increasing order. `t` counts them from 0.
    initial : callable
        `initial(theta, rng)` returns the state at time `start`, a 1-D array.
    step : callable
        `step(state, theta, t, rng)` changes the state in place, up to observation `t`. If it has
        a fifth argument `dt`, with no default, that is given the time since the last observation.
    observe : callable
        `observe(state, theta, t, rng)` draws observation `t`: a number, or one for each series.
    log_density : callable
        `log_density(y, state, theta, t)` is the log density of that draw. It is not called for an
        observation that is all NaN. If only some series are NaN, it must leave their terms out.
    accumulators : sequence of int, default ()
        The positions in the state that are set to 0 before each step, such as a count of cases.
    start : float, default 0.0
        The time of the initial state.

    Attributes
    ----------
    prior : Prior
        As given.
    times : ndarray
        The times of the observations: 1, 2 and so on, if only their number was given.

    Examples
    --------
    A hidden number of cases grows at random, and half of them are reported.

    >>> import math, numpy as np, calver
    >>> from scipy import stats
    >>> def initial(theta, rng):
    ...     return np.array([20.0])
    >>> def step(state, theta, t, rng):
    ...     state[0] = 1 + rng.poisson(theta[0] * state[0])
    >>> def observe(state, theta, t, rng):
    ...     return rng.poisson(state[0] / 2)
    >>> def log_density(y, state, theta, t):
    ...     return y * math.log(state[0] / 2) - state[0] / 2 - math.lgamma(y + 1)
    >>> model = calver.StateSpace(
    ...     {"R": stats.uniform(0.5, 1.5)},
    ...     times=4,
    ...     initial=initial,
    ...     step=step,
    ...     observe=observe,
    ...     log_density=log_density,
    ... )
    >>> model
    StateSpace(R; 4 times)
    >>> round(model.filter([1.2], [12, 17, np.nan, 24], seed=1).log_likelihood)
    -8
    """

    def __init__(
        self,
        prior: PriorLike,
        *,
        times: int | ArrayLike,
        initial: Callable,
        step: Callable,
        observe: Callable,
        log_density: Callable,
        accumulators: Sequence[int] = (),
        start: float = 0.0,
    ) -> None:
        self.prior = Prior(prior)
        if np.ndim(times) == 0:
            fits_in_memory("these times", 32 * whole_number("times", times))
            times = start + 1 + np.arange(times)  # type: ignore[arg-type]
        self.times = as_numbers(times, "times").astype(float).ravel()
        self._intervals = np.diff(self.times, prepend=number("start", start))
        if not (len(self.times) and self._intervals[0] >= 0 and (self._intervals[1:] > 0).all()):
            raise ValueError(f"times must increase, from start={start} or later")

        given = map(functions.snapshot, [initial, step, observe, log_density])
        self._functions = functions.Functions(*given)
        median = self.prior.from_normal(np.zeros(len(self.prior)))
        self._shapes = functions.try_out(self._functions, median, self._intervals)
        positions = range(len(self._shapes.state))
        if np.ndim(accumulators) != 1 or not set(accumulators) <= set(positions):
            raise ValueError(f"accumulators must list positions in the state, of {list(positions)}")
        self._accumulators = np.array(accumulators, int)

        self._is_even = np.allclose(self._intervals[1:], self._intervals[-1])
        if not self._is_even and functions.ignores_time(self._functions.step):
            warn(
                "the times are uneven, but step treats every interval alike; give it a fifth "
                "argument dt, the time since the last observation"
            )
        self._compile()

    def __call__(self, theta: ArrayLike, rng: Seed = None) -> np.ndarray:
        """Simulate one run.

        Parameters
        ----------
        theta : array_like
            In the order of `.prior`, or labelled with its names.
        rng : int, Generator or None, default None
            The seed.

        Returns
        -------
        ndarray of shape (times,) or (times, series)
            The observations.
        """
        return self.batch(self._rows(theta, single=True), one_run(rng))[0]

    def batch(self, theta: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        """A run for each row of `theta`, each from its own seed.

        Parameters
        ----------
        theta : ndarray of shape (runs, parameters)
            The parameters, in the prior's order.
        seeds : ndarray of uint64
            One for each run.

        Returns
        -------
        ndarray
            Shape (runs, times), or (runs, times, series).
        """
        rows = self._rows(theta)
        seeds = np.array(seeds, np.uint64).reshape(len(rows))
        return self._simulate(self._room(len(rows)), rows, seeds, self._intervals, 0)

    def filter(
        self,
        theta: ArrayLike,
        data: object,
        *,
        particles: int = 1000,
        seed: Seed = None,
        keep_paths: bool = False,
        workers: int | None = None,
    ) -> FilterResult:
        """Estimate the likelihood and the hidden states, by a bootstrap particle filter.

        Parameters
        ----------
        theta : array_like
            In the order of `.prior`, or labelled with its names.
        data : array_like
            Shaped like a run, with NaN for what was not observed.
        particles : int, default 1000
            The variance of the log-likelihood falls in proportion to this.
        seed : int, Generator or None, default None
            The result depends on this alone, and not on `workers`.
        keep_paths : bool, default False
            Whether to keep each particle's past, which takes memory for every time.
        workers : int, optional
            The number of threads. By default there is one a core, if the particles are many.

        Returns
        -------
        FilterResult
            With `log_likelihood`, `conditional_log_likelihoods`, `effective_sizes`, `means`,
            `states` and `paths`. If all particles die, a warning names the observation, and the
            log-likelihood is minus infinity.
        """
        row = self._rows(theta, single=True)[0]
        series = read_series(self, data)
        states = self._room(particles, copies=3 * len(self.times) if keep_paths else 3)
        useful = min(loky.cpu_count(), particles // _PARTICLES_FOR_A_THREAD) or 1
        threads = useful if workers is None else whole_number("workers", workers)

        result = run_filter(
            self._kernels, states, row, series, generator(seed), threads, keep_paths
        )
        t = len(result.means) - 1
        _require_numbers(self, result.log_likelihood, row, series, t)
        if result.log_likelihood == -np.inf:
            warn(f"{all_died(self, series, t)}; try other parameters, or more particles")
        return result

    def forecast(
        self,
        posterior: Posterior | ArrayLike,
        data: object,
        ahead: int,
        *,
        draws: int = 1000,
        particles: int = 1000,
        seed: Seed = None,
    ) -> np.ndarray:
        """Simulate the next observations, starting from the filtered state.

        The data are filtered under each of up to 250 draws of the parameters. So the forecast
        carries the uncertainty of the parameters, of the present state, and of what is to come.

        Parameters
        ----------
        posterior : Posterior or array_like
            A fit to these data; or one set of parameters, or a row for each of several.
        data : array_like
            The observations so far, from the first on. They may end before `.times` does.
        ahead : int
            The number of observations to forecast, after the last row of `data`.
        draws : int, default 1000
            The number of forecasts.
        particles : int, default 1000
            For each filter.
        seed : int, Generator or None, default None
            The source of randomness.

        Returns
        -------
        ndarray of shape (draws, ahead) or (draws, ahead, series)
        """
        past = len(np.atleast_1d(as_numbers(read_observed(data), "data")))
        series = read_series(self, data, min(past, len(self.times)))
        beyond = max(past + whole_number("ahead", ahead) - len(self.times), 0)
        if beyond and not self._is_even:
            raise ValueError("the times are uneven, so add those of the forecast to times")
        fits_in_memory("this forecast", 8 * (whole_number("draws", draws) + 1) * ahead)
        intervals = np.pad(self._intervals, (0, beyond), "edge")[: past + ahead]

        rng = generator(seed)
        if not isinstance(posterior, Posterior):
            posterior = Posterior(self.prior, self._rows(posterior))
        rows = marginal(posterior, list(self.prior)).sample(min(draws, _FILTERS_IN_A_FORECAST), rng)
        each = math.ceil(draws / len(rows))
        work = partial(filter_once, self, series, particles, keep=each)
        passes = []
        with ThreadPoolExecutor(loky.cpu_count()) as pool, progress("forecast", len(rows)) as bar:
            for result in pool.map(work, rows, rng.spawn(len(rows))):
                passes.append(result)
                bar.update()
        logs, reached, states = map(np.array, zip(*passes, strict=True))

        alive = np.flatnonzero(logs > -np.inf)
        if len(alive) < len(rows):
            problem = all_died(self, series, statistics.mode(reached[logs == -np.inf]))
            problem += f", for {len(rows) - len(alive)} of {len(rows)} draws of the parameters"
            if not len(alive):
                raise ValueError(f"{problem}; fit the model to these data, or raise particles")
            warn(f"{problem}; the forecast leaves those out, so raise particles")
        chosen = np.resize(alive, draws)
        last = states[chosen, np.arange(draws) // len(alive) % each]
        seeds = rng.integers(2**64, size=draws, dtype=np.uint64)
        return self._simulate(last, rows[chosen], seeds, intervals, past)

    def __repr__(self) -> str:
        return f"StateSpace({', '.join(self.prior)}; {len(self.times):,} times)"

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_kernels"}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self._compile()

    def _compile(self) -> None:
        compiled = functions.compile_all(self._functions, self._shapes)
        takes_interval = functions.takes_interval(self._functions.step)
        chosen = compiled or self._functions
        self._kernels = make_kernels(chosen, self._accumulators, takes_interval, bool(compiled))

    def _rows(self, theta: ArrayLike, single: bool = False) -> np.ndarray:
        rows = np.array(
            parameter_points(
                np.atleast_1d(theta) if np.isscalar(theta) else theta, list(self.prior)
            ),
            ndmin=2,
            order="C",
        )
        if rows.ndim > 2 or (single and len(rows) != 1) or not np.isfinite(rows).all():
            raise ValueError(f"theta must be a finite number for each of {', '.join(self.prior)}")
        return rows

    def _room(self, particles: int, copies: int = 3) -> np.ndarray:
        """An array for this many states, if there is memory for the `copies` that will be made."""
        state = self._shapes.state
        size = whole_number("particles", particles) * copies * 8 * (len(state) + 1)
        fits_in_memory(f"{particles:,} particles", size)
        return np.empty((particles, len(state)), state.dtype)

    def _simulate(
        self,
        states: np.ndarray,
        rows: np.ndarray,
        seeds: np.ndarray,
        intervals: np.ndarray,
        first: int,
    ) -> np.ndarray:
        shape = (len(rows), len(intervals) - first, *self._shapes.observation)
        fits_in_memory("these runs", 8 * np.prod(shape, dtype=float))
        runs = np.full(shape, np.nan)
        self._kernels.simulate(np.atleast_3d(runs), states, rows, seeds, intervals, first)
        return runs


def read_series(model: StateSpace, data: object, length: int | None = None) -> Series:
    """The data for the first `length` of the model's times, or for all."""
    intervals = model._intervals[:length]
    y = read_array(data, (len(intervals), *model._shapes.observation))
    seen = ~np.isnan(y).reshape(len(y), -1).all(axis=1)
    return Series(np.array(y, float, order="C"), seen, intervals)


def filter_once(
    model: StateSpace,
    series: Series,
    particles: int,
    theta: np.ndarray,
    source: Seed,
    keep: int = 0,
) -> tuple[float, int, np.ndarray]:
    """At one theta: the log-likelihood, the last observation reached, and `keep` particles."""
    rng = generator(source)
    seed = rng.integers(2**64, dtype=np.uint64)
    offsets = rng.random(len(series.y))
    try:
        log, t, states = model._kernels.estimate(
            model._room(particles), theta, seed, series, offsets
        )
    except Exception as error:
        error.add_note(f"raised by the model at {_named(model, theta)}")
        raise
    _require_numbers(model, log, theta, series, t)
    return log, t, states[rng.integers(particles, size=keep)]


def all_died(model: StateSpace, series: Series, t: int) -> str:
    return (
        f"all particles died at observation {t} (time {model.times[t]:g}, value {series.y[t]}): "
        "none of them could have given it"
    )


def _require_numbers(
    model: StateSpace, log: float, theta: np.ndarray, series: Series, t: int
) -> None:
    """NaN must not pass for an impossible observation, which would bias the likelihood."""
    if np.isnan(log):
        raise ValueError(
            f"log_density gave NaN or +inf at observation {t} (value {series.y[t]}), with "
            f"{_named(model, theta)}. It must leave out a series that is NaN, and treat a mean of "
            "0 apart: return 0.0 if y is 0 too, and otherwise -math.inf"
        )


def _named(model: StateSpace, theta: np.ndarray) -> str:
    return ", ".join(
        f"{name} = {value:.6g}" for name, value in zip(model.prior, theta, strict=True)
    )
