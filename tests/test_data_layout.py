"""What the data are: stated or inferred once, carried by the runs, and used by the features."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from layout_problems import GUESSED, PRIOR, PROBLEMS, line_list, regions
from scipy import stats
from weekly import assert_near, heard, week

import calver
from calver import DataLayout, Simulations
from calver.core.features import Features


def axes(runs):
    return runs.layout.time_axis, runs.layout.row_axis


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_axes_are_inferred_in_either_order(name):
    simulator, time_axis = PROBLEMS[name]
    runs = calver.simulate(simulator, PRIOR, 100, seed=1)
    turned = Simulations(PRIOR, runs.theta, [run.T for run in runs.data])
    assert axes(runs) == (time_axis, None)
    assert axes(turned) == (runs.data.ndim - 2 - time_axis, None)
    assert (runs.layout.source == "guessed") == (name in GUESSED)


def test_rows_with_parameters_of_their_own_are_never_sorted():
    """They behave as a line list's do. Sorted, they would hide that a method ignores them."""

    def cases_and_deaths(theta, rng):
        cases = rng.poisson(theta)
        return np.column_stack([cases, rng.binomial(cases, 0.3)])

    prior = {f"rate {k}": stats.uniform(10, 90) for k in range(8)}
    test = calver.simulate(cases_and_deaths, prior, 300, seed=1)
    assert test.layout.source == "guessed" and test.layout.row_axis is None
    ignoring = np.random.default_rng(2).uniform(10, 100, (300, 50, 8))
    assert calver.sbc(ignoring, test, seed=3).faults[0].kind == "ignores the data"


def test_failed_runs_and_gaps_do_not_hide_the_time_axis():
    def patchy(theta, rng):
        run = np.where(rng.random((40, 30)) < 0.1, np.nan, regions(theta, rng))
        return run.T if rng.random() < 0.2 else np.nan

    assert axes(calver.simulate(patchy, PRIOR, 300, seed=1)) == (0, None)


@pytest.mark.parametrize(
    ("simulator", "time_axis"),
    [
        (lambda theta, rng: rng.normal(theta[0]), None),
        (week, None),
        (lambda theta, rng: rng.poisson(theta[0], (1, 20)), 1),
        (lambda theta, rng: pd.Series(rng.poisson(theta[0], 9), list("abcdefghi")), None),
        (lambda theta, rng: pd.DataFrame(rng.poisson(theta[0], (8, 9)), None, [*"abcdefghi"]), 0),
        (lambda theta, rng: dict(zip("abcdefghi", rng.poisson(9, (9, 8)), strict=True)), 1),
    ],
)
def test_names_and_short_vectors_are_not_time(simulator, time_axis):
    assert axes(calver.simulate(simulator, PRIOR, 40, seed=1)) == (time_axis, None)


def test_a_stated_layout_wins_and_goes_with_every_part_and_file(tmp_path):
    runs = calver.simulate(regions, PRIOR, 30, seed=1, layout=DataLayout(time_axis=-2))
    runs.save(tmp_path / "runs.npz")
    assert runs.layout == DataLayout(0, shape=(40, 30)) and runs.layout.source == "stated"
    assert runs[:2].layout == Simulations.load(tmp_path / "runs.npz").layout == runs.layout

    inferred = calver.simulate(lambda theta, rng: regions(theta, rng).T, PRIOR, 30, seed=1)
    inferred[:2].save(tmp_path / "few.npz")  # too few to infer anything from
    assert Simulations.load(tmp_path / "few.npz").layout == inferred.layout
    assert repr(inferred.layout) == "DataLayout(shape (30, 40); axis 0 is time; inferred)"


@pytest.mark.filterwarnings("ignore::calver.CalverWarning")
def test_a_neural_fit_of_version_2_gives_the_posterior_that_it_gave():
    """300 household studies under a correlated prior, with one's quartiles when it was saved."""
    folder = Path(__file__).parent / "fixtures" / "format-2"
    then = np.load(folder / "neural-fit-answer.npz")
    fit = calver.NeuralFit.load(folder / "neural-fit.npz")
    assert fit.prior.dependent == ["a", "b"] and axes(fit.train) == (None, 0)
    now = fit(then["data"][::-1], seed=1).quantile([0.25, 0.5, 0.75])
    np.testing.assert_allclose(now, then["quartiles"], rtol=1e-3)


