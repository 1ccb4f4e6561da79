"""`check_fit`: read the inputs, and gather the evidence for each of the three questions."""

import math
from typing import Any

import numpy as np

from calver.checks.fit.layout import Layout, Scale
from calver.checks.fit.misfit import misfit
from calver.checks.fit.report import SHARES, FitReport
from calver.checks.fit.resemblance import resemblance
from calver.checks.sbc import sbc
from calver.checks.sbc.overlap import require_unseen
from calver.compute.notices import collected
from calver.compute.storage import PathLike
from calver.core.inputs.data_sets import failed_rows, shape_of, usable_sets
from calver.core.inputs.draws import as_posterior
from calver.core.inputs.observed import read_array
from calver.core.inputs.simulators import Runs, Simulator
from calver.core.posterior import Method, Posterior
from calver.core.seeds import Seed, as_integer, child, generator
from calver.core.simulating import run_at
from calver.core.simulations import Simulations
from calver.core.validate import number, whole_number

_RANKED_AMONG = 2000  # runs, unless a small alpha needs more
_MOST_PREDICTIONS = 20_000
_ROUNDS_OF_RETRIES = 20
_TAIL = 0.002


def check_fit(
    fit: Method,
    observed: Any,
    test: Simulations,
    *,
    seed: Seed,
    near: int = 300,
    simulator: Simulator | None = None,
    alpha: float = 0.05,
    time_series: bool | None = None,
    workers: int | None = None,
    executor: Any = None,
    cache: PathLike | None = None,
) -> FitReport:
    """Can `fit(observed, seed)` be trusted? Print the report for the verdict.

    1. Could the model have made these data? They are ranked among the runs of `test`, a pool of
       prior runs that `fit` never saw. Some thousands are enough.
    2. Is the method right for data like these? `sbc` on the `near` runs most like them.
    3. Does the fitted model resemble the data? Asked if `simulator`, which made `test`, is given.

    A right model with a right method fails with chance at most `alpha`, over all tests together.
    Eight or more values without names are taken as a series in time, unless `time_series` says
    otherwise; if `observed` has an index of dates, the report uses it. `workers`, `executor` and
    `cache` are as in `simulate_at`.
    """
    _check_arguments(fit, test, alpha, time_series)
    near, seed = whole_number("near", near), as_integer(seed)
    runs = None if simulator is None else Runs(simulator, None, test.names, wide=False)
    data = read_array(observed, test.data.shape[1:], test.layout.labels)
    pool, seen = _comparable(test, data, generator(child(seed, "order of the pool")))
    if len(pool) < near:
        raise ValueError(
            f"near is {near:,}, but test holds {len(pool):,} runs that did not fail; simulate ten "
            "times as many as near or more, or lower near"
        )
    with collected() as overlaps:
        require_unseen(fit, test)
    layout = Layout(seen, test.layout.labels, getattr(observed, "index", None), time_series)
    where = {"workers": workers, "executor": executor, "cache": cache}

    with collected() as warned:
        posterior, error = _fitted(fit, data, test, child(seed, "fit") >> 32)
    rows, match = layout.rows(np.concatenate([data[None], pool.data])), None
    if runs and posterior:
        n = min(max(_RANKED_AMONG, math.ceil(40 / (SHARES["fit"] * alpha))), _MOST_PREDICTIONS)
        predicted = _predictions(runs, posterior, n, data, child(seed, "predict"), where)
        match = resemblance(layout.rows(np.concatenate([data[None], predicted])), layout)

    ranked = rows[: 1 + max(_RANKED_AMONG, math.ceil(10 / (SHARES["near"] * alpha)))]
    scaled = Scale(ranked, layout)(rows)
    nearest = np.sort(
        np.argsort(np.sum((scaled[1:] - scaled[0]) ** 2, axis=1), kind="stable")[:near]
    )
    with collected():  # an overlap has been noted already
        local = sbc(fit, pool[nearest], seed=seed, alpha=SHARES["method"] * alpha, **where)
    return FitReport(
        alpha=float(alpha),
        local=local,
        posterior=posterior,
        uninformed=_uninformed(posterior, pool) if posterior else [],
        strained=_strained(posterior, pool) if posterior else [],
        warnings=list(dict.fromkeys(warned)),
        _misfit=misfit(ranked, layout),
        _match=match,
        _layout=layout,
        _rows=rows[np.append(0, nearest + 1)],
        _sizes=(len(test), len(pool), len(ranked) - 1),
        _error=error,
        _overlap="".join(overlaps[:1]),
    )


