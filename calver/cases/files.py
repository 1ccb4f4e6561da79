"""From a path to a grid of text: size, packing, encoding and separator.

The kind of file is told by its first bytes, and never by its name.
"""

import codecs
import copy
import csv
import gzip
import io
import re
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice
from pathlib import Path
from typing import IO

import charset_normalizer
import numpy as np
import pandas as pd

from calver.cases import numbers, workbooks
from calver.cases.table import MAX_CELLS, SAMPLE, Grid, TooLarge, as_grid, clean, kind
from calver.cases.vocabulary import match, plain, quoted

MAX_BYTES = 50_000_000
MAX_UNPACKED_BYTES = 100_000_000  # of a workbook, whose XML is wordy

_GZIP = b"\x1f\x8b"
_ZIP = b"PK\x03\x04"
_XLS = b"\xd0\xcf\x11\xe0"
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "utf-8", "mac_roman", "cp850", "cp932", "gb18030"]
_NO_SEPARATOR = "\x1f"


def read_grid(path: Path, sheet: str | int | None, headings: Sequence[str]) -> Grid:
    """`headings` are words that the file should hold, which help to find its encoding."""
    if path.is_dir():
        raise ValueError("this is a folder; give the file that holds the counts")
    size = path.stat().st_size
    if size <= MAX_BYTES:
        with path.open("rb") as file:
            content = file.read(size or MAX_BYTES + 1)  # a pipe has no size
        size = len(content)
    if size > MAX_BYTES:
        raise TooLarge(f"{MAX_BYTES // 10**6} MB")

    try:
        content, sheet = _unpack(content, sheet)
        if content.startswith(_ZIP):
            archive = zipfile.ZipFile(io.BytesIO(content))
            form = _workbook_form(archive)
            if not form:
                raise ValueError("this is an archive inside an archive; unpack it first")
            members = (_open(archive, member) for member in archive.infolist())
            _require_size(members, MAX_UNPACKED_BYTES)
            return workbooks.read(content, form, sheet)
    except (OSError, EOFError, RuntimeError, zlib.error, zipfile.BadZipFile) as error:
        raise ValueError(
            f"this is not a readable .xlsx, .ods, zip or gzip file ({error!s:.100}); save it as CSV"
        ) from None

    if content.startswith(_XLS):
        return workbooks.read(content, "xls", sheet)
    if sheet is not None:
        raise ValueError(f"this is a text file, which has no sheet {sheet!r}; leave sheet= out")
    return _read_text(content, _encoding(content, headings))


def _read_text(content: bytes, encoding: str) -> Grid:
    if "\0" in content.decode(encoding, "replace"):
        raise ValueError("this is neither text, a workbook, zip nor gzip; save it as CSV")
    start = content[:400_000].decode(encoding, "replace")[:100_000]
    separator = max(_NO_SEPARATOR + "\t;,| ", key=lambda mark: _values_found(start, mark))

    rows = _split(io.TextIOWrapper(io.BytesIO(content), encoding, "replace"), separator)
    first = list(islice(rows, 2 * SAMPLE))
    widths = {line: len(cells) for line, cells in first if any(cells)}
    grid = _read_with_pandas(content, encoding, separator, widths)
    return grid or as_grid(chain(first, rows), separator)


def _unpack(content: bytes, sheet: str | int | None) -> tuple[bytes, str | int | None]:
    """The file inside, if this is an archive, and `sheet` unless it served to choose that file."""
    if content.startswith(_GZIP):
        _require_size([gzip.GzipFile(fileobj=io.BytesIO(content))], MAX_BYTES)
        return gzip.decompress(content), sheet
    if not content.startswith(_ZIP):
        return content, sheet
    archive = zipfile.ZipFile(io.BytesIO(content))
    if _workbook_form(archive):
        return content, sheet

    # Folders and hidden files do not count, and a table may come with its documents.
    names = [name for name in archive.namelist() if not re.search(r"(^|/)(\.\w|\._|__)|/$", name)]
    tables = [name for name in names if not re.search(r"(?i)readme|licen[cs]e|\.(pdf|md)$", name)]
    if not names:
        raise ValueError("the archive is empty")
    if len(tables) == 1:
        name = tables[0]
    elif sheet is None:
        raise ValueError(f"the archive holds {quoted(tables or names)}; pass sheet= one of them")
    else:
        name = match(sheet, names, "file", "pass sheet=")
        sheet = None

    member = archive.getinfo(name)
    _require_size([_open(archive, member)], MAX_BYTES)
    return _open(archive, member).read(), sheet


def _workbook_form(archive: zipfile.ZipFile) -> str | None:
    names = archive.namelist()
    if "[Content_Types].xml" in names or any(name.startswith("xl/") for name in names):
        return "xlsx"
    return "ods" if "content.xml" in names else None


def _open(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> IO[bytes]:
    """A member that is read to its real end, whatever size the archive claims for it."""
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError("the archive is packed in an unusual way; unpack it first")
    if member.header_offset < 0:
        raise zipfile.BadZipFile("its directory is damaged")
    member = copy.copy(member)
    member.file_size = 2**62
    return archive.open(member)


def _require_size(streams: Iterable[IO[bytes] | gzip.GzipFile], limit: int) -> None:
    """Unpack piece by piece and keep nothing, so that too much is refused before it is held."""
    size = 0
    for stream in streams:
        while piece := stream.read(2**20):
            size += len(piece)
            if size > limit:
                raise TooLarge(f"{limit // 10**6} MB unpacked")


def _encoding(content: bytes, headings: Sequence[str]) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    for encoding, offset in (("utf-16-le", 1), ("utf-16-be", 0)):
        high_bytes = content[offset:4000:2]
        if high_bytes.count(0) > len(high_bytes) / 2:
            return encoding
    with suppress(UnicodeDecodeError):
        content.decode()
        return "utf-8-sig"

    # A table has too few letters for the detector alone, so likelier guesses go before its own.
    start = content[:20_000]
    guesses = []
    as_utf8 = start.decode(errors="replace")
    if len(re.findall("[\xa0-\u017f]", as_utf8)) > as_utf8.count("\ufffd"):
        guesses.append("utf-8")  # with a few damaged bytes
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x86-\x90\x9a\x9d\x9f]|\d\xca\d", start):
        guesses.append("cp1252")  # accents that stand singly are western
    guesses += [found.encoding for found in charset_normalizer.from_bytes(content[:1_000_000])]

    # A heading that the caller spelt out settles the matter.
    def headings_found(encoding: str) -> int:
        return sum(plain(word) in plain(start.decode(encoding, "replace")) for word in headings)

    return max(guesses + _CODE_PAGES, key=headings_found)


def _read_with_pandas(
    content: bytes, encoding: str, separator: str, widths: dict[int, int]
) -> Grid | None:
    """Several times faster on a long file. None unless each line is one row of at most `widths`."""
    if len(widths) <= SAMPLE or separator == " ":
        return None
    height = content.removesuffix(b"\n").count(b"\n") + 1
    width = max(widths.values())
    if height * width > MAX_CELLS:
        return None

    try:
        cells = pd.read_csv(
            io.TextIOWrapper(io.BytesIO(content), encoding, "replace"),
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
    return Grid(cells, np.arange(1, height + 1), widths, separator).without_blanks()


def _split(lines: Iterable[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    """Each row's cells, with the line on which it starts."""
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
