"""Deterministic outbreak models with a transmission rate `beta` and a recovery rate `gamma`."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from calver.compute.memory import fits_in_memory
from calver.core.distributions import bounded_lognormal
from calver.core.prior import Marginal
from calver.core.validate import number, whole_number
from calver.models.sveir.solver import DIFFERENCES, MAX_RATE, NO_LATENCY, SHIFTS, solve


class _Model(ABC):
    """A model that the compiled solver can run, given its constants."""

    def solver(self, days: int, gradient: bool = False) -> Callable[[float, float], np.ndarray]:
        """The model's curve as the fitting methods take it; see `calver.methods.ode.problem`.

        Parameters
        ----------
        days : int
            The curve covers days 1 to `days`.
        gradient : bool, default False
            Whether to add its derivatives by beta and by gamma, as two more rows.

        Returns
        -------
        callable
            `curve(beta, gamma)` gives an array of shape (1, days) or (3, days).
        """
        fits_in_memory(f"{whole_number('days', days):,} days", 56 * days)
        constants = self._constants()
        shifts = SHIFTS if gradient else np.zeros((1, 2))

        def curve(beta: float, gamma: float) -> np.ndarray:
            if not (0 <= beta <= MAX_RATE and 0 <= gamma <= MAX_RATE):
                raise ValueError(
                    f"beta = {beta:g} and gamma = {gamma:g} must be between 0 and {MAX_RATE:g} "
                    "a day; keep the prior within that range"
                )
            curves = solve(beta, gamma, shifts, constants, days)
            return DIFFERENCES @ curves if gradient else curves

        return curve

    def __repr__(self) -> str:
        settings = ", ".join(f"{k}={v}" for k, v in vars(self).items() if k != "prior")
        return f"{type(self).__name__}({settings})"

    def _curves(self, beta: ArrayLike, gamma: ArrayLike, days: int) -> np.ndarray:
        curve = self.solver(days)
        pairs = np.broadcast(beta, gamma)
        fits_in_memory(f"{pairs.size:,} curves of {days:,} days", 16 * pairs.size * days)
        curves = [
            curve(number("beta", b, 0, MAX_RATE), number("gamma", g, 0, MAX_RATE)) for b, g in pairs
        ]
        return np.reshape(curves, (*pairs.shape, days))

    @abstractmethod
    def _constants(self) -> np.ndarray:
        """The population; S, Sv and I on day 0; the vaccine's leak; and sigma."""


class SVEIR(_Model):
    """Hunter and Duggan's deterministic model: SEIR with a leaky vaccine.

    Its parameters are the rates of transmission, `beta`, and of recovery, `gamma`, both per day.
    A case is a move from E to I. `BootstrapFit` and `HMCFit` fit it to daily counts.

    Parameters
    ----------
    population : int
        The number of people, 2 or more.
    vaccinated : float, default 0.0
        The share that is vaccinated, of those who are not infectious on day 0.
    efficacy : float, default 0.97
        The share by which the vaccine lowers the rate of infection.
    latent_days : float, default 10.0
        The mean time in E, from 0.1 to 1,000.
    infectious : float, default 1
        The number of people who are infectious on day 0.

    Attributes
    ----------
    prior : dict
        The paper's: lognormal(0, 1), cut to 0.125 ≤ `beta` ≤ 2.5 and 0.1 ≤ `gamma` ≤ 1.

    Examples
    --------
    >>> import calver
    >>> model = calver.SVEIR(population=9547, vaccinated=0.5)
    >>> model.incidence(beta=1.5, gamma=0.2, days=120).shape
    (120,)
    >>> print(model.control_number(beta=1.5, gamma=0.2).round(2))
    3.86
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
        """The most cases that data may hold. Nobody is a case twice; the margin is for noise."""
        return 3.0 * self.population

    def incidence(self, beta: ArrayLike, gamma: ArrayLike, days: int) -> np.ndarray:
        """Solve for the new cases on each day.

        Parameters
        ----------
        beta, gamma : float or array_like
            Rates from 0 to 1,000 a day. Arrays are broadcast against each other.
        days : int
            The curve covers days 1 to `days`.

        Returns
        -------
        ndarray of shape (..., days)
            A curve for each pair of rates.
        """
        return self._curves(beta, gamma, days)

    def control_number(self, beta: ArrayLike, gamma: ArrayLike) -> np.ndarray:
        """Rc: the cases that one case causes at the start, given the vaccine.

        Parameters
        ----------
        beta, gamma : float or array_like
            As in `incidence`.

        Returns
        -------
        float or ndarray
            beta / gamma x (1 - vaccinated x efficacy).
        """
        return np.divide(beta, gamma) * (1 - self.vaccinated * self.efficacy)

    def _constants(self) -> np.ndarray:
        rest = self.population - self.infectious
        start = [rest * (1 - self.vaccinated), rest * self.vaccinated, self.infectious]
        return np.array([self.population, *start, 1 - self.efficacy, 1 / self.latent_days])


class SIR(_Model):
    """SIR from one infectious person, observed as the number who are ill on each day.

    `prior` is that of Stan's boarding-school case study (Grinsztajn et al. 2021).

    Parameters
    ----------
    population : int
        The number of people, 2 or more.
    """

    largest_total = math.inf

    def __init__(self, population: int) -> None:
        self.population = whole_number("population", population, minimum=2)
        self.prior: dict[str, Marginal] = {
            "beta": stats.truncnorm(-2 / 1, np.inf, loc=2, scale=1),
            "gamma": stats.truncnorm(-0.4 / 0.5, np.inf, loc=0.4, scale=0.5),
        }

    def prevalence(self, beta: ArrayLike, gamma: ArrayLike, days: int) -> np.ndarray:
        """Solve for the number ill on each day.

        Parameters
        ----------
        beta, gamma : float or array_like
            Rates from 0 to 1,000 a day. Arrays are broadcast against each other.
        days : int
            The curve covers days 1 to `days`.

        Returns
        -------
        ndarray of shape (..., days)
            A curve for each pair of rates.
        """
        return self._curves(beta, gamma, days)

    def _constants(self) -> np.ndarray:
        return np.array([self.population, self.population - 1, 0, 1, 0, NO_LATENCY])
