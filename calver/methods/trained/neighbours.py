"""Exact nearest neighbours among many long summaries.

Each summary has a short sketch: its first principal components, and the length of what they leave.
The distance between two sketches never exceeds the true distance. So one small matrix product
rules out most runs, and only the rest are measured exactly.
"""

import numpy as np

from calver.core.arrays import squared_norms
from calver.methods.diagnostics import FarFromSimulations as FarFromSimulations  # a released path
from calver.methods.trained.base import View
from calver.methods.trained.tables import tabulate

_COMPONENTS = 31
_SAMPLE = 1000
_PROBES = 200


class Neighbours:
    """The summaries of a training set, searchable by Euclidean distance.

    Parameters
    ----------
    data : ndarray
        A stack of runs.
    view : View
        What makes their summaries.

    Attributes
    ----------
    rows : ndarray
        The places in `data` of the runs whose summaries are finite. Only those are searched.
    """

    def __init__(self, data: np.ndarray, view: View) -> None:
        self.view = view
        self.data_shape = data.shape[1:]
        self.table = tabulate(data, view)
        self.rows = self.table.rows

        self._basis = _principal_axes(self.table.subsample(_SAMPLE) - self.table.centre)
        self._sketches = _with_remainder(self.table.projected(self._basis))
        self._norms = squared_norms(self._sketches)
        self._probes = self.table.subsample(_PROBES)
        self._gaps: dict[int, float] = {}

    def __len__(self) -> int:
        return len(self.rows)

    def __repr__(self) -> str:
        return f"Neighbours({len(self):,} runs)"

    def is_usual_gap(self, distance: float) -> bool:
        """Whether any of a sample of the runs lies this far from its own nearest neighbour."""
        for i, probe in enumerate(self._probes):
            if i not in self._gaps:
                self._gaps[i] = self.nearest(probe, 2, np.random.default_rng(0))[1][-1]
            if self._gaps[i] >= distance:
                return True
        return False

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
        """How these runs differ from the query, along the first principal axes."""
        sketches = self._sketches[np.searchsorted(self.rows, rows)]
        return (sketches - self._sketch(query))[:, :-1][:, : _COMPONENTS // 2]

    def nearest(
        self, query: np.ndarray, k: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """The indices and distances of the `k` nearest runs, in order; ties fall at random."""
        query = query.astype(float)
        k = min(k, len(self))
        sketch = self._sketch(query)

        # The factor allows for rounding, so that the bound holds in floating point.
        lower_bounds = (1 - 1e-6) * (self._norms + sketch @ sketch) - self._sketches @ (2 * sketch)
        likely = np.flatnonzero(lower_bounds <= _kth_smallest(lower_bounds, k))
        squared = self.table.squared_distances(likely, query)

        # Any other run whose bound is within the kth of those distances may be nearer.
        lower_bounds[likely] = np.inf
        possible = np.flatnonzero(lower_bounds <= _kth_smallest(squared, k))
        squared = np.append(squared, self.table.squared_distances(possible, query))
        found = np.append(likely, possible)

        # Shuffling just the contenders, in index order, keeps the result free of rounding.
        close = np.flatnonzero(squared <= _kth_smallest(squared, k))
        close = close[np.argsort(found[close])]
        best = close[ranking(squared[close], rng)[:k]]
        return self.rows[found[best]], np.sqrt(squared[best])

    def _sketch(self, query: np.ndarray) -> np.ndarray:
        centred = query - self.table.centre
        return _with_remainder(np.append(centred @ self._basis, centred @ centred))


def _kth_smallest(values: np.ndarray, k: int) -> float:
    return np.partition(values, k - 1)[k - 1]


def _with_remainder(projected: np.ndarray) -> np.ndarray:
    """Coordinates along the principal axes, and in place of the squared length, what is left."""
    remainder = projected[..., -1] - squared_norms(projected[..., :-1])
    projected[..., -1] = np.sqrt(remainder.clip(0))
    return projected


def ranking(distances: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Indices from nearest to farthest, with ties in random order."""
    order = rng.permutation(len(distances))
    return order[np.argsort(distances[order], kind="stable")]


def _principal_axes(centred: np.ndarray) -> np.ndarray:
    """An orthonormal basis near the first principal components, by subspace iteration."""
    basis = np.random.default_rng(0).normal(size=(centred.shape[1], _COMPONENTS))
    for _ in range(3):
        basis = np.linalg.qr(centred.T @ np.linalg.qr(centred @ basis)[0])[0]
    return basis
