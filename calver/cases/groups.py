"""Long tables: the columns that tell the rows of one date apart, and rows that overlap.

Those columns are the table's keys, and the rows that share their labels form one series. Series
may be added up only if no case is in two of them. That fails if a label says "total", or if one
series is the sum of others, as a nation is of its regions.
"""

from collections.abc import Iterator, Mapping
from itertools import product

import numpy as np
import pandas as pd

from calver.cases import numbers, vocabulary
from calver.cases.table import SAMPLE
from calver.cases.vocabulary import plain, quoted
from calver.compute.notices import warn

Label = str | float
_MAX_TOTALS = 20  # groups that are tried as totals of the others
_MAX_TERMS = 300  # groups, and spans of time, that take part in the trial


def unify_spellings(table: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """Labels that differ only by case or a full stop get their commonest spelling."""
    for name in names:
        cells = table[name]
        filled = cells[(cells != "").to_numpy()]
        if cells.iloc[0] and filled.index.nunique() == filled.nunique() < table.index.nunique() / 2:
            warn(
                f"column {name!r:.60} has each label once and is blank elsewhere; if its cells "
                "are merged, write the label on every row"
            )

        commonest: dict[str, str] = {}
        labels = cells.value_counts().index
        meant = {
            label: commonest.setdefault(label.casefold().rstrip("."), label) for label in labels
        }
        variants = [label for label in labels if meant[label] != label]
        if variants:
            usual = quoted(meant[label] for label in variants)
            warn(f"in column {name!r:.60}, {quoted(variants)} are taken as {usual}")
            table = table.assign(**{name: cells.astype(object).map(meant)})
    return table


def pick(table: pd.DataFrame, where: Mapping[str, list[Label]]) -> np.ndarray:
    """Which rows have one of the wanted labels in each of the columns."""
    kept = np.ones(len(table), bool)
    for name, wanted in where.items():
        labels = list(table[name].unique())
        matches = [match for label in wanted for match in _matches(label, labels, name)]
        kept &= table[name].isin(matches).to_numpy()
    if not kept.any():
        raise ValueError(f"no row has all of where={where!r:.200}; leave some of it out")
    return kept


def _matches(wanted: Label, labels: list[str], name: str) -> list[str]:
    if not isinstance(wanted, str | bool):  # 6 is also "06" and "6.0"
        equal = [label for label in labels if numbers.value(label, ".") == wanted]
        if equal:
            return equal

    essence = _words_and_signs(str(wanted))
    alike = [label for label in labels if _words_and_signs(label) == essence]
    if len(alike) > 1:
        alike = [label for label in alike if label == wanted]
    if not alike:
        choices = vocabulary.nearest(str(wanted), labels)
        raise ValueError(f"no row has {wanted!r:.60} in column {name!r:.60}; it holds {choices}")
    return alike


def _words_and_signs(label: str) -> tuple[str, list[str]]:
    """Signs matter in a label: "<5" is not "5+"."""
    return plain(label), [sign for sign in label if sign in "<>≤≥+"]


def find_keys(table: pd.DataFrame, when: pd.Series, given: list[str]) -> list[str]:
    """`given`, and the fewest other columns that leave one row for each group and date."""
    time = pd.factorize(when)[0]
    most_on_a_date = np.bincount(time).max()
    keys = list(given)
    series = group_numbers(table[given])
    told_apart = _count_pairs(series, time)

    # Words come first, since numbers may tell rows apart by chance.
    for numeric in (False, True):
        if told_apart == len(table):
            break
        max_labels = 1.5 * most_on_a_date if numeric else max(len(table) / 2, most_on_a_date)
        codes = {}
        for name in table.columns.drop(keys):
            if _is_numeric(table[name]) == numeric and not (
                numeric and vocabulary.says_count(name)
            ):
                code = pd.factorize(table[name])[0].astype("int32")
                if 0 < code.max() < max_labels:
                    codes[name] = code

        while told_apart < len(table):
            best = _best_key(table, codes, series, time, told_apart)
            if best is None:
                break
            keys.append(best)
            series = _crossed(series, codes.pop(best))
            told_apart = _count_pairs(series, time)

    # A later key may make an earlier one needless, as a county's code does its state.
    for name in keys[len(given) : -1]:
        fewer = [key for key in keys if key != name]
        if group_numbers(table[fewer]).max() == series.max():
            keys = fewer
    return keys


def _best_key(
    table: pd.DataFrame,
    codes: dict[str, np.ndarray],
    series: np.ndarray,
    time: np.ndarray,
    rows_before: int,
) -> str | None:
    """Of the columns in `codes` that leave long series, the one that tells most rows apart."""
    series_before = series.max() + 1
    scores = {}
    for name, code in codes.items():
        finer = _crossed(series, code)
        rows = _count_pairs(finer, time)
        n_series = finer.max() + 1
        if rows == rows_before:
            continue
        # A note on a repeated row splits off a row or two, and a region a whole series.
        new_length = (rows - rows_before) / (n_series - series_before)
        if new_length > min(3, rows_before / series_before / 3) or rows > 1.1 * rows_before:
            spelt_out = max(map(len, table[name].iloc[:SAMPLE])) > 3
            scores[name] = (rows, rows**2 / n_series, not vocabulary.says_code(name), spelt_out)

    if not scores:
        return None
    long_enough = max(score[1] for score in scores.values()) / 2
    return max(scores, key=lambda name: (scores[name][1] > long_enough, scores[name]))


def group_numbers(labels: pd.DataFrame) -> np.ndarray:
    """A number from 0 for each combination of labels, in order of appearance."""
    series = np.zeros(len(labels), "int64")
    for name in labels:
        series = _crossed(series, pd.factorize(labels[name])[0])
    return series


def is_balanced_panel(table: pd.DataFrame, when: pd.Series) -> bool:
    """Whether nearly every group has just one row on every date, as in no line list."""
    if when.nunique() < 2 or when.value_counts().max() > 2 * len(when) / when.nunique():
        return False
    if when.is_unique:
        return len(when) > 3 and when.sort_values().diff().nunique() == 1
    if len(table) > 50_000:  # a few dates show it as well as all
        early = when.isin(when.unique()[:10]).to_numpy()
        table = table[early]
        when = when[early]

    series = group_numbers(table[find_keys(table, when, [])])
    once = _count_pairs(series, pd.factorize(when)[0]) == len(table)
    return once and len(table) >= max(4, 0.8 * (series.max() + 1) * when.nunique())


def _crossed(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """A number from 0 for each distinct pair of codes."""
    return pd.factorize(one * (int(other.max()) + 1) + other)[0]


def _count_pairs(one: np.ndarray, other: np.ndarray) -> int:
    return _crossed(one, other).max() + 1


def _is_numeric(cells: pd.Series) -> bool:
    sample = cells.iloc[:: len(cells) // SAMPLE + 1]
    known = [cell for cell in sample if not numbers.is_missing(cell)]
    return sum(map(numbers.is_number, known)) > 0.9 * len(known)


def series_labels(table: pd.DataFrame, keys: list[str], series: np.ndarray) -> pd.DataFrame:
    """A row for each series, with its keys and the other words that hold for all of it."""
    first = np.unique(series, return_index=True)[1]
    names = list(keys)
    for name in table.columns.drop(keys):
        if keys and not _is_numeric(table[name]):
            code = pd.factorize(table[name])[0]
            if (code == code[first][series]).all():
                names.append(name)
    return table.iloc[first][names].astype(object).reset_index(drop=True)


def refuse_mixed_labels(labels: pd.DataFrame, by: list[str]) -> None:
    """Series that the caller may add up must not say that they overlap or differ in kind."""
    for together in _added_together(labels, by):
        for name in _varying(together):
            found = together[name].unique()
            total = next(filter(vocabulary.names_everyone, found), None)
            if total:
                problem = f"{total!r} in column {name!r:.60} seems to be a total of other rows"
                raise _overlap(problem, name, total, by)

            counts = list(filter(vocabulary.says_count, found))
            mixes_measures = counts and any(map(vocabulary.names_another_measure, found))
            if mixes_measures or vocabulary.says_layer(name):
                problem = f"column {name!r:.60} holds {quoted(found)}, which may not add up"
                raise _overlap(problem, name, (counts or found)[0], by)


def refuse_sums(labels: pd.DataFrame, by: list[str], rows: pd.DataFrame) -> None:
    """Nor may some be the sum of others. `rows` has the `series`, `when` and new `cases`."""
    sizes = rows.groupby("series")["cases"].sum().reindex(labels.index, fill_value=0)
    parts = sorted(_added_together(labels, by), key=lambda part: -sizes[part.index].sum())
    for together in parts[:_MAX_TOTALS]:
        own = rows[rows["series"].isin(together.index)]
        day = pd.factorize(own["when"])[0]
        span = day // (day.max(initial=0) // _MAX_TERMS + 1)

        for names, code in _groupings(together):
            group = pd.Series(code, together.index)[own["series"]].to_numpy()
            for total, certain in _sums_of_others(own["cases"], span, group):
                label = together.iloc[np.argmax(code == total)][names]
                which = f"the rows with {label.to_dict()!r:.150}"
                if certain:
                    name = (label != "").idxmax()
                    raise _overlap(f"{which} seem to be the sum of others", name, label[name], by)
                warn(
                    f"{which} hold about as many cases as all the others together; if they are "
                    "their total, pick rows with where="
                )


def _groupings(labels: pd.DataFrame) -> Iterator[tuple[list[str], np.ndarray]]:
    """Each distinct grouping: by level first ("nation", "region"), and at last by series."""
    varying = _varying(labels)
    levels = [[name] for name in sorted(varying, key=labels.nunique().get)]
    tried = set()
    for names in [*levels, varying]:
        code = group_numbers(labels[names])
        if code.tobytes() not in tried:
            tried.add(code.tobytes())
            yield names, code


def _varying(labels: pd.DataFrame) -> list[str]:
    return [name for name in labels if labels[name].nunique() > 1]


def _added_together(labels: pd.DataFrame, by: list[str]) -> list[pd.DataFrame]:
    """The labels of the series in each column of the result that has several."""
    column = pd.Series(group_numbers(labels[by]))
    shared = column.duplicated(keep=False)
    return [part for _, part in labels[shared].groupby(column[shared])]


def _overlap(problem: str, name: str, label: str, by: list[str]) -> ValueError:
    return ValueError(
        f"{problem}; pick rows that count each case once, as with where={ {name: label}!r:.120} "
        f"or a list of labels, or keep them apart with by={[*by, name] if by else name!r:.120}"
    )


def _sums_of_others(
    cases: pd.Series, span: np.ndarray, group: np.ndarray
) -> Iterator[tuple[int, bool]]:
    """Groups that are near the sum of some others, and whether chance would hardly explain it."""
    by_size = cases.groupby(group).sum().sort_values(ascending=False, kind="stable").index
    rank = np.minimum(by_size.get_indexer(group), _MAX_TERMS)  # the smallest are lumped together
    table = cases.groupby([span, rank]).sum().unstack(fill_value=0).to_numpy(float)

    for j in range(min(_MAX_TOTALS, table.shape[1] - 1)):
        total = table[:, j]
        smaller = table[:, j + 1 :]
        if np.count_nonzero(total) < 2 or not np.ptp(total):
            continue
        largest_of_several = j == 0 and smaller.shape[1] > 1
        if _is_subset_sum(total, smaller, min_bits=4 if largest_of_several else 12):
            yield by_size[j], True

        # A national total may hold cases that no region has, and report them on other days.
        size = total.sum()
        excess = total - smaller.sum(axis=1)
        net_excess = abs(excess.sum())
        keeps_pace = np.abs(excess.cumsum()).sum() < 0.2 * total.cumsum().sum()
        if largest_of_several and size > 100 and keeps_pace and net_excess < 0.1 * size:
            always_above = excess.min() >= 0 and len(excess) > 11
            several = np.sum(smaller.sum(axis=0) > 0.02 * size) > 2
            yield by_size[j], always_above or (several and size > 1000 and net_excess < 0.01 * size)


def _is_subset_sum(total: np.ndarray, terms: np.ndarray, min_bits: int) -> bool:
    """Whether some columns of `terms` add up to `total`, more closely than by chance.

    A count x varies by about √x, so an exact match is worth log2(1 + 2√x) bits of evidence. That
    must outweigh the n bits spent on trying every subset of n columns. Their full sum, which is
    a single trial, needs only `min_bits`.
    """
    from scipy.optimize import nnls

    n = terms.shape[1]
    noise = np.sqrt(np.abs(total))
    bits = np.log2(1 + 2 * noise).sum()

    subsets = [np.ones(n)] if bits > min_bits else []
    if bits > n + 8 and n <= 10:
        subsets += map(np.array, product((0, 1), repeat=n))
    elif bits > n + 8:  # too many to list, so least squares proposes one
        weights = 1 / (1 + noise)
        shares = nnls(terms * weights[:, None], total * weights, maxiter=50 * n)[0]
        subsets.append(shares > 0.5)

    errors = np.abs(np.reshape(subsets, (-1, n)) @ terms.T - total).sum(axis=1)
    tolerance = 0.1 * noise.sum() if bits > n + 40 else 0
    return (errors <= tolerance).any()
