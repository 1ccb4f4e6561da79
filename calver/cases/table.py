"""Finding the table among titles, export details and units, with its dates down a column."""

import re
import unicodedata
from array import array
from collections import Counter
from collections.abc import Iterable
from itertools import takewhile
from typing import NamedTuple

import numpy as np
import pandas as pd

from calver.cases import dates, numbers, vocabulary

Rows = dict[int, list[str]]
SAMPLE = 300  # rows that are looked at to learn the layout
MAX_CELLS = 10_000_000
# Footnote marks go before normalising, which would turn 12¹ into 121.
_NOISE = dict.fromkeys(map(ord, "¹²³⁴⁵⁶⁷⁸⁹⁰†‡\ufeff\u200b\u200e\u200f")) | {ord("−"): "-"}


class TooLarge(ValueError):
    pass


class Grid(NamedTuple):
    """The rows that hold anything, padded with empty cells to one width."""

    cells: np.ndarray
    lines: np.ndarray
    written: dict[int, int]  # how many cells the first lines had, empty ones included
    separator: str  # "" for a workbook

    def without_blanks(self) -> "Grid":
        filled = self.cells[:, 0] != ""
        filled[~filled] = (self.cells[~filled] != "").any(axis=1)
        if filled.all():
            return self
        return self._replace(cells=self.cells[filled], lines=self.lines[filled])

    def top(self) -> Rows:
        rows = zip(self.lines[:SAMPLE].tolist(), self.cells[:SAMPLE].tolist(), strict=True)
        return {line: _trimmed(row) for line, row in rows}


def too_large(limit: str) -> TooLarge:
    return TooLarge(f"the file is larger than the limit of {limit}; keep only dates and counts")


def kind(cell: str) -> str | None:
    return "number" if numbers.is_number(cell) else "date" if dates.is_date(cell) else None


def clean(cell: str) -> str:
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell.translate(_NOISE))
    return " ".join(cell.split()).rstrip("*\x1a")


def as_grid(rows: Iterable[tuple[int, list[str]]], separator: str = "") -> Grid:
    """Cells are stored a block at a time, so that equal ones are cleaned once and share memory."""
    blocks, block, written = [], [], {}
    lines, lengths, width, seen = array("q"), array("q"), 1, 0
    for line, cells in rows:
        seen += len(cells)
        if len(lines) < SAMPLE and any(cells):
            written[line] = len(cells)
        if length := len(_trimmed(cells)):
            block += cells
            lines.append(line)
            lengths.append(length)
            width = length if length > width else width
        if seen > MAX_CELLS or len(lines) * width > MAX_CELLS:
            raise too_large(f"{MAX_CELLS:,} cells")
        if len(block) > 100_000:
            blocks.append(_cleaned(block))
            block = []
    grid = np.empty((len(lines), width), object)
    grid.fill("")
    grid[np.arange(width) < np.array(lengths)[:, None]] = np.concatenate([*blocks, _cleaned(block)])
    return Grid(grid, np.array(lines), written, separator).without_blanks()


def _trimmed(cells: list[str]) -> list[str]:
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _cleaned(cells: list[str]) -> np.ndarray:
    return numbers.each(clean, np.fromiter(cells, object))


def find_table(grid: Grid, remarks: list[str]) -> tuple[pd.DataFrame, str | None]:
    """The text below the header, indexed by line, and its column of counts if the layout tells.

    Footnotes are still in it. A line of a wide table becomes a row for each of its dates.
    """
    top = grid.top()
    rows = list(top.values())
    for i, line in enumerate(list(top)[:30]):
        if span := _times_along(rows[i], rows[i + 1 : i + 31]):
            return _unfolded(grid, line, span)
    kinds = {
        line: {(j, k) for j, c in enumerate(row) if (k := kind(c))} for line, row in top.items()
    }
    found = Counter(place for places in kinds.values() for place in places)
    if not found:
        problem = "no dates or numbers were found" if top else "the file is empty"
        raise ValueError(f"{problem}; it needs a header and a row for each date or each case")
    # A row of data is known by its date or, where there are none, by its first number.
    common = [place for place, n in found.items() if n > max(found.values()) / 2]
    anchor = min(common, key=lambda place: (place[1] != "date", place[0]))
    data = {line for line in top if anchor in kinds[line]}

    header = _header_line(top, kinds, data, anchor[0])
    start = header + 1 if header else min(data)
    below = sorted(line for line in data if line >= start)
    if above := [line for line in data if line < start and kinds[line] == kinds[below[0]]]:
        remarks.append(
            f"line {min(above)} looks like data but is above the header, so it is left out"
        )

    names, widths = top[header] if header else [], {len(top[line]) for line in below}
    if header and grid.separator and max(widths) > len(names):
        one_more = all(grid.written.get(line) == grid.written[header] + 1 for line in below)
        if one_more and _has_row_names(names, [top[line] for line in below], remarks):
            names = ["row", *names]
    width = len(names) if header and len(widths) > 1 else max(len(names), *widths)
    body = slice(np.searchsorted(grid.lines, start), None)
    cells, lines = grid.cells[body], grid.lines[body]
    _refuse_long_rows(cells, lines, width, anchor[0])
    return pd.DataFrame(cells[:, :width], lines, _distinct(names, width), object, False), None


def _refuse_long_rows(cells: np.ndarray, lines: np.ndarray, width: int, anchor: int) -> None:
    for i in np.flatnonzero((cells[:, width:] != "").any(axis=1)):
        if any(map(numbers.is_number, cells[i, width:])) and kind(cells[i, anchor]):
            raise ValueError(
                f"line {lines[i]} has {len(_trimmed(list(cells[i])))} cells under {width} "
                "headings; name every column, and quote numbers that contain the separator"
            )


