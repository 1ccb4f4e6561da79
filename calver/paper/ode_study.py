"""Hunter and Duggan's experiment: outbreaks in the town, each fitted by every method."""

from __future__ import annotations

import time
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from calver.checks.accuracy import mae, mase, rrmse
from calver.compute.cache import map_chunks
from calver.compute.notices import collected
from calver.compute.parallel import ExecutorLike
from calver.compute.storage import Arrays, PathLike
from calver.core.posterior import Posterior
from calver.core.seeds import child
from calver.core.validate import whole_number
from calver.methods.ode.bootstrap import BootstrapFit
from calver.methods.ode.hmc import HMCFit
from calver.models.sveir import SVEIR
from calver.models.town import Town, first_peak
from calver.paper.hunter_duggan import LEVELS, MEASURES, SCENARIOS

METHODS = ("Nelder-Mead", "HMC", "HMC, neg. binomial")  # plain "HMC" is Poisson
QUANTITIES = ("beta", "gamma", "period", "beta/gamma", "Rc")
START = (1.5, 1 / 8)
FEWEST_CASES = 100  # an outbreak with fewer has died out, and is run again

_MOST_ATTEMPTS = 1000
_KEPT_DRAWS = 100
_DIAGNOSTICS = ("unconverged", "divergent", "r_hat", "ess_bulk", "ess_tail")


class Study(NamedTuple):
    """Tables indexed by whichever of quantity, method, scenario and run apply, in that order.

    Attributes
    ----------
    outbreaks : DataFrame
        The `cases` fitted, the days `cut` off, and how many runs `died_out` first.
    fits : DataFrame
        Mean accuracy over the draws, diagnostics, and CPU seconds.
    quantiles : DataFrame
        A column for each level.
    draws : DataFrame
        100 of each fit, with a column for each quantity.
    """

    outbreaks: pd.DataFrame
    fits: pd.DataFrame
    quantiles: pd.DataFrame
    draws: pd.DataFrame


def run_study(
    town: Town,
    runs: int = 50,
    *,
    seed: int,
    draws: int = 1000,
    cache: PathLike | None = None,
    workers: int | None = None,
    executor: ExecutorLike | None = None,
) -> Study:
    """Simulate outbreaks in each of the nine scenarios, and fit each by every method.

    Parameters
    ----------
    town : Town
        Where the outbreaks happen.
    runs : int, default 50
        Outbreaks in each scenario.
    seed : int
        An outbreak depends only on this, its scenario and its number.
    draws : int, default 1000
        Of each HMC chain, after as many of warm-up.
    cache, workers, executor
        As in `simulate_at`. With `cache`, a repeated call resumes.

    Returns
    -------
    Study
    """
    runs = whole_number("runs", runs)
    draws = whole_number("draws", draws, minimum=25)

    index = pd.MultiIndex.from_product([SCENARIOS.index, range(runs)], names=["scenario", "run"])
    tasks = [(*SCENARIOS.loc[name].tolist(), child(seed, f"{name} {run}")) for name, run in index]
    chunks = map_chunks(
        partial(_fit_outbreak, town, draws),
        tasks,
        cache=cache,
        label=f"{len(tasks)} outbreaks",
        workers=workers,
        executor=executor,
        replay=False,
    )
    return _gather(list(chunks), index)


def _fit_outbreak(town: Town, draws: int, task: tuple[float, float, int]) -> Arrays:
    """One outbreak, and a row of results for each of `METHODS`."""
    isolation, vaccinated, seed = task
    rng = np.random.default_rng(seed)
    whole, died_out = _major_outbreak(town, isolation, vaccinated, rng)
    cases = first_peak(whole)
    model = SVEIR(town.population, vaccinated)

    results = []
    for fit in (
        BootstrapFit(model, start=START),
        HMCFit(model, "poisson", warmup=draws, draws=draws),
        HMCFit(model, "negative_binomial", warmup=draws, draws=draws),
    ):
        started = time.process_time()
        with collected():  # R-hat and divergences are kept and reported
            posterior = fit(cases, rng)
        results.append(_describe(posterior, model, cases, time.process_time() - started))

    outbreak = {"cases": cases, "outbreak": np.array([len(whole) - len(cases), died_out])}
    return outbreak | {key: np.array([result[key] for result in results]) for key in results[0]}


def _major_outbreak(
    town: Town, isolation: float, vaccinated: float, rng: np.random.Generator
) -> tuple[np.ndarray, int]:
    """The first outbreak that does not die out, and how many did before it."""
    for died_out in range(_MOST_ATTEMPTS):
        cases = town.outbreak(isolation=isolation, vaccinated=vaccinated, seed=rng)
        if cases.sum() >= FEWEST_CASES:
            return cases, died_out
    raise ValueError(
        f"none of {_MOST_ATTEMPTS:,} outbreaks reached {FEWEST_CASES} cases with isolation "
        f"{isolation:g} and vaccinated {vaccinated:g}; use a larger town or r0"
    )


def _describe(posterior: Posterior, model: SVEIR, cases: np.ndarray, seconds: float) -> Arrays:
    beta, gamma = posterior.draws.T
    curves = model.incidence(beta, gamma, len(cases))
    accuracy = [measure(cases, curves).mean() for measure in (mase, mae, rrmse)]
    diagnostics = [posterior.info.get(name, np.nan) for name in _DIAGNOSTICS]
    values = np.array([beta, gamma, 1 / gamma, beta / gamma, model.control_number(beta, gamma)])
    kept = np.arange(_KEPT_DRAWS) * len(beta) // _KEPT_DRAWS
    quantiles = dict(zip(QUANTITIES, np.quantile(values, LEVELS, axis=1).T, strict=True))
    return quantiles | {
        "fits": np.array([*accuracy, *diagnostics, seconds]),
        "draws": values.T[kept],
    }


def _gather(chunks: list[Arrays], index: pd.MultiIndex) -> Study:
    """Tables from the results of the outbreaks, which `index` labels."""

    def by_method(key: str, columns: tuple) -> pd.DataFrame:
        tables = {}
        for k, method in enumerate(METHODS):
            rows = np.vstack([chunk[key][k] for chunk in chunks])
            tables[method] = pd.DataFrame(rows, index.repeat(len(rows) // len(index)), columns)
        return pd.concat(tables, names=["method"]).sort_index()

    outbreaks = pd.DataFrame([chunk["outbreak"] for chunk in chunks], index, ["cut", "died_out"])
    outbreaks["cases"] = [chunk["cases"] for chunk in chunks]
    quantiles = {name: by_method(name, LEVELS) for name in QUANTITIES}
    return Study(
        outbreaks,
        by_method("fits", (*MEASURES, *_DIAGNOSTICS, "seconds")),
        pd.concat(quantiles, names=["quantity"]).sort_index(),
        by_method("draws", QUANTITIES),
    )
