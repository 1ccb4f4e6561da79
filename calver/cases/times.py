"""When each row is: which columns say so, in what unit, and by which calendar of weeks.

The time may be a date, a number of days, weeks or fortnights, or be spread over columns such as
year and week. A week of a year becomes the date of its first day.
"""

import re
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from epiweeks import Week

from calver.cases import dates, numbers, vocabulary
from calver.cases.columns import is_row_number, mostly
from calver.cases.table import SAMPLE, has_units
from calver.cases.vocabulary import abridged, quoted
from calver.compute.notices import warn

_SYSTEMS = {"iso": "iso", "mmwr": "cdc"}  # as epiweeks calls them
_JUMPS_AT_NEW_YEAR = {"week": (51, 52), "fortnight": (25,), "month": (11,)}
_NOTE = re.compile(r"^\W|[^\W\d]:|^\d\)? [^\W\d]{4,}\D*$")


class Times(NamedTuple):
    cells: pd.Series  # as the file has them
    when: pd.Series  # named "date", or for the unit that it numbers; NaN where a row has none
    columns: list[str]
    weekly: bool = False  # whether each date is the first day of a numbered week

    @property
    def dated(self) -> np.ndarray:
        return self.when.notna().to_numpy()


def read(
    table: pd.DataFrame,
    wanted: str | None,
    dayfirst: bool | None,
    weeks: str | None,
    labels: list[str],
) -> Times:
    """`labels` are the columns by which the caller picks rows or keeps them apart."""
    numbered = [name for name in table if mostly(dates.is_day_number, table[name])]
    if wanted is None:
        found = _candidates(table, numbered)
    else:
        found = [vocabulary.match(wanted, table, "column", "pass date=")]
    years = list(filter(vocabulary.is_year, numbered))
    months = list(filter(vocabulary.is_month, numbered))
    days = [name for name in found if vocabulary.is_day(name) and name in numbered]

    if years and months and (days or found in ([], months[:1])):
        year = table[years[0]]
        day = table[days[0]] if days else "1"
        has_year = numbers.each(numbers.is_number, year).astype(bool)
        cells = (year + "-" + table[months[0]] + "-" + day).where(has_year, year)
        times = Times(cells, dates.calendar(cells, None), [years[0], months[0], *days[:1]])
    elif len(found) == 1:
        times = _one_column(table, found[0], numbered, labels, dayfirst, weeks)
    elif found:
        best = max(found, key=lambda name: _varies(table[name]))
        raise ValueError(
            f"the columns {quoted(found)} all hold times; pass date={best!r:.60} or another"
        )
    elif len(numbered) == len(table.columns) == 1:
        warn("there are no dates, so the rows are taken as days 1, 2, 3 and so on")
        when = pd.Series(table.index - table.index[0] + 1, table.index, name="day")
        times = Times(when.astype(str), when, [])
    else:
        raise ValueError(
            f"none of the columns {quoted(table)} holds dates or day numbers; "
            "pass date= the one that does. Dates need their year"
        )

    if not times.dated.any():
        raise ValueError(
            f"column {times.columns[0]!r:.60} holds no dates or day numbers (see "
            f"{times.cells.iloc[0]!r:.60}); write dates with their year, as in 2024-01-31, or "
            "pass date= another column"
        )
    return times


def _candidates(table: pd.DataFrame, numbered: list[str]) -> list[str]:
    """The columns that may hold the times, by the strongest evidence that any has."""
    dated = [name for name in table if mostly(dates.is_date, table[name])]
    timed = [
        name
        for name in filter(vocabulary.says_time, table)
        if (name in numbered or _spells_weeks(table[name])) and not _only_says_year(name)
    ]
    if dated and not any(_varies(table[name]) for name in dated):  # a date of export, perhaps
        dated += [name for name in timed if name not in dated and _varies(table[name])]
    found = (
        dated
        or list(filter(vocabulary.says_date, timed))
        or timed
        or list(filter(vocabulary.says_date, table))
        or [name for name in numbered if mostly(dates.is_time, table[name])]
    )
    if found or len(numbered) < 2:
        return found

    first = numbered[0]
    if vocabulary.is_year(first) or vocabulary.is_month(first) or vocabulary.says_count(first):
        return []
    return [first] if is_row_number(table[first]) else []


def _only_says_year(name: str) -> bool:
    finer = vocabulary.says_week(name) or vocabulary.says_day(name)
    return vocabulary.says_year(name) and not finer


def _varies(cells: pd.Series) -> bool:
    return (cells != cells.iloc[0]).any()


def _spells_weeks(cells: pd.Series) -> bool:
    return vocabulary.says_week(cells.name) and mostly(dates.year_and_week, cells)


