"""From a path to a grid of text: size, packing, encoding and separator."""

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
from calver.cases.table import MAX_CELLS, SAMPLE, Grid, as_grid, clean, kind, too_large
from calver.cases.vocabulary import match, plain, quoted

MAX_BYTES = 50_000_000
MAX_UNPACKED_BYTES = 100_000_000  # of a workbook, whose XML is wordy

_GZIP, _ZIP, _XLS = b"\x1f\x8b", b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_MARKS = {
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
    with path.open("rb") as file:
        size = path.stat().st_size  # 0 for a pipe
        content = file.read(size or MAX_BYTES + 1) if size <= MAX_BYTES else None
    if content is None or len(content) > MAX_BYTES:
        raise too_large(f"{MAX_BYTES // 10**6} MB")
    try:
        content, sheet = _unpacked(content, sheet)
        if content.startswith(_ZIP):
            archive = zipfile.ZipFile(io.BytesIO(content))
            if not (form := _workbook_form(archive)):
                raise ValueError("this is an archive inside an archive; unpack it first")
            _measure((_open(archive, member) for member in archive.infolist()), MAX_UNPACKED_BYTES)
            return workbooks.read(content, form, sheet)
    except (OSError, EOFError, RuntimeError, zlib.error, zipfile.BadZipFile) as error:
        raise ValueError(
            f"this is not a readable .xlsx, .ods, zip or gzip file ({error!s:.100}); save it as CSV"
        ) from None
    if content.startswith(_XLS):
        return workbooks.read(content, "xls", sheet)
    if sheet is not None:
        raise ValueError(f"this is a text file, which has no sheet {sheet!r}; leave sheet= out")
    encoding = _encoding(content, headings)
    if "\0" in content.decode(encoding, "replace"):
        raise ValueError("this is neither text, a workbook, zip nor gzip; save it as CSV")
    start = content[:400_000].decode(encoding, "replace")[:100_000]
    separator = max([_NO_SEPARATOR, *"\t;,| "], key=lambda mark: _values_found(start, mark))
    rows = _split(io.TextIOWrapper(io.BytesIO(content), encoding, "replace"), separator)
    first = list(islice(rows, 2 * SAMPLE))
    written = {line: len(cells) for line, cells in first if any(cells)}
    if len(written) > SAMPLE and (grid := _plain_grid(content, encoding, separator, written)):
        return grid
    return as_grid(chain(first, rows), separator)


def _unpacked(content: bytes, sheet: str | int | None) -> tuple[bytes, str | int | None]:
    """The file inside, if this is an archive, and `sheet` unless it served to choose that file."""
    if content.startswith(_GZIP):
        _measure([gzip.GzipFile(fileobj=io.BytesIO(content))], MAX_BYTES)
        return gzip.decompress(content), sheet
    if not content.startswith(_ZIP):
        return content, sheet
    archive = zipfile.ZipFile(io.BytesIO(content))
    if _workbook_form(archive):
        return content, sheet
    names = [name for name in archive.namelist() if not re.search(r"(^|/)(\.\w|\._|__)|/$", name)]
    tables = [name for name in names if not re.search(r"(?i)readme|licen[cs]e|\.(pdf|md)$", name)]
    if not names:
        raise ValueError("the archive is empty")
    if len(tables) == 1:
        name = tables[0]
    elif sheet is None:
        raise ValueError(f"the archive holds {quoted(tables or names)}; pass sheet= one of them")
    else:
        name, sheet = match(sheet, names, "file", "pass sheet="), None
    _measure([_open(archive, archive.getinfo(name))], MAX_BYTES)
    return _open(archive, archive.getinfo(name)).read(), sheet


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


def _measure(streams: Iterable[IO[bytes] | gzip.GzipFile], limit: int) -> None:
    """Unpack piece by piece and keep nothing, so that too much is refused before it is held."""
    size = 0
    for stream in streams:
        while piece := stream.read(2**20):
            if (size := size + len(piece)) > limit:
                raise too_large(f"{limit // 10**6} MB unpacked")


def _encoding(content: bytes, headings: Sequence[str]) -> str:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    for encoding, high_bytes in (("utf-16-le", content[1:4000:2]), ("utf-16-be", content[:4000:2])):
        if high_bytes.count(0) > len(high_bytes) / 2:
            return encoding
    with suppress(UnicodeDecodeError):
        content.decode()
        return "utf-8-sig"

    # A table has too few letters for the detector alone. Accents that stand singly are western,
    # and a heading that the caller spelt out settles the matter.
    start = content[:20_000]
    detected = [found.encoding for found in charset_normalizer.from_bytes(content[:1_000_000])]
    western = not re.search(rb"[\x80-\xff]{3}|[\x81\x86-\x90\x9a\x9d\x9f]|\d\xca\d", start)
    as_utf8 = start.decode(errors="replace")
    damaged_utf8 = len(re.findall("[\xa0-\u017f]", as_utf8)) > as_utf8.count("\ufffd")
    guesses = ["utf-8"] * damaged_utf8 + ["cp1252"] * western + detected + _CODE_PAGES
    return max(
        guesses, key=lambda e: sum(plain(h) in plain(start.decode(e, "replace")) for h in headings)
    )


def _plain_grid(
    content: bytes, encoding: str, separator: str, written: dict[int, int]
) -> Grid | None:
    """Several times faster, by pandas, if each line is one row and no wider than the top ones."""
    height, width = content.count(b"\n") + (not content.endswith(b"\n")), max(written.values())
    if separator == " " or height * width > MAX_CELLS:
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
    return Grid(cells, np.arange(1, height + 1), written, separator).without_blanks()


def _split(lines: IO[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    lines_in = (line.strip() + "\n" for line in lines) if separator == " " else lines
    reader, line = csv.reader(lines_in, delimiter=separator, skipinitialspace=True), 1
    try:
        for cells in reader:
            if reader.line_num > line and _swallows_rows(cells, separator):
                raise csv.Error("a quotation mark is not closed")
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {line} cannot be split into cells ({error}); correct it") from None


def _swallows_rows(cells: list[str], separator: str) -> bool:
    """Whether a quoted cell runs on over lines that are rows of the table."""
    inside = [line.split(separator) for cell in cells for line in cell.split("\n")[1:SAMPLE]]
    return any(
        len(row) > 1 and sum(bool(kind(cell)) for cell in row) > len(row) / 2 for row in inside
    )


def _values_found(text: str, separator: str) -> int:
    """The right separator leaves the most whole dates and numbers. A date is worth its 3 parts."""
    lines = list(islice(io.StringIO(text, newline=None), SAMPLE))
    rows = (next(csv.reader([line], delimiter=separator, skipinitialspace=True)) for line in lines)
    cells = [clean(cell) for row in rows for cell in row]
    if lines and separator not in lines[0] and len(lines[0].split()) > 2:
        # Under three headings, "2014 5 8" is a year, a week and a count.
        cells = [cell for cell in cells if not re.fullmatch(r"\d+ \d+ \d+", cell)]
    return sum({"date": 3, "number": 1, None: 0}[kind(cell)] for cell in cells)
