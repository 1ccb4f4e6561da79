"""`NeuralFit` with its defaults, against exact posteriors, `LearnedABC` and sbi's NPE.

    python benchmarks/neural_fit.py [--problems ...] [--seeds ...] [--sbi PYTHON]

PYTHON is that of an environment with `sbi`. A seed sets the training runs and the training. All
seeds share 400 test sets, whose exact posteriors resume from the cache. benchmarks/paper_model.py
has the paper's model.
"""

import argparse
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
from held_out_models import EndemicEpidemic, Lockdown
from threadpoolctl import threadpool_limits

import calver
from calver.compute.cache import default_folder
from calver.core.seeds import child, generator
from calver.models.renewal import Renewal

PROBLEMS = {
    "renewal": (Renewal(), (2000, 20_000)),
    "lockdown": (Lockdown(), (20_000,)),
    "endemic": (EndemicEpidemic(), (20_000,)),
}
TEST_SETS, SEED = 400, 2024


def own(method, train, seed, **settings):
    started = time.process_time()
    return method(train, seed=seed, **settings), time.process_time() - started


def npe(python, train, test, seed):
    normal = train.prior.to_normal(train.theta, generator(seed))
    with tempfile.TemporaryDirectory() as folder:
        given, found = Path(folder, "in.npz"), Path(folder, "out.npz")
        np.savez(given, normal=normal, train=train.data, test=test.data)
        script = Path(__file__).with_name("sbi_npe.py")
        subprocess.run(
            [python, script, given, found, str(seed)], check=True, stdout=subprocess.PIPE
        )
        with np.load(found) as result:
            draws = [train.prior.from_normal(one.astype(float)) for one in result["normal"]]
            return draws, float(result["seconds"])


def show(label, report, exact, seconds):
    ratios = report.crps.mean() / exact.crps.mean()
    print(
        f"{label}: CRPS / exact {ratios.mean():.3f} (worst {ratios.idxmax()} {ratios.max():.2f}), "
        f"{'passed' if report.passed else 'FAILED'} at p = {report.table.p_adjusted.min():.3f}, "
        f"{len(report.warned)} warned, trained in {seconds:.1f} CPU s",
        flush=True,
    )


def compare(name, seeds, python):
    model, sizes = PROBLEMS[name]
    test = calver.simulate(model, model.prior, TEST_SETS, seed=child(SEED, name))
    exact = calver.sbc(model.posterior, test, seed=SEED, cache=default_folder())
    show(f"{name}, exact", exact, exact, 0)
    for runs, seed in ((runs, seed) for runs in sizes for seed in seeds):
        train = calver.simulate(model, model.prior, runs, seed=seed)
        fits = {"NeuralFit": own(calver.NeuralFit, train, seed)}
        if seed == seeds[0]:
            fits["LearnedABC"] = own(calver.LearnedABC, train, seed, workers=1)
        if python and name == "renewal" and seed == seeds[0]:
            fits["NPE"] = npe(python, train, test, seed)
        for method, (fit, seconds) in fits.items():
            report = calver.sbc(fit, test, seed=seed)
            show(f"{name}, {runs:,} runs, seed {seed}, {method}", report, exact, seconds)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--seeds", nargs="*", type=int, default=[1, 2, 3, 4, 5])
    parser.add_argument("--sbi", metavar="PYTHON")
    args = parser.parse_args()
    model = Renewal()
    _, seconds = own(calver.NeuralFit, calver.simulate(model, model.prior, 100, seed=0), 0)
    print(f"Compiling or loading the loss took {seconds:.1f} s, which is left out below.")
    with threadpool_limits(1):
        for name in args.problems:
            compare(name, args.seeds, args.sbi)


if __name__ == "__main__":
    main()
