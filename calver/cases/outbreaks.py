"""Published outbreaks. Their sources are in data/README.md."""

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


def eyam() -> pd.DataFrame:
    """Plague among 261 villagers of Eyam, England, in 1666 (Raggett 1982).

    Returns
    -------
    pandas.DataFrame
        The `susceptible` and the `infected` at eight times, in months from the first.
    """
    return pd.read_csv(DATA / "eyam.csv", index_col=0)


def tecumseh() -> pd.DataFrame:
    """Influenza in the households of Tecumseh, Michigan, in two seasons (Addy et al. 1991).

    Returns
    -------
    pandas.DataFrame
        For each `season`, household `size` and number `infected`, the count of `households`.
    """
    return pd.read_csv(DATA / "tecumseh.csv")


def consett() -> pd.Series:
    """Measles in Consett, an English town of about 38,000, in 1948.

    Returns
    -------
    pandas.Series
        The cases reported in each of weeks 1 to 42.
    """
    return pd.read_csv(DATA / "consett.csv", index_col=0)["reports"]
