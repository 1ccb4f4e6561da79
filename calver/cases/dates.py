"""Dates in any common spelling, and day numbers."""

import datetime
import math
import re
from contextlib import suppress
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from calver.cases import numbers
from calver.cases.vocabulary import plain, says_date

_MONTH_NAMES = (
    "january januar janner janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz maerz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_MONTHS = {
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"
}
_WEEKDAYS = (
    "monday tuesday wednesday thursday friday saturday sunday montag dienstag mittwoch donnerstag "
    "freitag samstag sonntag lundi mardi mercredi jeudi vendredi samedi dimanche lunes martes "
    "miercoles jueves viernes sabado domingo"
)
_FILLERS = {day[:n] for day in _WEEKDAYS.split() for n in range(2, 11)} - set(_MONTHS)
_FILLERS |= set(plain("st nd rd th er of de del den 年 月 日 년 월 일").split())
_TIME = re.compile(
    r"(?:T|,? )\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[AP]M)? ?(?:Z|UTC|GMT)?(?:[+-][\d:]+)?$", re.I
)
_WEEK = r"(?:epi ?)?(?:week|wk|w)|woche|semaine|semana|kw|ew|se"
LABELLED = re.compile(rf"(day|tag|d|t|fortnight|{_WEEK})[ _]?(-?\d+)", re.I)
_COMPACT = re.compile(r"(?:19|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])")
_YEAR_AND_WEEK = re.compile(
    rf"(?P<year>[12]\d{{3}})(?:[-/_., ]*(?:{_WEEK}|s) ?|[-/_ ]+|\.?(?=\d\d))(?P<week>\d\d?)"
    rf"|(?:{_WEEK}|s)? ?(?P<first>\d\d?)[-/_, ]+(?P<last>[12]\d{{3}})",
    re.I,
)
_SPREADSHEET_ZERO = datetime.date(1899, 12, 30)
Parts = tuple[int, int, int]


def is_date(cell: str) -> bool:
    return _parts(cell) is not None or names_a_week(cell)


def is_day_number(cell: str) -> bool:
    return numbers.is_number(cell) or bool(LABELLED.fullmatch(cell))


def is_time(cell: str) -> bool:
    """Whether a cell is a time on its own evidence, as 12 is not, nor D12 or T12."""
    labelled = (found := LABELLED.fullmatch(cell)) and found[1].lower() not in ("d", "t")
    return is_date(cell) or bool(labelled or _COMPACT.fullmatch(cell))


def calendar(cells: pd.Series, dayfirst: bool | None) -> pd.Series:
    """The date in each cell, or NaT if it is not spelt like one."""
    codes, spellings = pd.factorize(cells.to_numpy())
    recodes, days = pd.factorize(np.fromiter((_TIME.sub("", cell) for cell in spellings), object))
    parts = {cell: found for cell in days if (found := _parts(cell))}
    orders = ("dmy", "mdy") if dayfirst is None else ("dmy",) if dayfirst else ("mdy",)
    readings: dict[str, dict[str, Any]] = {
        order: {cell: _date(known or order, found) for cell, (known, found) in parts.items()}
        for order in (*orders, "ymd")
    }
    # 24-01-31 has the year first if that brings the dates ten times closer together.
    if not dayfirst and all(10 * _span(readings["ymd"]) < _span(readings[o]) for o in orders):
        orders = ("ymd",)
    valid = {order: readings[order] for order in orders if all(readings[order].values())}
    if not valid:
        order = min(orders, key=lambda o: list(readings[o].values()).count(None))
        cell = next(cell for cell, date in readings[order].items() if not date)
        line = cells.index[np.argmax((days == cell)[recodes[codes]])]
        how = "" if parts[cell][0] else f" with dayfirst={order == 'dmy'}"
        raise ValueError(f"line {line}: {cell!r} is not a date{how}; correct it")
    chosen, *others = valid.values()
    differing = [cell for other in others for cell in chosen if chosen[cell] != other[cell]]
    if differing and not _dotted_and_regular(chosen):
        cell = differing[0]
        raise ValueError(
            f"{cell!r} may have the day or the month first; pass dayfirst=True if it is "
            f"{chosen[cell]} or dayfirst=False if it is {others[0][cell]}"
        )
    when = pd.to_datetime([str(chosen.get(cell, "NaT")) for cell in days], format="%Y-%m-%d")
    return pd.Series(when[recodes[codes]], cells.index, name="date")


