"""From a file to a series of new cases."""

import os
import re
import warnings
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from calver.cases import columns, dates, files, numbers, series, vocabulary
from calver.cases.table import find_table
from calver.compute.notices import CalverWarning

_NOTE = re.compile(r"^\W|[^\W\d]:|^\d\)? [^\W\d]{4,}\D*$")


class CaseFileWarning(CalverWarning):
    """The file was read, and something in it needs a look."""


def read_cases(
    path: str | os.PathLike[str],
    *,
    column: str | bool | None = None,
    date: str | None = None,
    cumulative: bool | None = None,
    dayfirst: bool | None = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
) -> pd.Series:
    """New cases by date (or day or week number), oldest first, from CSV, TSV or xlsx.

    The keywords are needed only where the file is ambiguous, and the error then names one:
    `column` holds the counts (False for a line list), `date` holds the dates, `cumulative` says
    whether the counts are running totals, `dayfirst` whether 01/02 is 1 February, `sheet` is a
    worksheet's name or its position from 0, and `decimal` is "." or ",".

    Gaps, repeated dates and falling totals are left as they are, with a `CaseFileWarning`.
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be the name of a file, not {path!r}")
    for name, flag in (("cumulative", cumulative), ("dayfirst", dayfirst)):
        if flag not in (None, True, False):
            raise TypeError(f"{name} must be True, False or None, not {flag!r}")
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}")

    remarks: list[str] = []
    try:
        expected = [name for name in (column, date) if isinstance(name, str)]
        rows, separator = files.read_rows(Path(path).expanduser(), sheet, expected)
        table = find_table(rows, remarks)
        time, unit = columns.times(table, date, remarks)
        when = dates.read(time, unit, dayfirst)
        counted = columns.counts(table, column, time, when, remarks)
        remarks += _undated(table, time, when, counted)
        if counted is None:
            cases = series.tally(when, cumulative)
        else:
            cells = table.loc[when.index]
            counts = numbers.read(cells, counted, decimal, separator)
            cases = series.new_cases(when, counts, cumulative, remarks)
    except ValueError as error:
        raise ValueError(f"{Path(path).name}: {error}") from None
    for remark in remarks:
        warnings.warn(f"{Path(path).name}: {remark}", CaseFileWarning, stacklevel=2)
    return cases.rename("cases")


def _undated(
    table: pd.DataFrame, time: pd.Series, when: pd.Series, counted: str | None
) -> Iterator[str]:
    """Footnotes and totals go quietly. Cases without a date never do."""
    lost, headings, (first, last) = [], table.columns.tolist(), when.index[[0, -1]]
    rest = table.drop(when.index)
    for line, row, text in zip(rest.index, rest.to_numpy().tolist(), time[rest.index], strict=True):
        opening = next(filter(None, row), "")
        units = line < first and any(cell.startswith(("(", "[")) for cell in row)
        footnote = line > last and (len(opening.split()) > 3 or _NOTE.search(opening))
        if units or footnote or row == headings or any(map(vocabulary.is_total, {opening, text})):
            continue
        holds_cases = counted is None or numbers.is_number(row[headings.index(counted)])
        if re.search(r"\d", text) and (holds_cases or not any(map(str.isalpha, text))):
            raise ValueError(f"line {line}: {text!r} is not a date or a day; correct it")
        if holds_cases:
            lost.append(line)
    if lost:
        yield f"rows without a date are left out: line {series.some(lost)}"
