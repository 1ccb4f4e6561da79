"""Made-up likelihoods of awkward shapes, each with an exact posterior.

Each has a `.prior`, `.data`, `.log_likelihood(theta, data)` and `.exact`, as in outbreaks.py.
"""

from functools import cached_property
from itertools import permutations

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
    "spike on a slab": Modes([[0] * 3] * 2, [0.002, 0.2], [0.5, 0.5]),
    "curved ridge": Plane(UNIT, UNIT, lambda a, b: log_normal(a * b, 0.2, 0.005)),
    "ring": Plane(NORMAL, NORMAL, lambda a, b: log_normal(np.hypot(a, b), 1.5, 0.03)),
    "hard edge": Plane(UNIT, UNIT, _below_the_diagonal),
    "discrete size": Plane(stats.poisson(30), UNIT, lambda n, p: log_normal(n * p, 12, 0.5)),
}


class Funnel:
    """Effects that are normal around 0 with an unknown log sd (Neal 2003), and no data."""

    data = None

    def __init__(self, effects):
        self.effects = effects
        self.prior = {"log_sd": NORMAL} | {f"x{j}": stats.norm(0, 20) for j in range(effects)}

    def log_likelihood(self, theta, data):
        return log_normal(theta[1:], 0, np.exp(theta[0])).sum()

    @cached_property
    def exact(self):
        rng = np.random.default_rng(0)
        log_sd = rng.standard_normal((400_000, 1))
        logs = self.effects * log_normal(0, 0, np.hypot(20, np.exp(log_sd[:, 0])))
        effects = rng.normal(0, (20**-2 + np.exp(-2 * log_sd)) ** -0.5, (len(logs), self.effects))
        return calver.Posterior(
            self.prior,
            np.hstack([log_sd, effects]),
            weights=special.softmax(logs),
            info={"log_evidence": special.logsumexp(logs) - np.log(len(logs))},
        )


class Regression:
    """Linear, with correlated columns, a known sd and a standard normal prior."""

    def __init__(self, rows, columns, sd):
        rng = np.random.default_rng(1)
        self.design = rng.standard_normal((rows, columns)).cumsum(axis=1)
        self.sd = sd
        self.data = rng.normal(self.design @ rng.standard_normal(columns), sd)
        self.prior = {f"x{j}": NORMAL for j in range(columns)}

    def log_likelihood(self, theta, data):
        return log_normal(data, self.design @ theta, self.sd).sum()

    @cached_property
    def exact(self):
        rows, columns = self.design.shape
        covariance = np.linalg.inv(np.eye(columns) + self.design.T @ self.design / self.sd**2)
        mean = covariance @ self.design.T @ self.data / self.sd**2
        draws = np.random.default_rng(0).multivariate_normal(mean, covariance, 200_000)
        marginal = stats.multivariate_normal(
            cov=self.design @ self.design.T + self.sd**2 * np.eye(rows)
        )
        return calver.Posterior(
            self.prior, draws, info={"log_evidence": marginal.logpdf(self.data)}
        )


class SmallCounts:
    """A Poisson rate with an exponential prior for each count, so skewed in every direction."""

    def __init__(self, size):
        self.data = np.arange(size) % 4
        self.prior = {f"rate{j}": stats.expon(scale=20) for j in range(size)}

    def log_likelihood(self, theta, data):
        return np.sum(special.xlogy(data, theta) - theta - special.gammaln(data + 1))

    @cached_property
    def exact(self):
        draws = np.random.default_rng(0).gamma(self.data + 1, 20 / 21, (200_000, len(self.data)))
        log_evidence = stats.nbinom.logpmf(self.data, 1, 1 / 21).sum()
        return calver.Posterior(self.prior, draws, info={"log_evidence": log_evidence})


def _banana(a, b):
    return log_normal(a, 0, 1) + log_normal(b, a**2 - 1, 0.05)


