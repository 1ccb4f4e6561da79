"""`LikelihoodFit` against posteriors that are known in closed form, and on faulty likelihoods."""

import pickle

import numpy as np
import pytest
from scipy import special, stats

import calver
from calver.compute.notices import collected
from calver.core.posterior.proposal import Proposal
from calver.methods.exact.importance import importance_sample, pareto_k

NORMAL = stats.norm()
UNIT = stats.uniform()
RATE = {"rate": stats.gamma(2, scale=5)}
COUNTS = np.array([4, 7, 5, 2])

pytestmark = pytest.mark.filterwarnings("error::calver.CalverWarning")


def poisson(theta, counts):
    return np.sum(counts * np.log(theta[0]) - theta[0])


def four_counts(theta, rng):
    return rng.poisson(theta[0], 4)


def log_normal(x, mean, sd):
    return np.sum(-0.5 * ((x - mean) / sd) ** 2 - np.log(sd * np.sqrt(2 * np.pi)), axis=-1)


def fit(log_likelihood, prior, data=None, size=500):
    return calver.LikelihoodFit(log_likelihood, prior, effective_size=size)(data, seed=1)


def gap(posterior, column, exact):
    """The largest gap between CDFs. It is seldom above 0.07 with 500 effective draws."""
    levels = np.linspace(0.02, 0.98, 49)
    points = np.tile(exact.ppf(levels)[:, None], len(posterior.names))
    return np.abs(posterior.cdf(points)[:, column] - levels).max()


def peaks(centres, sds, shares):
    """A likelihood that, under a standard normal prior, gives these masses and an evidence of 1."""
    centres = np.array(centres, float)
    sds = np.array(sds)[:, None]
    heights = np.log(shares) - log_normal(centres, 0, np.hypot(1, sds))
    prior = {f"x{j}": NORMAL for j in range(centres.shape[1])}
    return lambda x, _: np.logaddexp.reduce(heights + log_normal(x, centres, sds)), prior


def test_a_conjugate_posterior_and_its_evidence_come_by_the_quick_route():
    posterior = calver.LikelihoodFit(poisson, RATE)(COUNTS, seed=1)
    info = posterior.info
    log_evidence = special.gammaln(20) - 20 * np.log(4.2) - 2 * np.log(5)
    assert gap(posterior, 0, stats.gamma(20, scale=1 / 4.2)) < 0.035
    assert info["log_evidence"] == pytest.approx(log_evidence, abs=0.04)
    assert info["route"] == "laplace" and info["evaluations"] < 10_000
    assert info["effective_size"] >= 2000 and info["pareto_k"] < 0.5


def test_a_seed_gives_one_result_even_through_a_pickle_and_a_file(tmp_path):
    method = calver.LikelihoodFit(poisson, RATE, effective_size=500)
    first = method(COUNTS, seed=1)
    pickle.loads(pickle.dumps(method))(COUNTS, seed=1).save(tmp_path / "fit.npz")
    second = calver.Posterior.load(tmp_path / "fit.npz")
    assert np.array_equal(first.draws, second.draws) and first.info == second.info
    assert first.info != method(COUNTS, seed=2).info


def test_modes_of_unequal_widths_get_their_shares():
    posterior = fit(*peaks([[-1, -1], [1, 1]], [0.05, 0.3], [0.7, 0.3]), size=2000)
    assert posterior.cdf([0, 0])[0] == pytest.approx(0.7, abs=0.04)
    assert posterior.info["log_evidence"] == pytest.approx(0, abs=0.1)
    assert posterior.info["route"] == "tempering"


def test_narrow_modes_that_tempering_loses_are_found_by_climbing():
    corners = np.reshape(np.meshgrid(*[[-1, 1]] * 4), (4, -1)).T[:10]
    sds = np.linspace(0.03, 0.15, 10)
    posterior = fit(*peaks(corners, sds, np.full(10, 0.1)))
    shares = [posterior.weights @ (posterior.draws * corner > 0).all(axis=1) for corner in corners]
    assert shares == pytest.approx([0.1] * 10, abs=0.05)


def test_a_broad_base_under_a_spike_is_found():
    posterior = fit(*peaks([[0] * 3] * 2, [0.002, 0.2], [0.5, 0.5]))
    in_spike = np.abs(posterior.draws).max(axis=1) < 0.01
    assert posterior.weights @ in_spike == pytest.approx(0.5, abs=0.1)


def test_a_curved_ridge_falls_back_to_tempering():
    posterior = fit(lambda x, _: -0.5 * ((x[0] * x[1] - 0.2) / 0.002) ** 2, {"a": UNIT, "b": UNIT})
    assert posterior.info["route"] == "tempering"
    assert gap(posterior, 0, stats.loguniform(0.2, 1)) < 0.08


@pytest.mark.parametrize("impossible", [-np.inf, -1e300])
def test_a_mode_on_a_hard_edge(impossible):
    posterior = fit(lambda x, _: -20 * np.log(x[0]) if x[0] > 0.9 else impossible, {"top": UNIT})
    assert gap(posterior, 0, stats.truncpareto(19, 1 / 0.9, scale=0.9)) < 0.08


def test_joint_discrete_and_fixed_parameters():
    prior = {"dose": 3.0, ("a", "b", "c"): stats.dirichlet([1, 2, 3]), "n": stats.poisson(6)}

    def log_likelihood(theta, counts):
        dose, *shares, n = theta
        return counts @ np.log(shares) + n * np.log(dose)

    posterior = fit(log_likelihood, prior, np.array([20, 5, 0]))
    assert (posterior.draws[:, 0] == 3).all()
    assert gap(posterior, 1, stats.beta(21, 10)) < 0.08
    assert gap(posterior, 3, stats.beta(3, 28)) < 0.08
    assert posterior.summary()["mean"]["n"] == pytest.approx(18, abs=0.7)


