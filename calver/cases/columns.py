"""Which column holds the counts, if any does."""

import re
from collections.abc import Callable

import pandas as pd

from calver.cases import groups, numbers, vocabulary
from calver.cases.table import SAMPLE
from calver.cases.vocabulary import quoted


def counts(
    table: pd.DataFrame, when: pd.Series, labels: list[str], remarks: list[str]
) -> str | None:
    """The heading of the counts, or None for a line list. `labels` cannot be counts."""
    spread = table.iloc[:: len(table) // SAMPLE + 1]
    sample = pd.concat([table.iloc[:SAMPLE], spread]) if len(table) > SAMPLE else table
    labels = [name for name in labels if not vocabulary.says_count(name)]
    identifiers = [n for n in table if vocabulary.says_identifier(n) and _identifies(table[n])]
    numeric = [
        name for name in table if name not in identifiers + labels and _numeric(sample[name])
    ]
    described = [n for n in numeric if vocabulary.says_attribute(n) or vocabulary.says_time(n)]
    found = [name for name in numeric if name not in described]
    named = [name for name in found if vocabulary.says_count(name)]
    uncounted = [name for name in found if name in named or not counts_rows(table[name])]
    found = uncounted or (found if when.is_unique else [])
    if [name for name in found if _numeric(table[name].iloc[:SAMPLE])] == named[:1] == named:
        found = named or found  # the others begin far down the file

    # "Week 12" may head the number of a week, or the cases in it.
    unclear = [
        name
        for name in described
        if not vocabulary.says_attribute(name) and not _follows_dates(table[name], when)
    ]
    if not named and sum([bool(identifiers), not when.is_unique, not found]) >= 2:
        headed = [n for n in table if vocabulary.says_count(n) or vocabulary.says_value(n)]
        spelt = [name for name in headed if name not in numeric + identifiers]
        unclear += [name for name in spelt if mostly(lambda cell: cell[0].isdigit(), sample[name])]
        certain = identifiers and not (found or unclear or headed)
        if certain or not groups.fill_a_grid(table.drop(columns=identifiers), when):
            if doubts := found + unclear:
                remarks.append(
                    f"each row is taken as one case; pass column= if {quoted(doubts)} are counts, "
                    "or column=False if they are not"
                )
            return None
    elif len(found) == 1:
        stated = named or vocabulary.says_cumulative(found[0])
        if stated or (not identifiers and when.duplicated().mean() < 0.2):
            return found[0]

    ranks = {name: _plausibility(table[name], when) for name in found or unclear}
    ranked = sorted(ranks, key=ranks.__getitem__, reverse=True)
    advice = f"column={ranked[0]!r:.60}" if ranked and ranks[ranked[0]][0] else None
    if len(ranked) > 1:
        advice = f"{advice} or another" if advice else "column= one of them"
        problem = f"the columns {quoted(ranked)} all hold numbers; pass {advice}"
    elif ranked:
        problem = f"{ranked[0]!r:.60} may not be a count; pass {advice or 'column='} if it is"
    else:
        problem = f"no counts were found in {quoted(table)}; pass column= their heading"
    raise ValueError(f"{problem}, or column=False if each row is one case")


def mostly(test: Callable[[str], object], cells: pd.Series, first: int = SAMPLE) -> bool:
    """Judged down to the last cell that passes, since footnotes may follow."""
    passed = [bool(test(c)) for c in cells.iloc[:first].tolist() if not numbers.is_missing(c)]
    if not any(passed):
        return False
    return (
        sum(passed) >= (len(passed) - passed[::-1].index(True)) / 2
        and sum(passed) >= len(passed) / 10
    )


def counts_rows(cells: pd.Series) -> bool:
    """Whether the numbers go up or down by one, or by seven."""
    steps = set(pd.to_numeric(cells.iloc[:SAMPLE], errors="coerce").dropna().diff().dropna())
    return steps in ({1}, {-1}, {7}, {-7})


def _numeric(cells: pd.Series) -> bool:
    """Under a heading such as "cases", a single digit will do: the rest may be suppressed."""
    if vocabulary.is_count_heading(str(cells.name)):
        return any(re.search(r"\d", cell) for cell in cells.tolist())
    return mostly(numbers.is_count, cells, len(cells))


def _identifies(cells: pd.Series) -> bool:
    """Numbers under a bare "case" may be counts, unless they number the rows."""
    if vocabulary.plain(str(cells.name)) == "case" and mostly(numbers.is_count, cells):
        return counts_rows(pd.to_numeric(cells, errors="coerce").sort_values())
    first = cells.iloc[:100_000]
    return bool(first.nunique() > 0.9 * len(first))


def _follows_dates(cells: pd.Series, when: pd.Series) -> bool:
    if when.is_unique:
        return counts_rows(cells)
    return bool(cells.groupby(when.to_numpy()).nunique().max() == 1)


def _plausibility(cells: pd.Series, when: pd.Series) -> tuple[bool, ...]:
    """For ordering suggestions. The first entry is false for a constant, a flag or a code."""
    name, distinct = str(cells.name), [c for c in cells.unique()[:SAMPLE] if numbers.is_count(c)]
    values = {numbers.value(cell, ".") for cell in distinct}
    flag = values <= {0, 1} and not vocabulary.says_count(name)
    # A region's code comes back on every date, and has no twin on any.
    returns = not when.is_unique and cells.nunique() <= when.value_counts().max() < len(cells) / 2
    code = returns and not cells.groupby(when.to_numpy()).value_counts().gt(1).any()
    return (
        len(values) > 1 and not (flag or code or "flag" in vocabulary.plain(name)),
        not any(re.match(r"0\d", cell) for cell in distinct),
        not (vocabulary.says_rate(name) or vocabulary.says_code(name)),
        not any(re.search(r"[.,](?!\d{3}\b)\d*[1-9]", cell) for cell in distinct),
        vocabulary.says_count(name),
        vocabulary.says_new(name),
        vocabulary.says_value(name) or vocabulary.says_sum(name),
        len(values) > 2,
    )
