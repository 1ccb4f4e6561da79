"""Simulation-based calibration: fit every test set, and rank the truth among the draws."""

import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from calver.checks.sbc.betting import Bets
from calver.checks.sbc.overlap import require_unseen
from calver.checks.sbc.quantities import measure
from calver.checks.sbc.report import Report, Watched, quantity_names
from calver.checks.sbc.thinning import is_stuck, thinned
from calver.compute.cache import Work, map_chunks, versions
from calver.compute.notices import collected
from calver.compute.storage import Arrays, PathLike
from calver.core.inputs.data_sets import usable_sets
from calver.core.inputs.draws import as_posterior
from calver.core.inputs.simulators import most_varied_row
from calver.core.posterior import Method
from calver.core.seeds import Seed, as_integer, child, run_seeds
from calver.core.simulations import Simulations
from calver.core.validate import number

Quantity = Callable[[np.ndarray, np.ndarray], ArrayLike]

_MOST_FITS_IN_A_CHUNK = 128
_CHUNK_VERSION = 2  # raise it whenever a change here would give a stored chunk other numbers


class _Chunk(NamedTuple):
    theta: np.ndarray
    data: np.ndarray
    seeds: np.ndarray
    reference: np.ndarray
    given: list[Any] | None

    def part(self, rows: slice) -> "_Chunk":
        return _Chunk(*(None if column is None else column[rows] for column in self))  # type: ignore[arg-type]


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
    stop_early: bool = False,
) -> Report:
    """Verify a calibration method on test sets whose parameters were drawn from the prior.

    `fit` is a function `fit(data, seed)` that returns a Posterior, an array of draws (L, d), a
    DataFrame, a dict or ArviZ data. It may instead be those results themselves, one for each test
    set, such as an array (n, L, d) that another program wrote. Failed test runs are left out.

    A right method fails with chance at most `alpha`, over all test quantities together.
    `quantities` adds your own: name -> `f(theta, data)`, with `theta` of shape (draws, d), giving
    a number for each draw. `workers`, `executor` and `cache` are as in `simulate_at`.

    `stop_early` is for slow methods. It fits the test sets one at a time, in a random order, and
    stops as soon as failure is certain. The false-alarm rate is still at most `alpha`.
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
    if not isinstance(stop_early, bool | np.bool_):
        raise TypeError(f"stop_early must be True or False, not {stop_early!r}")
    n, seed, quantities = len(test), as_integer(seed), _checked(quantities, test.names)
    method, given = (fit, None) if callable(fit) else (None, _given_draws(fit, n))

    require_unseen(method, test)
    if not len(kept := usable_sets(test.data)):
        raise ValueError(f"all {n:,} test sets are failed runs (NaN); check the simulator")

    # The user may have simulated the test sets with this same seed.
    seeds = run_seeds(child(seed, "sbc fits"), n)
    reference = test.prior.sample(n, child(seed, "sbc references"))
    if len(kept) < n:
        test, seeds, reference = test[kept], seeds[kept], reference[kept]
        if np.all(test.data % 1 == 0):  # only the failed runs had made these counts floats
            test.data = test.data.astype(np.int64)
    everything = _Chunk(test.theta, test.data, seeds, reference, given and [given[i] for i in kept])
    size = 1 if stop_early else min(max(n // 32, 1), _MOST_FITS_IN_A_CHUNK)
    # Bets need the ranks in a random order, and the test sets may have been sorted by their truth.
    order = np.argsort(run_seeds(child(seed, "sbc order"), n)[kept])
    starts = order if stop_early else range(0, len(kept), size)
    work = _Fits(method, test.names, test.prior.discrete, test.prior.fixed, quantities)
    made = map_chunks(
        work,
        [everything.part(slice(i, i + size)) for i in starts],
        cache=None if given else cache,
        label=f"{len(kept):,} fits",
        unit="fit" if size == 1 else "chunk",
        anchor=everything.part(slice(1)) if stop_early else None,
        workers=workers,
        executor=executor,
        threads=getattr(fit, "releases_gil", False),
    )
    left_out = np.setdiff1d(np.arange(n), kept)
    with closing(made):
        chunks, watched = _until_certain(made, alpha, len(kept)) if stop_early else ([*made], None)
    if stop_early:
        fitted = order[: len(chunks)]
        chunks = [chunks[i] for i in np.argsort(fitted)]
        test, kept = test[np.sort(fitted)], kept[np.sort(fitted)]
    fits = {key: np.concatenate([chunk[key] for chunk in chunks]) for key in chunks[0]}
    fits["index"], seed = kept, child(seed, "sbc residuals")
    return Report(test, fits, list(quantities), alpha, seed, left_out, watched)


def _until_certain(made: Iterator[Arrays], alpha: float, n: int) -> tuple[list[Arrays], Watched]:
    """The fits up to the first that settles it. One that failed or was stuck does so too."""
    bets, fits = Bets(alpha), []
    for fit in made:
        fits.append(fit)
        if not fit["error"][0]:
            bets.settle(fit["ranks"][0])
        if fit["error"][0] or fit["stuck"][0] or bets.won:
            return fits, Watched(n, bets.p_values)
    return fits, Watched(n, None)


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


@dataclass
class _Fits(Work):
    fit: Method | None
    names: list[str]
    discrete: np.ndarray
    fixed: dict[str, float]
    quantities: dict[str, Quantity]

    def __post_init__(self) -> None:
        self.replays = 0 if versions(self.fit) else 2

    def key(self) -> Any:
        """Without calver's own code, so that an upgrade keeps a user's slow fits."""
        return ["sbc", _CHUNK_VERSION, versions(self.fit), *vars(self).values()]

    def spot_check(self, task: _Chunk, chunk: Arrays) -> tuple[_Chunk, Arrays]:
        row = most_varied_row(chunk["trace"])
        return task.part(row), {"trace": chunk["trace"][row]}

    def is_final(self, task: _Chunk, chunk: Arrays) -> bool:
        """A fit may have raised for a passing reason, such as a lack of memory."""
        rows = np.flatnonzero(chunk["raised"])
        return all(self(task.part(slice(i, i + 1)))["raised"][0] for i in rows)

    def __call__(self, chunk: _Chunk) -> Arrays:
        size, rng = len(chunk.theta), np.random.default_rng(chunk.seeds)
        d, width = len(self.names), len(self.names) + len(self.quantities)
        found = {key: np.full(size, np.nan) for key in ("seconds", "simulations")}
        found |= {key: np.zeros(size, bool) for key in ("stuck", "short", "raised")}
        # Enough of each fit to tell later whether the method still gives the same.
        found["trace"], sizes = np.full((size, d + width), np.nan), np.full((size, 2), np.nan)
        errors, doubts, values, by_length = [""] * size, [""] * size, {}, defaultdict(list)
        for i, (truth, data) in enumerate(zip(chunk.theta, chunk.data, strict=True)):
            with collected() as said:
                result, errors[i], found["seconds"][i] = self._attempt(chunk, i)
                posterior = as_posterior(result, self.names, self.fixed)
            doubts[i], found["raised"][i] = "".join(said[:1]), bool(errors[i])
            if posterior is None:
                errors[i] = errors[i] or "no draws, or NaN or infinite ones"
                continue
            draws, effective, outweighed, short = thinned(posterior, truth, self.discrete, rng)
            sizes[i], found["short"][i] = (effective, outweighed), short
            found["stuck"][i] = is_stuck(posterior, self.discrete)
            if posterior.simulations_used is not None:
                found["simulations"][i] = posterior.simulations_used
            values[i] = _evaluate(self.quantities, np.concatenate([truth[None], draws]), data)
            found["trace"][i] = [*posterior.weights @ posterior.draws**2, *values[i][:, 0]]
            by_length[len(draws)].append(i)

        # Measuring no fits gives each result's shape, even if every fit of this chunk failed.
        nothing = np.empty((0, width, 3)), np.empty(0), np.empty(0), chunk.reference[:0]
        for key, empty in measure(*nothing, rng).items():
            found[key] = np.full((size, empty.shape[1]), np.nan)
        for rows in by_length.values():
            stack = np.array([values[i] for i in rows])
            measured = measure(stack, sizes[rows, 0], sizes[rows, 1], chunk.reference[rows], rng)
            for key, columns in measured.items():
                found[key][rows] = columns
        texts = {"error": np.array(errors), "warning": np.array(doubts)}
        return found | texts | {"effective": sizes[:, 0]}

    def _attempt(self, chunk: _Chunk, i: int) -> tuple[Any, str, float]:
        """What the method returned, or else its error; and the CPU time that it took."""
        if self.fit is None:
            return chunk.given and chunk.given[i], "", np.nan
        # On a pool's thread the process's clock would count the other threads' fits too.
        alone = threading.current_thread() is threading.main_thread()
        clock = time.process_time if alone else time.thread_time
        started, seed = clock(), int(chunk.seeds[i]) >> 33  # 31 bits suit any library
        try:
            return self.fit(chunk.data[i].copy(), seed), "", clock() - started
        except Exception as error:
            return None, f"{type(error).__name__}: {error}"[:300], clock() - started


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
