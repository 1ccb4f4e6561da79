"""`NeuralFit` against exact posteriors, and its parts against slow plain versions."""

from pathlib import Path

import cloudpickle
import numpy as np
import pytest
from exact_problems import PROBLEMS
from scipy import stats
from weekly import COUNTS, PRIOR, assert_near, exact, heard, week

from calver import NeuralFit, Posterior, Prior, Simulations, sbc, simulate
from calver.core.features import components
from calver.core.features.outline import outline
from calver.methods.diagnostics import FarFromSimulations, LooseMatchWarning
from calver.methods.trained.neural import mixture, network, training
from calver.methods.trained.neural.targets import Targets
from calver.models import growth
from calver.models.renewal import Renewal

KINDS = np.array([mixture.DISCRETE, mixture.BOUNDED, mixture.FREE])


@pytest.fixture(scope="module")
def train():
    return simulate(week, PRIOR, 3000, seed=1)


@pytest.fixture(scope="module")
def fit(train):
    return NeuralFit(train, seed=2)


def slopes_by_differences(function, x):
    steps = 1e-6 * np.eye(x.size).reshape(-1, *x.shape)
    return np.reshape([function(x + h) - function(x - h) for h in steps], x.shape) / 2e-6


def test_the_loss_is_a_mixtures_density_and_its_slopes_are_right():
    rng = np.random.default_rng(1)
    outputs = 0.5 * rng.normal(size=(1, 3 * mixture.block_size(3)))
    y, room = rng.normal(size=(1, 3)), rng.uniform(0.2, 1, (1, 3, 2))
    raw = outputs.reshape(3, -1)
    blocks, low, high = raw[0] + 0.3 * raw[1:], y[0] - room[0, :, 0], y[0] + room[0, :, 1]
    cell, cut, free = (stats.norm(*mixture.conditional(blocks, 3, y[[0, 0], :j])) for j in range(3))
    each = (cell.cdf(high[0]) - cell.cdf(low[0])) * free.pdf(y[0, 2])
    each *= cut.pdf(y[0, 1]) / (cut.cdf(high[1]) - cut.cdf(low[1]))
    density = np.average(each, weights=np.exp(blocks[:, 0]))
    loss, slopes = mixture.loss(outputs, y, room, KINDS)
    assert np.exp(-loss[0]) / (2 * np.pi) == pytest.approx(density)
    plain = slopes_by_differences(lambda x: mixture.loss(x, y, room, KINDS)[0][0], outputs)
    np.testing.assert_allclose(slopes, plain, atol=1e-6)


def test_the_networks_slopes_are_right():
    rng = np.random.default_rng(1)
    first, *rest = (rng.normal(size=(2, a + 1, b)) for a, b in ((3, 4), (4, 4), (4, 2)))
    x, pull = rng.normal(size=(2, 5, 3)), rng.normal(size=(2, 5, 2))
    plain = slopes_by_differences(lambda w: np.sum(network.forward([w, *rest], x)[0] * pull), first)
    np.testing.assert_allclose(network.forward([first, *rest], x)[1](pull)[0], plain, atol=1e-5)


def test_it_passes_sbc_and_scores_like_the_exact_posterior():
    train, test = (simulate(growth.log_cases, growth.PRIOR, n, seed=n) for n in (4000, 300))
    report = sbc(NeuralFit(train, seed=2), test, seed=4, alpha=1e-3)
    assert report.passed and report.simulations_used == 4000 and len(report.warned) < 5
    exact_crps = sbc(growth.draws, test, seed=4).crps.mean()
    np.testing.assert_allclose(report.crps.mean(), exact_crps, 0.04)


def test_counts_over_orders_of_magnitude_need_no_summary_thanks_to_the_features(monkeypatch):
    model = Renewal()
    train, test = (simulate(model, model.prior, n, seed=n) for n in (3000, 5))
    exact_sd = np.array([model.posterior(data, 1).draws.std(axis=0) for data in test.data])

    def widths():
        with heard():
            fit = NeuralFit(train, seed=1)
            return np.mean(
                [fit(data, 1).draws.std(axis=0) for data in test.data] / exact_sd, axis=0
            )

    found = widths()
    assert found.min() > 0.8 and found.mean() < 1.3, found
    monkeypatch.setattr(components, "on_scale", lambda x, scale: x - scale[0])
    assert widths().mean() > 1.5


