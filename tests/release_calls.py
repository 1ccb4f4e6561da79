"""A program written against release 77a5edb, which recorded its answers and saved its fits:

python tests/release_calls.py tests/fixtures/release-77a5edb
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import calver
from calver.compute import bundled
from calver.core import prior as priors

RATE = {"rate": stats.gamma(2, scale=5)}
MIXED = RATE | {"delay": stats.poisson(3), "share": stats.uniform(0, 1), "size": 7}
COUNTS = [9, 12, 7, 11, 8, 14, 10, 9, 13, 8, 12, 11, 7, 10]
QUARTILES = [0.25, 0.5, 0.75]


def fortnight(theta, rng):
    return rng.poisson(theta[0], 14)


def failing(theta, rng):
    return np.nan if theta[2] > 0.7 else rng.poisson(theta[0] * theta[2] + theta[1], 14)


def table(theta, rng):
    return pd.DataFrame({"cases": fortnight(theta, rng), "deaths": fortnight(theta / 5, rng)})


def cube(theta, rng):
    return rng.poisson(theta[0] * np.arange(1, 4), (5, 2, 3))


def regions(theta, rng):
    """More regions than days, so the release took the regions for time."""
    return rng.poisson(theta[0] * rng.gamma(2, size=(12, 1)), (12, 10))


def exact(data, seed):
    seen = data[~np.isnan(data)]
    return stats.gamma(2 + seen.sum(), scale=1 / (len(seen) + 0.2)).rvs((200, 1), seed)


# The simulator, prior and summary of each saved NeuralFit.
NEURAL_FITS = {
    "failing": (failing, MIXED, None),
    "summarised": (fortnight, RATE, np.sort),
    "table": (table, RATE, None),
    "cube": (cube, RATE, None),
    "regions": (regions, RATE, None),
}


def neural_answer(name, fit):
    simulator, prior, _ = NEURAL_FITS[name]
    theta = np.array([10, 3, 0.6, 7])[: len(prior)]
    data = simulator(theta, np.random.default_rng(5))
    return fit(data, seed=1, draws=4000).quantile(QUARTILES).tolist()


def prior_calls():
    runs = calver.simulate(failing, MIXED, 3, seed=1)
    theta = priors.draw(runs.prior, 3, 1)
    return {
        "draw": theta.tolist(),
        "to_unit": priors.to_unit(dict(runs.prior), theta).tolist(),
        "bounds": priors.bounds(RATE).clip(max=1e9).tolist(),
        "simulated": runs.theta.tolist(),
        "names": list(runs.prior.copy() | {"more": 1}) + list({"first": 1} | runs.prior),
        "means": [marginal.mean() for marginal in runs.prior.values()],
    }


def check_fit_calls():
    pool = calver.simulate(fortnight, RATE, 600, seed=2)
    dated = pd.Series(COUNTS, pd.date_range("2024-03-01", periods=14), dtype=float)
    spiked = dated.where(dated.index != "2024-03-06", 90)
    reports = {
        "plain": calver.check_fit(exact, COUNTS, pool, seed=3, near=50, simulator=fortnight),
        "spiked": calver.check_fit(exact, spiked, pool, seed=3, near=50, alpha=0.1),
        "gap": calver.check_fit(
            exact, dated.where(dated != 14), pool, seed=3, near=50, time_series=False
        ),
    }
    return {
        name: {
            "verdict": [report.verdict, report.passed, report.answers, report.warnings],
            "misfit_p": report.misfit_p,
            "oddities": [[one.kind, one.p_value, one.detail] for one in report.oddities],
            "local": [report.local.size, report.local.passed],
            "median": report.posterior.quantile(0.5).tolist(),
            "priors": [report.uninformed, report.strained],
            "predictive": report.predictive is not None and list(report.predictive.index),
        }
        for name, report in reports.items()
    }


def program_calls():
    printing = "import sys; print('day,cases'); [print(d, sys.argv[1], sep=',') for d in (1, 2)]"
    writing = (
        "import json, sys; given = json.load(open(sys.argv[1])); "
        "json.dump([given['rate'], given['seed']], open(sys.argv[2], 'w'))"
    )
    python = [sys.executable, "-S", "-c"]
    printed = calver.Program([*python, printing, "{rate}"], names=RATE, column="cases", timeout=60)
    written = calver.Program([*python, writing, "{params}", "{out}"], names=["rate"])
    return {
        "names": written.names,
        "printed": np.asarray(printed(np.array([2.5]), np.random.default_rng(1))).tolist(),
        "written": calver.simulate(written, RATE, 3, seed=1).data.tolist(),
    }


def periods_calls():
    path = bundled.DATA / "regional_reports.csv"
    cases = calver.read_cases(path, where={"region": "South"}, periods=True)
    periods = calver.Periods(cases)
    earlier = calver.Periods(cases, start=cases.index[0].left - pd.Timedelta(days=3))
    return {
        "edges": [periods.starts.tolist(), periods.ends.tolist(), periods.days, earlier.days],
        "sums": periods(np.arange(periods.days)).tolist(),
        "daily": np.nan_to_num(periods.daily(cases), nan=-1).tolist(),
    }


CALLS = {
    "prior": prior_calls,
    "check_fit": check_fit_calls,
    "Program": program_calls,
    "Periods": periods_calls,
}


def record(folder):
    warnings.simplefilter("ignore")  # the fits are far too small to be good
    answers = {name: call() for name, call in CALLS.items()}
    for name, (simulator, prior, summary) in NEURAL_FITS.items():
        train = calver.simulate(simulator, prior, 300, seed=1)
        fit = calver.NeuralFit(train, seed=2, summary=summary)
        fit.save(Path(folder, f"neural-fit-{name}.npz"))
        answers[f"NeuralFit {name}"] = neural_answer(name, fit)
    calver.simulate(table, RATE, 30, seed=1).save(Path(folder, "simulations-table.npz"))
    rows = [f" {json.dumps(name)}: {json.dumps(answer)}" for name, answer in answers.items()]
    Path(folder, "answers.json").write_text("{\n" + ",\n".join(rows) + "\n}\n")


if __name__ == "__main__":
    record(sys.argv[1])
