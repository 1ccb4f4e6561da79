"""Algorithm 1 on every test set, as the paper runs it for each of its two methods."""

from __future__ import annotations

from typing import Unpack

import numpy as np

from calver.checks.fitting import Measure, Row, as_columns, fit_all
from calver.checks.ranks import quantile_rank, thinned_rank
from calver.compute.cache import Resources
from calver.compute.storage import Arrays
from calver.core.posterior import Method, Posterior
from calver.core.seeds import Seed, as_integer
from calver.core.simulations import Simulations

_CHUNK_SIZE = 50


def chain_ranks(
    fit: Method, test: Simulations, *, seed: Seed, **resources: Unpack[Resources]
) -> Arrays:
    """Rank each test set's truth among 50 thinned draws of a Markov chain.

    Parameters
    ----------
    fit : callable
        `fit(data, rng)` returns a chain.
    test : Simulations
        The test sets.
    seed : int or numpy.random.Generator
        The source of randomness.
    **resources
        `workers`, `executor` and `cache`, as in `simulate_at`.

    Returns
    -------
    dict of arrays
        With a row for each test set: each parameter's `rank` and `ess`, and whether the chain
        fell `short` of 50 draws.
    """
    sets = as_columns(test, as_integer(seed))
    fits = fit_all(fit, test.prior, sets, _ChainRank(), chunk_size=_CHUNK_SIZE, **resources)
    return fits.measured


def exact_ranks(
    fit: Method, test: Simulations, *, seed: Seed, **resources: Unpack[Resources]
) -> Arrays:
    """Find each test set's truth in the CDF of its posterior.

    Parameters
    ----------
    fit : callable
        `fit(data, rng)` returns a `Posterior`.
    test, seed, **resources
        As in `chain_ranks`.

    Returns
    -------
    dict of arrays
        With a row for each test set: each parameter's `quantile`, and its bin of 51 as `rank`.
    """
    sets = as_columns(test, as_integer(seed))
    fits = fit_all(fit, test.prior, sets, _ExactRank(), chunk_size=_CHUNK_SIZE, **resources)
    return fits.measured


class _ChainRank(Measure):
    def __call__(self, posterior: Posterior, test_set: Arrays, rng: np.random.Generator) -> Row:
        ess = posterior.effective_size()
        rank, short = thinned_rank(posterior.draws, ess, test_set["theta"], rng)
        return {"rank": rank, "ess": ess, "short": short}


class _ExactRank(Measure):
    def __call__(self, posterior: Posterior, test_set: Arrays, rng: np.random.Generator) -> Row:
        quantile = posterior.cdf(test_set["theta"])
        return {"rank": quantile_rank(quantile), "quantile": quantile}
