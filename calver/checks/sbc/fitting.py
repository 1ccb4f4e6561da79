"""Simulation-based calibration: fit every test set, and rank the truth among the draws."""

import threading
import time
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from calver.checks.sbc.quantities import measure
from calver.checks.sbc.report import Report, quantity_names
from calver.checks.sbc.thinning import is_stuck, thinned
from calver.compute.cache import map_chunks
from calver.compute.storage import Arrays, PathLike
from calver.core.posterior import Method, Posterior, as_posterior
from calver.core.prior import draw, is_discrete
from calver.core.seeds import Seed, as_integer, child, run_seeds
from calver.core.simulations import Simulations
from calver.core.validate import number

Quantity = Callable[[np.ndarray, np.ndarray], ArrayLike]

_MOST_FITS_IN_A_CHUNK = 128


class _Chunk(NamedTuple):
    theta: np.ndarray
    data: np.ndarray
    seeds: np.ndarray
    reference: np.ndarray
    given: list[Any] | None


def sbc(
    fit: Method | Sequence[Any] | np.ndarray,
    test: Simulations,
    *,
    seed: Seed,
    alpha: float = 0.05,
    workers: int | None = None,
    executor: Any = None,
    cache: PathLike | None = None,
    quantities: Mapping[str, Quantity] | None = None,
) -> Report:
    """Verify a calibration method on test sets whose parameters were drawn from the prior.

    `fit` is a function `fit(data, seed)` that returns a Posterior, an array of draws (L, d), a
    DataFrame or ArviZ data. It may instead be those results themselves, one for each test set,
    such as an array (n, L, d) that another program wrote.

    A right method fails with chance at most `alpha`, over all test quantities together.
    `quantities` adds your own: name -> `f(theta, data)`, with `theta` of shape (draws, d), giving
    a number for each draw. `workers`, `executor` and `cache` are as in `simulate_at`.
    """
    if not isinstance(test, Simulations):
        raise TypeError(
            f"test must be Simulations, not {type(test).__name__}; "
            "use calver.simulate or calver.Simulations(prior, theta, data)"
        )
    if not len(test):
        raise ValueError("test holds no data sets; simulate some, a few hundred if you can")
    if not 0 < number("alpha", alpha) < 1:
        raise ValueError(f"alpha must be above 0 and below 1, such as 0.05, not {alpha}")
    n, seed, quantities = len(test), as_integer(seed), _checked(quantities, test.names)
    method, given = (fit, None) if callable(fit) else (None, _given_draws(fit, n))

    # The user may have simulated the test sets with this same seed.
    seeds = run_seeds(child(seed, "sbc fits"), n)
    reference = draw(test.prior, n, child(seed, "sbc references"))
    size = min(max(n // 32, 1), _MOST_FITS_IN_A_CHUNK)
    tasks = [
        _Chunk(
            test.theta[rows], test.data[rows], seeds[rows], reference[rows], given and given[rows]
        )
        for rows in (slice(i, i + size) for i in range(0, n, size))
    ]
    chunks = list(
        map_chunks(
            partial(_fit_chunk, method, test.names, is_discrete(test.prior), quantities),
            tasks,
            cache=None if given else cache,
            label=f"{n:,} fits",
            workers=workers,
            executor=executor,
            threads=getattr(fit, "releases_gil", False),
        )
    )
    fits = {key: np.concatenate([chunk[key] for chunk in chunks]) for key in chunks[0]}
    return Report(test, fits, list(quantities), alpha, child(seed, "sbc residuals"))


def _checked(quantities: Any, names: list[str]) -> dict[str, Quantity]:
    quantities = {} if quantities is None else quantities
    if not isinstance(quantities, Mapping) or not all(
        isinstance(name, str) and callable(function) for name, function in quantities.items()
    ):
        raise TypeError(
            f"quantities must be a dict of name -> function(theta, data), not {quantities!r}"
        )
    if taken := set(quantities) & set(quantity_names(names, [])):
        raise ValueError(f"{min(taken)!r} is tested already; give your quantity another name")
    return dict(quantities)


def _given_draws(results: Any, n: int) -> list[Any]:
    if isinstance(results, str | bytes) or not isinstance(results, Sequence | np.ndarray):
        raise TypeError(
            "fit must be a function (data, seed) -> draws, or a list or array with the draws for "
            f"each test set, not {type(results).__name__}"
        )
    if len(results) != n:
        raise ValueError(f"there are draws for {len(results)} test sets; test holds {n}")
    return list(results)


def _fit_chunk(
    fit: Method | None,
    names: list[str],
    discrete: np.ndarray,
    quantities: dict[str, Quantity],
    chunk: _Chunk,
) -> Arrays:
    size, rng = len(chunk.theta), np.random.default_rng(chunk.seeds)
    found = {key: np.full(size, np.nan) for key in ("seconds", "simulations")}
    found |= {key: np.zeros(size, bool) for key in ("stuck", "short")}
    sizes = np.full((size, 2), np.nan)
    errors, values, by_length = [""] * size, {}, defaultdict(list)
    # On a pool's thread the process's clock would count the other threads' fits too.
    alone = threading.current_thread() is threading.main_thread()
    clock = time.process_time if alone else time.thread_time
    for i, (truth, data) in enumerate(zip(chunk.theta, chunk.data, strict=True)):
        result = chunk.given[i] if chunk.given else None
        if fit is not None:
            started = clock()
            try:
                result = fit(data.copy(), int(chunk.seeds[i]) >> 33)  # 31 bits suit any library
            except Exception as error:
                errors[i] = f"{type(error).__name__}: {error}"[:300]
            found["seconds"][i] = clock() - started
        if (posterior := _read(result, names)) is None:
            errors[i] = errors[i] or "no draws, or NaN or infinite ones"
            continue
        draws, effective, outweighed, short = thinned(posterior, truth, discrete, rng)
        sizes[i], found["short"][i] = (effective, outweighed), short
        found["stuck"][i] = is_stuck(posterior, discrete)
        if posterior.simulations_used is not None:
            found["simulations"][i] = posterior.simulations_used
        values[i] = _evaluate(quantities, np.concatenate([truth[None], draws]), data)
        by_length[len(draws)].append(i)

    # Measuring no fits gives each result's shape, even if every fit of this chunk failed.
    nothing = np.empty((0, len(names) + len(quantities), 3))
    for key, empty in measure(nothing, np.empty(0), np.empty(0), chunk.reference[:0], rng).items():
        found[key] = np.full((size, empty.shape[1]), np.nan)
    for rows in by_length.values():
        stack = np.array([values[i] for i in rows])
        measured = measure(stack, sizes[rows, 0], sizes[rows, 1], chunk.reference[rows], rng)
        for key, columns in measured.items():
            found[key][rows] = columns
    return found | {"error": np.array(errors), "effective": sizes[:, 0]}


def _read(result: Any, names: list[str]) -> Posterior | None:
    """None for a failed fit. A result of the wrong form is a mistake in the code, so it raises."""
    if result is None:
        return None
    try:
        return as_posterior(result, names)
    except ValueError as error:
        if "NaN" in str(error):
            return None
        numbers = np.asarray(result) if isinstance(result, np.ndarray | list | float) else None
        if numbers is not None and numbers.dtype.kind == "f" and np.isnan(numbers).all():
            return None  # a lone NaN, or no draws at all
        raise


def _evaluate(quantities: dict[str, Quantity], theta: np.ndarray, data: np.ndarray) -> np.ndarray:
    """A row for each parameter and each of the user's quantities."""
    rows = [theta.T]
    for name, quantity in quantities.items():
        row = np.asarray(quantity(theta.copy(), data.copy()), dtype=float)
        if row.shape != (len(theta),):
            raise ValueError(
                f"quantity {name!r} returned shape {row.shape} for theta of shape {theta.shape}; "
                "it must give one number for each row, such as theta[:, 0] / theta[:, 1]"
            )
        if np.isnan(row).any():
            raise ValueError(
                f"quantity {name!r} is NaN at theta = {theta[np.isnan(row)][0]}; "
                "make it a number (or infinite) for every draw"
            )
        rows.append(row[None])
    return np.concatenate(rows)
