"""What every calibration method returns."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from calver.compute import storage
from calver.compute.memory import fits_in_memory
from calver.core.inputs.data_sets import parameter_values
from calver.core.posterior import arviz_bridge
from calver.core.posterior.autocorrelation import effective_size
from calver.core.seeds import Seed, generator
from calver.core.validate import number, whole_number

# The subclass that opens a file, by an array that only its files have.
_SAVED_KINDS: dict[str, Any] = {}


class Posterior:
    """A posterior held as draws.

    `names` are the parameters' names; a prior will do. `draws` has shape (n, d), with optional
    `weights`, or shape (chains, n, d) for Markov chains in the order they were drawn.
    `info` holds what the method has to report, as JSON values and arrays, and is saved too.
    """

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
        info: Mapping[str, Any] | None = None,
    ) -> None:
        self.names = [names] if isinstance(names, str) else list(names)
        draws, d = parameter_values(draws, self.names, "draws"), len(self.names)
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
        self.weights = _normalised(weights, len(self.draws))
        self.simulations_used = None if simulations_used is None else int(simulations_used)
        self.info = dict(info or {})

    def sample(self, n: int, seed: Seed = None) -> np.ndarray:
        """`n` draws, shape (n, d), picked with replacement."""
        fits_in_memory(f"{whole_number('n', n):,} draws", 8 * n * (len(self.names) + 2))
        return self.draws[generator(seed).choice(len(self.draws), n, p=self.weights)]

    def cdf(self, theta: ArrayLike) -> np.ndarray:
        """Each parameter's marginal CDF at `theta`; both have shape (..., d)."""
        points = self._points(theta)
        columns = [
            np.append(0.0, mass)[np.searchsorted(values, points[..., j], side="right")]
            for j, (values, mass) in enumerate(self._sorted_marginals())
        ]
        return np.stack(columns, axis=-1)

    def quantile(self, q: ArrayLike) -> np.ndarray:
        """Marginal quantiles, shape (d,) for one level and (levels, d) for several."""
        levels = self._levels(q)
        columns = [
            values[np.searchsorted(mass, levels)] for values, mass in self._sorted_marginals()
        ]
        return np.stack(columns, axis=-1)

    def interval(self, level: float = 0.95) -> np.ndarray:
        """Central credible intervals, shape (d, 2)."""
        tail = (1 - number("level", level, 0, 1)) / 2
        return self.quantile([tail, 1 - tail]).T

    def summary(self) -> pd.DataFrame:
        """A row for each parameter: mean, sd and quantiles; ESS and R-hat too for chains."""
        mean, sd = self._moments()
        table = pd.DataFrame({"mean": mean, "sd": sd}, index=self.names)
        table[["2.5%", "25%", "50%", "75%", "97.5%"]] = self.quantile(
            [0.025, 0.25, 0.5, 0.75, 0.975]
        ).T
        if self.chains is not None and self.chains.shape[1] >= 8:
            table = table.join(arviz_bridge.chain_diagnostics(self.names, self.chains))
        return table

    def effective_size(self) -> np.ndarray:
        """How many independent draws these are worth, for each parameter."""
        if self.chains is not None:
            return effective_size(self.chains)
        return np.full(len(self.names), 1 / np.sum(self.weights**2))

    def to_arviz(self) -> Any:
        """The draws as ArviZ data. ArviZ has no weights, so weighted draws are resampled."""
        return arviz_bridge.to_arviz(self.names, self._as_chains())

    @staticmethod
    def from_arviz(data: Any, names: Iterable[str] | None = None) -> "Posterior":
        """From ArviZ data, or what `arviz.extract` makes of them. A vector z gives z[0], z[1]…"""
        if not arviz_bridge.holds_variables(data):
            raise TypeError(
                f"expected ArviZ data with a posterior group, not {type(data).__name__}"
            )
        return Posterior(*arviz_bridge.from_variables(data, None if names is None else list(names)))

    def save(self, path: storage.PathLike) -> None:
        """Write an .npz file."""
        info_arrays = {k: v for k, v in self.info.items() if isinstance(v, np.ndarray)}
        header = {
            "names": self.names,
            "simulations_used": self.simulations_used,
            "info": {k: _as_json(v) for k, v in self.info.items() if k not in info_arrays},
        }
        arrays = self._arrays() | {f"info.{k}": v for k, v in info_arrays.items()}
        storage.write(path, "posterior", header, arrays)

    @staticmethod
    def load(path: storage.PathLike) -> "Posterior":
        """Read a file that `save` wrote, in this release or an earlier one."""
        header, arrays = storage.read(path, "posterior")
        info = header["info"] | {k[5:]: arrays.pop(k) for k in list(arrays) if k[:5] == "info."}
        kind = next((k for marker, k in _SAVED_KINDS.items() if marker in arrays), Posterior)
        return kind(
            header["names"], **arrays, simulations_used=header["simulations_used"], info=info
        )

    def __repr__(self) -> str:
        parts = zip(self.names, *self._moments(), strict=True)
        return f"Posterior({', '.join(f'{name} {m:.4g} ± {s:.2g}' for name, m, s in parts)})"

    def _only(self, names: list[str]) -> "Posterior":
        """The posterior of these parameters, in this order."""
        if names == self.names:
            return self
        columns = [self.names.index(name) for name in names]
        arrays: dict[str, Any] = self._arrays(columns)
        details: dict[str, Any] = {"simulations_used": self.simulations_used, "info": self.info}
        return type(self)(names, **arrays, **details)

    def _as_chains(self) -> np.ndarray:
        if self.chains is not None:
            return self.chains
        return (self.draws if self._is_plain() else self.sample(4000, seed=0))[None]

    def _arrays(self, columns: Any = slice(None)) -> storage.Arrays:
        if self.chains is not None:
            return {"draws": self.chains[..., columns]}
        return {"draws": self.draws[:, columns], "weights": self.weights}

    def _is_plain(self) -> bool:
        return bool(np.ptp(self.weights) == 0)

    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        mean = self.weights @ self.draws
        return mean, np.sqrt(self.weights @ (self.draws - mean) ** 2)

    def _sorted_marginals(self) -> list[tuple[np.ndarray, np.ndarray]]:
        draws, weights = self.draws[self.weights > 0], self.weights[self.weights > 0]
        orders = [np.argsort(column) for column in draws.T]
        masses = [np.cumsum(weights[order]) for order in orders]
        return [(draws[orders[j], j], mass / mass[-1]) for j, mass in enumerate(masses)]

    def _points(self, theta: ArrayLike) -> np.ndarray:
        points, d = np.atleast_1d(parameter_values(theta, self.names)), len(self.names)
        if d == 1 and points.shape[-1] != 1:
            points = points[..., None]
        if points.shape[-1] != d:
            raise ValueError(f"theta has shape {points.shape}; its last axis must be {self.names}")
        return points

    @staticmethod
    def _levels(q: ArrayLike) -> np.ndarray:
        levels = np.asarray(q, dtype=float)
        if not ((levels >= 0) & (levels <= 1)).all():
            raise ValueError(f"quantile levels must be between 0 and 1, not {levels}")
        return levels


Method = Callable[[np.ndarray, Any], Any]


def _normalised(weights: ArrayLike | None, n: int) -> np.ndarray:
    if weights is None:
        return np.full(n, 1 / n)
    weights = np.asarray(weights, dtype=float)
    if weights.shape != (n,):
        raise ValueError(f"weights has shape {weights.shape}; it needs one for each of {n} draws")
    total = weights.sum()
    if not ((weights >= 0).all() and 0 < total < np.inf):
        raise ValueError("weights must be finite, not negative and not all zero")
    # Dividing again would change the last bits of weights that were saved.
    return weights if abs(total - 1) < 1e-14 else weights / total


def _as_json(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(k): _as_json(v) for k, v in value.items()}
    if isinstance(value, list | tuple):
        return [_as_json(v) for v in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value
