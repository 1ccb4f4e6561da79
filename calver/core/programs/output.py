"""What a program wrote, as one run: bare numbers, a table or JSON."""

import json
import re
from typing import Any

import numpy as np
import pandas as pd

from calver.core.inputs import tables
from calver.core.inputs.data_sets import listed, numbers_or_none

Column = str | int | list[str] | list[int] | None

_R_INDEX = re.compile(r"^ *\[\d+\](?= )", re.MULTILINE)  # what R's print puts before each line


def read(content: bytes, column: Column) -> Any:
    """An array, or a table or dict of several named series. Raises ValueError."""
    if not (text := content.decode("utf-8-sig", "replace").strip()):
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
    wanted = list(found) if column is None else column if isinstance(column, list) else [column]
    series = {name: _series(found, name, chosen=column is not None) for name in wanted}
    if len(series) == 1 and not isinstance(column, list):
        return series[wanted[0]]
    return series if isinstance(found, dict) else pd.DataFrame(series)


def _from_json(text: str) -> Any:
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
    lines = (line.strip().rstrip(",") for line in text.splitlines())
    # In "1,5;2,5" the commas are decimal marks.
    marks = [(",", "."), (";", ",")] if ";" in text else []
    rows = []
    for line in (line for line in lines if line and not line.startswith("#")):
        for old, new in marks:
            line = line.replace(old, new)
        cells = re.split(r"\s*,\s*|\s+", line)
        try:
            rows.append([np.nan if cell in ("NA", "") else float(cell) for cell in cells])
        except ValueError:
            if rows:
                raise ValueError(f"among its numbers is the line {line[:80]!r}") from None
            return None
    if not rows:
        raise ValueError("it holds only comments")
    if len(widths := {len(row) for row in rows}) > 1:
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


def _series(found: Any, name: str | int, chosen: bool) -> np.ndarray:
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


def _numbers(value: Any, what: str) -> np.ndarray:
    if (numbers := numbers_or_none(np.nan if value is None else value)) is None or not numbers.size:
        raise ValueError(f"{what} is not an array of numbers, but {value!r:.80}")
    return numbers.astype(float)
