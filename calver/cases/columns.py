"""Which column holds the times, and which the counts."""

from collections.abc import Callable

import pandas as pd

from calver.cases import dates, numbers, vocabulary
from calver.cases.table import SAMPLE


def times(table: pd.DataFrame, wanted: str | None, remarks: list[str]) -> tuple[pd.Series, str]:
    """The cells that say when, and whether they hold a "date", a "day" or a "week"."""
    dated = [name for name in table if _mostly(dates.is_date, table[name])]
    numbered = [name for name in table if _mostly(dates.is_day_number, table[name])]
    named = [name for name in numbered if vocabulary.says_time(name)]
    years = [name for name in numbered if vocabulary.is_year(name)]
    months = [name for name in numbered if vocabulary.is_month(name)]
    if wanted is not None:
        found = [_by_name(table, wanted, "date")]
    else:
        first = [name for name in numbered[:1] if name not in years + months]
        found = (
            dated
            or [name for name in named if vocabulary.says_date(name)]
            or named
            or [name for name in table if vocabulary.says_date(name)]
            or [name for name in first if len(numbered) > 1 and _counts_rows(table[name])]
        )

    days = [name for name in found if vocabulary.is_day(name)]
    if years and months and not dated and (days or not found):
        day = table[days[0]] if days else "1"
        cells = table[years[0]] + "-" + table[months[0]] + "-" + day
        return _where_numbered(cells, table[years[0]]), "date"
    if len(found) > 2 and len(table) < len(found):
        raise ValueError("the dates seem to run along a row; transpose the table")
    if len(found) > 1:
        raise ValueError(f"the columns {found} all hold times; pass date={found[0]!r} or another")
    if found == [] and numbered == table.columns.tolist() and len(numbered) == 1:
        remarks.append("there are no dates, so the rows are taken as days 1, 2, 3 and so on")
        return pd.Series(table.index - table.index[0] + 1, table.index).astype(str), "day"
    if not found:
        raise ValueError(
            f"none of the columns {table.columns.tolist()} holds dates or day numbers; "
            "pass date= the one that does. Dates must run down a column, with their year"
        )
    (name,) = found
    cells = table[name]
    if vocabulary.says_week(name) and not vocabulary.says_date(name):
        weeks = cells.str.replace(r"^([12]\d{3})[-/]?(\d\d)$", r"\1-W\2", regex=True)
        if not weeks.equals(cells):
            return weeks, "date"
        if name in numbered and years:
            return _where_numbered(table[years[0]] + "-W" + cells, cells), "date"
        if name in numbered:
            return cells, "week"
    return cells, "day" if name in numbered else "date"


def counts(
    table: pd.DataFrame,
    wanted: str | bool | None,
    time: pd.Series,
    when: pd.Series,
    remarks: list[str],
) -> str | None:
    """The name of the column of counts, or None for a line list."""
    if wanted is False:
        return None
    if wanted is not None:
        if (name := _by_name(table, wanted, "column")) == time.name:
            raise ValueError(f"column {name!r} holds the times; pass column= the counts, or False")
        return name
    others = table.loc[when.index[:SAMPLE]].loc[:, table.columns != time.name]
    numeric = [name for name in others if _mostly(numbers.is_number, others[name])]
    identifiers = [
        name
        for name in others
        if vocabulary.says_identifier(name) and _identifies(table.loc[when.index, name])
    ]
    found = [name for name in numeric if name not in identifiers and not _describes(name)]
    named = [name for name in found if vocabulary.says_count(name)]
    uncounted = [name for name in found if name in named or not _counts_rows(others[name])]
    found = uncounted or (found if when.is_unique else [])

    signs_of_a_line_list = [bool(identifiers), not when.is_unique, not found]
    if not named and sum(signs_of_a_line_list) >= 2:
        if found:
            remarks.append(f"each row is taken as one case; pass column= if {found} are counts")
        return None
    if len(found) == 1 and (named or (not identifiers and when.duplicated().mean() < 0.2)):
        return str(found[0])
    if len(found) > 1:
        problem = (
            f"the columns {found} all hold numbers; pass column={(named or found)[0]!r} or another"
        )
    elif found:
        problem = f"{found[0]!r} may not be a count; pass column={found[0]!r} if it is"
    else:
        problem = f"no counts were found in {table.columns.tolist()}; pass column= their heading"
    raise ValueError(f"{problem}, or column=False if each row is one case")


def _by_name(table: pd.DataFrame, wanted: object, argument: str) -> str:
    names: list[str] = table.columns.tolist()
    alike = [name for name in names if vocabulary.plain(name) == vocabulary.plain(str(wanted))]
    if wanted not in names and len(alike) != 1:
        raise ValueError(f"there is no column {wanted!r}; pass {argument}= one of {names}")
    return str(wanted) if wanted in names else alike[0]


def _where_numbered(joined: pd.Series, cells: pd.Series) -> pd.Series:
    """Dates joined from several columns, with footnotes left as they were."""
    return joined.where(cells.map(numbers.is_number), cells).rename(cells.name)


def _mostly(test: Callable[[str], bool], cells: pd.Series) -> bool:
    """Judged down to the last cell that passes, since footnotes may follow."""
    passed = [test(cell) for cell in cells.iloc[:SAMPLE] if not numbers.is_missing(cell)]
    if not any(passed):
        return False
    return (
        sum(passed) >= (len(passed) - passed[::-1].index(True)) / 2
        and sum(passed) >= len(passed) / 10
    )


def _counts_rows(cells: pd.Series) -> bool:
    """Whether the numbers go up or down by one, or by seven."""
    steps = set(pd.to_numeric(cells, errors="coerce").dropna().diff().dropna())
    return steps in ({1}, {-1}, {7}, {-7})


def _identifies(cells: pd.Series) -> bool:
    """Numbers under a bare "case" may be counts, unless they number the rows."""
    values = pd.to_numeric(cells, errors="coerce")
    if vocabulary.plain(str(cells.name)) == "case" and values.notna().any():
        return _counts_rows(values.sort_values())
    return bool(cells.nunique() > 0.9 * len(cells))


def _describes(name: str) -> bool:
    """Ages, years and codes are numbers, but not counts."""
    other = vocabulary.says_attribute(name) or vocabulary.says_time(name)
    return other and not vocabulary.says_count(name)
