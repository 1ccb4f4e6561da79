"""No input makes a sampler hang, pass its budget or depend on where it runs."""

import warnings
from contextlib import suppress

import cloudpickle
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot as plt
from sampler_problems import ABC, OBSERVED, PRIOR, SAMPLERS, Noisy, redraw_only_the_step
from scipy import stats

import calver
from calver.methods.samplers.engine import kernels
from calver.methods.samplers.engine.distances import matches
from calver.methods.samplers.engine.generations import KERNELS
from calver.methods.samplers.engine.reporting import NoMatchError, ShortfallWarning
from calver.methods.samplers.engine.schedules import quantile_step
from calver.plots import samplers as plots

UNIT = {"x": stats.uniform()}


def noisy(theta, rng):
    return theta + 0.8 * rng.standard_normal(len(theta))


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_runs_that_give_nan_are_rejected_and_counted(sampler):
    failures = []

    def flaky(theta, rng):
        failures.append(rng.random() < 0.1)
        return noisy(theta, rng) * (np.nan if failures[-1] else 1)

    posterior = sampler(flaky, PRIOR, 3000)(OBSERVED, 1)
    assert posterior.info["failed_runs"] == sum(failures) > 200
    assert posterior.simulations_used == len(failures) <= 3000
    assert np.isfinite(posterior.info.get("history_tolerance", 0)).all()
    assert 1 < posterior.draws.mean() < 2.5


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_a_simulator_that_always_fails_is_named(sampler):
    with pytest.raises(NoMatchError, match="gave NaN.*check the simulator"):
        sampler(lambda theta, rng: [np.nan], PRIOR, 2000)(OBSERVED, 1)


def at_least_one(simulated, observed):
    return 1 + abs(simulated - observed)


def test_smc_stops_within_the_budget_when_the_tolerance_is_out_of_reach():
    for schedule in ("quantile", "geometric", [3, 2, 0.5]):
        simulator = Noisy()
        fit = calver.SMCABC(
            simulator, PRIOR, 1000, distance=at_least_one, tolerance=0.5, schedule=schedule
        )
        with pytest.warns(ShortfallWarning, match="short of 0.5: the budget is spent"):
            posterior = fit(OBSERVED, 1)
        assert posterior.simulations_used == simulator.runs <= 1000
        assert posterior.info["tolerance"] > 1 and len(posterior.draws) == 50


@pytest.mark.parametrize("sampler", [calver.RejectionABC, calver.MCMCABC])
def test_without_any_match_there_is_no_posterior(sampler):
    simulator = Noisy()
    with pytest.raises(NoMatchError, match="budget is spent.*tolerance 0.5"):
        sampler(simulator, PRIOR, 1000, distance=at_least_one, tolerance=0.5)(OBSERVED, 1)
    assert simulator.runs <= 1000


def test_too_few_particles_are_returned_with_a_warning():
    with pytest.warns(ShortfallWarning, match="of 500 particles"):
        posterior = calver.RejectionABC(Noisy(), PRIOR, 1000, tolerance=0.2, particles=500)([2], 1)
    assert 0 < len(posterior.draws) < 500


@pytest.mark.parametrize("schedule", ["quantile", "geometric"])
def test_counts_reach_tolerance_zero_and_the_exact_posterior(schedule):
    fit = calver.SMCABC(
        lambda theta, rng: rng.poisson(theta), PRIOR, 30_000, particles=400, schedule=schedule
    )
    posterior = fit([2], 1)
    assert posterior.info["tolerance"] == 0 and posterior.simulations_used < 30_000
    assert posterior.weights @ posterior.draws[:, 0] == pytest.approx(4 / 3, abs=0.15)


def test_a_tolerance_that_stops_falling_ends_with_the_last_full_generation():
    fit = calver.SMCABC(lambda theta, rng: 2 * rng.poisson(theta), PRIOR, 10**6, particles=200)
    posterior = fit([3], 1)
    assert posterior.info["stop_reason"] == "the tolerance stopped falling"
    assert posterior.info["tolerance"] == 1 and len(posterior.draws) == 200
    assert posterior.simulations_used < 5000


