"""The paper's own checks: ranks, chi-squared and predictive bands."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import signal, stats

import calver
from calver.checks.predictive import band, predictive_checks
from calver.checks.ranks import chi_squared, rank, thinned_rank
from calver.core.posterior import SmoothPosterior
from calver.paper.reported import comparison
from calver.paper.verification import chain_ranks, exact_ranks

PRIOR = {"mean": stats.norm()}
TEST = calver.simulate(lambda theta, rng: rng.normal(theta), PRIOR, 1000, seed=1)


def sticky_chain(width):
    def fit(data, rng):
        steps = signal.lfilter([0.19**0.5], [1, -0.9], rng.normal(size=3200))[200:]
        return calver.Posterior(PRIOR, (data / 2 + width * 0.5**0.5 * steps)[None, :, None])

    return fit


def exact_cdf(width):
    box = [[-np.inf], [np.inf]]
    return lambda data, rng: SmoothPosterior(PRIOR, data / 2, covariance=width**2 / 2, bounds=box)


@pytest.mark.parametrize(
    ("ranks", "method"), [(chain_ranks, sticky_chain), (exact_ranks, exact_cdf)]
)
def test_an_exact_posterior_passes_and_a_narrow_one_fails(ranks, method):
    assert chi_squared(ranks(method(1.0), TEST, seed=2)["rank"][:, 0]) > 1e-3
    assert chi_squared(ranks(method(0.7), TEST, seed=2)["rank"][:, 0]) < 1e-6


def test_ranks_agree_with_scipy_and_ties_fall_evenly():
    draws = np.random.default_rng(1).normal(size=(51, 4))
    assert np.array_equal(rank(draws[1:], draws[0], 1), stats.rankdata(draws, axis=0)[0] - 1)
    tied = rank(np.zeros((99, 20_000)), np.zeros(20_000), 1)
    assert chi_squared(tied, bins=100) > 1e-3 and (tied.min(), tied.max()) == (0, 99)


def test_thinning_uses_the_smallest_ess_and_a_short_chain_uses_eq_6():
    chain, truth = np.arange(2000.0).reshape(1000, 2), np.array([500.5, 1700.5])
    ranks, short = thinned_rank(chain, np.array([900, 100]), truth, 1)
    assert ranks.tolist() == [26, 50] and not short  # rows 0, 10, ... 490
    ranks, short = thinned_rank(chain, np.array([900, 4]), truth, 1)
    assert ranks.tolist() == [25, 50] and short  # 2 and 4 of rows 0, 250, 500 and 750


def test_a_band_is_numpys_quantiles_and_holds_its_bounds():
    runs = np.random.default_rng(1).poisson(5, (500, 2, 30))
    bounds = band(runs)
    assert np.allclose(bounds, np.quantile(runs, [0.025, 0.5, 0.975], axis=0))
    assert bounds.contains(bounds.low) and bounds.contains(bounds.high)
    assert not bounds.contains(bounds.high + np.eye(2, 30))


def test_predictive_checks_pass_at_the_rate_that_theory_gives():
    def passes(shift):
        def fit(data, seed):
            return np.random.default_rng(seed).normal(shift, 1, 400)

        def simulator(theta, rng):
            raise AssertionError("the batch should be used")

        simulator.batch = lambda theta, seeds: np.random.default_rng(seeds[0]).normal(theta)
        return predictive_checks(fit, simulator, TEST, seed=2, runs=400).mean()

    for shift in (0, 2):
        edges = stats.norm.cdf(shift / 2**0.5 + np.array([-1.96, 1.96]))
        assert passes(shift) == pytest.approx(edges[1] - edges[0], abs=0.05)


def test_the_table_in_the_docs_is_the_one_in_results_json():
    root = Path(__file__).parent.parent
    results = json.loads((root / "figures" / "results.json").read_text("utf-8"))
    page = (root / "docs" / "measured" / "paper.md").read_text("utf-8")
    assert results["paper"] == comparison(results["runs"])
    for row in results["paper"]:
        assert f"| {row['quantity']} | {row['paper']} | {row['ours']} | {row['figure']} |" in page
    assert {row["ours"] for row in comparison({})} == {"not run at paper scale"}