def _one_column(
    table: pd.DataFrame,
    name: str,
    numbered: list[str],
    labels: list[str],
    dayfirst: bool | None,
    weeks: str | None,
) -> Times:
    cells = table[name]
    spelt = mostly(dates.names_a_week, cells)
    if spelt or _spells_weeks(cells) or (weeks and mostly(dates.year_and_week, cells)):
        spelt_as_iso = spelt and mostly(lambda cell: "W" in cell, cells)
        when = _week_starts(cells, numbers.each(dates.year_and_week, cells), weeks, spelt_as_iso)
        return Times(cells, when, [name], weekly=True)
    if name not in numbered:
        return Times(cells, dates.calendar(cells, dayfirst), [name])

    unit = _unit(cells, weeks)
    when = dates.numbered(cells, unit or "day")
    times = Times(cells, when, [name])
    if when.name == "date":
        return times
    if when.dropna().between(190_001, 209_953).all():
        raise ValueError(
            f"{when.max():.0f} in column {name!r:.60} is not a day number; pass weeks='iso' or "
            "'mmwr' if it is a year and a week, or write it as in 2024-01 or 2024-01-31"
        )

    if unit != "week":  # years side by side may share day numbers
        numbered = [other for other in numbered if other not in labels]
    within_years = _within_years(table, times, numbered, weeks)
    if within_years:
        return within_years

    jumps = np.abs(np.diff(when.dropna().unique()))
    if np.isin(jumps, _JUMPS_AT_NEW_YEAR.get(unit, ())).any():
        raise ValueError(f"the {unit} numbers run over a new year; add a column called year")
    if not unit and len(name) > 1 and not name.startswith("column "):
        warn(
            f"the numbers in column {name!r:.60} are taken as days; pass weeks='iso' if they are "
            "weeks"
        )
    return times


def _within_years(
    table: pd.DataFrame, times: Times, numbered: list[str], weeks: str | None
) -> Times | None:
    """Weeks or fortnights of the years in another column. None if the numbers need no year."""
    cells, when, (name,), _ = times
    year_column = _year_column(table, name, numbered)
    if not year_column:
        return None
    years = dates.numbered(table[year_column], "year")
    years = numbers.each(dates.full_year, years).astype(float)

    if when.name == "week" and when.where(~np.isnan(years)).max() <= 53:
        _refuse_weeks_of_months(table, when, numbered)
        pairs = np.fromiter(zip(years.tolist(), when, strict=True), object)
        pairs[np.isnan(years + when)] = None
        return Times(cells, _week_starts(cells, pairs, weeks), [name, year_column], weekly=True)

    # Numbers that run on through the years, as weeks of an outbreak do, need no year.
    lowest, highest = when.groupby(years).agg(["min", "max"]).to_numpy().T
    if not (lowest[1:] < highest[:-1]).any():
        return None
    if when.name != "fortnight" or when.max() > 26:
        raise ValueError(
            f"the numbers in column {name!r:.60} start again each year; pass weeks='iso' "
            "or 'mmwr' if they are weeks of the year, or name the year in where= or by="
        )
    return Times(cells, when + 26 * (years - np.nanmin(years)), [name, year_column])


def _refuse_weeks_of_months(table: pd.DataFrame, weeks: pd.Series, numbered: list[str]) -> None:
    for name in filter(vocabulary.is_month, numbered):
        if weeks.max() <= 6 and (weeks < 4 * dates.numbered(table[name], "month") - 5).mean() > 0.2:
            raise ValueError("the weeks start again each month; give weeks of the year, or dates")


def _unit(cells: pd.Series, weeks: str | None) -> str:
    """What the numbers count, by their labels ("W3") or their heading; "" if neither tells."""
    name = cells.name
    label = next(filter(None, map(dates.label, cells.iloc[:20])), "")
    if vocabulary.says_fortnight(f"{name} {label}"):
        return "fortnight"
    if weeks or vocabulary.says_week(label) or vocabulary.says_week(name):
        return "week"
    if label or vocabulary.says_time(name):
        return "day"
    if vocabulary.is_month(name):
        return "month"
    return "year" if vocabulary.is_year(name) else ""


def _year_column(table: pd.DataFrame, time: str, numbered: list[str]) -> str | None:
    """Of several, the one whose heading is most like that of the weeks: MMWR_YEAR, MMWR_WEEK."""
    words = set(vocabulary.plain(time).split())
    likeness = {}
    for name in filter(vocabulary.says_year, numbered):
        heading = vocabulary.plain(name)
        if name == time or "birth" in heading:
            continue
        if vocabulary.is_year(name) or mostly(lambda cell: "1500" < cell < "2200", table[name]):
            likeness[name] = (len(words.intersection(heading.split())), vocabulary.is_year(name))

    best = [name for name in likeness if likeness[name] == max(likeness.values())]
    if len(best) > 1 and not table[best[0]].equals(table[best[1]]):
        raise ValueError(f"the columns {quoted(best)} all hold years; call the right one year")
    return best[0] if best else None


