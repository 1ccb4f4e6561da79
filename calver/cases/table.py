"""Finding the table among titles, export details and units."""

from collections import Counter
from itertools import islice, takewhile

import pandas as pd

from calver.cases import dates, numbers, vocabulary

Rows = dict[int, list[str]]
SAMPLE = 300  # rows that are looked at to learn the layout


def kind(cell: str) -> str | None:
    return "number" if numbers.is_number(cell) else "date" if dates.is_date(cell) else None


def find_table(rows: Rows, remarks: list[str]) -> pd.DataFrame:
    """The text below the header, indexed by line number. Footnotes are still in it."""
    top = dict(islice(rows.items(), SAMPLE))
    kinds = {
        line: {(j, k) for j, c in enumerate(row) if (k := kind(c))} for line, row in top.items()
    }
    found = Counter(place for places in kinds.values() for place in places)
    if not found:
        problem = "no dates or numbers were found" if rows else "the file is empty"
        raise ValueError(f"{problem}; it needs a header and a row for each date or each case")
    # A row of data is known by its date or, where there are none, by its first number.
    common = [place for place, n in found.items() if n > max(found.values()) / 2]
    anchor = min(common, key=lambda place: (place[1] != "date", place[0]))
    data = {line for line in top if anchor in kinds[line]}

    header = _header_line(top, kinds, data, anchor[0])
    start = header + 1 if header else min(data)
    first = min(line for line in data if line >= start)
    if above := [line for line in data if line < start and kinds[line] == kinds[first]]:
        remarks.append(
            f"line {min(above)} looks like data but is above the header, so it is left out"
        )

    width = max(len(top[line]) for line in data | {header or first} if line >= (header or first))
    names = top[header] if header else []
    if header and len({len(top[line]) for line in data if line >= start}) > 1:
        width = len(names)
    body = {line: row for line, row in rows.items() if line >= start}
    for line, row in body.items():
        if len(row) > width and any(map(numbers.is_number, row[width:])) and kind(row[anchor[0]]):
            raise ValueError(
                f"line {line} has {len(row)} cells under {width} headings; "
                "name every column, and quote numbers that contain the separator"
            )
    cells = [row[:width] + [""] * (width - len(row)) for row in body.values()]
    return pd.DataFrame(cells, index=list(body), columns=_distinct(names, width), dtype=object)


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


def _distinct(names: list[str], width: int) -> list[str]:
    names = [name or f"column {j + 1}" for j, name in enumerate((names + [""] * width)[:width])]
    return [f"{n} (column {j + 1})" if names.count(n) > 1 else n for j, n in enumerate(names)]
