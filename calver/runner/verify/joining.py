"""The truth, the draws and the data, joined on their test sets. Every mismatch is named."""

from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from calver.compute.memory import fits_in_memory
from calver.core.inputs.data_sets import listed
from calver.core.posterior import Posterior
from calver.runner.verify import files
from calver.runner.verify.files import KEY, about, spelling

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
    draws: list[Any] = field(default_factory=list)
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
    with about(path):
        if not (names := [name for name in table if name != KEY]):
            raise ValueError(f"it has only {KEY}; add a column for each parameter")
        if (again := table[KEY].duplicated()).any():
            raise ValueError(
                f"test set {table[KEY][again.idxmax()]} comes again on line {again.idxmax()}; the "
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
    chains: dict[str, list[np.ndarray]] = defaultdict(list)
    unused: dict[str, None] = {}
    for file, table in files.read_draws(path):
        with about(file):
            columns = _parameter_columns(table, joined.names, truth)
            others = [name for name in table if name not in (KEY, *columns)]
            chain, step, weight = (
                [name for name in kind if name in others][:1]
                for kind in (_CHAIN, _STEP, _WEIGHT + _LOG_WEIGHT)
            )
            if chain and step:
                table = table.iloc[np.argsort(files.values(table, step)[:, 0], kind="stable")]
            numbers = np.column_stack([files.values(table, columns), _log_weights(table, weight)])
        for key, rows in sorted(
            table.groupby([KEY, *chain], dropna=False).indices.items(), key=str
        ):
            chains[key[0] if chain else key].append(numbers[rows])
        known = (*_CHAIN, *_STEP, *weight)
        unused |= dict.fromkeys(n for n in others if n not in known and not n.endswith("__"))
    _require_same(joined.labels, list(chains), truth, path)
    joined.draws = [_posterior(joined.names, chains.pop(label)) for label in joined.labels]
    if unused:
        joined.notes.append(f"Not checked, for want of a true value: {listed(list(unused))}.")


def _parameter_columns(table: pd.DataFrame, names: list[str], truth: Path) -> list[str]:
    spelt = {spelling(name): name for name in table}
    columns = [name if name in table else spelt.get(spelling(name), "") for name in names]
    if lacking := [name for name, column in zip(names, columns, strict=True) if not column]:
        offered = [name for name in table if name not in (KEY, *columns) and name[-2:] != "__"]
        raise ValueError(
            f"it lacks {listed(lacking)}, which {truth} has"
            + (f"; its other columns are {listed(offered)}" if offered else "")
            + ". Give each parameter one name, and keep other columns out of the truth"
        )
    return columns


def _log_weights(table: pd.DataFrame, column: list[str]) -> np.ndarray:
    if not column:
        return np.zeros(len(table))
    with np.errstate(all="ignore"):
        given = files.values(table, column)[:, 0]
        logs = given if column[0] in _LOG_WEIGHT else np.log(given)
    if (wrong := ~(logs < np.inf)).any():
        raise ValueError(f"line {table.index[wrong][0]} has {column[0]} {given[wrong][0]}")
    return logs


def _posterior(names: list[str], chains: list[np.ndarray]) -> Any:
    """None is a failed fit. The last column holds the logs of the weights."""
    rows = np.concatenate(chains)
    draws, logs = rows[:, :-1], rows[:, -1]
    if not np.isfinite(draws).all() or logs.max() == -np.inf:
        return None
    if logs.min() < logs.max():
        # In ascending order, they would be taken for a grid, which has no sampling noise.
        order = np.random.default_rng(0).permutation(len(rows))
        return Posterior(names, draws[order], weights=np.exp(logs - logs.max())[order])
    return draws.reshape(len(chains), -1, len(names)) if len({*map(len, chains)}) == 1 else draws


def _add_data(joined: Joined, path: Path, truth: Path) -> None:
    table = files.read(path)
    rows = table.groupby(KEY).indices
    _require_same(joined.labels, list(rows), truth, path)
    # No method can be expected to use a copy of the truth.
    taken = {KEY, *map(spelling, joined.names)}
    columns = [
        name
        for name in table
        if spelling(name) not in taken and pd.api.types.is_numeric_dtype(table[name])
    ]
    if not columns:
        raise ValueError(f"{path}: it has no column of numbers besides {KEY} and the parameters")
    if unused := [name for name in table if name not in (KEY, *columns)]:
        joined.notes.append(f"Not used as data, being text or parameters: {listed(unused)}.")
    numbers, longest = files.values(table, columns), max(map(len, rows.values()))
    fits_in_memory(f"the data of {path}", 8 * len(rows) * len(columns) * longest)
    # The data only serve to foretell ranks, and any filling of their gaps keeps that test valid.
    data = np.zeros((len(rows), len(columns), longest))
    for i, label in enumerate(joined.labels):
        data[i, :, : len(rows[label])] = numbers[rows[label]].T
    joined.data = np.nan_to_num(data[..., 0] if longest == 1 else data, posinf=0, neginf=0)


def _require_same(labels: list[str], found: list[str], truth: Path, path: Path) -> None:
    problems, theirs, ours = [], set(found), set(labels)
    if lacking := [label for label in labels if label not in theirs]:
        problems.append(f"{path} lacks test set {listed(lacking)}, which {truth} has")
    if extra := [label for label in found if label not in ours]:
        problems.append(f"{path} has test set {listed(extra)}, which {truth} lacks")
    if problems:
        raise ValueError(
            f"{'; and '.join(problems)}. Every table needs the same test sets. For a fit that "
            "failed, write a row of NA in the draws"
        )
