import numpy as np
import pandas as pd
import pytest

from calver.compute import cache
from calver.models.town import Town
from calver.paper import hunter_duggan, ode_study, ode_tables


@pytest.fixture(scope="module")
def resumed(tmp_path_factory):
    """A small study interrupted after four outbreaks, then run again; and the chunks it stored."""
    folder, store, stored = tmp_path_factory.mktemp("study"), cache.store, []

    def store_then_interrupt(path, *contents):
        store(path, *contents)
        stored.append(path)
        if len(stored) == 4:
            raise KeyboardInterrupt

    def run():
        return ode_study.run_study(Town(1000, r0=30), 1, seed=1, draws=50, cache=folder)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cache, "store", store_then_interrupt)
        with pytest.raises(KeyboardInterrupt):
            run()
        return run(), stored


def test_an_interrupted_study_repeats_no_work(resumed):
    study, stored = resumed
    assert len(stored) == len(set(stored)) == len(study.outbreaks) == 9
    assert study.outbreaks["cases"].map(sum).min() >= ode_study.FEWEST_CASES


def test_the_tables_describe_the_fits(resumed):
    study, _ = resumed
    tables = ode_tables.tabulate(study)
    draws = study.draws.loc["Nelder-Mead", "S7"]
    ratio = (draws["beta"] / draws["gamma"]).median()
    assert tables.quantiles.loc[("Rc", "Nelder-Mead", "S7"), 0.5] == pytest.approx(0.224 * ratio)
    assert tables.failures.notna().all() and tables.accuracy.shape == (27, 3)
    both = ode_tables.beside(tables.failures, hunter_duggan.published().failures)
    assert both.shape == (9, 5) and both.loc["S4", ("HMC", "paper")] == 2.10


def three_runs(values, column):
    index = pd.MultiIndex.from_product([["HMC"], ["S1"], range(3)])
    return pd.DataFrame(values, index.rename(["method", "scenario", "run"]), column)


def test_the_weighted_ensemble_favours_the_best_fit():
    fits = three_runs(np.ones((3, 5)), ["MASE", "MAE", "RRMSE", "unconverged", "divergent"])
    fits["MASE"] = [5, 5, 1]
    quantiles = pd.concat({"beta": three_runs([1, 2, 9], [0.5])}, names=["quantity"])
    study = ode_study.Study(None, fits, quantiles, None)
    assert ode_tables.tabulate(study).quantiles.squeeze() == 9
    assert ode_tables.tabulate(study, weighted=False).quantiles.squeeze() == 2


def test_coverage_on_a_worked_example():
    quantiles = three_runs([[0, 1, 2], [1, 2, 6], [8, 9, 10]], [0.025, 0.5, 0.975])
    assert ode_tables.other_runs(quantiles).tolist() == [5.5, 5, 1.5]
    assert ode_tables.coverage(quantiles, 2).loc["HMC"].tolist() == pytest.approx([2 / 3, 3, 83])


def test_trends_are_counted_in_the_papers_own_tables():
    trends = ode_tables.trends(hunter_duggan.published())
    assert trends.loc["Nelder-Mead's MASE is below 1"].tolist() == [8, 9]  # "except for Scenario 3"
    assert trends.loc["HMC's MASE is above 1"].tolist() == [9, 9]
    assert trends.loc["Full isolation shortens the period"].tolist() == [6, 6]
    assert trends.loc["beta/gamma is highest at 80% vaccination"].tolist() == [6, 6]


def test_a_town_with_no_outbreaks_is_refused():
    with pytest.raises(ValueError, match="none of 1,000 outbreaks"):
        ode_study.run_study(Town(100, r0=0.01), 1, seed=1)


def test_an_effect_is_the_log_of_the_papers_own_ratio():
    effect = ode_tables.effects(hunter_duggan.published())
    by_hand = np.log([6.11 / 1.00, 9.92 / 1.03]).mean()  # S1 over S3, for each method
    assert effect["Full isolation shortens the period, 0% vaccinated"] == pytest.approx(by_hand)


def test_one_runs_effects_are_those_of_its_tables(resumed):
    study, _ = resumed
    (row,) = ode_tables.effects_by_run(study).to_numpy()
    assert row == pytest.approx(ode_tables.effects(ode_tables.tabulate(study)).to_numpy())


@pytest.mark.parametrize(
    ("ours", "theirs", "verdict"),
    [
        ([0.9, 1.0, 1.1], 1.5, "holds"),
        (np.log([9.97 / 9.96, 9.971 / 9.96, 9.972 / 9.96]), np.log(9.92 / 1.03), "much smaller"),
        ([0.9, 1.0, 1.1], 0.3, "much larger"),
        ([0.1, 1.0, 1.9], 1.0, "within noise"),
        ([1.0], 1.0, "within noise"),
        ([-0.9, -1.0, -1.1], 1.0, "reversed"),
        ([0.9, 1.0, 1.1], -0.1, "not in the paper's tables"),
    ],
)
def test_a_finding_holds_only_beyond_noise_and_at_a_like_size(ours, theirs, verdict):
    table = ode_tables.replication(pd.DataFrame({"x": ours}), pd.Series({"x": theirs}))
    assert table.verdict["x"] == verdict
