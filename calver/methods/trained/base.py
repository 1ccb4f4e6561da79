"""What trained methods share: reading the data, and a model for each pattern of missing entries.

The posterior is right only if the data and the training runs are treated alike. A `View` is that
treatment: it hides the entries that the data lack, puts unordered rows in order, and applies the
summary. A method learns one model for each view that it meets.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np

from calver.compute.fingerprint import fingerprint
from calver.compute.memory import fits_in_memory
from calver.compute.notices import warn
from calver.core.arrays import subsample
from calver.core.inputs.data_sets import Data, Labels, failed_rows, incomplete_rows, listed
from calver.core.inputs.missing import MissingMask
from calver.core.inputs.observation import Observation
from calver.core.inputs.observed import read_array
from calver.core.inputs.summarising import check_summary, summarise
from calver.core.layout import DataLayout, completed, sorted_rows
from calver.core.seeds import generator
from calver.core.simulations import Simulations
from calver.core.summaries import Summary
from calver.methods.diagnostics import FarFromSimulations

_MOST_VALUES_SCANNED = 50_000_000
_FEWEST_RUNS = 60
_SAMPLE = 256  # runs that show the size and the layout of a summary
_BYTES_OF_FEATURES = 12_000  # for a run, at the peak of a training

Model = TypeVar("Model")


@dataclass
class View:
    """Turns a stack of runs into what is compared with data that lack the `missing` entries.

    `blank` marks the entries of the summary that those spoil.
    """

    summary: Summary | None
    labels: Labels | None = None
    row_axis: int | None = None
    missing: MissingMask | None = None
    blank: np.ndarray | None = None

    @property
    def key(self) -> str:
        return fingerprint([self.missing, self.blank])

    def __call__(self, data: np.ndarray) -> np.ndarray:
        if self.missing is None:
            return summarise(self.summary, self.in_order(data), self.labels)

        if self.row_axis is not None:
            # Rows lose entries at random. Masking sorted rows would hide the largest values.
            shuffled = self.in_order(data, generator(0).random(data.shape))
            data = self.in_order(np.where(np.asarray(self.missing.whole), np.nan, shuffled))
        with np.errstate(all="ignore"):
            outputs = summarise(self.summary, self.missing.apply_to_stack(data), self.labels)
        return outputs if self.blank is None else np.where(self.blank, 0, outputs)

    def in_order(self, data: np.ndarray, *keys: np.ndarray) -> np.ndarray:
        """Unordered rows are sorted by which entries they lack, then by `keys`, then by value."""
        if self.row_axis is None:
            return data
        keyed = np.stack([np.isnan(data), *keys, data], axis=1)
        return sorted_rows(keyed, self.row_axis + 1)[:, -1]

    def for_regression(self, data: np.ndarray) -> np.ndarray:
        """All runs at once, if there is memory for them and for their features."""
        each = _BYTES_OF_FEATURES
        if self.summary is not None or self.missing is not None:
            each += 3 * self(subsample(data, _SAMPLE))[0].nbytes
        if self.row_axis is not None:
            each += 64 * data[0].size  # the keys, and their sorted copies
        fits_in_memory("the regression", each * len(data), "use fewer runs, or a shorter summary=")
        return self(data)


class Trained(Generic[Model]):
    """A subclass's `_build(view)` makes its model of the training runs as `view` shows them."""

    def __init__(self, train: Simulations, summary: Summary | None) -> None:
        if not isinstance(train, Simulations):
            raise TypeError(f"train must be Simulations, not {train!r:.80}; use calver.simulate")
        self.train = train
        self.prior = train.prior
        self.summary = check_summary(summary)
        self._plain_view = View(summary, train.layout.labels, train.layout.row_axis)

    def _build(self, view: View) -> Model:
        raise NotImplementedError

    def _in_words(self, settings: str) -> str:
        """The method's repr, which ends with its own `settings`."""
        runs = f"{len(self.train):,} runs of {listed(self.train.names)}"
        name = getattr(self.summary, "__name__", type(self.summary).__name__)
        summary = None if self.summary is None else name
        return f"{type(self).__name__}({runs}; summary={summary}, {settings})"

    @cached_property
    def _models(self) -> dict[str, Model]:
        """By the key of their view. The first is for data like the training runs."""
        return {self._usual_view.key: self._build(self._usual_view)}

    @property
    def _usual_model(self) -> Model:
        return next(iter(self._models.values()))

    @cached_property
    def _usual_view(self) -> View:
        """It hides any entries that no run has."""
        complete = self.train.data[np.flatnonzero(~incomplete_rows(self.train.data))[:1]]
        if np.isnan(complete).any():
            return self._view(self._observation(complete[0]))
        return self._plain_view

    @cached_property
    def _layout(self) -> DataLayout:
        """Of the runs after any summary."""
        rows = np.argsort(failed_rows(self.train.data), kind="stable")[:_SAMPLE]
        return layout_of(self._usual_view(self.train.data[rows]), self.train.layout)

    def _observe(self, data: Data) -> tuple[Observation, Model]:
        """Read the data, and find the model for their pattern of missing entries."""
        numbers = read_array(data, self.train.data.shape[1:], self.train.layout.labels)
        observed = self._observation(self._with_constants_restored(numbers))
        view = self._view(observed)

        model = self._models.get(view.key)
        if model is None:
            for old in list(self._models)[1:-1]:  # the usual one and the latest are kept
                self._models.pop(old, None)
            model = self._models[view.key] = self._build(view)
        return observed, model

    def _observation(self, numbers: np.ndarray) -> Observation:
        ordered = self._plain_view.in_order(numbers[None])[0, ...]
        return Observation(ordered, self.summary, self.train.layout.labels)

    def _view(self, observed: Observation) -> View:
        if observed.missing is None:
            return self._plain_view
        blank = observed.blank if observed.blank.any() else None
        return replace(self._plain_view, missing=replace(observed.missing, parts={}), blank=blank)

    def _with_constants_restored(self, numbers: np.ndarray) -> np.ndarray:
        """A method has not learnt what to make of a change in an output that never varied."""
        constant = self._constants
        changed = np.abs(numbers - constant) > 1e-9 * np.abs(constant)
        if not changed.any():
            return numbers
        names = [f"data[{', '.join(map(str, index))}]" for index in np.argwhere(changed)]
        warn(
            f"{listed(names)} is {constant[changed][0]:g} in every training run, and "
            f"{numbers[changed][0]:g} in the data. The model cannot give that, so it is ignored; "
            "check that the data and the runs start alike"
        )
        return np.where(changed, constant, numbers)

    @cached_property
    def _constants(self) -> np.ndarray:
        """Each output's value if it never varies, else NaN.

        All are NaN if some output varies in a single run: a rare value is then no surprise.
        """
        data = self.train.data
        unknown = np.full(data.shape[1:], np.nan)
        if data.size > _MOST_VALUES_SCANNED:
            return unknown
        data = data[~incomplete_rows(data)]
        if len(data) < 20:
            return unknown

        differing = np.minimum((data != data[0]).sum(axis=0), (data != data[1]).sum(axis=0))
        if np.any(differing == 1):
            return unknown
        values = np.where(differing == 0, data[0], np.nan)
        row_axis = self._plain_view.row_axis
        if row_axis is None:
            return values
        # A row has no place of its own, so a constant must be the same in all.
        return np.where(np.ptp(values, row_axis, keepdims=True) == 0, values, np.nan)


def layout_of(outputs: np.ndarray, known: DataLayout) -> DataLayout:
    """The `known` layout, unless a summary has given the runs another shape."""
    return known if outputs.shape[1:] == known.shape else completed(None, outputs)


def require_enough(runs: int) -> None:
    if runs < _FEWEST_RUNS:
        raise ValueError(
            f"there are {runs} usable training runs; a regression needs {_FEWEST_RUNS} at the "
            "very least, and some thousands to do well"
        )


def warn_of_extrapolation() -> None:
    warn(
        "the data lie far outside the range of the simulations, so this posterior is an "
        "extrapolation; check the model and the prior against the data",
        FarFromSimulations,
    )
