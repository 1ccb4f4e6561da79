"""Every method, with its defaults, against exact posteriors: near the truth, or with a warning."""

import numpy as np
import pytest
from exact_problems import PROBLEMS, TIMES, UNIT, Problem
from scipy import stats
from weekly import METHODS, WITH_FAILURES, heard, method, moments

import calver
from calver.methods import adjustment, diagnostics

# Gaps between CDFs. A posterior 0.64 sd off centre is at NEAR, and one 1.35 sd off at FAR.
NEAR, FAR = 0.25, 0.5
# The seeds of `silent_gaps`. A test that trains with them finds its networks in the cache.
TRAINING_SEEDS = {title: seed for seed, title in enumerate(PROBLEMS, 120)}


def silent_gaps(name, problems=PROBLEMS):
    gaps = {}
    for seed, (title, problem) in enumerate(problems.items(), 20):
        if name not in WITH_FAILURES and title in ("constraint", "simplex"):
            continue
        data = problem.observe(seed)
        with heard() as said:
            posterior = method(name, problem, problem.prior, seed=seed + 100)(data, seed)
        if not said:
            gaps[title] = problem.gap(data, posterior)
    return gaps


@pytest.mark.parametrize("name", METHODS)
def test_a_result_without_a_warning_is_near_the_exact_posterior(name):
    gaps = silent_gaps(name)
    assert len(gaps) >= 3, "a method that always warns would pass too"
    # A warning has a threshold, and a result beside it may fall on either side.
    # benchmarks/silent_errors.py measures how often; these margins hold on all of its seeds.
    assert max(gaps.values()) < FAR and sum(gap > NEAR for gap in gaps.values()) <= 2, gaps


def test_that_fails_without_the_warnings(monkeypatch):
    monkeypatch.setattr(diagnostics, "warn", lambda *_: None)
    hard = {"distraction": PROBLEMS["distraction"]}
    assert silent_gaps("RejectionABC", hard)["distraction"] > FAR


def mean_gap(problem, adjust, seeds=range(6)):
    fit = calver.SMCABC(problem, problem.prior, 4000, adjust=adjust)
    with heard():
        return np.mean([problem.gap(data := problem.observe(s), fit(data, s)) for s in seeds])


@pytest.mark.parametrize("title", ["two modes", "curved ridge", "ring", "bound", "constraint"])
def test_the_default_adjustment_is_no_worse_than_none(title):
    assert mean_gap(PROBLEMS[title], None) < mean_gap(PROBLEMS[title], False) + 0.03


def test_two_modes_keep_their_mass_where_a_blind_adjustment_smears_it(monkeypatch):
    problem, data = PROBLEMS["two modes"], np.random.default_rng(1).normal(1, 0.3, 20)
    theta, weights = problem.exact(data)
    low, high = np.quantile(
        abs(theta[:, 0]), [0.025, 0.975], weights=weights, method="inverted_cdf"
    )

    def mass_inside(**settings):
        with heard():
            posterior = calver.SMCABC(problem, problem.prior, **settings)(data, 1)
        size = abs(posterior.draws[:, 0])
        return posterior.weights @ ((low < size) & (size < high))

    assert mass_inside() >= mass_inside(adjust=False) > 0.6
    monkeypatch.setattr(adjustment, "where_sharper", lambda values, moved, weights: moved)
    assert mass_inside(adjust=True) < 0.5


@pytest.mark.parametrize("name", WITH_FAILURES)
@pytest.mark.parametrize(
    ("title", "data"), [("constraint", [0.5, 0.5]), ("simplex", [9, 11, 0]), ("correlated", [1, 0])]
)
def test_priors_written_as_a_constraint_or_a_transform(name, title, data):
    problem, data = PROBLEMS[title], np.array(data)
    with heard():
        posterior = method(name, problem, problem.prior, seed=TRAINING_SEEDS[title])(data, 1)
    inside = np.isfinite(problem.log_likelihood(data, posterior.sample(4000, 1))).mean()
    assert inside >= (0.95 if name == "NeuralFit" else 1)  # it has to learn where the wall is
    assert problem.gap(data, posterior) < FAR  # beside a wall, nothing is adjusted


@pytest.mark.parametrize(
    ("title", "data", "tolerance"),
    [("constraint", [0.5, 0.5], 0.04), ("simplex", [7, 8, 4], 1), ("correlated", [1, 0], 0.15)],
)
def test_those_priors_give_the_exact_posterior_at_a_small_tolerance(title, data, tolerance):
    problem = PROBLEMS[title]
    fit = calver.RejectionABC(problem, problem.prior, 100_000, tolerance=tolerance)
    assert problem.gap(np.array(data), fit(data, 1)) < 0.12


def test_gamma_draws_over_their_sum_are_a_dirichlet_prior():
    weights, counts = np.array([1.0, 2.0, 3.0]), np.array([6, 3, 1])
    prior = {f"g{i}": stats.gamma(weight) for i, weight in enumerate(weights)}
    fit = calver.RejectionABC(
        lambda g, rng: rng.multinomial(10, g / g.sum()), prior, 150_000, tolerance=0
    )
    draws = fit(counts, 1).sample(4000, 1)
    for share, a in zip(
        (draws / draws.sum(axis=1, keepdims=True)).T, weights + counts, strict=True
    ):
        assert stats.kstest(share, stats.beta(a, 16 - a).cdf).statistic < 0.1


def test_union_scales_follow_the_particles():
    problem = Problem({"r": UNIT}, lambda r: [np.exp(r * t) for t in TIMES], None)
    data = problem([0.15], np.random.default_rng(1))
    theta, weights = problem.exact(data)
    mean, sd = moments(calver.Posterior(["r"], theta, weights=weights))
    found = moments(calver.SMCABC(problem, problem.prior, distance="union")(data, 1))
    assert sd < 0.004 and abs(found[0] - mean) < sd and 0.7 < found[1] / sd < 1.5


def test_chains_in_different_modes_bring_a_warning():
    problem = PROBLEMS["two modes"]
    fit = calver.SyntheticLikelihood(problem, problem.prior, 20_000, summary=np.mean)
    for seed in range(3):
        with heard() as said:
            share = np.mean(fit(np.full(20, 2.0), seed).draws > 0)
        assert said or abs(share - 0.5) < 0.15
    chains = np.random.default_rng(1).normal([[-1], [1], [1], [1]], 0.1, (4, 5000))
    with pytest.warns(diagnostics.ConvergenceWarning, match="the chains disagree about a"):
        diagnostics.warn_if_few(calver.Posterior(["a"], chains[..., None]))


@pytest.mark.parametrize(
    ("title", "data", "message"),
    [("two modes", [2.0] * 20, "missed a mode"), ("bound", [0, 1, 0], "small counts")],
)
def test_method_1_says_when_its_chain_or_its_kde_fails(title, data, message):
    with heard() as said:
        method("EmpiricalLikelihoodMCMC", PROBLEMS[title], PROBLEMS[title].prior)(data, 1)
    assert message in " ".join(said)
