"""When each row is: which columns say so, in what unit, and by which calendar of weeks."""

import datetime
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from epiweeks import Week

from calver.cases import dates, numbers, vocabulary
from calver.cases.columns import counts_rows, mostly
from calver.cases.table import SAMPLE
from calver.cases.vocabulary import quoted, some

_SYSTEMS = {"iso": "iso", "mmwr": "cdc"}  # as epiweeks calls them
_NOTE = re.compile(r"^\W|[^\W\d]:|^\d\)? [^\W\d]{4,}\D*$")


class Times(NamedTuple):
    cells: pd.Series  # as the file has them
    when: pd.Series  # named "date", or for the unit that it numbers; NaN where a row has none
    columns: list[str]
    weekly: bool = False  # whether each date is the first day of a numbered week


def read(
    table: pd.DataFrame,
    wanted: str | None,
    dayfirst: bool | None,
    weeks: str | None,
    labels: list[str],
    remarks: list[str],
) -> Times:
    """`labels` are the columns by which the caller picks rows or keeps them apart."""
    numbered = [name for name in table if mostly(dates.is_day_number, table[name])]
    if wanted is None:
        found = _candidates(table, numbered)
    else:
        found = [vocabulary.match(wanted, list(table), "column", "pass date=")]
    years = [name for name in numbered if vocabulary.is_year(name)]
    months = [name for name in numbered if vocabulary.is_month(name)]
    days = [name for name in found if vocabulary.is_day(name) and name in numbered]
    if years and months and (days or found in ([], months[:1])):
        joined = table[years[0]] + "-" + table[months[0]] + "-" + (table[days[0]] if days else "1")
        cells = joined.where(
            numbers.each(numbers.is_number, table[years[0]]).astype(bool), table[years[0]]
        )
        times = Times(cells, dates.calendar(cells, None), [years[0], months[0], *days[:1]])
    elif len(found) == 1:
        if _unit(table[found[0]], weeks) != "week":  # years side by side may share day numbers
            numbered = [name for name in numbered if name in found or name not in labels]
        times = _one_column(table, found[0], numbered, dayfirst, weeks, remarks)
    elif found:
        best = max(found, key=lambda name: _varies(table[name]))
        raise ValueError(
            f"the columns {quoted(found)} all hold times; pass date={best!r:.60} or another"
        )
    elif numbered == list(table) and len(numbered) == 1:
        remarks.append("there are no dates, so the rows are taken as days 1, 2, 3 and so on")
        when = pd.Series(table.index - table.index[0] + 1, table.index, name="day")
        times = Times(when.astype(str), when, [])
    else:
        raise ValueError(
            f"none of the columns {quoted(table)} holds dates or day numbers; "
            "pass date= the one that does. Dates need their year"
        )
    if times.when.isna().all():
        raise ValueError(
            f"column {times.columns[0]!r:.60} holds no dates or day numbers (see "
            f"{times.cells.iloc[0]!r:.60}); write dates with their year, as in 2024-01-31, or "
            "pass date= another column"
        )
    return times


def _candidates(table: pd.DataFrame, numbered: list[str]) -> list[str]:
    named = [name for name in table if vocabulary.says_time(name)]
    dated = [name for name in table if mostly(dates.is_date, table[name])]
    timed = [name for name in named if name in numbered or _spells_weeks(table[name])]
    timed = [name for name in timed if not _only_says_year(name)]
    if dated and not any(_varies(table[name]) for name in dated):  # a date of export, perhaps
        dated += [name for name in timed if name not in dated and _varies(table[name])]
    others = (vocabulary.is_year, vocabulary.is_month, vocabulary.says_count)
    first = [name for name in numbered[:1] if not any(says(name) for says in others)]
    return (
        dated
        or [name for name in timed if vocabulary.says_date(name)]
        or timed
        or [name for name in table if vocabulary.says_date(name)]
        or [name for name in numbered if mostly(dates.is_time, table[name])]
        or [name for name in first if len(numbered) > 1 and counts_rows(table[name])]
    )


def _only_says_year(name: str) -> bool:
    finer = vocabulary.says_week(name) or vocabulary.says_day(name)
    return vocabulary.says_year(name) and not finer


def _varies(cells: pd.Series) -> bool:
    return bool((cells != cells.iloc[0]).any())


def _spells_weeks(cells: pd.Series) -> bool:
    return vocabulary.says_week(str(cells.name)) and mostly(dates.year_and_week, cells)


