"""Two published outbreaks. Their sources are in data/README.md."""

import numpy as np
import pandas as pd

from calver.compute.bundled import DATA


def boarding_school() -> pd.Series:
    """Boys in bed with influenza, of 763, by date (BMJ 1978, 1:578). Prevalence, not new cases."""
    return pd.read_csv(DATA / "boarding_school.csv", index_col="date", parse_dates=True)["in_bed"]


def abakaliki() -> pd.Series:
    """Smallpox removals among 120 people, by day from the first (Thompson and Foege 1968)."""
    removals = np.bincount(pd.read_csv(DATA / "abakaliki.csv")["day"])
    return pd.Series(removals, name="removals").rename_axis("day")
