"""Finding the table among titles, export details and units, with its dates down a column.

Rows of data are those that have a date, or else a number, in the same column. The header is the
row of words above them. A wide table, whose dates run along the header, is made long.
"""

import re
import unicodedata
from array import array
from collections import Counter
from collections.abc import Iterable
from functools import lru_cache
from itertools import takewhile
from statistics import mode
from typing import NamedTuple

import numpy as np
import pandas as pd

from calver.cases import dates, numbers, vocabulary
from calver.compute.notices import warn
from calver.core.inputs.tables import TooLarge

Rows = dict[int, list[str]]  # by line
Kinds = dict[int, set[tuple[int, str]]]  # by line, the columns that hold a "date" or a "number"
SAMPLE = 300  # rows that are looked at to learn the layout
MAX_CELLS = 10_000_000
# Footnote marks go before normalising, which would turn 12¹ into 121.
_NOISE = str.maketrans("−", "-", "¹²³⁴⁵⁶⁷⁸⁹⁰†‡\ufeff\u200b\u200e\u200f")


class Grid(NamedTuple):
    cells: pd.DataFrame  # the lines that hold anything, padded with empty cells to one width
    widths: dict[int, int]  # how many cells the first lines had, empty ones included
    separator: str  # "" for a workbook

    def top(self) -> Rows:
        first = self.cells.head(SAMPLE)
        return dict(zip(first.index, map(_trimmed, first.to_numpy().tolist()), strict=True))


def kind(cell: str) -> str | None:
    if numbers.is_number(cell):
        return "number"
    return "date" if dates.is_date(cell) else None


@lru_cache(maxsize=100_000)  # equal cells then share their memory too
def clean(cell: str) -> str:
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell.translate(_NOISE))
    return " ".join(cell.split()).rstrip("*\x1a")


def as_grid(rows: Iterable[tuple[int, list[str]]], separator: str = "") -> Grid:
    """From each line's number and cells, unless they pass the limit."""
    kept: list[str] = []
    widths = {}
    lines = array("q")
    lengths = array("q")
    width = cells_seen = 0
    for line, cells in rows:
        cells_seen += len(cells)
        row = _trimmed(list(map(clean, cells)))
        if row:
            if len(lines) < SAMPLE:
                widths[line] = len(cells)
            kept += row
            lines.append(line)
            lengths.append(len(row))
            width = max(width, len(row))
        if max(cells_seen, len(lines) * width) > MAX_CELLS:
            raise TooLarge(f"{MAX_CELLS:,} cells")

    padded = np.full((len(lines), width), "", object)
    padded[np.arange(width) < np.array(lengths)[:, None]] = kept
    return Grid(pd.DataFrame(padded, lines, dtype=object, copy=False), widths, separator)


def _trimmed(cells: list[str]) -> list[str]:
    """The same list, with the empty cells at its end removed."""
    while cells and not cells[-1]:
        cells.pop()
    return cells


def find_table(grid: Grid) -> tuple[pd.DataFrame, str | None]:
    """The text below the header, indexed by line, and its column of counts if the layout tells.

    Footnotes are still in it. A line of a wide table becomes a row for each of its dates.
    """
    top = grid.top()
    rows = list(top.values())
    for i, line in enumerate(list(top)[:30]):
        span = _times_along(rows[i], rows[i + 1 : i + 31])
        if span:
            return _wide_to_long(grid.cells.loc[line + 1 :], rows[i], line, span)
    return _long_table(grid, top), None


def _long_table(grid: Grid, top: Rows) -> pd.DataFrame:
    kinds = {
        line: {(j, found) for j, found in enumerate(map(kind, row)) if found}
        for line, row in top.items()
    }
    frequency = Counter(place for places in kinds.values() for place in places)
    if not frequency:
        problem = "no dates or numbers were found" if top else "the file is empty"
        raise ValueError(f"{problem}; it needs a header and a row for each date or each case")

    # A row of data is known by its date or, where there are none, by its first number.
    common = [place for place, n in frequency.items() if n > max(frequency.values()) / 2]
    anchor = min(common, key=lambda place: (place[1] != "date", place[0]))
    data = {line for line in top if anchor in kinds[line]}

    header = _header_line(top, kinds, data, anchor[0])
    last_above = header or min(data) - 1
    below = sorted(line for line in data if line > last_above)
    above = [line for line in data if line <= last_above and kinds[line] == kinds[below[0]]]
    if above:
        warn(f"line {min(above)} looks like data but is above the header, so it is left out")

    names = top[header] if header else []
    lengths = {len(top[line]) for line in below}
    if header and grid.separator and max(lengths) > len(names):
        one_more = all(grid.widths.get(line) == grid.widths[header] + 1 for line in below)
        if one_more and _has_row_names(names, [top[line] for line in below]):
            names = ["row", *names]
    width = len(names) if header and len(lengths) > 1 else max(len(names), *lengths)

    body = grid.cells.loc[last_above + 1 :]
    _refuse_long_rows(body, width, anchor[0])
    headings = _unique_headings(names + [""] * (width - len(names)))
    return body.iloc[:, :width].set_axis(headings, axis=1)


def _refuse_long_rows(body: pd.DataFrame, width: int, anchor: int) -> None:
    long = body[body.iloc[:, width:].ne("").any(axis=1)]
    for line, row in zip(long.index, long.to_numpy().tolist(), strict=True):
        if any(map(numbers.is_number, row[width:])) and kind(row[anchor]):
            raise ValueError(
                f"line {line} has {len(_trimmed(row))} cells under {width} "
                "headings; name every column, and quote numbers that contain the separator"
            )


