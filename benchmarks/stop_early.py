"""How many fits `sbc(stop_early=True)` needs, and how often it cries wolf.

python benchmarks/stop_early.py [--repeats 100]. It resumes from the cache.
"""

import argparse
from functools import partial

import numpy as np
import pandas as pd
from sbc_rates import importance_sample, sticky_chain
from scipy import stats

import calver
from calver.compute.cache import default_folder, map_chunks
from calver.core.seeds import child
from calver.models import growth

TEST_SETS = 500
FAULTS = {
    "width of 0.55": ({"width": 0.55}, "too narrow"),
    "width of 0.75": ({"width": 0.75}, "too narrow"),
    "width of 1.35": ({"width": 1.35}, "too wide"),
    "shift of 0.5 sd": ({"shift": 0.5}, "biased high"),
    "correlation halved": ({"dependence": 0.5}, "wrong dependence"),
}
PRIOR = {"rate": stats.gamma(2, scale=5)}


def week(theta, rng):
    return rng.poisson(theta[0], 7)


def narrowed(width, data, seed):
    shape, rate = 2 + data.sum(), 7.2
    draws = np.random.default_rng(seed).gamma(shape, 1 / rate, (99, 1))
    return shape / rate + width * (draws - shape / rate)


def one_repeat(fit, simulator, prior, seed):
    test = calver.simulate(simulator, prior, TEST_SETS, seed=seed)
    report = calver.sbc(fit, test, seed=seed, stop_early=True, workers=1)
    kinds = np.array([fault.kind for fault in report.faults], dtype=str)
    return {"failed": np.array(not report.passed), "at": np.array(report.size), "kinds": kinds}


def row(name, fit, kind, repeats, simulator=growth.log_cases, prior=growth.PRIOR):
    seeds = [child(2026, f"{name} {i}") for i in range(repeats)]
    work, where = partial(one_repeat, fit, simulator, prior), {"cache": default_folder()}
    found = list(map_chunks(work, seeds, label=name, **where))
    fits = np.array([one["at"] for one in found])
    return {
        "method": name,
        "repeats": repeats,
        "failed": sum(one["failed"] for one in found),
        "stopped early": np.sum(fits < TEST_SETS),
        "median fits": np.median(fits),
        "90% of repeats": np.quantile(fits, 0.9),
        "named": sum(kind in one["kinds"] for one in found) if kind else np.nan,
        "unexplained": sum("unexplained" in one["kinds"] for one in found),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=100)
    repeats, model = parser.parse_args().repeats, calver.paper_model("one")
    method1 = calver.EmpiricalLikelihoodMCMC.from_simulator(
        model, model.prior, seed=1, cache=default_folder()
    )
    rows = [
        row("exact draws", growth.draws, None, 2 * repeats),
        row("exact sticky chain", sticky_chain, None, repeats // 2),
        row("exact weighted draws", importance_sample, None, repeats // 2),
        row("method 1", method1, "too narrow", repeats, model, model.prior),
        *(
            row(
                f"one parameter, width of {w}",
                partial(narrowed, w),
                "too narrow",
                repeats,
                week,
                PRIOR,
            )
            for w in (0.55, 0.75)
        ),
        *(
            row(name, partial(growth.draws, **f), kind, repeats)
            for name, (f, kind) in FAULTS.items()
        ),
    ]
    print(pd.DataFrame(rows).to_string(index=False, na_rep="", float_format="{:.0f}".format))


if __name__ == "__main__":
    main()
