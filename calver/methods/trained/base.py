"""What trained methods share: reading the data, and a model for each pattern of missing days."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from calver.compute.fingerprint import fingerprint
from calver.compute.memory import fits_in_memory
from calver.compute.notices import warn
from calver.core.inputs.data_sets import Labels, incomplete_rows, listed
from calver.core.inputs.missing import MissingMask
from calver.core.inputs.observation import Observation
from calver.core.inputs.observed import read_array
from calver.core.inputs.summarising import check_summary, summarise
from calver.core.layout import DataLayout, completed, warn_if_guessed
from calver.core.simulations import Simulations
from calver.core.summaries import Summary
from calver.methods.diagnostics import FarFromSimulations

_MOST_VALUES_SCANNED = 50_000_000
_FEWEST_RUNS = 60
_BYTES_OF_FEATURES = 12_000  # for a run, at the peak of a training


@dataclass
class View:
    """Turns a stack of runs into what is compared with data that have these holes."""

    summary: Summary | None
    labels: Labels | None = None
    missing: MissingMask | None = None
    blank: np.ndarray | None = None

    @property
    def key(self) -> str:
        return fingerprint([self.missing, self.blank])

    def __call__(self, data: np.ndarray) -> np.ndarray:
        if self.missing is None:
            return summarise(self.summary, data, self.labels)
        with np.errstate(all="ignore"):
            outputs = summarise(self.summary, self.missing.apply_to_stack(data), self.labels)
        return outputs if self.blank is None else np.where(self.blank, 0, outputs)

    def for_regression(self, data: np.ndarray) -> np.ndarray:
        """All runs at once, if there is room for them and for their features."""
        sample = self(data[:: len(data) // 256 + 1])
        copied = self.summary is not None or self.missing is not None
        each = 3 * copied * sample[0].nbytes + _BYTES_OF_FEATURES
        fits_in_memory("the regression", each * len(data), "use fewer runs, or a shorter summary=")
        return self(data)


class Trained:
    """A subclass's `_build(view)` makes its model of the training runs as `view` shows them."""

    def __init__(self, train: Simulations, summary: Summary | None) -> None:
        if not isinstance(train, Simulations):
            raise TypeError(f"train must be Simulations, not {train!r:.80}; use calver.simulate")
        self.train, self.prior, self.summary = train, train.prior, check_summary(summary)

    def _build(self, view: View) -> Any:
        raise NotImplementedError

    @cached_property
    def _models(self) -> dict[str, Any]:
        """By pattern of holes. The first is for data like the training runs, holes and all."""
        return {self._usual_view.key: self._build(self._usual_view)}

    @cached_property
    def _usual_view(self) -> View:
        whole = self.train.data[np.flatnonzero(~incomplete_rows(self.train.data))[:1]]
        has_holes = len(whole) and np.isnan(whole).any()
        return self._view(self._read(whole[0]) if has_holes else None)

    @property
    def _usual(self) -> Any:
        return next(iter(self._models.values()))

    def _observe(self, data: Any) -> tuple[np.ndarray, Any]:
        """The data as a model's view shows a run, and that model."""
        observed = self._read(self._without_surprises(self._numbers(data)))
        view, models = self._view(observed), self._models
        if (model := models.get(key := view.key)) is None:
            for old in list(models)[1:-1]:
                models.pop(old, None)
            model = models[key] = self._build(view)
        return observed.values, model

    def _numbers(self, data: Any) -> np.ndarray:
        return read_array(data, self.train.data.shape[1:], self.train.layout.labels)

    def _read(self, data: np.ndarray) -> Observation:
        return Observation(data, self.summary, self.train.layout.labels)

    def _view(self, observed: Observation | None) -> View:
        if observed is None or observed.missing is None:
            return View(self.summary, self.train.layout.labels)
        holes = MissingMask(
            observed.missing.whole, {}, observed.missing.fill, observed.missing.skips_nan
        )
        blank = observed.blank if observed.blank.any() else None
        return View(self.summary, self.train.layout.labels, holes, blank)

    def _without_surprises(self, numbers: np.ndarray) -> np.ndarray:
        """A method has not learnt what to make of a change in an output that never varied."""
        constant = self._constants
        if not (odd := np.abs(numbers - constant) > 1e-9 * np.abs(constant)).any():
            return numbers
        names = [f"data[{', '.join(map(str, index))}]" for index in np.argwhere(odd)]
        warn(
            f"{listed(names)} is {constant[odd][0]:g} in every training run, and "
            f"{numbers[odd][0]:g} in the data. The model cannot give that, so it is ignored; check "
            "that the data and the runs start alike"
        )
        return np.where(odd, constant, numbers)

    @cached_property
    def _constants(self) -> np.ndarray:
        """Each output's value if it never varies, else NaN.

        All are NaN if some output varies in a single run: a rare value is then no surprise.
        """
        data, unknown = self.train.data, np.full(self.train.data.shape[1:], np.nan)
        if data.size > _MOST_VALUES_SCANNED or len(data := data[~incomplete_rows(data)]) < 20:
            return unknown
        differing = np.minimum((data != data[0]).sum(axis=0), (data != data[1]).sum(axis=0))
        return unknown if np.any(differing == 1) else np.where(differing == 0, data[0], np.nan)


def layout_of(outputs: np.ndarray, train: Simulations) -> DataLayout:
    """That of the runs, unless a summary has given them another shape."""
    same_shape = outputs.shape[1:] == train.data.shape[1:]
    layout = train.layout if same_shape else completed(None, outputs)
    warn_if_guessed(layout)
    return layout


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
