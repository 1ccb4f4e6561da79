"""Dates in any common spelling, and day numbers.

One cell such as 01/02/03 does not say which number is the day. So a whole column is read in each
order (day first, month first, year first), and the order that makes every cell a date is taken.
"""

import datetime
import math
import re
from contextlib import suppress
from functools import lru_cache, partial
from itertools import pairwise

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
_LABELLED = re.compile(rf"(day|tag|d|t|fortnight|{_WEEK})[ _]?(-?\d+)", re.I)
_COMPACT = re.compile(r"(?:19|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])")
_YEAR_AND_WEEK = re.compile(
    rf"(?P<year>[12]\d{{3}})(?:[-/_., ]*(?:{_WEEK}|s) ?|[-/_ ]+|\.?(?=\d\d))(?P<week>\d\d?)"
    rf"|(?:{_WEEK}|s)? ?(?P<first>\d\d?)[-/_, ]+(?P<last>[12]\d{{3}})",
    re.I,
)
_SPREADSHEET_ZERO = datetime.date(1899, 12, 30)

Parts = tuple[int, ...]  # the three numbers of a date
Reading = dict[str, datetime.date]  # the cells that are dates in one order of day, month and year


def is_date(cell: str) -> bool:
    return _parts(cell) is not None or names_a_week(cell)


def is_day_number(cell: str) -> bool:
    return numbers.is_number(cell) or bool(_LABELLED.fullmatch(cell))


def is_time(cell: str) -> bool:
    """Whether a cell is a time on its own evidence, as 12 is not, nor D12 or T12."""
    return is_date(cell) or label(cell) not in ("", "d", "t") or bool(_COMPACT.fullmatch(cell))


def label(cell: str) -> str:
    """The word before a number, such as "week" in "Week 3", or "" if there is none."""
    found = _LABELLED.fullmatch(cell)
    return found[1].lower() if found else ""


def calendar(cells: pd.Series, dayfirst: bool | None) -> pd.Series:
    """The date in each cell, or NaT if it is not spelt like one."""
    codes, days = pd.factorize(numbers.each(partial(_TIME.sub, ""), cells))
    parts = {cell: found for cell in days if (found := _parts(cell))}
    orders = {None: ["dmy", "mdy"], True: ["dmy"], False: ["mdy"]}[dayfirst]
    readings = {order: _reading(parts, order) for order in orders}

    # 24-01-31 has the year first if that brings the dates ten times closer together.
    year_first = _reading(parts, "ymd")
    if not dayfirst and 10 * _span(year_first) < min(map(_span, readings.values())):
        readings = {"ymd": year_first}

    order = max(readings, key=lambda order: len(readings[order]))
    chosen = readings.pop(order)
    for cell, (stated_order, _) in parts.items():
        if cell not in chosen:
            line = cells.index[np.argmax(days[codes] == cell)]
            how = "" if stated_order else f" with dayfirst={order == 'dmy'}"
            raise ValueError(f"line {line}: {cell!r} is not a date{how}; correct it")

    for other in readings.values():
        if len(other) == len(chosen) and other != chosen and not _dotted_and_regular(chosen):
            cell = next(cell for cell in chosen if chosen[cell] != other[cell])
            raise ValueError(
                f"{cell!r} may have the day or the month first; pass dayfirst=True if it is "
                f"{chosen[cell]} or dayfirst=False if it is {other[cell]}"
            )

    when = pd.to_datetime([str(chosen.get(cell, "NaT")) for cell in days], format="%Y-%m-%d")
    return pd.Series(when[codes], cells.index, name="date")