@pytest.mark.parametrize(("title", "truth"), [("two modes", 1.0), ("bound", 0.99)])
def test_modes_and_bounds(title, truth):
    problem = PROBLEMS[title]
    data = problem([truth], np.random.default_rng(1))
    fit = NeuralFit(simulate(problem, problem.prior, 5000, seed=1), seed=2)
    assert problem.gap(data, fit(data, 3)) < 0.15


def test_discrete_and_fixed_parameters_and_constant_outputs():
    def simulator(theta, rng):
        return [rng.binomial(theta[1], theta[0]), rng.normal(theta[2], 0.7), 5]

    prior = {"p": stats.uniform(), "n": 20, "k": stats.poisson(2)}
    p, n, k = NeuralFit(simulate(simulator, prior, 6000, seed=1), seed=2)([0, 3.2, 5], 3).draws.T
    assert p.min() > 0 and p.mean() == pytest.approx(1 / 22, rel=0.25) and set(n) == {20}
    odds = stats.norm.pdf(3.2, np.arange(20), 0.7) * stats.poisson.pmf(np.arange(20), 2)
    assert np.all(k % 1 == 0)
    np.testing.assert_allclose(
        np.bincount(k.astype(int), minlength=20) / 4000, odds / odds.sum(), atol=0.07
    )


def test_each_of_two_series_informs_its_own_parameter():
    def simulator(theta, rng):
        return {"cases": rng.poisson(1000 * theta[0], 40), "deaths": rng.poisson(theta[1], 40)}

    fit = NeuralFit(simulate(simulator, dict.fromkeys("ab", PRIOR["rate"]), 4000, seed=1), seed=2)
    errors = []
    for a, b in np.random.default_rng(3).uniform(3, 15, (20, 2)):
        data = simulator([a, b], np.random.default_rng(len(errors)))
        draws, right = fit(data, 4).draws, exact(data["deaths"])
        assert draws[:, 0].mean() == pytest.approx(a, rel=0.02)
        errors.append(stats.kstest(draws[:, 1], right.cdf).statistic)
    assert np.mean(errors) < 0.2


def test_gaps_that_the_simulator_makes_need_no_new_training(monkeypatch):
    def patchy(theta, rng):
        return np.where(rng.random(7) < 0.3, np.nan, week(theta, rng))

    fit = NeuralFit(simulate(patchy, PRIOR, 6000, seed=1), seed=2)
    monkeypatch.delattr(NeuralFit, "_build")
    for data in (COUNTS, np.where(np.arange(7) % 2, np.nan, COUNTS)):
        assert_near(fit(data, 3), exact(data))


def test_it_gives_any_number_of_distinct_draws(fit, tmp_path):
    posterior = fit(COUNTS, 1, draws=10)
    many = posterior.sample(50_000, 2)
    assert len(posterior.draws) == 10 and len(np.unique(many)) == 50_000
    assert stats.kstest(many[:, 0], exact().cdf).statistic < 0.1
    posterior.save(tmp_path / "posterior.npz")
    assert np.array_equal(Posterior.load(tmp_path / "posterior.npz").draws, posterior.draws)


def test_saved_copied_and_cached_fits_give_the_same_draws(fit, train, tmp_path):
    fit.save(tmp_path / "fit.npz")
    loaded, holed = NeuralFit.load(tmp_path / "fit.npz"), np.append(COUNTS[:6], np.nan)
    assert np.array_equal(loaded(holed, 1).draws, fit(holed, 1).draws)
    NeuralFit(train, seed=2, cache=tmp_path)
    (stored,) = tmp_path.glob("*/*.npz")
    written = stored.stat().st_mtime_ns
    copies = loaded, cloudpickle.loads(cloudpickle.dumps(fit))
    for other in (*copies, NeuralFit(train, seed=2, cache=tmp_path)):
        assert np.array_equal(other(COUNTS, 1).draws, fit(COUNTS, 1).draws)
    assert stored.stat().st_mtime_ns == written


