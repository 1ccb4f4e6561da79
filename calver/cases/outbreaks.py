"""Two published outbreaks. Their sources are in data/README.md."""

import numpy as np
import pandas as pd

from calver.compute.bundled import DATA


def boarding_school() -> pd.Series:
    """Influenza in an English boarding school of 763 boys (BMJ 1978, 1:578).

    Returns
    -------
    pandas.Series
        The boys in bed, by date. That is a prevalence, and not new cases.
    """
    return pd.read_csv(DATA / "boarding_school.csv", index_col="date", parse_dates=True)["in_bed"]


def abakaliki() -> pd.Series:
    """Smallpox among 120 people in Abakaliki, Nigeria (Thompson and Foege 1968).

    Returns
    -------
    pandas.Series
        The removals on each day, counted from that of the first.
    """
    removals = np.bincount(pd.read_csv(DATA / "abakaliki.csv")["day"])
    return pd.Series(removals, name="removals").rename_axis("day")
