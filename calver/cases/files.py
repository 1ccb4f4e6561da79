"""From bytes to rows of text: size, encoding, separator and worksheet."""

import codecs
import csv
import datetime
import io
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, suppress
from itertools import islice
from pathlib import Path
from typing import Any

import charset_normalizer

from calver.cases.table import SAMPLE, Rows, kind
from calver.cases.vocabulary import plain

MAX_BYTES = 50_000_000
MAX_UNPACKED_BYTES = 100_000_000
MAX_CELLS = 10_000_000

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "utf-8", "mac_roman", "cp850", "cp932", "gb18030"]
_NO_SEPARATOR = "\x1f"
# Footnote marks go before normalising, which would turn 12¹ into 121.
_NOISE = dict.fromkeys(map(ord, "¹²³⁴⁵⁶⁷⁸⁹⁰†‡\ufeff\u200b\u200e\u200f")) | {ord("−"): "-"}


def read_rows(path: Path, sheet: str | int | None, headings: Sequence[str]) -> tuple[Rows, str]:
    """The rows that hold anything, by line number, and the separator ("" for a workbook)."""
    if path.is_dir():
        raise ValueError("this is a folder; give the file that holds the counts")
    with path.open("rb") as file:
        content = file.read(MAX_BYTES + 1) if path.stat().st_size <= MAX_BYTES else None
    if content is None or len(content) > MAX_BYTES:
        raise _too_large(f"{MAX_BYTES // 10**6} MB")
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("this is an old .xls or a locked workbook; save it as .xlsx or CSV")
    if content.startswith(b"PK\x03\x04"):
        return _worksheet(content, sheet), ""
    if sheet is not None:
        raise ValueError(f"this is a text file, which has no sheet {sheet!r}; leave sheet= out")
    text = _decode(content, headings)
    if "\0" in text:
        raise ValueError("this is neither text nor an .xlsx workbook; save it as CSV")
    separator = max([_NO_SEPARATOR, *"\t;,| "], key=lambda mark: _values_found(text, mark))
    return _tidy(_split(text, separator)), separator


def _too_large(limit: str) -> ValueError:
    return ValueError(f"the file is larger than the limit of {limit}; keep only dates and counts")


def _decode(content: bytes, headings: Sequence[str]) -> str:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return content.decode(encoding, "replace")
    for encoding, high_bytes in (("utf-16-le", content[1:4000:2]), ("utf-16-be", content[:4000:2])):
        if high_bytes.count(0) > len(high_bytes) / 2:
            return content.decode(encoding, "replace")
    with suppress(UnicodeDecodeError):
        return content.decode("utf-8-sig")

    # A table has too few letters for the detector alone. Accents that stand singly are western,
    # and a heading that the caller spelt out settles the matter.
    start = content[:20_000]
    detected = [match.encoding for match in charset_normalizer.from_bytes(content[:1_000_000])]
    western = not re.search(rb"[\x80-\xff]{3}|[\x81\x86-\x90\x9a\x9d\x9f]|\d\xca\d", start)
    as_utf8 = start.decode(errors="replace")
    damaged_utf8 = len(re.findall("[\xa0-\u017f]", as_utf8)) > as_utf8.count("\ufffd")
    guesses = ["utf-8"] * damaged_utf8 + ["cp1252"] * western + detected + _CODE_PAGES
    best = max(
        guesses, key=lambda e: sum(plain(h) in plain(start.decode(e, "replace")) for h in headings)
    )
    return content.decode(best, "replace")


def _split(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    lines = io.StringIO(text, newline=None)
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
    lines = io.StringIO(text[:100_000], newline=None)
    cells = (
        cell
        for line in islice(lines, SAMPLE)
        for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    )
    return sum({"date": 3, "number": 1, None: 0}[kind(_clean(cell))] for cell in cells)


def _clean(cell: str) -> str:
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell.translate(_NOISE))
    return " ".join(cell.split()).rstrip("*\x1a")


def _tidy(lines: Iterable[tuple[int, list[str]]]) -> Rows:
    rows, width, seen = {}, 0, 0
    for line, cells in lines:
        seen += len(cells)
        cells = [_clean(cell) for cell in cells] if any(cells) else []
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows[line], width = cells, max(width, len(cells))
        if max(seen, len(rows) * width) > MAX_CELLS:
            raise _too_large(f"{MAX_CELLS:,} cells")
    return rows


def _worksheet(content: bytes, wanted: str | int | None) -> Rows:
    sheets = _worksheets(content)
    names = list(sheets)
    if wanted is None:
        tables = [name for name in names if _holds_a_table(sheets[name])] or names[:1]
        if len(tables) > 1:
            raise ValueError(
                f"the sheets {tables} all hold data; pass sheet={tables[0]!r} or another"
            )
        return sheets[tables[0]] if tables else {}
    if type(wanted) is int and 0 <= wanted < len(names):
        return sheets[names[wanted]]
    for name in sorted(names, key=lambda name: name != wanted):
        if plain(name) == plain(str(wanted)):
            return sheets[name]
    raise ValueError(f"there is no sheet {wanted!r}; pass sheet= one of {names}")


def _worksheets(content: bytes) -> dict[str, Rows]:
    import openpyxl

    try:
        members = zipfile.ZipFile(io.BytesIO(content)).infolist()
        if sum(member.file_size for member in members) > MAX_UNPACKED_BYTES:
            raise _too_large(f"{MAX_UNPACKED_BYTES // 10**6} MB unpacked")
        sheets = {}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            with closing(book):
                for sheet in book.worksheets:
                    sheet.reset_dimensions()  # some programs write them wrongly
                    rows = ([_text(value) for value in row] for row in sheet.values)
                    sheets[sheet.title] = _tidy(enumerate(rows, 1))
        return sheets
    except ValueError:
        raise
    except Exception as error:  # damage surfaces as the errors of zipfile, zlib or an XML parser
        raise ValueError(
            f"this is not a readable .xlsx workbook ({error}); save it as CSV"
        ) from None


def _holds_a_table(rows: Rows) -> bool:
    values = [[kind(cell) for cell in row] for row in islice(rows.values(), SAMPLE)]
    return sum("date" in row or row.count("number") > 1 for row in values) > 1


def _text(value: Any) -> str:
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, float):  # with an exponent, the point cannot pass for a thousands mark
        return str(int(value)) if value.is_integer() else f"{value:.16e}"
    return "" if value is None else str(value)
