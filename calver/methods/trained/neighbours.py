"""Exact nearest neighbours among many long summaries."""

import numpy as np

from calver.compute.compiling import compiled
from calver.compute.memory import fits_in_memory
from calver.core.inputs.data_sets import failed_rows
from calver.methods.doubts import FarFromSimulations as FarFromSimulations  # a released path
from calver.methods.trained.base import View

_BLOCK_VALUES = 500_000
_COMPONENTS = 31
_PROBES = 200


class Neighbours:
    """The summaries of a training set, searchable by Euclidean distance.

    Distance in a projection never exceeds the true distance. So one small matrix product rules
    out most runs, and the rest are measured exactly.
    """

    def __init__(self, data: np.ndarray, view: View) -> None:
        self.view, self.data_shape = view, data.shape[1:]
        self.table, self.rows = _finite_summaries(data, view)
        sample = self.table[:: -(-len(self.table) // 1000)].astype(float)
        self._centre = sample.mean(axis=0)
        self._basis = _main_directions(sample - self._centre)
        self._sketches = np.concatenate([self._sketch(block) for block in _blocks(self.table)])
        self._norms = np.einsum("ij,ij->i", self._sketches, self._sketches)
        rng = np.random.default_rng(0)
        probes = self.table[:: -(-len(self.table) // _PROBES)]
        # How far a simulation itself can lie from its nearest neighbour.
        self.loneliest = max(self.nearest(row, 2, rng)[1][-1] for row in probes)

    def __len__(self) -> int:
        return len(self.table)

    def summarised(self, data: np.ndarray) -> np.ndarray:
        """A stack of data sets as rows like those of the table."""
        if data.shape[1:] != self.data_shape:
            raise ValueError(
                f"data has shape {data.shape[1:]}; it must be like one run, {self.data_shape}"
            )
        rows = self.view(data).reshape(len(data), -1).astype(float)
        if not np.isfinite(rows).all():
            raise ValueError(
                "the data's summary holds NaN or infinite values; leave those sets out"
            )
        return rows

    def offsets(self, rows: np.ndarray, query: np.ndarray) -> np.ndarray:
        """How these runs differ from the query, along the first main directions."""
        sketches = self._sketches[np.searchsorted(self.rows, rows)]
        return (sketches - self._sketch(query[None]))[:, :-1][:, : _COMPONENTS // 2]

    def nearest(
        self, query: np.ndarray, k: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """The indices and distances of the `k` nearest runs, in order; ties fall at random."""
        query, k = query.astype(float), min(k, len(self))
        sketch = self._sketch(query[None])[0]
        # The factor leaves room for rounding, so that the bound holds in floating point.
        at_least = (1 - 1e-6) * (self._norms + sketch @ sketch) - self._sketches @ (2 * sketch)
        likely = np.flatnonzero(at_least <= np.partition(at_least, k - 1)[k - 1])
        squared = _squared_distances(self.table, likely, query)
        at_least[likely] = np.inf
        possible = np.flatnonzero(at_least <= np.partition(squared, k - 1)[k - 1])
        squared = np.append(squared, _squared_distances(self.table, possible, query))
        found = np.append(likely, possible)
        # Shuffling just the contenders, in index order, keeps the result free of rounding.
        close = np.flatnonzero(squared <= np.partition(squared, k - 1)[k - 1])
        close = close[np.argsort(found[close])]
        best = close[ranking(squared[close], rng)[:k]]
        return self.rows[found[best]], np.sqrt(squared[best])

    def all_squared_distances(self, queries: np.ndarray) -> np.ndarray:
        """Shape (queries, runs), by blocked matrix products; exact for counts."""
        dtype: np.dtype
        width, dtype, centre = self.table.shape[1], np.dtype(float), self._centre.round()
        if self.table.dtype.kind == "f":
            centre = self._centre
        elif self.table.dtype == np.int8 and np.array_equal(
            queries, queries.clip(-128, 127).round()
        ):
            # Sums of 1,024 such products stay within what float32 holds exactly.
            width, dtype, centre = 1024, np.dtype(np.float32), 0 * centre
        left, centre = (queries - centre).astype(dtype), centre.astype(dtype)
        squared = np.zeros((len(queries), len(self)))
        for start in range(0, len(self), 1024):
            out = squared[:, start : start + 1024]
            for column in range(0, len(centre), width):
                columns = slice(column, column + width)
                right = self.table[start : start + 1024, columns].astype(dtype)
                right -= centre[columns]
                out += np.einsum("ij,ij->i", right, right)
                out -= (2 * left[:, columns]) @ right.T
        squared += np.einsum("ij,ij->i", left, left, dtype=float)[:, None]
        return squared

    def _sketch(self, rows: np.ndarray) -> np.ndarray:
        """Coordinates along the main directions, and the length of what is left."""
        centred = rows - self._centre
        along = centred @ self._basis
        left = np.einsum("ij,ij->i", centred, centred) - np.einsum("ij,ij->i", along, along)
        return np.column_stack([along, np.sqrt(left.clip(0))])


def ranking(distances: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Indices from nearest to farthest, with ties in random order."""
    shuffled, bits = rng.permutation(len(distances)), len(distances).bit_length()
    if distances.max() < 2 ** (62 - bits) and (distances == (whole := distances.astype(int))).all():
        # The same order as below, by a sort of plain integers that is several times faster.
        return shuffled[np.sort(whole[shuffled] << bits | np.arange(len(whole))) % (1 << bits)]
    return shuffled[np.argsort(distances[shuffled], kind="stable")]


def _blocks(array: np.ndarray) -> list[np.ndarray]:
    size = max(1, _BLOCK_VALUES // array[0].size)
    return [array[start : start + size] for start in range(0, len(array), size)]


def _finite_summaries(data: np.ndarray, view: View) -> tuple[np.ndarray, np.ndarray]:
    """The summaries without NaN, in the smallest type that holds them, and their rows in `data`."""
    table, usable, filled = np.empty((0, 0), np.int8), [], 0
    dtype: np.dtype
    for block in _blocks(data):
        rows = view(block).reshape(len(block), -1)
        if failed_rows(rows).all():  # then they have no shape of their own
            usable.append(np.zeros(len(rows), bool))
            continue
        if rows.dtype.kind == "f":
            usable.append(np.isfinite(rows).all(axis=1))
            rows, dtype = rows[usable[-1]], np.dtype(float)
        else:
            usable.append(np.ones(len(rows), bool))
            dtype = np.min_scalar_type(min(int(rows.min()), -int(rows.max()) - 1, -1))
        dtype = np.promote_types(table.dtype, dtype)
        if dtype != table.dtype or not table.size:
            fits_in_memory("the summaries", len(data) * rows.shape[1] * dtype.itemsize)
            narrow, table = table, np.empty((len(data), rows.shape[1]), dtype)
            if filled:
                table[:filled] = narrow[:filled]
        table[filled : filled + len(rows)] = rows
        filled += len(rows)
    if not filled:
        raise ValueError("every training run has NaN or infinite values in its summary")
    return table[:filled], np.flatnonzero(np.concatenate(usable))


def _main_directions(centred: np.ndarray) -> np.ndarray:
    """An orthonormal basis near the first principal components, by subspace iteration."""
    basis = np.random.default_rng(0).normal(size=(centred.shape[1], _COMPONENTS))
    for _ in range(3):
        basis = np.linalg.qr(centred.T @ np.linalg.qr(centred @ basis)[0])[0]
    return basis


@compiled(nogil=True, fastmath={"reassoc"})
def _squared_distances(table: np.ndarray, rows: np.ndarray, query: np.ndarray) -> np.ndarray:
    out = np.empty(len(rows))
    for i, row in enumerate(rows):
        total = 0.0
        for j in range(len(query)):
            total += (table[row, j] - query[j]) ** 2
        out[i] = total
    return out