def _one_column(
    table: pd.DataFrame,
    name: str,
    numbered: list[str],
    dayfirst: bool | None,
    weeks: str | None,
    remarks: list[str],
) -> Times:
    cells = table[name]
    spelt = mostly(dates.names_a_week, cells)
    if spelt or _spells_weeks(cells) or (weeks and mostly(dates.year_and_week, cells)):
        iso = spelt and mostly(lambda cell: "W" in cell, cells)
        when = _week_starts(cells, numbers.each(dates.year_and_week, cells), weeks, iso, remarks)
        return Times(cells, when, [name], weekly=True)
    if name not in numbered:
        return Times(cells, dates.calendar(cells, dayfirst), [name])

    unit = _unit(cells, weeks)
    when = dates.numbered(cells, unit or "day")
    if when.name == "date":
        return Times(cells, when, [name])
    if when.dropna().between(190_001, 209_953).all():
        raise ValueError(
            f"{when.max():.0f} in column {name!r:.60} is not a day number; pass weeks='iso' or "
            "'mmwr' if it is a year and a week, or write it as in 2024-01 or 2024-01-31"
        )
    if year := _year_column(table, name, numbered):
        years = dates.numbered(table[year], "year")
        years += np.where(years > 99, 0, np.where(years >= 50, 1900, 2000))
        # Numbers that run on through the years, as weeks of an outbreak do, need no year.
        if unit == "week" and when.where(years.notna()).max() <= 53:
            _refuse_weeks_of_months(table, when, numbered)
            pairs = np.fromiter(zip(years, when, strict=True), object)
            pairs[np.isnan(years.to_numpy() + when.to_numpy())] = None
            return Times(
                cells, _week_starts(cells, pairs, weeks, False, remarks), [name, year], True
            )
        ends = when.groupby(years.to_numpy()).agg(["min", "max"]).to_numpy()
        if (ends[1:, 0] < ends[:-1, 1]).any():
            if unit != "fortnight" or when.max() > 26:
                raise ValueError(
                    f"the numbers in column {name!r:.60} start again each year; pass weeks='iso' "
                    "or 'mmwr' if they are weeks of the year, or name the year in where= or by="
                )
            return Times(cells, (when + 26 * (years - years.min())).rename(unit), [name, year])
    jumps = np.abs(np.diff(when.dropna().unique()))
    if np.isin(jumps, {"week": (51, 52), "fortnight": (25,), "month": (11,)}.get(unit, ())).any():
        raise ValueError(f"the {unit} numbers run over a new year; add a column called year")
    if not unit and len(name) > 1 and not name.startswith("column "):
        remarks.append(
            f"the numbers in column {name!r:.60} are taken as days; pass weeks='iso' if they are "
            "weeks"
        )
    return Times(cells, when, [name])


def _refuse_weeks_of_months(table: pd.DataFrame, weeks: pd.Series, numbered: list[str]) -> None:
    for name in filter(vocabulary.is_month, numbered):
        if weeks.max() <= 6 and (weeks < 4 * dates.numbered(table[name], "month") - 5).mean() > 0.2:
            raise ValueError("the weeks start again each month; give weeks of the year, or dates")


def _unit(cells: pd.Series, weeks: str | None) -> str:
    """What the numbers count, by their labels ("W3") or their heading; "" if neither tells."""
    name = str(cells.name)
    labels = (found[1] for cell in cells.iloc[:20] if (found := dates.LABELLED.fullmatch(cell)))
    label = next(labels, "").lower()
    if vocabulary.says_fortnight(f"{name} {label}"):
        return "fortnight"
    if weeks or vocabulary.says_week(label) or vocabulary.says_week(name):
        return "week"
    if label or vocabulary.says_time(name):
        return "day"
    return "month" if vocabulary.is_month(name) else "year" if vocabulary.is_year(name) else ""


def _year_column(table: pd.DataFrame, time: str, numbered: list[str]) -> str | None:
    """Of several, the one whose heading is most like that of the weeks: MMWR_YEAR, MMWR_WEEK."""
    words = set(vocabulary.plain(time).split())
    years = {
        name: (len(words & set(vocabulary.plain(name).split())), vocabulary.is_year(name))
        for name in numbered
        if name != time and vocabulary.says_year(name) and "birth" not in vocabulary.plain(name)
        if vocabulary.is_year(name) or mostly(lambda cell: "1500" < cell < "2200", table[name])
    }
    best = [name for name in years if years[name] == max(years.values())]
    if len(best) > 1 and not table[best[0]].equals(table[best[1]]):
        raise ValueError(f"the columns {quoted(best)} all hold years; call the right one year")
    return best[0] if best else None


