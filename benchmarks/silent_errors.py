"""How often a method is far from an exact posterior, and whether it then warns.

python benchmarks/silent_errors.py [--seeds ...]
"""

import argparse
import sys
from pathlib import Path

import pandas as pd
from tqdm import tqdm

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from exact_problems import PROBLEMS
from weekly import METHODS, WITH_FAILURES, heard, method

NEAR = 0.25


def fits(seed):
    for place, (title, problem) in enumerate(PROBLEMS.items()):
        data = problem.observe([seed, place])
        for name in WITH_FAILURES if title in ("constraint", "simplex") else METHODS:
            with heard() as said:
                posterior = method(name, problem, problem.prior, seed=seed + 100)(data, seed)
            yield title, name, problem.gap(data, posterior), bool(said)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs="+", type=int, default=[51, 52, 53, 54])
    rows = [row for seed in tqdm(parser.parse_args().seeds) for row in fits(seed)]
    table = pd.DataFrame(rows, columns=["problem", "method", "gap", "warned"])
    far = (table["gap"] > NEAR).rename("far")
    print(pd.crosstab(table["method"], [far, table["warned"]], margins=True))
    print(table[far & ~table["warned"]].round(2))


if __name__ == "__main__":
    main()
