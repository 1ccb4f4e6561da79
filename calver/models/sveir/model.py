"""Deterministic outbreak models with a transmission rate `beta` and a recovery rate `gamma`."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from calver.compute.memory import fits_in_memory
from calver.core.distributions import bounded_lognormal
from calver.core.prior import Marginal
from calver.core.validate import number, whole_number
from calver.models.sveir.solver import MAX_RATE, NO_LATENCY, solve, solve_many


class SVEIR:
    """Hunter and Duggan's model: SEIR with a leaky vaccine. Rates are per day.

    On day 0, `infectious` people are infectious and a share `vaccinated` of the rest is vaccinated.
    A case is a move from E to I. `prior` is the paper's: lognormal(0, 1), cut to a box.
    """

    def __init__(
        self,
        population: int,
        vaccinated: float = 0.0,
        *,
        efficacy: float = 0.97,
        latent_days: float = 10.0,
        infectious: float = 1,
    ) -> None:
        self.population = whole_number("population", population, minimum=2)
        self.vaccinated = number("vaccinated (a share)", vaccinated, 0, 1)
        self.efficacy = number("efficacy (a share)", efficacy, 0, 1)
        self.latent_days = number("latent_days", latent_days, 0.1, 1000)
        self.infectious = number("infectious", infectious, 1e-6, population - 1)
        self.prior: dict[str, Marginal] = {
            "beta": bounded_lognormal(0.125, 2.5),
            "gamma": bounded_lognormal(0.1, 1.0),
        }

    @property
    def largest_total(self) -> float:
        """Nobody is a case twice; the margin is for noisy counts."""
        return 3.0 * self.population

    def incidence(self, beta: ArrayLike, gamma: ArrayLike, days: int) -> np.ndarray:
        """New cases on days 1 to `days`. Arrays of rates give shape (..., days)."""
        return _curves(beta, gamma, self._constants(), days)

    def control_number(self, beta: ArrayLike, gamma: ArrayLike) -> np.ndarray:
        """Rc: the cases that one case causes at the start, given the vaccine."""
        return np.divide(beta, gamma) * (1 - self.vaccinated * self.efficacy)

    def solver(self, days: int, gradient: bool = False) -> Callable[[float, float], np.ndarray]:
        """The incidence as the fitting methods take it; see `calver.methods.ode.problem`."""
        return _solver(self._constants(), days, gradient)

    def __repr__(self) -> str:
        settings = ", ".join(f"{k}={v}" for k, v in vars(self).items() if k != "prior")
        return f"SVEIR({settings})"

    def _constants(self) -> np.ndarray:
        rest = self.population - self.infectious
        start = [rest * (1 - self.vaccinated), rest * self.vaccinated, self.infectious]
        return np.array([self.population, *start, 1 - self.efficacy, 1 / self.latent_days])


class SIR:
    """SIR from one infectious person, observed as the number who are ill on each day.

    `prior` is that of Stan's boarding-school case study (Grinsztajn et al. 2021).
    """

    largest_total = math.inf

    def __init__(self, population: int) -> None:
        self.population = whole_number("population", population, minimum=2)
        self.prior: dict[str, Marginal] = {
            "beta": stats.truncnorm(-2 / 1, np.inf, loc=2, scale=1),
            "gamma": stats.truncnorm(-0.4 / 0.5, np.inf, loc=0.4, scale=0.5),
        }

    def prevalence(self, beta: ArrayLike, gamma: ArrayLike, days: int) -> np.ndarray:
        """The number ill on days 1 to `days`. Arrays of rates give shape (..., days)."""
        return _curves(beta, gamma, self._constants(), days)

    def solver(self, days: int, gradient: bool = False) -> Callable[[float, float], np.ndarray]:
        """The prevalence as the fitting methods take it; see `calver.methods.ode.problem`."""
        return _solver(self._constants(), days, gradient)

    def _constants(self) -> np.ndarray:
        return np.array([self.population, self.population - 1, 0, 1, 0, NO_LATENCY])


def _solver(
    constants: np.ndarray, days: int, gradient: bool
) -> Callable[[float, float], np.ndarray]:
    fits_in_memory(f"{whole_number('days', days):,} days", 24 * days)
    out = np.empty((3 if gradient else 1, days))

    def curve(beta: float, gamma: float) -> np.ndarray:
        if not (0 <= beta <= MAX_RATE and 0 <= gamma <= MAX_RATE):
            raise ValueError(
                f"beta = {beta:g} and gamma = {gamma:g} must be between 0 and {MAX_RATE:g} a day; "
                "keep the prior within that range"
            )
        solve(beta, gamma, constants, out)
        return out

    return curve


def _curves(beta: ArrayLike, gamma: ArrayLike, constants: np.ndarray, days: int) -> np.ndarray:
    days = whole_number("days", days)
    beta, gamma = np.broadcast_arrays(_rates("beta", beta), _rates("gamma", gamma))
    fits_in_memory(f"{beta.size:,} curves of {days:,} days", 8 * beta.size * days)
    return solve_many(beta.flatten(), gamma.flatten(), constants, days).reshape(*beta.shape, days)


def _rates(name: str, value: ArrayLike) -> np.ndarray:
    rates = np.asarray(value)
    if rates.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a number or an array of numbers, not {value!r}")
    if (bad := ~((rates >= 0) & (rates <= MAX_RATE))).any():
        raise ValueError(f"{name} must be between 0 and {MAX_RATE:g} a day, not {rates[bad][0]}")
    return rates.astype(float)
