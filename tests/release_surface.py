"""What a release promises, as plain values. Run it on a new release to record that one too:

python tests/release_surface.py tests/fixtures/release-COMMIT
"""

import argparse
import ast
import inspect
import json
import re
import sys
import warnings
from pathlib import Path
from pkgutil import resolve_name as resolve
from typing import TypeVar

import numpy as np
from scipy import stats

import calver
from calver import cli, lab
from calver.runner import parameters

ROOT = Path(calver.__file__).parents[1]
# The docs name these apart from their modules.
IN_PROSE = [
    "calver.methods.abc_core.NoMatchError",
    "calver.methods.hmc.ConvergenceWarning",
    "calver.methods.neighbours.FarFromSimulations",
    "calver.distributions.bounded_lognormal",
]


def named_paths():
    """Every dotted name that the notebooks and docs import or mention."""
    texts = [path.read_text("utf-8") for path in [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]]
    for notebook in ROOT.glob("notebooks/*.ipynb"):
        texts += ["".join(c["source"]) for c in json.loads(notebook.read_text("utf-8"))["cells"]]
    paths = {f"calver.{name}" for name in calver.__all__}
    for text in texts:
        paths |= set(re.findall(r"\bcalver(?:\.[A-Za-z_]\w*)+", text)) - {"calver.NAME"}
        for module, names in re.findall(r"^from (calver[\w.]*) import (.+)$", text, re.M):
            paths |= {f"{module}.{name.split()[0]}" for name in names.split(",")}
    return paths | set(IN_PROSE)


def signature(function):
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # an exception class
        return []
    return [[p.name, p.kind.name, _default(p.default)] for p in found]


def _default(value):
    if value is inspect.Parameter.empty:
        return "required"
    return getattr(value, "__name__", None) or repr(value)


def members(path, whole_modules):
    """`path` and the public names inside it, each with its arguments."""
    value = resolve(path)
    found = {path: signature(value) if callable(value) else None}
    if inspect.isclass(value) and not issubclass(value, BaseException):
        inside = [n for c in value.__mro__ if "calver" in c.__module__ for n in vars(c)]
    elif path in whole_modules:
        tree = ast.parse(inspect.getsource(value))
        inside = [node.name for node in tree.body if hasattr(node, "name")]
        assigned = (node.targets[0] for node in tree.body if isinstance(node, ast.Assign))
        inside += [n.id for t in assigned for n in ast.walk(t) if isinstance(n, ast.Name)]
        inside += [node.target.id for node in tree.body if isinstance(node, ast.AnnAssign)]
        inside = [name for name in inside if not isinstance(getattr(value, name), TypeVar)]
    else:
        inside = []
    for name in inside:
        if name == "__call__" or not name.startswith("_"):
            found |= members(f"{path}.{name}", ())
    return found


def examples():
    """One object of each kind that the interface returns."""
    prior = {"rate": stats.gamma(2, scale=5)}

    def week(theta, rng):
        return rng.poisson(theta[0], 7)

    runs, data = calver.simulate(week, prior, 300, seed=1), [9, 12, 7, 11, 8, 14, 10]
    ode = calver.SVEIR(2000, 0.5)
    counts = ode.incidence(1.5, 0.2, 60).round()
    fits = {
        "RankABC": calver.RankABC(runs, centroid=0.05),
        "LearnedABC": calver.LearnedABC(runs, seed=1),
        "method 1": calver.EmpiricalLikelihoodMCMC.from_simulator(
            week, prior, 20, seed=1, steps=400, burn_in=100
        ),
    }
    for name in ("RejectionABC", "MCMCABC", "SMCABC", "SyntheticLikelihood"):
        fits[name] = getattr(calver, name)(week, prior, 2000, summary=np.sum)
    ode_fits = {
        "BootstrapFit": calver.BootstrapFit(ode, resamples=3),
        "HMCFit": calver.HMCFit(ode, "negative_binomial", chains=2, warmup=50, draws=50),
    }
    match = calver.history_match(week, prior, data, summary=np.sum, waves=1, seed=1)
    report = calver.sbc(fits["RankABC"], calver.simulate(week, prior, 30, seed=2), seed=3)
    faulty = calver.sbc(runs.theta[:, None] + np.arange(1, 20)[:, None], runs, seed=3)
    study = resolve("calver.paper.Study")("one", "quick", 1)
    pair = {"a": (week, prior), "b": (week, {"rate": stats.expon(scale=9)})}
    return (
        fits
        | ode_fits
        | {f"{name} posterior": fit(data, 1) for name, fit in fits.items()}
        | {f"{name} posterior": fit(counts, 1) for name, fit in ode_fits.items()}
        | {"Simulations": runs, "SVEIR": ode, "AgentModel": calver.paper_model("two")}
        | {"match": match, "match table": match.table, "wave": match.waves[0]}
        | {"wave outputs": match.waves[0].outputs, "report": report, "report table": report.table}
        | {"selection": calver.select_model(pair, data, seed=1, budget=1000, summary=np.sum)}
        | {"run": lab.start(scale="quick", seed=1, case="one")}
        | {"Study": study, "sizes": study.sizes, "Town": resolve("calver.models.town.Town")(200)}
        | {"band": resolve("calver.checks.predictive.band")(runs.data), "fault": faulty.faults[0]}
    )


def attributes():
    """Each example's public attributes and `info` keys; for a table, its columns."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the examples are far too small to be good fits
        made = examples()
    return {
        kind: list(value.columns)
        if hasattr(value, "columns")
        else [name for name in dir(value) if not name.startswith("_")]
        + [f"info[{key}]" for key in getattr(value, "info", ())]
        for kind, value in made.items()
    }


def flags(parser=None, command="calver"):
    found = {}
    for action in (parser or cli._parser())._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, inner in action.choices.items():
                found |= flags(inner, f"{command} {name}")
            continue
        for flag in action.option_strings or [action.metavar]:
            found[f"{command} {flag}"] = [
                action.nargs,
                str(action.default),
                *(action.choices or ()),
            ]
    return found


def notebooks():
    return {path.name: parameters.defaults(path) for path in sorted(ROOT.glob("notebooks/*.ipynb"))}


def record(folder):
    paths = named_paths()
    modules = {path for path in paths if inspect.ismodule(resolve(path))}
    # A module that is only named on the way to one of its members promises just those.
    whole = {m for m in modules if not any(path.startswith(f"{m}.") for path in paths)}
    whole |= {m for m in modules if m.startswith("calver.plots.")}
    names = {k: v for path in sorted(paths) for k, v in members(path, whole).items()}
    surface = {"names": names, "objects": attributes(), "flags": flags(), "notebooks": notebooks()}
    parts = [
        f' "{part}": {{\n'
        + ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in rows.items())
        + "\n }"
        for part, rows in surface.items()
    ]
    Path(folder, "surface.json").write_text("{\n" + ",\n".join(parts) + "\n}\n")


if __name__ == "__main__":
    record(sys.argv[1])
