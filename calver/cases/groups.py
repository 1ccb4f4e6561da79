"""Long tables: the columns that tell the rows of one date apart, and rows that overlap."""

from collections.abc import Iterator, Mapping
from itertools import product
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from calver.cases import numbers, vocabulary
from calver.cases.table import SAMPLE
from calver.cases.vocabulary import quoted

_LARGEST = 20  # groups that are tried as totals of the others
_MOST = 300  # groups, and spans of time, that take part in the trial


def respelt(table: pd.DataFrame, names: list[str], remarks: list[str]) -> pd.DataFrame:
    """Labels that differ only by case or a full stop get their commonest spelling."""
    for name in names:
        named = table[name][(table[name] != "").to_numpy()]
        if (
            table[name].iloc[0]
            and named.index.nunique() == named.nunique() < table.index.nunique() / 2
        ):
            remarks.append(
                f"column {name!r:.60} has each label once and is blank elsewhere; if its cells "
                "are merged, write the label on every row"
            )
        usual: dict[str, str] = {}
        labels = table[name].value_counts().index
        spelt = {label: usual.setdefault(label.casefold().rstrip("."), label) for label in labels}
        if odd := [label for label in labels if spelt[label] != label]:
            meant = quoted(spelt[label] for label in odd)
            remarks.append(f"in column {name!r:.60}, {quoted(odd)} are taken as {meant}")
            table = table.assign(**{name: table[name].astype(object).map(spelt)})
    return table


def pick(table: pd.DataFrame, where: Mapping[str, list[Any]]) -> np.ndarray:
    """Which rows have one of the wanted labels in each of the columns."""
    kept = np.ones(len(table), bool)
    for name, wanted in where.items():
        labels = list(table[name].unique())
        kept &= (
            table[name].isin([c for w in wanted for c in _spellings(w, labels, name)]).to_numpy()
        )
    if not kept.any():
        raise ValueError(f"no row has all of where={dict(where)!r:.200}; leave some of it out")
    return kept


def _spellings(wanted: Any, labels: list[str], name: str) -> list[str]:
    numeric = not isinstance(wanted, str | bool)  # 6 is also "06" and "6.0"
    if numeric and (equal := [label for label in labels if numbers.value(label, ".") == wanted]):
        return equal
    # Signs matter in a label: "<5" is not "5+".
    alike = [label for label in labels if _signs(label) == _signs(str(wanted))]
    if (
        len(found := [a for a in alike if vocabulary.plain(a) == vocabulary.plain(str(wanted))])
        != 1
    ):
        found = [label for label in found if label == wanted]
    if not found:
        choices = vocabulary.nearest(str(wanted), labels)
        raise ValueError(f"no row has {wanted!r:.60} in column {name!r:.60}; it holds {choices}")
    return found


def _signs(label: str) -> list[str]:
    return [sign for sign in label if sign in "<>≤≥+"]


def find(table: pd.DataFrame, when: pd.Series, given: list[str]) -> list[str]:
    """`given`, and the fewest other columns that leave one row for each group and date."""
    time = pd.factorize(when)[0]
    keys, series = list(given), number(table[given])
    rows = _distinct(series, time)
    if rows == len(table):
        return keys
    busiest = np.bincount(time).max()
    # Words come first, since numbers may tell rows apart by chance.
    for numeric in (False, True):
        headings = [name for name in table if name not in keys and _numeric(table[name]) == numeric]
        limit = 1.5 * busiest if numeric else max(len(table) / 2, busiest)
        codes = {
            name: code
            for name in headings
            if not (numeric and vocabulary.says_count(name)) and rows < len(table)
            if 0 < (code := pd.factorize(table[name])[0].astype("int32")).max() < limit
        }
        while codes and rows < len(table):
            scores = {}
            for name, code in codes.items():
                finer = _crossed(series, code)
                told, size, before = _distinct(finer, time), finer.max() + 1, series.max() + 1
                # A note on a repeated row splits off a stump, and a region a whole series.
                whole = told > rows and (told - rows) / (size - before) > min(3, rows / before / 3)
                if whole or told > 1.1 * rows:
                    spelt_out = len(max(table[name].iloc[:SAMPLE], key=len)) > 3
                    scores[name] = (told, told**2 / size, not vocabulary.says_code(name), spelt_out)
            if not scores:
                break
            # Of the columns that leave long series, take the one that tells most rows apart.
            enough = max(score[1] for score in scores.values()) / 2
            keys.append(best := max(scores, key=lambda n: (scores[n][1] > enough, scores[n])))
            series = _crossed(series, codes.pop(best))
            rows = _distinct(series, time)
    for name in keys[len(given) : -1]:
        fewer = [key for key in keys if key != name]
        keys = fewer if number(table[fewer]).max() == series.max() else keys
    return keys