def numbered(cells: pd.Series, unit: str) -> pd.Series:
    """The whole number in each cell, or NaN. Numbers that can only be dates become dates."""
    found = {cell: LABELLED.sub(r"\2", cell) for cell in cells.unique() if is_day_number(cell)}
    values = {cell: numbers.value(n, "," if "," in n[-3:] else ".") for cell, n in found.items()}
    days, dated = pd.Series(values, dtype=float), says_date(str(cells.name))
    if dated and days.min() > 1000:
        days //= 1  # a spreadsheet's time of day
    for cell in days.index[(days % 1 != 0) | (days.abs() > 1e8)][:1]:
        raise ValueError(
            f"line {cells.index[np.argmax(cells == cell)]}: {cell!r:.60} in column "
            f"{cells.name!r:.60} is not a date or a whole day number; correct it, or pass date= "
            "another column"
        )
    days = days.astype("int64")
    if days.between(10_000_101, 29_991_231).all():
        spelt = {cell: f"{n // 10_000}-{n // 100 % 100}-{n % 100}" for cell, n in days.items()}
    elif days.between(1000 if dated and unit == "day" else 20_000, 80_000).all():
        spelt = {cell: str(_SPREADSHEET_ZERO + datetime.timedelta(n)) for cell, n in days.items()}
    else:
        return cells.map(days).rename(unit)
    return calendar(cells.map(spelt).fillna(""), None)


def year_and_week(cell: str) -> tuple[int, int] | None:
    """From 2024-W11, 202411, 2024 11, KW 11/2024 and the like."""
    if found := _YEAR_AND_WEEK.fullmatch(cell):
        return int(found["year"] or found["last"]), int(found["week"] or found["first"])
    return None


def names_a_week(cell: str) -> bool:
    """Whether the spelling rules out a year and a month."""
    return bool(year_and_week(cell) and re.search("[a-z]", cell, re.I))


def _span(reading: dict[str, Any]) -> float:
    days = [date.toordinal() for date in reading.values() if date]
    return max(days) - min(days) if days else math.inf


def _dotted_and_regular(day_first: dict[str, datetime.date]) -> bool:
    """01.02.2024 is nearly always day first, so a daily or weekly rhythm is proof enough."""
    days = sorted(day_first.values())
    steps = {(later - earlier).days for earlier, later in pairwise(days)}
    return all(cell.count(".") >= 2 for cell in day_first) and steps in ({1}, {7})


@lru_cache(maxsize=100_000)
def _parts(cell: str) -> tuple[str | None, Parts] | None:
    """The order of a date's three numbers, if its spelling tells, and the numbers."""
    if not 5 < len(cell) < 50 or numbers.is_number(cell):
        return None
    text = _TIME.sub("", cell).strip("'")
    if month := re.fullmatch(r"([12]\d{3})[-/](0[1-9]|1[0-2])", text):
        return "ymd", (int(month[1]), int(month[2]), 1)
    words = [word for word in re.findall(r"\d+|[^\W\d]+", plain(text)) if word not in _FILLERS]
    digits, names = [w for w in words if w.isdecimal()], [w for w in words if not w.isdecimal()]
    shape = "".join("y" if len(w) == 4 else "n" if len(w) <= 2 else "?" for w in digits)
    values = [int(word) for word in digits]
    if re.search(r"[;|]|[^\W\d],\d", text) or ("y" not in shape and not text[-2:].isdigit()):
        return None  # "10 Mar,30" is a day and a count, not a day in 2030
    if names and all(name in _MONTHS for name in names) and len(names) <= 2:
        order = {"yn": "ydm", "ny": "dym", "nn": "dym", "y": "ydm"}.get(shape)
        # Of two names the first is a weekday: Spanish and French shorten Tuesday to "mar".
        return (order, (values[0], (values + [1])[1], _MONTHS[names[-1]])) if order else None
    if not names and shape in ("ynn", "nny", "nnn") and re.search(r"^(?:\D+,)?[^,:]*$", text):
        return "ymd" if shape == "ynn" else None, (values[0], values[1], values[2])
    return None


def _date(order: str, parts: Parts) -> datetime.date | None:
    value = dict(zip(order, parts, strict=True))
    year = value["y"] + (0 if value["y"] > 99 else 1900 if value["y"] >= 50 else 2000)
    with suppress(ValueError):
        return datetime.date(year, value["m"], value["d"]) if year >= 1000 else None
    return None
