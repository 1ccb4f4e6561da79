"""Stochastic SIR, SEIR and SIRS models in daily steps. Each returns the number infectious."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from calver.compute.compiling import compiled
from calver.compute.memory import fits_in_memory
from calver.core.prior import Marginal
from calver.core.seeds import Seed, one_run
from calver.core.validate import number, whole_number
from calver.models.seeding import one_seed_each, seed_this_thread

MAX_POPULATION = 10_000_000
_binomial = np.random.binomial  # noqa: NPY002


@dataclass(frozen=True)
class SIR:
    """The number infectious at the end of days 1 to `days`, for `theta` = (beta,).

    Each day everybody leaves a compartment with probability 1 - exp(-rate), where the rate of
    infection is beta I / N. The defaults are the example in Gozzi's (2025) lecture.

    Parameters
    ----------
    population : int, default 1000
        N, up to 10,000,000.
    infected : float, default 0.01
        The share that is infectious on day 0.
    recovery : float, default 0.1
        The rate of recovery, per day.
    days : int, default 100
        The length of a run.
    """

    population: int = 1000
    infected: float = 0.01
    recovery: float = 0.1
    days: int = 100

    _ranges: ClassVar[dict[str, tuple[float, float]]] = {"beta": (0.01, 0.6)}

    def __post_init__(self) -> None:
        number("population", whole_number("population", self.population), 1, MAX_POPULATION)
        number("infected", self.infected, 0, 1)
        number("recovery", self.recovery, 0)
        whole_number("days", self.days)

    @property
    def prior(self) -> dict[str, Marginal]:
        """A uniform distribution for each parameter."""
        return {name: stats.uniform(low, high - low) for name, (low, high) in self._ranges.items()}

    def __call__(self, theta: ArrayLike, rng: Seed = None) -> np.ndarray:
        """Simulate one run.

        Parameters
        ----------
        theta : array_like
            In the order of `.prior`.
        rng : int, Generator or None, default None
            The seed.

        Returns
        -------
        ndarray of shape (days,)
            The number infectious.
        """
        return self.batch(np.reshape(theta, (1, -1)), one_run(rng))[0]

    def batch(self, theta: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        """A run for each row of `theta`, each from its own `uint64` in `seeds`."""
        theta = np.asarray(theta, dtype=float)
        seeds = one_seed_each(seeds, theta, self._ranges)
        # Plain Python: for a single run, NumPy's checks would take as long as the run.
        for value in theta.ravel().tolist():
            number("theta", value, 0)
        fits_in_memory("these runs", 8 * len(theta) * self.days)

        # One loop serves all three models: a parameter that a model lacks is 0.
        settings = np.zeros((len(theta), 3))
        for column, name in enumerate(self._ranges):
            settings[:, ("beta", "latent", "waning").index(name)] = theta[:, column]
        infected = round(self.infected * self.population)
        return _run(settings, seeds, self.population, infected, float(self.recovery), self.days)


class SEIR(SIR):
    """`theta` = (beta, latent): the infected wait `latent` days on average. At 0 it is SIR.

    The parameters of the constructor are those of `SIR`.
    """

    _ranges: ClassVar = SIR._ranges | {"latent": (0.0, 4.0)}


class SIRS(SIR):
    """`theta` = (beta, waning): the recovered lose immunity at rate `waning`. At 0 it is SIR.

    The parameters of the constructor are those of `SIR`.
    """

    _ranges: ClassVar = SIR._ranges | {"waning": (0.0, 0.01)}


@compiled(nogil=True)
def _run(
    settings: np.ndarray, seeds: np.ndarray, size: int, infected: int, recovery: float, days: int
) -> np.ndarray:
    """A chain-binomial SEIRS run for each row (beta, latent, waning) of `settings`."""
    infectious = np.zeros((len(settings), days), np.int64)
    for row in range(len(settings)):
        beta, latent, waning = settings[row]
        seed_this_thread(seeds[row] >> np.uint64(32))  # without the shift, released runs change
        p_onset = 1 / (1 + latent)
        p_recovery = -np.expm1(-recovery)
        p_waning = -np.expm1(-waning)

        s = size - infected
        i = infected
        e = r = 0
        for day in range(days):
            if e + i == 0:
                break
            infections = _binomial(s, -np.expm1(-beta * i / size))
            onsets = _binomial(e + infections, p_onset)
            recoveries = _binomial(i, p_recovery)
            losses = _binomial(r, p_waning)

            s += losses - infections
            e += infections - onsets
            i += onsets - recoveries
            r += recoveries - losses
            infectious[row, day] = i
    return infectious