def test_a_file_of_version_1_still_gives_its_posterior():
    """300 runs of `Renewal(14)`, with the quartiles that this data set had when it was saved."""
    folder = Path(__file__).parent / "fixtures" / "format-1"
    then = np.load(folder / "neural-fit-answer.npz")
    now = NeuralFit.load(folder / "neural-fit.npz")(then["data"], 1, draws=40_000)
    np.testing.assert_allclose(now.quantile([0.25, 0.5, 0.75]), then["quartiles"], rtol=0.015)
    # Networks that were saved for long series rely on this part of the features too.
    found = outline(then["long"].astype(float), 64, np.array([1.0, 5, 40, 90]))
    np.testing.assert_allclose(found, then["outline"])


def test_a_saved_fit_must_be_given_its_summary_again(train, tmp_path):
    fit = NeuralFit(train[:300], seed=2, summary=np.sum)
    fit.save(path := tmp_path / "fit.npz")
    again = NeuralFit.load(path, summary=np.sum)
    assert np.array_equal(again(COUNTS, 1).draws, fit(COUNTS, 1).draws)
    for wrong in (None, np.mean):
        with pytest.raises(ValueError, match="trained with another summary"):
            NeuralFit.load(path, summary=wrong)


def test_data_unlike_any_run_bring_a_warning(fit):
    with heard() as said:
        assert not fit(COUNTS, 1).info["far_from_simulations"]
    assert not said
    for data in (COUNTS * 100, [0, 90, 0, 90, 0, 90, 0]):
        with pytest.warns(FarFromSimulations):
            assert fit(data, 1).info["far_from_simulations"]


def test_networks_that_disagree_bring_a_warning(train):
    fit = NeuralFit(train[:500], seed=2)
    fit._usual_model.arrays["density.layer3"][0, -1, 1] += 4  # one network's mean, by some sd
    with pytest.warns(LooseMatchWarning, match="disagree"):
        fit(COUNTS, 1)


def test_training_shows_progress_and_an_interrupt_leaves_nothing(train, monkeypatch, tmp_path):
    class Bar:
        def __enter__(self):
            return self

        def __exit__(self, *error):
            return False

        def set_postfix_str(self, text, refresh):
            assert text.startswith("stage")

        def update(self):
            raise KeyboardInterrupt

    monkeypatch.setattr(training, "progress", lambda *_: Bar())
    with pytest.raises(KeyboardInterrupt):
        NeuralFit(train, seed=2, cache=tmp_path)
    assert not list(tmp_path.rglob("*.npz"))


def test_bad_input_is_refused(fit, train, tmp_path):
    train.save(tmp_path / "runs.npz")
    wide = simulate(week, {f"x{j}": PRIOR["rate"] for j in range(51)}, 100, seed=1)
    all_missing = Simulations(train.prior, train.theta, train.data * np.nan)
    for call, error, words in [
        (lambda: NeuralFit(train.data, seed=1), TypeError, "must be Simulations"),
        (lambda: NeuralFit(train[:20], seed=1), ValueError, "20 usable training runs"),
        (lambda: NeuralFit(all_missing, seed=1), ValueError, "0 usable training runs"),
        (lambda: NeuralFit(wide, seed=1), ValueError, "51 free parameters"),
        (lambda: NeuralFit.load(tmp_path / "runs.npz"), ValueError, "simulations"),
        (lambda: fit(np.zeros(9)), ValueError, r"shape \(9,\)"),
        (lambda: fit(COUNTS, 1, draws=0), ValueError, "draws"),
        (lambda: fit(COUNTS, 1, draws=10**13), (ValueError, MemoryError), "draws"),
    ]:
        with pytest.raises(error, match=words):
            call()


class WithAGap(stats.rv_continuous):
    """A standard normal whose part above 0.3 is moved up by 5."""

    def _cdf(self, x):
        return stats.norm.cdf(np.where(x < 0.3, x, np.maximum(x - 5, 0.3)))

    def _ppf(self, q):
        return stats.norm.ppf(q) + 5 * (q > stats.norm.cdf(0.3))


@pytest.mark.parametrize("marginal", [stats.gamma(0.5), stats.cauchy(), WithAGap()()])
def test_tabulated_quantiles_are_the_priors_own(marginal):
    y = np.append(np.linspace(-6.5, 6.5, 9999), np.linspace(0.299, 0.301, 100))
    found = Targets(Prior({"a": marginal})).parameters(y[:, None])[:, 0]
    assert np.allclose(found, marginal.ppf(stats.norm.cdf(y)), rtol=1e-5, atol=1e-7)
