"""What every notebook starts with: checked parameters, a cache, and a place for its results.

Examples
--------
>>> from calver import lab
>>> run = lab.start(scale="quick", seed=1)
>>> run.record(finding="The method passed.", p_value=0.4)
"""

from __future__ import annotations

import base64
import io
import json
import os
import textwrap
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import timedelta
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from IPython import get_ipython
from IPython.display import display

from calver.compute import cache, storage
from calver.compute.cache import Resources
from calver.compute.notices import CalverWarning
from calver.compute.parallel import ExecutorLike
from calver.core import seeds
from calver.core.choices import CASES, SCALES
from calver.core.validate import one_of, whole_number
from calver.plots import style
from calver.runner.exercises.keys import keys
from calver.runner.parameters import assignments

T = TypeVar("T")
_JSON_SCALAR = str | int | float | None


@dataclass
class Run:
    """One run of a notebook, as `start` returns it.

    Figures and values are written only under `calver run`. In JupyterLab they are just shown.

    Parameters
    ----------
    scale, seed, case
        As in `start`. They are also attributes.
    cache : pathlib.Path
        The folder in which finished simulations are kept.
    _out : pathlib.Path or None
        The run's folder under `calver run`.
    _values : dict, optional
        What has been recorded so far.
    """

    scale: str
    seed: int
    case: str | None
    cache: Path = field(repr=False)
    _out: Path | None = field(repr=False)
    _values: dict[str, object] = field(default_factory=dict, repr=False)

    @cached_property
    def executor(self) -> ExecutorLike | None:
        """The Dask client that `calver run --scheduler` named, or None."""
        address = os.environ.get("CALVER_SCHEDULER")
        if not address:
            return None
        from distributed import Client

        return Client(address, set_as_default=False)

    @property
    def resources(self) -> Resources:
        """The keywords `cache` and `executor`, for `calver.simulate(..., **run.resources)`."""
        return {"cache": self.cache, "executor": self.executor}

    @property
    def folder(self) -> Path:
        """Where a notebook may save files of its own."""
        return self._out or Path("results")

    def pick(self, *, quick: T, paper: T) -> T:
        """Choose a setting by the run's scale.

        Parameters
        ----------
        quick, paper : object
            The value for each scale.

        Returns
        -------
        object
            One of the two.
        """
        return quick if self.scale == "quick" else paper

    def seed_for(self, purpose: str) -> int:
        """Derive a seed of its own for each purpose, the same in every notebook.

        Parameters
        ----------
        purpose : str
            Any name, such as "training".

        Returns
        -------
        int
            A seed that depends only on the run's seed and on `purpose`.
        """
        return seeds.child(self.seed, purpose)

    def figure(self, name: str) -> None:
        """Show the current figure, and keep it with the results.

        Parameters
        ----------
        name : str
            The name of its file, without ".png".
        """
        if self._out:
            figure = plt.gcf()
            image = io.BytesIO()
            figure.savefig(image, format="png", dpi=130)
            self._write(f"{name}.png", image.getvalue())

            if get_ipython() and len(plt.get_fignums()) == 1:  # showing it would draw it again
                png = base64.b64encode(image.getvalue()).decode()
                size = {"image/png": {"width": round(figure.bbox.width)}}
                display({"image/png": png, "text/plain": repr(figure)}, metadata=size, raw=True)
                plt.close(figure)
        plt.show()

    def record(self, **values: object) -> None:
        """Keep values for results.json.

        Parameters
        ----------
        **values : object
            Numbers, text, dates, arrays or tables, by name. A name that is given again gets the
            new value. The text called `finding` opens the results page.
        """
        self._values |= {name: _as_json(value) for name, value in values.items()}
        self._write("values.json", json.dumps(self._values, indent=1).encode())

    def _write(self, name: str, content: bytes) -> None:
        if self._out:
            with storage.atomic_write(self._out / name) as file:
                file.write(content)