def _header_line(top: Rows, kinds: Kinds, data: set[int], anchor: int) -> int | None:
    """The row of words that data follow, judged by its words, the rows after it and its width."""
    lines = list(top)
    width = mode(len(top[line]) for line in data)
    scores = {}
    for i, (line, row) in enumerate(top.items()):
        if sum(earlier < line for earlier in data) > 3:
            break  # this is inside the table
        names_a_time = any(vocabulary.says_time(cell) for cell in row if len(cell) < 40)
        only_numbers = all(found == "number" for _, found in kinds[line])
        years_as_names = names_a_time and only_numbers and len(row) >= width
        if line in data or (kinds[line] and not years_as_names) or len(row) < min(width, 2):
            continue

        gap = len(list(takewhile(lambda later: later not in data, lines[i + 1 :])))
        run = len(list(takewhile(lambda later: later in data, lines[i + 1 + gap :])))
        if run:
            scores[line] = (
                not has_units(row),
                anchor < len(row) and vocabulary.says_time(row[anchor]),
                names_a_time,
                min(sum(map(bool, row)), width),
                min(run, 3),
                -gap,
            )
    return max(scores, key=scores.__getitem__, default=None)


def has_units(row: list[str]) -> bool:
    """Whether a cell is in brackets, as "(per day)" is."""
    return any(cell.startswith(("(", "[")) for cell in row)


def _has_row_names(names: list[str], rows: list[list[str]]) -> bool:
    """With one heading too few, is it the first that is missing, as R writes, or the last?"""
    columns = [[row[j] for row in rows if j < len(row)] for j in range(len(names) + 1)]
    if len(set(columns[0])) < len(rows):
        return False

    dated = [j for j, cells in enumerate(columns) if cells and dates.is_date(cells[0])]
    headed_as_time = [j for j, name in enumerate(names) if vocabulary.says_time(name)]
    if headed_as_time and dated:
        return headed_as_time[0] not in dated and any(j + 1 in dated for j in headed_as_time)
    if vocabulary.says_count(names[-1]) and not any(map(numbers.is_number, columns[-1])):
        return False
    warn("there is one heading too few, so the first column is taken as row names")
    return True


def _times_along(row: list[str], below: list[list[str]]) -> slice | None:
    """Where this row has times that stand over counts, if it is the header of a wide table."""
    headings = list(map(_without_prefix, row))
    values_in_first_column = any(kind(other[0]) for other in below)
    timed = [j for j, cell in enumerate(headings) if dates.is_time(cell)]
    if len(timed) < 2 and len(row) > 3 and vocabulary.says_time(row[0]):
        # Bare numbers will do in a table on its side, where the row opens with "day".
        if values_in_first_column or not all(map(kind, row[1:])):
            return None
        timed = list(range(1, len(row)))
    if len({headings[j] for j in timed}) < 2:
        return None

    under = [other[j] for other in below for j in timed[:50] + timed[-50:] if j < len(other)]
    found = Counter("time" if dates.is_time(cell) else kind(cell) for cell in under if cell)
    if found["number"] <= 10 * found["time"]:
        return None

    # Beside a column of times, a few dates are a title, and W1 and W2 are wards.
    dates_below = any(dates.is_date(cell) for other in below for cell in other[:50])
    numbered_below = vocabulary.says_time(row[0]) and values_in_first_column
    if (dates_below or numbered_below) and sum(map(dates.is_date, headings)) < 4:
        return None

    # A mistyped date at either end must be reported, and not pass for a heading.
    for j in (timed[0] - 1, timed[-1] + 1):
        if 0 <= j < len(row) and re.fullmatch(r"\d+[-/.][-/.\d]+", headings[j]):
            timed.append(j)
    return slice(min(timed), max(timed) + 1)


def _without_prefix(heading: str) -> str:
    """R and databases cannot start a name with a digit, and write X1.22.20 or _1_22_20."""
    return re.sub(r"^[X_](?=\d)", "", heading)


def _wide_to_long(
    body: pd.DataFrame, headings: list[str], header_line: int, span: slice
) -> tuple[pd.DataFrame, str | None]:
    """A row for each line and time, from a table whose `headings[span]` are times."""
    _refuse_long_rows(body, len(headings), span.start)
    times = np.array(list(map(_without_prefix, headings[span])), object)
    has_counts = [any(map(numbers.is_count, row[span])) for row in body.to_numpy()]
    cells = body.to_numpy()[has_counts]  # the other rows are notes

    if span.start == 1 and vocabulary.says_time(headings[0]):  # a table on its side
        names = _unique_headings([headings[0], *cells[:, 0]])
        transposed = np.column_stack([times, cells[:, span].T])
        return pd.DataFrame(transposed, [header_line] * len(times), names, object), None

    others = [*range(span.start), *range(span.stop, len(headings))]
    time = "date" if any(map(dates.is_date, times)) else "time"
    *names, time, count = _unique_headings([headings[j] for j in others] + [time, "cases"])
    columns = {time: pd.Series(np.tile(times, len(cells)), dtype=object)}
    for name, j in zip(names, others, strict=True):
        columns[name] = pd.Categorical(cells[:, j]).repeat(len(times))
    columns[count] = pd.Series(cells[:, span].ravel(), dtype=object)
    lines = body.index[has_counts].repeat(len(times))
    return pd.DataFrame(columns, copy=False).set_axis(lines), count


def _unique_headings(names: list[str]) -> list[str]:
    """Blank and repeated headings get the number of their column."""
    names = [name or f"column {j}" for j, name in enumerate(names, 1)]
    uses = Counter(names)
    return [f"{name} (column {j})" if uses[name] > 1 else name for j, name in enumerate(names, 1)]
