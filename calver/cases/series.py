"""From dated counts, or dated cases, to new cases in order."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from calver.cases import vocabulary

MAX_DAYS = 200_000


def tally(when: pd.Series, cumulative: bool | None) -> pd.Series:
    """A line list as cases a day. A day that no row names had none."""
    if cumulative:
        raise ValueError("each row seems to be one case, so cumulative=True needs column= too")
    days = _day_numbers(pd.Index(when))
    if np.ptp(days) > MAX_DAYS:
        ends = some([when.min(), when.max()])
        raise ValueError(f"the cases span more than {MAX_DAYS:,} days ({ends}); correct the dates")
    offsets = np.arange(np.ptp(days) + 1)
    index = when.min() + (pd.to_timedelta(offsets, "D") if when.name == "date" else offsets)
    return pd.Series(
        np.bincount(days - days.min()), pd.Index(np.asarray(index), when.dtype, name=when.name)
    )


def new_cases(
    when: pd.Series, counts: pd.Series, cumulative: bool | None, remarks: list[str]
) -> pd.Series:
    name, cases = str(counts.name), pd.Series(counts.to_numpy(), pd.Index(when))
    if when.iloc[0] > when.iloc[-1]:
        cases = cases[::-1]
    cases = cases.sort_index(kind="stable")
    remarks += _gaps(cases)
    cases = cases.dropna()
    if cases.empty:
        raise ValueError(f"column {name!r} holds no counts; pass column= another")

    repeated = cases.index[cases.index.duplicated()].unique()
    if cumulative is None:
        cumulative = _is_cumulative(name, cases.to_numpy(), remarks)
    if cumulative and len(repeated):
        raise ValueError(f"running totals are repeated for {some(repeated)}; keep one row for each")
    if len(repeated):
        remarks.append(
            f"repeated dates are kept as separate rows: {some(repeated)}. "
            "If they are parts of a day's count, add them with .groupby(level=0).sum()"
        )
    if cumulative:
        cases = cases.diff().fillna(cases)
    if (cases < 0).any():
        what = (
            "the cumulative count falls, which gives negative"
            if cumulative
            else "there are negative"
        )
        remarks.append(f"{what} new cases at {some(cases.index[cases < 0])}; they are kept")
    if (fractional := cases % 1 != 0).any():
        remarks.append(f"counts are not whole numbers at {some(cases.index[fractional])}")
        return cases
    return cases.astype("int64")


def some(items: Sequence[Any]) -> str:
    shown = [str(item.date() if isinstance(item, pd.Timestamp) else item) for item in items[:5]]
    return ", ".join(shown) + (f" and {len(items) - 5:,} more" if len(items) > 5 else "")


def _is_cumulative(name: str, values: np.ndarray, remarks: list[str]) -> bool:
    if vocabulary.says_cumulative(name):
        return True
    steps = np.diff(values)
    rise, fall = steps[steps > 0].sum(), -steps[steps < 0].sum()
    # Running totals fall only for the odd correction.
    corrected = (steps < 0).sum() <= max(1, len(steps) / 10) and fall <= rise / 10
    if vocabulary.says_new(name) or not rise or not corrected or values[-1] < 0.98 * values.max():
        return False
    if vocabulary.says_sum(name) and not fall:
        return True
    advice = "pass cumulative=True for running totals or cumulative=False for new cases"
    if len(values) > 3:
        raise ValueError(f"column {name!r} {'hardly ever' if fall else 'never'} falls; {advice}")
    remarks.append(f"{len(values)} rising counts are taken as new cases; {advice}")
    return False


def _gaps(cases: pd.Series) -> Iterator[str]:
    if cases.isna().any():
        yield f"counts are missing, which leaves gaps at {some(cases.index[cases.isna()])}"
    index = cases.index.unique()
    steps = np.diff(_day_numbers(index))
    if index.name == "date" and (index.day.nunique() == 1 or index.is_month_end.all()):
        steps = np.diff(12 * index.year + index.month)
    elif not (steps % 7).any():
        steps = steps // 7
    if (steps > 1).any():
        yield (
            f"there are gaps after {some(index[:-1][steps > 1])}, which are not filled; "
            "if they mean no cases, fill them with .reindex(..., fill_value=0)"
        )


def _day_numbers(index: pd.Index) -> np.ndarray:
    return index.to_numpy("datetime64[D]" if index.name == "date" else None).astype("int64")
