"""`Prior`: the one place that knows how a prior is put together."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special, stats

from calver.compute.memory import fits_in_memory
from calver.core.inputs.data_sets import listed, parameter_points
from calver.core.posterior import Posterior
from calver.core.prior.estimation import estimate
from calver.core.prior.joints import Joint, as_joint
from calver.core.prior.marginals import EXAMPLE, Marginal, as_marginal, in_words
from calver.core.prior.transforms import probit
from calver.core.seeds import Seed, generator
from calver.core.validate import whole_number

PriorLike = Mapping[Any, Any]  # what `Prior` takes: names or tuples of names, and distributions


class Prior(dict[str, Marginal]):
    """A prior distribution of named parameters, which may depend on each other.

    It is a read-only dict from each name, in the order of `theta`, to that parameter's marginal
    distribution. A plain dict is accepted wherever a `Prior` is. Dependence survives
    copying into a dict, so add or replace entries with `Prior(prior | {...})`.

    Parameters
    ----------
    mapping : dict
        Under a name: a `scipy.stats` distribution, continuous or discrete, frozen or in the newer
        style such as `stats.truncate(stats.Normal(), lb=0)`; an `rv_histogram`; or a number,
        which fixes that parameter. Under a tuple of names: a frozen `multivariate_normal`,
        `multivariate_t` or `dirichlet`. Separate entries are independent.

    Examples
    --------
    >>> import calver
    >>> from scipy import stats
    >>> shares = stats.dirichlet([2, 1, 1])
    >>> prior = calver.Prior({("home", "work", "school"): shares, "rate": stats.gamma(2)})
    >>> prior
    Prior((home, work, school): dirichlet([2.0, 1.0, 1.0]), rate: gamma(2))
    >>> print(prior["home"].mean())
    0.5
    >>> prior.sample(3, seed=1)[:, :3].sum(axis=1)
    array([1., 1., 1.])
    """

    def __init__(self, mapping: PriorLike) -> None:
        if not isinstance(mapping, Mapping) or not mapping:
            raise TypeError(
                f"prior must be a dict of name -> distribution, {EXAMPLE}; got {mapping!r}"
            )
        entries: list[tuple[str, Marginal]] = []
        for key, given in mapping.items():
            if isinstance(key, tuple):
                entries += zip(key, as_joint(key, given).marginals(), strict=True)
            else:
                entries.append((key, given))
        super().__init__((name, as_marginal(name, given)) for name, given in entries)
        if len(self) < len(entries):
            raise ValueError(f"the prior repeats a name: {listed([name for name, _ in entries])}")
        self._joints = _joint_columns(self)

    @classmethod
    def from_draws(
        cls, draws: Posterior | pd.DataFrame, *, bounds: PriorLike | None = None
    ) -> Prior:
        """A smooth prior that follows draws: last season's posterior as this season's prior.

        It is a mixture of up to 16 multivariate normals, as many as the draws support, so it
        keeps correlations, skew and separate modes. A constant becomes a fixed parameter. A
        column of whole numbers becomes a table of frequencies, independent of the rest.

        Parameters
        ----------
        draws : Posterior or DataFrame
            A table has a column for each parameter. Some thousands of draws are best.
        bounds : dict or Prior, optional
            Name -> `(low, high)`, where an end may be None or infinite. Or the prior that the
            draws were fitted under, whose bounds are then kept.

        Returns
        -------
        Prior
            With the draws' names, in their order.

        Examples
        --------
        >>> import calver, numpy as np, pandas as pd
        >>> draws = pd.DataFrame({"p": np.random.default_rng(1).beta(2, 8, 500)})
        >>> prior = calver.Prior.from_draws(draws, bounds={"p": (0, 1)})
        >>> print(round(prior["p"].mean(), 1), prior.bounds.T)
        0.2 [[0. 1.]]
        """
        if not isinstance(bounds, Mapping | None):
            raise TypeError(f"bounds must be a dict of name -> (low, high), not {bounds!r}")
        if bounds and not any(np.iterable(entry) for entry in bounds.values()):
            earlier = Prior(bounds)
            names = draws.names if isinstance(draws, Posterior) else draws
            # The draws may be of some parameters only. Otherwise a name has been misspelt.
            kept = names if set(names) <= set(earlier) else earlier
            bounds = {name: earlier[name].support() for name in kept}
        return cls(estimate(draws, bounds))

    @property
    def bounds(self) -> np.ndarray:
        """Shape (2, d): the low and the high end of each parameter, possibly infinite."""
        return np.array([marginal.support() for marginal in self.values()], dtype=float).T

    @property
    def discrete(self) -> np.ndarray:
        """Shape (d,): which parameters are discrete. Fixed ones are."""
        return np.array([isinstance(p.dist, stats.rv_discrete) for p in self.values()])

    @property
    def fixed(self) -> dict[str, float]:
        """The parameters that can take one value only, and those values."""
        ends = zip(self, *self.bounds.tolist(), strict=True)
        return {name: low for name, low, high in ends if low == high}

    @property
    def dependent(self) -> list[str]:
        """The parameters that share a joint distribution with others."""
        names = list(self)
        return [names[j] for columns in self._joints.values() for j in columns]

    @cached_property
    def latent(self) -> Prior:
        """An independent prior, which `from_latent` turns into this one.

        Each dependent parameter is replaced by its normal score given the earlier ones. The last
        share of a Dirichlet, which the others determine, is fixed at 0.
        """
        if not self._joints:
            return self

        names = list(self)
        entries = self | dict.fromkeys(self.dependent, stats.norm())
        for joint, columns in self._joints.items():
            if joint.last_is_determined:
                entries[names[columns[-1]]] = 0
        return Prior(entries)

    def sample(self, n: int, seed: Seed = None) -> np.ndarray:
        """Draw from the prior. Row i does not depend on `n`.

        Parameters
        ----------
        n : int
            The number of draws.
        seed : int or numpy.random.Generator, optional
            The source of randomness.

        Returns
        -------
        ndarray
            Shape (n, d).
        """
        n = whole_number("n", n, minimum=0)
        fits_in_memory(f"{n:,} draws of the parameters", n * (32 * len(self) + 8), "ask for fewer")
        return self.from_unit(generator(seed).random((n, len(self))))

    def log_density(self, theta: ArrayLike) -> np.ndarray:
        """The log of the joint density, or mass, at each point; -inf outside the prior.

        Parameters
        ----------
        theta : array_like
            Shape (..., d), or a table or dict with the parameters' names.

        Returns
        -------
        ndarray
            Shape (...). A Dirichlet counts as a density of all its shares but the last.
        """
        theta = parameter_points(theta, list(self))
        rows = theta.reshape(-1, len(self))
        dependent = self.dependent
        terms = [
            marginal.logpmf(x) if discrete else marginal.logpdf(x)
            for (name, marginal), discrete, x in zip(
                self.items(), self.discrete, rows.T, strict=True
            )
            if name not in dependent
        ]
        terms += [joint.log_density(rows[:, columns]) for joint, columns in self._joints.items()]
        return np.vstack(terms).sum(axis=0).reshape(theta.shape[:-1])[()]

    def to_normal(self, theta: ArrayLike, seed: Seed = None) -> np.ndarray:
        """Normal scores: a scale on which the prior is independent and standard normal.

        Parameters
        ----------
        theta : array_like
            Shape (..., d).
        seed : int or numpy.random.Generator, optional
            A discrete value stands for a range of scores, and gets a random one of them.

        Returns
        -------
        ndarray
            Shape (..., d).
        """
        points = self.to_latent(theta)
        unit = self.latent.to_unit(points)
        rng = generator(seed)
        for j, marginal in discrete_marginals(self).items():
            unit[..., j] -= rng.random(unit.shape[:-1]) * marginal.pmf(points[..., j])
        return probit(unit)

    def from_normal(self, normal: ArrayLike) -> np.ndarray:
        """The parameters that have these normal scores; the inverse of `to_normal`.

        Parameters
        ----------
        normal : array_like
            Shape (..., d).

        Returns
        -------
        ndarray
            Shape (..., d).
        """
        return self.from_unit(special.ndtr(normal))

    def to_unit(self, theta: ArrayLike) -> np.ndarray:
        """Points of the unit cube, where the prior is uniform: each parameter's CDF.

        Parameters
        ----------
        theta : array_like
            Shape (..., d).

        Returns
        -------
        ndarray
            Shape (..., d). A dependent parameter's CDF is conditional on the earlier ones.
        """
        points = self.to_latent(theta)
        return np.stack([p.cdf(points[..., j]) for j, p in enumerate(self.latent.values())], -1)

    def from_unit(self, unit: ArrayLike) -> np.ndarray:
        """The parameters at points of the unit cube; the inverse of `to_unit`.

        Parameters
        ----------
        unit : array_like
            Shape (..., d).

        Returns
        -------
        ndarray
            Shape (..., d).
        """
        unit = parameter_points(unit, list(self)).clip(1e-300, np.nextafter(1.0, 0.0))
        points = np.stack([p.ppf(unit[..., j]) for j, p in enumerate(self.latent.values())], -1)
        return self.from_latent(points)

    def to_latent(self, theta: ArrayLike) -> np.ndarray:
        """The parameters as values of `latent`. Independent ones stay as they are.

        Parameters
        ----------
        theta : array_like
            Shape (..., d).

        Returns
        -------
        ndarray
            Shape (..., d).
        """
        return self._mapped(theta, lambda joint, values: joint.to_normal(values))

    def from_latent(self, points: ArrayLike) -> np.ndarray:
        """The parameters that values of `latent` stand for; the inverse of `to_latent`.

        Parameters
        ----------
        points : array_like
            Shape (..., d).

        Returns
        -------
        ndarray
            Shape (..., d).
        """
        return self._mapped(points, lambda joint, values: joint.from_normal(values))

    def __repr__(self) -> str:
        names = list(self)
        entries = {}
        for name, marginal in self.items():
            columns = self._joints.get(getattr(marginal, "joint", None))  # type: ignore[arg-type]
            if columns:
                entries[f"({', '.join(names[j] for j in columns)})"] = str(marginal.joint)
            else:
                entries[name] = in_words(marginal)
        return f"Prior({', '.join(f'{key}: {text}' for key, text in entries.items())})"

    def __reduce__(self) -> tuple[type[Prior], tuple[dict[str, Marginal]]]:
        return Prior, (dict(self),)

    def __ior__(self, other: PriorLike) -> Prior:  # type: ignore[override, misc]
        return Prior(self | other)

    def __or__(self, other: PriorLike) -> dict[str, Marginal]:  # type: ignore[override]
        """A plain dict, in which each name keeps its place."""
        new = Prior(other) if other else {}
        for columns in self._joints.values():
            names = [list(self)[j] for j in columns]
            if 0 < len(new.keys() & names) < len(names):
                raise ValueError(
                    f"{listed(names)} share a joint distribution, so replace all of them or none. "
                    "For a prior from draws, drop the column and call Prior.from_draws again"
                )
        return {**self, **new}

    def _read_only(self, *_: object, **__: object) -> NoReturn:
        raise TypeError(
            "a Prior cannot be changed; make another, as in Prior(prior | {'rate': ...})"
        )

    __setitem__ = __delitem__ = clear = pop = popitem = setdefault = update = _read_only

    def _mapped(
        self, values: ArrayLike, transform: Callable[[Joint, np.ndarray], np.ndarray]
    ) -> np.ndarray:
        points = parameter_points(values, list(self)).copy()
        rows = points.reshape(-1, len(self))  # a view
        for joint, columns in self._joints.items():
            rows[:, columns] = transform(joint, rows[:, columns])
        return points


def discrete_marginals(prior: Prior) -> dict[int, Marginal]:
    """The discrete parameters of `prior.latent`, by their columns."""
    marginals = enumerate(prior.latent.values())
    return {j: p for j, p in marginals if isinstance(p.dist, stats.rv_discrete)}


def insert_fixed(names: list[str], fixed: dict[str, float], free: np.ndarray) -> np.ndarray:
    """Values of the parameters that are not `fixed`, shape (..., fewer), as values of them all."""
    for place, name in enumerate(names):
        if name in fixed:
            free = np.insert(free, place, fixed[name], axis=-1)
    return free


def _joint_columns(entries: dict[str, Marginal]) -> dict[Joint, list[int]]:
    """Each joint distribution's columns of theta. A marginal without its fellows stands alone."""
    members = defaultdict(list)
    for column, (name, marginal) in enumerate(entries.items()):
        if hasattr(marginal, "joint"):
            members[marginal.joint].append((marginal.position, column, name))

    found = {}
    for joint, places in members.items():
        positions, columns, names = zip(*sorted(places), strict=True)
        if len(set(positions)) == 1:
            continue
        if positions != tuple(range(joint.size)):
            raise ValueError(
                f"{listed(names)} come from a joint distribution of {joint.size} parameters; keep "
                "each of those once, or give these a joint distribution of their own"
            )
        found[joint] = list(columns)
    return found
