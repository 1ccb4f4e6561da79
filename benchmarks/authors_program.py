"""Drive an already built copy of the authors' `serial_multisim` program."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np


def run(program, model, theta, seed, per_process=4):
    """New infections, shape (runs, sub-populations, steps + 1), and its own clock's seconds.

    That clock leaves out starting the process and reading its output back.
    """
    series, seconds, m = [], 0.0, len(model.subpopulations)
    seeds = np.random.default_rng(seed).integers(2**31 - 1, size=len(theta))
    with tempfile.TemporaryDirectory() as folder:
        for start in range(0, len(theta), per_process):
            rows = ["header"]
            for k, point in enumerate(theta[start : start + per_process]):
                mobility, jump = np.append(point, 0.0)[:2]
                for g in model.subpopulations:
                    cells = g.size, *g.counts / g.size, *g.x, *g.y, k, seeds[start + k], m
                    rows.append(",".join(map(str, (*cells, mobility, jump))))
            Path(folder, "in.csv").write_text("\n".join(rows))
            options = ["-file", "in.csv", "-o", "out", "-save_data_for_rendering", "False"]
            said = subprocess.run(
                [Path(program).resolve(), *options], cwd=folder, capture_output=True, check=True
            )
            seconds += float(said.stdout.split(b"Simulation Time = ")[1].split()[0])
            table = np.loadtxt(Path(folder, "new_I_out"), dtype=np.int16, ndmin=2)
            series.append(table.T.reshape(-1, m, len(table)))
    return np.concatenate(series), seconds
