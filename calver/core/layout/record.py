"""`DataLayout`: the one record of what the data are."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from dataclasses import KW_ONLY, asdict, dataclass, field
from typing import Literal

import numpy as np
import pandas as pd

from calver.compute.notices import warn
from calver.core.inputs.data_sets import Labels, listed
from calver.core.layout.inference import infer_time_axis
from calver.core.validate import whole_number

_MOST_AXES = 64  # NumPy's limit
_NAMED_AXES = {"dict": 0, "frame": 1, "series": 0}


@dataclass(frozen=True, repr=False)
class DataLayout:
    """What one data set is: its shape and names, and which axis is time or holds unordered rows.

    `Simulations` carries one as `.layout`, and saves it. Learned features, `sbc` and `check_fit`
    all go by it. What you do not state, with `layout=` in `simulate` or `Simulations`, is inferred
    from how the runs behave. Print it to see what was.

    Parameters
    ----------
    time_axis : int, None or "auto", default "auto"
        The axis of one data set that runs along time. None says that there is none.
    row_axis : int, optional
        An axis whose entries come in no particular order, such as the patients of a line list.
        Runs and data are sorted along it before they are compared, so their order never counts.
        It is never inferred, and does not suit rows that each have a parameter of their own.
    names : list of str, optional
        Names for the entries of a vector, or for the series or columns of a table. Observed data
        are matched to them. By default they are the names that the simulator gives.
    shape : tuple of int, optional
        That of one data set. Runs of another shape are refused.

    Attributes
    ----------
    container : {"dict", "frame", "series"} or None
        Whether `names` are a dict's keys, a table's columns or a vector's index.
    source : {"stated", "inferred", "guessed"}
        How the time axis became known. "guessed" means that the runs allow another reading as
        well, and brings a warning where that matters.

    Examples
    --------
    >>> import calver
    >>> from scipy import stats
    >>> simulator = lambda theta, rng: rng.poisson(theta[0], (30, 2))
    >>> layout = calver.DataLayout(time_axis=0, names=["north", "south"])
    >>> calver.simulate(simulator, {"rate": stats.gamma(2)}, 50, seed=1, layout=layout).layout
    DataLayout(shape (30, 2); names north, south; axis 0 is time; stated)
    """

    time_axis: int | None | Literal["auto"] = "auto"
    row_axis: int | None = None
    _: KW_ONLY
    names: Sequence[str] | None = None
    container: str | None = field(default=None, init=False)
    shape: tuple[int, ...] | None = None
    source: Literal["stated", "inferred", "guessed"] = field(default="stated", init=False)

    def __post_init__(self) -> None:
        if self.time_axis not in (None, "auto"):
            whole_number("time_axis", self.time_axis, minimum=-_MOST_AXES)
        if self.row_axis is not None:
            whole_number("row_axis", self.row_axis, minimum=-_MOST_AXES)
        if self.shape is not None:
            object.__setattr__(self, "shape", tuple(np.ravel(self.shape).tolist()))
        if self.names is not None:
            _require_distinct_texts(self.names)
            object.__setattr__(self, "names", tuple(self.names))

    @property
    def labels(self) -> Labels | None:
        """The names together with their container."""
        return Labels(self.container, tuple(self.names)) if self.container and self.names else None

    def __repr__(self) -> str:
        parts = [] if self.shape is None else [f"shape {self.shape}"]
        if self.names:
            parts.append(f"names {listed(self.names)}")
        return f"DataLayout({'; '.join([*parts, axes_in_words(self), self.source])})"


def amended(layout: DataLayout, **changes: object) -> DataLayout:
    """A copy with what calver has found out, which may be more than a user can state."""
    new = copy(layout)
    vars(new).update(asdict(layout) | changes)
    return new


def axes_in_words(layout: DataLayout) -> str:
    parts = []
    if isinstance(layout.time_axis, int):
        parts.append(f"axis {layout.time_axis} is time")
    if layout.row_axis is not None:
        parts.append(f"axis {layout.row_axis} holds unordered rows")
    unknown = "time is to be inferred" if layout.time_axis == "auto" else "no axis is time"
    return ", and ".join(parts) or unknown


def checked(
    layout: DataLayout | None, shape: tuple[int, ...], labels: Labels | None = None
) -> DataLayout:
    """What was stated, set against one run's shape and labels. No axis is inferred yet."""
    layout = DataLayout() if layout is None else layout
    if not isinstance(layout, DataLayout):
        raise TypeError(f"layout must be a calver.DataLayout, not {layout!r}")
    if layout.shape not in (None, shape):
        raise ValueError(f"the layout has shape {layout.shape}, and a run has shape {shape}")

    time_axis = layout.time_axis
    if time_axis != "auto":
        time_axis = _from_zero("time_axis", time_axis, shape)
    row_axis = _from_zero("row_axis", layout.row_axis, shape)
    if row_axis is not None and row_axis == time_axis:
        raise ValueError(f"axis {row_axis} cannot be both time_axis and row_axis; drop one")
    layout = amended(layout, time_axis=time_axis, row_axis=row_axis, shape=shape)

    if labels and layout.names not in (None, labels.names):
        raise ValueError(f"the runs name their outputs {listed(labels.names)}; leave names= out")
    if labels:
        layout = amended(layout, names=labels.names, container=labels.kind)
    elif layout.names and not layout.container:
        layout = amended(layout, container=_container(layout, len(layout.names), shape))

    named_axis = _NAMED_AXES.get(layout.container or "")
    if len(shape) > 1 and named_axis is not None and named_axis in (time_axis, row_axis):
        raise ValueError(
            f"one data set has shape {shape}, and axis {named_axis} holds its named entries, so "
            "it is neither time nor unordered rows; state another axis"
        )
    return layout