def _no_cases(chance, sd):
    return 500 * np.log1p(-chance) + log_normal(0, 0, np.hypot(sd, 0.05)) * 10


def _season(frequency, phase):
    days = (0, 3, 7, 8, 15, 22, 26, 39)
    return sum(log_normal(np.sin(1.1 * t + 2), np.sin(frequency * t + phase), 0.3) for t in days)


def _outliers(location, scale):
    return -sum(np.log(scale + (x - location) ** 2 / scale) for x in (-4.1, -3.9, 5, 5.3))


def _change_point(day, rate):
    counts = (2, 1, 3, 2, 6, 2, 1, 3, 2, 5, 7, 4, 6, 5)
    means = (np.where(t < day, 2, rate) for t in range(len(counts)))
    return sum(count * np.log(mean) - mean for count, mean in zip(counts, means, strict=True))


_CORNERS = np.reshape(np.meshgrid(*[[-1, 1]] * 4), (4, -1)).T

# Written after a first choice of defaults. Four of them showed faults, which were then mended.
TUNED |= {
    "funnel, 3 parameters": Funnel(2),
    "funnel, 10 parameters": Funnel(9),
    "banana": Plane(stats.norm(0, 3), stats.norm(0, 3), _banana),
    "three modes in 5 dimensions": Modes(np.eye(5)[:3] * 2, [0.05, 0.1, 0.25], [0.2, 0.5, 0.3]),
    "16 modes": Modes(_CORNERS, np.linspace(0.05, 0.15, 16), np.arange(16, 0, -1) / 136),
    "mode on the boundary": Plane(UNIT, stats.halfnorm(), _no_cases),
    "unknown frequency": Plane(stats.uniform(0, 3), stats.uniform(0, 2 * np.pi), _season),
    "Cauchy errors": Plane(stats.norm(0, 20), stats.lognorm(2), _outliers),
    "change point": Plane(stats.randint(0, 14), stats.gamma(2, scale=3), _change_point),
    "ridge 10,000 times as long as wide": Regression(1, 2, 1e-4),
    "regression, 30 parameters": Regression(60, 30, 0.5),
    "small counts, 30 parameters": SmallCounts(30),
}


def _islands(a, b):
    inside = (np.hypot(a - 0.2, b - 0.2) < 0.03) | (np.hypot(a - 0.8, b - 0.7) < 0.08)
    return np.where(inside, -3 * a, -np.inf)


def _plateau(rate, size):
    return log_normal(-size * np.expm1(-rate), 0.97, 0.02) + log_normal(size, 1, 0.05)


def _rounded(days, rate):
    return log_normal(np.round(days) * rate, 2, 0.05) + log_normal(rate, 0.4, 0.1)


# Nothing was changed after these were run.
HELD_OUT = {
    "two modes in 18 dimensions": Modes([[-0.5] * 18, [0.5] * 18], [0.1, 0.15], [0.6, 0.4]),
    "six switched labels": Modes(list(permutations([-1, 0.2, 1.5])), [0.02] * 6, [1 / 6] * 6),
    "a distant mode of 2%": Modes([[0, 0, 0], [3, 0, 0]], [0.1, 0.1], [0.98, 0.02]),
    "cross": Plane(NORMAL, NORMAL, lambda a, b: log_normal(a * b, 0, 0.03)),
    "two islands": Plane(UNIT, UNIT, _islands),
    "plateau": Plane(stats.lognorm(2), stats.lognorm(1), _plateau),
    "rounded parameter": Plane(stats.uniform(1, 13), stats.expon(), _rounded),
}

# Needles: peaks to which a slope leads from a tiny share of the prior.
NEEDLES = {
    "needle among ten modes": Modes(_CORNERS[:10], [0.02] + [0.12] * 9, [0.28] + [0.08] * 9),
    "needle off a slab's peak": Modes([[0.5] * 3] * 2, [0.002, 0.2], [0.5, 0.5]),
}
