"""Priors, runs, data and draws in every ordinary form: read rightly, or refused by name."""

from contextlib import suppress
from functools import cache
from types import SimpleNamespace

import arviz
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from weekly import (
    COUNTS,
    METHODS,
    PRIOR,
    SAMPLERS,
    assert_near,
    exact,
    exact_fit,
    heard,
    method,
    moments,
    week,
)

import calver

TWO = {"cases": stats.gamma(2, scale=5), "deaths": stats.gamma(2, scale=5)}
DEATHS = np.array([2, 1, 4, 3, 2, 0, 3])


def as_dict(theta, rng):
    return {"cases": rng.poisson(theta[0], 7), "deaths": rng.poisson(theta[1], 7)}


def as_frame(theta, rng):
    return pd.DataFrame(as_dict(theta, rng))


def totals(run):
    return [run["cases"].sum(), run["deaths"].sum()]


@cache
def method_for_totals(name):
    settings = {"grid": [40, 4]} if name.startswith("Empirical") else {}  # deaths are not checked
    return method(name, as_dict, TWO, budget=3000, summary=totals, **settings)


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize("form", [dict, pd.DataFrame])
def test_observed_series_are_matched_by_name(name, form):
    fit = method_for_totals(name)
    in_order = fit(form({"cases": COUNTS, "deaths": DEATHS}), 1)
    swapped = fit(form({"deaths": DEATHS, "cases": COUNTS}), 1)
    assert np.array_equal(in_order.draws, swapped.draws)
    assert moments(swapped)[0] == pytest.approx(exact().mean(), abs=1.5)
    with pytest.raises(ValueError, match="lacks deaths"):
        fit(form({"cases": COUNTS, "recovered": DEATHS}), 1)


@pytest.mark.parametrize("name", ["RankABC", "SMCABC"])
def test_a_table_of_runs_needs_no_summary_and_keeps_its_names(name):
    fit = method(name, as_frame, TWO, budget=600)
    table = pd.DataFrame({"cases": COUNTS, "deaths": DEATHS})
    assert np.array_equal(fit(table, 1).draws, fit(table[["deaths", "cases"]], 1).draws)


def test_named_data_for_a_simulator_without_names_bring_a_warning():
    fit = method("SMCABC", lambda theta, rng: rng.poisson(theta, (7, 2)), TWO, budget=600)
    with pytest.warns(calver.CalverWarning, match="deaths, cases are read in that order"):
        fit(pd.DataFrame({"deaths": DEATHS, "cases": COUNTS}), 1)


def test_saved_runs_keep_their_names(tmp_path):
    calver.simulate(as_frame, TWO, 200, seed=1).save(tmp_path / "runs.npz")
    fit = calver.RankABC(calver.Simulations.load(tmp_path / "runs.npz"), centroid=0.1)
    table = pd.DataFrame({"cases": COUNTS, "deaths": DEATHS})
    assert np.array_equal(fit(table.to_numpy(), 1).draws, fit(table.iloc[:, ::-1], 1).draws)


def test_a_region_is_matched_by_name():
    def noisy(theta, rng):
        return rng.normal(theta, 0.03)

    box = {"a": stats.uniform(), "b": stats.uniform()}
    match = calver.history_match(noisy, box, [0.2, 0.7], seed=1, waves=1)
    fit = calver.SMCABC(
        lambda theta, rng: noisy(theta[::-1], rng), dict(reversed(box.items())), 4000, region=match
    )
    posterior = fit([0.2, 0.7], 1)
    assert posterior.names == ["b", "a"]
    assert_near(posterior, stats.norm(0.7, 0.03))
    with pytest.raises(ValueError, match="region"):
        calver.SMCABC(noisy, {"a": box["a"], "c": box["b"]}, region=match)


def test_a_model_with_its_own_prior_gets_theta_in_its_own_order():
    model = calver.paper_model("one")
    runs = calver.simulate(model, dict(reversed(model.prior.items())), 20, seed=1)
    table = pd.DataFrame(runs.theta, columns=runs.names)
    assert np.array_equal(runs.data, calver.simulate_at(model, runs.theta[:, ::-1], seed=1))
    assert np.array_equal(runs.data, calver.simulate_at(model, table, seed=1))


def two_months(theta, rng):
    return rng.poisson(theta[0], 60)


@pytest.mark.parametrize("name", METHODS)
def test_raw_shapes_are_compared_before_any_summary(name):
    with pytest.raises(ValueError, match=r"shape \(30,\) and a run has shape \(60,\)"):
        method(name, two_months, budget=600, summary=calver.binned)(np.full(30, 10), 1)


def test_history_matching_compares_raw_shapes_too():
    with pytest.raises(ValueError, match=r"shape \(30,\) and a run has shape \(60,\)"):
        calver.history_match(two_months, PRIOR, np.full(30, 10), summary=calver.binned, seed=1)


