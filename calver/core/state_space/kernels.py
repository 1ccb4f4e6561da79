"""The loops over particles and times. The same code is compiled, or run as plain Python."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.core import cgutils

from calver.compute.compiling import compiled
from calver.core.state_space import variates
from calver.core.state_space.functions import Functions

# Particle i draws from the stream of time 0 at the start, and of time t + 1 in step t.


class Series(NamedTuple):
    """The observations, whether each has a number, and the time since the one before."""

    y: np.ndarray
    seen: np.ndarray
    intervals: np.ndarray


class Kernels(NamedTuple):
    start: Callable
    advance: Callable
    estimate: Callable
    simulate: Callable


def make_kernels(
    functions: Functions, accumulators: np.ndarray, takes_interval: bool, compile_them: bool
) -> Kernels:
    """Each loop is compiled when it is first called."""
    initial, step, observe, log_density = functions
    jit: Callable = numba.njit(nogil=True) if compile_them else lambda function: function
    stream: Callable = variates.stream if compile_them else np.random.default_rng
    borrow: Callable = _borrow if compile_them else np.asarray

    @jit
    def start(states: np.ndarray, theta: np.ndarray, seed: np.uint64) -> None:
        for i in range(len(states)):
            state = np.asarray(initial(theta, stream((seed, 0, i))))
            for j in range(states.shape[1]):
                states[i, j] = state[j]

    @jit
    def move(state: np.ndarray, theta: np.ndarray, t: int, rng: object, dt: float) -> None:
        for j in accumulators:
            state[j] = 0
        if takes_interval:
            step(state, theta, t, rng, dt)
        else:
            step(state, theta, t, rng)

    @jit
    def advance(
        states: np.ndarray,
        log_weights: np.ndarray,
        theta: np.ndarray,
        seed: np.uint64,
        series: Series,
        t: int,
        first: int,
        end: int,
    ) -> None:
        """Move the particles from `first` up to `end` to observation t, and weight them."""
        states = borrow(states)
        theta = borrow(theta)
        y = borrow(series.y)[t]
        seen = series.seen[t]
        dt = series.intervals[t]
        for i in range(first, end):
            state = states[i]
            move(state, theta, t, stream((seed, t + 1, i)), dt)
            log_weights[i] = log_density(y, state, theta, t) if seen else 0.0

    @jit
    def estimate(
        states: np.ndarray, theta: np.ndarray, seed: np.uint64, series: Series, offsets: np.ndarray
    ) -> tuple[float, int, np.ndarray]:
        """The log-likelihood, the last observation that was reached, and the particles there."""
        log_weights = np.empty(len(states))
        total = 0.0
        start(states, theta, seed)
        for t in range(len(series.y)):
            advance(states, log_weights, theta, seed, series, t, np.intp(0), len(states))
            log_mean, states, _, _ = resample(states, log_weights, offsets[t])
            total += log_mean
            if not np.isfinite(total):
                break
        return total, t, states

    @jit
    def simulate(
        runs: np.ndarray,
        states: np.ndarray,
        theta: np.ndarray,
        seeds: np.ndarray,
        intervals: np.ndarray,
        first: int,
    ) -> None:
        """Fill `runs`, by row, time and series, with the observations from `first` on."""
        for i in range(len(runs)):
            if first == 0:
                start(states[i : i + 1], theta[i], seeds[i])
            for t in range(first, len(intervals)):
                rng = stream((seeds[i], t + 1, 0))
                move(states[i], theta[i], t, rng, intervals[t])
                for j, y in enumerate(np.asarray(observe(states[i], theta[i], t, rng)).ravel()):
                    runs[i, t - first, j] = y

    return Kernels(start, advance, estimate, simulate)


@numba.extending.intrinsic
def _borrow(typing_context: object, array: numba.types.Array) -> tuple:
    """A view with no reference count, for which threads would queue at every particle."""

    def generate(context: Any, builder: object, signature: object, arguments: list) -> object:
        fields = context.data_model_manager[array]
        return fields.set(builder, *arguments, cgutils.voidptr_t(None), "meminfo")

    return array(array), generate


@compiled(nogil=True)
def resample(
    states: np.ndarray, log_weights: np.ndarray, offset: float
) -> tuple[float, np.ndarray, np.ndarray, float]:
    """Systematic resampling: evenly spaced pointers, shifted by `offset`, into the summed weights.

    Gives the log of the mean weight, the new particles, their ancestors and the effective sample
    size. The log is minus infinity if no particle has weight, and NaN if a weight is no number.
    """
    n = len(states)
    ancestors = np.zeros(n, np.intp)
    top = log_weights.max()
    if not np.isfinite(top):
        return top if top < 0 else np.nan, states, ancestors, 0.0

    summed = np.empty(n)
    total = squares = 0.0
    for i in range(n):
        weight = np.exp(log_weights[i] - top)
        total += weight
        squares += weight**2
        summed[i] = total

    # A pointer's ancestor is the number of particles whose summed weight ends before it. Counting
    # these needs no branch, which the processor would often guess wrong.
    for i in range(n - 1):
        pointers_passed = int(summed[i] / total * n + offset)
        if pointers_passed < n:
            ancestors[pointers_passed] += 1

    new = np.empty_like(states)
    ancestor = 0
    for i in range(n):
        ancestor += ancestors[i]
        ancestors[i] = ancestor
        for j in range(states.shape[1]):
            new[i, j] = states[ancestor, j]
    return top + np.log(total / n), new, ancestors, total**2 / squares
