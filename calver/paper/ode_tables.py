"""From the fits of the ODE study to Hunter and Duggan's tables, their trends, and coverage."""

import numpy as np
import pandas as pd

from calver.checks.accuracy import interval_score, median_ensemble
from calver.paper.hunter_duggan import MEASURES, METHODS, SCENARIOS, Tables
from calver.paper.ode_study import Study

_CELL = ["quantity", "method", "scenario"]


def tabulate(study: Study, weighted: bool = True) -> Tables:
    """The counterparts of Tables 2 to 7. The paper weights each fit by 1 / its mean MASE."""
    means = study.fits.groupby(_CELL[1:]).mean()
    weights = 1 / study.fits["MASE"]
    ensembles = {
        cell: median_ensemble(runs, weights.loc[cell[1:]] if weighted else None)
        for cell, runs in study.quantiles.groupby(_CELL)
    }
    return Tables(
        (100 * means["unconverged"].fillna(means["divergent"])).rename("failures"),
        means[list(MEASURES)],
        pd.DataFrame(ensembles, study.quantiles.columns).T.rename_axis(_CELL),
    )


def beside(here: pd.Series | pd.DataFrame, paper: pd.Series | pd.DataFrame) -> pd.DataFrame:
    """Two tables indexed by method and scenario, as one with a row for each scenario."""
    sources = {"here": here, "paper": paper}
    columns = {
        (method, source): table.loc[method]
        for method in here.index.unique("method")
        for source, table in sources.items()
        if method in table.index
    }
    return pd.concat(columns, axis=1)


def intervals(quantiles: pd.DataFrame) -> pd.Series:
    """Each row as text: the median, and the 95% interval."""
    return quantiles.apply(lambda q: f"{q[0.5]:.2f} ({q[0.025]:.2f}–{q[0.975]:.2f})", axis=1)


def trends(tables: Tables) -> pd.DataFrame:
    """The paper's findings, each as a set of comparisons: how many hold, `of` how many."""
    quantiles = tables.quantiles.sort_index()
    mase = tables.accuracy["MASE"].unstack("method")
    median = quantiles[0.5].unstack("method")[list(METHODS)]
    width = (quantiles[0.975] - quantiles[0.025]).unstack("method")
    nelder_mead, hmc = METHODS
    # Axes: vaccination, isolation, method.
    period, ratio = (median.loc[q].to_numpy().reshape(3, 3, 2) for q in ("period", "beta/gamma"))
    gap = np.log(median[hmc] / median[nelder_mead]).abs()
    miss = (median.loc["period"][SCENARIOS["isolation"] == 0] - 8).abs()
    comparisons = {
        "Nelder-Mead has the lower MASE": mase[nelder_mead] < mase[hmc],
        "Nelder-Mead's MASE is below 1": mase[nelder_mead] < 1,
        "HMC's MASE is above 1": mase[hmc] > 1,
        "HMC's interval for beta is narrower": (width[hmc] < width[nelder_mead]).loc["beta"],
        "Without isolation, HMC's period is nearer 8 days": miss[hmc] < miss[nelder_mead],
        "Full isolation shortens the period": period[:, 2] < period[:, 0],
        "Each step of isolation lowers beta/gamma": np.diff(ratio, axis=1) < 0,
        "beta/gamma is highest at 80% vaccination": ratio[2] > ratio[:2].max(axis=0),
        "The methods agree more on beta/gamma than on beta": gap["beta/gamma"] < gap["beta"],
    }
    counts = {name: (np.sum(np.asarray(x)), np.size(x)) for name, x in comparisons.items()}
    return pd.DataFrame(counts, ["hold", "of"]).T


def coverage(quantiles: pd.DataFrame, truth: float | pd.Series) -> pd.DataFrame:
    """For each method: how often its 95% intervals hold `truth`, and their mean width and score."""
    low, high = quantiles[0.025], quantiles[0.975]
    scores = {
        "coverage": (low <= truth) & (truth <= high),
        "width": high - low,
        "interval score": interval_score(low, high, truth, 0.95),
    }
    return pd.DataFrame(scores).groupby("method").mean()


def other_runs(quantiles: pd.DataFrame) -> pd.Series:
    """For each fit, the median estimate of the same method in the scenario's other runs."""

    def leave_one_out(runs: pd.Series) -> list[float]:
        return [np.median(np.delete(runs.to_numpy(), k)) for k in range(len(runs))]

    return quantiles[0.5].groupby(_CELL[1:]).transform(leave_one_out)
