"""From the fits of the ODE study to Hunter and Duggan's tables, their trends, and coverage."""

import numpy as np
import pandas as pd
from scipy import stats

from calver.checks.accuracy import interval_score, median_ensemble
from calver.paper.hunter_duggan import MEASURES, METHODS, Tables
from calver.paper.ode_study import Study

_CELL = ["quantity", "method", "scenario"]
_SHORTENS = "Full isolation shortens the period"


def tabulate(study: Study, weighted: bool = True) -> Tables:
    """The counterparts of the paper's Tables 2 to 7.

    Parameters
    ----------
    study : ode_study.Study
        The result of `run_study`.
    weighted : bool, default True
        Whether the ensemble of a scenario's fits weights each by 1 / its mean MASE, as the paper's.

    Returns
    -------
    Tables
    """
    means = study.fits.groupby(["method", "scenario"]).mean()
    weights = 1 / study.fits["MASE"]
    ensembles = {
        cell: median_ensemble(runs, weights.loc[cell[1:]] if weighted else None)
        for cell, runs in study.quantiles.groupby(_CELL)
    }
    failures = 100 * means["unconverged"].fillna(means["divergent"])
    return Tables(
        failures.rename("failures"),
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
    """The paper's findings, each as a set of comparisons: how many go its way, `of` how many.

    This counts signs, however small the differences. `replication` weighs them.
    """
    counts = {name: (np.sum(x > 0), x.size) for name, x in _log_ratios(tables).items()}
    return pd.DataFrame(counts, ["hold", "of"]).T


def effects(tables: Tables) -> pd.Series:
    """Each finding's size, as the mean log ratio of its comparisons; positive if it is true."""
    ratios = _log_ratios(tables)
    for share, at_share in zip((0, 50, 80), ratios.pop(_SHORTENS), strict=True):
        ratios[f"{_SHORTENS}, {share}% vaccinated"] = at_share
    return pd.Series({name: x.mean() for name, x in ratios.items()})


def effects_by_run(study: Study) -> pd.DataFrame:
    """A row for each run number. One run of every scenario is a whole, independent experiment."""
    rows = {}
    for run, fits in study.fits.groupby("run"):
        accuracy = fits.droplevel("run")
        quantiles = study.quantiles.xs(run, level="run")
        rows[run] = effects(Tables(accuracy["divergent"], accuracy, quantiles))
    return pd.DataFrame(rows).T


def replication(ours: pd.DataFrame, theirs: pd.Series) -> pd.DataFrame:
    """Set the effects found here against the paper's.

    A finding holds if the interval lies above a factor of 1, and the mean log ratio is between
    half and twice the paper's.

    Parameters
    ----------
    ours : DataFrame
        From `effects_by_run`.
    theirs : Series
        The `effects` of the published tables.

    Returns
    -------
    DataFrame
        A row for each finding: the factor in the `paper` and `here`, the `low` and `high` end of a
        95% interval over the rows of `ours`, and the `verdict`.
    """
    mean = ours.mean()
    margin = stats.t.ppf(0.975, len(ours) - 1) * ours.sem()
    table = pd.DataFrame(
        {"paper": theirs, "here": mean, "low": mean - margin, "high": mean + margin}
    )
    verdicts = {
        "not in the paper's tables": table.paper <= 0,
        "reversed": table.high < 0,
        "within noise": ~(table.low > 0),
        "much smaller": table.here < table.paper / 2,
        "much larger": table.here > table.paper * 2,
    }
    first_that_applies = np.select(list(verdicts.values()), list(verdicts), "holds")
    return np.exp(table).assign(verdict=first_that_applies)


def _log_ratios(tables: Tables) -> dict[str, np.ndarray]:
    """Each finding's comparisons, as log ratios that are positive where it is true."""
    quantiles = tables.quantiles.sort_index()
    mase = np.log(tables.accuracy["MASE"].unstack("method"))
    median = np.log(quantiles[0.5].unstack("method")[list(METHODS)])
    # The paper prints two decimals, and a bootstrap stuck on a bound has no width at all.
    width = np.log((quantiles[0.975] - quantiles[0.025]).clip(0.01).unstack("method"))

    nelder_mead, hmc = METHODS
    # Axes: vaccination, isolation, method.
    period = median.loc["period"].to_numpy().reshape(3, 3, 2)
    ratio = median.loc["beta/gamma"].to_numpy().reshape(3, 3, 2)
    gap = (median[hmc] - median[nelder_mead]).abs()
    error = np.log1p(np.abs(np.exp(period[:, 0]) / 8 - 1))  # of the period, without isolation

    comparisons = {
        "Nelder-Mead has the lower MASE": mase[hmc] - mase[nelder_mead],
        "Nelder-Mead's MASE is below 1": -mase[nelder_mead],
        "HMC's MASE is above 1": mase[hmc],
        "HMC's interval for beta is narrower": (width[nelder_mead] - width[hmc]).loc["beta"],
        "Without isolation, HMC's period is nearer 8 days": error[:, 0] - error[:, 1],
        _SHORTENS: period[:, 0] - period[:, 2],
        "Each step of isolation lowers beta/gamma": -np.diff(ratio, axis=1),
        "beta/gamma is highest at 80% vaccination": ratio[2] - ratio[:2].max(axis=0),
        "The methods agree more on beta/gamma than on beta": gap["beta"] - gap["beta/gamma"],
    }
    return {name: np.asarray(x) for name, x in comparisons.items()}


def coverage(quantiles: pd.DataFrame, truth: float | pd.Series) -> pd.DataFrame:
    """For each method: how often its 95% intervals hold `truth`, and their mean width and score.

    Parameters
    ----------
    quantiles : DataFrame
        One quantity's rows of `Study.quantiles`.
    truth : float or Series
        One value, or one for each row, such as `other_runs` gives.
    """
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

    return quantiles[0.5].groupby(["method", "scenario"]).transform(leave_one_out)
