"""From a path to a grid of text: archives, the choice of encoding, and the separator.

The kind of file is told by its first bytes, and never by its name.
"""

import csv
import io
import re
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import IO

import pandas as pd

from calver.cases import numbers, workbooks
from calver.cases.table import MAX_CELLS, SAMPLE, Grid, as_grid, clean, kind
from calver.cases.vocabulary import match, plain, quoted
from calver.core.inputs import tables

MAX_BYTES = 50_000_000
MAX_UNPACKED_BYTES = 100_000_000  # of a workbook, whose XML is wordy

_NO_SEPARATOR = "\x1f"


def read_grid(path: Path, sheet: str | int | None, headings: Sequence[str]) -> Grid:
    """`headings` are words that the file should hold, which help to find its encoding."""
    if path.is_dir():
        raise ValueError("this is a folder; give the file that holds the counts")
    content = tables.load(path, MAX_BYTES)
    try:
        form = _form(content)
        if form == "zip":
            content, sheet = _unzip(content, sheet)
            form = _form(content)
    except (OSError, EOFError, RuntimeError, zlib.error, zipfile.BadZipFile) as error:
        raise ValueError(
            f"this is not a readable .xlsx, .ods or zip file ({error!s:.100}); save it as CSV"
        ) from None

    if form == "zip":
        raise ValueError("this is an archive inside an archive; unpack it first")
    if form != "text":
        return workbooks.read(content, form, sheet)
    if sheet is not None:
        raise ValueError(f"this is a text file, which has no sheet {sheet!r}; leave sheet= out")

    # A heading that the caller spelt out settles a doubtful encoding.
    def headings_found(encoding: str) -> int:
        start = content[:20_000].decode(encoding, "replace")
        return sum(plain(word) in plain(start) for word in headings)

    return _read_text(tables.as_utf8(content, max(tables.encodings(content), key=headings_found)))


def _form(content: bytes) -> str:
    """One of text, zip, xls, xlsx and ods. The last two are zip files, and are measured here."""
    if not content.startswith(b"PK\x03\x04"):
        return "xls" if content.startswith(b"\xd0\xcf\x11\xe0") else "text"
    archive = zipfile.ZipFile(io.BytesIO(content))
    names = archive.namelist()
    is_xlsx = "[Content_Types].xml" in names or any(name.startswith("xl/") for name in names)
    if not (is_xlsx or "content.xml" in names):
        return "zip"
    members = (_open(archive, member) for member in archive.infolist())
    tables.require_unpacked_size(members, MAX_UNPACKED_BYTES)
    return "xlsx" if is_xlsx else "ods"


def _unzip(content: bytes, sheet: str | int | None) -> tuple[bytes, str | int | None]:
    """The file inside, and `sheet` unless it served to choose that file."""
    archive = zipfile.ZipFile(io.BytesIO(content))
    # Folders and hidden files do not count, and a table may come with its documents.
    names = [name for name in archive.namelist() if not re.search(r"(^|/)(\.\w|\._|__)|/$", name)]
    data = [name for name in names if not re.search(r"(?i)readme|licen[cs]e|\.(pdf|md)$", name)]
    if not names:
        raise ValueError("the archive is empty")
    if len(data) == 1:
        name = data[0]
    elif sheet is None:
        raise ValueError(f"the archive holds {quoted(data or names)}; pass sheet= one of them")
    else:
        name = match(sheet, names, "file", "pass sheet=")
        sheet = None

    member = archive.getinfo(name)
    tables.require_unpacked_size([_open(archive, member)], MAX_BYTES)
    return _open(archive, member).read(), sheet


def _open(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> IO[bytes]:
    """A member that is read to its real end, whatever size the archive claims for it."""
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError("the archive is packed in an unusual way; unpack it first")
    if member.header_offset < 0:
        raise zipfile.BadZipFile("its directory is damaged")
    member.file_size = 2**62
    return archive.open(member)


def _read_text(content: bytes) -> Grid:
    start = content[:400_000].decode(errors="replace")[:100_000]
    separator = max(_NO_SEPARATOR + "\t;,| ", key=lambda mark: _values_found(start, mark))

    rows = _split(content, separator)
    first = list(islice(rows, 2 * SAMPLE))
    widths = {line: len(cells) for line, cells in first if any(cells)}
    grid = _read_with_pandas(content, separator, widths)
    return grid or as_grid(chain(first, rows), separator)


def _read_with_pandas(content: bytes, separator: str, widths: dict[int, int]) -> Grid | None:
    """Several times faster on a long file. None unless each line is one row of at most `widths`."""
    if len(widths) <= SAMPLE or separator == " ":
        return None
    height = content.removesuffix(b"\n").count(b"\n") + 1
    width = max(widths.values())
    if height * width > MAX_CELLS:
        return None

    try:
        cells = pd.read_csv(
            io.BytesIO(content),
            sep=separator,
            names=range(width),
            nrows=height + 1,
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            low_memory=False,  # or a long row that opens a chunk is cut short without an error
        ).to_numpy(copy=True)
    except pd.errors.ParserError:
        return None
    if len(cells) != height:
        return None

    for column in cells.T:  # one look at a whole column is quicker than a call for each cell
        joined = "|".join(["", *column.tolist(), ""])
        untidy = any(mark in joined for mark in ("*", "  ", "| ", " |"))
        if untidy or not (joined.isascii() and joined.isprintable()):
            column[:] = numbers.each(clean, column)
    table = pd.DataFrame(cells, range(1, height + 1), dtype=object, copy=False)
    return Grid(table[cells.astype(bool).any(axis=1)], widths, separator)


def _split(content: bytes, separator: str) -> Iterator[tuple[int, list[str]]]:
    """Each row's cells, with the line on which it starts."""
    lines: Iterable[str] = io.TextIOWrapper(io.BytesIO(content), "utf-8")
    if separator == " ":
        lines = (text.strip() + "\n" for text in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if reader.line_num > line and _quote_spans_rows(cells, separator):
                raise csv.Error("a quotation mark is not closed")
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {line} cannot be split into cells ({error}); correct it") from None


def _quote_spans_rows(cells: list[str], separator: str) -> bool:
    """Whether a quoted cell runs on over lines that are rows of the table."""
    inside = [line.split(separator) for cell in cells for line in cell.split("\n")[1:SAMPLE]]
    return any(len(row) > 1 and len(list(filter(kind, row))) > len(row) / 2 for row in inside)


def _values_found(text: str, separator: str) -> int:
    """The right separator leaves the most whole dates and numbers. A date is worth its 3 parts."""
    lines = list(islice(io.StringIO(text, newline=None), SAMPLE))
    rows = (next(csv.reader([line], delimiter=separator, skipinitialspace=True)) for line in lines)
    cells = [clean(cell) for row in rows for cell in row]
    if lines and separator not in lines[0] and len(lines[0].split()) > 2:
        # Under three headings, "2014 5 8" is a year, a week and a count.
        cells = [cell for cell in cells if not re.fullmatch(r"\d+ \d+ \d+", cell)]

    kinds = list(map(kind, cells))
    return 3 * kinds.count("date") + kinds.count("number")
