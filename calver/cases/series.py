"""From dated counts, or dated cases, to new cases in order.

`rows` has a row for each count: its `series` (a number for each group), `when` and `cases`.
"""

import numpy as np
import pandas as pd

from calver.cases import groups, periods, vocabulary
from calver.cases.table import MAX_CELLS
from calver.cases.vocabulary import quoted, some

MAX_DAYS = 200_000


def tally(
    when: pd.Series, labels: pd.DataFrame, weekly: bool, cumulative: bool | None
) -> pd.DataFrame:
    """A line list as cases a day, or a week, in each group. A day that no row names had none."""
    if cumulative:
        raise ValueError("each row seems to be one case, so cumulative=True needs column= too")
    days, column = periods.day_numbers(when), groups.number(labels)
    if np.ptp(days) > MAX_DAYS:
        ends = some([when.min(), when.max()])
        raise ValueError(f"the cases span more than {MAX_DAYS:,} days ({ends}); correct the dates")
    offsets = np.arange(np.ptp(days) + 1)
    index = when.min() + (pd.to_timedelta(offsets, "D") if when.name == "date" else offsets)
    shape = _within_limit(len(offsets), int(column.max()) + 1)
    counts = np.bincount((days - days.min()) * shape[1] + column, minlength=shape[0] * shape[1])
    cases = pd.DataFrame(counts.reshape(shape), pd.Index(np.asarray(index), when.dtype))
    return _headed(cases.rename_axis(when.name).iloc[:: 7 if weekly else 1], labels)


def new_cases(
    table: pd.DataFrame,
    when: pd.Series,
    counts: pd.Series,
    cumulative: bool | None,
    by: list[str],
    by_period: bool | str,
    picked: bool,
    remarks: list[str],
) -> tuple[pd.DataFrame, bool]:
    """New cases, and whether the file has running totals. `picked` rows are not all."""
    name, unit = str(counts.name), str(when.name)
    if counts.isna().all():
        raise ValueError(f"column {name!r:.60} holds no counts; pass column= another")
    keys = groups.find(table, when, by)
    table = groups.respelt(table, keys, remarks)
    number = groups.number(table[keys])
    labels = groups.describing(table, keys, number)
    groups.refuse_mixed_labels(labels, by)
    rows = pd.DataFrame({"series": number, "when": when.to_numpy(), "cases": counts.to_numpy()})
    rows = rows[:: -1 if when.iloc[0] > when.iloc[-1] else 1].sort_values("when", kind="stable")

    if cumulative is None:
        cumulative = _is_cumulative(name, rows, picked, remarks)
    spanned = bool(by_period) and (cumulative or by_period == "since_last")
    _note_gaps(rows, unit, cumulative, spanned, remarks)
    rows = _differences(rows, remarks) if cumulative else rows
    known = rows.dropna()
    groups.refuse_sums(labels, by, known, remarks)
    _note_odd_counts(known, cumulative, remarks)

    repeated = some(known["when"][known.duplicated(["series", "when"])].drop_duplicates().tolist())
    add, parts = bool(by_period or by), keys[len(by) :]
    fate = "their known counts are added up" if add else "are kept as separate rows"
    advice = (
        "" if add else ". If they are parts of a day's count, add them with .groupby(level=0).sum()"
    )
    if parts:
        remarks.append(
            f"dates are repeated for each of {quoted(parts)}, and {fate}; pick a group with "
            f"where={ {parts[0]: labels[parts[0]].iloc[-1]}!r:.120} or keep them apart with "
            f"by={keys if len(keys) > 1 else keys[0]!r:.120}{advice}"
        )
    if repeated:
        within = " within a group" if keys else ""
        remarks.append(
            f"dates are repeated{within} at {repeated}, and {fate}{'' if parts else advice}"
        )
    if not add:
        return known.set_index("when")[["cases"]].rename_axis(unit), cumulative
    column = groups.number(labels[by])
    cases = _added_up(rows, column).reindex(columns=range(column.max() + 1))
    return _headed(cases.rename_axis(unit), labels[by]), cumulative


def _added_up(rows: pd.DataFrame, column: np.ndarray) -> pd.DataFrame:
    """A row for each date, with each series added into its `column`. NaN where none has a count."""
    _within_limit(rows["when"].nunique(), int(column.max()) + 1)
    sums = rows["cases"].groupby([rows["when"], column[rows["series"]]]).sum(min_count=1)
    return sums.unstack()


def _within_limit(dates: int, columns: int) -> tuple[int, int]:
    if dates * columns > MAX_CELLS:
        raise ValueError(f"by= gives {columns:,} groups on {dates:,} dates; pick fewer with where=")
    return dates, columns


