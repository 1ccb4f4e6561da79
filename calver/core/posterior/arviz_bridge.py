"""Every call to ArviZ, whose 0.x and 1.x interfaces differ."""

import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd


def quiet_import(name: str) -> Any:
    """ArviZ, or a library that imports it."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # 0.23 announces 1.0 once a day
        return import_module(name)


def to_arviz(names: Sequence[str], chains: np.ndarray) -> Any:
    """InferenceData (ArviZ 0.x) or a DataTree (1.x), from draws of shape (chains, draws, d)."""
    arviz = quiet_import("arviz")
    posterior = {name: chains[:, :, j] for j, name in enumerate(names)}
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(posterior=posterior)
    return arviz.from_dict({"posterior": posterior})


def from_arviz(data: Any, names: Sequence[str] | None = None) -> tuple[list[str], np.ndarray]:
    """The names and draws, shape (chains, draws, d), of scalar posterior variables."""
    if not hasattr(data, "posterior"):
        raise TypeError(f"expected ArviZ data with a posterior group, not {type(data).__name__}")
    found = [str(name) for name in data.posterior.data_vars]
    names = list(found if names is None else names)
    for name in names:
        if name not in found or set(data.posterior[name].dims) != {"chain", "draw"}:
            raise ValueError(f"{name!r} is not a scalar variable of this posterior, of {found}")
    columns = [data.posterior[name].transpose("chain", "draw").to_numpy() for name in names]
    return names, np.stack(columns, axis=-1)


def chain_diagnostics(names: Sequence[str], chains: np.ndarray) -> pd.DataFrame:
    """Bulk and tail ESS and R-hat. A single chain is compared across its two halves."""
    arviz = quiet_import("arviz")
    if len(chains) == 1:
        half = chains.shape[1] // 2
        chains = chains[0, : 2 * half].reshape(2, half, -1)
    data = to_arviz(names, chains)
    with np.errstate(invalid="ignore", divide="ignore"):
        found = {
            "ess_bulk": arviz.ess(data, method="bulk"),
            "ess_tail": arviz.ess(data, method="tail"),
            "r_hat": arviz.rhat(data),
        }
    table = pd.DataFrame({k: {name: float(v[name]) for name in names} for k, v in found.items()})
    # ArviZ gives a chain that never moves its full length as ESS.
    table.loc[(np.ptp(chains, axis=1) == 0).all(axis=0)] = [1.0, 1.0, np.nan]
    return table
