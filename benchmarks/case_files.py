"""The processor time and memory of `calver.read_cases` on large files, against `pandas.read_csv`.

python benchmarks/case_files.py [--rows 1000000]. Each reading runs in a process of its own.
pandas is told the layout, so its figures are a floor.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from calver import read_cases

DAYS = pd.date_range("2020-03-01", periods=1000)


def line_list(rows, rng, seconds=False):
    onset = DAYS[rng.integers(0, len(DAYS), rows)]
    onset += pd.to_timedelta(rng.integers(0, 86_400, rows) * seconds, "s")
    return pd.DataFrame(
        {
            "id": np.arange(rows),
            "onset": onset,
            "age": rng.integers(0, 100, rows),
            "sex": rng.choice(["f", "m"], rows),
            "region": rng.choice(["North", "South", "East", "West"], rows),
        }
    )


def wide(rows, rng):
    regions = pd.Index([f"Region {i}" for i in range(rows // len(DAYS))], name="region")
    totals = rng.poisson(20, (len(regions), len(DAYS))).cumsum(axis=1)
    return pd.DataFrame(totals, regions, DAYS.strftime("%Y-%m-%d")).reset_index()


def long(rows, rng):
    return wide(rows, rng).melt("region", var_name="date", value_name="cases")


def tally(table):
    return pd.to_datetime(table["onset"]).dt.normalize().value_counts().sum()


# For each shape: how to make it, what read_cases needs to know, and its total by pandas.
SHAPES = {
    "line list": (line_list, {}, tally),
    "line list with times": (lambda *given: line_list(*given, seconds=True), {}, tally),
    "long table": (
        long,
        {"cumulative": True, "by": "region"},
        lambda table: table.pivot(index="date", columns="region", values="cases").iloc[-1].sum(),
    ),
    "wide table": (wide, {"cumulative": True, "by": "region"}, lambda t: t.iloc[:, -1].sum()),
}


def write(shape, rows, path):
    SHAPES[shape][0](rows, np.random.default_rng(1)).to_csv(path, index=False)


def measure(shape, reader, path):
    """The total, the processor seconds and the process's peak memory in MB."""
    _, options, by_pandas = SHAPES[shape]
    warnings.simplefilter("ignore")
    start = time.process_time()
    if reader == "pandas":
        total = by_pandas(pd.read_csv(path))
    else:
        total = read_cases(path, **options).to_numpy().sum()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return total, time.process_time() - start, peak / (1e6 if sys.platform == "darwin" else 1e3)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    rows, found = parser.parse_args().rows, {}
    fresh = multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1)
    with fresh, tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "cases.csv"
        for shape in SHAPES:
            fresh.apply(write, (shape, rows, path))
            total, seconds, memory = fresh.apply(measure, (shape, "calver", path))
            expected, least_seconds, least_memory = fresh.apply(measure, (shape, "pandas", path))
            assert total == expected, shape
            found[shape] = {
                "file MB": path.stat().st_size / 1e6,
                "CPU s": seconds,
                "times pandas": seconds / least_seconds,
                "peak MB": memory,
                "times pandas'": memory / least_memory,
            }
    print(pd.DataFrame(found).T.round(1).to_string())


if __name__ == "__main__":
    main()
