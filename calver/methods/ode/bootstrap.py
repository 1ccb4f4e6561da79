"""Least squares by bounded Nelder-Mead, with a residual bootstrap for the spread.

The curve is fitted once. Its residuals are then drawn with replacement and added back to it, and
each such series is fitted again. The refits spread as the estimate would if every day's error came
from one distribution, which is untrue of counts: they vary most at the peak.
"""

from __future__ import annotations

from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize

from calver.compute.memory import fits_in_memory
from calver.compute.parallel import progress
from calver.core.inputs.data_sets import parameter_values
from calver.core.posterior import Posterior
from calver.core.prior import PriorLike
from calver.core.seeds import Seed, generator
from calver.core.validate import whole_number
from calver.methods.ode.problem import TAIL, ODEFit, ODEModel, Solver, daily_counts

_SIMPLEX = np.array([[0, 0], [0.05, 0], [0, 0.05]])


class BootstrapFit(ODEFit):
    """Least squares with a residual bootstrap: Hunter and Duggan's Algorithm 1.

    The draws are refits, not samples of a Bayesian posterior.

    Parameters
    ----------
    model : ODEModel
        A curve with two parameters, such as `SVEIR`.
    resamples : int, default 100
        The number of refits.
    prior : Prior or dict, optional
        By default the model's. It gives only the box to search, and the points to start from: its
        shape and any correlation do not weigh on the fits. One parameter may be a number.
    start : array_like, optional
        Where every fit starts, as in the paper. By default the first fit starts from a grid
        search, and each refit from the first fit.
    max_iterations : int, default 700
        The most steps of Nelder-Mead in one fit.

    Examples
    --------
    >>> import calver
    >>> model = calver.SVEIR(population=2000, vaccinated=0.5)
    >>> cases = model.incidence(beta=1.8, gamma=0.25, days=90)
    >>> refits = calver.BootstrapFit(model, resamples=5)(cases, seed=1)
    >>> refits.info["best"].round(2)
    array([1.8 , 0.25])
    """

    def __init__(
        self,
        model: ODEModel,
        *,
        resamples: int = 100,
        prior: PriorLike | None = None,
        start: ArrayLike | None = None,
        max_iterations: int = 700,
    ) -> None:
        super().__init__(model, prior)
        self.resamples = whole_number("resamples", resamples, minimum=2)
        fits_in_memory(f"{resamples:,} resamples", 100 * resamples)
        self.max_iterations = whole_number("max_iterations", max_iterations)
        ends = [marginal.ppf([TAIL, 1 - TAIL]) for marginal in self._free_prior.values()]
        self._low, self._high = np.transpose(ends)
        self.start = None if start is None else self._inside(start)

    def __call__(self, data: object, seed: Seed = None) -> Posterior:
        """The refits to one series of daily counts.

        Parameters
        ----------
        data : array_like or Series
            The counts on days 1, 2 and so on, with NaN for a missing day.
        seed : int or numpy.random.Generator, optional
            The source of randomness.

        Returns
        -------
        Posterior
            A draw for each refit. `info` holds the first fit (`best`), its `squared_error`, and
            the share of refits that were `unconverged` at `max_iterations`.
        """
        counts = daily_counts(data, self.model)
        rng = generator(seed)
        solver = self.model.solver(len(counts))
        if self.start is None:
            starts = self._starting_points(partial(_squared_error, solver, counts))
        else:
            starts = [self.start]
        best = min((self._minimise(solver, counts, x) for x in starts), key=lambda fit: fit.fun)

        missing = np.isnan(counts)
        curve = np.where(missing, np.nan, solver(*best.x)[0])
        residuals = (counts - curve)[~missing]
        start = best.x if self.start is None else self.start

        draws = np.empty((self.resamples, 2))
        unconverged = 0
        with progress("bootstrap", self.resamples, "fit") as bar:
            for draw in draws:
                fit = self._minimise(solver, curve + rng.choice(residuals, len(counts)), start)
                draw[:] = fit.x
                unconverged += not fit.success
                bar.update()

        info = {
            "best": self._with_fixed(best.x),
            "squared_error": float(best.fun),
            "unconverged": unconverged / self.resamples,
        }
        return Posterior(self.prior, self._with_fixed(draws), info=info)

    def _minimise(
        self, solver: Solver, counts: np.ndarray, start: np.ndarray
    ) -> optimize.OptimizeResult:
        """Search over angles, whose squared sines span the box.

        SciPy's own `bounds` clip the simplex, which can flatten it against an edge for good.
        """
        span = self._high - self._low

        def point(angles: np.ndarray) -> np.ndarray:
            return self._low + span * np.sin(angles) ** 2

        first = np.arcsin(np.sqrt(np.clip((start - self._low) / span, 0, 1)))
        fit = optimize.minimize(
            lambda angles: _squared_error(solver, counts, point(angles)),
            first,
            method="Nelder-Mead",
            options={
                "initial_simplex": first + _SIMPLEX,
                "maxiter": self.max_iterations,
                "xatol": 1e-4,
                "fatol": np.inf,  # the simplex's size decides, whatever the scale of the counts
            },
        )
        fit.x = point(fit.x)
        return fit

    def _inside(self, start: ArrayLike) -> np.ndarray:
        point = parameter_values(start, list(self.prior), "start")
        if point.shape != (2,) or not np.allclose(point, point.clip(self._low, self._high)):
            raise ValueError(
                f"start must be ({', '.join(self.prior)}) between {self._low.round(6)} and "
                f"{self._high.round(6)}, not {start!r}"
            )
        return point.clip(self._low, self._high)


def _squared_error(solver: Solver, counts: np.ndarray, theta: np.ndarray) -> float:
    residuals = solver(*theta.tolist())[0] - counts
    residuals[np.isnan(counts)] = 0
    return residuals @ residuals
