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
from calver.methods.likelihood.grid import mesh

TRIANGLE_HALF_WIDTH = 0.5  # stands in for the KDE of a summary that never varies
MESH_STEP = 0.5  # of the trapezoid rule with which the authors renormalise
LEFT_OUT = math.inf  # marks a summary that does not count; the compiled loops assume no NaN
_NODES_PER_BANDWIDTH = 32
_TABLE_REACH = 9  # bandwidths
_EXACT_BELOW = 1e-9  # smaller densities are summed from the runs, in logs
_MASS_POINTS = 100_000

nogil = compiled(nogil=True, error_model="numpy")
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
    fields: dict[str, Any] = {name: x[()] for name, x in stored.items()}  # 0-d arrays as numbers
    return Densities(**fields)._replace(shape=samples.shape[:-2])


def _as_arrays(task: tuple[np.ndarray, tuple[float, float] | None]) -> Arrays:
    return {name: np.asarray(x) for name, x in _tabulate(*task)._asdict().items()}


def _tabulate(samples: np.ndarray, support: tuple[float, float] | None) -> Densities:
    *grid, runs, summaries = samples.shape
    bandwidth = runs**-0.2
    cells = []
    nodes = []
    atoms = []
    start = 0
    for point in samples.reshape(-1, runs, summaries):
        for x in point.T:
            values, counts = np.unique(x, return_counts=True)
            if len(values) == 1:  # a triangle, which in standard units spans ±√6
                sd = TRIANGLE_HALF_WIDTH / 6**0.5
                first_z = -(6**0.5)
                nodes_per_z = 6**-0.5
                atoms.append(np.empty((0, 2)))
                nodes.append(np.array([0, 6**-0.5, 0]))
            else:
                sd = x.std(ddof=1)
                z = (values - x.mean()) / sd
                first_z = z[0] - _TABLE_REACH * bandwidth
                nodes_per_z = _NODES_PER_BANDWIDTH / bandwidth
                atoms.append(np.column_stack([z, counts / runs]))
                nodes.append(_kernel_sums((z - first_z) * nodes_per_z, counts / runs) / bandwidth)
            last = start + len(nodes[-1]) - 1
            cells.append((x.mean(), sd**2, nodes_per_z, start - first_z * nodes_per_z, start, last))
            start = last + 1

    refinement = (_MASS_POINTS / np.prod(np.subtract(grid, 1))) ** (1 / len(grid))
    densities = Densities(
        tuple(grid),
        bandwidth,
        np.array(cells),
        np.concatenate([*nodes, [0]], dtype=np.float32),
        np.cumsum([0, *map(len, atoms)], dtype=np.int64),
        np.concatenate(atoms),
        int(np.clip(refinement, 1, 1024)),
        np.empty(0, np.float32),
    )
    if support is None:
        return densities

    steps = np.arange(densities.refinement) / densities.refinement
    fractions = steps**2 / (steps**2 + (1 - steps) ** 2)  # closest where s changes fastest
    axes = [np.append(np.add.outer(np.arange(n - 1), fractions) / (n - 1), 1) for n in grid]
    return densities._replace(mass=_masses(densities, mesh(axes), summaries, *map(float, support)))


