"""Two ways to hold the summaries of a training set, and to measure distances from them."""

import math

import numpy as np
from scipy import sparse

from calver.compute.compiling import compiled
from calver.compute.memory import fits_in_memory
from calver.core.arrays import blocks, squared_norms
from calver.core.summaries import cumulative
from calver.methods.trained.base import View

_BLOCK_VALUES = 500_000
_SAMPLE = 1000
_SPARSE_BELOW = 0.1  # share of counts that are not zero
_CENTRE_STEP = 1 / 16


class Dense:
    """A row for each run, of which `rows` are the places in the training set."""

    def __init__(self, data: np.ndarray, view: View) -> None:
        self._values, self.rows = _finite_summaries(data, view)
        self.centre = self.subsample(_SAMPLE).mean(axis=0)

    def subsample(self, most: int) -> np.ndarray:
        """Evenly spaced summaries."""
        return _evenly_spaced(self._values, most).astype(float)

    def projected(self, basis: np.ndarray) -> np.ndarray:
        """Each run's coordinates about the centre, and last its squared distance from it."""
        centred = (block - self.centre for block in _blocks(self._values))
        return np.block([[block @ basis, squared_norms(block)[:, None]] for block in centred])

    def squared_distances(self, runs: np.ndarray, query: np.ndarray) -> np.ndarray:
        return _squared_distances(self._values, runs, query)

    def all_squared_distances(self, queries: np.ndarray) -> np.ndarray:
        """Shape (queries, runs); exact for counts."""
        centre = self.centre if self._values.dtype.kind == "f" else self.centre.round()
        centred = queries - centre
        runs = (block - centre for block in _blocks(self._values))
        parts = [squared_norms(block) - 2 * (centred @ block.T) for block in runs]
        return np.hstack(parts) + squared_norms(centred)[:, None]


class RunningTotals:
    """As `Dense`, for the running totals of counts that are mostly zero. Only the others are kept.

    A count adds to every later total. So the product of the totals with any vector is the product
    of the counts with that vector's sums from the end. All of it is exact for whole numbers.
    """

    def __init__(self, data: np.ndarray) -> None:
        self._data = data
        self.rows = np.arange(len(data))

        self._counts = sparse.vstack([_without_zeros(block) for block in _blocks(data)])
        self._norms = _squared_norms_of_totals(
            self._counts.indptr, self._counts.indices, self._counts.data, data.shape[-1]
        )
        self.centre = (self.subsample(_SAMPLE).mean(axis=0) / _CENTRE_STEP).round() * _CENTRE_STEP

    @property
    def exact(self) -> bool:
        """Whether the totals are small enough for floats to hold their squares exactly."""
        return bool(self._norms.max() < 2**50 * _CENTRE_STEP**2)

    def subsample(self, most: int) -> np.ndarray:
        sample = _evenly_spaced(self._data, most)
        return cumulative(sample).reshape(len(sample), -1).astype(float)

    def projected(self, basis: np.ndarray) -> np.ndarray:
        along = self._products(self.rows, basis.T) - self.centre @ basis
        return np.column_stack([along, self.squared_distances(self.rows, self.centre)])

    def squared_distances(self, runs: np.ndarray, query: np.ndarray) -> np.ndarray:
        return self._between(runs, query[None])[0]

    def all_squared_distances(self, queries: np.ndarray) -> np.ndarray:
        return self._between(self.rows, queries)

    def _between(self, runs: np.ndarray, queries: np.ndarray) -> np.ndarray:
        squared = np.multiply(self._products(runs, queries).T, -2.0, order="C")
        squared += self._norms[runs]
        squared += squared_norms(queries)[:, None]
        return squared.clip(0, out=squared)

    def _products(self, runs: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        from_end = vectors.reshape(-1, *self._data.shape[1:])[..., ::-1].cumsum(axis=-1)[..., ::-1]
        return self._counts[runs] @ from_end.reshape(len(vectors), -1).T


def tabulate(data: np.ndarray, view: View) -> Dense | RunningTotals:
    """The summaries of these runs, in the form that suits them."""
    plain_totals = view.summary is cumulative and view.missing is None and view.row_axis is None
    counts = data.ndim > 1 and data.dtype.kind in "iu"
    if plain_totals and counts and np.mean(_evenly_spaced(data, _SAMPLE) != 0) < _SPARSE_BELOW:
        totals = RunningTotals(data)
        if totals.exact:
            return totals
    return Dense(data, view)


def _evenly_spaced(array: np.ndarray, most: int) -> np.ndarray:
    return array[:: math.ceil(len(array) / most)]


def _blocks(array: np.ndarray) -> list[np.ndarray]:
    size = max(1, _BLOCK_VALUES // array[0].size)
    return [array[rows] for rows in blocks(len(array), size)]


def _without_zeros(runs: np.ndarray) -> sparse.csr_matrix:
    places = np.flatnonzero(runs != 0)  # SciPy's own search takes several times as long
    shape = len(runs), runs[0].size
    return sparse.csr_matrix((runs.ravel()[places], divmod(places, shape[1])), shape, float)


def _finite_summaries(data: np.ndarray, view: View) -> tuple[np.ndarray, np.ndarray]:
    """The summaries without NaN, in the smallest type that holds them, and their rows in `data`."""
    table = np.empty((0, 0), np.int8)
    usable = []
    filled = 0
    for block in _blocks(data):
        rows = view(block).reshape(len(block), -1)
        usable.append(np.isfinite(rows).all(axis=1))
        rows = rows[usable[-1]]
        if not len(rows):  # failed runs have no shape of their own
            continue

        dtype: np.dtype = np.dtype(float)
        if rows.dtype.kind != "f":
            dtype = np.min_scalar_type(min(int(rows.min()), -int(rows.max()) - 1, -1))
        dtype = np.promote_types(table.dtype, dtype)
        if dtype != table.dtype or not filled:
            fits_in_memory("the summaries", len(data) * rows.shape[1] * dtype.itemsize)
            table = table.astype(dtype) if filled else np.empty((len(data), rows.shape[1]), dtype)
        table[filled : filled + len(rows)] = rows
        filled += len(rows)

    if not filled:
        raise ValueError("every training run has NaN or infinite values in its summary")
    return table[:filled], np.flatnonzero(np.concatenate(usable))


@compiled(nogil=True, fastmath={"reassoc"})
def _squared_distances(table: np.ndarray, rows: np.ndarray, query: np.ndarray) -> np.ndarray:
    out = np.empty(len(rows))
    for i, row in enumerate(rows):
        total = 0.0
        for j in range(len(query)):
            total += (table[row, j] - query[j]) ** 2
        out[i] = total
    return out


@compiled(nogil=True)
def _squared_norms_of_totals(
    starts: np.ndarray, places: np.ndarray, counts: np.ndarray, steps: int
) -> np.ndarray:
    """Of each run's totals, which start again in each series of `steps` entries."""
    norms = np.zeros(len(starts) - 1)
    for row in range(len(norms)):
        total = 0.0
        series_end = 0
        for entry in range(starts[row], starts[row + 1]):
            if places[entry] >= series_end:
                total = 0.0
                series_end = (places[entry] // steps + 1) * steps
            norms[row] += ((total + counts[entry]) ** 2 - total**2) * (series_end - places[entry])
            total += counts[entry]
    return norms