def start(*, scale: str, seed: int, case: str | None = None) -> Run:
    """Check a notebook's parameters, and set the style of its figures and warnings.

    Call it in the cell after the one tagged `parameters`. A parameter that papermill was given,
    and that cell does not have, is then an error.

    Parameters
    ----------
    scale : {"quick", "paper"}
        Whether to work at a size that runs quickly, or at the paper's.
    seed : int
        The seed from which the notebook derives all others. At least 0.
    case : {"one", "two"}, optional
        The paper's case with one unknown parameter, or that with two.

    Returns
    -------
    Run
        It gives seeds and settings, and keeps figures and values.

    Examples
    --------
    >>> from calver import lab
    >>> run = lab.start(scale="quick", seed=1)
    >>> run
    Run(scale='quick', seed=1, case=None)
    >>> run.pick(quick=1_000, paper=100_000)
    1000
    >>> run.seed_for("training") == run.seed_for("testing")
    False
    """
    _refuse_unknown_parameters()
    one_of("scale", scale, SCALES)
    whole_number("seed", seed, minimum=0)
    if case is not None:
        one_of("case", case, CASES)

    style.use()
    _print_warnings()
    out = os.environ.get("CALVER_OUT")
    return Run(scale, seed, case, cache.default_folder(), Path(out) if out else None)


def check_answer(exercise: str, answer: object) -> None:
    """Print whether a student's answer is right, or a hint. A wrong one never stops a notebook.

    Parameters
    ----------
    exercise : str
        The exercise's name, which `calver init --student` writes into its cell.
    answer : str, float or None
        The letter of a choice, or a number. None is no answer yet.

    Examples
    --------
    >>> from calver import lab
    >>> lab.check_answer("01-doubling", None)  # doctest: +ELLIPSIS
    Not answered yet. Set answer to ...
    """
    key = keys()[one_of("exercise", exercise, keys())]
    print(textwrap.fill(key.verdict(answer), 96))


def assigned_names(source: str) -> list[str]:
    """List the names that a cell assigns at its top level.

    Parameters
    ----------
    source : str
        Python code.

    Returns
    -------
    list of str
        The names, in order.

    Examples
    --------
    >>> from calver import lab
    >>> lab.assigned_names("scale = 'quick'; low = high = 0")
    ['scale', 'low', 'high']
    """
    return [name for name, _ in assignments(source)]


def _refuse_unknown_parameters() -> None:
    """Papermill only warns about a misspelt name, so compare its cell with the one before."""
    cells = getattr(get_ipython(), "user_ns", {}).get("In", [])
    if len(cells) >= 3 and cells[-2].startswith("# Parameters\n"):
        for name in assigned_names(cells[-2]):
            one_of("parameter", name, assigned_names(cells[-3]))


def _print_warnings() -> None:
    """In a notebook, calver's warnings are findings, so they are printed with the rest."""
    # A second call must wrap the usual function, and not the first call's wrapper.
    usual = getattr(warnings.showwarning, "usual", warnings.showwarning)

    def show(message: Warning | str, category: type[Warning], *details: Any, **more: Any) -> None:
        if issubclass(category, CalverWarning):
            print(textwrap.fill(f"Warning: {message}.", 96))
        else:
            usual(message, category, *details, **more)

    if get_ipython():
        vars(show)["usual"] = usual
        warnings.showwarning = show


def _as_json(value: object) -> object:
    """Values that JSON can hold, with dates as ISO text."""
    if hasattr(value, "to_json"):
        text = value.to_json(
            orient="index", double_precision=15, date_format="iso", default_handler=str
        )
        return json.loads(text)
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "mM":
        return value.astype(str).tolist()
    if isinstance(value, Mapping):
        return {_as_json_key(key): _as_json(item) for key, item in value.items()}

    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return list(map(_as_json, value))
    if isinstance(value, _JSON_SCALAR):
        return value
    if hasattr(value, "isoformat"):
        return value.isoformat()
    if isinstance(value, timedelta | pd.Period | Path):
        return str(value)
    raise TypeError(f"cannot record a {type(value).__name__}; give numbers, text, dates or tables")


def _as_json_key(key: object) -> object:
    converted = _as_json(key)
    return converted if isinstance(converted, _JSON_SCALAR) else str(key)
