"""What every notebook starts with: checked parameters, a cache, and a place for its results."""

import ast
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
from calver.compute.notices import CalverWarning
from calver.core import seeds
from calver.core.choices import CASES, SCALES
from calver.core.validate import one_of, whole_number
from calver.plots import style
from calver.runner.exercises.keys import keys

T = TypeVar("T")


@dataclass
class Run:
    """One run of a notebook. Figures and values are written only under `calver run`."""

    scale: str
    seed: int
    case: str | None
    cache: Path = field(repr=False)
    _out: Path | None = field(repr=False)
    _values: dict[str, Any] = field(default_factory=dict, repr=False)

    @cached_property
    def executor(self) -> Any:
        """The Dask client that `calver run --scheduler` named, or None."""
        if address := os.environ.get("CALVER_SCHEDULER"):
            from distributed import Client

            return Client(address, set_as_default=False)
        return None

    @property
    def resources(self) -> dict[str, Any]:
        """Keywords for long work: `calver.simulate(..., **run.resources)`."""
        return {"cache": self.cache, "executor": self.executor}

    @property
    def folder(self) -> Path:
        """Where a notebook may save files of its own."""
        return self._out or Path("results")

    def pick(self, *, quick: T, paper: T) -> T:
        return quick if self.scale == "quick" else paper

    def seed_for(self, purpose: str) -> int:
        """A seed of its own for each purpose, the same in every notebook."""
        return seeds.child(self.seed, purpose)

    def figure(self, name: str) -> None:
        """Show the current figure, and keep it as `name`.png."""
        if self._out:
            figure, image = plt.gcf(), io.BytesIO()
            figure.savefig(image, format="png", dpi=130)
            self._write(f"{name}.png", image.getvalue())
            if get_ipython() and len(plt.get_fignums()) == 1:  # showing it would draw it again
                shown = {"image/png": base64.b64encode(image.getvalue()).decode()}
                size = {"image/png": {"width": round(figure.bbox.width)}}
                display(shown | {"text/plain": repr(figure)}, metadata=size, raw=True)
                plt.close(figure)
        plt.show()

    def record(self, **values: Any) -> None:
        """Keep numbers, text, dates, arrays or tables for results.json."""
        self._values |= _plain(values)
        self._write("values.json", json.dumps(self._values, indent=1).encode())

    def _write(self, name: str, content: bytes) -> None:
        if self._out:
            with storage.atomic_write(self._out / name) as file:
                file.write(content)


def start(*, scale: str, seed: int, case: str | None = None) -> Run:
    """Check a notebook's parameters and set the style of its figures and warnings."""
    _refuse_unknown_parameters()
    one_of("scale", scale, SCALES)
    whole_number("seed", seed, minimum=0)
    if case is not None:
        one_of("case", case, CASES)
    style.use()
    _print_warnings()
    out = os.environ.get("CALVER_OUT")
    return Run(scale, seed, case, cache.default_folder(), Path(out) if out else None)


def check_answer(exercise: str, answer: Any) -> None:
    """Print whether a student's answer is right, or a hint. A wrong one never stops a notebook."""
    print(textwrap.fill(keys()[one_of("exercise", exercise, keys())].verdict(answer), 96))


def assigned_names(source: str) -> list[str]:
    """The names that a cell assigns at its top level."""
    nodes = [
        node for node in ast.parse(source).body if isinstance(node, ast.Assign | ast.AnnAssign)
    ]
    targets = [node.targets[0] if isinstance(node, ast.Assign) else node.target for node in nodes]
    return [target.id for target in targets if isinstance(target, ast.Name)]


def _refuse_unknown_parameters() -> None:
    """Papermill only warns about a misspelt name, so compare its cell with the one before."""
    cells = getattr(get_ipython(), "user_ns", {}).get("In", [])
    if len(cells) >= 3 and cells[-2].startswith("# Parameters\n"):
        for name in assigned_names(cells[-2]):
            one_of("parameter", name, assigned_names(cells[-3]))


def _print_warnings() -> None:
    """In a notebook, calver's warnings are findings, so they are printed with the rest."""
    usual = getattr(warnings.showwarning, "usual", warnings.showwarning)

    def show(message: Any, category: type[Warning], *details: Any, **more: Any) -> None:
        if issubclass(category, CalverWarning):
            print(textwrap.fill(f"Warning: {message}.", 96))
        else:
            usual(message, category, *details, **more)

    if get_ipython():
        vars(show)["usual"], warnings.showwarning = usual, show


def _plain(value: Any) -> Any:
    """JSON values, with dates as ISO text."""
    if hasattr(value, "to_json"):
        return json.loads(
            value.to_json(
                orient="index", double_precision=15, date_format="iso", default_handler=str
            )
        )
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "mM":
        return value.astype(str).tolist()
    if isinstance(value, Mapping):
        keys = (
            key if isinstance(key := _plain(k), str | int | float | None) else str(k) for k in value
        )
        return dict(zip(keys, map(_plain, value.values()), strict=True))
    if isinstance(value := value.tolist() if hasattr(value, "tolist") else value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, str | int | float | None):
        return value
    if hasattr(value, "isoformat"):
        return value.isoformat()
    if isinstance(value, timedelta | pd.Period | Path):
        return str(value)
    raise TypeError(f"cannot record a {type(value).__name__}; give numbers, text, dates or tables")
