"""The posterior of a model whose likelihood can be written down.

The draws always come from importance sampling, and there are two routes to its proposal. The quick
one is Laplace's approximation. If the climbs end at different peaks, or the weights are uneven,
tempered sequential Monte Carlo finds the posterior's shape, and a mixture is fitted to that.
"""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field

import numpy as np

from calver.compute.memory import fits_in_memory
from calver.compute.notices import warn
from calver.compute.parallel import progress
from calver.core.posterior import Posterior
from calver.core.posterior.proposal import Evaluate, Proposal
from calver.core.posterior.tempering import possible_draws, temper
from calver.core.prior.prior import Prior, PriorLike, insert_fixed
from calver.core.seeds import Seed, generator
from calver.core.validate import whole_number
from calver.methods.diagnostics import ConvergenceWarning
from calver.methods.exact.importance import Sample, importance_sample
from calver.methods.exact.laplace import find_peaks, widened
from calver.methods.exact.tails import LARGEST_SCORE, warn_if_cut_off


@dataclass(eq=False)
class LikelihoodFit:
    """The exact posterior, up to Monte Carlo error, from a log likelihood.

    It needs no gradient and no tuning. A `CalverWarning` says when it cannot vouch for the
    result. Like any sampler, it can miss a narrow peak to which no slope leads.

    Parameters
    ----------
    log_likelihood : callable
        `log_likelihood(theta, data)` returns one number, or -inf if `theta` cannot give the data.
        `theta` is a 1-D array in the prior's order, with any fixed parameters.
    prior : Prior or dict
        Any prior: joint, bounded, discrete and fixed parameters all work.
    effective_size : int, default 2,000
        How many independent draws the result should be worth, from 500. A larger one also
        widens the search for modes.

    Examples
    --------
    >>> import calver, numpy as np
    >>> from scipy import stats
    >>> def log_likelihood(theta, counts):
    ...     return np.sum(counts * np.log(theta[0]) - theta[0])
    >>> fit = calver.LikelihoodFit(log_likelihood, {"rate": stats.gamma(2)})
    >>> posterior = fit(np.array([4, 7, 5, 2]), seed=1)
    >>> print(posterior.info["route"], posterior.summary()["mean"].round(1).item())
    laplace 4.0
    """

    log_likelihood: Callable = field(repr=False)
    prior: PriorLike
    _: KW_ONLY
    effective_size: int = 2000

    def __post_init__(self) -> None:
        if not callable(self.log_likelihood):
            raise TypeError("the first argument must be a function, log_likelihood(theta, data)")
        self.prior = self._prior = Prior(self.prior)
        self._free = len(self.prior) - len(self._prior.latent.fixed)
        if not self._free:
            raise ValueError("every parameter is fixed; give at least one a distribution")
        size = whole_number("effective_size", self.effective_size, minimum=500)
        fits_in_memory("this effective_size", 8 * size * (self._free + 400) * self._free)

    def __call__(self, data: object, seed: Seed = None) -> Posterior:
        """The posterior for one data set.

        Parameters
        ----------
        data : object
            It is passed to `log_likelihood` as it is.
        seed : int or numpy.random.Generator, optional
            The source of randomness.

        Returns
        -------
        Posterior
            Weighted draws. Its `info` has the `route`, "laplace" or "tempering"; the
            `effective_size`, `pareto_k` and `log_evidence`; and the number of `evaluations`.
        """
        values: list[float] = []

        def evaluate(z: np.ndarray) -> np.ndarray:
            for theta in self._theta(z):
                values.append(self._checked(theta, data))
                bar.update()
            return np.fmax(values[-len(z) :], -np.inf)

        with progress("likelihood", None, "call") as bar, np.errstate(all="ignore"):
            route, (z, weights, info) = self._sample(evaluate, generator(seed))

        if np.isnan(values).mean() > 0.001:  # fewer come from overflow in the prior's far tails
            warn(
                "log_likelihood gave NaN, which was read as impossible. If that is meant, return "
                "-np.inf there; if it comes from overflow or from gaps in the data, mend that"
            )
        warn_if_cut_off(z, weights)
        info |= {"route": route, "evaluations": len(values)}
        return Posterior(self.prior, self._theta(z), weights=weights, info=info)

    def _sample(self, evaluate: Evaluate, rng: np.random.Generator) -> tuple[str, Sample]:
        size = self.effective_size
        z, logs, log_share = possible_draws(evaluate, self._free, rng, size)
        if not np.allclose(evaluate(z[:10]), logs[:10]):
            warn(
                "log_likelihood gave two values for one theta, so it is random or changes the "
                "data. The posterior is right only if its exponential is an unbiased estimate"
            )
        if not (np.ptp(logs) or log_share):
            warn("log_likelihood is the same all over the prior; check that it uses theta")

        peaks = find_peaks(evaluate, z, logs)
        if len(peaks.shares) == 1:
            sample = importance_sample(evaluate, widened(peaks), rng, size, floor=0.03)
            if sample.is_sound(size, 0.5):
                return "laplace", sample

        # Tempering loses narrow peaks, so a wider search for them adds to its proposal.
        z, logs, _ = possible_draws(evaluate, self._free, rng, 10 * size)
        peaks = find_peaks(evaluate, z, logs)
        fitted = Proposal.fit(temper(evaluate, self._free, rng, size // 2)[0])
        proposal = Proposal.mix([fitted, fitted, fitted, widened(peaks)])
        sample = importance_sample(evaluate, proposal, rng, size)
        if not sample.is_sound(size / 2, 0.7):
            warn(
                "the posterior may be wrong: the draws are worth {effective_size:.0f} independent "
                "ones, with a Pareto k of {pareto_k:.2f} (below 0.7 is sound). Choose parameters "
                "that depend less on each other, as in a non-centred form".format(**sample.info),
                ConvergenceWarning,
            )
        return "tempering", sample

    def _theta(self, z: np.ndarray) -> np.ndarray:
        """The parameters, from the free ones' normal scores. A fixed one may have any score."""
        z = insert_fixed(list(self.prior), self._prior.latent.fixed, z)
        return self._prior.from_normal(z.clip(-LARGEST_SCORE, LARGEST_SCORE))

    def _checked(self, theta: np.ndarray, data: object) -> float:
        try:
            value = np.squeeze(self.log_likelihood(theta, data))
            if value.ndim or value.dtype.kind not in "fiu" or value == np.inf:
                raise ValueError(
                    "log_likelihood must return one number below +inf, the sum over the "
                    f"observations; it gave {value!s:.60}"
                )
        except Exception as error:
            error.add_note(f"log_likelihood(theta, data) was called at theta = {theta.tolist()}")
            raise
        return float(value)