def test_replaced_data_get_a_new_layout():
    runs = calver.simulate(regions, PRIOR, 30, seed=1)
    runs.data = runs.data[:, 0]
    assert runs.layout.shape == (30,) and axes(runs) == (0, None)


@pytest.mark.filterwarnings("ignore::calver.CalverWarning")
def test_stated_names_match_the_observed_columns():
    layout = DataLayout(names=["a", "b"])
    runs = calver.simulate(lambda t, rng: rng.poisson(t, (9, 2)), PRIOR, 200, seed=1, layout=layout)
    fit = calver.RankABC(runs, centroid=0.05)
    table = pd.DataFrame({"b": [3] * 9, "a": [15] * 9})
    assert np.array_equal(fit(table, 1).draws, fit([[15, 3]] * 9, 1).draws)


@pytest.mark.parametrize(
    ("layout", "message"),
    [
        (lambda: DataLayout(time_axis=2), r"time_axis is 2, but one data set has shape \(40, 30\)"),
        (lambda: DataLayout(time_axis="days"), "time_axis must be a whole number"),
        (lambda: DataLayout(time_axis=1, row_axis=-1), "cannot be both"),
        (lambda: DataLayout(shape=(30, 40)), r"the layout has shape \(30, 40\)"),
        (lambda: DataLayout(names=["a", "b"]), "2 names do not suit"),
        (lambda: DataLayout(names=np.arange(40)), "a list of different texts"),
        (lambda: DataLayout(names=["a"] * 40), "a list of different texts"),
        (lambda: {"time_axis": 1}, "must be a calver.DataLayout"),
    ],
)
def test_a_wrong_layout_is_refused_before_a_second_run(layout, message):
    made = []

    def counted(theta, rng):
        made.append(theta)
        return regions(theta, rng)

    with pytest.raises((TypeError, ValueError), match=message):
        calver.simulate(counted, PRIOR, 1000, seed=1, layout=layout())
    assert len(made) <= 1


def test_the_axis_of_a_dicts_entries_cannot_be_time():
    def named(theta, rng):
        return {"cases": week(theta, rng), "deaths": week(theta, rng)}

    with pytest.raises(ValueError, match="axis 0 holds its named entries"):
        calver.simulate(named, PRIOR, 10, seed=1, layout=DataLayout(time_axis=0))


def test_a_guess_brings_a_warning_whose_advice_ends_it():
    def replicates(theta, rng):
        """Ten like regions with a change of rate, or two groups of regions over ten like days."""
        return rng.poisson(np.repeat(theta, 6)[:, None], (12, 10))

    for layout, warned in ((None, True), (DataLayout(time_axis=1), False)):
        with heard() as said:
            calver.NeuralFit(calver.simulate(replicates, PRIOR, 100, seed=1, layout=layout), seed=1)
        assert any("which axis is time" in text for text in said) == warned


def test_features_ignore_the_order_of_rows_but_not_their_pairing():
    runs = calver.simulate(line_list, PRIOR, 100, seed=1, layout=DataLayout(row_axis=0))
    features = Features.learn(runs.data, runs.layout)
    order = np.random.default_rng(1).permutation(100)
    unpaired = np.stack([runs.data[:, :, 0], runs.data[:, order, 1]], axis=-1)
    usual = features(runs.data).standardised
    assert np.array_equal(features(runs.data[:, order]).standardised, usual)
    assert not np.allclose(features(unpaired).standardised, usual)


@pytest.mark.filterwarnings("ignore::calver.CalverWarning")
def test_a_region_with_its_own_rate_is_found_among_more_regions_than_days():
    """Its 30 counts alone inform that rate, so the exact posterior is a gamma."""
    data = regions([10, 10], np.random.default_rng(2)).T
    exact = stats.gamma(2 + data[:, 19].sum(), scale=1 / 30.2)
    runs = calver.simulate(lambda theta, rng: regions(theta, rng).T, PRIOR, 2000, seed=1)
    assert_near(calver.NeuralFit(runs, seed=3)(data, 4), exact)

    mistaken = Simulations(PRIOR, runs.theta, runs.data, layout=DataLayout(time_axis=1))
    with pytest.raises(AssertionError):
        assert_near(calver.NeuralFit(mistaken, seed=3)(data, 4), exact)
