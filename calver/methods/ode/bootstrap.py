"""Least squares by bounded Nelder-Mead, with a residual bootstrap for the spread."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize

from calver.compute.memory import fits_in_memory
from calver.compute.parallel import progress
from calver.core.inputs.data_sets import parameter_values
from calver.core.posterior import Posterior
from calver.core.prior import Prior
from calver.core.seeds import Seed, generator
from calver.core.validate import whole_number
from calver.methods.ode.problem import (
    TAIL,
    ODEModel,
    Solver,
    daily_counts,
    loosened,
    prior_for,
    starting_points,
    with_fixed,
)

_SIMPLEX = np.array([[0, 0], [0.05, 0], [0, 0.05]])


class BootstrapFit:
    """Hunter and Duggan's Algorithm 1. The draws are refits, not samples of a Bayesian posterior.

    Only the bounds of the prior are used. By default the first fit starts from a grid search and
    each refit from the first fit; with `start`, all of them start there, as in the paper.
    `info` holds the first fit (`best`), its `squared_error`, and the share of refits that were
    `unconverged` at `max_iterations`.
    """

    def __init__(
        self,
        model: ODEModel,
        *,
        resamples: int = 100,
        prior: Prior | None = None,
        start: ArrayLike | None = None,
        max_iterations: int = 700,
    ) -> None:
        self.model, self.prior = model, prior_for(model, prior)
        self.resamples = whole_number("resamples", resamples, minimum=2)
        fits_in_memory(f"{resamples:,} resamples", 100 * resamples)
        self.max_iterations = whole_number("max_iterations", max_iterations)
        self._low, self._high = loosened(self.prior).from_unit(
            np.array([[TAIL] * 2, [1 - TAIL] * 2])
        )
        self.start = None if start is None else self._inside(start)

    def __call__(self, data: Any, seed: Seed = None) -> Posterior:
        """The refits to one series of daily counts, held in a Posterior."""
        counts, rng = daily_counts(data, self.model), generator(seed)
        solver = self.model.solver(len(counts))
        if self.start is None:
            starts = starting_points(loosened(self.prior), partial(_squared_error, solver, counts))
        else:
            starts = self.start[None]
        best = min((self._minimise(solver, counts, x) for x in starts), key=lambda fit: fit.fun)
        curve = solver(*best.x)[0].copy()
        residuals = (counts - curve)[~np.isnan(counts)]
        curve[np.isnan(counts)] = np.nan

        draws, unconverged = np.empty((self.resamples, 2)), 0
        with progress("bootstrap", self.resamples, "fit") as bar:
            for draw in draws:
                resampled = curve + rng.choice(residuals, len(counts))
                fit = self._minimise(
                    solver, resampled, best.x if self.start is None else self.start
                )
                draw[:] = fit.x
                unconverged += not fit.success
                bar.update()
        info = {
            "best": with_fixed(self.prior, best.x),
            "squared_error": float(best.fun),
            "unconverged": unconverged / self.resamples,
        }
        return Posterior(self.prior, with_fixed(self.prior, draws), info=info)

    def _minimise(self, solver: Solver, counts: np.ndarray, start: np.ndarray) -> Any:
        """Search over angles, whose squared sines span the box.

        SciPy's own `bounds` clip the simplex, which can flatten it against an edge for good.
        """
        low, span = self._low, self._high - self._low

        def point(angles: np.ndarray) -> np.ndarray:
            return low + span * np.sin(angles) ** 2

        first = np.arcsin(np.sqrt(np.clip((start - low) / span, 0, 1)))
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