@pytest.mark.parametrize("kernel", KERNELS)
def test_priors_on_scales_far_apart(kernel):
    units = np.array([1e-7, 1e9])
    prior = {"small": stats.uniform(0, 1e-7), "large": stats.uniform(0, 1e9)}

    def simulator(theta, rng):
        return theta / units + 0.02 * rng.normal(size=2)

    fit = calver.SMCABC(simulator, prior, 2000, particles=50, kernel=kernel)
    assert fit([0.3, 0.7], 1).quantile(0.5) / units == pytest.approx([0.3, 0.7], abs=0.04)


def test_mixture_density_is_scipys_even_forty_widths_away():
    rng = np.random.default_rng(1)
    points, weights = rng.normal(size=(150, 3)), rng.dirichlet(np.full(150, 5))
    ahead = weights * (points[:, 0] > 0)
    mixture = kernels.perturb("local", points, weights, ahead)
    probes = np.vstack([rng.normal(size=(200, 3)), np.full(3, 200.0)])
    terms = []
    for parent, weight in zip(points, weights, strict=True):
        covariance = (ahead / ahead.sum() * (points - parent).T) @ (points - parent)
        terms.append(np.log(weight) + stats.multivariate_normal(parent, covariance).logpdf(probes))
    assert np.max(terms, axis=0)[-1] < -(40**2) / 2
    assert mixture.log_density(probes) == pytest.approx(np.logaddexp.reduce(terms))


@pytest.mark.parametrize("kernel", kernels.NAMES)
def test_each_kernel_draws_from_the_density_it_reports(kernel):
    rng = np.random.default_rng(1)
    points, weights = rng.normal(size=(400, 2)) @ [[1, 0.5], [0, 1]], rng.dirichlet(np.ones(400))
    mixture = kernels.perturb(kernel, points, weights, weights)
    inside = mixture.draw_inside(40_000, np.array([-1.0, 0.0]), np.array([1.0, 1.5]), rng)
    area = np.exp(-mixture.log_density(inside)).sum() / 40_000
    assert area == pytest.approx(3, rel=0.07)


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_the_simulator_is_never_called_outside_the_prior(sampler):
    def fussy(theta, rng):
        if not 0 <= theta[0] <= 1:
            raise AssertionError(f"called at {theta}")
        return theta + 0.02 * rng.normal()

    assert sampler(fussy, UNIT, 3000)([0.01], 1).quantile(0.5) < 0.04


def test_both_parent_and_step_are_redrawn_at_a_bound(monkeypatch):
    def mean():
        prior = {"x": stats.expon()}  # the data say nothing, so this is the posterior too
        fit = calver.SMCABC(
            Noisy(1e4), prior, 10**5, particles=4000, schedule=[4e4, 3e4], kernel="gaussian"
        )
        posterior = fit([0.0], 1)
        return posterior.weights @ posterior.draws[:, 0]

    assert mean() == pytest.approx(1, abs=0.04)
    redraw_only_the_step(monkeypatch)
    assert mean() < 0.96


def test_a_region_that_no_proposal_can_enter_stops_the_run():
    class Points:
        def sample(self, n, seed):
            return np.random.default_rng(seed).random((n, 1))

        def non_implausible(self, theta):
            return np.zeros(len(theta), dtype=bool)

    with pytest.warns(ShortfallWarning, match="almost no proposal"):
        assert calver.SMCABC(Noisy(), UNIT, 1000, region=Points())([0.5], 1).simulations_used == 50


