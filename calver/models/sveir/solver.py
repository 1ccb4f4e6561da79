"""Fixed-step Runge-Kutta for SVEIR and SIR, with the exact gradient of what it computes.

A state is (S, Sv, E, I), where Sv are the vaccinated. With the force of infection f = beta I / N,

    S' = -f S      Sv' = -leak f Sv      E' = f (S + leak Sv) - sigma E      I' = sigma E - gamma I

The state's derivatives by beta and gamma go through the same four stages (the tangent linear
model), so the gradient is that of the numerical solution and a sampler sees no solver noise.
"""

import math

import numpy as np

from calver.compute.compiling import compiled

State = tuple[float, float, float, float]

# Where each of a model's constants stands in the array that the solver takes.
POPULATION, UNVACCINATED, VACCINATED, INFECTIOUS, LEAK, SIGMA = range(6)
NO_LATENCY = 0.0  # as sigma: infection leads straight to I, and I itself is observed
MAX_RATE = 1000.0
_SLOW_FROM_DAY = 50  # a fast outbreak is over by then, so steps can be twice as long

_inlined = compiled(forceinline=True, fastmath={"contract"})


@compiled(nogil=True, fastmath={"contract"})
def solve(beta: float, gamma: float, constants: np.ndarray, out: np.ndarray) -> None:
    """Fill `out[0]` with the daily curve and any two further rows with its gradient."""
    n = constants[POPULATION]
    leak = constants[LEAK]
    sigma = constants[SIGMA]
    steps = _steps_per_day(beta, gamma, sigma)
    rates = (beta / n, gamma, leak, sigma)

    x = (constants[UNVACCINATED], constants[VACCINATED], 0.0, constants[INFECTIOUS])
    by_beta = by_gamma = (0.0, 0.0, 0.0, 0.0)
    with_gradient = len(out) == 3

    for day in range(out.shape[1]):
        if day == _SLOW_FROM_DAY:
            steps = (steps + 1) // 2
        h = 1 / steps
        cases = cases_by_beta = cases_by_gamma = 0.0
        for _ in range(steps):
            x, stages, new = _step(x, rates, h)
            cases += new
            if with_gradient:
                by_beta, new = _tangent_step(stages, by_beta, rates, 1 / n, 0.0, h)
                cases_by_beta += new
                by_gamma, new = _tangent_step(stages, by_gamma, rates, 0.0, 1.0, h)
                cases_by_gamma += new

        if sigma == NO_LATENCY:
            cases = x[3]
            cases_by_beta = by_beta[3]
            cases_by_gamma = by_gamma[3]
        out[0, day] = cases
        if with_gradient:
            out[1, day] = cases_by_beta
            out[2, day] = cases_by_gamma


@compiled(nogil=True)
def solve_many(beta: np.ndarray, gamma: np.ndarray, constants: np.ndarray, days: int) -> np.ndarray:
    """The daily curve for each pair of `beta` and `gamma`."""
    curves = np.empty((len(beta), days))
    for i in range(len(beta)):
        solve(beta[i], gamma[i], constants, curves[i : i + 1])
    return curves


@compiled()
def _steps_per_day(beta: float, gamma: float, sigma: float) -> int:
    """Constant for beta <= 2.5 and gamma <= 1, so the curve is smooth there; more beyond."""
    speed = max(1.0, beta / 2.5, gamma)
    if sigma == NO_LATENCY:
        return math.ceil(16 * speed)
    return math.ceil(2 * max(speed, sigma, 2 * math.sqrt(max(beta, 2.5) * sigma)))


@_inlined
def _step(x: State, rates: State, h: float) -> tuple[State, tuple[State, ...], float]:
    """The next state, the four stages, and the cases that arose."""
    k1 = _slope(x, rates)
    x2 = _along(x, k1, h / 2)
    k2 = _slope(x2, rates)
    x3 = _along(x, k2, h / 2)
    k3 = _slope(x3, rates)
    x4 = _along(x, k3, h)
    k4 = _slope(x4, rates)
    cases = rates[3] * h / 6 * (x[2] + 2 * (x2[2] + x3[2]) + x4[2])
    return _combine(x, k1, k2, k3, k4, h), (x, x2, x3, x4), cases


@_inlined
def _tangent_step(
    stages: tuple[State, ...], d: State, rates: State, d_contact: float, d_gamma: float, h: float
) -> tuple[State, float]:
    """The derivative of `_step` along a change in the state (`d`) and in the rates."""
    k1 = _tangent(stages[0], d, rates, d_contact, d_gamma)
    d2 = _along(d, k1, h / 2)
    k2 = _tangent(stages[1], d2, rates, d_contact, d_gamma)
    d3 = _along(d, k2, h / 2)
    k3 = _tangent(stages[2], d3, rates, d_contact, d_gamma)
    d4 = _along(d, k3, h)
    k4 = _tangent(stages[3], d4, rates, d_contact, d_gamma)
    cases = rates[3] * h / 6 * (d[2] + 2 * (d2[2] + d3[2]) + d4[2])
    return _combine(d, k1, k2, k3, k4, h), cases


@_inlined
def _slope(x: State, rates: State) -> State:
    """The state's rate of change. `rates` is (beta / N, gamma, leak, sigma)."""
    s, v, e, i = x
    contact, gamma, leak, sigma = rates
    return _flows(contact * s * i, leak * contact * v * i, e, gamma * i, sigma)


@_inlined
def _tangent(x: State, d: State, rates: State, d_contact: float, d_gamma: float) -> State:
    """The derivative of `_slope`, by the product rule."""
    s, v, _, i = x
    contact, gamma, leak, sigma = rates
    force = contact * i
    d_force = contact * d[3] + d_contact * i
    from_s = force * d[0] + d_force * s
    from_v = leak * (force * d[1] + d_force * v)
    return _flows(from_s, from_v, d[2], gamma * d[3] + d_gamma * i, sigma)


@_inlined
def _flows(from_s: float, from_v: float, e: float, recoveries: float, sigma: float) -> State:
    """The rate of change, given the infections from S and from Sv. It is linear in the flows."""
    if sigma == NO_LATENCY:
        return -from_s, -from_v, 0.0, from_s + from_v - recoveries
    return -from_s, -from_v, from_s + from_v - sigma * e, sigma * e - recoveries


@_inlined
def _along(x: State, k: State, h: float) -> State:
    """x + h k."""
    return x[0] + h * k[0], x[1] + h * k[1], x[2] + h * k[2], x[3] + h * k[3]


@_inlined
def _combine(x: State, k1: State, k2: State, k3: State, k4: State, h: float) -> State:
    """x + h (k1 + 2 k2 + 2 k3 + k4) / 6."""
    return _along(_along(_along(_along(x, k1, h / 6), k2, h / 3), k3, h / 3), k4, h / 6)
