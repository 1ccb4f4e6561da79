"""`Prior`: joint distributions against SciPy's own, priors from draws, and saved priors."""

import json
import pickle
import sys
import zipfile
from copy import deepcopy
from pathlib import Path

import cloudpickle
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from weekly import heard

import calver
from calver import Posterior, Prior, Simulations
from calver.compute.fingerprint import fingerprint

COVARIANCE = [[1, 1.6, -0.3], [1.6, 4, 0], [-0.3, 0, 0.5]]
JOINTS = {
    "normal": stats.multivariate_normal([1, -2, 0], COVARIANCE),
    "t": stats.multivariate_t([1, -2, 0], COVARIANCE, df=3),
    "dirichlet": stats.dirichlet([2, 0.6, 5]),
}
GAMMA = stats.make_distribution(stats.gamma)
SINGLES = {
    "truncated": stats.truncate(stats.Normal(mu=1 / 3, sigma=2), lb=0),
    "transformed": 1 / stats.exp(-0.5 * stats.Normal() + 1),
    "made": stats.truncate(5 * GAMMA(a=2), ub=20),
    "renamed": stats.make_distribution(stats.lognorm)(s=0.5),
    "mixture": stats.Mixture([stats.Normal(), GAMMA(a=3)], weights=[1 / 3, 2 / 3]),
    "histogram": stats.rv_histogram(([1, 0, 3], [0, 1, 2, 5]), density=True),
    "moved histogram": stats.rv_histogram(([1, 2], [0, 1, 4]), density=False)(loc=3, scale=2),
    "truncnorm": stats.truncnorm(-1, 2, loc=3),
    "poisson_binom": stats.poisson_binom([0.2, 0.5, 0.9]),
}
NAMES = ("a", "b", "c")
FIXTURE = Path(__file__).parent / "fixtures" / "format-2" / "simulations.npz"


def echo(theta, rng):
    return rng.normal(theta)


def curved(n=3000):
    """A positive rate, and a share that lies along a parabola in its log."""
    rng = np.random.default_rng(1)
    x = rng.normal(size=n)
    return pd.DataFrame({"rate": np.exp(x), "share": stats.logistic.cdf(rng.normal(x**2 - 2, 0.4))})


@pytest.fixture(scope="module")
def smooth():
    return Prior.from_draws(curved(), bounds={"rate": (0, None), "share": (0, 1)})


def reloaded(prior, folder):
    calver.simulate(echo, prior, 3, seed=1).save(folder / "runs.npz")
    return Simulations.load(folder / "runs.npz").prior


@pytest.mark.parametrize("family", JOINTS)
def test_a_joint_prior_has_scipys_density_draws_and_marginals(family):
    joint = JOINTS[family]
    prior = Prior({NAMES: joint})
    ours = prior.sample(4000, seed=1)
    theirs = joint.rvs(4000, random_state=2)
    density = joint.logpdf(theirs.T if family == "dirichlet" else theirs)
    np.testing.assert_allclose(prior.log_density(theirs), density)
    assert stats.ks_2samp(prior.log_density(ours), density).pvalue > 1e-4
    for name, column in zip(NAMES, theirs.T, strict=True):
        assert stats.kstest(column, prior[name].cdf).pvalue > 1e-4

    scores = prior.to_normal(theirs, seed=3)
    assert stats.kstest(np.sum(scores**2, axis=1), stats.chi2(3).cdf).pvalue > 1e-4
    np.testing.assert_allclose(np.cov(scores.T), np.eye(3), atol=0.1)
    np.testing.assert_allclose(prior.from_normal(scores), theirs, atol=1e-7)
    assert np.array_equal(prior.sample(7, seed=1), ours[:7])


def test_shares_add_up_and_keep_their_digits_far_into_the_tails():
    joint = Prior({NAMES: stats.dirichlet([0.05, 2, 0.05])})
    scores = np.random.default_rng(1).uniform(-9, 9, (500, 3))
    shares = joint.from_latent(scores)
    np.testing.assert_allclose(shares.sum(axis=1), 1, rtol=1e-12)
    held = (shares > 1e-290).all(axis=1)
    np.testing.assert_allclose(joint.to_latent(shares)[held, :2], scores[held, :2], atol=1e-6)


