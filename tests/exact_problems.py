"""Small problems whose likelihood is known, so that a fine grid gives the exact posterior."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import stats

TIMES = np.array([5, 10, 20, 30])
UNIT, NORMAL = stats.uniform(), stats.norm()


@dataclass(eq=False)
class Problem:
    """`centre(*theta)` is the outputs' mean, NaN where a run fails. `sd=None` means Poisson."""

    prior: dict
    centre: Callable
    sd: float | np.ndarray | None

    def __call__(self, theta, rng):
        # The tests make millions of runs, and NumPy is slow on a few numbers at a time.
        mean = self.centre(*np.asarray(theta).tolist())
        if math.isnan(mean[0]):
            return np.nan
        if self.sd is None:
            return np.array([rng.poisson(rate) for rate in mean])
        return mean + self.sd * rng.standard_normal(len(mean))

    def observe(self, seed):
        """Data from a truth that is drawn from the prior, conditioned on success."""
        rng = np.random.default_rng(seed)
        while (
            np.ndim(data := self([p.rvs(random_state=rng) for p in self.prior.values()], rng)) < 1
        ):
            pass
        return data

    def log_likelihood(self, data, theta):
        mean = np.transpose(np.broadcast_arrays(*self.centre(*theta.T)))
        law = stats.poisson.logpmf(data, mean) if self.sd is None else None
        law = stats.norm.logpdf(data, mean, self.sd) if law is None else law
        return np.nan_to_num(law.sum(axis=1), nan=-np.inf)

    def exact(self, data):
        """Points at even quantiles of the prior, and their posterior weights."""
        n = 200_000 if len(self.prior) == 1 else 500
        axes = [p.ppf((np.arange(n) + 0.5) / n) for p in self.prior.values()]
        theta = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))
        log_weights = self.log_likelihood(data, theta)
        weights = np.exp(log_weights - log_weights.max())
        return theta[weights > 1e-9], weights[weights > 1e-9]

    def gap(self, data, posterior):
        """The largest gap between CDFs: of each parameter, and of the log likelihood.

        The last shows mass between modes, beside a ridge or across a constraint.
        """
        draws = posterior.sample(4000, 0)
        ours = np.column_stack([draws, self.log_likelihood(data, draws)])
        cdfs = exact_cdfs(self, tuple(data))
        gaps = []
        for found, (values, cdf) in zip(np.sort(ours, axis=0).T, cdfs, strict=True):
            at_draws = cdf[np.searchsorted(values, found)]
            gaps.append(np.abs(at_draws - (np.arange(4000) + 0.5) / 4000).max())
        return max(gaps)


@lru_cache(maxsize=16)  # every method is given the same data
def exact_cdfs(problem, data):
    """Sorted values and their CDF, for each parameter and for the log likelihood."""
    data = np.array(data)
    theta, weights = problem.exact(data)
    cdfs = []
    for values in (*theta.T, problem.log_likelihood(data, theta)):
        order = np.argsort(values)
        cdfs.append((values[order], np.append(0, np.cumsum(weights[order])) / weights.sum()))
    return cdfs


def only_if(allowed, *outputs):
    return np.where(allowed, outputs, np.nan)


def correlated(u, v):
    """Independent standard normals, as a pair whose correlation is 0.8."""
    return [u, 0.8 * u + 0.6 * v]


PROBLEMS = {
    "counts": Problem({"rate": stats.gamma(2, scale=5)}, lambda rate: [rate] * 7, None),
    "two modes": Problem({"a": stats.uniform(-2, 4)}, lambda a: [a**2] * 20, 0.3),
    "straight ridge": Problem({"a": NORMAL, "b": NORMAL}, lambda a, b: [a + b] * 2, 0.2),
    "curved ridge": Problem({"a": UNIT, "b": UNIT}, lambda a, b: [a * b] * 2, 0.03),
    "ring": Problem({"a": NORMAL, "b": NORMAL}, lambda a, b: [np.hypot(a, b)], 0.1),
    "bound": Problem({"p": UNIT}, lambda p: [p**4 * 30] * 3, None),
    "growth": Problem({"r": UNIT}, lambda r: [np.exp(0.3 * r * t) for t in TIMES], None),
    "distraction": Problem({"a": NORMAL}, lambda a: [a] + [0] * 9, np.array([0.2] + [5] * 9)),
    "constraint": Problem({"a": UNIT, "b": UNIT}, lambda a, b: only_if(a > b, a, b), 0.15),
    "simplex": Problem(
        {"a": UNIT, "b": UNIT},
        lambda a, b: only_if(a + b < 1, 20 * a, 20 * b, 20 * (1 - a - b)),
        None,
    ),
    "correlated": Problem({"u": NORMAL, "v": NORMAL}, correlated, 0.5),
}