def completed(
    layout: DataLayout | None, data: np.ndarray, labels: Labels | None = None
) -> DataLayout:
    """The layout of a stack of runs: what was stated, and the rest as the runs suggest."""
    layout = checked(layout, data.shape[1:], labels)
    if layout.time_axis != "auto":
        return layout

    # Entries with names are different quantities, so they are not time.
    taken = (layout.row_axis, _NAMED_AXES.get(layout.container or ""))
    allowed = [axis for axis in range(data.ndim - 1) if axis not in taken]
    time_axis, ambiguous = infer_time_axis(data, allowed)
    if time_axis is None and layout.row_axis is not None:
        return amended(layout, time_axis=None)
    return amended(layout, time_axis=time_axis, source="guessed" if ambiguous else "inferred")


def warn_if_guessed(layout: DataLayout) -> None:
    if layout.source == "guessed":
        warn(
            f"the runs, of shape {layout.shape}, do not show clearly which axis is time, and axis "
            f"{layout.time_axis} was taken. A wrong choice loses information, so pass simulate "
            "layout=calver.DataLayout(time_axis=...), with None if there is none; or, for a line "
            "list whose rows could be shuffled without loss, DataLayout(row_axis=...)"
        )


def sorted_rows(data: np.ndarray, row_axis: int | None) -> np.ndarray:
    """A stack of data sets, each sorted along its `row_axis` by its first column, then the next."""
    if row_axis is None:
        return data
    rows = np.moveaxis(data, row_axis + 1, 1)
    columns = np.moveaxis(rows.reshape(*rows.shape[:2], -1), -1, 0)
    order = np.lexsort(columns[::-1])
    return np.moveaxis(rows[np.arange(len(rows))[:, None], order], 1, row_axis + 1)


def _require_distinct_texts(names: object) -> None:
    listed_texts = isinstance(names, list | tuple | pd.Index | np.ndarray) and all(
        isinstance(name, str) for name in names
    )
    if not listed_texts or pd.Index(names).has_duplicates:
        raise TypeError(f"names must be a list of different texts, not {names!r:.80}")


def _from_zero(name: str, axis: int | None, shape: tuple[int, ...]) -> int | None:
    if axis is None:
        return None
    if not -len(shape) <= axis < len(shape):
        raise ValueError(f"{name} is {axis}, but one data set has shape {shape}; axes count from 0")
    return int(axis) % len(shape)


def _container(layout: DataLayout, count: int, shape: tuple[int, ...]) -> str:
    """The container whose names would run along the one axis that `count` names could belong to."""
    if shape == (count,):
        return "series"
    taken = (layout.time_axis, layout.row_axis)
    axes = [axis for axis, size in enumerate(shape) if size == count and axis not in taken]
    if axes == [0]:
        return "dict"
    if axes == [1] and len(shape) == 2:
        return "frame"
    raise ValueError(
        f"{count} names do not suit data of shape {shape}; they go along the first axis, or a "
        "table's columns. State time_axis if both axes have that length"
    )