def test_shares_that_do_not_add_up_are_outside_the_prior():
    prior = Prior({NAMES: JOINTS["dirichlet"]})
    assert np.isneginf(prior.log_density([[0.2, 0.2, 0.2], [1.2, -0.4, 0.2]])).all()
    with pytest.raises(ValueError, match="a, b, c in row 1 do not add up to 1"):
        Simulations(prior, [[0.2, 0.3, 0.5], [0.2, 0.2, 0.2]], [0, 0])


def test_a_design_that_lacks_the_priors_dependence_brings_a_warning():
    prior = Prior({NAMES: JOINTS["normal"]})
    theta = JOINTS["normal"].rvs(1000, random_state=1)
    with heard() as said:
        Simulations(prior, theta, np.zeros(1000))
    assert not said
    with pytest.warns(calver.CalverWarning, match="does not follow the prior"):
        Simulations(prior, np.random.default_rng(1).permuted(theta, axis=0), np.zeros(1000))


def test_a_plain_dict_is_drawn_through_each_quantile_function():
    entries = {"rate": stats.gamma(2), "count": stats.poisson(3)}
    unit = np.random.default_rng(5).random((20, 2))
    expected = np.transpose([p.ppf(u) for p, u in zip(entries.values(), unit.T, strict=True)])
    assert np.array_equal(Prior(entries).sample(20, seed=5), expected)


def test_dependence_survives_what_code_does_to_dicts():
    prior = Prior({NAMES: JOINTS["normal"], "k": 3})
    point = {"a": 0.5, "b": 1.0, "c": 0.2, "k": 3}
    copies = [
        dict(prior),
        prior.copy(),
        {name: deepcopy(marginal) for name, marginal in prior.items()},
        prior | {"k": 3},
        dict(reversed(prior.items())),
        pickle.loads(pickle.dumps(prior)),  # as on the way to a worker
    ]
    for copy in copies:
        assert Prior(copy).log_density(point) == pytest.approx(
            JOINTS["normal"].logpdf([0.5, 1, 0.2])
        )
    assert not Prior({"x": prior["a"], "y": prior["a"]}).dependent
    with pytest.raises(ValueError, match="a, b come from a joint distribution of 3"):
        Prior({**prior, "c": 0})


def test_a_joint_entry_is_replaced_whole_and_in_place():
    prior = Prior({NAMES: JOINTS["normal"], "k": 3})
    shares = Prior(prior | {NAMES: JOINTS["dirichlet"]})
    assert shares.sample(5, seed=1) @ [1, 1, 1, 0] == pytest.approx(1)
    with pytest.raises(ValueError, match="replace all of them or none"):
        shares | {"a": 0.3}


def test_a_dict_with_tuple_keys_gives_names_too():
    prior = {NAMES: JOINTS["normal"], "k": 3}
    program = calver.Program([sys.executable, "{params}"], names=prior)
    assert program.names == Posterior(prior, np.ones((2, 4))).names == [*NAMES, "k"]


def test_a_prior_of_any_kind_can_be_sent_to_another_process(smooth):
    count = stats.make_distribution(stats.poisson)(mu=2)
    prior = Prior({"made": SINGLES["made"], **smooth, "count": count})
    assert prior.discrete[-1] and prior["count"].pmf(2) == pytest.approx(2 * np.exp(-2))
    copy = cloudpickle.loads(cloudpickle.dumps(prior))
    assert np.array_equal(copy.sample(5, seed=1), prior.sample(5, seed=1))
    assert pickle.dumps(Prior(smooth | {"truncated": SINGLES["truncated"]}))


def test_a_prior_is_read_only():
    prior = original = Prior({"a": 1})
    for change in (lambda: prior.__setitem__("a", 2), lambda: prior.update(b=2), prior.clear):
        with pytest.raises(TypeError, match="cannot be changed"):
            change()
    prior |= {"b": 2}
    assert prior.fixed == {"a": 1, "b": 2} and list(original) == ["a"]


def test_a_simulator_may_carry_a_prior_with_tuple_keys():
    def model(theta, rng):
        return theta

    model.prior = {NAMES: JOINTS["normal"]}
    model.deterministic = True
    runs = calver.simulate(model, dict(reversed(Prior(model.prior).items())), 5, seed=1)
    assert np.array_equal(runs.data, runs.theta[:, ::-1])


