"""Applying a user's summary, to a copy of each data set in a form that it accepts."""

from collections.abc import Iterator, Mapping

import numpy as np

from calver.core.inputs.data_sets import (
    Labels,
    as_numbers,
    failed_rows,
    labels_of,
    numbers_or_none,
    parts_of,
    stacked,
    with_parts,
)
from calver.core.summaries import Summary, binned, by_period, cumulative

BUILT_IN = (cumulative, binned, by_period)  # these take a stack of runs, and widen it themselves


def check_summary(summary: Summary | None) -> Summary | None:
    if not (summary is None or callable(summary)):
        raise TypeError(f"summary must be a function of one data set, not {summary!r}")
    return summary


def summarise(
    summary: Summary | None, data: np.ndarray, labels: Labels | None = None, *, wide: bool = True
) -> np.ndarray:
    """The summary of each of a stack of data sets; None keeps the data. Failed runs stay NaN.

    With `wide`, the summary sees 64-bit numbers, so that it treats runs and observed data alike.
    """
    if summary is None:
        return data
    if summary in BUILT_IN and data.ndim > 1:
        return np.asarray(summary(data))
    runs = zip(data, failed_rows(data).tolist(), strict=True)
    done = [None if bad else summarise_one(summary, one, labels, wide=wide) for one, bad in runs]
    return stacked(done, "the summary")


def summarise_one(
    summary: Summary, value: object, labels: Labels | None = None, *, wide: bool = True
) -> np.ndarray:
    """`labels` are those that `value` had before it became an array."""
    errors: list[tuple[bool, int, Exception]] = []
    for form in _forms(value, labels, wide):
        try:
            result = summary(form)
        except Exception as error:
            errors.append((labels_of(form) is None, len(errors), error))
        else:
            return as_numbers(result, "what the summary returns").copy()
    raise min(errors)[2]  # the first, from a labelled form if there was one


def _forms(value: object, labels: Labels | None, wide: bool) -> Iterator[object]:
    """A dict as itself and a table as an array, and then the other way.

    One failed run or one gap turns counts into floats, so each is tried with the other type too.
    """
    numbers = value if type(value) is np.ndarray else numbers_or_none(value)
    dict_first = isinstance(value, Mapping) or (labels is not None and labels.kind == "dict")
    for retype in (_widened if wide else np.array, _as_other_type):
        for plain in (not dict_first, dict_first):
            if plain and numbers is not None:
                yield retype(numbers)[()]
            elif not plain and (numbers is None or labels_of(value) or hasattr(value, "iloc")):
                yield with_parts(value, {k: retype(part) for k, part in parts_of(value).items()})
            elif labels and numbers is not None:
                yield labels.attach(retype(numbers))
        if numbers is None and not parts_of(value):
            return


def _widened(numbers: np.ndarray) -> np.ndarray:
    return np.array(numbers, {"b": bool, "f": float}.get(numbers.dtype.kind, np.int64))


def _as_other_type(numbers: np.ndarray) -> np.ndarray:
    exact = numbers.dtype.kind == "f" and (np.abs(numbers) < 2**53).all()
    whole = exact and not (numbers % 1).any()
    return np.array(numbers, np.int64 if whole else float)
