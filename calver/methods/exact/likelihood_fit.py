"""The posterior of a model whose likelihood can be written down.

The draws always come from importance sampling, and there are two routes to its proposal. The quick
one is Laplace's approximation. If the climbs end at different peaks, or the weights are uneven,
tempered sequential Monte Carlo finds the posterior's shape, and a mixture is fitted to that.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from tqdm import tqdm

from calver.compute.memory import fits_in_memory
from calver.compute.notices import warn
from calver.compute.parallel import progress
from calver.core.posterior import Posterior
from calver.core.posterior.proposal import Proposal
from calver.core.posterior.tempering import possible_draws, temper
from calver.core.prior import Prior, PriorLike
from calver.core.prior.prior import insert_fixed
from calver.core.seeds import Seed, generator
from calver.core.validate import whole_number
from calver.methods.diagnostics import ConvergenceWarning
from calver.methods.exact.importance import importance_sample
from calver.methods.exact.laplace import find_peaks

_LARGEST_SCORE = 8  # beyond it, a CDF rounds to 1
_FAR_SCORE = 7


@dataclass
class LikelihoodFit:
    """DOC"""

    log_likelihood: Callable
    prior: PriorLike
    effective_size: int = 2000

    def __post_init__(self) -> None:
        if not callable(self.log_likelihood):
            raise TypeError("the first argument must be a function, log_likelihood(theta, data)")
        self.prior = Prior(self.prior)
        whole_number("effective_size", self.effective_size, minimum=500)
        fits_in_memory("effective_size", 2000 * self.effective_size * len(self.prior))

    def __call__(self, data: object, seed: Seed = None) -> Posterior:
        """DOC"""
        with progress("likelihood", None, "call") as bar, np.errstate(all="ignore"):
            target = _Target(self.log_likelihood, Prior(self.prior), data, bar)
            z, weights, info = _sample(target, self.effective_size, generator(seed))
        info["evaluations"] = target.calls

        if target.nans > target.calls / 1000:
            warn(
                f"log_likelihood gave NaN in {target.nans:,} calls, which was read as impossible. "
                "If that is meant, return -np.inf; if the data have gaps, leave those out"
            )
        if weights @ (np.abs(z).max(axis=1) > _FAR_SCORE) > 0.01:
            warn(
                "the data pull the posterior so far into the prior's tail that it may be cut off "
                "there; widen the prior, or check the model and the data's units"
            )
        if not _proven(info, self.effective_size / 2, 0.7):
            warn(
                f"the posterior cannot be vouched for: its draws are worth "
                f"{info['effective_size']:.0f}, and Pareto k is {info['pareto_k']:.2f}",
                ConvergenceWarning,
            )
        kept = weights > 0
        return Posterior(self.prior, target.theta(z[kept]), weights=weights[kept], info=info)


@dataclass
class _Target:
    """The user's log likelihood, checked, for rows of the free parameters' normal scores."""

    log_likelihood: Callable
    prior: Prior
    data: object
    bar: tqdm
    calls: int = 0
    nans: int = 0

    def theta(self, z: np.ndarray) -> np.ndarray:
        z = insert_fixed(list(self.prior), self.prior.latent.fixed, z)
        return self.prior.from_normal(z.clip(-_LARGEST_SCORE, _LARGEST_SCORE))

    def __call__(self, z: np.ndarray) -> np.ndarray:
        logs = np.array([self._one(theta) for theta in self.theta(z)])
        self.calls += len(z)
        self.nans += np.isnan(logs).sum()
        return np.fmax(logs, -np.inf)

    def _one(self, theta: np.ndarray) -> float:
        self.bar.update()
        try:
            value = np.squeeze(self.log_likelihood(theta, self.data))
            if value.ndim or value.dtype.kind not in "fiu" or value == np.inf:
                raise ValueError(
                    "log_likelihood must return one number below +inf, the sum over the "
                    f"observations; it gave {value!r:.80}"
                )
        except Exception as error:
            error.add_note(f"log_likelihood was called at theta = {theta.tolist()}")
            raise
        return float(value)


def _sample(
    evaluate: _Target, wanted: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, dict]:
    d = len(evaluate.prior) - len(evaluate.prior.latent.fixed)
    if not d:
        raise ValueError("every parameter is fixed; give at least one a distribution")
    z, logs, _ = possible_draws(evaluate, d, rng, wanted)
    if not np.allclose(evaluate(z[:10]), logs[:10]):
        warn("log_likelihood is random")
    if not np.ptp(logs):
        warn("flat")

    peaks = find_peaks(evaluate, z, logs)
    sd = np.sqrt(peaks.covariances[0].diagonal())
    if (np.ptp(peaks.means, axis=0) < sd).all():
        z, weights, info = importance_sample(evaluate, Proposal.mix([peaks]), rng, wanted, 10)
        if _proven(info, wanted, 0.5):
            return z, weights, info | {"route": "laplace"}

    fitted = Proposal.fit(temper(evaluate, d, rng, wanted // 2)[0])
    proposal = Proposal.mix([fitted, fitted, fitted, peaks])
    z, weights, info = importance_sample(evaluate, proposal, rng, wanted, 50)
    return z, weights, info | {"route": "tempering"}


def _proven(info: dict, size: float, k: float) -> bool:
    return info["effective_size"] >= size and info["pareto_k"] < k
