"""The log posterior density of an ODE fit, with its gradient, in coordinates that suit NUTS.

Counts fix an outbreak's growth rate far better than its two rates, so the posterior is a thin,
straight ridge across the prior's box. Taking the logit of each rate would bend the ridge, and NUTS
would need short steps. Instead z[0] says which line `beta - slope * gamma = constant` a point is
on, and z[1] how far along that line's stretch inside the box. Any slope above 0 gives the same
posterior. Under the negative binomial, z[2] is the log of the dispersion.

Independent priors are tabulated, so that compiled code can read them. A prior that tables cannot
hold, such as a joint one, is asked for its density at every step, and its gradient is a finite
difference. That costs time but no accuracy: NUTS weighs points by the density, and the gradient
only steers it.
"""

import math

import numpy as np
from scipy import special

from calver.compute.compiling import compiled
from calver.core.prior import Prior
from calver.methods.ode.problem import TAIL, Solver

DISPERSION_RATE = 5.0  # of the exponential prior on 1/phi, as in Stan's boarding-school study
_KNOTS = 4001
_LEVELS = special.expit(np.linspace(1, -1, _KNOTS) * special.logit(TAIL))
_BULK = np.abs(_LEVELS[1:] - 0.5) < 0.49
_TABLE_ERROR = 0.1  # in the log density; a smooth prior has a hundredth of that
_STEP = 1e-7  # in z, for finite differences
_OFFSETS = _STEP * np.array([[0, 0], [1, 0], [0, 1]])
_FLOOR = 1e-100  # keeps the log of an expected count finite


def tabulate(prior: Prior) -> np.ndarray:
    """Shape (2, 2, knots): values of each parameter, and the log prior density at them.

    Compiled code interpolates in this, so any smooth distribution can be a prior.
    """
    table = np.empty((2, 2, _KNOTS))
    for (x, log_density), (name, marginal) in zip(table, prior.items(), strict=True):
        x[:] = np.maximum.accumulate(marginal.ppf(_LEVELS))
        outside = marginal.pdf(x) == 0  # a quantile can round past the end of a narrow range
        x[outside] = np.nextafter(x[outside], marginal.median())
        log_density[:] = marginal.logpdf(x)
        if not np.isfinite([x, log_density]).all():
            raise ValueError(f"prior[{name!r}] has a zero or infinite density; choose another")
    return table


def suits_table(prior: Prior, table: np.ndarray) -> bool:
    """Whether `table` gives the prior's density. Steps or gaps in its bulk would defeat NUTS."""
    suits = not prior.dependent
    for (x, log_density), (name, marginal) in zip(table, prior.items(), strict=True):
        between = (x[1:] + x[:-1]) / 2
        wrong = np.abs(np.interp(between, x, log_density) - marginal.logpdf(between)) > _TABLE_ERROR
        if wrong[_BULK].any():
            raise ValueError(
                f"HMCFit follows gradients, and prior[{name!r}] has steps or gaps, as a histogram "
                "does; smooth the steps with Prior.from_draws(draws, bounds=...), or use SMCABC"
            )
        suits &= not wrong.any()
    return suits