def test_bisection_keeps_the_asked_share_and_respects_floors():
    errors = np.abs(np.random.default_rng(1).normal(size=(2000, 18))) * np.logspace(-3, 3, 18)
    previous, floor = errors.max(axis=0), np.zeros(18)
    floor[0] = previous[0]
    tolerance = quantile_step(errors, previous, floor, 0.5)
    assert matches(errors, tolerance).mean() == pytest.approx(0.5, abs=0.002)
    assert tolerance[0] == floor[0] and (tolerance[1:] < previous[1:]).all()
    tied = np.array([[1.0, 1.0]] * 8 + [[0.0, 1.0]] * 2)
    assert quantile_step(tied, np.ones(2), np.zeros(2), 0.5).tolist() == [0, 1]


AWKWARD = {
    "constant": lambda theta, rng: np.ones(2),
    "deterministic": lambda theta, rng: theta[[0, -1]],
    "mostly nan": lambda theta, rng: rng.normal(size=2) * (1 if rng.random() < 0.05 else np.nan),
    "huge": lambda theta, rng: rng.choice([1e200, np.inf, 1.0], 2),
    "binary": lambda theta, rng: rng.random(2) < 0.5,
}
MARGINALS = [stats.uniform(), stats.cauchy(), stats.beta(0.02, 0.02), stats.randint(3, 4)]


@settings(derandomize=True, deadline=None, max_examples=80)
@given(
    sampler=st.sampled_from(SAMPLERS),
    kind=st.sampled_from(list(AWKWARD)),
    marginals=st.lists(st.sampled_from(MARGINALS), min_size=1, max_size=4),
    budget=st.integers(110, 600),
    options=st.fixed_dictionaries(
        {
            "distance": st.sampled_from(["euclidean", "wmape", "union"]),
            "tolerance": st.sampled_from([None, 0, 0.3, np.inf]),
            "discrepancy": st.sampled_from(["uniform", "gaussian"]),
        }
    ),
)
def test_awkward_problems_end_within_the_budget(sampler, kind, marginals, budget, options):
    runs = []

    def simulator(theta, rng):
        runs.append(theta)
        return AWKWARD[kind](theta, rng)

    prior = {f"x{j}": marginal for j, marginal in enumerate(marginals)}
    fit = sampler(
        simulator, prior, budget, **options if sampler in ABC else {"replicates": 4, "chains": 1}
    )
    with warnings.catch_warnings(action="error"), suppress(NoMatchError):
        warnings.simplefilter("ignore", calver.CalverWarning)
        posterior = fit([0.5, 0.5], 1)
        assert posterior.simulations_used == len(runs) and posterior.info["stop_reason"]
    assert len(runs) <= budget


def same(a, b):
    return np.array_equal(a.draws, b.draws) and np.array_equal(a.weights, b.weights)


@pytest.fixture(scope="module")
def dask():
    distributed = pytest.importorskip("distributed")
    with distributed.Client(processes=False, n_workers=2, dashboard_address=None) as client:
        yield client


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_workers_and_dask_give_the_result_of_one_thread(sampler, dask):
    def plain(theta, rng):
        return theta + rng.standard_normal(1)

    def fit(simulator, seed=1, **where):
        size = {"replicates": 10, "chains": 2} if sampler not in (ABC[0], ABC[2]) else {}
        return sampler(simulator, PRIOR, 430, **size, **where)(OBSERVED, seed)

    alone = fit(plain)
    assert same(alone, fit(plain, workers=2)) and same(alone, fit(plain, executor=dask))
    assert same(fit(Noisy(), workers=1), fit(Noisy(), workers=2))
    assert not same(alone, fit(plain, seed=2))


class Interruptible:
    """A cache key leaves out a class's dunder attributes, so the counter is one."""

    __left__ = 0

    def __call__(self, theta, rng):
        type(self).__left__ -= 1
        if type(self).__left__ < 0:
            raise KeyboardInterrupt
        return noisy(theta, rng)


