"""Which column holds the counts, if any does.

A table of counts has a row for each date, or for each group and date. A line list has a row for
each case, and no counts. Three things point to a line list: a column of identifiers, dates that
repeat, and no column that could be a count. Two of them are enough.
"""

import re
from collections.abc import Callable

import pandas as pd

from calver.cases import groups, numbers, vocabulary
from calver.cases.table import SAMPLE
from calver.cases.vocabulary import quoted
from calver.compute.notices import warn


def find_counts(table: pd.DataFrame, when: pd.Series, labels: list[str]) -> str | None:
    """The heading of the counts, or None for a line list. `labels` cannot be counts."""
    sample = table
    if len(table) > SAMPLE:
        sample = pd.concat([table.iloc[:SAMPLE], table.iloc[:: len(table) // SAMPLE + 1]])

    labels = [name for name in labels if not vocabulary.says_count(name)]
    identifiers = [name for name in table if _is_identifier(table[name])]
    numeric = [
        name for name in table if name not in identifiers + labels and _is_numeric(sample[name])
    ]
    measured = [name for name in numeric if not vocabulary.says_attribute(name)]
    timed = list(filter(vocabulary.says_time, measured))
    candidates = _narrow(table, when, [name for name in measured if name not in timed])
    named = any(map(vocabulary.says_count, candidates))
    # "Week 12" may head the number of a week, or the cases in it.
    unclear = [name for name in timed if not _follows_dates(table[name], when)]

    signs_of_line_list = [bool(identifiers), not when.is_unique, not candidates]
    if not named and sum(signs_of_line_list) >= 2:
        headed = [n for n in table if vocabulary.says_count(n) or vocabulary.says_value(n)]
        unclear += [
            name
            for name in headed
            if name not in numeric + identifiers
            and mostly(lambda cell: cell[0].isdigit(), sample[name])
        ]
        possible = candidates + unclear
        certain = identifiers and not (possible or headed)
        if certain or not groups.is_balanced_panel(table.drop(columns=identifiers), when):
            if possible:
                warn(
                    f"each row is taken as one case; pass column= if {quoted(possible)} are "
                    "counts, or column=False if they are not"
                )
            return None
    elif len(candidates) == 1:
        stated = named or vocabulary.says_cumulative(candidates[0])
        if stated or (not identifiers and when.duplicated().mean() < 0.2):
            return candidates[0]

    question = _ask_for_column(table, when, candidates or unclear)
    raise ValueError(f"{question}, or column=False if each row is one case")


def mostly(test: Callable[[str], object], cells: pd.Series, first: int = SAMPLE) -> bool:
    """Whether most cells pass, judged down to the last that does, since footnotes may follow."""
    known = [cell for cell in cells.iloc[:first].tolist() if not numbers.is_missing(cell)]
    passing = [position for position, cell in enumerate(known, 1) if test(cell)]
    return bool(passing) and len(passing) >= max(passing[-1] / 2, len(known) / 10)


def is_row_number(cells: pd.Series) -> bool:
    """Whether the numbers go up or down by one, or by seven."""
    values = pd.to_numeric(cells.iloc[:SAMPLE], errors="coerce").dropna()
    return set(values.diff().dropna()) in ({1}, {-1}, {7}, {-7})


def _narrow(table: pd.DataFrame, when: pd.Series, names: list[str]) -> list[str]:
    """Drop row numbers, and columns that begin far down the file beside one headed "cases"."""
    named = list(filter(vocabulary.says_count, names))
    kept = [name for name in names if name in named or not is_row_number(table[name])]
    if not kept and when.is_unique:
        return names

    filled_at_top = [name for name in kept if _is_numeric(table[name].iloc[:SAMPLE])]
    return named if len(named) == 1 and filled_at_top == named else kept


def _ask_for_column(table: pd.DataFrame, when: pd.Series, names: list[str]) -> str:
    if not names:
        return f"no counts were found in {quoted(table)}; pass column= their heading"

    ranks = {name: _plausibility(table[name], when) for name in names}
    ranked = sorted(ranks, key=ranks.__getitem__, reverse=True)
    best = ranked[0]
    suggestion = f"{best!r:.60}" if ranks[best][0] else ""
    if len(ranked) == 1:
        return f"{best!r:.60} may not be a count; pass column={suggestion} if it is"
    choice = f"{suggestion} or another" if suggestion else " one of them"
    return f"the columns {quoted(ranked)} all hold numbers; pass column={choice}"


def _is_numeric(cells: pd.Series) -> bool:
    """Under a heading such as "cases", a single digit will do: the rest may be suppressed."""
    if vocabulary.is_count_heading(cells.name):
        return any(re.search(r"\d", cell) for cell in cells.tolist())
    return mostly(numbers.is_count, cells, len(cells))


def _is_identifier(cells: pd.Series) -> bool:
    if not vocabulary.says_identifier(cells.name):
        return False
    # Numbers under a bare "case" may be counts, unless they number the rows.
    if vocabulary.plain(cells.name) == "case" and mostly(numbers.is_count, cells):
        return is_row_number(pd.to_numeric(cells, errors="coerce").sort_values())
    first = cells.iloc[:100_000]
    return first.nunique() > 0.9 * len(first)


def _follows_dates(cells: pd.Series, when: pd.Series) -> bool:
    if when.is_unique:
        return is_row_number(cells)
    return cells.groupby(when.to_numpy()).nunique().max() == 1


def _plausibility(cells: pd.Series, when: pd.Series) -> tuple[bool, ...]:
    """For ordering suggestions. The first entry is false for a constant, a flag or a code."""
    name = cells.name
    distinct = list(filter(numbers.is_count, cells.unique()[:SAMPLE]))
    values = {numbers.value(cell, ".") for cell in distinct}
    flag = values <= {0, 1} and not vocabulary.says_count(name)

    # A region's code comes back on every date, and appears only once on each.
    recurs = not when.is_unique and cells.nunique() <= when.value_counts().max() < len(cells) / 2
    code = recurs and cells.groupby(when.to_numpy()).value_counts().max() == 1

    return (
        len(values) > 1 and not (flag or code or "flag" in vocabulary.plain(name)),
        not any(re.match(r"0\d", cell) for cell in distinct),  # leading zeros
        not (vocabulary.says_rate(name) or vocabulary.says_code(name)),
        not any(re.search(r"[.,](?!\d{3}\b)\d*[1-9]", cell) for cell in distinct),  # fractions
        vocabulary.says_count(name),
        vocabulary.says_new(name),
        vocabulary.says_value(name) or vocabulary.says_sum(name),
        len(values) > 2,
    )
