"""From dated counts, or dated cases, to new cases in order.

`rows` has a row for each count: its `series` (a number for each group), `when` and `cases`.
"""

import numpy as np
import pandas as pd

from calver.cases import groups, periods, vocabulary
from calver.cases.table import MAX_CELLS
from calver.cases.vocabulary import abridged, quoted
from calver.compute.notices import warn

MAX_DAYS = 200_000


def count_line_list(when: pd.Series, labels: pd.DataFrame, weekly: bool) -> pd.DataFrame:
    """A line list as cases a day, or a week, in each group. A day that no row names had none."""
    span = np.ptp(periods.day_numbers(when))
    if span > MAX_DAYS:
        ends = abridged([when.min(), when.max()])
        raise ValueError(f"the cases span more than {MAX_DAYS:,} days ({ends}); correct the dates")

    offsets = np.arange(0, span + 1, 7 if weekly else 1)
    days = when.to_numpy().min() + offsets * periods.one_step(when)
    rows = pd.DataFrame({"series": range(len(when)), "when": when.to_numpy(), "cases": 1})
    return _added_up(rows, labels, pd.Index(days, name=when.name)).fillna(0)


def new_cases(
    table: pd.DataFrame,
    when: pd.Series,
    counts: pd.Series,
    cumulative: bool | None,
    by: list[str],
    by_period: bool | str,
    picked: bool,
) -> tuple[pd.DataFrame, bool]:
    """New cases, and whether each holds all since the one before. `picked` rows are not all."""
    if counts.isna().all():
        raise ValueError(f"column {counts.name!r:.60} holds no counts; pass column= another")
    keys = groups.find_keys(table, when, by)
    table = groups.unify_spellings(table, keys)
    series = groups.group_numbers(table[keys])
    labels = groups.series_labels(table, keys, series)
    groups.refuse_mixed_labels(labels, by)

    rows = pd.DataFrame({"series": series, "when": when.to_numpy(), "cases": counts.to_numpy()})
    if when.iloc[0] > when.iloc[-1]:  # newest first, within a date too
        rows = rows[::-1]
    rows = rows.sort_values("when", kind="stable")

    if cumulative is None:
        cumulative = _is_cumulative(counts.name, rows, picked)
    since_last = cumulative or by_period == "since_last"
    _warn_of_gaps(rows, when.name, since_last, bool(by_period))
    if cumulative:
        rows = _differences(rows.dropna())

    known = rows.dropna()
    add_up = bool(by_period or by)
    groups.refuse_sums(labels, by, known)
    _warn_of_odd_counts(known, cumulative)
    _warn_of_repeats(known, labels[keys], by, add_up)
    if not add_up:
        return known.set_index("when")[["cases"]].rename_axis(when.name), since_last
    return _added_up(rows, labels[by], pd.Index(rows["when"].unique(), name=when.name)), since_last


def _added_up(rows: pd.DataFrame, labels: pd.DataFrame, days: pd.Index) -> pd.DataFrame:
    """A column for the series that share their `labels`, with NaN where none has a count."""
    column = groups.group_numbers(labels)
    width = column.max() + 1
    if len(days) * width > MAX_CELLS:
        raise ValueError(
            f"by= gives {width:,} groups on {len(days):,} dates; pick fewer with where="
        )
    sums = rows["cases"].groupby([rows["when"], column[rows["series"]]]).sum(min_count=1)
    cases = sums.unstack().reindex(days, columns=range(width))
    if labels.columns.empty:
        return cases
    distinct = labels.drop_duplicates().astype(str)
    return cases.set_axis(distinct.set_index(list(labels)).index, axis=1)


def _is_cumulative(name: str, rows: pd.DataFrame, picked: bool) -> bool:
    """Whether the counts are running totals, judged within each series. In doubt, it asks."""
    if vocabulary.says_cumulative(name):
        return True
    if vocabulary.says_new(name):
        return False

    counts = rows.dropna().groupby(["series", "when"])["cases"].mean()
    by_series = counts.groupby(level=0)
    steps = by_series.diff().dropna()
    rises = steps[steps > 0]
    falls = -steps[steps < 0]
    says_sum = vocabulary.says_sum(name)
    if says_sum and len(rises) and falls.empty:
        return True

    # Running totals fall only for corrections, which are small, or else rare.
    small = len(falls) <= max(1, len(steps) / 10) and falls.sum() <= rises.sum() / 10
    rare = len(rises) >= (2 if says_sum else 5) * len(falls)
    ends_high = by_series.last().sum() >= by_series.max().sum() / 2
    rising = len(rises) and ends_high and (small or rare)
    # One group among others may be a running total, or one whose outbreak is over.
    unbroken_rises = rises.groupby(level=0).size().drop(falls.index.unique(0), errors="ignore")
    constant = picked and not steps.any() and counts.any() and len(steps) > 2
    if not (rising or unbroken_rises.max() >= 20 or constant):
        return False

    advice = "pass cumulative=True for running totals or cumulative=False for new cases"
    # A few series of three new counts each may all rise by chance.
    if by_series.size().max() > 3 or len(steps) > 12:
        how_often = "never" if falls.empty else "hardly ever"
        within = " within a group" if by_series.ngroups > 1 else ""
        raise ValueError(f"column {name!r:.60} {how_often} falls{within}; {advice}")
    warn(f"{len(counts)} rising counts are taken as new cases; {advice}")
    return False