class Density:
    """Call it at z for the log density (up to a constant) and its gradient.

    If `prior` is given, its density is used, and `table` gives only the box.
    """

    def __init__(
        self,
        solver: Solver,
        counts: np.ndarray,
        table: np.ndarray,
        slope: float,
        prior: Prior | None = None,
    ) -> None:
        self._solver = solver
        self._counts = counts
        self._table = table.copy()
        self._prior = prior
        if prior:
            self._table[:, 1] = 0
        self._frequencies = np.array(np.unique(counts[counts > 0], return_counts=True), dtype=float)
        # The low and high beta, the low and high gamma, and the slope.
        self._frame = np.append(table[:, 0, [0, -1]], slope)

    def __call__(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        curve = self._solver(*_locate(z, self._frame)[:2])
        gradient = np.empty(len(z))
        value = _log_density(
            z, self._frame, self._table, curve, self._counts, self._frequencies, gradient
        )
        if self._prior:
            log_prior = self._prior.log_density(self.rates(z[:2] + _OFFSETS))
            value += log_prior[0]
            with np.errstate(invalid="ignore"):  # a diverging trajectory can reach the prior's edge
                gradient[:2] += (log_prior[1:] - log_prior[0]) / _STEP
        return value, gradient

    def rates(self, z: np.ndarray) -> np.ndarray:
        """Rows of z as rows of (beta, gamma)."""
        return np.array([_locate(row, self._frame)[:2] for row in z])

    def coordinates(self, beta: float, gamma: float) -> np.ndarray:
        """The z[:2] of a point, moved just inside the box if it is on the edge."""
        beta_low, beta_high, gamma_low, gamma_high, slope = self._frame
        line = beta - slope * gamma
        least = beta_low - slope * gamma_high
        across = (line - least) / (beta_high - slope * gamma_low - least)
        low, high = _stretch(line, self._frame)[:2]
        along = (gamma - low) / max(high - low, 1e-300)
        return special.logit(np.clip([across, along], 1e-9, 1 - 1e-9))


@compiled()
def _stretch(line: float, frame: np.ndarray) -> tuple[float, float, float, float]:
    """The least and greatest gamma of a line inside the box, and their derivatives by the line."""
    beta_low, beta_high, gamma_low, gamma_high, slope = frame
    low = (beta_low - line) / slope
    high = (beta_high - line) / slope
    d_low = -(low > gamma_low) / slope
    d_high = -(high < gamma_high) / slope
    return max(low, gamma_low), min(high, gamma_high), d_low, d_high


@compiled()
def _locate(z: np.ndarray, frame: np.ndarray) -> tuple[float, ...]:
    """beta and gamma, the shares across and along, the line, and the range of all lines."""
    beta_low, beta_high, gamma_low, gamma_high, slope = frame
    across = 1 / (1 + math.exp(-z[0]))
    along = 1 / (1 + math.exp(-z[1]))
    span = beta_high - beta_low + slope * (gamma_high - gamma_low)
    line = beta_low - slope * gamma_high + across * span

    low, high, _, _ = _stretch(line, frame)
    gamma = low + along * (high - low)
    beta = _clip(line + slope * gamma, beta_low, beta_high)
    return beta, _clip(gamma, gamma_low, gamma_high), across, along, line, span


@compiled()
def _clip(x: float, low: float, high: float) -> float:
    """Unlike NumPy's, it also brings the NaN of a diverging trajectory inside the box."""
    return min(x, high) if x > low else low


@compiled(error_model="numpy")
def _log_density(
    z: np.ndarray,
    frame: np.ndarray,
    table: np.ndarray,
    curve: np.ndarray,
    counts: np.ndarray,
    frequencies: np.ndarray,
    gradient: np.ndarray,
) -> float:
    """It fills in `gradient`. Here and below, `by_x` is the derivative of the value by x."""
    dispersion = math.exp(z[2]) if len(z) == 3 else 0.0
    value, by_beta, by_gamma, by_phi = _log_likelihood(curve, counts, frequencies, 1 / dispersion)
    if len(z) == 3:
        value += z[2] - DISPERSION_RATE * dispersion
        gradient[2] = 1 - DISPERSION_RATE * dispersion - by_phi / dispersion

    beta, gamma, across, along, line, span = _locate(z, frame)
    beta_prior, beta_slope = _interpolate(table[0], beta)
    gamma_prior, gamma_slope = _interpolate(table[1], gamma)
    by_beta += beta_slope
    by_along = by_gamma + gamma_slope + frame[4] * by_beta  # by gamma, staying on the line

    # From the rates to z, by the chain rule, with the Jacobian of that change.
    low, high, d_low, d_high = _stretch(line, frame)
    length = high - low
    d_length = d_high - d_low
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
def _log_likelihood(
    curve: np.ndarray, counts: np.ndarray, frequencies: np.ndarray, phi: float
) -> tuple[float, float, float, float]:
    """Negative binomial, with variance mean + mean² / phi. An infinite phi is the Poisson.

    `frequencies` counts the days with each count.
    """
    value = by_beta = by_gamma = by_phi = 0.0
    for day, count in enumerate(counts):
        if math.isnan(count):
            continue
        mean = curve[0, day] + _FLOOR
        if math.isinf(phi):
            value += count * math.log(mean) - mean if count else -mean
            by_mean = count / mean - 1
        else:
            log_ratio = math.log1p(mean / phi)
            residual = (count - mean) / (mean + phi)
            value -= (count + phi) * log_ratio
            if count:
                value += count * math.log(mean / phi)
            by_phi -= log_ratio + residual
            by_mean = residual * phi / mean
        by_beta += by_mean * curve[1, day]
        by_gamma += by_mean * curve[2, day]

    for k in range(0 if math.isinf(phi) else frequencies.shape[1]):
        rising, slope = _log_rising(phi, frequencies[0, k])
        value += frequencies[1, k] * rising
        by_phi += frequencies[1, k] * slope
    return value, by_beta, by_gamma, by_phi


@compiled(error_model="numpy")
def _log_rising(x: float, n: float) -> tuple[float, float]:
    """log Γ(x + n) - log Γ(x), and its derivative by x, from Stirling's series.

    The large terms are cancelled by hand, since a huge x would leave only their rounding errors.
    """
    ratio = 1.0
    slope = 0.0
    while x < 8:  # the series needs a large x, and Γ(x + 1) = x Γ(x)
        ratio = ratio * x / (x + n)
        slope = slope + 1 / x - 1 / (x + n)
        x += 1

    step = math.log1p(n / x)
    low, d_low = _stirling_tail(x)
    high, d_high = _stirling_tail(x + n)
    value = (x - 0.5) * step + n * (math.log(x + n) - 1) + (high - low)
    if ratio != 1:
        value += math.log(ratio)
    return value, slope + step + (d_high - d_low)


@compiled(error_model="numpy")
def _stirling_tail(x: float) -> tuple[float, float]:
    """The terms of log Γ(x), and of its derivative, that vanish as x grows."""
    r = 1 / (x * x)
    value = (1 / 12 - r * (1 / 360 - r / 1260)) / x
    return value, -0.5 / x - r * (1 / 12 - r * (1 / 120 - r / 252))
