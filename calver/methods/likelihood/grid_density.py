"""Method 1's likelihood: a KDE for each summary at each grid point, interpolated in between.

Bursal's (1996) interpolation mixes the neighbours' densities in standard units, z = (x - m) / s,
so each density is tabulated in those units. Along one axis after another, it is multilinear.
The mass that renormalises it does not depend on the data, and is tabulated on a finer grid.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import njit

from calver.compute.cache import map_chunks
from calver.compute.compiling import compiled
from calver.compute.storage import Arrays, PathLike

TRIANGLE_HALF_WIDTH = 0.5  # stands in for the KDE of a summary that never varies
MESH_STEP = 0.5  # of the trapezoid rule with which the authors renormalise
_NODES_PER_BANDWIDTH = 32
_TABLE_REACH = 9  # bandwidths
_EXACT_BELOW = 1e-9  # smaller densities are summed from the runs, in logs
_MASS_POINTS = 100_000

outer = compiled(nogil=True, error_model="numpy")
# Without reference counts, which would cost more than the arithmetic.
per_step = compiled(nogil=True, error_model="numpy", fastmath={"nnan"}, _nrt=False)
inlined = njit(inline="always")


class Densities(NamedTuple):
    """A cell is one summary at one grid point: cell = point * summaries + summary."""

    shape: tuple[int, ...]  # grid points along each parameter; a tuple, so loops are unrolled
    bandwidth: float  # Scott's, in standard units
    cells: np.ndarray  # (cells, 6): mean, variance, nodes per unit z, node of z = 0, first, last
    nodes: np.ndarray  # the tabulated densities, end to end
    atom_start: np.ndarray  # (cells + 1,); a triangle has no atoms
    atoms: np.ndarray  # (atoms, 2): each distinct z, and its share of the runs
    refinement: int  # slices of the finer grid between two grid points
    mass: np.ndarray  # by cell of the finer grid; empty without renormalising


def build(
    samples: np.ndarray, support: tuple[float, float] | None, cache: PathLike | None = None
) -> Densities:
    """From summaries of shape (*grid, runs, summaries)."""
    (stored,) = map_chunks(_as_arrays, [(samples, support)], cache=cache, replay=False)
    fields: dict[str, Any] = {name: x if x.ndim else x.item() for name, x in stored.items()}
    return Densities(**fields)._replace(shape=samples.shape[:-2])


def _as_arrays(task: tuple[np.ndarray, tuple[float, float] | None]) -> Arrays:
    return {name: np.asarray(x) for name, x in _tabulate(*task)._asdict().items()}


def _tabulate(samples: np.ndarray, support: tuple[float, float] | None) -> Densities:
    *grid, runs, summaries = samples.shape
    bandwidth, shape = runs**-0.2, np.array(grid, np.int64)
    cells, nodes, atoms, start = [], [], [], 0
    for x in (column for point in samples.reshape(-1, runs, summaries) for column in point.T):
        values, counts = np.unique(x, return_counts=True)
        if len(values) == 1:
            sd, first, per_z = TRIANGLE_HALF_WIDTH / 6**0.5, -(6**0.5), 6**-0.5
            atoms.append(np.empty((0, 2)))
            nodes.append(np.array([0, 6**-0.5, 0]))
        else:
            sd, per_z = x.std(ddof=1), _NODES_PER_BANDWIDTH / bandwidth
            atoms.append(np.column_stack([(values - x.mean()) / sd, counts / runs]))
            first = atoms[-1][0, 0] - _TABLE_REACH * bandwidth
            nodes.append(_kernel_sums((atoms[-1][:, 0] - first) * per_z, counts / runs) / bandwidth)
        last = start + len(nodes[-1]) - 1
        cells.append((x.mean(), sd**2, per_z, start - first * per_z, start, last))
        start = last + 1
    densities = Densities(
        tuple(grid),
        bandwidth,
        np.array(cells),
        np.concatenate([*nodes, [0]], dtype=np.float32),
        np.cumsum([0, *map(len, atoms)], dtype=np.int64),
        np.concatenate(atoms),
        int(np.clip((_MASS_POINTS / np.prod(shape - 1)) ** (1 / len(shape)), 1, 1024)),
        np.empty(0, np.float32),
    )
    if support is None:
        return densities
    steps = np.arange(densities.refinement) / densities.refinement
    fractions = steps**2 / (steps**2 + (1 - steps) ** 2)  # closest where s changes fastest
    axes = [np.append(np.add.outer(np.arange(n - 1), fractions) / (n - 1), 1) for n in grid]
    units = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(grid))
    return densities._replace(mass=_masses(densities, units, summaries, *map(float, support)))


@outer
def _kernel_sums(centres: np.ndarray, shares: np.ndarray) -> np.ndarray:
    reach = _TABLE_REACH * _NODES_PER_BANDWIDTH
    density = np.zeros(int(centres[-1]) + reach + 2)
    for i, centre in enumerate(centres):
        for node in range(max(int(centre) - reach, 1), int(centre) + reach + 1):
            density[node] += shares[i] * math.exp(
                -0.5 * ((node - centre) / _NODES_PER_BANDWIDTH) ** 2
            )
    return density / math.sqrt(2 * math.pi)


@outer
def _masses(
    densities: Densities, units: np.ndarray, summaries: int, low: float, high: float
) -> np.ndarray:
    """The trapezoid integral over [low, high] of each mixture, before it is divided by s."""
    index, weight = corner_space(densities)
    out, cells = np.zeros((len(units), summaries), np.float32), densities.cells
    for i in range(len(units)):
        _locate(densities, units[i], summaries, index, weight)
        for k in range(summaries):
            mean, sd = _mean_and_sd(densities, index, weight, k)
            slices = math.ceil((high - low) / (MESH_STEP * max(1.0, sd / 50)))
            step = (high - low) / slices
            z_low, z_step = (low - mean) / sd, step / sd
            for corner in range(1 << len(densities.shape)):
                cell = np.uint64(index[0, corner] + k)
                z_start = (cells[cell, 4] - cells[cell, 3]) / cells[cell, 2]
                z_end = (cells[cell, 5] - cells[cell, 3]) / cells[cell, 2]
                first = max(int((z_start - z_low) / z_step), 0)
                total = -0.5 * _look_up(densities, cell, z_low)
                total -= 0.5 * _look_up(densities, cell, z_low + slices * z_step)
                for point in range(first, min(slices, int((z_end - z_low) / z_step)) + 1):
                    total += _look_up(densities, cell, z_low + point * z_step)
                out[i, k] += weight[0, corner] * total * step
    return out.ravel()


@outer
def log_densities(densities: Densities, unit: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The log density of each summary: row i is at grid position `unit[i]` and values `x[i]`."""
    index, weight = corner_space(densities)
    out = np.empty(x.shape)
    for i in range(len(x)):
        _locate(densities, unit[i], x.shape[1], index, weight)
        for k in range(x.shape[1]):
            factor, log_factor = _density(densities, index, weight, k, x[i, k])
            out[i, k] = math.log(factor) + log_factor
    return out


