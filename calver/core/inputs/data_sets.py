"""One data set in any ordinary form: its numbers, its labels, and whether it is a failed run."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from calver.compute.notices import warn

Data = ArrayLike | Mapping  # pandas' tables and series are array-like
Parts = dict[Hashable, np.ndarray]


class Labels(NamedTuple):
    """The names in a "frame" (its columns), a "series" (its index) or a "dict" (its keys)."""

    kind: str
    names: tuple[Any, ...]

    def attach(self, numbers: np.ndarray) -> dict | pd.DataFrame | pd.Series:
        """The inverse of `as_numbers`."""
        if self.kind == "dict":
            return dict(zip(self.names, numbers, strict=True))
        if self.kind == "frame":
            return pd.DataFrame(numbers, columns=list(self.names))
        return pd.Series(numbers, list(self.names))


def labels_of(value: object) -> Labels | None:
    if isinstance(value, Mapping):
        return Labels("dict", tuple(value))
    if isinstance(value, pd.DataFrame | pd.Series):
        names = value.axes[-1]
        if names.inferred_type == "string":
            return Labels("frame" if value.ndim == 2 else "series", tuple(names))
    return None


def as_numbers(value: object, what: str) -> np.ndarray:
    """An array, with NaN for what is masked or missing. A dict has a row for each entry."""
    numbers = numbers_or_none(value)
    if numbers is None:
        raise TypeError(f"{what} must be an array of numbers, not {value!r:.200}")
    return numbers


def numbers_or_none(value: object) -> np.ndarray | None:
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, np.ma.MaskedArray):
        masked = np.ma.is_masked(value) and value.dtype.kind in "biuf"
        value = np.ma.filled(value.astype(float), np.nan) if masked else value.data
    elif isinstance(value, list | tuple) and not set(map(type, value)) <= {int, float}:
        # NumPy would drop the items' masks.
        items = [np.array(np.nan) if x is None or x is pd.NA else numbers_or_none(x) for x in value]
        if any(item is None for item in items):
            return None
        value = items
    try:
        numbers = np.asarray(value)
    except ValueError:  # rows of different lengths
        return None
    if numbers.dtype.kind == "O" and numbers.ndim and not any(np.ndim(x) for x in numbers.flat):
        flat = numbers_or_none(numbers.ravel().tolist())
        return None if flat is None else flat.reshape(numbers.shape)
    return numbers if numbers.dtype.kind in "biuf" else None


def parts_of(value: object) -> Parts:
    """The numbers of each entry or column; under None if there is only the whole."""
    if isinstance(value, Mapping | pd.DataFrame):
        found = {name: numbers_or_none(part) for name, part in value.items()}
    else:
        found = {None: numbers_or_none(value)}
    return {name: part for name, part in found.items() if part is not None}


def with_parts(value: object, parts: Parts) -> object:
    """A copy of `value` with `parts` in the place of `parts_of(value)`."""
    if isinstance(value, pd.Series) and parts:
        return pd.Series(parts[None], value.index)
    if not isinstance(value, Mapping | pd.DataFrame):
        return parts.get(None, value)
    copy = value.copy() if isinstance(value, pd.DataFrame) else dict(value)
    for name, part in parts.items():
        copy[name] = part[()]
    return copy


def shape_of(value: object) -> str:
    """In words, without axes of length 1, which never change what a number means."""
    whole = numbers_or_none(value)
    if whole is not None:
        return str(whole.squeeze().shape or (1,))
    parts = sorted(parts_of(value).items(), key=lambda item: str(item[0]))
    return "{" + ", ".join(f"{name}: {shape_of(part)}" for name, part in parts) + "}"


def require_same_shape(observed: str, run: str) -> None:
    """Both are as `shape_of` gives them."""
    if observed != run:
        raise ValueError(
            f"the data have shape {observed} and a run has shape {run}; give the data as the "
            "simulator would return them, with NaN for what was not observed"
        )


def has_failed(run: object) -> bool:
    """A run has failed if it has numbers and none is finite; a bare NaN will do."""
    parts = [part for part in parts_of(run).values() if part.size]
    return bool(parts) and not any(np.isfinite(part).any() for part in parts)


def failed_rows(data: np.ndarray) -> np.ndarray:
    """`has_failed` for each of a stack of runs."""
    if data.dtype.kind != "f" or not data.size:
        return np.zeros(len(data), bool)
    return ~np.isfinite(data).reshape(len(data), -1).any(axis=1)


def incomplete_rows(data: np.ndarray) -> np.ndarray:
    """Failed runs, and those that lack a number which some other run has."""
    if data.dtype.kind != "f" or not data.size:
        return np.zeros(len(data), bool)
    finite = np.isfinite(data).reshape(len(data), -1)
    return (finite != finite.any(axis=0)).any(axis=1) | ~finite.any(axis=1)


def usable_sets(data: np.ndarray) -> np.ndarray:
    """The indices of the test sets to fit. Choosing by the data alone keeps a check valid.

    A few runs with NaN have failed part way. If most have some, the simulator models missing data.
    """
    failed = failed_rows(data)
    incomplete = incomplete_rows(data)
    modelled = np.sum(incomplete & ~failed) > np.sum(~incomplete)
    return np.flatnonzero(~failed if modelled else ~incomplete)


def stacked(runs: Sequence[np.ndarray | None], what: str) -> np.ndarray:
    """One array of runs. None, like a bare NaN, is a failed run and is filled with NaN."""
    made = {i: run for i, run in enumerate(runs) if run is not None}
    if len({run.shape for run in made.values()}) > 1:
        made = {i: run for i, run in made.items() if not has_failed(run)}
    shapes = list(dict.fromkeys(run.shape for run in made.values())) or [()]
    if len(shapes) > 1:
        raise unequal_shapes(what, *shapes[:2])
    if len(made) == len(runs):
        return np.array(runs)
    data = np.full((len(runs), *shapes[0]), np.nan)
    data[list(made)] = list(made.values())
    return data


def unequal_shapes(what: str, one: tuple[int, ...], other: tuple[int, ...]) -> ValueError:
    return ValueError(
        f"{what} returned shapes {one} and {other}; every run must have the same shape, so pad "
        "short ones, or pass a summary= that gives one shape"
    )


def matched(value: Any, names: Sequence[Hashable], what: str) -> Any:
    """Just the entries `names` of a labelled value, in that order. Others stay as they are."""
    labels = labels_of(value)
    if labels is None:
        return value
    names = list(names)
    if any(labels.names.count(name) > 1 for name in names):
        raise ValueError(f"{what} has repeated names, {listed(labels.names)}; rename them")
    lacking = [name for name in names if name not in labels.names]
    if not lacking:
        return {name: value[name] for name in names} if labels.kind == "dict" else value[names]
    if len(lacking) < len(names) or len(labels.names) != len(names) or labels.kind == "dict":
        raise ValueError(
            f"{what} has {listed(labels.names)}, and lacks {listed(lacking)}; "
            f"name its entries {listed(names)}"
        )
    if len(names) > 1:
        warn(
            f"{what} has {listed(labels.names)}, which are read in that order as {listed(names)}; "
            "give them those names"
        )
    return value.set_axis(names, axis=value.ndim - 1)


def parameter_values(theta: object, names: Sequence[str], what: str = "theta") -> np.ndarray:
    """Floats with the parameters along the last axis; by name from a table, Series or dict."""
    if isinstance(theta, list | tuple) and theta and labels_of(theta[0]):
        return np.array([parameter_values(row, names, what) for row in theta])
    theta = matched(theta, names, what)
    values = as_numbers(theta, what).astype(float, copy=False)
    return np.moveaxis(values, 0, -1) if isinstance(theta, Mapping) else values


def parameter_points(theta: object, names: Sequence[str]) -> np.ndarray:
    """`parameter_values`, checked to have a value for each name along the last axis."""
    points = parameter_values(theta, names)
    if points.shape[-1:] != (len(names),):
        raise ValueError(f"theta has shape {points.shape}; its last axis needs {listed(names)}")
    return points


def names_in(keys: Iterable[str | tuple[str, ...]]) -> list[str]:
    """The parameters' names in a list, or in a prior, where a tuple may hold several."""
    return [name for key in keys for name in (key if isinstance(key, tuple) else [key])]


def listed(names: Sequence[object], most: int = 8) -> str:
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(str, names[:most])) + more
