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
    too_large = ValueError(f"it is larger than {limit // 10**6} MB, the limit")
    if (size := path.stat().st_size) > limit:
        raise too_large
    with path.open("rb") as file:
        if not file.peek(2).startswith(b"\x1f\x8b"):
            fits_in_memory("reading it", _MEMORY_PER_BYTE * size)
            content = file.read(size or limit + 1)  # a pipe has no size
            if len(content) > limit:
                raise too_large
            return content
        try:
            unpacked, size = gzip.GzipFile(fileobj=file), 0
            while piece := unpacked.read(2**20):  # measured before it is held
                if (size := size + len(piece)) > limit:
                    raise too_large
            fits_in_memory("reading it", _MEMORY_PER_BYTE * size)
            unpacked.seek(0)
            return unpacked.read()
        except (EOFError, OSError, zlib.error) as error:
            raise ValueError(f"it is a damaged gzip file ({error})") from None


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
    first = lines[0].decode(errors="replace")
    separator = max(",;\t ", key=lambda mark: (len(_cells(first, mark)) > 1, -",;\t ".index(mark)))
    headings = [cell.strip() for cell in _cells(first, separator)]
    if repeated := [name for name, count in Counter(headings).items() if name and count > 1]:
        raise ValueError(f"two columns are called {repeated[0]!r}; rename one")
    if len(lines) == 1:
        return pd.DataFrame(columns=[name for name in headings if name])
    # write.table gives row names no heading; it quotes those of the other columns.
    if first[0] == '"' and _width(lines[1], separator) == len(headings) + 1:
        headings.insert(0, "")
    _require_width(lines[1:], numbers[1:], separator, len(headings))
    body = b"\n".join(lines[1:])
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
        table.index = pd.Index(numbers[1:])
    except ValueError as error:
        raise ValueError(f"it cannot be split into cells ({error!s:.100})") from None
    return table[[name for name in headings if name]]


def numbers(table: pd.DataFrame, name: str) -> np.ndarray:
    """A column as floats, with NaN where a value is missing."""
    column = table[name]
    try:
        values = pd.to_numeric(column, errors="coerce")
    except TypeError:
        values = pd.Series(np.nan, column.index)
    if (wrong := values.isna() & column.notna()).any():
        line = wrong.idxmax()
        raise ValueError(f"line {line} has {column[line]!r:.60} in {name!r}, which is not a number")
    return values.to_numpy(float)


def _rows(content: bytes) -> tuple[list[bytes], list[int]]:
    """The headings and the rows below them, with their line numbers."""
    lines: list[bytes] = []
    numbers: list[int] = []
    file_start = 1
    for number, whole in enumerate(content.splitlines(), 1):
        if (line := whole.strip(b" ")).startswith(_END_OF_WARM_UP):
            del lines[file_start:], numbers[file_start:]
        elif lines and line == lines[0]:
            file_start = len(lines)
        elif line.strip() and not line.startswith(b"#"):
            lines.append(line)
            numbers.append(number)
    return lines, numbers


def _cells(line: str, separator: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error as error:
        raise ValueError(f"it cannot be split into cells ({error})") from None


def _width(line: bytes, separator: str) -> int:
    return len(_cells(line.decode(errors="replace"), separator))


def _require_width(lines: list[bytes], numbers: list[int], separator: str, width: int) -> None:
    """pandas would fill a row that was cut short with NaN."""
    mark = separator.encode()
    for line, number in zip(lines, numbers, strict=True):
        if line.count(mark) != width - 1 and (found := _width(line, separator)) != width:
            raise ValueError(
                f"line {number} has {found} cells under {width} headings: "
                f"{line.decode(errors='replace')!r:.80}"
            )