def _week_starts(
    cells: pd.Series, pairs: np.ndarray, system: str | None, iso: bool, remarks: list[str]
) -> pd.Series:
    """The first day of each (year, week): a Monday for ISO weeks, and a Sunday for MMWR weeks."""
    heading, listed = str(cells.name), [pair for pair in dict.fromkeys(pairs) if pair]
    weeks = sorted(listed)
    if any(a[0] == b[0] and abs(a[1] - b[1]) > 50 for a, b in pairwise(listed)):
        remarks.append(
            "week 1 stands next to the last week of the same year, and is put at that year's "
            "start; if the years are those of seasons, correct them"
        )
    starts: dict[str, dict[Any, Any]] = {
        name: {pair: _first_day(pair, name) for pair in weeks} for name in _SYSTEMS
    }
    stated = system or ("mmwr" if vocabulary.says_mmwr(heading) else None)
    allowed = [stated] if stated else ["iso"] if vocabulary.says_iso(heading) else list(_SYSTEMS)
    valid = [name for name in allowed if all(starts[name].values())]
    if not valid:
        bad = [pair for pair in weeks if not starts[allowed[0]][pair]]
        year, week = pair = min(bad, key=lambda pair: any(s[pair] for s in starts.values()))
        other = [name for name in _SYSTEMS if all(starts[name].values())]
        raise ValueError(
            f"line {cells.index[pairs.tolist().index(pair)]}: {year:.0f} has no "
            f"{allowed[0].upper()} week {week:.0f}; correct it"
            + (f", or pass weeks={other[0]!r}" if other else "")
        )
    system = valid[0]
    if len(valid) > 1 and not iso and weeks:
        skips = {name: _skips(starts[name].values()) for name in valid}
        far = any(abs(starts["iso"][pair] - starts["mmwr"][pair]).days > 1 for pair in weeks)
        if skips["mmwr"] < skips["iso"]:
            system = "mmwr"
            remarks.append(
                "the weeks are taken as MMWR weeks, which start on Sunday, because only then do "
                "they run on over the new year; pass weeks='mmwr' or weeks='iso' to settle it"
            )
        elif skips["mmwr"] == skips["iso"] and (far or vocabulary.says_epidemiological(heading)):
            remarks.append(
                "the weeks are taken as ISO weeks, which start on Monday; pass weeks='iso' to "
                "settle it, or weeks='mmwr' for the American calendar, which starts on Sunday"
            )
    spelt = {pair: str(day) for pair, day in starts[system].items()}
    return dates.calendar(pd.Series([spelt.get(p, "") for p in pairs], cells.index, object), None)


def _first_day(pair: tuple[float, float], system: str) -> datetime.date | None:
    with suppress(ValueError, OverflowError):
        return Week(int(pair[0]), int(pair[1]), _SYSTEMS[system]).startdate()
    return None


def _skips(days: Iterable[datetime.date]) -> int:
    """How many steps differ from the shortest."""
    steps = np.diff([day.toordinal() for day in days])
    return int(np.sum(steps > steps.min())) if len(steps) > 1 else int(np.sum(steps > 7))


def undated(
    table: pd.DataFrame, time: Times, kept: np.ndarray, counted: str | None
) -> Iterator[str]:
    """Footnotes and totals go quietly. Cases without a date never do."""
    dated, headings, lost = time.when.notna().to_numpy(), list(table), set()
    first, last = np.flatnonzero(dated)[[0, -1]]
    above = table.iloc[np.flatnonzero(dated)[:SAMPLE]].to_numpy().T
    # What looks like a note is none, in a column whose labels look the same.
    looks = [
        set() if name in time.columns else set().union(*map(_looks, set(cells)))
        for name, cells in zip(headings, above, strict=True)
    ]
    rest = np.flatnonzero(kept & ~dated)
    texts, lines = time.cells.iloc[rest].tolist(), table.index[rest].tolist()
    for i, line, text, cells in zip(rest, lines, texts, table.iloc[rest].to_numpy(), strict=True):
        row = cells.tolist()
        opening = next(filter(None, row), "")
        look = _looks(opening) - looks[row.index(opening)]
        holds_cases = counted is None or numbers.is_count(row[headings.index(counted)])
        alone = row.count("") == len(row) - 1
        units = i < first and any(cell.startswith(("(", "[")) for cell in row)
        sentence = i > last and len(opening.split()) > 3
        footnote = (i > last and "note" in look) or (
            sentence and (not holds_cases or (alone and "words" in look))
        )
        if units or footnote or row == headings or "total" in look | _looks(text):
            continue
        misspelt = re.search(r"\d", text) and (holds_cases or not any(map(str.isalpha, text)))
        if misspelt and not sentence:
            raise ValueError(f"line {line}: {text!r:.60} is not a date or a day; correct it")
        if holds_cases:
            lost.add(line)
    if lost:
        yield f"rows without a date are left out: line {some(sorted(lost))}"


def _looks(cell: str) -> set[str]:
    if cell.isdecimal() or numbers.is_missing(cell):  # most are, so this saves time
        return set()
    tests = {"note": _NOTE.search(cell), "words": " " in cell, "total": vocabulary.is_total(cell)}
    return {look for look, passed in tests.items() if passed}
