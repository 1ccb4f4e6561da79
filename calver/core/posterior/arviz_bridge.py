"""Every call to ArviZ, whose 0.x and 1.x interfaces differ."""

import warnings
from collections.abc import Mapping, Sequence
from importlib import import_module
from itertools import product
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from calver.core.inputs.data_sets import as_numbers, listed

_TRUE_NAME = "calver_name"


def quiet_import(name: str) -> ModuleType:
    """ArviZ, or a library that imports it."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # 0.23 announces 1.0 once a day
        return import_module(name)


def to_arviz(names: Sequence[str], chains: np.ndarray) -> Any:
    """InferenceData (ArviZ 0.x) or a DataTree (1.x), from draws of shape (chains, draws, d)."""
    arviz = quiet_import("arviz")
    old = arviz.__version__.startswith("0.")
    keys = [_allowed(name, old) for name in names]
    posterior = {key: chains[:, :, j] for j, key in enumerate(keys)}
    data = (
        arviz.from_dict(posterior=posterior) if old else arviz.from_dict({"posterior": posterior})
    )
    for key, name in zip(keys, names, strict=True):
        if key != name:
            data.posterior[key].attrs[_TRUE_NAME] = name
    return data


def holds_variables(data: object) -> bool:
    """Whether this is ArviZ data, or a Dataset or DataArray from it."""
    if isinstance(data, pd.DataFrame | pd.Series):  # its columns are attributes too
        return False
    return hasattr(data, "posterior") or hasattr(data, "data_vars") or hasattr(data, "to_dataset")


def from_variables(data: Any, names: Sequence[str] | None = None) -> tuple[list[str], np.ndarray]:
    """The names and draws, shape (chains, draws, d), from ArviZ data or a dict of arrays."""
    data = getattr(data, "posterior", data)
    if not isinstance(data, Mapping):
        data = data.to_dataset(name=data.name or (names or ["x"])[0])

    found: dict[str, np.ndarray] = {}
    for key, variable in getattr(data, "data_vars", data).items():
        name = str(getattr(variable, "attrs", {}).get(_TRUE_NAME, key))
        inside = [n for n in names or () if n.startswith(f"{name}[")]
        if names is None or name in names or inside:
            found |= _entries(name, variable, inside)

    names = list(found if names is None else names)
    for name in names:
        if name not in found:
            unread = [key for key in data if not any(str(key) in n for n in found)]
            offered = listed([*found, *unread])
            raise ValueError(f"{name!r} is not a scalar variable of this posterior, of {offered}")
    shapes = {found[name].shape for name in names}
    if len(shapes) != 1:
        raise ValueError(f"the parameters have different numbers of draws, {sorted(shapes)}")
    return names, np.stack([found[name] for name in names], axis=-1)


def _entries(name: str, variable: Any, wanted: list[str]) -> dict[str, np.ndarray]:
    """Each scalar in a variable, as (chains, draws). `wanted` are the names asked for within it."""
    if hasattr(variable, "dims"):
        sampled = [dim for dim in ("chain", "draw", "sample") if dim in variable.dims]
        variable = variable.transpose(*sampled, ...)
        labels = [variable[dim].values.tolist() for dim in variable.dims[len(sampled) :]]
        values = as_numbers(variable, name)
    else:
        values = np.atleast_1d(as_numbers(variable, name))
        own_axes = wanted[0].count(",") + 1 if wanted else 0
        labels = [list(range(size)) for size in values.shape[values.ndim - own_axes :]]
    if values.ndim == len(labels) + 1:  # one chain
        values = values[None]
    if values.ndim != len(labels) + 2:
        raise ValueError(f"{name} has shape {values.shape}; give (draws,) or (chains, draws)")
    if not labels:
        return {name: values}

    keys = _indexed(name, labels)
    asked = {n.replace(", ", ","): n for n in wanted}
    from_zero = all(axis == list(range(len(axis))) for axis in labels)
    if asked and from_zero and keys[0] not in asked:
        keys = _indexed(name, [[k + 1 for k in axis] for axis in labels])  # as in Stan and R
        if set(keys) != set(asked):
            raise ValueError(
                f"{listed(wanted)} may count from 0 or from 1 among the {len(keys)} entries of "
                f"{name}; pass a dict with an array for each name"
            )
    values = values.reshape(*values.shape[:2], len(keys))
    return {asked.get(key, key): values[..., j] for j, key in enumerate(keys)}


def _indexed(name: str, labels: list[list]) -> list[str]:
    """z[0,0], z[0,1] and so on."""
    return [f"{name}[{','.join(map(str, index))}]" for index in product(*labels)]


def _allowed(name: str, old: bool) -> str:
    """Two names belong to ArviZ's axes, and in 1.x a slash separates groups."""
    if name in ("chain", "draw"):
        return f"{name}_"
    return name if old else name.replace("/", "\N{DIVISION SLASH}")


def chain_diagnostics(names: Sequence[str], chains: np.ndarray) -> pd.DataFrame:
    """Bulk and tail ESS and R-hat. A single chain is compared across its two halves."""
    arviz = quiet_import("arviz")
    if len(chains) == 1:
        half = chains.shape[1] // 2
        chains = chains[0, : 2 * half].reshape(2, half, -1)
    data = to_arviz(["theta"], chains[:, :, None])  # one variable, a vector
    with np.errstate(invalid="ignore", divide="ignore"):
        found = {
            "ess_bulk": arviz.ess(data, method="bulk"),
            "ess_tail": arviz.ess(data, method="tail"),
            "r_hat": arviz.rhat(data),
        }
    table = pd.DataFrame({column: found[column]["theta"].values for column in found}, names)
    # ArviZ gives a chain that never moves its full length as ESS.
    table.loc[(np.ptp(chains, axis=1) == 0).all(axis=0)] = [1.0, 1.0, np.nan]
    return table
