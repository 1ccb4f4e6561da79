"""The log posterior density of an ODE fit, with its gradient, in coordinates that suit NUTS.

Counts fix an outbreak's growth rate far better than its two rates, so the posterior is a thin,
straight ridge across the prior's box. Taking the logit of each rate would bend the ridge, and NUTS
would need short steps. Instead z[0] says which line `beta - slope * gamma = constant` a point is
on, and z[1] how far along that line's stretch inside the box. Any slope above 0 gives the same
posterior. Under the negative binomial, z[2] is the log of the dispersion.
"""

import math

import numpy as np
from scipy import special

from calver.compute.compiling import compiled
from calver.core.prior import Prior
from calver.methods.ode.problem import TAIL, Solver

DISPERSION_RATE = 5.0  # of the exponential prior on 1/phi, as in Stan's boarding-school study
_KNOTS = 4001
_FLOOR = 1e-100  # keeps the log of an expected count finite


def tabulate(prior: Prior) -> np.ndarray:
    """Shape (2, 2, knots): values of each parameter, and the log prior density at them.

    Compiled code interpolates in this, so any continuous SciPy distribution can be a prior.
    """
    levels = special.expit(np.linspace(1, -1, _KNOTS) * special.logit(TAIL))
    table = np.empty((2, 2, _KNOTS))
    for row, (name, marginal) in zip(table, prior.items(), strict=True):
        row[0] = np.maximum.accumulate(marginal.ppf(levels))
        row[1] = marginal.logpdf(row[0])
        if not np.isfinite(row).all():
            raise ValueError(f"prior[{name!r}] has a zero or infinite density; choose another")
    return table


