"""From a file to new cases."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from calver.cases import columns, files, groups, numbers, series, times, vocabulary
from calver.cases.periods import indexed
from calver.cases.table import find_table
from calver.compute.notices import CalverWarning, warn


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
    where: Mapping[str, Any] | None = None,
    by: str | Sequence[str] | None = None,
    weeks: str | None = None,
    periods: bool | str = False,
) -> pd.Series | pd.DataFrame:
    """New cases by date (or day or week number), oldest first, from text or a workbook.

    `where={"state": "Ohio"}` picks rows, by a label or a list of labels, and `by="state"` gives a
    table with a column for each group. `periods=True` indexes the counts by the days that they
    cover, for `calver.Periods`; with "since_last", each covers all days since the one before.

    The other keywords are needed only where the file is ambiguous, and the error then names one:
    `column` holds the counts (False for a line list), `date` holds the dates, `cumulative` says
    whether the counts are running totals, `dayfirst` whether 01/02 is 1 February, `sheet` is a
    worksheet's name or its position from 0, `decimal` is "." or ",", and `weeks` "iso" or "mmwr".

    Gaps, repeated dates and falling totals are left as they are, with a `CaseFileWarning`.
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be the name of a file, not {path!r}")
    for name, flag in (("cumulative", cumulative), ("dayfirst", dayfirst)):
        if flag not in (None, True, False):
            raise TypeError(f"{name} must be True, False or None, not {flag!r}")
    weeks = weeks.lower() if isinstance(weeks, str) else weeks
    for name, value, choices in (
        ("decimal", decimal, (".", ",", None)),
        ("weeks", weeks, ("iso", "mmwr", None)),
        ("periods", periods, (True, False, "since_last")),
    ):
        if value not in choices:
            raise ValueError(f"{name} must be one of {choices}, not {value!r}")
    wanted, split = groups.labels_wanted(where), groups.headings_wanted(by)

    remarks: list[str] = []
    try:
        words = [column, date, *split, *wanted, *(w for labels in wanted.values() for w in labels)]
        grid = files.read_grid(
            Path(path).expanduser(), sheet, [word for word in words[:20] if isinstance(word, str)]
        )
        table, counted = find_table(grid, remarks)
        if counted and column not in (None, counted):
            raise ValueError("the dates run along a row; pick rows with where=, not column=")
        date = table.columns[0] if counted else date
        split = [vocabulary.match(name, list(table), "column", "pass by=") for name in split]
        wanted = {
            vocabulary.match(name, list(table), "column", "give where="): labels
            for name, labels in wanted.items()
        }
        time = times.read(table, date, dayfirst, weeks, [*split, *wanted], remarks)
        counted = counted or _counted(table, column, time, [*split, *wanted], remarks)
        if len(set(split)) < len(split) or set(split) & {counted, *time.columns[:1]}:
            raise ValueError("by= must name columns of labels, once each; not the times or counts")

        table = groups.respelt(table, [*split, *wanted], remarks)
        kept = groups.pick(table, wanted)
        remarks += times.undated(table, time, kept, counted)
        if not (kept := kept & time.when.notna().to_numpy()).any():
            raise ValueError(f"no row with where={wanted!r:.200} has a date")
        table, when = table[kept] if not kept.all() else table, _whole(time.when[kept])
        if counted is None:
            cases, running = series.tally(when, table[split], time.weekly, cumulative), False
        else:
            counts = numbers.read(table, counted, decimal, grid.separator)
            others = table.drop(columns=[n for n in (counted, *time.columns) if n not in split])
            cases, running = series.new_cases(
                others, when, counts, cumulative, split, periods, bool(wanted), remarks
            )
        if periods:
            since_last = running or periods == "since_last"
            cases = indexed(cases, since_last, time.weekly, "".join(time.columns[:1]), remarks)
    except ValueError as error:
        raise ValueError(f"{Path(path).name}: {error}") from None
    for remark in remarks:
        warn(f"{Path(path).name}: {remark}", CaseFileWarning)
    cases = cases.astype("int64") if (cases.to_numpy() % 1 == 0).all() else cases
    return cases.sort_index(axis=1) if split else cases.iloc[:, 0].rename("cases")


def _whole(when: pd.Series) -> pd.Series:
    return when if when.name == "date" else when.astype("int64")


def _counted(
    table: pd.DataFrame,
    column: str | bool | None,
    time: times.Times,
    labels: list[str],
    remarks: list[str],
) -> str | None:
    if column is None:
        dated = time.when.notna().to_numpy()
        return columns.counts(
            table.drop(columns=time.columns)[dated], time.when[dated], labels, remarks
        )
    if column is False:
        return None
    if (name := vocabulary.match(column, list(table), "column", "pass column=")) in time.columns:
        raise ValueError(f"column {name!r} holds the times; pass column= the counts, or False")
    return name