@nogil
def _kernel_sums(centres: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """A Gaussian KDE at nodes 0, 1, 2 and so on, in which units `centres` are given."""
    reach = _TABLE_REACH * _NODES_PER_BANDWIDTH
    density = np.zeros(int(centres[-1]) + reach + 2)
    for i, centre in enumerate(centres):
        for node in range(max(int(centre) - reach, 1), int(centre) + reach + 1):
            density[node] += shares[i] * math.exp(
                -0.5 * ((node - centre) / _NODES_PER_BANDWIDTH) ** 2
            )
    return density / math.sqrt(2 * math.pi)


@nogil
def _masses(
    densities: Densities, units: np.ndarray, summaries: int, low: float, high: float
) -> np.ndarray:
    """The trapezoid integral over [low, high] of each mixture, before it is divided by s."""
    index, weight = corner_buffers(densities)
    cells = densities.cells
    out = np.zeros((len(units), summaries), np.float32)
    for i in range(len(units)):
        _locate(densities, units[i], summaries, index, weight)
        for k in range(summaries):
            mean, sd = _mean_and_sd(densities, index, weight, k)
            slices = math.ceil((high - low) / (MESH_STEP * max(1.0, sd / 50)))
            step = (high - low) / slices
            z_low = (low - mean) / sd
            z_step = step / sd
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


@nogil
def log_densities(densities: Densities, unit: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The log density of each summary: row i is at grid position `unit[i]` and values `x[i]`."""
    index, weight = corner_buffers(densities)
    out = np.empty(x.shape)
    for i in range(len(x)):
        _locate(densities, unit[i], x.shape[1], index, weight)
        for k in range(x.shape[1]):
            factor, log_factor = _density(densities, index, weight, k, x[i, k])
            out[i, k] = math.log(factor) + log_factor
    return out


@inlined
def corner_buffers(densities: Densities) -> tuple[np.ndarray, np.ndarray]:
    """Arrays for the corners around a position: row 0 on the grid, row 1 on the finer grid."""
    corners = 1 << len(densities.shape)
    return np.empty((2, corners), np.int64), np.empty((2, corners))


@per_step
def log_likelihood(
    densities: Densities, unit: np.ndarray, x: np.ndarray, index: np.ndarray, weight: np.ndarray
) -> float:
    """Eq 3: the summaries are taken to be independent."""
    _locate(densities, unit, len(x), index, weight)
    product = 1.0
    total = 0.0
    for k in range(len(x)):
        factor, log_factor = _density(densities, index, weight, k, x[k])
        product *= factor
        total += log_factor
        if not 1e-100 < product < 1e100:
            total += math.log(product)
            product = 1.0
    return total + math.log(product)


@inlined
def _locate(
    densities: Densities, unit: np.ndarray, summaries: int, index: np.ndarray, weight: np.ndarray
) -> None:
    """The first cell and the weight of each corner around `unit`, a position in [0, 1]^d."""
    index[0, 0] = index[1, 0] = 0
    weight[0, 0] = weight[1, 0] = 1.0
    fine = densities.refinement
    for axis in range(len(densities.shape)):
        gaps = densities.shape[axis] - 1
        below = min(int(unit[axis] * gaps), gaps - 1)
        fraction = unit[axis] * gaps - below
        place = fine * math.sqrt(fraction) / (math.sqrt(fraction) + math.sqrt(1 - fraction))
        part = min(int(place), fine - 1)

        # Each corner so far becomes two: below and above along this axis.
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
    if x == LEFT_OUT:
        return 1.0, 0.0
    mean, sd = _mean_and_sd(densities, index, weight, k)
    z = (x - mean) / sd
    mixture = 0.0
    mass = 0.0 if len(densities.mass) else sd
    for corner in range(1 << len(densities.shape)):
        mixture += weight[0, corner] * _look_up(densities, np.uint64(index[0, corner] + k), z)
        if len(densities.mass):
            mass += weight[1, corner] * densities.mass[np.uint64(index[1, corner] + k)]
    if mixture >= _EXACT_BELOW:
        return mixture / mass, 0.0
    return 1 / mass, _exact_log_mixture(densities, index, weight, k, z)


@inlined
def _look_up(densities: Densities, cell: np.uint64, z: float) -> float:
    """A cell's tabulated density at z, linear between nodes."""
    cells = densities.cells
    place = min(max(z * cells[cell, 2] + cells[cell, 3], cells[cell, 4]), cells[cell, 5])
    node = np.uint64(int(place))
    here = densities.nodes[node]
    there = densities.nodes[node + np.uint64(1)]
    return here + (place - np.floor(place)) * (there - here)


@per_step
def _exact_log_mixture(
    densities: Densities, index: np.ndarray, weight: np.ndarray, k: int, z: float
) -> float:
    """The log of the mixture at z, summed from the runs by a running log-sum-exp."""
    top = -np.inf
    total = 0.0
    h = densities.bandwidth
    for corner in range(1 << len(densities.shape)):
        cell = index[0, corner] + k
        share = weight[0, corner]
        for atom in range(densities.atom_start[cell], densities.atom_start[cell + 1]):
            exponent = -0.5 * ((z - densities.atoms[atom, 0]) / h) ** 2
            if share > 0 and exponent > top:
                total *= math.exp(top - exponent)
                top = exponent
            if share > 0 and exponent > top - 40:
                total += share * densities.atoms[atom, 1] * math.exp(exponent - top)
    return top + math.log(total / (h * math.sqrt(2 * math.pi)))
