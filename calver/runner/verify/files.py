"""One table of `calver verify`, with its rows labelled by test set."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from decimal import Decimal, InvalidOperation
from pathlib import Path

import numpy as np
import pandas as pd

from calver.compute.parallel import progress
from calver.core.inputs import tables
from calver.core.inputs.data_sets import listed

KEY = "test_set"
MAX_BYTES = 500_000_000


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Errors name the file."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    except OSError as error:
        raise ValueError(f"{path}: {error.strerror}") from None


def read(path: Path, named_by_file: bool = False) -> pd.DataFrame:
    """With `named_by_file`, a table without test sets takes the one number in its file's name."""
    with naming(path):
        table = tables.parse(tables.load(path, MAX_BYTES), text_columns=(KEY,))
        if not len(table):
            raise ValueError("it has headings and no rows")

        if KEY not in table and named_by_file:
            found = re.findall(r"\d+", path.name)
            if len(found) != 1:
                raise ValueError(
                    f"it has no column {KEY}; add one, or put just the test set's number in the "
                    "file's name, as in fit_17.csv"
                )
            table = pd.concat([table, pd.Series(found[0], table.index, name=KEY)], axis=1)
        if KEY not in table:
            raise ValueError(
                f"it has {listed(list(table))}, but no column {KEY}; add one that says which test "
                "set each row belongs to"
            )

        if table[KEY].hasnans:
            raise ValueError(f"line {table[KEY].isna().idxmax()} has no {KEY}")
        table[KEY] = table[KEY].map({name: _label(name) for name in table[KEY].unique()})
        return table


def read_draws(path: Path) -> Iterator[tuple[Path, pd.DataFrame]]:
    """The file, or each CSV file of a folder."""
    if not path.is_dir():
        yield path, read(path)
        return

    files = sorted([*path.glob("*.csv"), *path.glob("*.csv.gz")])
    if not files:
        raise ValueError(f"{path}: this folder holds no .csv file")
    if sum(file.stat().st_size for file in files) > MAX_BYTES:
        raise ValueError(f"{path}: its files are larger than {MAX_BYTES // 10**6} MB, the limit")
    with progress("reading", len(files), "file") as bar:
        for file in files:
            yield file, read(file, named_by_file=True)
            bar.update()


def values(table: pd.DataFrame, columns: list[str]) -> np.ndarray:
    return np.column_stack([tables.numbers(table, name) for name in columns])


def dotted(name: str) -> str:
    """R writes `z[1,2]` as `z.1.2.`, and CmdStan as `z.1.2`."""
    return re.sub(r"[\[\], ]+", ".", name).rstrip(".")


def _label(text: str) -> str:
    """7, 007 and 7.0 are one test set, and R writes 100000 as 1e+05."""
    with suppress(InvalidOperation):
        number = Decimal(text.replace(",", "."))
        if number.is_finite() and abs(number) < 10**20 and number % 1 == 0:
            return str(int(number))
    return text.strip()
