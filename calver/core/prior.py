"""Priors: a dict of name -> frozen `scipy.stats` distribution, in the order of `theta`."""

from typing import Any

import numpy as np
from scipy import special, stats

from calver.core import distributions
from calver.core.seeds import Seed, generator

Prior = dict[str, Any]


def is_discrete(prior: Prior) -> np.ndarray:
    return np.array([isinstance(p.dist, stats.rv_discrete) for p in prior.values()])


def fixed_values(prior: Prior) -> dict[str, float]:
    """The parameters that can take one value only."""
    ends = zip(prior, *bounds(prior).tolist(), strict=True)
    return {name: low for name, low, high in ends if low == high}


def insert_fixed(names: list[str], fixed: dict[str, float], free: np.ndarray) -> np.ndarray:
    """Values of the parameters that are not `fixed`, shape (..., fewer), as values of them all."""
    for place, name in enumerate(names):
        free = np.insert(free, place, fixed[name], axis=-1) if name in fixed else free
    return free


def bounds(prior: Prior) -> np.ndarray:
    """Shape (2, d): the low and the high end of each parameter, possibly infinite."""
    return np.array([p.support() for p in prior.values()], dtype=float).T


def from_unit(prior: Prior, unit: np.ndarray) -> np.ndarray:
    """Map points of the unit cube, shape (..., d), through the prior's quantile functions."""
    unit = np.clip(unit, 1e-300, np.nextafter(1.0, 0.0))
    return np.stack([p.ppf(unit[..., j]) for j, p in enumerate(prior.values())], axis=-1)


def to_unit(prior: Prior, theta: np.ndarray) -> np.ndarray:
    return np.stack([p.cdf(theta[..., j]) for j, p in enumerate(prior.values())], axis=-1)


def to_normal(prior: Prior, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The parameters on a scale where the prior is standard normal and has no bounds to cross."""
    return special.ndtri(to_uniform(prior, theta, rng).clip(1e-12, 1 - 1e-12))


def from_normal(prior: Prior, normal: np.ndarray) -> np.ndarray:
    return from_unit(prior, special.ndtr(normal))


def to_uniform(prior: Prior, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """`to_unit` for rows of parameters, with each discrete value spread over its share."""
    unit = to_unit(prior, theta)
    for j in np.flatnonzero(is_discrete(prior)):
        unit[:, j] -= rng.random(len(theta)) * list(prior.values())[j].pmf(theta[:, j])
    return unit


def draw(prior: Prior, n: int, seed: Seed) -> np.ndarray:
    """Shape (n, d). Row i does not depend on n."""
    return from_unit(prior, generator(seed).random((n, len(prior))))


def log_density(prior: Prior, theta: np.ndarray) -> np.ndarray:
    """Log density (or mass) at points of shape (..., d); -inf outside the prior."""
    marginals = zip(prior.values(), is_discrete(prior), np.moveaxis(theta, -1, 0), strict=True)
    return np.sum([p.logpmf(x) if discrete else p.logpdf(x) for p, discrete, x in marginals], 0)


def describe(prior: Prior) -> list[dict[str, Any]]:
    """The prior as JSON values."""
    described = []
    for name, marginal in prior.items():
        family = marginal.dist
        entry = {
            "name": name,
            "family": family.name,
            "args": [np.asarray(a).item() for a in marginal.args],
            "kwds": {k: np.asarray(v).item() for k, v in marginal.kwds.items()},
        }
        if hasattr(family, "xk"):
            entry |= {"family": "table", "values": [family.xk.tolist(), family.pk.tolist()]}
        elif type(_family(family.name)) is not type(family):
            raise ValueError(
                f"prior[{name!r}] cannot be stored: use a distribution that scipy.stats names"
            )
        described.append(entry)
    return described


def rebuild(described: list[dict[str, Any]]) -> Prior:
    prior = {}
    for entry in described:
        if entry["family"] == "table":
            family = stats.rv_discrete(values=tuple(entry["values"]))
        else:
            family = _family(entry["family"])
        if not isinstance(family, stats.rv_continuous | stats.rv_discrete):
            raise ValueError(f"scipy.stats has no distribution {entry['family']!r}")
        prior[entry["name"]] = family(*entry["args"], **entry["kwds"])
    return prior


def _family(name: str) -> Any:
    return getattr(stats, name, None) or getattr(distributions, name, None)
