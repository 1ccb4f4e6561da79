"""The particle filter on Consett with 5,000 particles, beside pypomp, on one core and on two.

    python benchmarks/particle_filter.py [--pypomp PYTHON] [--rounds 7]

PYTHON is that of an environment with `pypomp`. Every figure is from a new process that is pinned
to its cores, which needs Linux, and the programs take turns. The first pass includes compiling.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from state_space_models import consett

from calver.cases import outbreaks

THETA = {"beta": 20.0, "recovery": 0.9, "susceptible": 0.07, "reported": 0.3}
SETTINGS = {"reports": outbreaks.consett().tolist(), "theta": THETA, "particles": 5000}


def passes(reports, theta, particles, repeats, keep_paths=False):
    """As pypomp_consett.py does, with the process's peak memory too."""
    started = time.perf_counter()
    model, _ = consett(len(reports))
    seconds = []
    logs = []
    for seed in range(repeats + 1):
        result = model.filter(theta, reports, particles=particles, seed=seed, keep_paths=keep_paths)
        logs.append(result.log_likelihood)
        seconds.append(time.perf_counter() - started)
        started = time.perf_counter()
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(json.dumps({"seconds": seconds, "logs": logs, "megabytes": megabytes}))


def run(command, cores, first=0, **settings):
    chosen = sorted(os.sched_getaffinity(0))[first : first + cores]
    done = subprocess.run(
        command,
        input=json.dumps(SETTINGS | settings),
        stdout=subprocess.PIPE,
        text=True,
        check=True,
        preexec_fn=lambda: os.sched_setaffinity(0, chosen),
    )
    return json.loads(done.stdout.splitlines()[-1])


def side_by_side(command):
    """The ms a pass of two separate processes together: the most that two cores can give."""
    with ThreadPoolExecutor(2) as pool:
        found = pool.map(lambda core: run(command, 1, core, repeats=40), (0, 1))
    return 1000 / sum(1 / np.median(one["seconds"]) for one in found)


def main(pypomp, rounds):
    commands = {"calver": [sys.executable, __file__, "--child"]}
    if pypomp:
        commands["pypomp"] = [pypomp, Path(__file__).with_name("pypomp_consett.py")]

    rows = []
    ceilings = []
    for _ in range(rounds):
        ceilings.append(side_by_side(commands["calver"]))
        for cores in (1, 2):
            for name, command in commands.items():
                found = run(command, cores, repeats=20)
                first, *later = found["seconds"]
                figures = {"ms": 1000 * np.median(later), "first s": first}
                rows.append(
                    {"name": name, "cores": cores, "log L": np.mean(found["logs"])} | figures
                )
    table = pd.DataFrame(rows)
    spread = ["min", "median", "max"]
    print(table.groupby(["name", "cores"]).agg(spread).round(1).to_string())

    # A shared machine's speed drifts, so each ratio compares passes of the same round.
    ms = {key: group.to_numpy() for key, group in table.groupby(["name", "cores"]).ms}
    ratios = {"calver, one core / two": ms["calver", 1] / ms["calver", 2]}
    ratios["calver, one core / two processes"] = ms["calver", 1] / ceilings
    for cores in (1, 2) if pypomp else ():
        ratios[f"pypomp / calver, {cores} core(s)"] = ms["pypomp", cores] / ms["calver", cores]
    print(pd.DataFrame(ratios).agg(spread).T.round(2))

    for keep_paths in (False, True):
        for weeks in (42, 4200):
            reports = SETTINGS["reports"] + [0] * (weeks - 42)
            found = run(commands["calver"], 1, repeats=0, reports=reports, keep_paths=keep_paths)
            print(f"{weeks:,} weeks, {keep_paths=}: {found['megabytes']:.0f} MB at most")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--pypomp", metavar="PYTHON")
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.child:
        passes(**json.load(sys.stdin))
    else:
        main(arguments.pypomp, arguments.rounds)
