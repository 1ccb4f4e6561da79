"""How often `calver.check_fit` cries wolf, and how often it catches a planted fault.

    python benchmarks/check_fit_rates.py [--studies ...] [--repeats 200] [--mpox FILE]

Each repeat has new data and a new pool, and resumes from the cache. FILE is New York City's daily
mpox cases of 2022 (github.com/nychealth/monkeypox-data), for notebook 14's SIR model.
"""

import argparse
import json
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from reporting_faults import FAULTS, MODEL

import calver
from calver import cli
from calver.compute.cache import default_folder, map_chunks
from calver.core.prior import draw
from calver.core.seeds import child
from calver.models import growth

SEED, POOL, WRONG_SHARE = 2024, 10_000, 0.03


def outcome(report):
    answers = {f"no to {key}": word == "no" for key, word in report.answers.items()}
    return {"not passed": not report.passed, "p <= 0.05": report.misfit_p <= 0.05} | answers


def runs(simulator, prior, n, seed):
    observed = calver.simulate(simulator, prior, 1, seed=child(seed, "observed")).data[0]
    return observed, calver.simulate(simulator, prior, n, seed=child(seed, "pool"))


def right(fit, simulator, prior, seed):
    observed, pool = runs(simulator, prior, 3000, seed)
    return outcome(calver.check_fit(fit, observed, pool, seed=seed, simulator=simulator))


def wrong_nearby(fit, simulator, prior, shift, width, seed):
    """Wrong on the data sets nearest to the observed one, by a distance that is not the check's."""
    observed, pool = runs(simulator, prior, POOL, seed)

    def distance(data):
        return np.abs(np.arcsinh(data) - np.arcsinh(observed)).sum(axis=-1)

    radius = np.quantile(distance(pool.data), WRONG_SHARE)

    def faulty(data, seed):
        draws = fit(data, seed)
        mean, sd = draws.mean(axis=0), draws.std(axis=0)
        return mean + shift * sd + width * (draws - mean) if distance(data) <= radius else draws

    found = outcome(calver.check_fit(faulty, observed, pool, seed=seed))
    return found | {"sbc fails": not calver.sbc(faulty, pool[:300], seed=seed).passed}


def misreported(fault, seed):
    """Only the first question is counted, so the prior will do for a method."""
    observed = calver.simulate(fault, MODEL.prior, 1, seed=child(seed, "observed")).data[0]
    pool = calver.simulate(MODEL, MODEL.prior, 2000, seed=child(seed, "pool"))
    draws = draw(MODEL.prior, 20, seed)
    found = outcome(calver.check_fit(lambda *_: draws, observed, pool, seed=seed, near=2))
    return {key: found[key] for key in ("p <= 0.05", "no to model")}


def studies():
    """Each with its share of the repeats."""
    train = calver.simulate(MODEL, MODEL.prior, 20_000, seed=SEED)
    fit = calver.NeuralFit(train, seed=SEED, cache=default_folder())
    exact = growth.draws, growth.log_cases, growth.PRIOR
    neural = (lambda data, seed: fit(data, seed, draws=200).draws), MODEL, MODEL.prior
    return {
        "exact": (partial(right, *exact), 2),
        "neural": (partial(right, *neural), 0.5),
        "exact_shifted": (partial(wrong_nearby, *exact, 0.5, 1), 0.5),
        "exact_narrowed": (partial(wrong_nearby, *exact, 0, 0.6), 0.5),
        "neural_shifted": (partial(wrong_nearby, *neural, 0.5, 1), 0.25),
        "no_fault": (partial(misreported, MODEL), 2),
    } | {name: (partial(misreported, fault), 1) for name, fault in FAULTS.items()}


def as_arrays(study, seed):
    return {key: np.array(value) for key, value in study(seed).items()}


def mpox(path):
    with tempfile.TemporaryDirectory() as out:
        given = {"case_file": path, "column": "count", "population": "200000"}
        cli.main(["run", "14", "--out", out, *(x for pair in given.items() for x in ("-p", *pair))])
        (values,) = Path(out).rglob("values.json")
        print(json.loads(values.read_text())["report"])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--studies", nargs="*", choices=(known := studies()), default=list(known))
    parser.add_argument("--repeats", type=int, default=200)
    parser.add_argument("--mpox", metavar="FILE")
    args = parser.parse_args()
    for name in args.studies:
        study, share = known[name]
        seeds = [child(SEED, f"{name} {i}") for i in range(int(share * args.repeats))]
        found = map_chunks(partial(as_arrays, study), seeds, cache=default_folder(), label=name)
        counts = pd.DataFrame(list(found)).astype(int).sum()
        print(f"{name}, of {len(seeds)}: {counts.to_dict()}", flush=True)
    if args.mpox:
        mpox(args.mpox)


if __name__ == "__main__":
    main()
