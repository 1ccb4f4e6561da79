"""How often `calver.sbc` cries wolf, and how often it catches and names a planted fault.

python benchmarks/sbc_rates.py [--repeats 500] [--fault-repeats 100]. It resumes from the cache.
"""

import argparse
from functools import partial

import numpy as np
import pandas as pd
from scipy import signal, stats

from calver import Posterior, sbc, simulate
from calver.compute.cache import default_folder, map_chunks
from calver.core.seeds import child
from calver.models import growth

TEST_SETS = 1000


def sticky_chain(data, seed):
    """An exact chain of 1,000 steps with a lag-one correlation of 0.9."""
    mean, _ = growth.posterior(data)
    steps = growth.draws(data, seed, size=1000) - mean
    steps[1:] *= np.sqrt(1 - 0.9**2)
    return mean + signal.lfilter([1], [1, -0.9], steps, axis=0)


def importance_sample(data, seed):
    """200 draws from a shifted proposal of twice the width, weighted back to the posterior."""
    mean, covariance = growth.posterior(data)
    z = 0.5 + 2 * np.random.default_rng(seed).standard_normal((200, 2))
    weights = np.exp(np.sum((z - 0.5) ** 2 / 8 - z**2 / 2, axis=1))
    return Posterior(growth.PRIOR, mean + z @ np.linalg.cholesky(covariance).T, weights=weights)


def planted(fault, test, seed):
    return growth.draws(test.data, child(seed, "draws"), **fault)


def one_repeat(method, seed):
    test = simulate(growth.log_cases, growth.PRIOR, TEST_SETS, seed=seed)
    fit = planted(method, test, seed) if isinstance(method, dict) else method
    report = sbc(fit, test, seed=seed)
    kinds = np.array([fault.kind for fault in report.faults], dtype=str)
    return {"failed": np.array(not report.passed), "kinds": kinds}


def rates(name, method, kind, repeats):
    seeds = [child(2024, f"{name} {i}") for i in range(repeats)]
    found = list(map_chunks(partial(one_repeat, method), seeds, cache=default_folder(), label=name))
    failed = int(sum(one["failed"] for one in found))
    low, high = stats.binomtest(failed, repeats).proportion_ci()
    row = {"repeats": repeats, "failed": failed, "95% interval": f"{low:.1%} to {high:.1%}"}
    if kind:
        row["named first"] = sum(list(one["kinds"][:1]) == [kind] for one in found)
        row["named alone"] = sum(set(one["kinds"]) == {kind} for one in found)
    return row


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=500, help="for the exact posterior")
    parser.add_argument("--fault-repeats", type=int, default=100, help="for each fault")
    args = parser.parse_args()
    studies = [
        ("exact draws", {}, None, args.repeats),
        ("exact sticky chain", sticky_chain, None, args.repeats // 5),
        ("exact weighted draws", importance_sample, None, args.repeats // 5),
        *((name, *fault, args.fault_repeats) for name, fault in growth.FAULTS.items()),
    ]
    table = pd.DataFrame([rates(*study) for study in studies], [study[0] for study in studies])
    print(table.to_string(na_rep="", float_format="{:.0f}".format))


if __name__ == "__main__":
    main()