def _check_arguments(fit: Any, test: Any, alpha: float, time_series: Any) -> None:
    if not callable(fit):
        raise TypeError(
            f"fit must be a method, (data, seed) -> posterior, not {type(fit).__name__}; it is "
            "run on other data sets too, so a finished posterior will not do"
        )
    if not isinstance(test, Simulations):
        raise TypeError(f"test must be Simulations, not {type(test).__name__}; use calver.simulate")
    if not 0 < number("alpha", alpha) < 1:
        raise ValueError(f"alpha must be above 0 and below 1, such as 0.05, not {alpha}")
    if not isinstance(time_series, bool | None):
        raise TypeError(f"time_series must be True, False or None, not {time_series!r}")
    if not len(test) or failed_rows(test.data).all():
        raise ValueError(f"none of the {len(test):,} runs of test worked; check the simulator")


def _comparable(
    test: Simulations, data: np.ndarray, rng: np.random.Generator
) -> tuple[Simulations, np.ndarray]:
    """The runs that worked, with the data's holes, and the entries to compare.

    The runs are shuffled, so that ties are never settled by an order that follows `theta`.
    """
    pool = test[rng.permutation(usable_sets(test.data))]
    present, seen = np.isfinite(pool.data), ~np.isnan(data)
    ever = present.any(axis=0)
    if (unmatched := seen & ~ever).any():
        at = ", ".join(map(str, np.argwhere(unmatched)[0]))
        raise ValueError(f"observed[{at}] is a number, but is NaN in every run; make it NaN too")
    if np.any(present != ever):  # the simulator makes holes of its own, as it would the data's
        return pool, np.asarray(ever)
    if not seen.all():
        pool.data = np.where(seen, pool.data, np.nan)
    return pool, np.asarray(seen)


def _fitted(
    fit: Method, data: np.ndarray, test: Simulations, seed: int
) -> tuple[Posterior | None, str]:
    """The posterior, or why there is none. Question 1 may well explain an error."""
    try:
        result = fit(data.copy(), seed)
    except Exception as error:
        return None, f"{type(error).__name__}: {error}"[:300]
    posterior = as_posterior(result, test.names, test.prior.fixed)
    return posterior, "" if posterior else "no draws, or NaN or infinite ones"


def _predictions(
    runs: Runs,
    posterior: Posterior,
    n: int,
    data: np.ndarray,
    seed: int,
    where: dict[str, Any],
) -> np.ndarray:
    """A run at each of `n` draws. The data did not fail, so a draw whose run fails runs again."""
    theta, made = posterior.sample(n, child(seed, "draws")), []
    for attempt in range(_ROUNDS_OF_RETRIES):
        with collected():
            found = run_at(runs, theta, child(seed, f"round {attempt}"), shape_of(data), **where)[0]
        if not failed_rows(found).all():
            worked = usable_sets(found)
            made.append(found[worked].reshape(-1, *data.shape))
            theta = np.delete(theta, worked, axis=0)
        if len(theta) <= n // 100:
            break
    if len(theta) > n // 2:
        raise ValueError("the simulator fails at most of the posterior's draws; check them both")
    return np.concatenate(made)


def _uninformed(posterior: Posterior, pool: Simulations) -> list[str]:
    """The parameters whose draws are spread over the prior's runs about as evenly as those are."""
    draws, found = posterior.sample(4000, seed=0), []
    for name, prior, fitted in zip(pool.names, np.sort(pool.theta.T), draws.T, strict=True):
        before, after = (
            np.searchsorted(prior, x) + np.searchsorted(prior, x, "right") for x in (prior, fitted)
        )
        spread = before.std()
        if spread and after.std() > 0.9 * spread and abs(after.mean() - before.mean()) < spread / 3:
            found.append(name)
    return found


def _strained(posterior: Posterior, pool: Simulations) -> list[str]:
    """The parameters whose posterior median lies in a far tail of the prior."""
    (low, high), middle = (
        np.quantile(pool.theta, [_TAIL, 1 - _TAIL], axis=0),
        posterior.quantile(0.5),
    )
    return np.array(pool.names)[np.ravel((middle < low) | (middle > high))].tolist()