@pytest.mark.parametrize("name", METHODS)
def test_functions_that_write_to_their_arguments_change_nothing(name):
    def careless_simulator(theta, rng):
        run = rng.poisson(theta[0], 7).astype(float)
        theta *= 0
        return run

    def careless_summary(series):
        series /= 10
        return series.sum()

    observed = COUNTS.astype(float)
    fit = method(name, careless_simulator, summary=careless_summary)
    first, second = fit(observed, 1), fit(observed, 1)
    assert np.array_equal(observed, COUNTS) and np.array_equal(first.draws, second.draws)
    assert_near(first, exact())


def test_training_and_test_sets_stay_as_they_were():
    def halve(series):
        series //= 2
        return series

    def careless_fit(data, seed):
        draws = exact_fit(data, seed)
        data[:] = 0
        return draws

    runs = calver.simulate(week, PRIOR, 200, seed=1)
    before = runs.data.copy()
    calver.RankABC(runs, halve)(runs.data[0], 1)
    calver.LearnedABC(runs, summary=halve, seed=1)(runs.data[0])
    calver.sbc(careless_fit, runs, seed=1, quantities={"q": lambda t, y: t[:, 0] + halve(y)[0]})
    assert np.array_equal(runs.data, before)


@pytest.mark.parametrize("name", SAMPLERS)
def test_runs_of_unequal_length_work_with_a_summary(name):
    def onsets(theta, rng):
        return rng.random(rng.poisson(7 * theta[0]))

    assert_near(method(name, onsets, summary=len)(np.linspace(0, 1, COUNTS.sum()), 1), exact())
    with pytest.raises(ValueError, match="shape"):
        method(name, onsets)(np.linspace(0, 1, COUNTS.sum()), 1)


@pytest.mark.parametrize("name", METHODS)
def test_a_summary_may_need_integers(name):
    def total(series):
        return np.bincount(series) @ np.arange(series.max() + 1)

    assert_near(method(name, week, summary=total)(COUNTS.astype(float), 1), exact())


@pytest.mark.parametrize(
    ("new", "old"),
    [
        (stats.Normal(mu=3, sigma=2), stats.norm(3, 2)),
        (stats.Uniform(a=1, b=4), stats.uniform(1, 3)),
        (stats.exp(stats.Normal()), stats.lognorm(1)),
        (stats.truncate(stats.Normal(), 0, 2), stats.truncnorm(0, 2)),
        (5 * stats.make_distribution(stats.gamma)(a=2), stats.gamma(2, scale=5)),
    ],
)
def test_scipys_newer_distributions_are_priors(new, old):
    def fit(marginal):
        return calver.SMCABC(lambda theta, rng: rng.normal(theta), {"x": marginal}, 600)([1.5], 1)

    assert np.allclose(fit(new).draws, fit(old).draws)
    assert np.allclose(fit(new).weights, fit(old).weights)


@pytest.mark.parametrize("name", METHODS)
def test_a_bare_number_is_a_fixed_parameter(name):
    def simulator(theta, rng):
        return rng.poisson(theta[0] * theta[1], 7)

    settings = {"grid": [40]} if name.startswith("Empirical") else {}
    posterior = method(name, simulator, {"share": 0.5} | PRIOR, summary=np.sum, **settings)(
        COUNTS, 1
    )
    assert np.all(posterior.draws[:, 0] == 0.5) and np.all(posterior.sample(9, 1)[:, 0] == 0.5)
    assert_near(posterior, stats.gamma(2 + COUNTS.sum(), scale=1 / 3.7), column=1)


def test_sbc_and_files_take_a_fixed_parameter(tmp_path):
    calver.simulate(week, PRIOR | {"days": 7}, 200, seed=1).save(tmp_path / "test.npz")
    test = calver.Simulations.load(tmp_path / "test.npz")
    assert calver.sbc(exact_fit, test, seed=1, alpha=0.001).passed
    assert not calver.sbc(lambda data, seed: 1.2 * exact_fit(data, seed), test, seed=1).passed


def inference_data(variables):
    if int(arviz.__version__.split(".")[0]) < 1:
        return arviz.from_dict(posterior=variables)
    return arviz.from_dict({"posterior": variables})


FORMS = {
    "table": lambda z: pd.DataFrame({"z[1]": z[:, 1], "lp": 0.0, "z[0]": z[:, 0]}),
    "dict": lambda z: {"z[1]": z[:, 1], "z[0]": z[:, 0]},
    "vector": lambda z: {"z": z},
    "arviz": lambda z: inference_data({"z": z[None]}),
    "extract": lambda z: arviz.extract(inference_data({"z": z[None], "lp": z[None, :, 0]})),
    "posterior": lambda z: calver.Posterior(["z[1]", "z[0]"], z[None, :, ::-1]),
}


@pytest.mark.parametrize("form", FORMS)
def test_draws_are_matched_by_name(form):
    prior = {"z[0]": stats.norm(0, 1), "z[1]": stats.norm(10, 1)}
    test = calver.simulate(lambda theta, rng: rng.normal(theta), prior, 20, seed=1)
    draws = np.random.default_rng(1).normal((test.data[:, None] + [0, 10]) / 2, 0.7, (20, 50, 2))
    report = calver.sbc([FORMS[form](z) for z in draws], test, seed=1)
    assert report.ranks.equals(calver.sbc(draws, test, seed=1).ranks)


