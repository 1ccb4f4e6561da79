"""Simulation-based calibration (Talts et al. 2018): fit every test set, and rank its truth.

Draw theta from the prior, and data from the model at theta. Given those data, theta is then one
draw from the posterior. So among the draws of a right method, its rank is uniform.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from calver.checks.arguments import false_alarm_rate, usable_tests
from calver.checks.fitting import Measure, Row, as_columns, fit_all, take
from calver.checks.sbc.betting import Bets
from calver.checks.sbc.overlap import require_unseen
from calver.checks.sbc.quantities import measure, quantity_names
from calver.checks.sbc.report import Report
from calver.checks.sbc.thinning import is_stuck, thinned
from calver.compute.parallel import ExecutorLike
from calver.compute.storage import Arrays, PathLike
from calver.core.posterior import Method, Posterior
from calver.core.seeds import Seed, as_integer, child, run_seeds
from calver.core.simulations import Simulations

Quantity = Callable[[np.ndarray, np.ndarray], ArrayLike]

_MOST_FITS_IN_A_CHUNK = 128
_CHUNK_VERSION = 3  # raise it whenever a change would give a stored chunk other numbers


def sbc(
    fit: Method | Sequence[object] | np.ndarray,
    test: Simulations,
    *,
    seed: Seed,
    alpha: float = 0.05,
    workers: int | None = None,
    executor: ExecutorLike | None = None,
    cache: PathLike | None = None,
    quantities: Mapping[str, Quantity] | None = None,
    stop_early: bool = False,
) -> Report:
    """Verify a calibration method by simulation-based calibration.

    The method fits test sets whose parameters were drawn from the prior. If it is right, the
    truth ranks uniformly among its draws: in each parameter, in each pair, and given the data.

    Parameters
    ----------
    fit : callable, list or ndarray
        The method, `fit(data, seed)`. It returns a `Posterior`, an array of draws (L, d), a
        DataFrame, a dict or ArviZ data. Or give those results themselves, one for each test set,
        such as an array (n, L, d) that another program wrote.
    test : Simulations
        A few hundred runs that the method was not trained on. Failed runs are left out.
    seed : int or numpy.random.Generator
        The source of the fits' seeds, and of the tests' own randomness.
    alpha : float, default 0.05
        A right method fails with at most this chance, over all test quantities together.
    workers, executor, cache : optional
        As in `simulate_at`.
    quantities : dict, optional
        Test quantities of your own: name -> `f(theta, data)`. It takes all draws at once, `theta`
        of shape (draws, d), and gives a number for each.
    stop_early : bool, default False
        For slow methods: fit the test sets one at a time, in a random order, and stop as soon as
        failure is certain. The false-alarm rate is still at most `alpha`.

    Returns
    -------
    Report
        Print it for the verdict.

    Examples
    --------
    If m ~ N(0, 1) and y ~ N(m, 1), the posterior is normal with mean y / 2 and variance 1 / 2.

    >>> import calver, numpy as np
    >>> from scipy import stats
    >>> test = calver.simulate(lambda m, rng: rng.normal(m), {"m": stats.norm()}, 200, seed=1)
    >>> def fit(y, seed, sd=0.5**0.5):
    ...     return np.random.default_rng(seed).normal(y / 2, sd, 99)
    >>> calver.sbc(fit, test, seed=2).passed
    True
    >>> calver.sbc(lambda y, seed: fit(y, seed, sd=0.3), test, seed=2).faults[0].kind
    'too narrow'
    """
    usable = usable_tests(test)
    alpha = false_alarm_rate(alpha)
    if not isinstance(stop_early, bool | np.bool_):
        raise TypeError(f"stop_early must be True or False, not {stop_early!r}")
    n = len(test)
    seed = as_integer(seed)
    quantities = _checked(quantities, test.names)

    # The user may have simulated the test sets with this same seed, so each use gets its own.
    sets = as_columns(test, child(seed, "sbc fits"))
    sets["reference"] = test.prior.sample(n, child(seed, "sbc references"))
    method = fit if callable(fit) else None
    if method is None:
        sets["given"] = _given_draws(fit, n)
        cache = None
    require_unseen(method, test)
    if len(usable) < n:
        sets = take(sets, usable)
        if np.all(sets["data"] % 1 == 0):  # only the failed runs had made these counts floats
            sets["data"] = sets["data"].astype(np.int64)

    ranks = _Ranks(test.prior.discrete, quantities)
    run = partial(
        fit_all, method, test.prior, sets, ranks, workers=workers, executor=executor, cache=cache
    )
    bets = Bets(alpha) if stop_early else None
    if bets:
        # Bets need a random order, and the test sets may have been sorted by their truth.
        order = np.argsort(run_seeds(child(seed, "sbc order"), n)[usable])
        fits = run(order=order, until=partial(_failure_is_certain, bets))
    else:
        fits = run(chunk_size=min(max(n // 32, 1), _MOST_FITS_IN_A_CHUNK))
    if method is None:
        fits.log["seconds"] = np.nan
    return Report(test, usable, fits, list(quantities), alpha, child(seed, "sbc residuals"), bets)


def _failure_is_certain(bets: Bets, fit: Arrays) -> bool:
    """After one more fit. One that failed or was stuck settles it too."""
    if fit["error"][0]:
        return True
    bets.settle(fit["ranks"][0])
    return fit["stuck"][0] or bets.won


def _checked(quantities: object, names: list[str]) -> dict[str, Quantity]:
    if quantities is None:
        return {}
    if not isinstance(quantities, Mapping) or not all(
        isinstance(name, str) and callable(function) for name, function in quantities.items()
    ):
        raise TypeError(
            f"quantities must be a dict of name -> function(theta, data), not {quantities!r}"
        )
    taken = set(quantities) & set(quantity_names(names, []))
    if taken:
        raise ValueError(f"{min(taken)!r} is tested already; give your quantity another name")
    return dict(quantities)


def _given_draws(results: object, n: int) -> np.ndarray:
    if isinstance(results, str | bytes) or not isinstance(results, Sequence | np.ndarray):
        raise TypeError(
            "fit must be a function (data, seed) -> draws, or a list or array with the draws for "
            f"each test set, not {type(results).__name__}"
        )
    if len(results) != n:
        raise ValueError(f"there are draws for {len(results)} test sets; test holds {n}")
    return np.fromiter(results, object)


@dataclass
class _Ranks(Measure):
    """Each posterior is thinned as it comes, and a chunk's are ranked together, which is faster."""

    discrete: np.ndarray
    quantities: dict[str, Quantity]

    strict = False

    def key(self) -> object:
        """Without calver's own code, so that an upgrade keeps a user's slow fits."""
        return ["sbc", _CHUNK_VERSION, self.discrete, self.quantities]

    def streams(self, seeds: np.ndarray) -> list[tuple[Seed, np.random.Generator]]:
        rng = np.random.default_rng(seeds)
        return [(seed >> 33, rng) for seed in seeds.tolist()]  # 31 bits suit any library

    def __call__(self, posterior: Posterior, test_set: Arrays, rng: np.random.Generator) -> Row:
        truth = test_set["theta"]
        sample = thinned(posterior, truth, self.discrete, rng)
        values = self._evaluate(np.concatenate([truth[None], sample.draws]), test_set["data"])
        used = posterior.simulations_used
        return {
            "effective": sample.effective,
            "weight_ratio": sample.weight_ratio,
            "short": sample.short,
            "values": values,
            "trace": values[:, 0],
            "stuck": is_stuck(posterior, self.discrete),
            "simulations": np.nan if used is None else used,
        }

    def combine(self, rows: list[Row], sets: Arrays, rng: np.random.Generator) -> Arrays:
        keys = ("effective", "weight_ratio", "short", "stuck", "simulations")
        found = {key: np.array([row[key] for row in rows], float) for key in keys}

        def measured(values: np.ndarray, which: list[int]) -> Arrays:
            sizes = take(found, which)
            reference = sets["reference"][which]
            return measure(values, sizes["effective"], sizes["weight_ratio"], reference, rng)

        # Measuring no fits gives each result's shape, even if every fit of this chunk failed.
        nothing = np.empty((0, len(self.discrete) + len(self.quantities), 3))
        for key, empty in measured(nothing, []).items():
            found[key] = np.empty((len(rows), empty.shape[1]))

        by_shape: dict[tuple[int, ...], list[int]] = {}
        for i, row in enumerate(rows):
            by_shape.setdefault(np.shape(row["values"]), []).append(i)
        for which in by_shape.values():
            stack = np.array([rows[i]["values"] for i in which])
            for key, columns in measured(stack, which).items():
                found[key][which] = columns
        return found

    def _evaluate(self, theta: np.ndarray, data: np.ndarray) -> np.ndarray:
        """A row for each parameter and each of the user's quantities."""
        rows = [theta.T]
        for name, quantity in self.quantities.items():
            row = np.asarray(quantity(theta.copy(), data.copy()), dtype=float)
            if row.shape != (len(theta),):
                raise ValueError(
                    f"quantity {name!r} returned shape {row.shape} for theta of shape "
                    f"{theta.shape}; it must give one number for each row, such as "
                    "theta[:, 0] / theta[:, 1]"
                )
            if np.isnan(row).any():
                raise ValueError(
                    f"quantity {name!r} is NaN at theta = {theta[np.isnan(row)][0]}; "
                    "make it a number (or infinite) for every draw"
                )
            rows.append(row[None])
        return np.concatenate(rows)