def _week_starts(
    cells: pd.Series, pairs: np.ndarray, stated: str | None, spelt_as_iso: bool = False
) -> pd.Series:
    """The first day of each (year, week): a Monday for ISO weeks, and a Sunday for MMWR weeks."""
    weeks = list(filter(None, dict.fromkeys(pairs)))
    if any(a[0] == b[0] and abs(a[1] - b[1]) > 50 for a, b in pairwise(weeks)):
        warn(
            "week 1 stands next to the last week of the same year, and is put at that year's "
            "start; if the years are those of seasons, correct them"
        )
    weeks.sort()
    starts = pd.DataFrame({name: [_first_day(pair, name) for pair in weeks] for name in _SYSTEMS})
    possible = list(starts.dropna(axis=1))

    if stated:
        system = stated
    elif vocabulary.says_mmwr(cells.name):
        system = "mmwr"
    elif vocabulary.says_iso(cells.name):
        system = "iso"
    elif len(possible) == 2 and weeks and not spelt_as_iso:
        system = _likelier_system(starts, cells.name)
    else:
        system = possible[0] if possible else "iso"

    if system not in possible:
        # Name a week that neither calendar has, if there is one.
        year, week = weeks[starts[starts[system].isna()].count(axis=1).idxmin()]
        line = cells.index[pairs.tolist().index((year, week))]
        advice = f", or pass weeks={possible[0]!r}" if possible else ""
        raise ValueError(
            f"line {line}: {year:.0f} has no {system.upper()} week {week:.0f}; correct it{advice}"
        )
    spelt = dict(zip(weeks, starts[system].astype(str), strict=True))
    days = numbers.each(lambda pair: spelt.get(pair, ""), pairs)
    return dates.calendar(pd.Series(days, cells.index, object), None)


def _first_day(pair: tuple[float, float], system: str) -> np.datetime64:
    """NaT if this calendar has no such week."""
    year, week = pair
    try:
        return np.datetime64(Week(int(year), int(week), _SYSTEMS[system]).startdate())
    except (ValueError, OverflowError):
        return np.datetime64("NaT", "D")


def _likelier_system(starts: pd.DataFrame, heading: str) -> str:
    """The calendar in which the weeks run on with fewer gaps, or else ISO."""
    steps = starts.diff()
    gaps = (steps > (steps.min() if len(starts) > 2 else pd.Timedelta(weeks=1))).sum()
    if gaps["mmwr"] < gaps["iso"]:
        warn(
            "the weeks are taken as MMWR weeks, which start on Sunday, because only then do "
            "they run on over the new year; pass weeks='mmwr' or weeks='iso' to settle it"
        )
        return "mmwr"

    far_apart = (starts["iso"] - starts["mmwr"]).abs().max().days > 1
    if gaps["mmwr"] == gaps["iso"] and (far_apart or vocabulary.says_epidemiological(heading)):
        warn(
            "the weeks are taken as ISO weeks, which start on Monday; pass weeks='iso' to "
            "settle it, or weeks='mmwr' for the American calendar, which starts on Sunday"
        )
    return "iso"


def check_undated(table: pd.DataFrame, time: Times, kept: np.ndarray, counted: str | None) -> None:
    """Footnotes and totals are left out quietly. Cases without a date never are."""
    headings = list(table)
    dated = np.flatnonzero(time.dated)
    # What looks like a note is none, in a column whose labels look the same.
    usual_traits = [
        set() if name in time.columns else set().union(*map(_traits, set(cells)))
        for name, cells in table.iloc[dated[:SAMPLE]].items()
    ]

    undated = np.flatnonzero(kept & ~time.dated)
    rows = table.iloc[undated].to_numpy()
    lost = set()
    for i, (line, text), cells in zip(undated, time.cells.iloc[undated].items(), rows, strict=True):
        row = cells.tolist()
        opening = next(filter(None, row), "")
        traits = _traits(opening) - usual_traits[row.index(opening)]
        holds_cases = counted is None or numbers.is_count(row[headings.index(counted)])

        units = i < dated[0] and has_units(row)
        below = i > dated[-1]
        sentence = below and len(opening.split()) > 3
        lone_words = "words" in traits and row.count("") == len(row) - 1
        footnote = (below and "note" in traits) or (sentence and (lone_words or not holds_cases))
        if units or footnote or row == headings or "total" in traits | _traits(text):
            continue

        misspelt = re.search(r"\d", text) and (holds_cases or not any(map(str.isalpha, text)))
        if misspelt and not sentence:
            raise ValueError(f"line {line}: {text!r:.60} is not a date or a day; correct it")
        if holds_cases:
            lost.add(line)
    if lost:
        warn(f"rows without a date are left out: line {abridged(sorted(lost))}")


def _traits(cell: str) -> set[str]:
    """Whether a cell looks like a "note", has several "words", or says "total"."""
    if cell.isdecimal() or numbers.is_missing(cell):  # most are, so this saves time
        return set()
    tests = {"note": _NOTE.search(cell), "words": " " in cell, "total": vocabulary.is_total(cell)}
    return {trait for trait, passed in tests.items() if passed}
