"""Bayesian fits of an ODE by the No-U-Turn Sampler (NUTS), through nutpie.

Each day's count is Poisson or negative binomial around the model's curve. NUTS is Hamiltonian Monte
Carlo that chooses the length of its own trajectories. It needs the log posterior's gradient, which
`density` works out from the curve's derivatives. The chains start around the posterior's mode.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import optimize

from calver.compute.memory import fits_in_memory
from calver.compute.notices import warn
from calver.compute.parallel import progress
from calver.core.posterior import Posterior, arviz_bridge
from calver.core.prior import PriorLike
from calver.core.seeds import Seed, as_integer, generator
from calver.core.validate import number, one_of, whole_number
from calver.methods.diagnostics import ConvergenceWarning
from calver.methods.ode.density import DISPERSION_RATE, Density, suits_table, tabulate
from calver.methods.ode.problem import ODEFit, ODEModel, daily_counts

LIKELIHOODS = ("poisson", "negative_binomial")
_R_HAT_ALARM = 1.1
_DIVERGENT_ALARM = 0.05


class HMCFit(ODEFit):
    """The posterior of a model's two rates, given daily counts scattered around its curve.

    It is sampled by NUTS, a form of Hamiltonian Monte Carlo. A `ConvergenceWarning` is given if
    R-hat is above 1.1, or if over 5% of the draws diverged.

    Parameters
    ----------
    model : ODEModel
        A curve with two parameters, such as `SVEIR`.
    likelihood : {"poisson", "negative_binomial"}, default "poisson"
        The negative binomial has variance mean + dispersion × mean², with an Exponential(rate 5)
        prior on the dispersion.
    prior : Prior or dict, optional
        By default the model's. Smooth distributions, of which one may be a number; or, far more
        slowly, a joint one such as `Prior.from_draws` makes. Not a histogram or a Dirichlet.
    chains : int, default 4
        The number of chains.
    warmup, draws : int, default 1,000
        The steps of each chain that tune it, and those that are kept.
    target_accept : float, default 0.8
        The acceptance rate to tune for. A higher one gives shorter steps and fewer divergences.

    Examples
    --------
    >>> import calver
    >>> model = calver.SVEIR(population=2000, vaccinated=0.5)
    >>> cases = model.incidence(beta=1.8, gamma=0.25, days=90).round()
    >>> posterior = calver.HMCFit(model, chains=2, warmup=300, draws=300)(cases, seed=1)
    >>> posterior.names, posterior.chains.shape
    (['beta', 'gamma'], (2, 300, 2))
    """

    def __init__(
        self,
        model: ODEModel,
        likelihood: str = "poisson",
        *,
        prior: PriorLike | None = None,
        chains: int = 4,
        warmup: int = 1000,
        draws: int = 1000,
        target_accept: float = 0.8,
    ) -> None:
        super().__init__(model, prior)
        self.likelihood = one_of("likelihood", likelihood, LIKELIHOODS)
        self.chains = whole_number("chains", chains)
        self.warmup = whole_number("warmup", warmup, minimum=20)
        self.draws = whole_number("draws", draws, minimum=20)
        self.target_accept = number("target_accept", target_accept, 0.1, 0.999)
        total = self.chains * (self.warmup + self.draws)
        fits_in_memory(f"{total:,} draws", 500 * total)
        self._table = tabulate(self._free_prior)
        self._untabulated = None if suits_table(self._free_prior, self._table) else self._free_prior

    def __call__(self, data: object, seed: Seed = None) -> Posterior:
        """The posterior for one series of daily counts.

        Parameters
        ----------
        data : array_like or Series
            Whole numbers of cases on days 1, 2 and so on, with NaN for a missing day.
        seed : int or numpy.random.Generator, optional
            The source of randomness.

        Returns
        -------
        Posterior
            The chains. `info` holds the share of `divergent` draws; the worst `r_hat`, `ess_bulk`
            and `ess_tail`; `gradients_per_draw`; and any draws of the `dispersion`.
        """
        counts = daily_counts(data, self.model)
        rng = generator(seed)
        fractional = counts % 1 > 0
        if fractional.any():
            day = np.argmax(fractional)
            raise ValueError(
                f"the count on day {day + 1} is {counts[day]:g}; the likelihood needs whole "
                "numbers of cases, not rates or averages"
            )

        arviz_bridge.quiet_import("nutpie")  # slow the first time, so before the bar starts
        density, mode = self._prepare(counts)
        with progress("NUTS", self.chains * (self.warmup + self.draws), "draw") as bar:
            z, divergent, gradients = self._sample(density, mode, as_integer(rng), bar.update)
        rates = density.rates(z.reshape(-1, len(mode))).reshape(self.chains, self.draws, 2)

        everything = np.concatenate([rates, np.exp(z[..., 2:])], axis=-1)
        names = [*self.prior, "dispersion"][: len(mode)]
        diagnostics = arviz_bridge.chain_diagnostics(names, everything)
        r_hat = float(diagnostics["r_hat"].fillna(np.inf).max())
        if r_hat > _R_HAT_ALARM:
            message = f"the chains disagree (R-hat {r_hat:.2f}); raise warmup and draws"
            warn(message, ConvergenceWarning)
        elif divergent.mean() > _DIVERGENT_ALARM:
            message = f"{divergent.mean():.0%} of the draws diverged; raise target_accept"
            warn(message, ConvergenceWarning)

        info: dict[str, object] = {
            "divergent": float(divergent.mean()),
            "r_hat": r_hat,
            "ess_bulk": float(diagnostics["ess_bulk"].min()),
            "ess_tail": float(diagnostics["ess_tail"].min()),
            "gradients_per_draw": float(gradients.mean()),
        }
        if len(mode) == 3:
            info["dispersion"] = everything[..., 2]
        return Posterior(self.prior, self._with_fixed(rates), info=info)

    def _prepare(self, counts: np.ndarray) -> tuple[Density, np.ndarray]:
        """The density, in coordinates that follow the ridge, and its highest point."""
        solver = self.model.solver(len(counts), gradient=True)
        density_with = partial(Density, solver, counts, self._table, prior=self._untabulated)
        log_dispersion = [] if self.likelihood == "poisson" else [-np.log(DISPERSION_RATE)]
        rough = density_with(slope=1.0)

        def cost(theta: np.ndarray) -> float:
            return -rough(np.append(rough.coordinates(*theta), log_dispersion))[0]

        peaks = []
        for theta in self._starting_points(cost):
            for _ in range(2):  # the ridge's slope is known well only near its peak
                density = density_with(slope=_ridge_slope(solver(*theta)))
                z = _maximise(density, np.append(density.coordinates(*theta), log_dispersion))
                theta = density.rates(z[None])[0]
            peaks.append((cost(theta), density, z))
        return min(peaks, key=lambda peak: peak[0])[1:]

    def _sample(
        self, density: Density, mode: np.ndarray, seed: int, tick: Callable[[], object]
    ) -> list[np.ndarray]:
        """After warm-up, by chain and draw: z, whether it diverged, and the gradients it took."""
        nutpie = arviz_bridge.quiet_import("nutpie")
        spread = np.array([0.02, 1.0, 1.0])[: len(mode)]

        def record(z: np.ndarray) -> dict[str, np.ndarray]:
            tick()
            return {"z": z.copy()}

        target = arviz_bridge.quiet_import("nutpie.compiled_pyfunc").from_pyfunc(
            len(mode),
            make_logp_fn=lambda: density,
            make_expand_fn=lambda *_: record,
            expanded_dtypes=[np.dtype(float)],
            expanded_shapes=[mode.shape],
            expanded_names=["z"],
            make_initial_point_fn=lambda s: (
                mode + np.random.default_rng(s).uniform(-spread, spread)
            ),
        )
        # One core: the density holds the GIL, and the chains share the solver's buffer.
        sampler = nutpie.sample(
            target,
            chains=self.chains,
            tune=self.warmup,
            draws=self.draws,
            target_accept=self.target_accept,
            seed=seed,
            cores=1,
            progress_bar=False,
            return_raw_trace=True,
            blocking=False,
        )
        # A blocking call would swallow an interrupt and return a part of the chains.
        try:
            draws, statistics = sampler.wait().get_arrow_trace()
        except BaseException:
            sampler.cancel()
            raise
        columns = [(draws, "z"), (statistics, "diverging"), (statistics, "n_steps")]
        return [
            np.array([chain.column(name).to_pylist()[self.warmup :] for chain in chains])
            for chains, name in columns
        ]


def _ridge_slope(curve: np.ndarray) -> float:
    """The change in beta that best offsets a unit change in gamma, by the Fisher information."""
    mean, by_beta, by_gamma = curve
    weighted = by_beta / (mean + 1e-9)
    return float(np.clip(-(weighted @ by_gamma) / (weighted @ by_beta + 1e-300), 1e-3, 1e3))


def _maximise(density: Density, z: np.ndarray) -> np.ndarray:
    def cost(z: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = density(z)
        return -value, -gradient

    bounds = [(-20, 20)] * len(z)
    return optimize.minimize(cost, z, jac=True, method="L-BFGS-B", bounds=bounds).x
