"""Reading tables from files.

`load` and `as_utf8` give the text of any table: a case file, a program's output or its draws.
`parse` splits the regular tables that programs write: plain CSV, and that of R and CmdStan.
"""

import codecs
import csv
import gzip
import io
import re
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import IO

import charset_normalizer
import numpy as np
import pandas as pd

from calver.compute.memory import fits_in_memory

# From pandas 3.1 on, that is the default and the keyword is deprecated.
_OLD_PANDAS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EVERY_DIGIT: dict = {"float_precision": "round_trip"} if _OLD_PANDAS else {}
_MISSING = ["", "NA", "NaN", "nan", "-nan", "NAN"]
_END_OF_WARM_UP = b"# Adaptation terminated"
_MEMORY_PER_BYTE = 8
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "utf-8", "mac_roman", "cp850", "cp932", "gb18030"]


class TooLarge(ValueError):
    def __init__(self, limit: str) -> None:
        super().__init__(f"it is larger than the limit of {limit}; leave out rows or columns")


def load(path: Path, limit: int) -> bytes:
    """The file's content, unpacked if it is gzip, unless that is over `limit` bytes."""
    size = path.stat().st_size
    if size <= limit:
        fits_in_memory("reading it", _MEMORY_PER_BYTE * size)
        with path.open("rb") as file:
            content = file.read(size or limit + 1)  # a pipe has no size
        size = len(content)
    if size > limit:
        raise TooLarge(f"{limit // 10**6} MB")
    if not content.startswith(b"\x1f\x8b"):
        return content

    try:
        require_unpacked_size([gzip.GzipFile(fileobj=io.BytesIO(content))], limit)
        return gzip.decompress(content)
    except (EOFError, OSError, zlib.error) as error:
        raise ValueError(f"it is not a readable table in gzip ({error}); save it as CSV") from None


def require_unpacked_size(streams: Iterable[IO[bytes] | gzip.GzipFile], limit: int) -> None:
    """Unpack piece by piece and keep nothing, so that too much is refused before it is held."""
    size = 0
    for stream in streams:
        while piece := stream.read(2**20):
            size += len(piece)
            if size > limit:
                raise TooLarge(f"{limit // 10**6} MB unpacked")
    fits_in_memory("reading it", _MEMORY_PER_BYTE * size)


def as_utf8(content: bytes, encoding: str | None = None) -> bytes:
    """Text in this encoding, or else in its likeliest, as UTF-8 without a byte order mark."""
    content = content.removeprefix(codecs.BOM_UTF8)
    text = content.decode(encoding or next(encodings(content)), "replace")
    if "\0" in text:
        raise ValueError("it is not text, nor another kind of file that is read; save it as CSV")
    return text.encode()


def encodings(content: bytes) -> Iterator[str]:
    """Those that the text may have, the likeliest first."""
    certain = _unicode_encoding(content)
    if certain:
        yield certain
        return

    # A table has too few letters for the detector alone, so likelier guesses go before its own.
    start = content[:20_000]
    damaged = start.decode(errors="replace")
    if len(re.findall("[\xa0-\u017f]", damaged)) > damaged.count("\ufffd"):
        yield "utf-8"
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x86-\x90\x9a\x9d\x9f]|\d\xca\d", start):
        yield "cp1252"  # accents that stand singly are western
    yield from (found.encoding for found in charset_normalizer.from_bytes(content[:1_000_000]))
    yield from _CODE_PAGES


def _unicode_encoding(content: bytes) -> str | None:
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    for encoding, offset in (("utf-16-le", 1), ("utf-16-be", 0)):
        high_bytes = content[offset:4000:2]
        if high_bytes.count(0) > len(high_bytes) / 2:
            return encoding
    with suppress(UnicodeDecodeError):
        content.decode()
        return "utf-8"
    return None


def parse(content: bytes, text_columns: tuple[str, ...] = ()) -> pd.DataFrame:
    """A table with headings, whose index holds the line numbers. R's row names are dropped.

    Comments, CmdStan's warm-up and repeats of the headings are skipped, so files may be joined.
    """
    lines, numbers = _rows(as_utf8(content))
    if not lines:
        raise ValueError("it is empty")

    first = lines.pop(0)
    del numbers[0]
    separator = next((mark for mark in ",;\t " if len(_cells(first, mark)) > 1), ",")
    headings = [cell.strip() for cell in _cells(first, separator)]
    columns = [name for name in headings if name]
    for name, count in Counter(columns).items():
        if count > 1:
            raise ValueError(f"two columns are called {name!r}; rename one")
    if not lines:
        return pd.DataFrame(columns=columns)
    # write.table gives row names no heading; it quotes those of the other columns.
    if first.startswith(b'"') and len(_cells(lines[0], separator)) == len(headings) + 1:
        headings.insert(0, "")
    _require_width(lines, numbers, separator, len(headings))

    body = b"\n".join(lines)
    try:
        table = pd.read_csv(
            io.BytesIO(body),
            sep=r"\s+" if separator == " " else separator,
            decimal="," if separator == ";" and b"," in body else ".",
            names=[name or k for k, name in enumerate(headings)],
            dtype=dict.fromkeys(text_columns, str),
            na_values=_MISSING,
            keep_default_na=False,
            skipinitialspace=True,
            low_memory=False,
            **_EVERY_DIGIT,
        )
        table.index = pd.Index(numbers)
    except ValueError as error:
        raise ValueError(f"it cannot be split into cells ({error!s:.100})") from None
    return table[columns]


def numbers(table: pd.DataFrame, name: str) -> np.ndarray:
    """A column as floats, with NaN where a value is missing."""
    column = table[name]
    try:
        values = pd.to_numeric(column, errors="coerce")
    except TypeError:
        values = pd.Series(np.nan, column.index)
    wrong = values.isna() & column.notna()
    if wrong.any():
        line = wrong.idxmax()
        raise ValueError(f"line {line} has {column[line]!r:.60} in {name!r}, which is not a number")
    return values.to_numpy(float)


def _rows(content: bytes) -> tuple[list[bytes], list[int]]:
    """The headings and the rows below them, with their line numbers."""
    lines: list[bytes] = []
    numbers: list[int] = []
    file_start = 1
    for number, whole in enumerate(content.splitlines(), 1):
        line = whole.strip(b" ")
        if line.startswith(_END_OF_WARM_UP):
            del lines[file_start:], numbers[file_start:]
        elif lines and line == lines[0]:
            file_start = len(lines)
        elif line.strip() and not line.startswith(b"#"):
            lines.append(line)
            numbers.append(number)
    return lines, numbers


def _cells(line: bytes, separator: str) -> list[str]:
    try:
        return next(csv.reader([line.decode()], delimiter=separator, skipinitialspace=True))
    except csv.Error as error:
        raise ValueError(f"it cannot be split into cells ({error})") from None


def _require_width(lines: list[bytes], numbers: list[int], separator: str, width: int) -> None:
    """pandas would fill a row that was cut short with NaN."""
    mark = separator.encode()
    for line, number in zip(lines, numbers, strict=True):
        if line.count(mark) == width - 1:  # far quicker than splitting
            continue
        found = len(_cells(line, separator))
        if found != width:
            raise ValueError(
                f"line {number} has {found} cells under {width} headings: {line.decode()!r:.80}"
            )
