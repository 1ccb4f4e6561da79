"""Could the model have made these data? They are ranked among prior runs by how odd they look.

The data are row 0 of the stack, and every step treats all rows alike. So if they come from the
model, their rank is uniform, however crude the scores are.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from sklearn.neighbors import NearestNeighbors

from calver.checks.fit.layout import Columns, amount
from calver.checks.fit.ranking import p_values
from calver.checks.fit.scale import Scale

_NEIGHBOURS = 20
_STRETCHES = (2, 3, 5, 8, 13, 21)
_LONGEST_CYCLE = 15
_LEVELS = 12  # sizes of value, each with a noise of its own


class Oddity(NamedTuple):
    """One way in which the data are unlike the model's runs.

    Attributes
    ----------
    kind : str
        Such as "spike", "step" or "weekday".
    p_value : float
        It allows for all the other kinds that were sought.
    detail : str
        What is odd and where, in words.
    columns : ndarray
        The places in the flattened data that it concerns, if it has any.
    """

    kind: str
    p_value: float
    detail: str
    columns: np.ndarray


class Misfit(NamedTuple):
    p_value: float
    oddities: list[Oddity]  # those that reject the model
    far: Oddity  # where the nearest runs differ most, whether or not that rejects it
    distance_p: float  # the share of rows that lie as far from their nearest


class _Score(NamedTuple):
    kind: str
    values: np.ndarray  # for each row
    detail: str  # about row 0
    places: np.ndarray = np.empty(0, int)


def misfit(rows: np.ndarray, columns: Columns, level: float) -> Misfit:
    """A p-value of `level` or less rejects the model."""
    residuals = _Residuals(rows, columns)
    scores = [_impossible(rows, columns), *residuals.scores()]
    each = p_values(np.column_stack([score.values for score in scores])).tolist()
    found = {
        score.kind: Oddity(score.kind, p, score.detail, score.places)
        for score, p in zip(scores, each, strict=True)
    }

    # One fault trips several scores, so of those that overlap only the oddest is kept. A shape is
    # the vaguest, and comes last.
    kept: list[Oddity] = []
    for oddity in sorted(found.values(), key=lambda x: (x.kind == "shape", x.p_value)):
        repeats = any(np.isin(other.columns, oddity.columns).any() for other in kept)
        if oddity.p_value <= level and not repeats:
            kept.append(oddity)
    distance = residuals.distance.round(7)
    return Misfit(min(each), kept, found["far"], float(np.mean(distance >= distance[0])))


def _impossible(rows: np.ndarray, columns: Columns) -> _Score:
    """Values of a kind that no other row has."""
    usual = np.median(rows, axis=0)
    differs = ~np.isclose(rows, usual, 1e-9, 0)
    negative = rows < 0
    fractional = rows % 1 != 0
    alone = {
        "is {usual} in every run": differs & (differs.sum(axis=0) == 1),
        "is negative in no run": negative & (negative.any(axis=1).sum() == 1),
        "is a whole number in every run": fractional & (fractional.any(axis=1).sum() == 1),
    }
    count = np.any(list(alone.values()), axis=0).sum(axis=1)

    rule, marks = max(alone.items(), key=lambda item: item[1][0].sum())
    at = int(marks[0].argmax())
    detail = (
        f"The value for {columns.where(at)} {rule.format(usual=amount(usual[at]))}, "
        f"but is {rows[0, at]:g}."
    )
    return _Score("impossible", count, detail, np.flatnonzero(marks[0]))


class _Residuals:
    """Each row less the mean row, r, with the noise to expect in each entry.

    A pattern h is sought by generalised least squares, h' P r, where P is the inverse covariance of
    the rows. That discounts whatever a change of parameters could explain.
    """

    def __init__(self, rows: np.ndarray, columns: Columns) -> None:
        n, size = rows.shape
        self.observed = rows[0]
        self.columns = columns
        self.scale = Scale(rows, columns.groups)
        self.scaled = self.scale(rows)
        self.r = self.scaled - self.scaled.mean(axis=0)

        k = min(_NEIGHBOURS, max(n // 4, 1))
        self.distance, self.nearest = _neighbours(self.scaled, k)
        self.local_mean = np.add.reduce([self.scaled[column] for column in self.nearest.T]) / k

        eigenvalues, eigenvectors = np.linalg.eigh(self.r.T @ self.r / n)
        ridge = (0.01 + size / n) * np.median(eigenvalues[-n + 1 :]) + 1e-6
        self.precision = eigenvectors / (eigenvalues + ridge) @ eigenvectors.T
        if columns.in_series:
            self.variance, self.noise = self._noise()

    def scores(self) -> Iterator[_Score]:
        columns = self.columns
        patterns = _patterns(columns)
        spans = patterns.get("stretch", patterns["spike"])

        def unlike(kind: str, values: np.ndarray, match: np.ndarray, opening: str) -> _Score:
            gaps = (self.scaled[0] - match) @ spans / spans.sum(axis=0) ** 0.5
            places = np.flatnonzero(spans[:, np.abs(gaps).argmax()])
            return _Score(kind, values, f"{opening} {self._against(kind, places, match)}", places)

        yield unlike("far", self.distance, self.local_mean[0], "No run comes close.")
        blend = _blended(self.scaled, self.nearest)
        error = np.mean((self.scaled - blend) ** 2, axis=1) + 1e-9
        error /= error[self.nearest].mean(axis=1)
        yield unlike("shape", error, blend[0], "No run has this shape.")

        for kind, shapes in patterns.items():
            sizes, z = self._least_squares(shapes)
            best = np.abs(z[0]).argmax()
            places = np.flatnonzero(shapes[:, best])
            detail = self._against(kind, places, self.scaled[0] - sizes[best] * shapes[:, best])
            yield _Score(kind, np.abs(z).max(axis=1), detail, places)

        if columns.in_time:
            yield self._cycle()
        if columns.in_series:
            logs = np.log(self.noise + 1e-3)
            for kind, signed in (("rough", logs), ("smooth", -logs)):
                whose = columns.of(columns.groups[signed[0].argmax()][0])
                detail = f"The values{whose} are {kind}er than those of runs of their size."
                yield _Score(kind, signed.max(axis=1), detail)

    def _noise(self) -> tuple[np.ndarray, np.ndarray]:
        """The variance of each entry, and how noisy each row's series are against the others'."""
        given_the_rest = self.r @ self.precision / np.diag(self.precision)
        variance = np.empty(self.r.shape)
        relative = np.empty((len(self.r), len(self.columns.groups)))
        for g, group in enumerate(self.columns.groups):
            squares = given_the_rest[:, group] ** 2
            level = self.local_mean[:, group].round(7)
            edges = np.quantile(level, np.arange(1, _LEVELS) / _LEVELS)
            bins = np.searchsorted(edges, level).ravel()
            by_level = np.bincount(bins, squares.ravel()) / np.bincount(bins).clip(1)
            expected = by_level[bins].reshape(squares.shape) + 0.05 * squares.mean() + 1e-12

            # Roots, so that the few days of a fault do not pass for a noisy series.
            noise = np.mean(np.sqrt(squares / expected), axis=1) ** 2 + 1e-12
            relative[:, g] = noise / noise.mean()
            variance[:, group] = 0.8 * expected * (relative[:, [g]] + 0.05)
        return variance, relative

    def _least_squares(self, patterns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each pattern's size in row 0, and its z-score in every row."""
        weights = self.precision @ patterns
        z = self.r @ weights
        sizes = z[0] / (np.sum(patterns * weights, axis=0) + 1e-300)
        if self.columns.in_series:
            # Part of a pattern's scatter is each row's own noise; the rest comes from the prior.
            noise = self.variance @ weights**2
            z /= np.sqrt(noise + np.maximum(z.var(axis=0) - noise.mean(axis=0), 0) + 1e-300)
        return sizes, z / (z.std(axis=0) + 1e-6)

    def _cycle(self) -> _Score:
        """The highest peak of any series' periodogram."""
        columns = self.columns
        peaks = []
        frequencies = []  # of row 0's peaks
        for group in columns.groups:
            steps = columns.positions[group] // columns.width
            slowest = np.clip(2 / (np.ptp(steps) + 1), 1 / _LONGEST_CYCLE, 0.5)
            rates = np.linspace(0.5, slowest, len(group))
            angles = 2 * np.pi * np.outer(steps, rates) + np.pi / 4
            waves = np.zeros((2, len(columns.positions), len(rates)))
            waves[:, group] = np.cos(angles), np.sin(angles)
            power = sum(self._least_squares(wave)[1] ** 2 for wave in waves)
            peaks.append(np.max(power, axis=1))
            frequencies.append(rates[np.argmax(power, axis=1)[0]])

        g = np.argmax(peaks, axis=0)[0]
        period = round(columns.step / frequencies[g], 1)
        detail = (
            f"The values{columns.of(columns.groups[g][0])} rise and fall about every "
            f"{amount(period)} {columns.unit}s, in a way that runs do not."
        )
        return _Score("cycle", np.max(peaks, axis=0), detail)

    def _against(self, kind: str, places: np.ndarray, expected: np.ndarray) -> str:
        """The data at these places against the `expected` scaled row, in words."""
        columns = self.columns
        place = columns.where(places[0], places[-1])
        if kind == "step" and places[0] not in [group[0] for group in columns.groups]:
            place += ", after a sudden step,"
        if kind == "weekday":
            place = columns.weekdays(places)

        seen = self.observed[places].sum()
        due = self.scale.undo(expected)[places].sum()
        source = "the nearest runs have" if kind == "far" else "the rest of the data suggest"
        subject = f"value for {place} is" if len(places) == 1 else f"values for {place} add up to"
        return f"The {subject} {amount(seen)}, where {source} about {amount(due)}."