def test_data_far_in_the_priors_tail_are_warned_of_and_a_wider_prior_mends_it():
    def log_likelihood(theta, x):
        return -50 * (theta[0] - x) ** 2

    near = fit(log_likelihood, {"mean": NORMAL}, 6)
    assert gap(near, 0, stats.norm(600 / 101, 101**-0.5)) < 0.08
    for far in (-12, 12):
        with pytest.raises(calver.CalverWarning, match="widen the prior"):
            fit(log_likelihood, {"mean": NORMAL}, far)
    assert gap(fit(log_likelihood, {"mean": stats.norm(0, 20)}, 12), 0, stats.norm(12, 0.1)) < 0.08


def test_a_funnel_is_warned_of_and_its_non_centred_form_is_right():
    effects = [f"x{j}" for j in range(5)]
    data = np.zeros(5)

    def centred(theta, data):
        x = theta[1:]
        return -5 * theta[0] - 0.5 * (x @ x * np.exp(-2 * theta[0]) + (x - data) @ (x - data))

    def non_centred(theta, data):
        misses = theta[1:] * np.exp(theta[0]) - data
        return -0.5 * misses @ misses

    with pytest.raises(calver.CalverWarning, match="non-centred"):
        fit(centred, {"log_sd": stats.norm(0, 2)} | dict.fromkeys(effects, stats.norm(0, 20)), data)

    posterior = fit(
        non_centred, {"log_sd": stats.norm(0, 2)} | dict.fromkeys(effects, NORMAL), data
    )
    grid = np.linspace(-12, 4, 1000)
    exact = np.average(grid, weights=stats.norm.pdf(grid, 0, 2) / (1 + np.exp(2 * grid)) ** 2.5)
    assert posterior.summary()["mean"]["log_sd"] == pytest.approx(exact, abs=0.25)


def test_countless_peaks_are_warned_of():
    with pytest.raises(calver.CalverWarning, match="too many peaks"):
        fit(lambda x, _: 10 * np.cos(150 * x[0]), {"phase": NORMAL})


def test_a_noisy_likelihood_is_warned_of_and_right_if_unbiased():
    rng = np.random.default_rng(1)
    with collected() as warnings:
        posterior = fit(lambda x, y: poisson(x, y) + rng.normal(0, 0.3), RATE, COUNTS)
    assert len(warnings) == 1 and "two values for one theta" in warnings[0]
    assert gap(posterior, 0, stats.gamma(20, scale=1 / 4.2)) < 0.08


def test_a_flat_likelihood_is_warned_of_but_a_bare_constraint_is_not():
    with pytest.raises(calver.CalverWarning, match="uses theta"):
        fit(lambda theta, data: 0, RATE)
    posterior = fit(lambda x, _: 0 if x[0] < 0.02 else -np.inf, {"p": UNIT})
    assert gap(posterior, 0, stats.uniform(0, 0.02)) < 0.08
    assert posterior.info["log_evidence"] == pytest.approx(np.log(0.02), abs=0.2)


def test_nan_is_impossible_with_a_warning():
    with pytest.warns(calver.CalverWarning, match="gave NaN"):
        posterior = fit(lambda x, _: np.log(x[0]), {"x": stats.uniform(-1, 2)})
    assert gap(posterior, 0, stats.beta(2, 1)) < 0.08


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (np.inf, "it gave inf"),
        (np.zeros(4), "sum over the observations"),
        (None, "it gave None"),
        (True, "it gave True"),
        (np.nan, "-inf or NaN at all but 0"),
        (-np.inf, "cannot give these data"),
    ],
)
def test_a_value_that_is_no_log_likelihood_is_refused(value, message):
    with pytest.raises(ValueError, match=message):
        fit(lambda theta, data: value, RATE)


def test_an_error_keeps_its_kind_and_names_the_point():
    with pytest.raises(ZeroDivisionError, match=r"at theta = \[2.0, 0\.\d+\]"):
        fit(lambda theta, data: 1 / 0, {"dose": 2, "p": UNIT})


def test_bad_settings_are_named():
    with pytest.raises(TypeError, match="first argument"):
        calver.LikelihoodFit(RATE, poisson)
    with pytest.raises(ValueError, match="every parameter is fixed"):
        calver.LikelihoodFit(poisson, {"rate": 3})
    with pytest.raises(ValueError, match="at least 500"):
        calver.LikelihoodFit(poisson, RATE, effective_size=10)
    with pytest.raises(ValueError, match="memory"):
        calver.LikelihoodFit(poisson, RATE, effective_size=10**12)


def test_it_passes_sbc():
    test = calver.simulate(four_counts, RATE, 40, seed=1)
    method = calver.LikelihoodFit(poisson, RATE, effective_size=500)
    report = calver.sbc(method, test, seed=2, alpha=0.001)
    assert report.passed and not len(report.warned)


@pytest.mark.parametrize("k", [-0.5, 0.2, 0.9])
def test_pareto_k_recovers_a_known_tail(k):
    weights = stats.genpareto(k).rvs(100_000, random_state=1)
    assert pareto_k(weights) == pytest.approx(k, abs=0.2)


def test_a_proposal_that_is_too_narrow_is_not_sound():
    def sample(variance):
        proposal = Proposal(np.ones(1), np.zeros((1, 2)), variance * np.eye(2)[None])
        rng = np.random.default_rng(1)
        return importance_sample(lambda z: np.zeros(len(z)), proposal, rng, 500)

    assert sample(1).is_sound(500, 0.5)
    assert sample(1e-4).info["pareto_k"] > 0.7