@inlined
def corner_space(densities: Densities) -> tuple[np.ndarray, np.ndarray]:
    """Room for the corners around a position: row 0 on the grid, row 1 on the finer grid."""
    corners = 1 << len(densities.shape)
    return np.empty((2, corners), np.int64), np.empty((2, corners))


@per_step
def log_likelihood(
    densities: Densities, unit: np.ndarray, x: np.ndarray, index: np.ndarray, weight: np.ndarray
) -> float:
    """Eq 3: the summaries are taken to be independent."""
    _locate(densities, unit, len(x), index, weight)
    product, total = 1.0, 0.0
    for k in range(len(x)):
        factor, log_factor = _density(densities, index, weight, k, x[k])
        product, total = product * factor, total + log_factor
        if not 1e-100 < product < 1e100:
            product, total = 1.0, total + math.log(product)
    return total + math.log(product)


@inlined
def _locate(
    densities: Densities, unit: np.ndarray, summaries: int, index: np.ndarray, weight: np.ndarray
) -> None:
    """The first cell and the weight of each corner around `unit`, a position in [0, 1]^d."""
    index[0, 0], index[1, 0], weight[0, 0], weight[1, 0] = 0, 0, 1.0, 1.0
    for axis in range(len(densities.shape)):
        gaps, fine = densities.shape[axis] - 1, densities.refinement
        below = min(int(unit[axis] * gaps), gaps - 1)
        fraction = unit[axis] * gaps - below
        place = fine * math.sqrt(fraction) / (math.sqrt(fraction) + math.sqrt(1 - fraction))
        part = min(int(place), fine - 1)
        for level, points, first, share in (
            (0, gaps + 1, below, fraction),
            (1, gaps * fine + 1, below * fine + part, place - part),
        ):
            for corner in range(1 << axis):
                other = corner + (1 << axis)
                index[level, corner] = index[level, corner] * points + first * summaries
                index[level, other] = index[level, corner] + summaries
                weight[level, other] = weight[level, corner] * share
                weight[level, corner] *= 1 - share


