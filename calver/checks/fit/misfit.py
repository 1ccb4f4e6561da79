"""Could the model have made these data? They are ranked among prior runs by how odd they look.

The data are row 0 of the stack, and every step treats all rows alike. So if they come from the
model, their rank is uniform, however crude the scores are.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from sklearn.neighbors import NearestNeighbors

from calver.checks.fit.layout import Layout, Scale, amount
from calver.checks.fit.ranking import p_values

_NEIGHBOURS = 20
_STRETCHES = (2, 3, 5, 8, 13, 21)
_LONGEST_CYCLE = 15
_LEVELS = 12  # sizes of value, each with a noise of its own


class Oddity(NamedTuple):
    """`columns` are those of the layout that it concerns, if it has a place."""

    kind: str
    p_value: float
    detail: str
    columns: np.ndarray


class Misfit(NamedTuple):
    p_value: float
    oddities: list[Oddity]  # the oddest first
    distance_p: float  # the share of rows that lie as far from their nearest


class _Score(NamedTuple):
    kind: str
    values: np.ndarray
    detail: str
    columns: np.ndarray = np.empty(0, int)


def misfit(rows: np.ndarray, layout: Layout) -> Misfit:
    residuals = _Residuals(rows, layout)
    distance = residuals.distance
    scores = [_impossible(rows, layout), *residuals.scores()]
    # Rounding errors differ from row to row, and must not split ties.
    p_value, each = p_values(np.column_stack([score.values for score in scores]).round(7))
    found = [
        Oddity(s.kind, float(p), s.detail, s.columns) for s, p in zip(scores, each, strict=True)
    ]
    far = np.mean(distance.round(7) >= distance[0].round(7))
    return Misfit(p_value, sorted(found, key=lambda oddity: oddity.p_value), float(far))


def _impossible(rows: np.ndarray, layout: Layout) -> _Score:
    """Values of a kind that no other row has."""
    usual = np.median(rows, axis=0)
    differs, negative, broken = ~np.isclose(rows, usual, 1e-9, 0), rows < 0, rows % 1 != 0
    alone = {
        "is {usual} in every run": differs & (differs.sum(axis=0) == 1),
        "is negative in no run": negative & (negative.any(axis=1).sum() == 1),
        "is a whole number in every run": broken & (broken.any(axis=1).sum() == 1),
    }
    rule, marks = max(alone.items(), key=lambda item: item[1][0].sum())
    at = int(marks[0].argmax())
    detail = f"The value for {layout.where(at)} {rule.format(usual=amount(usual[at]))}"
    count = np.any(list(alone.values()), axis=0).sum(axis=1)
    return _Score(
        "impossible", count, f"{detail}, but is {rows[0, at]:g}.", np.flatnonzero(marks[0])
    )


class _Residuals:
    """Each row less the mean row, r, with the noise to expect in each entry.

    A pattern h is sought by generalised least squares, h' P r, where P is the inverse covariance of
    the rows. That discounts whatever a change of parameters could explain.
    """

    def __init__(self, rows: np.ndarray, layout: Layout) -> None:
        self.rows, self.layout, self.scale = rows, layout, Scale(rows, layout)
        self.scaled, self.patterns = self.scale(rows), _patterns(layout)
        (n, size), self.left = rows.shape, self.scaled - self.scaled.mean(axis=0)
        k = min(_NEIGHBOURS, max(n // 4, 1))
        self.distance, nearest = _neighbours(self.scaled, k)
        self.usual = np.add.reduce([self.scaled[column] for column in nearest.T]) / k
        self.blend = _blended(self.scaled, nearest)
        self.unmatched = np.mean((self.scaled - self.blend) ** 2, axis=1) + 1e-9
        self.unmatched /= self.unmatched[nearest].mean(axis=1)
        strengths, axes = np.linalg.eigh(self.left.T @ self.left / n)
        ridge = (0.01 + size / n) * np.median(strengths[-n + 1 :]) + 1e-6
        self.precision = axes / (strengths + ridge) @ axes.T
        surprise = self.left @ self.precision / np.diag(self.precision)
        self.variance, self.noise = np.ones(rows.shape), np.ones((n, len(layout.groups)))
        for g, group in enumerate(layout.groups if layout.in_time else ()):
            squares, level = surprise[:, group] ** 2, self.usual[:, group]
            edges = np.quantile(level.round(7), np.arange(1, _LEVELS) / _LEVELS)
            bins = np.searchsorted(edges, level.round(7)).ravel()
            by_level = np.bincount(bins, squares.ravel()) / np.bincount(bins).clip(1)
            expected = by_level[bins].reshape(n, -1) + 0.05 * squares.mean() + 1e-12
            # Roots, so that the few days of a fault do not pass for a noisy series.
            noise = np.mean(np.sqrt(squares / expected), axis=1) ** 2 + 1e-12
            self.noise[:, g] = noise / noise.mean()
            self.variance[:, group] = 0.8 * expected * (self.noise[:, [g]] + 0.05)

    def scores(self) -> Iterator[_Score]:
        layout, spans = self.layout, self.patterns.get("stretch", self.patterns["spike"])
        for kind, values, like, opening in (
            ("far", self.distance, self.usual[0], "No run comes close."),
            ("shape", self.unmatched, self.blend[0], "No run has this shape."),
        ):
            gaps = (self.scaled[0] - like) @ spans / spans.sum(axis=0) ** 0.5
            columns = np.flatnonzero(spans[:, np.abs(gaps).argmax()])
            yield _Score(kind, values, f"{opening} {self._against(kind, columns, like)}", columns)
        for kind, patterns in self.patterns.items():
            sizes, z = self._sought(patterns)
            best = np.abs(z[0]).argmax()
            columns = np.flatnonzero(patterns[:, best])
            detail = self._against(kind, columns, self.scaled[0] - sizes[best] * patterns[:, best])
            yield _Score(kind, np.abs(z).max(axis=1), detail, columns)
        if layout.in_time:
            yield self._cycle()
            logs = np.log(self.noise + 1e-3)
            for kind, signed in (("rough", logs), ("smooth", -logs)):
                whose = layout.of(layout.groups[signed[0].argmax()][0])
                detail = f"The values{whose} are {kind}er than those of runs of their size."
                yield _Score(kind, signed.max(axis=1), detail)

    def _sought(self, patterns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each pattern's size in row 0, and its z-score in every row."""
        weights = self.precision @ patterns
        z = self.left @ weights
        sizes = z[0] / (np.sum(patterns * weights, axis=0) + 1e-300)
        if self.layout.in_time:
            # Part of a pattern's scatter is each row's own noise; the rest comes from the prior.
            noise = self.variance @ weights**2
            z /= np.sqrt(noise + np.maximum(z.var(axis=0) - noise.mean(axis=0), 0) + 1e-300)
        return sizes, z / (z.std(axis=0) + 1e-6)

    def _cycle(self) -> _Score:
        layout, options = self.layout, []
        for group in layout.groups:
            steps = layout.times[group] // layout.width
            span = np.ptp(steps) + 1
            rates = np.linspace(0.5, min(max(1 / _LONGEST_CYCLE, 2 / span), 0.5), len(group))
            waves = np.zeros((2, len(layout.times), len(rates)))
            angles = 2 * np.pi * np.outer(steps, rates) + np.pi / 4
            waves[:, group] = np.cos(angles), np.sin(angles)
            power = self._sought(waves[0])[1] ** 2 + self._sought(waves[1])[1] ** 2
            options.append((power[0].max(), power.max(axis=1), rates[power[0].argmax()], group[0]))
        _, _, rate, column = max(options, key=lambda option: option[0])
        detail = (
            f"The values{layout.of(column)} rise and fall about every "
            f"{amount(round(layout.step / rate, 1))} {layout.unit}s, in a way that runs do not."
        )
        return _Score("cycle", np.max([option[1] for option in options], axis=0), detail)

    def _against(self, kind: str, columns: np.ndarray, scaled: np.ndarray) -> str:
        layout, first = self.layout, columns[0]
        place = layout.where(first, columns[-1])
        if kind == "step" and first not in [group[0] for group in layout.groups]:
            place += ", after a sudden step,"
        if kind == "weekday":
            place = layout.weekdays(columns)
        seen, due = self.rows[0, columns].sum(), self.scale.undo(scaled)[columns].sum()
        source = "the nearest runs have" if kind == "far" else "the rest of the data suggest"
        subject = f"value for {place} is" if len(columns) == 1 else f"values for {place} add up to"
        return f"The {subject} {amount(seen)}, where {source} about {amount(due)}."


