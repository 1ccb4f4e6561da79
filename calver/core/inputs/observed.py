"""The door for observed data: they are put in the simulator's form and checked, once."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from calver.compute.notices import warn
from calver.core.inputs.data_sets import (
    Labels,
    as_numbers,
    has_failed,
    labels_of,
    listed,
    matched,
    numbers_or_none,
    parts_of,
    require_same_shape,
    shape_of,
)


def read_observed(data: object, labels: Labels | None = None) -> object:
    """The data in the container and order of the simulator's `labels`.

    For methods that simulate as they go, whose runs may differ in shape until summarised.
    """
    index = getattr(data, "index", None)
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex) and not index.is_monotonic_increasing:
        warn("the data's dates are out of order, and rows are read as they stand; use sort_index()")
    data = _like_a_run(data, labels)

    parts = parts_of(data)
    if not (parts or hasattr(data, "__dict__") or isinstance(data, list)):
        as_numbers(data, "data")  # raises
    if has_failed(data):
        raise ValueError("the data hold only NaN or missing entries; give at least one number")
    if any(np.isinf(part).any() for part in parts.values()):
        raise ValueError("the data hold an infinite value; correct it, or mark it NaN if missing")
    return data


def read_array(data: object, shape: tuple[int, ...], labels: Labels | None = None) -> np.ndarray:
    """The data as an array like a run of this shape, with NaN for what is missing."""
    numbers = as_numbers(read_observed(data, labels), "data")
    require_same_shape(shape_of(numbers), shape_of(np.broadcast_to(0, shape)))
    return numbers.reshape(shape)


def _like_a_run(data: object, labels: Labels | None) -> object:
    own = labels_of(data)
    if own and labels:
        return _in_container(matched(data, labels.names, "the data"), own.kind, labels)
    if own and own.kind != "series" and len(own.names) > 1:
        warn(
            f"the data's {listed(own.names)} are read in that order, because the simulator "
            "names none; have it return a DataFrame or a dict, or pass a plain array"
        )

    numbers = numbers_or_none(data)
    if numbers is None or own or (hasattr(data, "iloc") and not labels):
        return data
    lone_column = labels and labels.kind == "frame" and len(labels.names) == 1
    return numbers[:, None] if lone_column and numbers.ndim == 1 else numbers


def _in_container(data: Mapping | pd.DataFrame | pd.Series, kind: str, labels: Labels) -> object:
    if kind == labels.kind:
        return data
    parts = {name: _plain(data[name]) for name in labels.names}
    if labels.kind == "dict":
        return parts
    if labels.kind == "frame":
        return pd.DataFrame({name: np.atleast_1d(part) for name, part in parts.items()})
    return labels.attach(as_numbers(parts, "data").squeeze())


def _plain(part: np.ndarray | pd.Series) -> np.ndarray | pd.Series:
    numbers = None if isinstance(part, Mapping) else numbers_or_none(part)
    return part if numbers is None else numbers[()]
