"""What a program wrote, as one run: bare numbers, a table or JSON."""

import json
import re
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from calver.core.inputs import tables
from calver.core.inputs.data_sets import listed, numbers_or_none

Column = str | int | list[str] | list[int] | None
Output: TypeAlias = np.ndarray | pd.DataFrame | dict

_R_INDEX = re.compile(r"^ *\[\d+\](?= )", re.MULTILINE)  # what R's print puts before each line


def read(content: bytes, column: Column) -> Output:
    """An array, or a table or dict of several named series. Raises ValueError."""
    text = tables.as_utf8(content).decode().strip()
    if not text:
        raise ValueError("it is empty")
    if _R_INDEX.match(text):
        text = _R_INDEX.sub("", text).replace("\n", " ")
    found = _from_json(text) if text[0] in "[{" else _bare_numbers(text)
    if found is None:
        found = tables.parse(content)
        if not len(found):
            raise ValueError(f"it holds no numbers, but {text[:80]!r}")

    if isinstance(found, np.ndarray):
        return found if column is None else _by_position(found, column)
    if column is None:
        wanted = list(found)
    elif isinstance(column, list):
        wanted = column
    else:
        wanted = [column]
    series = {name: _series(found, name, chosen=column is not None) for name in wanted}
    if len(series) == 1 and not isinstance(column, list):
        return series[wanted[0]]
    return series if isinstance(found, dict) else pd.DataFrame(series)


def _from_json(text: str) -> Output:
    try:
        value = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"it is not JSON ({error}); it starts {text[:80]!r}") from None
    if not value:
        raise ValueError("it is empty")
    if isinstance(value, list) and all(isinstance(row, dict) for row in value):
        return pd.DataFrame(value)
    return value if isinstance(value, dict) else _numbers(value, "the list")


def _bare_numbers(text: str) -> np.ndarray | None:
    """None if the text starts with something else, such as headings."""
    decimal_commas = ";" in text  # as in "1,5;2,5"
    rows = []
    for line in text.splitlines():
        line = line.strip().rstrip(",")
        if not line or line.startswith("#"):
            continue
        if decimal_commas:
            line = line.replace(",", ".").replace(";", ",")
        cells = re.split(r"\s*,\s*|\s+", line)
        try:
            rows.append([np.nan if cell in ("NA", "") else float(cell) for cell in cells])
        except ValueError:
            if rows:
                raise ValueError(f"among its numbers is the line {line[:80]!r}") from None
            return None

    if not rows:
        raise ValueError("it holds only comments")
    widths = set(map(len, rows))
    if len(widths) > 1:
        raise ValueError(f"its lines hold {min(widths)} to {max(widths)} numbers; make them equal")
    return np.array(rows).ravel() if 1 in (len(rows), *widths) else np.array(rows)


def _by_position(numbers: np.ndarray, column: Any) -> np.ndarray:
    table = numbers.reshape(len(numbers), -1)
    try:
        return table[:, column]
    except IndexError:
        raise ValueError(
            f"it has no headings, so column= must be from 0 to {table.shape[1] - 1}, not {column!r}"
        ) from None


def _series(found: pd.DataFrame | dict, name: str | int, chosen: bool) -> np.ndarray:
    if isinstance(name, int) and 0 <= name < len(list(found)):
        name = list(found)[name]
    if name not in found:
        raise ValueError(f"it has {listed(list(found))}, but not {name!r}; correct column=")
    try:
        if isinstance(found, dict):
            return _numbers(found[name], repr(name))
        return tables.numbers(found, str(name))
    except ValueError as error:
        advice = "" if chosen else "; pass column= to keep only the results"
        raise ValueError(f"{error}{advice}") from None


def _numbers(value: object, what: str) -> np.ndarray:
    numbers = numbers_or_none(np.nan if value is None else value)
    if numbers is None or not numbers.size:
        raise ValueError(f"{what} is not an array of numbers, but {value!r:.80}")
    return numbers.astype(float)