class Density:
    """Call it at z for the log density (up to a constant) and its gradient."""

    def __init__(self, solver: Solver, counts: np.ndarray, table: np.ndarray, slope: float) -> None:
        self._solver, self._counts, self._table = solver, counts, table
        self._tally = np.array(np.unique(counts[counts > 0], return_counts=True), dtype=float)
        self._frame = np.array([*table[0, 0, [0, -1]], *table[1, 0, [0, -1]], slope])

    def __call__(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        curve = self._solver(*_rates(z, self._frame))
        gradient = np.empty(len(z))
        value = _log_density(
            z, self._frame, self._table, curve, self._counts, self._tally, gradient
        )
        return value, gradient

    def rates(self, z: np.ndarray) -> np.ndarray:
        """Rows of z as rows of (beta, gamma)."""
        return np.array([_rates(row, self._frame) for row in z])

    def coordinates(self, beta: float, gamma: float) -> np.ndarray:
        """The z[:2] of a point, moved just inside the box if it is on the edge."""
        beta_low, beta_high, gamma_low, gamma_high, slope = self._frame
        line, least = beta - slope * gamma, beta_low - slope * gamma_high
        across = (line - least) / (beta_high - slope * gamma_low - least)
        low, high = _stretch(line, self._frame)[:2]
        along = (gamma - low) / max(high - low, 1e-300)
        return special.logit(np.clip([across, along], 1e-9, 1 - 1e-9))


@compiled()
def _stretch(line: float, frame: np.ndarray) -> tuple[float, float, float, float]:
    """The least and greatest gamma of a line inside the box, and their derivatives by the line."""
    beta_low, beta_high, gamma_low, gamma_high, slope = frame
    low, high = (beta_low - line) / slope, (beta_high - line) / slope
    d_low, d_high = -(low > gamma_low) / slope, -(high < gamma_high) / slope
    return max(low, gamma_low), min(high, gamma_high), d_low, d_high


@compiled()
def _locate(z: np.ndarray, frame: np.ndarray) -> tuple[float, float, float, float]:
    """The shares across and along, the line, and the range of all lines."""
    beta_low, beta_high, gamma_low, gamma_high, slope = frame
    across, along = 1 / (1 + math.exp(-z[0])), 1 / (1 + math.exp(-z[1]))
    span = beta_high - beta_low + slope * (gamma_high - gamma_low)
    return across, along, beta_low - slope * gamma_high + across * span, span


@compiled()
def _rates(z: np.ndarray, frame: np.ndarray) -> tuple[float, float]:
    _, along, line, _ = _locate(z, frame)
    low, high, _, _ = _stretch(line, frame)
    gamma = low + along * (high - low)
    # Written so that rounding, or a NaN from a diverging trajectory, stays inside the box.
    beta = line + frame[4] * gamma
    beta = min(beta, frame[1]) if beta > frame[0] else frame[0]
    return beta, min(gamma, frame[3]) if gamma > frame[2] else frame[2]


@compiled(error_model="numpy")
def _log_density(
    z: np.ndarray,
    frame: np.ndarray,
    table: np.ndarray,
    curve: np.ndarray,
    counts: np.ndarray,
    tally: np.ndarray,
    gradient: np.ndarray,
) -> float:
    if len(z) == 2:
        value, by_beta, by_gamma = _poisson(curve, counts)
    else:
        dispersion = math.exp(z[2])
        value, by_beta, by_gamma, by_phi = _negative_binomial(curve, counts, tally, 1 / dispersion)
        value += z[2] - DISPERSION_RATE * dispersion
        gradient[2] = 1 - DISPERSION_RATE * dispersion - by_phi / dispersion

    beta, gamma = _rates(z, frame)
    beta_prior, beta_slope = _interpolate(table[0], beta)
    gamma_prior, gamma_slope = _interpolate(table[1], gamma)
    by_beta += beta_slope
    by_along = by_gamma + gamma_slope + frame[4] * by_beta  # by gamma, staying on the line

    across, along, line, span = _locate(z, frame)
    low, high, d_low, d_high = _stretch(line, frame)
    length, d_length = high - low, d_high - d_low
    by_line = by_beta + by_along * (d_low + along * d_length) + d_length / length
    gradient[0] = by_line * span * across * (1 - across) + 1 - 2 * across
    gradient[1] = by_along * length * along * (1 - along) + 1 - 2 * along
    jacobian = across * (1 - across) * along * (1 - along) * length
    value += beta_prior + gamma_prior + math.log(jacobian)
    return value if math.isfinite(value) else -math.inf


@compiled()
def _interpolate(table: np.ndarray, x: float) -> tuple[float, float]:
    k = min(max(int(np.searchsorted(table[0], x)), 1), table.shape[1] - 1)
    slope = (table[1, k] - table[1, k - 1]) / max(table[0, k] - table[0, k - 1], 1e-300)
    return table[1, k] + slope * (x - table[0, k]), slope


@compiled(error_model="numpy")
def _poisson(curve: np.ndarray, counts: np.ndarray) -> tuple[float, float, float]:
    value = by_beta = by_gamma = 0.0
    for day, count in enumerate(counts):
        if math.isnan(count):
            continue
        mean = curve[0, day] + _FLOOR
        value += count * math.log(mean) - mean if count else -mean
        by_mean = count / mean - 1
        by_beta += by_mean * curve[1, day]
        by_gamma += by_mean * curve[2, day]
    return value, by_beta, by_gamma


@compiled(error_model="numpy")
def _negative_binomial(
    curve: np.ndarray, counts: np.ndarray, tally: np.ndarray, phi: float
) -> tuple[float, float, float, float]:
    """With variance mean + mean² / phi. `tally` holds the distinct counts and how often each is."""
    value = by_beta = by_gamma = by_phi = 0.0
    for day, count in enumerate(counts):
        if math.isnan(count):
            continue
        mean = curve[0, day] + _FLOOR
        log_ratio, surprise = math.log1p(mean / phi), (count - mean) / (mean + phi)
        value -= (count + phi) * log_ratio
        if count:
            value += count * math.log(mean / phi)
        by_phi -= log_ratio + surprise
        by_mean = surprise * phi / mean
        by_beta += by_mean * curve[1, day]
        by_gamma += by_mean * curve[2, day]
    for k in range(tally.shape[1]):
        rising, slope = _log_rising(phi, tally[0, k])
        value += tally[1, k] * rising
        by_phi += tally[1, k] * slope
    return value, by_beta, by_gamma, by_phi


@compiled(error_model="numpy")
def _log_rising(x: float, n: float) -> tuple[float, float]:
    """log Γ(x + n) - log Γ(x), and its derivative by x, from Stirling's series.

    The large terms are cancelled by hand, since a huge x would leave only their rounding errors.
    """
    ratio, slope = 1.0, 0.0
    while x < 8:
        ratio, slope, x = ratio * x / (x + n), slope + 1 / x - 1 / (x + n), x + 1
    step, low, high = math.log1p(n / x), _stirling_tail(x), _stirling_tail(x + n)
    value = (x - 0.5) * step + n * (math.log(x + n) - 1) + (high[0] - low[0])
    return value if ratio == 1 else value + math.log(ratio), slope + step + (high[1] - low[1])


@compiled(error_model="numpy")
def _stirling_tail(x: float) -> tuple[float, float]:
    """The terms of log Γ(x), and of its derivative, that vanish as x grows."""
    r = 1 / (x * x)
    value = (1 / 12 - r * (1 / 360 - r / 1260)) / x
    return value, -0.5 / x - r * (1 / 12 - r * (1 / 120 - r / 252))
