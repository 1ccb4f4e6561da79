"""The HIV stand-in."""

import numpy as np
import pytest
from scipy import stats

import calver
from calver.models.hiv import HIVStandIn

MODEL = HIVStandIn()


def runs(n=300, **changes):
    theta = dict(zip(MODEL.prior, MODEL.example, strict=True)) | changes
    data = calver.simulate_at(MODEL, [list(theta.values())] * n, seed=0)
    return dict(zip(MODEL.output_names, data.T, strict=True))


def test_22_inputs_give_18_random_outputs_whatever_the_threads():
    one, two = (calver.simulate(MODEL, MODEL.prior, 2000, seed=1, workers=k) for k in (1, 2))
    assert one.theta.shape == (2000, 22) and one.data.shape == (2000, 18)
    np.testing.assert_array_equal(one.data, two.data)
    assert (one.data >= 0).all() and (one.data[:, 3:] <= 1).all()
    assert all(values.std() > 0 for values in runs().values())


def test_every_input_matters():
    low, high = (
        MODEL.batch(theta.repeat(100, axis=0), np.arange(2200))
        for theta in (
            np.where(np.eye(22), [p.support()[end] for p in MODEL.prior.values()], MODEL.example)
            for end in (0, 1)
        )
    )
    change = (high - low).reshape(22, 100, 18)
    assert (np.abs(change.mean(axis=1)) > 6 * change.std(axis=1) / 10).any(axis=1).all()


def test_partnerships_match_a_summed_birth_and_death_chain():
    """With one kind of person, n partners of whom j are long is a chain times a binomial."""
    alike = {"partner_rate_low": 1, "partner_rate_high": 1, "risk_after": 1}
    outputs = runs(**alike, short_share_low=0.7, short_share_high=0.7, concurrency_men=0.5)
    duration, n = 0.7 * 0.45 + 0.3 * 8, np.arange(40)
    chain = np.cumprod(np.r_[1, duration * np.where(n[1:] > 1, 0.5, 1) / n[1:]])
    chain /= chain.sum()
    long = stats.binom(n, 0.3 * 8 / duration)
    expected = {"men_1_any": chain[1], "men_1_long": chain @ long.pmf(1)}
    expected |= {"men_2+_any": chain[2:].sum(), "men_2+_long": chain @ long.sf(1)}
    for name, share in expected.items():
        assert outputs[name].mean() == pytest.approx(share, rel=0.01)


def test_prevalence_rises_with_transmission():
    low, high = (runs(transmission=value)["hiv_2001_women"].mean() for value in (0.2, 0.6))
    assert high > 2 * low


def test_bad_parameters_are_named():
    with pytest.raises(ValueError, match="survival must be between 7 and 14, not 0"):
        runs(survival=0)
    with pytest.raises(ValueError, match="22 columns"):
        MODEL(np.ones(3), np.random.default_rng(0))
