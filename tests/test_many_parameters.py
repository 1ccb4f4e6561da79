"""SMCABC's global kernel, against an exact posterior of 20 parameters."""

import numpy as np
import pytest
from scipy import stats

import calver
from calver.methods.samplers.engine import global_kernel
from calver.methods.samplers.engine.space import Space
from calver.models.hiv import HIVStandIn

# Twenty wards have gamma rates, and cases are counted in five hospitals of four wards each. A
# hospital's total is gamma given its count, and its wards' shares stay Dirichlet. That is neither
# normal nor straight in normal scores, so the kernel's own approximation is wrong here.
SHAPE, DAYS, WINDOW = 2.0, 20, 40
PRIOR = {f"ward_{k}": stats.gamma(SHAPE) for k in range(20)}
COUNTS = np.array([60, 110, 160, 230, 320])

pytestmark = pytest.mark.filterwarnings("ignore::calver.compute.notices.CalverWarning")


def hospitals(theta, rng):
    return rng.poisson(DAYS * theta.reshape(5, 4).sum(axis=1))


def exact_draws(n=100_000):
    rng, wards = np.random.default_rng(0), []
    for observed in COUNTS:
        counts = np.arange(observed - WINDOW, observed + WINDOW + 1)
        chances = stats.nbinom.pmf(counts, 4 * SHAPE, 1 / (1 + DAYS))
        matched = rng.choice(counts, n, p=chances / chances.sum())
        total = rng.gamma(4 * SHAPE + matched, 1 / (1 + DAYS))
        wards.append(total[:, None] * rng.dirichlet([SHAPE] * 4, n))
    return np.hstack(wards)


def fit(seed, kernel="global"):
    settings = {"distance": "intersection", "tolerance": WINDOW, "particles": 500}
    posterior = calver.SMCABC(hospitals, PRIOR, 10**6, kernel=kernel, **settings)(COUNTS, seed)
    assert posterior.info["stop_reason"] == "the tolerance is reached"
    return posterior


def largest_gap(posterior):
    """Over the CDFs of every ward and every hospital, in units of 1 / sqrt(effective size)."""

    def with_totals(draws):
        return np.hstack([draws, draws.reshape(-1, 5, 4).sum(axis=2)])

    levels = np.linspace(0.02, 0.98, 49)
    cuts = np.quantile(with_totals(exact_draws()), levels, axis=0)
    below = with_totals(posterior.draws)[:, None] <= cuts
    gaps = np.tensordot(posterior.weights, below, 1) - levels[:, None]
    return np.abs(gaps).max() / np.sqrt(np.sum(posterior.weights**2))


def test_it_recovers_twenty_parameters_with_a_fifth_of_its_particles_effective():
    posterior = fit(seed=1)
    assert posterior.info["history_ess"][-1] > 500 / 5
    assert largest_gap(posterior) < 2.5  # chance exceeds this once in 5,000 tries, over 25 CDFs


def test_even_weights_that_are_wrong_are_caught(monkeypatch):
    def as_if_from_the_prior(proposal, points):
        return proposal.space.log_density(points)

    monkeypatch.setattr(global_kernel.GlobalProposal, "log_density", as_if_from_the_prior)
    assert largest_gap(fit(seed=1)) > 2.5


def test_a_collapsed_fit_names_the_kernel_to_use():
    with pytest.warns(UserWarning, match="worth fewer than .* pass kernel='global'"):
        fit(seed=1, kernel="neighbours")


def test_it_keeps_a_fifth_effective_in_22_dimensions_where_the_local_kernel_collapses():
    hiv = HIVStandIn()
    settings = {
        "summary": lambda x: np.log(x + 0.002),
        "distance": "intersection",
        "particles": 500,
    }
    shares = {
        kernel: calver.SMCABC(hiv, hiv.prior, 18_000, tolerance=0.04, kernel=kernel, **settings)(
            hiv(hiv.example, 1), 2
        ).info["history_ess"][-1]
        / 500
        for kernel in ("global", "local")
    }
    assert shares["local"] < 0.1 and shares["global"] > 0.2


def test_it_draws_from_the_density_it_reports():
    space = Space({"rate": stats.gamma(2), "cases": stats.poisson(3)})
    rng = np.random.default_rng(1)
    points = space.from_scores(rng.normal(size=(400, 2)) @ [[0.5, 0.3], [0, 0.4]] + 0.2)
    proposal = global_kernel.GlobalProposal.around(space, points, np.full(400, 1 / 400))
    inside = proposal.draw_inside(40_000, np.array([1.0, 0.3]), np.array([3.0, 0.8]), rng)
    assert np.exp(-proposal.log_density(inside)).sum() / 40_000 == pytest.approx(1, rel=0.04)


def test_normal_scores_keep_their_digits_in_both_tails():
    space, scores = Space({"x": stats.lognorm(1)}), np.array([[-12.0], [-0.1], [0.0], [12.0]])
    assert space.from_scores(scores) == pytest.approx(np.exp(scores))
    assert space.to_scores(np.exp(scores)) == pytest.approx(scores)