def _is_cumulative(name: str, rows: pd.DataFrame, picked: bool, remarks: list[str]) -> bool:
    """Whether the counts are running totals, judged within each series. In doubt, it asks."""
    if vocabulary.says_cumulative(name) or vocabulary.says_new(name):
        return vocabulary.says_cumulative(name)
    counts = rows.dropna().groupby(["series", "when"])["cases"].mean()
    each = counts.groupby(level=0)
    steps = each.diff().dropna()
    rises, falls = steps[steps > 0], -steps[steps < 0]
    summed = vocabulary.says_sum(name)
    if summed and len(rises) and not len(falls):
        return True
    # Running totals fall only for corrections, which are small, or else rare.
    small = len(falls) <= max(1, len(steps) / 10) and falls.sum() <= rises.sum() / 10
    rare = len(rises) >= (2 if summed else 5) * len(falls)
    high = each.last().sum() >= each.max().sum() / 2
    # One group among others may be a running total, or one whose outbreak is over.
    climbs = rises.groupby(level=0).size().drop(falls.index.unique(0), errors="ignore")
    still = picked and not len(rises) and not len(falls) and counts.any() and len(steps) > 2
    if not ((len(rises) and high and (small or rare)) or (climbs >= 20).any() or still):
        return False
    advice = "pass cumulative=True for running totals or cumulative=False for new cases"
    # A few series of three new counts each may all rise by chance.
    if each.size().max() > 3 or len(steps) > 12:
        how = f"{'hardly ever' if len(falls) else 'never'} falls"
        within = " within a group" if each.ngroups > 1 else ""
        raise ValueError(f"column {name!r:.60} {how}{within}; {advice}")
    remarks.append(f"{len(counts)} rising counts are taken as new cases; {advice}")
    return False


def _differences(rows: pd.DataFrame, remarks: list[str]) -> pd.DataFrame:
    """New cases from running totals. A series' first total stays as it is."""
    rows = rows.dropna()
    if len(repeated := rows["when"][rows.duplicated(["series", "when"])].drop_duplicates()):
        raise ValueError(
            f"running totals are repeated for {some(repeated.tolist())}; keep one row for each, "
            "or name the columns that tell them apart in where= or by="
        )
    each = rows.groupby("series")
    new, place = each["cases"].diff(), each.cumcount()
    usual = new.abs()[place.between(1, 7)].groupby(rows["series"]).mean()
    first = rows[place == 0]
    late = first[(first["cases"] >= 20) & (first["cases"] > 3 * first["series"].map(usual))]
    if len(late):
        count, when = late["cases"].max(), late["when"][late["cases"].idxmax()]
        others = f", as do those of {len(late) - 1:,} more groups" if len(late) > 1 else ""
        remarks.append(
            f"the running total starts late, with {count:,.0f} at {some([when])}{others}. That "
            "first count is kept, but it holds earlier cases too; leave it out of a fit"
        )
    return rows.assign(cases=new.fillna(rows["cases"]))


def _note_gaps(
    rows: pd.DataFrame, unit: str, cumulative: bool, spanned: bool, remarks: list[str]
) -> None:
    if len(missing := rows["when"][rows["cases"].isna()].drop_duplicates()):
        remarks.append(f"counts are missing, which leaves gaps at {some(missing.tolist())}")
    days = pd.Index(rows["when"].unique(), name=unit)
    # Periods that span the gaps leave only those where one series lacks a date that others have.
    place, step = (np.arange(len(days)), 1) if spanned else periods.rhythm(days)
    steps = pd.Series(place[days.get_indexer(rows["when"])], rows.index).groupby(rows["series"])
    if len(before := rows["when"][steps.diff(-1) < -step].drop_duplicates()):
        advice = (
            "the next count holds their cases"
            + ", and periods=True gives the days that each covers" * (not spanned)
            if cumulative or spanned
            else "if they mean no cases, fill them with .reindex(..., fill_value=0); if the next "
            "count holds their cases, pass periods='since_last'"
        )
        remarks.append(
            f"there are gaps after {some(before.tolist())}, which are not filled; {advice}"
        )


def _note_odd_counts(rows: pd.DataFrame, cumulative: bool, remarks: list[str]) -> None:
    if len(negative := rows["when"][rows["cases"] < 0].drop_duplicates()):
        what = "the cumulative count falls, which gives" if cumulative else "there are"
        remarks.append(f"{what} negative new cases at {some(negative.tolist())}; they are kept")
    if len(fractional := rows["when"][rows["cases"] % 1 > 0].drop_duplicates()):
        remarks.append(f"counts are not whole numbers at {some(fractional.tolist())}")


def _headed(cases: pd.DataFrame, labels: pd.DataFrame) -> pd.DataFrame:
    """Columns that `groups.number` numbered get their labels."""
    if labels.columns.empty:
        return cases
    distinct = labels.drop_duplicates().astype(str)
    return cases.set_axis(distinct.set_index(list(labels)).index, axis=1)
