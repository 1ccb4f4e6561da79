"""Every call to ArviZ, whose 0.x and 1.x interfaces differ."""

import warnings
from collections.abc import Mapping, Sequence
from importlib import import_module
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from calver.core.inputs.data_sets import as_numbers, listed

_TRUE_NAME = "calver_name"


def quiet_import(name: str) -> Any:
    """ArviZ, or a library that imports it."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # 0.23 announces 1.0 once a day
        return import_module(name)


def to_arviz(names: Sequence[str], chains: np.ndarray) -> Any:
    """InferenceData (ArviZ 0.x) or a DataTree (1.x), from draws of shape (chains, draws, d)."""
    arviz = quiet_import("arviz")
    old = arviz.__version__.startswith("0.")
    posterior = {_allowed(name, old): chains[:, :, j] for j, name in enumerate(names)}
    data = (
        arviz.from_dict(posterior=posterior) if old else arviz.from_dict({"posterior": posterior})
    )
    for name in names:
        if _allowed(name, old) != name:
            data.posterior[_allowed(name, old)].attrs[_TRUE_NAME] = name
    return data


def holds_variables(data: Any) -> bool:
    """Whether this is ArviZ data, or a Dataset or DataArray from it."""
    if isinstance(data, pd.DataFrame | pd.Series):  # its columns are attributes too
        return False
    return hasattr(data, "posterior") or hasattr(data, "data_vars") or hasattr(data, "to_dataset")


def from_variables(data: Any, names: Sequence[str] | None = None) -> tuple[list[str], np.ndarray]:
    """The names and draws, shape (chains, draws, d), from ArviZ data or a dict of arrays."""
    data, found = getattr(data, "posterior", data), dict[str, np.ndarray]()
    if not isinstance(data, Mapping):
        data = data.to_dataset(name=data.name or (names or ["x"])[0])
    for key, variable in getattr(data, "data_vars", data).items():
        name = str(getattr(variable, "attrs", {}).get(_TRUE_NAME, key))
        inside = [n for n in names or () if n.startswith(f"{name}[")]
        if names is None or name in names or inside:
            found |= _entries(name, variable, inside)
    if lacking := [name for name in names or () if name not in found]:
        offered = listed(
            list(found) + [key for key in data if not any(str(key) in n for n in found)]
        )
        raise ValueError(f"{lacking[0]!r} is not a scalar variable of this posterior, of {offered}")
    names = list(found if names is None else names)
    if len(shapes := {found[name].shape for name in names}) != 1:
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
    values = values[None] if values.ndim == len(labels) + 1 else values
    if values.ndim != len(labels) + 2:
        raise ValueError(f"{name} has shape {values.shape}; give (draws,) or (chains, draws)")

    def named(axes: list[list[Any]]) -> list[str]:
        return [
            f"{name}[{','.join(map(str, index))}]" if axes else name for index in product(*axes)
        ]

    keys, asked = named(labels), {n.replace(", ", ","): n for n in wanted}
    if asked and all(axis == list(range(len(axis))) for axis in labels) and keys[0] not in asked:
        from_one = named([[k + 1 for k in axis] for axis in labels])  # as in Stan and R
        if set(from_one) != set(asked):
            raise ValueError(
                f"{listed(wanted)} may count from 0 or from 1 among the {len(keys)} entries of "
                f"{name}; pass a dict with an array for each name"
            )
        keys = from_one
    columns = np.moveaxis(values.reshape(*values.shape[:2], len(keys)), -1, 0)
    return {asked.get(key, key): column for key, column in zip(keys, columns, strict=True)}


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
    stand_ins = [f"p{j}" for j in range(len(names))]
    data = to_arviz(stand_ins, chains)
    with np.errstate(invalid="ignore", divide="ignore"):
        found = {
            "ess_bulk": arviz.ess(data, method="bulk"),
            "ess_tail": arviz.ess(data, method="tail"),
            "r_hat": arviz.rhat(data),
        }
    table = pd.DataFrame({k: [float(v[p]) for p in stand_ins] for k, v in found.items()}, names)
    # ArviZ gives a chain that never moves its full length as ESS.
    table.loc[(np.ptp(chains, axis=1) == 0).all(axis=0)] = [1.0, 1.0, np.nan]
    return table
