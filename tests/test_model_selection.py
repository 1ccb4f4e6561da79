"""Model probabilities against exact evidence, and the compartment models they are taught on."""

import numpy as np
import pytest
from sampler_problems import Noisy, redraw_only_the_step
from scipy import stats

import calver
from calver.methods.samplers.engine.kernels import Mixture
from calver.models.compartments import SEIR, SIR, SIRS


class Summed(Noisy):
    def batch(self, theta, seeds):
        return super().batch(theta.sum(axis=1, keepdims=True), seeds)


# Their dimensions and units differ, so that no constant of a kernel or prior cancels.
MODELS = {
    "narrow": (Summed(0.5), {"a": stats.norm(0, 0.5)}),
    "wide": (Summed(0.5), {"a": stats.norm(0, 2), "b": stats.norm(0, 1)}),
}
SPREADS = np.sqrt([0.5, 5.25])


def exact(observed, model_prior, tolerance):
    runs = stats.norm(0, SPREADS)
    evidence = (runs.cdf(observed + tolerance) - runs.cdf(observed - tolerance)) * model_prior
    return evidence / evidence.sum()


def select(observed, model_prior):
    return calver.select_model(
        MODELS,
        [observed],
        seed=1,
        model_prior=dict(zip(MODELS, model_prior, strict=True)),
        budget=150_000,
        tolerance=0.1,
    )


@pytest.mark.parametrize("model_prior", [(0.5, 0.5), (0.9, 0.1)])
@pytest.mark.parametrize("observed", [0.0, 1.5])
def test_probabilities_match_exact_evidence(observed, model_prior):
    found = select(observed, model_prior)
    assert found.probabilities.to_numpy() == pytest.approx(
        exact(observed, model_prior, 0.1), abs=0.05
    )
    even = exact(observed, 1, 0.1)
    assert found.bayes_factor("narrow", "wide") == pytest.approx(even[0] / even[1], rel=0.25)
    narrow = found.posteriors["narrow"]
    assert narrow.summary().loc["a", "mean"] == pytest.approx(observed / 2, abs=0.07)


def test_a_kernel_without_its_constant_is_caught(monkeypatch):
    right = Mixture.log_density
    monkeypatch.setattr(
        Mixture, "log_density", lambda self, x: right(self, x) + x.shape[1] * np.log(2 * np.pi) / 2
    )
    assert abs(select(1.5, (1, 1)).probabilities["narrow"] - exact(1.5, 1, 0.1)[0]) > 0.12


def test_a_bounded_prior_does_not_change_the_evidence(monkeypatch):
    """Most proposals of the first model miss its prior; that must not count for or against it."""
    models = {
        "box": (Summed(0.5), dict.fromkeys("abcd", stats.uniform(0, 1e-3))),
        "free": (Summed(0.5), {"a": stats.norm(0, 1e-3)}),
    }

    def box():
        found = calver.select_model(models, [0.3], seed=1, budget=60_000, tolerance=0.1)
        return found.probabilities["box"]

    assert box() == pytest.approx(0.5, abs=0.06)
    redraw_only_the_step(monkeypatch)
    assert box() > 0.62


def test_a_model_that_can_never_match_has_probability_zero():
    models = MODELS | {"far": (Summed(0.1), {"a": stats.uniform(50, 1)})}
    found = calver.select_model(models, [0.0], seed=1, budget=5000)
    assert found.probabilities["far"] == 0 and "far" not in found.posteriors
    assert found.probabilities.sum() == pytest.approx(1) and found.simulations_used <= 5000
    assert found.bayes_factor("narrow", "far") == np.inf


def test_workers_do_not_change_the_choice():
    models = {"SIR": SIR(), "SEIR": SEIR(), "SIRS": SIRS()}
    one, two = (
        calver.select_model(models, SIR()([0.3], 1), seed=1, budget=2000, workers=workers)
        for workers in (1, 2)
    )
    assert one.probabilities.equals(two.probabilities)


@pytest.mark.parametrize(
    ("models", "options", "message"),
    [
        ({"one": SIR()}, {}, "two or more"),
        ({"a": SIR(), "b": print}, {}, r"models\['b'\]"),
        (MODELS, {"model_prior": {"narrow": 1}}, "a weight for each"),
        (MODELS, {"model_prior": {"narrow": 1, "wide": -1}}, "above 0"),
    ],
)
def test_bad_input_is_named(models, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        calver.select_model(models, [0.0], seed=1, **options)


def plain_epidemics(n, beta, latent, waning, rng):
    s, e, i, r = np.array([990, 0, 10, 0])[:, None].repeat(n, axis=1)
    days = []
    for _ in range(100):
        infections = rng.binomial(s, 1 - np.exp(-beta * i / 1000))
        onsets = rng.binomial(e + infections, 1 / (1 + latent))
        recoveries, losses = rng.binomial(i, 1 - np.exp(-0.1)), rng.binomial(r, 1 - np.exp(-waning))
        s, e = s - infections + losses, e + infections - onsets
        i, r = i + onsets - recoveries, r + recoveries - losses
        days.append(i)
    return np.transpose(days)


@pytest.mark.parametrize(
    ("model", "theta", "full"),
    [
        (SIR(), [0.3], (0.3, 0, 0)),
        (SEIR(), [0.5, 3], (0.5, 3, 0)),
        (SIRS(), [0.4, 0.01], (0.4, 0, 0.01)),
    ],
)
def test_compiled_models_match_plain_numpy(model, theta, full):
    def smallest_p(a, b):
        return stats.ks_2samp(a[:, ::11], b[:, ::11], method="asymp").pvalue.min()

    fast = calver.simulate_at(model, [theta] * 2000, seed=1)
    rng = np.random.default_rng(1)
    assert smallest_p(fast, plain_epidemics(2000, *full, rng)) > 1e-4
    assert smallest_p(fast, plain_epidemics(2000, 1.05 * full[0], *full[1:], rng)) < 1e-4


def test_compartment_models_refuse_bad_parameters():
    with pytest.raises(ValueError, match="beta, latent"):
        SEIR()([0.3], 1)
    with pytest.raises(ValueError, match="-0.3"):
        SIR()([-0.3], 1)
