"""Counts written with any decimal or thousands mark."""

import math
import re
from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

# By decimal mark. Groups of two are India's: 1,23,456.
_SPELLING = {
    ".": re.compile(r"[+-]?(?:\d+|[1-9]\d{0,2}(?:(?:,\d\d)*[, '’]\d{3})+)(?:\.\d*)?"),
    ",": re.compile(r"[+-]?(?:\d+|[1-9]\d{0,2}(?:[. '’]\d{3})+)(?:,\d*)?"),
}
_EXPONENT = re.compile(r"[+-]?\d+(?:[.,]\d*)?[eE][+-]?\d+")
_MISSING = re.compile(r"[-–—.?:]*|n[./]?a\.?|nan|null|none|nd|missing|unknown|#.+[!?]|#n/a", re.I)
_SUPPRESSED = re.compile(r"[<≤]=? ?\d+")


@lru_cache(maxsize=10_000)
def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in (*_SPELLING.values(), _EXPONENT))


def is_count(cell: str) -> bool:
    """A number, or a small count that the agency has hidden."""
    return is_number(cell) or bool(_SUPPRESSED.fullmatch(cell))


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell))


def value(cell: str, decimal: str) -> float:
    """NaN unless the cell is a number under this decimal mark."""
    if _EXPONENT.fullmatch(cell):
        return float(cell.replace(",", "."))
    if not _SPELLING[decimal].fullmatch(cell):
        return math.nan
    return float(re.sub(rf"[^\d{decimal}+-]", "", cell).replace(",", "."))


def read(table: pd.DataFrame, name: str, decimal: str | None, separator: str) -> pd.Series:
    """A column as floats, with NaN where a value is marked as missing."""
    cells = table[name]
    mark = decimal or _decimal_mark(table, name, separator)
    values = pd.Series(each(lambda cell: value(cell, mark), cells), cells.index, float, name)

    unread = cells[~(values.abs() < 1e15).to_numpy()]
    for line, cell in unread.drop_duplicates().items():
        if not is_missing(cell):
            raise ValueError(
                f"line {line}: {cell!r:.60} in column {name!r:.60} is not a count (with "
                f"{mark!r} as the decimal mark); correct it, or leave the cell empty if the "
                "count is unknown"
            )
    return values


def _decimal_mark(table: pd.DataFrame, name: str, separator: str) -> str:
    """1.336 is 1336 or about 1.3: ask the column, then the rest of the table, then the counts."""
    cells = list(filter(is_number, table[name].unique()))
    implied = _marks_implied(cells)
    if implied:
        return implied[0]
    ambiguous = [cell for cell in cells if value(cell, ".") != value(cell, ",")]
    if not ambiguous:
        return "."

    used = set("".join(ambiguous)) & {".", ","}
    if len(used) == 1:
        mark = used.pop()
        other = "," if mark == "." else "."
        elsewhere = set(_marks_implied(set(table.head(300).to_numpy().ravel())))
        unmarked = [abs(value(cell, ".")) for cell in set(cells) - set(ambiguous)]
        whole_either_way = all(cell.endswith("000") for cell in ambiguous)
        if elsewhere == {other} or (unmarked and max(unmarked) < 1000):
            return other
        # Counts are whole, unless this may be an English file of estimates to three places.
        english = mark == "." and separator == ","
        if not (whole_either_way or unmarked or elsewhere or english):
            return other
        if whole_either_way and elsewhere == {mark}:
            return mark

    example = ambiguous[0]
    raise ValueError(
        f"{example!r} in column {name!r} can be read in two ways; pass decimal='.' if it is "
        f"{value(example, '.'):g} or decimal=',' if it is {value(example, ','):g}"
    )


def _marks_implied(cells: Iterable[str]) -> list[str]:
    """For each cell that only one decimal mark can explain, that mark."""
    fits = ([mark for mark in ".," if _SPELLING[mark].fullmatch(cell)] for cell in cells)
    return [marks[0] for marks in fits if len(marks) == 1]


def each(function: Callable[[Any], object], cells: pd.Series | np.ndarray) -> np.ndarray:
    """The function of every cell, with one call for each distinct one."""
    codes, distinct = pd.factorize(np.asarray(cells), use_na_sentinel=False)
    return np.fromiter(map(function, distinct), object)[codes]
