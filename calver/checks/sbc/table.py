"""The columns of the report's table: a test of each quantity, and scores for each parameter."""

import numpy as np
import pandas as pd

from calver.checks import bands
from calver.checks.ranks import quantile_rank
from calver.checks.sbc.betting import SHARE_OF_ALPHA
from calver.checks.sbc.residuals import folded
from calver.checks.scores import crps
from calver.core.prior import Prior

_LEVELS = (np.arange(500) + 0.5) / 500


def tests(
    ranks: pd.DataFrame, cells: int, alpha: float, share: float, bets: np.ndarray | None
) -> pd.DataFrame:
    """The bands get this `share` of alpha. `bets` are the p-values of a test that stopped early."""
    table = pd.DataFrame(index=pd.Index(ranks.columns, name="quantity"))
    bonferroni = len(table) / share
    if ranks.empty:
        table["p_value"] = np.nan
    elif bets is None:
        table["p_value"] = [bands.p_value(row, cells) for row in quantile_rank(ranks, cells).T]
    else:
        # A band is void at a size that the ranks chose. No bet was placed on the last rows.
        table["p_value"] = np.pad(bets, (0, len(table) - len(bets)), constant_values=1)
        bonferroni = len(bets) / SHARE_OF_ALPHA

    table["p_adjusted"] = np.minimum(table["p_value"] * bonferroni, 1)
    table["passed"] = table["p_adjusted"] > alpha
    for level in (50, 95):
        table[f"coverage_{level}"] = (folded(ranks) < level / 100).mean()
    return table


def scores(
    prior: Prior, variance: pd.Series, truth: pd.DataFrame, mean: pd.DataFrame, sd: pd.DataFrame
) -> pd.DataFrame:
    """How each parameter's posteriors compare with its marginal prior, and with their errors."""
    at_prior = {name: crps(prior[name].ppf(_LEVELS), truth[name], np.inf) for name in prior}
    error = mean - truth
    typical_sd = np.sqrt((sd**2).mean())
    return pd.DataFrame(
        {
            "crps_prior": pd.DataFrame(at_prior).mean(),
            "contraction": 1 - typical_sd**2 / variance,
            "bias": error.mean() / typical_sd.where(typical_sd > 0),
            "width": typical_sd / error.std(),
        }
    )
