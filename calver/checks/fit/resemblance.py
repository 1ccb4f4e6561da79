"""Does the fitted model resemble the data? They are ranked among runs at posterior draws."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from calver.checks.fit.layout import Layout, Scale, amount
from calver.checks.fit.ranking import p_values
from calver.checks.predictive import Band, band

_WIDEST = 5  # times the range of the data
_SMALLEST_RANGE_OF_COUNTS = 3


class Resemblance(NamedTuple):
    table: pd.DataFrame  # a row for each feature: observed, low, high, p_value, detail
    band: Band  # 95%, over the layout's columns
    too_wide: str  # why the band means nothing, if so


def resemblance(rows: np.ndarray, layout: Layout) -> Resemblance:
    """Row 0 is the data, and the others are the predictions."""
    scaled, features, when = Scale(rows, layout)(rows), {}, set()
    for group in layout.groups:
        x, whose = rows[:, group], layout.of(group[0])
        if not layout.in_time:
            features[f"value for {layout.where(group[0])}"] = x[:, 0]
            continue
        highest = x == x.max(axis=1, keepdims=True)
        features[f"total{whose}"], features[f"peak size{whose}"] = x.sum(axis=1), x.max(axis=1)
        features[f"peak time{whose}"] = highest @ layout.times[group] / highest.sum(axis=1)
        when.add(f"peak time{whose}")
        if len(group) > 2:  # the share of a value by which it misses its neighbours' mean
            bends, size = np.abs(np.diff(x, 2)).mean(axis=1) / 2, np.abs(x).mean(axis=1)
            features[f"roughness{whose}"] = bends / np.where(size > 0, size, 1)
    values, bounds = np.column_stack(list(features.values())), band(rows[1:])
    z = np.abs(scaled - np.median(scaled, axis=0)) / (scaled.std(axis=0) + 1e-3)
    strays = np.mean(z**2, axis=1), _mahalanobis(scaled)
    _, each = p_values(np.column_stack([values, -values, *strays]).round(7))

    low, high = np.quantile(values[1:], [0.025, 0.975], axis=0)
    sides = each[:-2].reshape(2, -1).min(axis=0)
    columns = {"observed": values[0], "low": low, "high": high, "p_value": sides}
    table = pd.DataFrame(columns, list(features))
    table["detail"] = [
        "The {} is {}, where 95% of the fitted model's runs have {} to {}.".format(
            name, *map(layout.when if name in when else amount, row[:3])
        )
        for name, row in zip(features, table.to_numpy(), strict=True)
    ]
    outside, worst = np.mean((rows[0] < bounds.low) | (rows[0] > bounds.high)), z[0].argmax()
    detail = (
        f"The data stray from the fitted model: {outside:.0%} of the values are outside its 95% "
        f"band. The worst, for {layout.where(worst)}, is {amount(rows[0, worst])} against "
        f"{amount(bounds.low[worst])} to {amount(bounds.high[worst])}."
    )
    table.loc["share outside the band"] = outside, np.nan, np.nan, each[-2:].min(), detail
    return Resemblance(table, bounds, _too_wide(rows, bounds, layout))


def _mahalanobis(rows: np.ndarray) -> np.ndarray:
    """A distance from the mean that discounts the ways in which whole runs vary together."""
    z = (rows - rows.mean(axis=0)) / (rows.std(axis=0) + 1e-3)
    strengths, axes = np.linalg.eigh(z.T @ z / len(z))
    return (z @ axes) ** 2 @ (1 / (strengths + 0.05 + len(strengths) / len(z)))


def _too_wide(rows: np.ndarray, bounds: Band, layout: Layout) -> str:
    for group in (group for group in layout.groups if len(group) > 4):
        seen, widest = rows[0, group], group[(bounds.high - bounds.low)[group].argmax()]
        counts = np.all(rows[:, group] % 1 == 0)
        spread = max(np.ptp(seen), _SMALLEST_RANGE_OF_COUNTS * counts)
        if bounds.high[widest] - bounds.low[widest] > _WIDEST * spread:
            return (
                f"The 95% band is too wide to mean anything. For {layout.where(widest)} it runs "
                f"from {amount(bounds.low[widest])} to {amount(bounds.high[widest])}, while all "
                f"the data lie between {amount(seen.min())} and {amount(seen.max())}."
            )
    return ""