@inlined
def _mean_and_sd(
    densities: Densities, index: np.ndarray, weight: np.ndarray, k: int
) -> tuple[float, float]:
    mean = variance = 0.0
    for corner in range(1 << len(densities.shape)):
        mean += weight[0, corner] * densities.cells[np.uint64(index[0, corner] + k), 0]
        variance += weight[0, corner] * densities.cells[np.uint64(index[0, corner] + k), 1]
    return mean, math.sqrt(variance)


@inlined
def _density(
    densities: Densities, index: np.ndarray, weight: np.ndarray, k: int, x: float
) -> tuple[float, float]:
    """The interpolated density as a * exp(b), which spares a logarithm where b is 0."""
    mean, sd = _mean_and_sd(densities, index, weight, k)
    z, mixture, mass = (x - mean) / sd, 0.0, 0.0 if len(densities.mass) else sd
    for corner in range(1 << len(densities.shape)):
        mixture += weight[0, corner] * _look_up(densities, np.uint64(index[0, corner] + k), z)
        if len(densities.mass):
            mass += weight[1, corner] * densities.mass[np.uint64(index[1, corner] + k)]
    if mixture >= _EXACT_BELOW:
        return mixture / mass, 0.0
    return 1 / mass, _exact_log_mixture(densities, index, weight, k, z)


@inlined
def _look_up(densities: Densities, cell: np.uint64, z: float) -> float:
    cells, nodes = densities.cells, densities.nodes
    place = min(max(z * cells[cell, 2] + cells[cell, 3], cells[cell, 4]), cells[cell, 5])
    node = np.uint64(int(place))
    here, there = nodes[node], nodes[node + np.uint64(1)]
    return here + (place - np.floor(place)) * (there - here)


@per_step
def _exact_log_mixture(
    densities: Densities, index: np.ndarray, weight: np.ndarray, k: int, z: float
) -> float:
    top, total, h = -np.inf, 0.0, densities.bandwidth
    for corner in range(1 << len(densities.shape)):
        cell, share = index[0, corner] + k, weight[0, corner]
        for atom in range(densities.atom_start[cell], densities.atom_start[cell + 1]):
            exponent = -0.5 * ((z - densities.atoms[atom, 0]) / h) ** 2
            if share > 0 and exponent > top:
                total, top = total * math.exp(top - exponent), exponent
            if share > 0 and exponent > top - 40:
                total += share * densities.atoms[atom, 1] * math.exp(exponent - top)
    return top + math.log(total / (h * math.sqrt(2 * math.pi)))
