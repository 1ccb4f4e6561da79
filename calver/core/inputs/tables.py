"""Tables of numbers that programs write: plain CSV, and that of R and CmdStan."""

import csv
import gzip
import io
import zlib
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

from calver.compute.memory import fits_in_memory

# From pandas 3.1 on, that is the default and the keyword is deprecated.
_OLD_PANDAS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EVERY_DIGIT: dict = {"float_precision": "round_trip"} if _OLD_PANDAS else {}
_MISSING = ["", "NA", "NaN", "nan", "-nan", "NAN"]
_END_OF_WARM_UP = b"# Adaptation terminated"
_MEMORY_PER_BYTE = 8


def load(path: Path, limit: int) -> bytes:
    """The file's content, unpacked if it is gzip, unless that is over `limit` bytes."""
    size = path.stat().st_size
    _require_at_most(size, limit)
    with path.open("rb") as file:
        if not file.peek(2).startswith(b"\x1f\x8b"):
            fits_in_memory("reading it", _MEMORY_PER_BYTE * size)
            content = file.read(size or limit + 1)  # a pipe has no size
            _require_at_most(len(content), limit)
            return content

        try:
            unpacked = gzip.GzipFile(fileobj=file)
            size = unpacked.seek(limit + 1)  # measured before it is held: seek stops at the end
            _require_at_most(size, limit)
            fits_in_memory("reading it", _MEMORY_PER_BYTE * size)
            unpacked.seek(0)
            return unpacked.read()
        except (EOFError, OSError, zlib.error) as error:
            raise ValueError(f"it is a damaged gzip file ({error})") from None


def _require_at_most(size: int, limit: int) -> None:
    if size > limit:
        raise ValueError(f"it is larger than {limit // 10**6} MB, the limit")


def parse(content: bytes, text_columns: tuple[str, ...] = ()) -> pd.DataFrame:
    """A table with headings, whose index holds the line numbers. R's row names are dropped.

    Comments, CmdStan's warm-up and repeats of the headings are skipped, so files may be joined.
    """
    if content[:2] in (b"\xff\xfe", b"\xfe\xff"):
        content = content.decode("utf-16", "replace").encode()
    if b"\0" in content:
        raise ValueError("it is not text; write it as CSV")
    lines, numbers = _rows(content.removeprefix(b"\xef\xbb\xbf"))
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
            encoding_errors="replace",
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
    text = line.decode(errors="replace")
    try:
        return next(csv.reader([text], delimiter=separator, skipinitialspace=True))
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
                f"line {number} has {found} cells under {width} headings: "
                f"{line.decode(errors='replace')!r:.80}"
            )
