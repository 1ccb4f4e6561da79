"""A simulator that runs a command."""

from __future__ import annotations

import json
import os
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from calver.compute.notices import warn
from calver.core.inputs import tables
from calver.core.inputs.data_sets import listed, names_in, parameter_values
from calver.core.inputs.run_log import FailedRun
from calver.core.programs import output, process
from calver.core.programs.command import RESERVED, Command
from calver.core.validate import positive

_MAX_OUTPUT_BYTES = 50_000_000
_END_BYTES = 400  # of the error output


class Program:
    """A simulator that runs a command.

    It goes wherever a simulator does, and uses every core unless `workers=` says fewer. Each run
    starts in an empty folder of its own. A non-zero exit status, a time-out and unreadable output
    are failed runs, which are counted and reported.

    Parameters
    ----------
    args : sequence of str, Path or number
        The command, such as `["Rscript", "sir.R", "{beta}", "{seed}"]`. No shell is involved:
        each item is one argument, whatever it holds. One that names an existing file is made
        absolute. These placeholders are filled in for each run:

        - `{beta}`, or any other of `names`: that parameter, to full precision. A whole number
          has no `.0`.
        - `{seed}`: a number from 1 to 2,147,483,647. Seed all of the program's randomness with
          it: calver cannot tell if you do not.
        - `{params}`: the path of a JSON file, such as `{"beta": 9.5, "seed": 42}`.
        - `{out}`: the path of a file to write. Without it, standard output is read, so log to
          standard error.
        - `{{word}}`: the text `{word}`. Any other unknown `{word}` is an error.
    names : iterable of str
        The parameters' names, in the order of `theta`. A prior will do.
    column : str, int or list of them, optional
        The part of the output to keep: a table's heading, a JSON key or a position from 0, or a
        list of them. By default all is kept.
    timeout : float, optional
        The seconds after which a run is stopped, with its children, and counts as failed. One
        that cuts off large outbreaks removes them from the prior, so set it generously.

    Examples
    --------
    >>> import sys
    >>> from scipy import stats
    >>> import calver
    >>> prior = {"rate": stats.gamma(2)}
    >>> code = "import random; random.seed({seed}); print({rate}, random.expovariate({rate}))"
    >>> program = calver.Program([sys.executable, "-c", code], names=prior, timeout=60)
    >>> calver.simulate(program, prior, 3, seed=1).data.shape
    (3, 2)
    """

    releases_gil = True

    def __init__(
        self,
        args: Sequence[str | os.PathLike | float],
        *,
        names: Iterable[str],
        column: output.Column = None,
        timeout: float | None = None,
    ) -> None:
        self.names = _checked_names(names)
        self.column = _checked_column(column)
        self.timeout = None if timeout is None else positive("timeout", timeout)
        self._command = Command(args, self.names)

        places = self._command.places
        if "params" in places:
            return
        unused = [name for name in self.names if name not in places]
        if unused:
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

    def __call__(self, theta: ArrayLike, rng: np.random.Generator) -> output.Output:
        """Run the command once.

        Parameters
        ----------
        theta : array_like
            A value for each of `names`.
        rng : numpy.random.Generator
            The source of `{seed}`.

        Returns
        -------
        ndarray, DataFrame or dict
            An array for bare numbers or one column. A table of several columns gives a DataFrame,
            and a JSON object of several lists a dict.

        Raises
        ------
        ValueError
            If the run fails, with the reason and the end of its error output.
        """
        row = parameter_values(theta, self.names).ravel().tolist()
        if len(row) != len(self.names):
            raise ValueError(f"theta has {len(row)} values; the program takes {listed(self.names)}")
        # Whole numbers go without ".0", which a program's integer reader would refuse.
        values: dict[str, object] = {
            name: int(x) if x.is_integer() and abs(x) < 2**53 else x
            for name, x in zip(self.names, row, strict=True)
        }
        values["seed"] = int(rng.integers(1, 2**31))
        with tempfile.TemporaryDirectory(prefix="calver-", ignore_cleanup_errors=True) as name:
            return self._run(values, Path(name))

    def __repr__(self) -> str:
        shown = self._command.filled({name: f"{{{name}}}" for name in self._command.places})
        return (
            f"Program({shown}, names={self.names}, column={self.column!r}, timeout={self.timeout})"
        )

    def _run(self, values: dict[str, object], scratch: Path) -> output.Output:
        folder = scratch / "run"
        folder.mkdir()
        files = {"params": folder / "params.json", "out": folder / "out.csv"}
        stdout = scratch / "stdout"
        stderr = scratch / "stderr"
        if "params" in self._command.places:
            files["params"].write_text(json.dumps(values), "utf-8")

        args = self._command.filled(values | files)
        problem = process.run(args, folder, stdout, stderr, self.timeout)
        if not problem:
            written = files["out"] if "out" in self._command.places else stdout
            try:
                return output.read(tables.load(written, _MAX_OUTPUT_BYTES), self.column)
            except OSError:
                problem = "wrote no file at {out}"
            except ValueError as error:
                problem = f"gave unreadable output: {error}"

        at = ", ".join(f"{name} = {value!r}" for name, value in values.items())
        errors = _end_of(stderr)
        printed = _end_of(stdout)
        if errors:
            problem += f". Its error output ends: [{errors}]"
        elif printed and "unreadable" not in problem:
            problem += f". Its output ends: [{printed}]"
        raise FailedRun(f"at {at}, {Path(args[0]).name} {problem}")


def _end_of(path: Path) -> str:
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - _END_BYTES, 0))
        text = file.read().decode(errors="replace")
    return " ".join("".join(c if c.isprintable() else " " for c in text).split())


def _checked_names(names: Iterable[str]) -> list[str]:
    found = names_in(names) if np.iterable(names) and not isinstance(names, str) else [names]
    if not found or not all(isinstance(name, str) and name for name in found):
        raise TypeError(f"names must be the parameters' names, or the prior, not {names!r}")
    for name in found:
        if name in RESERVED or found.count(name) > 1:
            raise ValueError(
                f"the name {name!r} is taken; each must differ from the others and from "
                f"{', '.join(RESERVED)}"
            )
    return found


def _checked_column(column: output.Column) -> output.Column:
    if isinstance(column, tuple):
        column = list(column)
    items = column if isinstance(column, list) else [column]
    if column is not None and not (items and all(type(item) in (str, int) for item in items)):
        raise TypeError(f"column must be a heading, a position or a list of them, not {column!r}")
    return column