def test_an_interrupted_run_resumes_mid_generation(tmp_path):
    fit = calver.SMCABC(Interruptible(), PRIOR, 1000, cache=tmp_path)
    Interruptible.__left__ = 700
    with pytest.raises(KeyboardInterrupt):
        fit(OBSERVED, 1)
    Interruptible.__left__ = 330
    assert same(fit(OBSERVED, 1), calver.SMCABC(noisy, PRIOR, 1000)(OBSERVED, 1))
    with pytest.raises(KeyboardInterrupt):  # other data share nothing
        fit(OBSERVED + 1, 1)


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_the_agent_model(sampler):
    model = calver.paper_model("one")
    summary, budget = (calver.cumulative, 300) if sampler in ABC else (calver.binned, 1700)
    fit = cloudpickle.loads(cloudpickle.dumps(sampler(model, model.prior, budget, summary=summary)))
    posterior = fit(model([0.02], 1), 1)
    assert fit.releases_gil and not sampler(noisy, PRIOR).releases_gil
    assert posterior.quantile(0.5) > 0.012 and "history_outputs" not in posterior.info


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_a_sampler_prints_the_settings_that_were_changed(sampler):
    name = sampler.__name__
    assert repr(sampler(noisy, PRIOR, 10_000)) == f"{name}(simulator=noisy, prior=Prior(x))"
    changed = sampler(Noisy(), PRIOR, 5000, summary=np.sum, on_error="fail")
    assert repr(changed) == (
        f"{name}(simulator=Noisy, prior=Prior(x), budget=5000, summary=sum, on_error='fail')"
    )


def test_small_integers_do_not_wrap_around():
    fit = calver.RejectionABC(lambda theta, rng: np.full(4, -100, np.int8), UNIT, 10)
    assert fit(np.full(4, 100, np.int8), 1).info["tolerance"] == 400


def test_the_history_is_saved_and_plotted(tmp_path):
    calver.SMCABC(Noisy(), PRIOR, 2000, generations=3)(OBSERVED, 1).save(tmp_path / "fit.npz")
    posterior = calver.Posterior.load(tmp_path / "fit.npz")
    assert posterior.info["history_outputs"].shape == (3, 100, 1)
    assert posterior.info["stop_reason"] == "the last generation is done"
    drawn = plots.history(posterior)[0].lines[0].get_ydata()
    assert np.array_equal(drawn, posterior.info["history_tolerance"])
    assert len(plots.generations(posterior)[0].lines[0].get_ydata()) == 3
    plt.close("all")


@pytest.mark.parametrize(
    ("sampler", "options", "data", "message"),
    [
        (calver.SMCABC, {"budget": 10, "particles": 50}, [1], "exceed the budget"),
        (calver.SMCABC, {"budget": 10**13, "particles": 10**12}, [1], "GB of memory"),
        (calver.SMCABC, {"kernel": "box"}, [1], "unknown kernel 'box'"),
        (calver.SMCABC, {"schedule": [1, 2]}, [1], "must fall"),
        (calver.SMCABC, {"tolerance": [2, 1]}, [1], "schedule="),
        (calver.SMCABC, {"tolerance": np.nan}, [1], "0 or more"),
        (calver.SMCABC, {"region": "box"}, [1], "non_implausible"),
        (calver.SMCABC, {}, [np.nan], "only NaN or missing"),
        (calver.SMCABC, {}, [1, 2], "shape"),
        (calver.SMCABC, {"distance": "wmape"}, [0], "which is 0"),
        (calver.SMCABC, {"distance": lambda a, b: a - b}, [1], "0 or more"),
        (calver.RejectionABC, {"keep": 0.1, "tolerance": 1}, [1], "replaces tolerance"),
        (calver.RejectionABC, {"distance": "intersection"}, [1, 2], "no single ranking"),
        (calver.RejectionABC, {"adjust": True}, np.ones(600), "shorter summary"),
        (calver.MCMCABC, {"budget": 50}, [1], "budget of at least"),
        (calver.MCMCABC, {"budget": 1e4}, [1], "whole number"),
        (calver.SyntheticLikelihood, {"replicates": 3}, [1, 2], "at least 4"),
    ],
)
def test_bad_input_is_named(sampler, options, data, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sampler(noisy, PRIOR, **options)(data, 1)
