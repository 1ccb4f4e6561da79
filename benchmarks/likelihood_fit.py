"""`LikelihoodFit` with its defaults, against exact posteriors.

    python benchmarks/likelihood_fit.py [--mpox FILE] [--only WORD ...] [--seeds 5] [--sbc 200]

A fit is right if every mean is within 0.1 exact sd, and every sd within 10%. "Own" is the CPU time
beyond that spent in the log likelihood. FILE is as in outbreaks.py.
"""

import argparse
import time

import awkward_likelihoods
import numpy as np
import outbreaks
from threadpoolctl import threadpool_limits

import calver
from calver.compute.notices import collected


class Timed:
    def __init__(self, function):
        self.function = function
        self.seconds = 0.0

    def __call__(self, theta, data):
        started = time.process_time()
        value = self.function(theta, data)
        self.seconds += time.process_time() - started
        return value


def measure(problem, seed):
    timed = Timed(problem.log_likelihood)
    started = time.process_time()
    with collected() as warnings:
        posterior = calver.LikelihoodFit(timed, problem.prior)(problem.data, seed)
    own = time.process_time() - started - timed.seconds

    shift, ratio = outbreaks.errors(posterior, problem.exact, problem.prior)
    right = shift < 0.1 and abs(ratio - 1) < 0.1
    info = posterior.info
    figures = {
        "mean": shift,
        "sd": ratio,
        "log evidence": info["log_evidence"] - problem.exact.info["log_evidence"],
        "k": info["pareto_k"],
        "ESS/1000": info["effective_size"] / 1000,
        "calls/1000": info["evaluations"] / 1000,
        "own s": own,
    }
    if hasattr(problem, "share_error"):
        figures["shares"] = problem.share_error(posterior)
    verdict = {
        (True, False): "right",
        (True, True): "right but warned",
        (False, True): "warned",
        (False, False): "SILENTLY WRONG",
    }[right, bool(warnings)]
    return f"{verdict} by {info['route']}", figures


def show(name, problem, seeds):
    verdicts, figures = zip(*(measure(problem, seed) for seed in seeds), strict=True)
    counts = zip(*np.unique(verdicts, return_counts=True), strict=True)
    print(f"{name}: {', '.join(f'{count} {verdict}' for verdict, count in counts)}")
    columns = {key: [one[key] for one in figures] for key in figures[0]}
    ranges = (f"{key} {min(x):.2f} to {max(x):.2f}" for key, x in columns.items())
    print("   ", "; ".join(ranges), flush=True)


def calibration(problem, n):
    test = calver.simulate(problem, problem.prior, n, seed=1)
    report = calver.sbc(calver.LikelihoodFit(problem.log_likelihood, problem.prior), test, seed=2)
    print(report, f"{len(report.warned)} fits warned", sep="\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mpox")
    parser.add_argument("--only", nargs="*", default=[""])
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--sbc", type=int, default=200, help="data sets, simulated for Tecumseh")
    arguments = parser.parse_args()

    problems = outbreaks.problems(arguments.mpox) | awkward_likelihoods.TUNED
    with threadpool_limits(1):
        for name, problem in problems.items():
            if any(word in name for word in arguments.only):
                show(name, problem, range(1, arguments.seeds + 1))
        if arguments.sbc:
            calibration(problems["Tecumseh"], arguments.sbc)
