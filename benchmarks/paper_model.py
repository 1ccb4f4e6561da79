"""A learned method on the paper's model: `sbc` at 10,000 test sets, and CRPS against method 2's.

python benchmarks/paper_model.py [--method NeuralFit] [--case one two] [--seeds 1 2 3 4 5]
It resumes from the cache. Each case has one training set, the notebooks' 85,000 runs. A seed sets
the training, the test sets and the check.
"""

import argparse
import time

import numpy as np

import calver
from calver.compute.cache import default_folder
from calver.core.seeds import child
from calver.paper import Study


def verify(study, seed, args):
    model, cache, compared = study.model, default_folder(), args.compared
    test = calver.simulate(
        model, model.prior, args.test_sets, seed=child(seed, "test"), cache=cache
    )
    train, started = study.train, time.process_time()
    fit = getattr(calver, args.method)(train, seed=child(seed, "learn"), cache=cache)
    seconds = time.process_time() - started
    report = calver.sbc(fit, test, seed=child(seed, "sbc"), cache=cache)
    paper = calver.sbc(study.method2, test[:compared], seed=child(seed, "sbc"), cache=cache)
    pair = report.crps[:compared].to_numpy(), paper.crps.to_numpy()
    print(
        f"seed {seed}: {'passed' if report.passed else 'FAILED'}, "
        f"least adjusted p {report.table.p_adjusted.min():.3f}, "
        f"95% coverage {report.hits().mean().round(3).tolist()}, {crps_ratio(*pair)}; "
        f"built in {seconds:.0f} CPU s, {1000 * report.seconds_per_fit:.1f} ms a fit",
        *report.faults,
        sep="\n  ",
        flush=True,
    )
    return pair


def crps_ratio(learned, paper):
    ratio = learned.mean(axis=0) / paper.mean(axis=0)
    error = (learned - ratio * paper).std(axis=0) / paper.mean(axis=0) / np.sqrt(len(paper))
    parts = (f"{r:.3f} ± {e:.3f}" for r, e in zip(ratio, error, strict=True))
    return f"CRPS / method 2's {', '.join(parts)}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--method", choices=["NeuralFit", "LearnedABC"], default="NeuralFit")
    parser.add_argument("--test-sets", type=int, default=10_000)
    parser.add_argument("--case", nargs="+", choices=["one", "two"], default=["one", "two"])
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3, 4, 5])
    parser.add_argument("--compared", type=int, default=2000, help="test sets that method 2 fits")
    args = parser.parse_args()
    for case in args.case:
        study = Study(case, "paper", 2024, cache=default_folder())
        print(f"case {case}: {', '.join(study.model.prior)}")
        pairs = [verify(study, seed, args) for seed in args.seeds]
        print("all seeds:", crps_ratio(*map(np.concatenate, zip(*pairs, strict=True))))


if __name__ == "__main__":
    main()
