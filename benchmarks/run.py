"""Speed and memory, each beside its baseline in the same run: python benchmarks/run.py --help"""

import argparse
import os
import platform
import subprocess
import sys
import time
import tracemalloc

import against_release
import authors_program
import numpy as np
from scipy import stats
from threadpoolctl import threadpool_limits

import calver
from calver.compute.cache import default_folder
from calver.core.prior import draw
from calver.models.agents import plain as agents_plain
from calver.paper import Study
from calver.paper.sweep import sweep
from calver.paper.verification import exact_ranks

CASES = ("one", "two")


def seconds(work, repeats=1):
    """The shortest of several wall-clock times."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def compare(what, ours, baseline, name):
    print(f"{what}: {ours * 1e3:.4g} ms; {name} {baseline * 1e3:.4g} ms; {baseline / ours:.3g}x")


def study(case):
    return Study(case, "paper", 2024, cache=default_folder())


def simulator(options):
    def one_case(case):
        model = calver.paper_model(case)
        theta = draw(model.prior, 20_000, seed=1)
        model(theta[0], 0)
        one, two = (
            seconds(lambda w=w: calver.simulate_at(model, theta, seed=1, workers=w), 3) / len(theta)
            for w in (1, 2)
        )
        if options.authors:
            # Its speed depends on the runs per process, so take its best.
            run = authors_program.run
            baseline = (
                min(run(options.authors, model, theta[:100], 1, k)[1] for k in (1, 2, 4)) / 100
            )
        else:
            plain = agents_plain.new_infections
            baseline = seconds(lambda: [plain(model, row, 1) for row in theta[:10]]) / 10
        name = "the authors' C++" if options.authors else "plain NumPy"
        compare(f"case {case}, a run on one core", one, baseline, name)
        compare(f"case {case}, a run on two threads", two, one, "one thread")

    for case in CASES:
        one_case(case)


def method1(options):
    def one_case(case):
        fit, data = study(case).method1, study(case).test.data[:100]
        fit(data[0], 0)
        ours = seconds(lambda: [fit(x, 1) for x in data], 2) / len(data)
        # The least that SciPy must do at a step: one value of each corner's KDE.
        corners = fit.samples[(slice(3, 5),) * len(fit.prior)]
        columns = corners.reshape(-1, *corners.shape[-2:]).transpose(0, 2, 1)
        kdes = [stats.gaussian_kde(x) for corner in columns for x in corner]
        step = seconds(lambda: [kde(10.0) for kde in kdes], 20)
        compare(f"case {case}, a 75,000-step fit", ours, step * fit.steps, "SciPy's KDE")

    for case in CASES:
        one_case(case)


def method2(options):
    def one_case(case):
        paper = study(case)
        fit, test = paper.method2, paper.test
        blocks = np.split(paper.train.data, 1000)
        table = np.vstack([calver.cumulative(b).reshape(len(b), -1).astype("i1") for b in blocks])
        with threadpool_limits(1):
            ours = seconds(lambda: exact_ranks(fit, test, seed=1, workers=1)) / len(test)
            full = seconds(lambda: calver.sbc(fit, test, seed=1, workers=1)) / len(test)
            start, same = time.perf_counter(), []
            for data in test.data[:5]:
                query = calver.cumulative(data).ravel().astype(float)
                squared = np.concatenate([((b - query) ** 2).sum(1) for b in np.split(table, 1000)])
                found = squared[fit(data, 1).info["neighbours"]]
                same.append(np.array_equal(found, np.sort(squared)[: len(found)]))
            brute = (time.perf_counter() - start) / 5
        compare(f"case {case}, a fit and its exact rank", ours, brute, "float64 brute force")
        print(f"  in calver.sbc {full * 1e3:.2f} ms; the same neighbours in {sum(same)} of 5")

    for case in CASES:
        one_case(case)


def sweeping(options):
    paper = study("one")
    fit, test = paper.method2, paper.test
    ours = seconds(lambda: sweep(fit, test, seed=1))
    wide = calver.RankABC(paper.train, calver.cumulative, centroid=0.1)
    each = seconds(lambda: exact_ranks(wide, test[:10], seed=1)) / 10
    compare("100 settings on 1,000 sets", ours, each * 100 * len(test), "fits at centroid 0.1")


def time_and_peak(work):
    elapsed = seconds(work)
    tracemalloc.start()
    kept = getattr(work(), "nbytes", 0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return elapsed, (peak - kept) / 1e6


def growth(options):
    paper = study("one")
    model, fit = paper.model, paper.method2
    test = calver.simulate(model, model.prior, 5000, seed=1)
    theta = draw(model.prior, 200_000, seed=1)
    for what, small, work in (
        ("runs", 20_000, lambda n: calver.simulate_at(model, theta[:n], seed=1)),
        ("test sets", 500, lambda n: calver.sbc(fit, test[:n], seed=1)),
    ):
        (t, m), (t10, m10) = (time_and_peak(lambda n=n, f=work: f(n)) for n in (small, 10 * small))
        print(f"10x the {what}: {t10 / t:.1f}x the time; working memory {m:.0f} -> {m10:.0f} MB")
    times = {}
    for size in (100, 1000, 10_000):
        side = (0, 0.01 * size**0.5)
        town = calver.AgentModel([calver.SubPopulation(size, side, side, infected=0.01)])
        runs = theta[: 200_000 // size]
        times[size] = seconds(lambda t=town, r=runs: calver.simulate_at(t, r, seed=1, workers=1), 2)
        ratio = times[size] / times[100]
        print(
            f"{size:,} agents: {times[size] / len(runs) * 1e3:.3g} ms a run; {ratio:.2f}x per agent"
        )


def start_up(options):
    def python(code):
        return seconds(lambda: subprocess.run([sys.executable, "-c", code], check=True), 3)

    baseline = python("import scipy.stats, numba")
    compare("import calver", python("import calver"), baseline, "scipy.stats and numba")
    first = python("import calver; calver.paper_model()([0.01], 1)")
    compare("import and a first run", first, baseline, "scipy.stats and numba")


def whole_paper(options):
    against_release.compare(options.keep)


if __name__ == "__main__":
    parts = (simulator, method1, method2, sweeping, growth, start_up, whole_paper)
    by_name = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(by_name)}; default: all")
    parser.add_argument("--authors", help="path of the authors' built serial_multisim program")
    parser.add_argument("--keep", help="folder in which whole_paper leaves its results")
    chosen = parser.parse_args()
    if unknown := set(chosen.parts) - set(by_name):
        parser.error(f"unknown part {unknown.pop()!r}; choose from {', '.join(by_name)}")
    os.environ["CALVER_PROGRESS"] = "0"
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    for name in chosen.parts or by_name:
        print(f"\n{name}", flush=True)
        by_name[name](chosen)
