"""Fixed-step Runge-Kutta for SVEIR and SIR.

A state is (S, Sv, E, I), where Sv are the vaccinated. With the force of infection f = beta I / N,

    S' = -f S      Sv' = -leak f Sv      E' = f (S + leak Sv) - sigma E      I' = sigma E - gamma I

The gradient is a central difference. The shifted rates take the same steps as the given ones, so
it is smooth, and a sampler sees no solver noise.
"""

import math

import numpy as np

from calver.compute.compiling import compiled

State = tuple[float, float, float, float]

NO_LATENCY = 0.0  # as sigma: infection leads straight to I, and I itself is observed
MAX_RATE = 1000.0
_SLOW_FROM_DAY = 50  # a fast outbreak is over by then, so steps can be twice as long

# A curve and its derivatives by beta and gamma are `DIFFERENCES @` the curves at these shifts of
# the two rates. The curve is then right to about nine digits.
_SHIFT = 5e-7
SHIFTS = _SHIFT * np.array([[1, 0], [-1, 0], [0, 1], [0, -1]])
DIFFERENCES = np.vstack([np.full(4, 1 / 4), SHIFTS.T / (2 * _SHIFT**2)])

_inlined = compiled(forceinline=True, fastmath={"contract"})


@compiled(nogil=True, error_model="numpy", fastmath={"contract"})
def solve(
    beta: float, gamma: float, shifts: np.ndarray, constants: np.ndarray, days: int
) -> np.ndarray:
    """A daily curve for each of up to four shifts. They advance side by side, for speed."""
    population, unvaccinated, vaccinated, infectious, leak, sigma = constants
    steps = _steps_per_day(beta, gamma, sigma)
    # Rows of one array of a fixed size, which lets the compiler take each as a vector.
    s, v, e, i, contact, recovery, cases = np.zeros((7, 4))
    for k in range(len(shifts)):
        s[k] = unvaccinated
        v[k] = vaccinated
        i[k] = infectious
        contact[k] = (beta + shifts[k, 0]) / population
        recovery[k] = gamma + shifts[k, 1]
    curves = np.empty((len(shifts), days))
    for day in range(days):
        if day == _SLOW_FROM_DAY:
            steps = (steps + 1) // 2
        for _ in range(steps):
            for k in range(len(shifts)):
                rates = (contact[k], recovery[k], leak, sigma)
                (s[k], v[k], e[k], i[k]), new = _step((s[k], v[k], e[k], i[k]), rates, 1 / steps)
                cases[k] += new
        for k in range(len(shifts)):
            curves[k, day] = i[k] if sigma == NO_LATENCY else cases[k]
            cases[k] = 0
    return curves


@compiled()
def _steps_per_day(beta: float, gamma: float, sigma: float) -> int:
    """Constant for beta <= 2.5 and gamma <= 1, so the curve is smooth there; more beyond."""
    speed = max(1.0, beta / 2.5, gamma)
    if sigma == NO_LATENCY:
        return math.ceil(16 * speed)
    return math.ceil(2 * max(speed, sigma, 2 * math.sqrt(max(beta, 2.5) * sigma)))


@_inlined
def _step(x: State, rates: State, h: float) -> tuple[State, float]:
    """The next state, and the cases that arose."""
    k1 = _slope(x, rates)
    x2 = _along(x, k1, h / 2)
    k2 = _slope(x2, rates)
    x3 = _along(x, k2, h / 2)
    k3 = _slope(x3, rates)
    x4 = _along(x, k3, h)
    k4 = _slope(x4, rates)
    cases = rates[3] * h / 6 * (x[2] + 2 * (x2[2] + x3[2]) + x4[2])
    return _along(_along(_along(_along(x, k1, h / 6), k2, h / 3), k3, h / 3), k4, h / 6), cases


@_inlined
def _slope(x: State, rates: State) -> State:
    """The state's rate of change. `rates` is (beta / N, gamma, leak, sigma)."""
    s, v, e, i = x
    contact, gamma, leak, sigma = rates
    from_s = contact * s * i
    from_v = leak * contact * v * i
    if sigma == NO_LATENCY:
        return -from_s, -from_v, 0.0, from_s + from_v - gamma * i
    return -from_s, -from_v, from_s + from_v - sigma * e, sigma * e - gamma * i


@_inlined
def _along(x: State, k: State, h: float) -> State:
    """x + h k."""
    return x[0] + h * k[0], x[1] + h * k[1], x[2] + h * k[2], x[3] + h * k[3]
