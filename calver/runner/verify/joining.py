"""The truth, the draws and the data, joined on their test sets. Every mismatch is named."""

from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from calver.compute.memory import fits_in_memory
from calver.core.inputs import tables
from calver.core.inputs.data_sets import listed
from calver.core.posterior import Posterior
from calver.runner.verify import files
from calver.runner.verify.files import KEY, dotted, naming

Fit = Posterior | np.ndarray | None  # weighted draws, plain draws, or a fit that failed

_CHAIN = (".chain", "chain", "chain__")
_STEP = (".iteration", "iteration", "iter", ".draw", "draw")
_WEIGHT = ("weight", "weights", ".weight")
_LOG_WEIGHT = (".log_weight", "log_weight")


@dataclass
class Joined:
    """Test sets are in the order of their labels, so the order of rows cannot change a verdict."""

    labels: list[str]
    names: list[str]
    theta: np.ndarray
    draws: list[Fit] = field(default_factory=list)
    data: np.ndarray | None = None
    notes: list[str] = field(default_factory=list)


def join(truth: Path, draws: Path, data: Path | None) -> Joined:
    joined = _read_truth(truth)
    _add_draws(joined, draws, truth)
    if data:
        _add_data(joined, data, truth)
    return joined


def _read_truth(path: Path) -> Joined:
    table = files.read(path)
    with naming(path):
        names = list(table.columns.drop(KEY))
        if not names:
            raise ValueError(f"it has only {KEY}; add a column for each parameter")
        if not table[KEY].is_unique:
            line = table[KEY].duplicated().idxmax()
            raise ValueError(
                f"test set {table[KEY][line]} comes again on line {line}; the "
                "truth has one row for each test set, and is named before the draws"
            )
        theta = files.values(table, names)
        if not np.isfinite(theta).all():
            row, j = np.argwhere(~np.isfinite(theta))[0]
            raise ValueError(f"line {table.index[row]} has no finite value of {names[j]}")

    labels = table[KEY].tolist()
    order = sorted(range(len(labels)), key=lambda i: (len(labels[i]), labels[i]))
    return Joined([labels[i] for i in order], names, theta[order])


def _add_draws(joined: Joined, path: Path, truth: Path) -> None:
    chains = defaultdict(list)  # by test set
    unused = []
    for file, table in files.read_draws(path):
        with naming(file):
            columns = _parameter_columns(table, joined.names, truth)
            others = table.columns.drop([KEY, *columns])
            chain = _first_among(_CHAIN, others)
            step = _first_among(_STEP, others)
            weight = _first_among(_WEIGHT + _LOG_WEIGHT, others)
            if chain and step:
                table = table.iloc[np.argsort(tables.numbers(table, step), kind="stable")]
            numbers = np.column_stack([files.values(table, columns), _log_weights(table, weight)])

        groups = table.groupby([KEY, chain] if chain else KEY, dropna=False).indices
        for key, rows in sorted(groups.items(), key=str):
            chains[key[0] if chain else key].append(numbers[rows])
        unused += [name for name in _variables(others) if name not in (*_CHAIN, *_STEP, weight)]

    _require_same(joined.labels, list(chains), truth, path)
    joined.draws = [_as_fit(joined.names, chains.pop(label)) for label in joined.labels]
    if unused:
        distinct = list(dict.fromkeys(unused))
        joined.notes.append(f"Not checked, for want of a true value: {listed(distinct)}.")


def _first_among(wanted: tuple[str, ...], headings: pd.Index) -> str | None:
    return next((name for name in wanted if name in headings), None)


def _variables(headings: pd.Index) -> list[str]:
    """Without Stan's diagnostics, such as lp__."""
    return [name for name in headings if not name.endswith("__")]


def _parameter_columns(table: pd.DataFrame, names: list[str], truth: Path) -> list[str]:
    headings = {dotted(name): name for name in table}
    columns = [name if name in table else headings.get(dotted(name), "") for name in names]
    lacking = [name for name, column in zip(names, columns, strict=True) if not column]
    if lacking:
        others = _variables(table.columns.drop([KEY, *columns], errors="ignore"))
        hint = f"; its other columns are {listed(others)}" if others else ""
        raise ValueError(
            f"it lacks {listed(lacking)}, which {truth} has{hint}. Give each parameter one name, "
            "and keep other columns out of the truth"
        )
    return columns


def _log_weights(table: pd.DataFrame, column: str | None) -> np.ndarray:
    if not column:
        return np.zeros(len(table))
    given = tables.numbers(table, column)
    with np.errstate(all="ignore"):
        logs = given if column in _LOG_WEIGHT else np.log(given)
    valid = logs < np.inf  # false for NaN too
    if not valid.all():
        raise ValueError(f"line {table.index[valid.argmin()]} has {column} {given[valid.argmin()]}")
    return logs


def _as_fit(names: list[str], chains: list[np.ndarray]) -> Fit:
    """The last column of each chain holds the logs of the weights."""
    rows = np.concatenate(chains)
    draws = rows[:, :-1]
    logs = rows[:, -1]
    if not np.isfinite(draws).all() or logs.max() == -np.inf:
        return None
    if logs.min() < logs.max():
        # In ascending order, they would be taken for a grid, which has no sampling noise.
        order = np.random.default_rng(0).permutation(len(rows))
        return Posterior(names, draws[order], weights=np.exp(logs - logs.max())[order])
    if len(set(map(len, chains))) == 1:
        return draws.reshape(len(chains), -1, len(names))
    return draws


def _add_data(joined: Joined, path: Path, truth: Path) -> None:
    table = files.read(path)
    rows = table.groupby(KEY).indices
    _require_same(joined.labels, list(rows), truth, path)

    # No method can be expected to use a copy of the truth.
    excluded = {KEY, *map(dotted, joined.names)}
    columns = [
        name
        for name in table
        if dotted(name) not in excluded and pd.api.types.is_numeric_dtype(table[name])
    ]
    if not columns:
        raise ValueError(f"{path}: it has no column of numbers besides {KEY} and the parameters")
    unused = list(table.columns.drop([KEY, *columns]))
    if unused:
        joined.notes.append(f"Not used as data, being text or parameters: {listed(unused)}.")

    # The data only serve to predict ranks, and any filling of their gaps keeps that test valid.
    numbers = files.values(table, columns)
    longest = max(map(len, rows.values()))
    fits_in_memory(f"the data of {path}", 8 * len(rows) * len(columns) * longest)
    data = np.zeros((len(rows), len(columns), longest))
    for i, label in enumerate(joined.labels):
        data[i, :, : len(rows[label])] = numbers[rows[label]].T
    joined.data = np.nan_to_num(data[..., 0] if longest == 1 else data, posinf=0, neginf=0)


def _require_same(labels: list[str], found: list[str], truth: Path, path: Path) -> None:
    lacking = list(pd.Index(labels).difference(found, sort=False))
    extra = list(pd.Index(found).difference(labels, sort=False))
    problems = []
    if lacking:
        problems.append(f"{path} lacks test set {listed(lacking)}, which {truth} has")
    if extra:
        problems.append(f"{path} has test set {listed(extra)}, which {truth} lacks")
    if problems:
        raise ValueError(
            f"{'; and '.join(problems)}. Every table needs the same test sets. For a fit that "
            "failed, write a row of NA in the draws"
        )
