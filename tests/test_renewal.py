"""The renewal model against a plain version, and its exact posterior against known ones."""

import numpy as np
import pytest
from exact_problems import PROBLEMS
from scipy import stats

import calver
from calver.core.posterior.tempering import from_likelihood
from calver.models.renewal import Renewal

MODEL, THETA = Renewal(), np.array([1.4, 1.2, 0.8, 0.9, 1.3, 30, 0.6, 0.2])


def plain_law(theta):
    *r, start, weekend, noise = theta
    g = stats.gamma.pdf(np.arange(1, 15), 4, scale=1.25)
    m = [start] * 14
    for day in range(70):
        m.append(r[day // 14] * sum(g[j - 1] * m[-j] for j in range(1, 15)) / g.sum())
    mean = np.array(m[14:]) * np.tile([1, 1, 1, 1, 1, weekend, weekend], 10)
    variance = mean + (noise * mean) ** 2
    return stats.nbinom(mean**2 / (variance - mean), mean / variance)


def test_runs_have_the_mean_and_variance_of_a_plain_version():
    runs, law = calver.simulate_at(MODEL, np.tile(THETA, (4000, 1)), seed=1), plain_law(THETA)
    assert MODEL.expected(THETA)[0] == pytest.approx(law.mean())
    assert runs.mean(axis=0) == pytest.approx(law.mean(), rel=0.02)
    assert runs.std(axis=0) == pytest.approx(law.std(), rel=0.06)


def test_the_likelihood_is_scipys_and_leaves_out_missing_days():
    data = MODEL(THETA, 1).astype(float)
    logs = plain_law(THETA).logpmf(data)
    assert MODEL.log_likelihood(THETA, data)[0] == pytest.approx(logs.sum())
    data[:9] = np.nan
    assert MODEL.log_likelihood(THETA, data)[0] == pytest.approx(logs[9:].sum())


@pytest.mark.parametrize("title", ["counts", "two modes", "curved ridge", "growth", "constraint"])
def test_tempering_finds_the_posterior_of_a_grid(title):
    problem = PROBLEMS[title]
    data = problem.observe(1)
    posterior = from_likelihood(lambda x: problem.log_likelihood(data, x), problem.prior, 2)
    assert problem.gap(data, posterior) < 0.09


def test_the_exact_posterior_passes_sbc():
    model = Renewal(20)
    test = calver.simulate(model, model.prior, 80, seed=1)
    assert calver.sbc(model.posterior, test, seed=2, alpha=0.001).passed


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="needs r0, r1"):
        MODEL(THETA[1:], 1)
    with pytest.raises(ValueError, match="above 0"):
        MODEL(-THETA, 1)
    with pytest.raises(ValueError, match="whole counts"):
        MODEL.posterior(np.full(70, 0.5), 1)
    with pytest.raises(ValueError, match="shape"):
        MODEL.posterior(np.ones(69), 1)
