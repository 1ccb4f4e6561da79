"""From a file to new cases.

Each stage warns of what needs a look. The warnings are held back until the whole file is read,
and are then given with its name, as errors are.
"""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import chain
from numbers import Real
from pathlib import Path

import pandas as pd

from calver.cases import columns, files, groups, numbers, series, times, vocabulary
from calver.cases.groups import Label
from calver.cases.periods import index_by_period
from calver.cases.table import find_table
from calver.compute.notices import CalverWarning, collected, warn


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
    where: Mapping[str, Label | Iterable[Label]] | None = None,
    by: str | Sequence[str] | None = None,
    weeks: str | None = None,
    periods: bool | str = False,
) -> pd.Series | pd.DataFrame:
    """Read a file of case counts, or a line list, as new cases in order of time.

    The layout is worked out from the file. Apart from `where`, `by` and `periods`, a keyword is
    needed only where the file is ambiguous, and the error then names it. Headings and labels
    match whatever their case, accents and punctuation.

    Parameters
    ----------
    path : str or path-like
        A text file such as CSV, or an xlsx, xls or ods workbook. It may be packed by gzip or zip.
    column : str or False, optional
        The heading of the counts, or False for a line list, which has a row for each case.
    date : str, optional
        The heading of the dates, or of the day or week numbers.
    cumulative : bool, optional
        Whether the counts are running totals. Those are differenced within each group, and the
        first total is taken as the first row's new cases.
    dayfirst : bool, optional
        Whether 01/02/2024 is 1 February.
    sheet : str or int, optional
        A worksheet's name or its position from 0, or the name of a file in a zip archive.
    decimal : {".", ","}, optional
        The decimal mark.
    where : mapping, optional
        Keeps the rows that have the label, or one of the labels, given for each heading:
        `{"state": "Ohio", "age": ["0-4", "5-9"]}`.
    by : str or list of str, optional
        The headings of the groups to keep apart, each in a column of its own. Finer groups, such
        as counties within states, are added up, with a warning.
    weeks : {"iso", "mmwr"}, optional
        Says that the times are weeks, and by which calendar. ISO weeks start on Monday, and the
        MMWR weeks of the US CDC on Sunday.
    periods : bool or "since_last", default False
        If true, the index holds the days that each count covers, as intervals that include their
        left end, for `Periods`. Groups that `by` does not keep apart are added up. With
        "since_last", and for running totals, a count covers all days since the one before.

    Returns
    -------
    pandas.Series or pandas.DataFrame
        A series called "cases", oldest first. With `by`, a table that has NaN where a group has no
        count. The index is called "date", or "day", "week" or "fortnight" where the file numbers
        them.

    Raises
    ------
    ValueError
        If the file is ambiguous or has a fault. The message names the keyword or the line.

    Warns
    -----
    CaseFileWarning
        Of gaps, repeated dates, falling totals and the like. No count is filled in or corrected.

    Examples
    --------
    >>> import tempfile
    >>> from pathlib import Path
    >>> import calver
    >>> rows = ["Date;Cumulative cases", "13.03.2024;2", "14.03.2024;7", "15.03.2024;10"]
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = Path(folder) / "cases.csv"
    ...     _ = path.write_text("\\n".join(rows))
    ...     cases = calver.read_cases(path)
    >>> cases
    date
    2024-03-13    2
    2024-03-14    5
    2024-03-15    3
    Name: cases, dtype: int64
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be the name of a file, not {path!r}")
    for name, flag in (("cumulative", cumulative), ("dayfirst", dayfirst)):
        if flag not in (None, True, False):
            raise TypeError(f"{name} must be True, False or None, not {flag!r}")
    if isinstance(weeks, str):
        weeks = weeks.lower()
    _require_choice("decimal", decimal, (".", ",", None))
    _require_choice("weeks", weeks, ("iso", "mmwr", None))
    _require_choice("periods", periods, (True, False, "since_last"))
    wanted = _labels_wanted(where)
    by = _headings_wanted(by)
    words = [column, date, *by, *wanted, *chain(*wanted.values())][:20]
    path = Path(path)

    with _naming(path):
        grid = files.read_grid(path.expanduser(), sheet, [w for w in words if isinstance(w, str)])
        table, counted = find_table(grid)
        if counted:  # it was a wide table
            if column not in (None, counted):
                raise ValueError("the dates run along a row; pick rows with where=, not column=")
            date = table.columns[0]

        # What each column holds.
        by = [vocabulary.match(name, table, "column", "pass by=") for name in by]
        wanted = {vocabulary.match(n, table, "column", "give where="): wanted[n] for n in wanted}
        labels = [*by, *wanted]
        time = times.read(table, date, dayfirst, weeks, labels)
        time_heading = time.columns[0] if time.columns else ""
        counted = counted or _count_column(table, column, time, labels)
        if len(set(by)) < len(by) or counted in by or time_heading in by:
            raise ValueError("by= must name columns of labels, once each; not the times or counts")

        # Which rows count.
        table = groups.unify_spellings(table, labels)
        kept = groups.pick(table, wanted)
        times.check_undated(table, time, kept, counted)
        kept &= time.dated
        if not kept.any():
            raise ValueError(f"no row with where={wanted!r:.200} has a date")
        if not kept.all():
            table = table[kept]
        when = time.when[kept]
        if when.name != "date":
            when = when.astype("int64")

        # New cases.
        if counted:
            counts = numbers.read(table, counted, decimal, grid.separator)
            others = table.drop(columns=[n for n in (counted, *time.columns) if n not in by])
            cases, since_last = series.new_cases(
                others, when, counts, cumulative, by, periods, bool(wanted)
            )
        elif cumulative:
            raise ValueError("each row seems to be one case, so cumulative=True needs column= too")
        else:
            cases = series.count_line_list(when, table[by], time.weekly)
            since_last = periods == "since_last"
        if periods:
            cases = index_by_period(cases, since_last, time.weekly, time_heading)

    if (cases.to_numpy() % 1 == 0).all():
        cases = cases.astype("int64")
    return cases.sort_index(axis=1) if by else cases.iloc[:, 0].rename("cases")


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    """Errors and warnings get the file's name. After an error, there are no warnings."""
    try:
        with collected() as messages:
            yield
    except ValueError as error:
        raise ValueError(f"{path.name}: {error}") from None
    for message in messages:
        warn(f"{path.name}: {message}", CaseFileWarning)