def number(labels: pd.DataFrame) -> np.ndarray:
    """A number from 0 for each combination of labels, in order of appearance."""
    series = np.zeros(len(labels), "int64")
    for name in labels:
        series = _crossed(series, pd.factorize(labels[name])[0])
    return series


def fill_a_grid(table: pd.DataFrame, when: pd.Series) -> bool:
    """Whether nearly every group has just one row on every date, which cases never manage."""
    if when.nunique() < 2 or when.value_counts().max() > 2 * len(when) / when.nunique():
        return False
    if when.is_unique:
        return len(when) > 3 and when.sort_values().diff().nunique() == 1
    if len(table) > 50_000:  # a few dates show it as well as all
        early = when.isin(when.drop_duplicates().iloc[:10]).to_numpy()
        table, when = table[early], when[early]
    series = number(table[find(table, when, [])])
    once = _distinct(series, pd.factorize(when)[0]) == len(table)
    return once and len(table) >= max(4, 0.8 * (series.max() + 1) * when.nunique())


def _crossed(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return pd.factorize(one * (int(other.max()) + 1) + other)[0]


def _distinct(one: np.ndarray, other: np.ndarray) -> int:
    return len(pd.unique(one * (int(other.max()) + 1) + other))


def _numeric(cells: pd.Series) -> bool:
    sample = [c for c in cells.iloc[:: len(cells) // SAMPLE + 1] if not numbers.is_missing(c)]
    return sum(map(numbers.is_number, sample)) > 0.9 * len(sample)


def describing(table: pd.DataFrame, keys: list[str], series: np.ndarray) -> pd.DataFrame:
    """A row for each series, with its keys and the other words that hold for all of it."""
    first = np.unique(series, return_index=True)[1]
    names = [
        name
        for name in table
        if name not in keys and keys and not _numeric(table[name])
        if ((code := pd.factorize(table[name])[0]) == code[first][series]).all()
    ]
    return table.iloc[first][keys + names].astype(object).reset_index(drop=True)


def refuse_mixed_labels(labels: pd.DataFrame, by: list[str]) -> None:
    """Series that the caller may add up must not say that they overlap or differ in kind."""
    for together in _added_together(labels, by):
        for name in together:
            if len(found := list(together[name].unique())) < 2:
                continue
            if totals := [label for label in found if vocabulary.names_everyone(label)]:
                problem = f"{totals[0]!r} in column {name!r:.60} seems to be a total of other rows"
                raise _overlap(problem, name, totals[0], by)
            counts = [label for label in found if vocabulary.says_count(label)]
            measures = counts and any(map(vocabulary.names_another_measure, found))
            if measures or vocabulary.says_layer(name):
                problem = f"column {name!r:.60} holds {quoted(found)}, which may not add up"
                raise _overlap(problem, name, (counts or found)[0], by)


def refuse_sums(
    labels: pd.DataFrame, by: list[str], rows: pd.DataFrame, remarks: list[str]
) -> None:
    """Nor may some be the sum of others. `rows` has the `series`, `when` and new `cases`."""
    sizes = rows.groupby("series")["cases"].sum().reindex(labels.index, fill_value=0)
    parts = sorted(_added_together(labels, by), key=lambda part: -sizes[part.index].sum())
    for together in parts[:_LARGEST]:
        own = rows[rows["series"].isin(together.index)]
        day = pd.factorize(own["when"])[0]
        own = own.assign(when=day // (day.max(initial=0) // _MOST + 1))
        varying, tried = [name for name in together if together[name].nunique() > 1], set()
        # By level first ("nation" against "region"), and at last series by series.
        for names in [*([name] for name in sorted(varying, key=together.nunique().get)), varying]:
            if (code := number(together[names])).tobytes() in tried:
                continue
            tried.add(code.tobytes())
            group = pd.Series(code, together.index)[own["series"]].to_numpy()
            for total, likely in _sums_of_others(own["cases"], own["when"], group):
                label = together.iloc[np.argmax(code == total)][names]
                name = next((name for name in names if label[name]), names[0])
                which = f"the rows with {label.to_dict()!r:.150}"
                if likely:
                    raise _overlap(f"{which} seem to be the sum of others", name, label[name], by)
                remarks.append(
                    f"{which} hold about as many cases as all the others together; if they are "
                    "their total, pick rows with where="
                )


def _added_together(labels: pd.DataFrame, by: list[str]) -> Iterator[pd.DataFrame]:
    column = pd.Series(number(labels[by]))
    shared = column.duplicated(keep=False)
    return (part for _, part in labels[shared].groupby(column[shared]))


def _overlap(problem: str, name: str, label: str, by: list[str]) -> ValueError:
    return ValueError(
        f"{problem}; pick rows that count each case once, as with where={ {name: label}!r:.120} "
        f"or a list of labels, or keep them apart with by={[*by, name] if by else name!r:.120}"
    )


def _sums_of_others(
    cases: pd.Series, when: pd.Series, group: np.ndarray
) -> Iterator[tuple[int, bool]]:
    """Groups that are near the sum of some others, and whether chance would hardly explain it."""
    from scipy.optimize import nnls

    order = cases.groupby(group).sum().sort_values(ascending=False, kind="stable").index
    place = np.minimum(order.get_indexer(group), _MOST)  # the smallest are lumped together
    table = cases.groupby([when, place]).sum().unstack(fill_value=0).to_numpy(float)
    for j in range(min(_LARGEST, table.shape[1] - 1)):
        total, rest = table[:, j], table[:, j + 1 :]
        scatter, n = np.sqrt(np.abs(total)), rest.shape[1]
        if np.count_nonzero(total) < 2 or (total == total[0]).all():
            continue
        # The evidence, in bits, must outweigh the number of subsets that are tried.
        bits = np.log2(1 + 2 * scatter).sum()
        subsets = [np.ones(n)] * bool(bits > (4 if j == 0 and n > 1 else 12))
        if bits > n + 8 and n <= 10:
            subsets += map(np.array, product((0, 1), repeat=n))
        elif bits > n + 8:
            weights = 1 / (1 + scatter)
            subsets.append(nnls(rest * weights[:, None], total * weights, maxiter=50 * n)[0] > 0.5)
        misses = np.abs(np.reshape(subsets, (-1, n)) @ rest.T - total).sum(axis=1)
        if (misses <= 0.1 * scatter.sum() * (bits > n + 40)).any():
            yield int(order[j]), True
        # A national total may hold cases that no region has, and report them on other days.
        gap, size = total - rest.sum(axis=1), total.sum()
        follows = np.abs(gap.cumsum()).sum() < 0.2 * total.cumsum().sum()
        if j == 0 and n > 1 and size > 100 and follows and abs(gap.sum()) < 0.1 * size:
            steady = (gap >= 0).all() and len(gap) > 11
            several = np.sum(rest.sum(axis=0) > 0.02 * size) > 2
            yield (
                int(order[j]),
                steady or (several and size > 1000 and abs(gap.sum()) < 0.01 * size),
            )


def labels_wanted(where: Any) -> dict[str, list[Any]]:
    if where is None:
        return {}
    if isinstance(where, Mapping):
        wanted = {k: list(v) if pd.api.types.is_list_like(v) else [v] for k, v in where.items()}
        if all(v and all(isinstance(one, str | Real) for one in v) for v in wanted.values()):
            return wanted
    raise TypeError(
        "where must give columns a label or a list of labels, as text or numbers: "
        f"{{'state': 'Ohio'}}, not {where!r:.100}"
    )


def headings_wanted(by: Any) -> list[str]:
    names = [] if by is None else list(by) if isinstance(by, list | tuple) else [by]
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"by must be a heading or a list of headings, not {by!r:.100}")
    return names