def _neighbours(rows: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean distance to the k nearest, and those. Sorting keeps ties from favouring row 0."""
    rows = (rows - np.median(rows, axis=0)).round(6)
    order = np.lexsort(rows.T)
    search = NearestNeighbors(n_neighbors=k, algorithm="brute").fit(rows[order])
    (distances, nearest), back = search.kneighbors(), np.argsort(order)
    return distances.mean(axis=1)[back], order[nearest[back]]


def _blended(rows: np.ndarray, nearest: np.ndarray) -> np.ndarray:
    """Each row's best match among blends of its neighbours, which follow a curved model locally."""
    blends = np.empty(rows.shape)
    for part in np.array_split(np.arange(len(rows)), len(rows) // 100 + 1):
        others = rows[nearest[part]]
        mean = others.mean(axis=1, keepdims=True)
        others = others - mean
        products = others @ others.swapaxes(1, 2)
        ridge = 0.03 * np.trace(products, axis1=1, axis2=2)[:, None, None] + 1e-9
        pull = others @ (rows[part, None] - mean).swapaxes(1, 2)
        shares = np.linalg.solve(products + ridge * np.eye(nearest.shape[1]), pull)
        blends[part] = (mean + shares.swapaxes(1, 2) @ others)[:, 0]
    return blends


def _patterns(layout: Layout) -> dict[str, np.ndarray]:
    """By kind, a column for each shape that a fault of reporting could have."""
    column = np.arange(len(layout.times))
    if not layout.in_time:
        return {"spike": np.eye(len(column))}
    ahead = column[:, None] - column
    onwards = (layout.series[:, None] == layout.series) & (ahead >= 0)
    each, remaining = layout.series[:, None] == np.unique(layout.series), onwards.sum(axis=0) - 1
    found = {
        "spike": [ahead == 0],
        "stretch": [(onwards & (ahead < days))[:, :: days // 4 + 1] for days in _STRETCHES],
        "step": [onwards],
        "end": [each * (1 - remaining[:, None] / days).clip(0) ** 2 for days in (1, *_STRETCHES)],
    }
    if layout.unit == "day" and layout.step == 1 and len(layout.clock) >= 14:
        weeks = [(layout.times - first) % 7 < days for first in range(7) for days in (1, 2, 3)]
        found["weekday"] = [each & week[:, None] for week in weeks]
    stacks = {kind: np.hstack(parts, dtype=float) for kind, parts in found.items()}
    return {kind: stack[:, stack.any(axis=0)] for kind, stack in stacks.items()}
