"""A simulator that runs a command."""

import json
import os
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from calver.compute.notices import warn
from calver.core.inputs import tables
from calver.core.inputs.data_sets import listed, parameter_values
from calver.core.inputs.run_log import FailedRun
from calver.core.programs import output, process
from calver.core.programs.command import RESERVED, Command
from calver.core.validate import positive

_MAX_OUTPUT_BYTES = 50_000_000
_END_BYTES = 400  # of the error output


class Program:
    """A simulator that runs a command, such as `["Rscript", "sir.R", "{beta}", "{seed}"]`.

    In `args`, `{name}` becomes the value of that parameter of `names`, `{seed}` a whole number
    from 1 to 2**31 - 1, `{params}` the path of a JSON file that holds them all, and `{out}` the
    path of a file to write. Without `{out}`, standard output is read. Either may hold bare numbers,
    CSV or JSON, of which `column` picks one column or a list of them.

    Each run starts in an empty folder of its own. A crash, a run longer than `timeout` seconds and
    unreadable output are failed runs, which are counted and reported.
    """

    releases_gil = True

    def __init__(
        self,
        args: Sequence[Any],
        *,
        names: Iterable[str],
        column: output.Column = None,
        timeout: float | None = None,
    ) -> None:
        self.names, self.column = _checked_names(names), _checked_column(column)
        self.timeout = None if timeout is None else positive("timeout", timeout)
        self._command = Command(args, self.names)
        if "params" not in (places := self._command.places):
            if unused := [name for name in self.names if name not in places]:
                warn(
                    f"the program is never told {listed(unused)}; put {{{unused[0]}}} or "
                    "{params} in args"
                )
            if "seed" not in places:
                warn(
                    "the program is given no seed. If it is random, its runs cannot be repeated "
                    "and may share their noise, which makes a posterior far too narrow; put "
                    "{seed} or {params} in args"
                )

    def __call__(self, theta: Any, rng: np.random.Generator) -> Any:
        """One run. Called by hand, a failed run raises a ValueError that says why."""
        row = parameter_values(theta, self.names).ravel().tolist()
        if len(row) != len(self.names):
            raise ValueError(f"theta has {len(row)} values; the program takes {listed(self.names)}")
        # Whole numbers go without ".0", which a program's integer reader would refuse.
        values: dict[str, Any] = {
            name: int(x) if x.is_integer() and abs(x) < 2**53 else x
            for name, x in zip(self.names, row, strict=True)
        }
        values["seed"] = int(rng.integers(1, 2**31))
        with tempfile.TemporaryDirectory(prefix="calver-", ignore_cleanup_errors=True) as name:
            return self._run(values, Path(name))

    def __repr__(self) -> str:
        shown = self._command.filled({name: f"{{{name}}}" for name in self._command.places})
        return f"Program({shown})"

    def __cache_key__(self) -> Any:
        return self._command.code_hashes()

    def _run(self, values: dict[str, Any], scratch: Path) -> Any:
        (folder := scratch / "run").mkdir()
        files = {"params": folder / "params.json", "out": folder / "out.csv"}
        stdout, stderr = scratch / "stdout", scratch / "stderr"
        if "params" in self._command.places:
            files["params"].write_text(json.dumps(values), "utf-8")
        args = self._command.filled(values | files)
        if not (problem := process.run(args, folder, stdout, stderr, self.timeout)):
            written = files["out"] if "out" in self._command.places else stdout
            try:
                return output.read(tables.load(written, _MAX_OUTPUT_BYTES), self.column)
            except OSError:
                problem = "wrote no file at {out}"
            except ValueError as error:
                problem = f"gave unreadable output: {error}"
        at = ", ".join(f"{name} = {value!r}" for name, value in values.items())
        if end := _end_of(stderr):
            problem += f". Its error output ends: [{end}]"
        elif "unreadable" not in problem and (end := _end_of(stdout)):
            problem += f". Its output ends: [{end}]"
        raise FailedRun(f"at {at}, {Path(args[0]).name} {problem}")


def _end_of(path: Path) -> str:
    with path.open("rb") as file:
        file.seek(max(os.fstat(file.fileno()).st_size - _END_BYTES, 0))
        text = file.read().decode(errors="replace")
    return " ".join("".join(c if c.isprintable() else " " for c in text).split())


def _checked_names(names: Any) -> list[str]:
    found = [names] if isinstance(names, str) else list(names) if np.iterable(names) else []
    if not found or not all(isinstance(name, str) and name for name in found):
        raise TypeError(f"names must be the parameters' names, or the prior, not {names!r}")
    for name in found:
        if name in RESERVED or found.count(name) > 1:
            raise ValueError(
                f"the name {name!r} is taken; each must differ from the others and from "
                f"{', '.join(RESERVED)}"
            )
    return found


def _checked_column(column: Any) -> output.Column:
    column = list(column) if isinstance(column, tuple) else column
    items = column if isinstance(column, list) else [column]
    if column is not None and not (items and all(type(item) in (str, int) for item in items)):
        raise TypeError(f"column must be a heading, a position or a list of them, not {column!r}")
    return column
