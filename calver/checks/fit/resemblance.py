"""Does the fitted model resemble the data? They are ranked among runs at posterior draws."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from calver.checks.fit.layout import Columns, amount
from calver.checks.fit.ranking import p_values
from calver.checks.fit.scale import Scale
from calver.checks.predictive import Band, band

_WIDEST = 5  # times the range of the data
_SMALLEST_RANGE_OF_COUNTS = 3


class Resemblance(NamedTuple):
    table: pd.DataFrame  # a row for each feature: observed, low, high, p_value, detail
    band: Band  # 95%, over the columns
    too_wide: list[str]  # why the band means nothing, if so


def resemblance(rows: np.ndarray, columns: Columns) -> Resemblance:
    """Row 0 is the data, and the others are the predictions."""
    features = _features(rows, columns)
    values = np.column_stack(list(features.values()))
    scaled = Scale(rows, columns.groups)(rows)
    z = np.abs(scaled - np.median(scaled, axis=0)) / (scaled.std(axis=0) + 1e-3)
    # A feature may be too high or too low. Two distances judge the data as a whole.
    scores = np.column_stack([values, -values, np.mean(z**2, axis=1), _mahalanobis(scaled)])
    each = p_values(scores)

    low, high = np.quantile(values[1:], [0.025, 0.975], axis=0)
    two_sided = each[:-2].reshape(2, -1).min(axis=0)
    table = pd.DataFrame(
        {"observed": values[0], "low": low, "high": high, "p_value": two_sided}, list(features)
    )
    table["detail"] = [
        "The {} is {}, where 95% of the fitted model's runs have {} to {}.".format(
            name, *map(columns.when if name.startswith("peak time") else amount, row[:3])
        )
        for name, row in zip(features, table.to_numpy(), strict=True)
    ]

    bounds = band(rows[1:])
    outside = np.mean((rows[0] < bounds.low) | (rows[0] > bounds.high))
    worst = z[0].argmax()
    detail = (
        f"The data stray from the fitted model: {outside:.0%} of the values are outside its 95% "
        f"band. The worst, for {columns.where(worst)}, is {amount(rows[0, worst])} against "
        f"{amount(bounds.low[worst])} to {amount(bounds.high[worst])}."
    )
    table.loc["share outside the band"] = outside, np.nan, np.nan, each[-2:].min(), detail
    return Resemblance(table, bounds, _too_wide(rows, bounds, columns))


def _features(rows: np.ndarray, columns: Columns) -> dict[str, np.ndarray]:
    """By name, a number for each row."""
    features = {}
    for group in columns.groups:
        x = rows[:, group]
        if not columns.in_series:
            features[f"value for {columns.where(group[0])}"] = x[:, 0]
            continue

        whose = columns.of(group[0])
        peak = x.max(axis=1)
        features[f"total{whose}"] = x.sum(axis=1)
        if columns.in_time:
            at_peak = x == peak[:, None]
            features[f"peak size{whose}"] = peak
            features[f"peak time{whose}"] = at_peak @ columns.positions[group] / at_peak.sum(axis=1)
        else:
            features[f"largest value{whose}"] = peak
        if len(group) > 2:  # the share of a value by which it misses its neighbours' mean
            miss = np.abs(np.diff(x, 2)).mean(axis=1) / 2
            size = np.abs(x).mean(axis=1)
            features[f"roughness{whose}"] = miss / np.where(size > 0, size, 1)
    return features


def _mahalanobis(rows: np.ndarray) -> np.ndarray:
    """A distance from the mean that discounts the ways in which whole runs vary together."""
    z = (rows - rows.mean(axis=0)) / (rows.std(axis=0) + 1e-3)
    eigenvalues, eigenvectors = np.linalg.eigh(z.T @ z / len(z))
    return (z @ eigenvectors) ** 2 @ (1 / (eigenvalues + 0.05 + len(eigenvalues) / len(z)))


def _too_wide(rows: np.ndarray, bounds: Band, columns: Columns) -> list[str]:
    widths = bounds.high - bounds.low
    for group in columns.groups:
        seen = rows[0, group]
        widest = group[widths[group].argmax()]
        spread = np.ptp(seen)
        if np.all(rows[:, group] % 1 == 0):
            spread = max(spread, _SMALLEST_RANGE_OF_COUNTS)
        if len(group) > 4 and widths[widest] > _WIDEST * spread:
            return [
                f"The 95% band is too wide to mean anything. For {columns.where(widest)} it runs "
                f"from {amount(bounds.low[widest])} to {amount(bounds.high[widest])}, while all "
                f"the data lie between {amount(seen.min())} and {amount(seen.max())}."
            ]
    return []
