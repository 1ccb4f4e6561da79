"""Method 1's likelihood: a KDE for each summary at each grid point, interpolated in between.

Bursal's (1996) interpolation mixes the neighbours' densities in standard units, z = (x - m) / s,
so each density is kept in those units. Applied along one axis after another it is multilinear.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import njit

TRIANGLE_HALF_WIDTH = 0.5  # stands in for the KDE of a summary that never varies
_TRIANGLE_SD = TRIANGLE_HALF_WIDTH / 6**0.5
_NODES_PER_BANDWIDTH = 32
_TABLE_REACH = 9  # bandwidths
_EXACT_BELOW = 1e-9  # smaller densities are summed from the runs, in logs

compiled = njit(cache=True, nogil=True, error_model="numpy")
inlined = njit(inline="always")


class Densities(NamedTuple):
    """A cell is one summary at one grid point: cell = point * summaries + summary."""

    shape: np.ndarray  # grid points along each parameter
    low: float  # densities are renormalised to [low, high]
    high: float
    bandwidth: float  # Scott's, in standard units
    cells: np.ndarray  # (cells, 4): mean, variance, z of the first node, nodes per unit z
    node_start: np.ndarray  # (cells + 1,)
    nodes: np.ndarray  # (nodes, 2): density and CDF
    atom_start: np.ndarray  # (cells + 1,); a triangle has no atoms
    atoms: np.ndarray  # (atoms, 2): each distinct z, and its share of the runs


def build(samples: np.ndarray, low: float, high: float) -> Densities:
    """From summaries of shape (*grid, runs, summaries)."""
    *shape, runs, summaries = samples.shape
    bandwidth = runs**-0.2
    cells, nodes, atoms = [], [], []
    for x in np.moveaxis(samples.reshape(-1, runs, summaries), 1, 2).reshape(-1, runs):
        values, counts = np.unique(x, return_counts=True)
        if len(values) == 1:
            sd, first, per_z = _TRIANGLE_SD, -(6**0.5), _NODES_PER_BANDWIDTH / 6**0.5
            atoms.append(np.empty((0, 2)))
            density = (1 - abs(np.linspace(-1, 1, 2 * _NODES_PER_BANDWIDTH + 1))) / 6**0.5
        else:
            sd, per_z = x.std(ddof=1), _NODES_PER_BANDWIDTH / bandwidth
            atoms.append(np.column_stack([(values - x.mean()) / sd, counts / runs]))
            first = atoms[-1][0, 0] - _TABLE_REACH * bandwidth
            density = _tabulate((atoms[-1][:, 0] - first) * per_z, counts / runs) / bandwidth
        cells.append((x.mean(), sd**2, first, per_z))
        cdf = (np.cumsum(density) - density / 2) / per_z
        nodes.append(np.column_stack([density, cdf]).astype(np.float32))
    return Densities(
        np.array(shape, np.int64),
        float(low),
        float(high),
        bandwidth,
        np.array(cells),
        *_packed(nodes),
        *_packed(atoms),
    )


def _packed(parts: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    return np.cumsum([0, *map(len, parts)], dtype=np.int64), np.concatenate(parts)


@compiled
def _tabulate(centres: np.ndarray, shares: np.ndarray) -> np.ndarray:
    reach = _TABLE_REACH * _NODES_PER_BANDWIDTH
    density = np.zeros(int(centres[-1]) + reach + 2)
    for i, centre in enumerate(centres):
        for node in range(max(int(centre) - reach, 0), int(centre) + reach + 1):
            density[node] += shares[i] * math.exp(
                -0.5 * ((node - centre) / _NODES_PER_BANDWIDTH) ** 2
            )
    return density / math.sqrt(2 * math.pi)


@compiled
def log_densities(densities: Densities, unit: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The log density of each summary: row i is at grid position `unit[i]` and values `x[i]`."""
    first_cell, weight = corner_space(densities)
    out = np.empty(x.shape)
    for i in range(len(x)):
        _locate(densities, unit[i], x.shape[1], first_cell, weight)
        for k in range(x.shape[1]):
            factor, log_factor = _density(densities, first_cell, weight, k, x[i, k])
            out[i, k] = math.log(factor) + log_factor
    return out