def _neighbours(rows: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean distance to the k nearest, and those. Sorting keeps ties from favouring row 0."""
    rows = (rows - np.median(rows, axis=0)).round(6)
    order = np.lexsort(rows.T)
    search = NearestNeighbors(n_neighbors=k, algorithm="brute").fit(rows[order])
    distances, nearest = search.kneighbors()
    back = np.argsort(order)
    return distances.mean(axis=1)[back], order[nearest[back]]


def _blended(rows: np.ndarray, nearest: np.ndarray) -> np.ndarray:
    """Each row's best match among blends of its neighbours, which follow a curved model locally."""
    blends = np.empty(rows.shape)
    for part in np.array_split(np.arange(len(rows)), len(rows) // 100 + 1):
        others = rows[nearest[part]]
        mean = others.mean(axis=1, keepdims=True)
        others = others - mean

        gram = others @ others.swapaxes(1, 2)
        ridge = 0.03 * np.trace(gram, axis1=1, axis2=2)[:, None, None] + 1e-9
        target = others @ (rows[part, None] - mean).swapaxes(1, 2)
        weights = np.linalg.solve(gram + ridge * np.eye(nearest.shape[1]), target)
        blends[part] = (mean + weights.swapaxes(1, 2) @ others)[:, 0]
    return blends


def _patterns(columns: Columns) -> dict[str, np.ndarray]:
    """By kind, a column for each shape that a fault of reporting could have."""
    place = np.arange(len(columns.positions))
    if not columns.in_series:
        return {"spike": np.eye(len(place))}

    series = columns.series[:, None]
    ahead = place[:, None] - place
    onwards = (series == columns.series) & (ahead >= 0)
    each = series == np.unique(series)
    remaining = onwards.sum(axis=0) - 1
    found = {
        "spike": [ahead == 0],
        "stretch": [(onwards & (ahead < days))[:, :: days // 4 + 1] for days in _STRETCHES],
        "step": [onwards],
        "end": [each * (1 - remaining[:, None] / days).clip(0) ** 2 for days in (1, *_STRETCHES)],
    }
    if columns.unit == "day" and columns.step == 1 and len(columns.clock) >= 14:
        weeks = [(columns.positions - first) % 7 < days for first in range(7) for days in (1, 2, 3)]
        found["weekday"] = [each & week[:, None] for week in weeks]
    stacks = {kind: np.hstack(parts, dtype=float) for kind, parts in found.items()}
    return {kind: stack[:, stack.any(axis=0)] for kind, stack in stacks.items()}
