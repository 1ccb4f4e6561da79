"""Notebook 14's forecast of weekly influenza admissions, beside FluSight's baseline and ensemble.

    python benchmarks/flusight.py PATH [--split tuning] [--seed 2]

PATH is a checkout of github.com/cdcepi/FluSight-forecast-hub. For the split "earlier-hub" it is a
clone, with its history, of github.com/cdcepi/Flusight-forecast-data. Each forecast is made twice:
from the data as they then stood, and from the final data, which the hub's own models did not have.
All are scored against the final data. docs/measured/forecasts.md has the results.
"""

import argparse
import io
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd

import calver
from calver.checks.scores import LEVELS, wis
from calver.models.surveillance import Surveillance

WEEK = pd.Timedelta(days=7)
WEEKS_SEEN = 18  # notebook 14's max_days
AHEAD = 2  # the hub's horizons 0 and 1
STARTS = 7 * np.arange(WEEKS_SEEN)
MODEL = Surveillance(STARTS, STARTS + 7, typical=1)  # a forecast does not use `typical`

EARLIER_TRUTH = "data-truth/truth-Incident Hospitalizations.csv"
MONDAY_TO_SATURDAY = pd.Timedelta(days=5)  # the earlier hub dates a forecast by its week's Monday

# The locations, in the order of their codes, and the years in which the seasons begin.
SPLITS = {
    "tuning": (slice(0, None, 2), [2024]),
    "first-test": (slice(1, None, 2), [2023, 2025]),
    "second-test": (slice(0, None, 2), [2023, 2025]),
    "earlier-hub": (slice(None), [2021, 2022]),
}


def season(date: pd.Timestamp) -> int:
    return date.year - (date.month < 8)


def admissions(path: Path | io.BytesIO) -> pd.DataFrame:
    """A row for each week, and a column for each location."""
    table = pd.read_csv(path, dtype={"location": str}, parse_dates=["date"])
    return table.pivot(index="date", columns="location", values="value").asfreq(WEEK)


def vintages(hub: Path, seasons: list[int]) -> dict[pd.Timestamp, pd.DataFrame]:
    """The archived data for each date of a forecast, which is a week after the last count."""
    found = {}
    for path in sorted(hub.glob("model-output/FluSight-baseline/*.csv")):
        date = pd.Timestamp(path.name[:10])
        name = f"target-hospital-admissions_{date - WEEK:%Y-%m-%d}.csv"
        archived = hub / "auxiliary-data" / "target-data-archive" / name
        if season(date) in seasons and archived.exists():
            found[date] = admissions(archived)
    return found


def earlier_vintages(hub: Path) -> dict[pd.Timestamp, pd.DataFrame]:
    """The earlier hub has no archive, so search its history for the data that its baseline saw.

    The baseline's median is the last count. A date on which no version agrees with it is left out.
    """

    def git(*arguments: str) -> bytes:
        return subprocess.check_output(["git", "-C", hub, *arguments])

    found = {}
    for path in sorted(hub.glob("data-forecasts/Flusight-ensemble/*.csv")):
        date = pd.Timestamp(path.name[:10]) + MONDAY_TO_SATURDAY
        medians = hub_quantiles(hub, "baseline", date)[0.5][:, 0]
        sunday, thursday = (f"{date - pd.Timedelta(days=n):%Y-%m-%d}T00:00Z" for n in (6, 2))
        window = [f"--since={sunday}", f"--until={thursday}"]
        for commit in git("rev-list", "--reverse", *window, "HEAD", "--", EARLIER_TRUTH).split():
            data = admissions(io.BytesIO(git("show", f"{commit.decode()}:{EARLIER_TRUTH}")))
            same = (data.iloc[-1] - medians).abs() < 1
            if data.index[-1] == date - WEEK and same.mean() > 0.9:
                found[date] = data
                break
    return found


def hub_quantiles(hub: Path, model: str, date: pd.Timestamp) -> pd.DataFrame:
    """A row for each location and horizon, and a column for each level."""
    if (hub / EARLIER_TRUTH).exists():
        name = f"{date - MONDAY_TO_SATURDAY:%Y-%m-%d}-Flusight-{model}.csv"
        path = hub / "data-forecasts" / f"Flusight-{model}" / name
        table = pd.read_csv(path, dtype={"location": str}).query("type == 'quantile'")
        table = table.assign(horizon=table.target.str[0].astype(int) - 1, level=table["quantile"])
    else:
        path = hub / "model-output" / f"FluSight-{model}" / f"{date:%Y-%m-%d}-FluSight-{model}.csv"
        table = pd.read_csv(path, dtype={"location": str, "output_type_id": str})
        table = table[(table.target == "wk inc flu hosp") & (table.output_type == "quantile")]
        table = table.assign(level=table.output_type_id.astype(float))

    table = table[table.horizon.between(0, AHEAD - 1)].astype({"horizon": int})
    quantiles = table.pivot(index=["location", "horizon"], columns="level", values="value")
    np.testing.assert_allclose(quantiles.columns, LEVELS)
    return quantiles


