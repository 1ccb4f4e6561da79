"""What every calibration method returns."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from calver.compute import storage
from calver.compute.memory import fits_in_memory
from calver.core.arrays import kish_size, normalised_weights
from calver.core.inputs.data_sets import names_in, parameter_points, parameter_values
from calver.core.posterior import arviz_bridge
from calver.core.posterior.autocorrelation import effective_size
from calver.core.seeds import Seed, generator
from calver.core.validate import number, whole_number

# The subclass that opens a file, by an array that only its files have.
_SAVED_KINDS: dict[str, type[Posterior]] = {}

_SUMMARY_LEVELS = {"2.5%": 0.025, "25%": 0.25, "50%": 0.5, "75%": 0.75, "97.5%": 0.975}


class Posterior:
    """A posterior held as draws, which may be weighted or form Markov chains.

    Every method returns one. Use `sample` for draws: `draws` may be weighted, or be the centres
    of a kernel density estimate.

    Parameters
    ----------
    names : iterable of str
        The parameters' names. A prior will do.
    draws : array_like
        Shape (n, d), or (chains, n, d) for Markov chains in the order they were drawn. A
        DataFrame or a dict is matched by name.
    weights : array_like, optional
        One for each of the n draws, on any scale. Markov chains take none.
    simulations_used : int, optional
        How many runs of the simulator the fit cost.
    info : mapping, optional
        What the method has to report, as JSON values and arrays. It is saved too.

    Attributes
    ----------
    names : list of str
        The parameters, in the order of the columns.
    draws : ndarray
        Shape (n, d). Markov chains are put end to end.
    weights : ndarray
        Shape (n,). They add up to 1.
    chains : ndarray or None
        Shape (chains, n, d), if the draws are Markov chains.
    simulations_used : int or None
        As given.
    info : dict
        As given.

    Examples
    --------
    >>> import calver
    >>> posterior = calver.Posterior(["rate"], [[1.0], [2.0], [4.0]], weights=[1, 2, 1])
    >>> posterior
    Posterior(rate 2.25 ± 1.1)
    >>> posterior.interval(0.9).tolist()
    [[1.0, 4.0]]
    >>> posterior.sample(100, seed=1).shape
    (100, 1)
    """

    _draws_are_samples = True  # and not the centres of kernels

    def __init_subclass__(cls, saved_with: str | None = None) -> None:
        if saved_with:
            _SAVED_KINDS[saved_with] = cls

    def __init__(
        self,
        names: Iterable[str],
        draws: ArrayLike,
        *,
        weights: ArrayLike | None = None,
        simulations_used: int | None = None,
        info: Mapping[str, object] | None = None,
    ) -> None:
        self.names = [names] if isinstance(names, str) else names_in(names)
        d = len(self.names)
        draws = parameter_values(draws, self.names, "draws")
        if draws.ndim == 1 and d == 1:
            draws = draws[:, None]
        if draws.ndim not in (2, 3) or draws.shape[-1] != d or not draws.size:
            raise ValueError(
                f"draws has shape {draws.shape}; it needs a row for each draw and a column for "
                f"each of {', '.join(self.names)}"
            )
        if not np.isfinite(draws).all():
            raise ValueError("draws holds NaN or infinite values")
        if draws.ndim == 3 and weights is not None:
            raise ValueError("Markov chains take no weights; pass draws of shape (n, d)")

        self.chains: np.ndarray | None = draws if draws.ndim == 3 else None
        self.draws = draws.reshape(-1, d)
        self.weights = normalised_weights(weights, len(self.draws))
        self.simulations_used = None if simulations_used is None else int(simulations_used)
        self.info: dict[str, Any] = dict(info or {})

    def sample(self, n: int, seed: Seed = None) -> np.ndarray:
        """Draw from the posterior, with replacement.

        Parameters
        ----------
        n : int
            The number of draws.
        seed : int or numpy.random.Generator, optional
            Without it, each call gives other draws.

        Returns
        -------
        ndarray
            Equally weighted draws, shape (n, d).
        """
        fits_in_memory(f"{whole_number('n', n):,} draws", 8 * n * (len(self.names) + 2))
        return self.draws[generator(seed).choice(len(self.draws), n, p=self.weights)]

    def cdf(self, theta: ArrayLike) -> np.ndarray:
        """Each parameter's marginal cumulative distribution function.

        Parameters
        ----------
        theta : array_like
            Points of shape (..., d).

        Returns
        -------
        ndarray
            Shape (..., d): the probability that each parameter is at most its value in `theta`.
        """
        points = self._points(theta)
        kept = self.weights > 0
        columns = []
        for j, values in enumerate(self.draws[kept].T):
            order = np.argsort(values)
            mass = np.cumsum(np.append(0, self.weights[kept][order]))
            columns.append(mass[np.searchsorted(values[order], points[..., j], "right")] / mass[-1])
        return np.stack(columns, axis=-1)

    def quantile(self, q: ArrayLike) -> np.ndarray:
        """Each parameter's marginal quantiles.

        Parameters
        ----------
        q : float or array_like
            Levels between 0 and 1.

        Returns
        -------
        ndarray
            Shape (d,) for one level, and (levels, d) for several.
        """
        kept = self.weights > 0  # NumPy 2.0 would give a draw of no weight for the level 0
        return np.quantile(
            self.draws[kept], self._levels(q), 0, weights=self.weights[kept], method="inverted_cdf"
        )

    def interval(self, level: float = 0.95) -> np.ndarray:
        """Central credible intervals.

        Parameters
        ----------
        level : float, default 0.95
            The probability inside each interval.

        Returns
        -------
        ndarray
            Shape (d, 2): each parameter's low and high end.
        """
        tail = (1 - number("level", level, 0, 1)) / 2
        return self.quantile([tail, 1 - tail]).T

    def summary(self) -> pd.DataFrame:
        """A table with a row for each parameter.

        Returns
        -------
        DataFrame
            The mean, sd and five quantiles. Markov chains of 8 draws or more also have ArviZ's
            `ess_bulk`, `ess_tail` and `r_hat`.
        """
        mean, sd = self._moments()
        table = pd.DataFrame({"mean": mean, "sd": sd}, index=self.names)
        table[list(_SUMMARY_LEVELS)] = self.quantile(list(_SUMMARY_LEVELS.values())).T
        if self.chains is not None and self.chains.shape[1] >= 8:
            table = table.join(arviz_bridge.chain_diagnostics(self.names, self.chains))
        return table

    def effective_size(self) -> np.ndarray:
        """How many independent draws these are worth.

        Returns
        -------
        ndarray
            Shape (d,). It comes from the autocorrelation of Markov chains, or else from the
            weights.
        """
        if self.chains is not None:
            return effective_size(self.chains)
        return np.full(len(self.names), kish_size(self.weights))

    def to_arviz(self) -> Any:
        """The draws as ArviZ data.

        ArviZ has no weights, so a weighted or smooth posterior gives 4,000 draws from `sample`.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            The first with ArviZ 0.23, and the second with 1.x.
        """
        return arviz_bridge.to_arviz(self.names, as_chains(self))

    @staticmethod
    def from_arviz(data: object, names: Iterable[str] | None = None) -> Posterior:
        """Read draws from ArviZ data.

        Parameters
        ----------
        data : arviz.InferenceData or xarray.DataTree
            Data with a posterior group, or what `arviz.extract` makes of them.
        names : iterable of str, optional
            The parameters to keep, in order; by default all. A vector `z` holds `z[0]`, `z[1]`
            and so on.

        Returns
        -------
        Posterior
            With the draws as Markov chains.
        """
        if not arviz_bridge.holds_variables(data):
            raise TypeError(
                f"expected ArviZ data with a posterior group, not {type(data).__name__}"
            )
        return Posterior(*arviz_bridge.from_variables(data, None if names is None else list(names)))

    def save(self, path: storage.PathLike) -> None:
        """Write the posterior to a file, without pickle.

        Parameters
        ----------
        path : str or Path
            The file, usually named `.npz`. An existing one is replaced.
        """
        arrays = self._arrays()
        info = {}
        for key, value in self.info.items():
            if isinstance(value, np.ndarray):
                arrays[f"info.{key}"] = value
            else:
                info[key] = value
        header = {"names": self.names, "simulations_used": self.simulations_used, "info": info}
        storage.write(path, "posterior", header, arrays)

    @staticmethod
    def load(path: storage.PathLike) -> Posterior:
        """Read a file that `save` wrote, in this release or an earlier one.

        Parameters
        ----------
        path : str or Path
            The file.

        Returns
        -------
        Posterior
            A `SmoothPosterior` if one was saved.
        """
        header, arrays = storage.read(path, "posterior")
        info = header["info"]
        kind = Posterior
        for name in list(arrays):
            kind = _SAVED_KINDS.get(name, kind)
            if name.startswith("info."):
                info[name.removeprefix("info.")] = arrays.pop(name)
        return kind(
            header["names"], **arrays, simulations_used=header["simulations_used"], info=info
        )

    def __repr__(self) -> str:
        parts = zip(self.names, *self._moments(), strict=True)
        return f"Posterior({', '.join(f'{name} {m:.4g} ± {s:.2g}' for name, m, s in parts)})"

    def _arrays(self, columns: slice | list[int] = slice(None)) -> storage.Arrays:
        """The constructor's arrays, for the parameters in `columns`."""
        if self.chains is not None:
            return {"draws": self.chains[..., columns]}
        return {"draws": self.draws[:, columns], "weights": self.weights}

    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the standard deviation."""
        mean = self.weights @ self.draws
        return mean, np.sqrt(self.weights @ (self.draws - mean) ** 2)

    def _points(self, theta: ArrayLike) -> np.ndarray:
        points = np.atleast_1d(parameter_values(theta, self.names))
        if len(self.names) == 1 and points.shape[-1] != 1:
            return points[..., None]
        return parameter_points(points, self.names)

    @staticmethod
    def _levels(q: ArrayLike) -> np.ndarray:
        levels = np.asarray(q, dtype=float)
        if not ((levels >= 0) & (levels <= 1)).all():
            raise ValueError(f"quantile levels must be between 0 and 1, not {levels}")
        return levels


Method = Callable[[np.ndarray, Any], Any]


def marginal(posterior: Posterior, names: list[str]) -> Posterior:
    """The posterior of these parameters, in this order."""
    if names == posterior.names:
        return posterior
    arrays = posterior._arrays([posterior.names.index(name) for name in names])
    kind = type(posterior)
    return kind(names, **arrays, simulations_used=posterior.simulations_used, info=posterior.info)


def as_chains(posterior: Posterior) -> np.ndarray:
    """Equally weighted draws, shape (chains, n, d)."""
    if posterior.chains is not None:
        return posterior.chains
    if posterior._draws_are_samples and np.ptp(posterior.weights) == 0:
        return posterior.draws[None]
    return posterior.sample(4000, seed=0)[None]
