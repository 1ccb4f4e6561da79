"""Made-up likelihoods of awkward shapes, each with an exact posterior.

Each has a `.prior`, `.data`, `.log_likelihood(theta, data)` and `.exact`, as in outbreaks.py.
"""

from functools import cached_property

import numpy as np
from scipy import special, stats

import calver

NORMAL = stats.norm()
UNIT = stats.uniform()


def log_normal(x, mean, sd):
    """SciPy's own takes 50 microseconds."""
    return -0.5 * ((x - mean) / sd) ** 2 - np.log(sd * np.sqrt(2 * np.pi))


class Plane:
    """Two parameters, on a grid of the prior's normal scores. `formula` takes arrays too."""

    data = None

    def __init__(self, a, b, formula):
        self.prior = {"a": a, "b": b}
        self.formula = formula

    def log_likelihood(self, theta, data):
        return self.formula(*theta)

    @cached_property
    def exact(self):
        z, step = np.linspace(-5.5, 5.5, 2200, retstep=True)
        a, b = np.meshgrid(*(marginal.ppf(NORMAL.cdf(z)) for marginal in self.prior.values()))
        log_mass = NORMAL.logpdf(z) + np.log(step)
        logs = self.formula(a, b) + log_mass + log_mass[:, None]
        kept = logs > logs.max() - 20
        return calver.Posterior(
            self.prior,
            np.column_stack([a[kept], b[kept]]),
            weights=special.softmax(logs[kept]),
            info={"log_evidence": special.logsumexp(logs)},
        )


class Modes:
    """A standard normal prior and a sum of round normal peaks, which gives a normal mixture."""

    data = None

    def __init__(self, centres, sds, shares):
        """`shares` are the modes' posterior masses. The evidence is 1."""
        self.centres = np.array(centres, float)
        self.sds = np.array(sds)[:, None]
        self.shares = np.array(shares)
        self.prior = {f"x{j}": NORMAL for j in range(self.centres.shape[1])}
        evidences = log_normal(self.centres, 0, np.hypot(1, self.sds)).sum(axis=1)
        self.heights = np.log(shares) - evidences

    def log_likelihood(self, theta, data):
        terms = log_normal(theta, self.centres, self.sds).sum(axis=1)
        return np.logaddexp.reduce(self.heights + terms)

    def share_error(self, posterior):
        """The largest error in a mode's mass."""
        terms = log_normal(posterior.draws[:, None], self.centres, self.sds).sum(axis=2)
        found = posterior.weights @ special.softmax(self.heights + terms, axis=1)
        return np.abs(found - self.shares).max()

    @cached_property
    def exact(self):
        rng = np.random.default_rng(0)
        mode = rng.choice(len(self.shares), 200_000, p=self.shares)
        shrink = 1 / (1 + self.sds**2)
        draws = rng.normal((self.centres * shrink)[mode], (self.sds * shrink**0.5)[mode])
        return calver.Posterior(self.prior, draws, info={"log_evidence": 0.0})


def _below_the_diagonal(a, b):
    return np.where(a > b, log_normal(a, 0.4, 0.1) + log_normal(b, 0.6, 0.1), -np.inf)


# The defaults were chosen on these, and on the real outbreaks.
TUNED = {
    "two modes, widths 1:10": Modes([[-1, -1], [1, 1]], [0.03, 0.3], [0.7, 0.3]),
    "two modes in 8 dimensions": Modes([[-0.7] * 8, [0.7] * 8], [0.1, 0.2], [0.25, 0.75]),
    "curved ridge": Plane(UNIT, UNIT, lambda a, b: log_normal(a * b, 0.2, 0.005)),
    "ring": Plane(NORMAL, NORMAL, lambda a, b: log_normal(np.hypot(a, b), 1.5, 0.03)),
    "hard edge": Plane(UNIT, UNIT, _below_the_diagonal),
    "discrete size": Plane(stats.poisson(30), UNIT, lambda n, p: log_normal(n * p, 12, 0.5)),
}
