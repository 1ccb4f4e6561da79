"""ParticleMCMC against the posterior that a Kalman filter gives on a grid."""

from functools import cache

import numpy as np
import pytest
from scipy import stats
from state_space_problems import TIMES, drifting_level, kalman, level_data, small_sir

import calver
from calver.methods.exact import particle_mcmc


@cache
def fitted():
    return calver.ParticleMCMC(drifting_level())(level_data(), seed=1)


def quick(**settings):
    return calver.ParticleMCMC(drifting_level(), **{"effective_size": 50} | settings)


def errors(posterior, data):
    """The worst error of a mean, in exact sds, and of an sd, as a share."""
    levels = (np.arange(400) + 0.5) / 400
    grid = np.meshgrid(*(marginal.ppf(levels) for marginal in drifting_level().prior.values()))
    weights = np.exp(kalman(*grid, data)[0])
    exact = calver.Posterior(
        posterior.names, np.stack(grid, -1).reshape(-1, 2), weights=weights.ravel()
    ).summary()
    found = posterior.summary()
    shift = (found["mean"] - exact["mean"]) / exact["sd"]
    return shift.abs().max(), (found["sd"] / exact["sd"] - 1).abs().max()


def test_the_posterior_is_exact():
    shift, width = errors(fitted(), level_data())
    assert shift < 0.15
    assert width < 0.15


def test_it_is_exact_with_a_noisy_likelihood_too():
    posterior = quick(particles=5, effective_size=1000)(level_data(), seed=1)
    assert posterior.info["log_likelihood_variance"] > 1
    assert max(errors(posterior, level_data())) < 0.15


def test_that_test_sees_a_fit_to_part_of_the_data():
    part = level_data()
    part[5:] = np.nan
    assert max(errors(fitted(), part)) > 0.15


def test_arviz_reads_the_chains():
    data = fitted().to_arviz()
    assert data.posterior["drift"].shape == fitted().chains.shape[:2]
    assert len(fitted().chains) == 4
    assert fitted().summary()["r_hat"].max() < 1.02
    assert fitted().summary()["ess_bulk"].min() > 700


def test_sharper_data_get_more_particles():
    jumpy = level_data()
    jumpy[3] += 9
    posterior = quick()(jumpy, seed=1)
    assert posterior.info["particles"] > fitted().info["particles"]
    assert posterior.info["log_likelihood_variance"] < 1.5


def test_points_where_the_filter_is_noisier_get_more_particles(monkeypatch):
    """The level has to jump, which few particles do if the volatility is low."""
    filter_once = particle_mcmc.filter_once
    calls = []

    def recorded(model, series, particles, theta, seed):
        calls.append((particles, theta[1]))
        return filter_once(model, series, particles, theta, seed)

    monkeypatch.setattr(particle_mcmc, "filter_once", recorded)
    jumpy = level_data()
    jumpy[3] += 9
    quick(particles=100, workers=1)(jumpy, seed=1)
    particles, volatility = np.array(calls[-400:]).T
    assert particles.min() == 100
    assert volatility[particles > 100].mean() < volatility[particles == 100].mean()


def test_threads_do_not_change_the_result():
    one, three = (quick(particles=700, workers=k)(level_data(), seed=2) for k in (1, 3))
    assert (one.chains == three.chains).all()


@pytest.mark.parametrize(
    ("settings", "advice", "followed"),
    [
        ({"max_draws": 30, "effective_size": 200}, "raise max_draws", {"max_draws": 3000}),
        ({"max_draws": 300, "particles": 2}, "raise particles", {"particles": 100}),
    ],
)
def test_short_chains_warn_and_the_advice_helps(settings, advice, followed, recwarn):
    settings = {"effective_size": 100} | settings
    with pytest.warns(calver.CalverWarning, match=advice):
        quick(**settings)(level_data(), seed=1)
    quick(**settings | followed)(level_data(), seed=1)
    assert not recwarn


def test_a_parameter_that_the_data_ignore_never_reaches_its_bound():
    """At a share of exactly 1, the model's log density is NaN."""
    posterior = calver.ParticleMCMC(small_sir(), effective_size=5000)([np.nan] * 5 + [0], seed=1)
    assert posterior.summary()["sd"]["reported"] == pytest.approx(stats.beta(4, 3).std(), rel=0.1)


def test_data_far_in_the_priors_tail_are_warned_of():
    steep = 300 * np.column_stack([TIMES, TIMES])
    with pytest.warns(calver.CalverWarning) as caught:
        quick(particles=20, max_draws=200)(steep, seed=1)
    assert any("prior's tail" in str(warning.message) for warning in caught)


def test_impossible_data_are_refused_by_the_observation():
    with pytest.raises(ValueError, match=r"observation 4 \(time 5, value 11"):
        calver.ParticleMCMC(small_sir())([1, 1, 0, 0, 11, 0], seed=1)


@pytest.mark.parametrize("on_disk", [False, True])
def test_an_interrupted_fit_goes_on_to_the_same_result(on_disk, monkeypatch, tmp_path):
    filter_once = particle_mcmc.filter_once
    calls = []
    stop_at = None

    def counted(*arguments):
        calls.append(1)
        if len(calls) == stop_at:
            raise KeyboardInterrupt
        return filter_once(*arguments)

    monkeypatch.setattr(particle_mcmc, "filter_once", counted)
    whole = quick()(level_data(), seed=3)
    total = len(calls)

    fit = quick(cache=tmp_path if on_disk else None)
    stop_at = 2 * total - 100
    with pytest.raises(KeyboardInterrupt, match="seed=3"):
        fit(level_data(), seed=3)
    if on_disk:
        particle_mcmc._unfinished.clear()
    assert (fit(level_data(), seed=3).chains == whole.chains).all()
    assert len(calls) == 2 * total + 1


def test_stored_work_is_not_used_for_other_data(tmp_path):
    quick(cache=tmp_path)(level_data(), seed=3)
    fits = [quick(cache=folder)(level_data() + 1, seed=3) for folder in (tmp_path, None)]
    assert (fits[0].chains == fits[1].chains).all()


@pytest.mark.parametrize(
    ("model", "settings", "message"),
    [
        (print, {}, "must be a calver.StateSpace"),
        (None, {"chains": 0}, "chains must be at least 1"),
        (None, {"particles": 0.5}, "particles must be a whole number"),
    ],
)
def test_bad_settings_are_refused(model, settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        calver.ParticleMCMC(model or drifting_level(), **settings)