def test_draws_under_other_names_are_refused():
    test = calver.simulate(as_dict, TWO, 5, seed=1)
    with pytest.raises(ValueError, match="deaths"):
        calver.sbc([pd.DataFrame({"cases": [1, 2], "dead": [3, 4]})] * 5, test, seed=1)


def test_awkward_names_survive_arviz():
    names, draws = ["1/gamma", "draw", "chain"], np.random.default_rng(1).normal(size=(2, 50, 3))
    posterior = calver.Posterior(names, draws)
    back = calver.Posterior.from_arviz(posterior.to_arviz())
    assert back.names == names and np.array_equal(back.chains, draws)
    assert list(posterior.summary().index) == names


def test_theta_that_does_not_follow_the_prior_brings_a_warning():
    rng, data = np.random.default_rng(1), np.zeros((500, 1))
    with pytest.warns(calver.CalverWarning, match="distribution of rate is not its prior"):
        calver.Simulations(PRIOR, rng.uniform(0, 30, 500), data)
    ordered = np.sort(TWO["cases"].rvs((500, 2), random_state=rng), axis=0)
    with pytest.warns(calver.CalverWarning, match="cases and deaths are correlated"):
        calver.Simulations(TWO, ordered, data)
    mixed = TWO | {"n": stats.poisson(2)}
    with heard() as said:
        for _ in range(100):
            theta = np.transpose([p.rvs(500, random_state=rng) for p in mixed.values()])
            calver.Simulations(mixed, theta, data)
    assert not said


def test_an_output_that_never_varied_cannot_mislead_a_regression():
    fit = method("LearnedABC", lambda theta, rng: np.append(1, week(theta, rng)))
    with pytest.warns(calver.CalverWarning, match=r"data\[0\] is 1 in every training run"):
        assert_near(fit(np.append(2, COUNTS)), exact())


@pytest.mark.parametrize("name", ["RankABC", "LearnedABC"])
def test_test_sets_that_were_trained_on_are_refused(name):
    fit, test = method(name, week, budget=300, seed=7), calver.simulate(week, PRIOR, 50, seed=7)
    for wrapped in (fit, lambda data, seed: fit(data, seed)):
        with pytest.raises(ValueError, match="50 of the 50 test sets overlap"):
            calver.sbc(wrapped, test, seed=1)
    assert calver.sbc(fit, calver.simulate(week, PRIOR, 50, seed=8), seed=1).size == 50


def test_overlap_with_a_users_own_training_runs_brings_a_warning():
    train = calver.simulate(week, PRIOR, 300, seed=7)

    def nearest(data, seed):
        return train.theta[np.argsort(np.abs(train.data - data).sum(axis=1))[:20]]

    with pytest.warns(calver.CalverWarning, match="overlap"):
        calver.sbc(nearest, calver.simulate(week, PRIOR, 50, seed=7), seed=1)


def own_generator(theta, rng):
    return np.random.default_rng(0).poisson(theta[0], 7)


@pytest.mark.parametrize("name", METHODS)
def test_a_simulator_that_ignores_rng_brings_a_warning(name):
    with pytest.warns(calver.CalverWarning, match="never drew from rng"), suppress(ValueError):
        method(name, own_generator, budget=600)(COUNTS, 1)


@pytest.mark.parametrize("workers", [1, 2])
def test_a_generator_from_outside_brings_a_warning(workers):
    outer = np.random.default_rng(0)
    for simulator in (
        lambda theta, rng: outer.poisson(theta[0], 7),
        lambda theta, rng: week(theta, rng) + outer.random(),
        lambda theta, rng: week(theta, rng) + stats.norm.rvs(),
    ):
        with pytest.warns(calver.CalverWarning, match="rng"):
            calver.simulate(simulator, PRIOR, 200, seed=1, workers=workers)


def test_right_uses_of_rng_and_deterministic_simulators_bring_none():
    def declared(theta, rng):
        return own_generator(theta, rng)

    def system(t, y):
        return -y

    def solved(theta, rng):
        return integrate.solve_ivp(system, (0, 2), theta, t_eval=settings.sample_times).y[0]

    settings = SimpleNamespace(sample_times=[1, 2])
    declared.deterministic = True
    with heard() as said:
        for simulator in (
            declared,
            solved,
            lambda theta, rng: theta * len(("system", "integrand")),
            lambda theta, rng: np.exp(-theta[0] * np.arange(5)),
            lambda theta, rng: np.random.default_rng(rng.integers(2**32)).random(3),
            lambda theta, rng: rng.spawn(1)[0].random(3),
            lambda theta, rng: stats.poisson.rvs(theta[0], size=3, random_state=rng),
        ):
            calver.simulate(simulator, PRIOR, 100, seed=1)
    assert not said
