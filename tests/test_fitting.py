"""The one loop that fits many data sets gives every check the same cache and the same errors."""

import numpy as np
import pytest
from weekly import PRIOR, exact_fit, week

import calver
from calver.checks.predictive import predictive_checks
from calver.paper.verification import chain_ranks, exact_ranks

TEST = calver.simulate(week, PRIOR, 8, seed=1)
CHECKS = {
    "sbc": lambda fit, **where: calver.sbc(fit, TEST, seed=2, **where).ranks.to_numpy(),
    "chain": lambda fit, **where: chain_ranks(fit, TEST, seed=2, **where)["rank"],
    "exact": lambda fit, **where: exact_ranks(fit, TEST, seed=2, **where)["quantile"],
    "band": lambda fit, **where: predictive_checks(fit, week, TEST, seed=2, runs=99, **where),
}
CALLS = []


@pytest.mark.parametrize("name", CHECKS)
def test_stored_fits_are_used_until_the_method_gives_others(name, tmp_path):
    path = tmp_path / "factor.txt"

    def fit(data, seed):
        globals()["CALLS"].append(1)  # out of the key's sight
        return float(path.read_text()) * exact_fit(data, np.random.default_rng(seed))

    results = []
    for factor in ("1", "9"):
        path.write_text(factor)
        results.append(CHECKS[name](fit, cache=tmp_path))
        CALLS.clear()
        assert np.array_equal(CHECKS[name](fit, cache=tmp_path), results[-1])
        assert len(CALLS) <= 4  # two spot checks for each version that is stored
        assert np.array_equal(CHECKS[name](fit), results[-1])
    assert not np.array_equal(*results)


def test_an_edited_simulator_is_noticed_though_the_method_has_a_version(tmp_path):
    path = tmp_path / "factor.txt"

    def fit(data, seed):
        return exact_fit(data, np.random.default_rng(seed))

    def simulator(theta, rng):
        return week(theta * float(path.read_text()), rng)

    fit.cache_version = 1
    for factor, some_pass in (("1", True), ("99", False)):
        path.write_text(factor)
        passed = predictive_checks(fit, simulator, TEST, seed=2, runs=99, cache=tmp_path)
        assert passed.any() == some_pass


@pytest.mark.parametrize("name", ["chain", "exact", "band"])
def test_a_check_with_no_report_stops_at_a_failed_fit(name):
    with pytest.raises(ZeroDivisionError):
        CHECKS[name](lambda data, seed: 1 / 0)
    with pytest.raises(ValueError, match="a fit gave no draws"):
        CHECKS[name](lambda data, seed: None)