def _header_line(
    top: Rows, kinds: dict[int, set[tuple[int, str]]], data: set[int], position: int
) -> int | None:
    """The row of words that data follow, judged by its words, the rows after it and its width."""
    lines, width = list(top), Counter(len(top[line]) for line in data).most_common(1)[0][0]
    scores = {}
    for i, line in enumerate(lines):
        row = top[line]
        timely = any(map(vocabulary.says_time, filter(lambda cell: len(cell) < 40, row)))
        years_as_names = timely and all(k == "number" for _, k in kinds[line]) and len(row) >= width
        if line in data or (kinds[line] and not years_as_names) or len(row) < min(width, 2):
            continue
        between = list(takewhile(lambda later: later not in data, lines[i + 1 :]))
        run = len(list(takewhile(data.__contains__, lines[i + 1 + len(between) :])))
        if run:
            named = position < len(row) and vocabulary.says_time(row[position])
            filled = min(sum(map(bool, row)), width)
            units = any(cell[:1] in ("(", "[") for cell in row)
            before = sum(earlier < line for earlier in data) > 3
            scores[line] = (
                not before,
                not units,
                named,
                timely,
                filled,
                min(run, 3),
                -len(between),
            )
    best = max(scores, key=scores.__getitem__, default=None)
    return best if best and scores[best][0] else None


def _has_row_names(names: list[str], rows: list[list[str]], remarks: list[str]) -> bool:
    """With one heading too few, is it the first that is missing, as R writes, or the last?"""
    columns = [[row[j] for row in rows if j < len(row)] for j in range(len(names) + 1)]
    dated = [j for j, cells in enumerate(columns) if cells and dates.is_date(cells[0])]
    timely = [j for j, name in enumerate(names) if vocabulary.says_time(name)]
    if len(set(columns[0])) < len(rows):
        return False
    if timely and dated:
        return timely[0] not in dated and any(j + 1 in dated for j in timely)
    if vocabulary.says_count(names[-1]) and not any(map(numbers.is_number, columns[-1])):
        return False
    remarks.append("there is one heading too few, so the first column is taken as row names")
    return True


def _times_along(row: list[str], below: list[list[str]]) -> slice | None:
    """Where this row has times that stand over counts, if it is the header of a wide table."""
    headings = [_without_prefix(cell) for cell in row]
    timed = [j for j, cell in enumerate(headings) if dates.is_time(cell)]
    if len(timed) < 2 and len(row) > 3 and vocabulary.says_time(row[0]):
        labelled = below and not any(kind(other[0]) for other in below)
        timed = list(range(1, len(row))) if labelled and all(map(kind, row[1:])) else []
    if len({headings[j] for j in timed}) < 2:
        return None
    under = [other[j] for other in below for j in timed[:50] + timed[-50:] if j < len(other)]
    found = Counter("time" if dates.is_time(cell) else kind(cell) for cell in under if cell)
    # Beside a column of times, a few dates are a title, and W1 and W2 are wards.
    beside = any(dates.is_date(cell) for other in below for cell in other[:50]) or (
        vocabulary.says_time(row[0]) and any(kind(other[0]) for other in below)
    )
    if found["number"] <= 10 * found["time"] or (beside and sum(map(dates.is_date, headings)) < 4):
        return None
    # A mistyped date at either end must be reported, and not pass for a heading.
    timed += [j for j in (timed[0] - 1, timed[-1] + 1) if _nearly_a_date(headings[j : j + 1])]
    return slice(min(timed), max(timed) + 1)


def _without_prefix(heading: str) -> str:
    """R and databases cannot start a name with a digit, and write X1.22.20 or _1_22_20."""
    return re.sub(r"^[X_](?=\d)", "", heading)


def _nearly_a_date(headings: list[str]) -> bool:
    return any(re.fullmatch(r"\d+[-/.][-/.\d]+", heading) for heading in headings)


def _unfolded(grid: Grid, header: int, span: slice) -> tuple[pd.DataFrame, str | None]:
    headings, body = grid.top()[header], grid.lines > header
    times = np.array([_without_prefix(cell) for cell in headings[span]], object)
    cells, lines = grid.cells[body], grid.lines[body]
    _refuse_long_rows(cells, lines, len(headings), span.start)
    counted = [any(map(numbers.is_count, row)) for row in cells[:, span]]  # the rest are notes
    cells, lines = cells[counted], lines[counted]
    if span.start == 1 and vocabulary.says_time(headings[0]):  # a table on its side
        names = _distinct([headings[0], *cells[:, 0]], len(cells) + 1)
        turned = np.column_stack([times, cells[:, span].T])
        return pd.DataFrame(turned, [header] * len(times), names, object), None
    others = [j for j in range(len(headings)) if not span.start <= j < span.stop]
    time = "date" if any(map(dates.is_date, times)) else "time"
    *names, time, count = _distinct(
        [headings[j] for j in others] + [time, "cases"], len(others) + 2
    )
    columns = {
        name: pd.Categorical(cells[:, j]).repeat(len(times))
        for name, j in zip(names, others, strict=True)
    }
    columns[time] = pd.Series(np.tile(times, len(cells)), dtype=object)
    columns[count] = pd.Series(cells[:, span].ravel(), dtype=object)
    table = pd.DataFrame(columns, copy=False).set_axis(lines.repeat(len(times)))
    return table[[time, *names, count]], count


def _distinct(names: list[str], width: int) -> list[str]:
    names = [name or f"column {j + 1}" for j, name in enumerate((names + [""] * width)[:width])]
    uses = Counter(names)
    return [f"{n} (column {j + 1})" if uses[n] > 1 else n for j, n in enumerate(names)]