def test_the_caches_key_sees_dependence_and_the_settings_of_a_newer_distribution():
    def normal(covariance):
        return {("a", "b"): stats.multivariate_normal([0, 0], [[1, covariance], [covariance, 1]])}

    priors = [normal(0.5), normal(0.5), normal(0.6), {"a": GAMMA(a=2)}, {"a": GAMMA(a=3)}]
    keys = [fingerprint(Prior(prior)) for prior in priors]
    assert keys[0] == keys[1] and len(set(keys)) == 4


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ({("a", "b"): JOINTS["normal"]}, "has 3 dimensions"),
        ({"a": JOINTS["normal"]}, "goes under a tuple of names"),
        (
            {NAMES: stats.multinomial(4, [0.2, 0.3, 0.5])},
            "is a multinomial; a tuple of names takes",
        ),
        ({NAMES: JOINTS["normal"], "a": 1}, "repeats a name"),
        ({("a", "b"): stats.multivariate_normal([0, 0], np.ones((2, 2)), True)}, "singular"),
    ],
)
def test_a_bad_joint_prior_is_refused_by_name(prior, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Prior(prior)


def test_a_prior_from_draws_keeps_their_curve_and_bounds(smooth):
    drawn, given = smooth.sample(3000, seed=1), curved().to_numpy()
    assert smooth.bounds.tolist() == [[0, 0], [np.inf, 1]]
    for j, name in enumerate(smooth):
        assert stats.kstest(given[:, j], smooth[name].cdf).statistic < 0.03
        assert stats.kstest(drawn[:, j], smooth[name].cdf).pvalue > 1e-4
    off_the_curve = stats.logistic.ppf(drawn[:, 1]) - np.log(drawn[:, 0]) ** 2 + 2
    assert np.quantile(np.abs(off_the_curve), 0.68) == pytest.approx(0.4, rel=0.15)
    np.testing.assert_allclose(smooth.from_normal(smooth.to_normal(given)), given, atol=1e-6)


def test_its_density_integrates_to_its_marginal(smooth):
    shares = np.linspace(0, 1, 4001)
    density = np.exp(smooth.log_density(np.column_stack([np.full(4001, 1.5), shares])))
    assert integrate.simpson(density, x=shares) == pytest.approx(smooth["rate"].pdf(1.5), rel=1e-3)
    mass = integrate.quad(smooth["share"].pdf, 0.1, 0.3)[0]
    assert mass == pytest.approx(np.diff(smooth["share"].cdf([0.1, 0.3]))[0])


def test_draws_that_crowd_at_a_bound_get_no_long_tail():
    draws = pd.DataFrame(np.random.default_rng(1).exponential(size=(1000, 4)), columns=[*"abcd"])
    prior = Prior.from_draws(draws, bounds=dict.fromkeys(draws, (0, None)))
    assert [p.std() for p in prior.values()] == pytest.approx(list(draws.std()), rel=0.15)


def test_weights_and_separate_modes_are_kept():
    rng = np.random.default_rng(1)
    draws = np.append(rng.normal(-5, 0.5, 1000), rng.normal(5, 0.5, 1000))
    prior = Prior.from_draws(Posterior(["x"], draws, weights=np.where(draws < 0, 1, 3)))
    assert prior["x"].cdf([-2, 2]) == pytest.approx([0.25, 0.25], abs=0.02)


def test_repeated_draws_are_not_taken_for_modes():
    draws = np.random.default_rng(1).normal(size=(60, 2)).repeat(50, axis=0)
    with pytest.warns(calver.CalverWarning, match="worth only 60 different"):
        assert "mixture of 1 normal" in repr(Prior.from_draws(Posterior(["a", "b"], draws)))


def test_draws_that_were_rounded_onto_a_bound_do_not_stretch_the_prior():
    draws = pd.DataFrame({"p": np.random.default_rng(1).exponential(0.1, 2000).round(2)})
    with pytest.warns(calver.CalverWarning, match="worth only"):
        prior = Prior.from_draws(draws, bounds={"p": (0, None)})
    assert prior["p"].std() == pytest.approx(draws.p.std(), rel=0.15)


def test_bounds_may_come_from_the_earlier_prior_and_their_lack_brings_a_warning():
    draws = pd.DataFrame({"rate": np.random.default_rng(1).exponential(size=200)})
    with pytest.warns(calver.CalverWarning, match=r"pass bounds=\{'rate': \(0, np.inf\)\}"):
        Prior.from_draws(draws)
    for bounds in ({"rate": (0, np.inf)}, {"rate": stats.gamma(2), "other": stats.norm()}):
        with heard() as said:
            assert Prior.from_draws(draws, bounds=bounds).sample(2000, seed=1).min() > 0
        assert not said


def test_constants_and_whole_numbers_stay_so_and_lost_dependence_is_told():
    rng = np.random.default_rng(1)
    draws = pd.DataFrame({"x": rng.normal(size=500), "k": rng.poisson(2, 500), "size": 0.5})
    prior = Prior.from_draws(draws)
    assert prior.fixed == {"size": 0.5} and prior["k"].pmf(2) == np.mean(draws.k == 2)

    draws["x"] += draws.k
    with pytest.warns(calver.CalverWarning, match="k takes whole numbers.* with x"):
        Prior.from_draws(draws)
    advised = draws.assign(k=draws.k + rng.uniform(-0.5, 0.5, 500))
    x, k, _ = Prior.from_draws(advised).sample(4000, seed=1).T
    assert np.corrcoef(x, k.round())[0, 1] == pytest.approx(draws.x.corr(draws.k), abs=0.07)


@pytest.mark.parametrize(
    ("draws", "bounds", "message"),
    [
        (np.zeros((100, 2)), None, "a DataFrame whose columns have"),
        (Posterior(["r"], [0.3, 0.5], weights=[1, 1e-12]), None, "worth 1 different"),
        (curved(200), {"Rate": stats.expon()}, "bounds names 'Rate'"),
        (curved(20), None, "worth 20 different ones"),
        (curved(100), {"rate": (1, 2)}, "draws of rate run from"),
        (curved(100), {"rat": (0, 1)}, "bounds names 'rat'"),
        (curved(100), {"rate": 0}, "draws of rate run from"),
        (curved(100).assign(rate=np.nan), None, "NaN"),
        (curved(100).eval("rest = 1 - share").round(4), None, "share, rest are tied by a sum"),
    ],
)
def test_bad_draws_are_refused_by_name(draws, bounds, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Prior.from_draws(draws, bounds=bounds)


def test_every_kind_of_prior_is_read_back_the_same(smooth, tmp_path):
    joints = {tuple(f"{kind} {n}" for n in NAMES): joint for kind, joint in JOINTS.items()}
    whole = Prior(joints | SINGLES | smooth)
    for prior in (whole, Prior({"alone": smooth["share"]})):
        again = reloaded(prior, tmp_path)
        theta = prior.sample(50, seed=1)
        assert list(again) == list(prior) and again.dependent == prior.dependent
        np.testing.assert_allclose(again.sample(50, seed=1), theta, rtol=1e-12)
        np.testing.assert_allclose(again.log_density(theta), prior.log_density(theta), rtol=1e-12)


def test_a_class_of_ones_own_is_not_saved_as_scipys(tmp_path):
    class Own(stats.rv_continuous):
        def _cdf(self, x):
            return x**2

    with pytest.raises(ValueError, match=r"prior\['x'\] cannot be stored"):
        reloaded({"x": Own(a=0, b=1, name="uniform")()}, tmp_path)


def test_a_file_of_version_2_opens_whole():
    runs = Simulations.load(FIXTURE)
    expected = calver.DataLayout(None, 0, names=["x", "y"], shape=(3, 2))
    assert vars(runs.layout) == vars(expected) | {"container": "frame", "source": "stated"}
    assert runs.prior.dependent == ["a", "b", "c", "d", "e", "f", "g", "rate", "share"]
    again = calver.simulate(echo, runs.prior, len(runs), seed=1)
    np.testing.assert_allclose(again.theta, runs.theta, rtol=1e-7)


@pytest.mark.parametrize("text", ["open('made', 'w')", "stats.norm()", "9**9**9**9", "Normal("])
def test_a_stored_expression_can_only_be_a_distribution(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with zipfile.ZipFile(FIXTURE) as old, zipfile.ZipFile("edited.npz", "w") as new:
        header = json.loads(old.read("header.json"))
        header["prior"][0] = {"name": "a", "family": "expression", "text": text}
        new.writestr("header.json", json.dumps(header))
        for name in ("theta.npy", "data.npy"):
            new.writestr(name, old.read(name))
    with pytest.raises(ValueError, match="distribution"):
        Simulations.load("edited.npz")
    assert not Path("made").exists()
