"""Joint distributions of several parameters.

Each is built one parameter at a time, given the earlier ones (the Rosenblatt transform):

    z_j = Φ⁻¹(F(θ_j | θ_1, ..., θ_j-1))

Whatever the dependence among the θ_j, their normal scores z_j are independent and standard normal.
So a method that handles independent priors handles these too, by working on z.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special, stats

from calver.core.prior.marginals import Marginal
from calver.core.prior.transforms import normal_score

SUM_TOLERANCE = 1e-4  # shares may have been rounded in a text file


class Joint:
    """Arrays of parameters and of normal scores have shape (n, size)."""

    size: int
    last_is_determined = False  # by the others; its normal score is then 0

    def marginal(self, j: int) -> Marginal:
        raise NotImplementedError

    def to_normal(self, theta: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def from_normal(self, z: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def log_density(self, theta: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def __deepcopy__(self, memo: object) -> "Joint":
        """Marginals that are copied one by one must still share it."""
        return self

    def marginals(self) -> list[Marginal]:
        """Each remembers this joint, so that a prior survives being copied into a plain dict."""
        found = [self.marginal(j) for j in range(self.size)]
        for j, marginal in enumerate(found):
            marginal.joint = self
            marginal.position = j
        return found


@dataclass(eq=False)
class MultivariateT(Joint):
    """θ = loc + L x, where L L' is `shape`. With infinite `df` it is the multivariate normal.

    Given the j earlier ones, x_j is Student's t with df + j degrees of freedom, and a scale that
    grows with their size.
    """

    loc: np.ndarray
    shape: np.ndarray
    df: float

    def __post_init__(self) -> None:
        self.size = len(self.loc)
        self._factor = np.linalg.cholesky(self.shape)

    def __str__(self) -> str:
        return "multivariate normal" if np.isinf(self.df) else "multivariate t"

    def marginal(self, j: int) -> Marginal:
        scale = np.sqrt(self.shape[j, j])
        if np.isinf(self.df):
            return stats.norm(self.loc[j], scale)
        return stats.t(self.df, self.loc[j], scale)

    def to_normal(self, theta: np.ndarray) -> np.ndarray:
        x = np.linalg.solve(self._factor, (theta - self.loc).T).T
        if np.isinf(self.df):
            return x
        t = np.column_stack([x[:, j] / self._scale(x[:, :j]) for j in range(self.size)])
        df = self.df + np.arange(self.size)
        return normal_score(special.stdtr(df, t), special.stdtr(df, -t))

    def from_normal(self, z: np.ndarray) -> np.ndarray:
        x = z.copy()
        if np.isfinite(self.df):
            for j in range(self.size):
                t = special.stdtrit(self.df + j, special.ndtr(-np.abs(z[:, j])))
                x[:, j] = np.copysign(t, z[:, j]) * self._scale(x[:, :j])
        # einsum, unlike BLAS, rounds a row the same way however many rows there are.
        return self.loc + np.einsum("ab,nb->na", self._factor, x)

    def log_density(self, theta: np.ndarray) -> np.ndarray:
        x = np.linalg.solve(self._factor, (theta - self.loc).T).T
        standard = stats.multivariate_t.logpdf(x, np.zeros(self.size), df=float(self.df))
        return standard - np.log(np.diag(self._factor)).sum()

    def _scale(self, earlier: np.ndarray) -> np.ndarray:
        return np.sqrt((self.df + np.sum(earlier**2, axis=1)) / (self.df + earlier.shape[1]))


@dataclass(eq=False)
class Dirichlet(Joint):
    """Shares that add up to 1, made by stick-breaking.

    Share j takes a Beta(α_j, α_j+1 + ... + α_k) fraction of what the earlier ones have left.
    """

    alpha: np.ndarray
    last_is_determined = True

    def __post_init__(self) -> None:
        self.size = len(self.alpha)
        self._later = _sums_from_here(self.alpha)[1:]

    def __str__(self) -> str:
        return f"dirichlet({self.alpha.tolist()})"

    def marginal(self, j: int) -> Marginal:
        return stats.beta(self.alpha[j], self.alpha.sum() - self.alpha[j])

    def to_normal(self, theta: np.ndarray) -> np.ndarray:
        theta = theta.clip(1e-300)
        left = _sums_from_here(theta)
        below = special.betainc(self.alpha[:-1], self._later, theta[:, :-1] / left[:, :-1])
        above = special.betainc(self._later, self.alpha[:-1], left[:, 1:] / left[:, :-1])
        return np.column_stack([normal_score(below, above), np.zeros(len(theta))])

    def from_normal(self, z: np.ndarray) -> np.ndarray:
        # The smaller tail keeps its digits, so it decides, and the other part is what is left.
        low = z[:, :-1] < 0
        a = np.where(low, self.alpha[:-1], self._later)
        b = np.where(low, self._later, self.alpha[:-1])
        tail = special.ndtr(-np.abs(z[:, :-1]))
        part = special.betaincinv(a, b, tail)
        rest = np.where(part < 0.999, 1 - part, special.betainccinv(b, a, tail))
        taken = np.where(low, part, rest)
        kept = np.where(low, rest, part)
        ones = np.ones(len(z))
        return np.column_stack([taken, ones]) * np.column_stack([ones, kept.cumprod(axis=1)])

    def log_density(self, theta: np.ndarray) -> np.ndarray:
        """Of all shares but the last. SciPy's own raises an error outside the simplex."""
        inside = (theta >= 0).all(axis=1) & (np.abs(theta.sum(axis=1) - 1) < SUM_TOLERANCE)
        constant = special.gammaln(self.alpha.sum()) - special.gammaln(self.alpha).sum()
        logs = special.xlogy(self.alpha - 1, theta.clip(1e-300)).sum(axis=1)
        return np.where(inside, constant + logs, -np.inf)


def as_joint(names: tuple[str, ...], given: Any) -> Joint:
    """The entry `names` of a prior."""
    family = type(given).__name__.removesuffix("_frozen")
    joint: Joint
    try:
        if family == "multivariate_normal":
            joint = MultivariateT(given.mean.copy(), given.cov.copy(), np.inf)
        elif family == "multivariate_t":
            joint = MultivariateT(given.loc.copy(), given.shape.copy(), given.df)
        elif family == "dirichlet" and len(given.alpha) > 1:
            joint = Dirichlet(given.alpha.astype(float))
        else:
            raise TypeError(
                f"prior[{names!r}] is a {family}; a tuple of names takes a frozen "
                "scipy.stats.multivariate_normal, multivariate_t or dirichlet. For another "
                "continuous joint distribution, pass draws of it to Prior.from_draws"
            )
    except np.linalg.LinAlgError:
        raise ValueError(
            f"prior[{names!r}] has a singular covariance, so one parameter follows from the "
            "others; leave it out, and work it out in the simulator"
        ) from None
    if joint.size != len(names):
        raise ValueError(f"prior[{names!r}] has {joint.size} dimensions; give a name for each")
    return joint


def _sums_from_here(values: np.ndarray) -> np.ndarray:
    return values[..., ::-1].cumsum(axis=-1)[..., ::-1]