def _count_column(
    table: pd.DataFrame, column: str | bool | None, time: times.Times, labels: list[str]
) -> str | None:
    """The heading of the counts, or None for a line list."""
    if column is None:
        others = table.drop(columns=time.columns)
        return columns.find_counts(others[time.dated], time.when[time.dated], labels)
    if column is False:
        return None
    name = vocabulary.match(column, table, "column", "pass column=")
    if name in time.columns:
        raise ValueError(f"column {name!r} holds the times; pass column= the counts, or False")
    return name


def _require_choice(name: str, value: object, choices: tuple[object, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {choices}, not {value!r}")


def _labels_wanted(where: object) -> dict[str, list[Label]]:
    if where is None:
        return {}
    if isinstance(where, Mapping):
        wanted = {
            name: list(labels) if pd.api.types.is_list_like(labels) else [labels]
            for name, labels in where.items()
        }
        valid = (isinstance(label, str | Real) for label in chain(*wanted.values()))
        if all(wanted.values()) and all(valid):
            return wanted
    raise TypeError(
        "where must give columns a label or a list of labels, as text or numbers: "
        f"{{'state': 'Ohio'}}, not {where!r:.100}"
    )


def _headings_wanted(by: object) -> list[str]:
    if by is None:
        return []
    if isinstance(by, str):
        return [by]
    if isinstance(by, list | tuple) and all(isinstance(name, str) for name in by):
        return list(by)
    raise TypeError(f"by must be a heading or a list of headings, not {by!r:.100}")