def _differences(rows: pd.DataFrame) -> pd.DataFrame:
    """New cases from running totals. A series' first total stays as it is."""
    repeated = _dates_where(rows, rows.duplicated(["series", "when"]))
    if repeated:
        raise ValueError(
            f"running totals are repeated for {repeated}; keep one row for each, "
            "or name the columns that tell them apart in where= or by="
        )
    by_series = rows.groupby("series")
    new = by_series["cases"].diff()

    position = by_series.cumcount()
    early_rise = new.abs()[position.between(1, 7)].groupby(rows["series"]).mean()
    first = rows[position == 0]
    late = first[(first["cases"] >= 20) & (first["cases"] > 3 * first["series"].map(early_rise))]
    if len(late):
        when = abridged([late["when"][late["cases"].idxmax()]])
        others = f", as do those of {len(late) - 1:,} more groups" if len(late) > 1 else ""
        warn(
            f"the running total starts late, with {late['cases'].max():,.0f} at {when}{others}. "
            "That first count is kept, but it holds earlier cases too; leave it out of a fit"
        )
    return rows.assign(cases=new.fillna(rows["cases"]))


def _dates_where(rows: pd.DataFrame, condition: pd.Series) -> str:
    """For a message: the dates of these rows, or "" if there are none."""
    return abridged(rows["when"][condition].drop_duplicates().tolist())


def _warn_of_gaps(rows: pd.DataFrame, unit: str, since_last: bool, by_period: bool) -> None:
    missing = _dates_where(rows, rows["cases"].isna())
    if missing:
        warn(f"counts are missing, which leaves gaps at {missing}")

    days = pd.Index(rows["when"].unique(), name=unit)
    if since_last and by_period:
        # Periods span the gaps, but for those where one series lacks a date that others have.
        position = np.arange(len(days))
        step = 1
    else:
        position, step = periods.reporting_interval(days)
    times = pd.Series(position[days.get_indexer(rows["when"])], rows.index)
    before_gap = _dates_where(rows, times.groupby(rows["series"]).diff(-1) < -step)
    if not before_gap:
        return

    advice = "the next count holds their cases"
    if not since_last:
        advice = (
            "if they mean no cases, fill them with .reindex(..., fill_value=0); "
            f"if {advice}, pass periods='since_last'"
        )
    elif not by_period:
        advice += ", and periods=True gives the days that each covers"
    warn(f"there are gaps after {before_gap}, which are not filled; {advice}")


def _warn_of_odd_counts(rows: pd.DataFrame, cumulative: bool) -> None:
    negative = _dates_where(rows, rows["cases"] < 0)
    if negative:
        what = "the cumulative count falls, which gives" if cumulative else "there are"
        warn(f"{what} negative new cases at {negative}; they are kept")

    fractional = _dates_where(rows, rows["cases"] % 1 > 0)
    if fractional:
        warn(f"counts are not whole numbers at {fractional}")


def _warn_of_repeats(rows: pd.DataFrame, labels: pd.DataFrame, by: list[str], added: bool) -> None:
    """Of dates with several rows. `labels` has a column for each key, and those of `by` first."""
    if added:
        outcome = "their known counts are added up"
        advice = ""
    else:
        outcome = "are kept as separate rows"
        advice = ". If they are parts of a day's count, add them with .groupby(level=0).sum()"

    keys = list(labels)
    finer = keys[len(by) :]
    if finer:
        warn(
            f"dates are repeated for each of {quoted(finer)}, and {outcome}; pick a group with "
            f"where={ {finer[0]: labels[finer[0]].iloc[-1]}!r:.120} or keep them apart with "
            f"by={keys if len(keys) > 1 else keys[0]!r:.120}{advice}"
        )
        advice = ""  # once is enough

    repeated = _dates_where(rows, rows.duplicated(["series", "when"]))
    if repeated:
        within = " within a group" if keys else ""
        warn(f"dates are repeated{within} at {repeated}, and {outcome}{advice}")