def hub_scores(hub: Path, model: str, date: pd.Timestamp, final: pd.DataFrame) -> pd.DataFrame:
    quantiles = hub_quantiles(hub, model, date)
    quantiles = quantiles[quantiles.index.isin(final.columns, level="location")]
    observed = np.array([final.at[date + h * WEEK, place] for place, h in quantiles.index])
    scores = {
        "wis": wis(quantiles.to_numpy(), observed),
        "in_50": (quantiles[0.25] <= observed) & (observed <= quantiles[0.75]),
        "in_95": (quantiles[0.025] <= observed) & (observed <= quantiles[0.975]),
    }
    return pd.DataFrame(scores).reset_index().assign(model=f"hub's {model}", date=date)


def template(past: np.ndarray, ahead: int, seed: int) -> np.ndarray:
    """What notebook 14 does with the latest weeks of a weekly file."""
    return MODEL.forecast_from(past[-WEEKS_SEEN:], ahead, seed)


def own_scores(final: pd.Series, archive: dict, seed: int) -> pd.DataFrame:
    def as_they_stood(past: np.ndarray, ahead: int, seed: int) -> np.ndarray:
        return template(archive[final.index[len(past)]][final.name].to_numpy(), ahead, seed)

    origins = final.index.get_indexer(list(archive))
    settings = {"origins": origins, "ahead": AHEAD, "seed": seed, "workers": 1}
    then = calver.score_forecasts(as_they_stood, final, **settings).rows
    now = calver.score_forecasts(template, final, **settings).rows
    models = {
        "calver": then.loc["forecast"],
        "calver, final data": now.loc["forecast"],
        "calver's baseline, final data": now.loc["baseline"],
    }
    rows = pd.concat(models, names=["model"]).reset_index()
    return rows.assign(location=final.name, date=final.index[rows.origin], horizon=rows.horizon - 1)


def summary(rows: pd.DataFrame) -> pd.DataFrame:
    """The interval of the relative WIS is a 95% bootstrap over dates, which states share."""
    totals = rows.pivot_table("wis", "date", ["model", "horizon"], aggfunc="sum")
    picks = np.random.default_rng(0).integers(len(totals), size=(2000, len(totals)))
    resampled = pd.DataFrame(totals.to_numpy()[picks].sum(axis=1), columns=totals.columns)
    ratios = resampled.div(resampled["hub's baseline"], level="horizon")

    groups = rows.groupby(["model", "horizon"])
    table = groups[["wis", "in_50", "in_95"]].mean()
    table.insert(0, "scored", groups.size())
    table["relative_wis"] = table.wis / table.wis["hub's baseline"]
    return table.assign(low=ratios.quantile(0.025), high=ratios.quantile(0.975))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("hub", type=Path)
    parser.add_argument("--split", choices=SPLITS, default="second-test")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    hub = options.hub
    places, seasons = SPLITS[options.split]

    if options.split == "earlier-hub":
        final = admissions(hub / EARLIER_TRUTH)
        archive = earlier_vintages(hub)
    else:
        final = admissions(hub / "target-data" / "target-hospital-admissions.csv")
        archive = vintages(hub, seasons)
    final = final.drop(columns="US").iloc[:, places]
    found = [hub_scores(hub, m, date, final) for m in ("baseline", "ensemble") for date in archive]
    found += [own_scores(final[place], archive, 100 * options.seed + int(place)) for place in final]

    # Compare only what every model forecast.
    rows = pd.concat(found).dropna(subset="wis")
    models = rows.groupby(["location", "date", "horizon"]).model.transform("size")
    rows = rows[models == rows.model.nunique()]

    parts = {f"{year}-{year + 1}": rows[rows.date.map(season) == year] for year in seasons}
    for name, part in (parts | {"All": rows}).items():
        print(f"\n{name}: {part.location.nunique()} locations, {part.date.nunique()} dates")
        print(summary(part).round(3).to_string())

    by_place = rows.pivot_table("wis", ["horizon", "location"], "model")
    by_place = by_place[by_place["hub's baseline"] > 0]  # the Virgin Islands once had only zeros
    ratios = (by_place["calver"] / by_place["hub's baseline"]).groupby("horizon")
    print("\ncalver's relative WIS by location", ratios.describe().round(2), sep="\n")


if __name__ == "__main__":
    main()