def numbered(cells: pd.Series, unit: str) -> pd.Series:
    """The whole number in each cell, or NaN. Numbers that can only be dates become dates."""
    values = {}
    for cell in filter(is_day_number, cells.unique()):
        number = _LABELLED.sub(r"\2", cell)
        values[cell] = numbers.value(number, "," if "," in number[-3:] else ".")
    days = pd.Series(values, dtype=float)

    dated = says_date(cells.name)
    if dated and days.min() > 1000:
        days //= 1  # a spreadsheet's time of day
    wrong = (days % 1 != 0) | (days.abs() > 1e8)
    if wrong.any():
        cell = wrong.idxmax()
        raise ValueError(
            f"line {(cells == cell).idxmax()}: {cell!r:.60} in column {cells.name!r:.60} is not a "
            "date or a whole day number; correct it, or pass date= another column"
        )

    days = days.astype("int64")
    if days.between(10_000_101, 29_991_231).all():
        spelt = {cell: f"{n // 10_000}-{n // 100 % 100}-{n % 100}" for cell, n in days.items()}
    elif days.between(1000 if dated and unit == "day" else 20_000, 80_000).all():
        spelt = {cell: str(_SPREADSHEET_ZERO + datetime.timedelta(n)) for cell, n in days.items()}
    else:
        return cells.map(days).rename(unit)
    return calendar(cells.map(spelt).fillna(""), None)


def full_year(year: int) -> int:
    """Two-digit years run from 1950 to 2049."""
    if year > 99:
        return year
    return year + (1900 if year >= 50 else 2000)


def year_and_week(cell: str) -> tuple[int, int] | None:
    """From 2024-W11, 202411, 2024 11, KW 11/2024 and the like."""
    found = _YEAR_AND_WEEK.fullmatch(cell)
    if not found:
        return None
    return int(found["year"] or found["last"]), int(found["week"] or found["first"])


def names_a_week(cell: str) -> bool:
    """Whether the spelling rules out a year and a month."""
    return bool(year_and_week(cell) and re.search("[a-z]", cell, re.I))


def _reading(parts: dict[str, tuple[str, Parts]], order: str) -> Reading:
    """`order` is used for the cells whose spelling does not state one."""
    reading = {}
    for cell, (stated_order, values) in parts.items():
        part = dict(zip(stated_order or order, values, strict=True))
        with suppress(ValueError):
            date = datetime.date(full_year(part["y"]), part["m"], part["d"])
            if date.year >= 1000:
                reading[cell] = date
    return reading


def _span(reading: Reading) -> float:
    return (max(reading.values()) - min(reading.values())).days if reading else math.inf


def _dotted_and_regular(day_first: Reading) -> bool:
    """01.02.2024 is nearly always day first, so daily or weekly steps are proof enough."""
    steps = {(later - earlier).days for earlier, later in pairwise(sorted(day_first.values()))}
    return all(cell.count(".") >= 2 for cell in day_first) and steps in ({1}, {7})


@lru_cache(maxsize=100_000)
def _parts(cell: str) -> tuple[str, Parts] | None:
    """The order of a date's three numbers ("" if its spelling does not tell), and the numbers."""
    if not 5 < len(cell) < 50 or numbers.is_number(cell):
        return None
    text = _TIME.sub("", cell).strip("'")
    if re.fullmatch(r"[12]\d{3}[-/](?:0[1-9]|1[0-2])", text):
        return "ymd", (int(text[:4]), int(text[5:]), 1)

    words = [word for word in re.findall(r"\d+|[^\W\d]+", plain(text)) if word not in _FILLERS]
    digits = list(filter(str.isdecimal, words))
    names = [word for word in words if not word.isdecimal()]
    values = tuple(map(int, digits))
    # "y" stands for a four-digit year, and "n" for a number that could be any part.
    shape = "".join({1: "n", 2: "n", 4: "y"}.get(len(word), "?") for word in digits)
    if re.search(r"[;|]|[^\W\d],\d", text) or ("y" not in shape and not text[-2:].isdigit()):
        return None  # "10 Mar,30" is a day and a count, not a day in 2030

    if not names:
        order = {"ynn": "ymd", "nny": "", "nnn": ""}.get(shape)
        if order is not None and re.search(r"^(?:\D+,)?[^,:]*$", text):
            return order, values
    elif len(names) <= 2 and all(name in _MONTHS for name in names):
        # Of two names the first is a weekday: Spanish and French shorten Tuesday to "mar".
        month = _MONTHS[names[-1]]
        order = {"yn": "myd", "ny": "mdy", "nn": "mdy", "y": "myd"}.get(shape)
        if order:
            return order, (month, *values, 1)[:3]  # without a day, it is the first
    return None