@inlined
def corner_space(densities: Densities) -> tuple[np.ndarray, np.ndarray]:
    corners = 1 << len(densities.shape)
    return np.empty(corners, np.int64), np.empty(corners)


@njit(cache=True, nogil=True, error_model="numpy", _nrt=False)  # no reference counts per step
def log_likelihood(
    densities: Densities,
    unit: np.ndarray,
    x: np.ndarray,
    first_cell: np.ndarray,
    weight: np.ndarray,
) -> float:
    """Eq 3: the summaries are taken to be independent."""
    _locate(densities, unit, len(x), first_cell, weight)
    product, total = 1.0, 0.0
    for k in range(len(x)):
        factor, log_factor = _density(densities, first_cell, weight, k, x[k])
        product, total = product * factor, total + log_factor
        if not 1e-100 < product < 1e100:
            product, total = 1.0, total + math.log(product)
    return total + math.log(product)


@inlined
def _locate(
    densities: Densities,
    unit: np.ndarray,
    summaries: int,
    first_cell: np.ndarray,
    weight: np.ndarray,
) -> None:
    """The grid points around `unit`, a position in [0, 1]^d, and their weights."""
    first_cell[0], weight[0] = 0, 1.0
    for axis in range(len(unit)):
        points, done = densities.shape[axis], 1 << axis
        below = min(int(unit[axis] * (points - 1)), points - 2)
        fraction = unit[axis] * (points - 1) - below
        for corner in range(done):
            first_cell[corner] = first_cell[corner] * points + below * summaries
            first_cell[corner + done] = first_cell[corner] + summaries
            weight[corner + done] = weight[corner] * fraction
            weight[corner] *= 1 - fraction


@inlined
def _density(
    densities: Densities, first_cell: np.ndarray, weight: np.ndarray, k: int, x: float
) -> tuple[float, float]:
    """The interpolated density as a * exp(b), which spares a logarithm where b is 0."""
    mean = variance = density = mass = 0.0
    for corner in range(len(weight)):
        cell = np.uint64(first_cell[corner] + k)
        mean += weight[corner] * densities.cells[cell, 0]
        variance += weight[corner] * densities.cells[cell, 1]
    per_x = 1 / math.sqrt(variance)
    z, z_low, z_high = (
        (x - mean) * per_x,
        (densities.low - mean) * per_x,
        (densities.high - mean) * per_x,
    )
    for corner in range(len(weight)):
        cell = np.uint64(first_cell[corner] + k)
        density += weight[corner] * _look_up(densities, cell, z, 0)
        mass += weight[corner] * (
            _look_up(densities, cell, z_high, 1) - _look_up(densities, cell, z_low, 1)
        )
    if density >= _EXACT_BELOW:
        return density * per_x / mass, 0.0
    return per_x / mass, _exact_log_density(densities, first_cell, weight, k, z)


@inlined
def _look_up(densities: Densities, cell: np.uint64, z: float, column: int) -> float:
    start, last = densities.node_start[cell], densities.node_start[cell + np.uint64(1)] - 1
    place = max((z - densities.cells[cell, 2]) * densities.cells[cell, 3], 0.0)
    if place >= last - start:
        return float(column)
    node, nodes = np.uint64(start + int(place)), densities.nodes
    here, there = nodes[node, column], nodes[node + np.uint64(1), column]
    return here + (place - int(place)) * (there - here)


@njit(cache=True, nogil=True, error_model="numpy", _nrt=False)
def _exact_log_density(
    densities: Densities, first_cell: np.ndarray, weight: np.ndarray, k: int, z: float
) -> float:
    top, total, h = -np.inf, 0.0, densities.bandwidth
    for corner in range(len(weight)):
        cell = first_cell[corner] + k
        for atom in range(densities.atom_start[cell], densities.atom_start[cell + 1]):
            exponent = -0.5 * ((z - densities.atoms[atom, 0]) / h) ** 2
            if weight[corner] > 0 and exponent > top:
                total, top = total * math.exp(top - exponent), exponent
            if weight[corner] > 0 and exponent > top - 40:
                total += weight[corner] * densities.atoms[atom, 1] * math.exp(exponent - top)
    return top + math.log(total / (h * math.sqrt(2 * math.pi)))
