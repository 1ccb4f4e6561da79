"""`check_fit`: read the inputs, and gather the evidence for each of the three questions."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd

from calver.checks.arguments import false_alarm_rate, usable_tests
from calver.checks.fit.answers import SHARES, Evidence
from calver.checks.fit.layout import Columns
from calver.checks.fit.misfit import misfit
from calver.checks.fit.report import FitReport
from calver.checks.fit.resemblance import resemblance
from calver.checks.fit.scale import Scale
from calver.checks.fitting import fit_one
from calver.checks.sbc import sbc
from calver.checks.sbc.overlap import require_unseen
from calver.compute.cache import Resources
from calver.compute.notices import collected
from calver.compute.parallel import ExecutorLike
from calver.compute.storage import PathLike
from calver.core.inputs.data_sets import Data, failed_rows, shape_of, usable_sets
from calver.core.inputs.observed import read_array
from calver.core.inputs.simulators import Runs, Simulator
from calver.core.layout import DataLayout, amended, sorted_rows
from calver.core.posterior import Method
from calver.core.seeds import Seed, as_integer, child, generator
from calver.core.simulating import run_at
from calver.core.simulations import Simulations
from calver.core.validate import whole_number

_RANKED_AMONG = 2000  # runs, unless a small alpha needs more
_MOST_PREDICTIONS = 20_000
_ROUNDS_OF_RETRIES = 20


def check_fit(
    fit: Method,
    observed: Data,
    test: Simulations,
    *,
    seed: Seed,
    near: int = 300,
    simulator: Simulator | None = None,
    alpha: float = 0.05,
    time_series: bool | None = None,
    workers: int | None = None,
    executor: ExecutorLike | None = None,
    cache: PathLike | None = None,
) -> FitReport:
    """Ask whether the fit of a method to your own data can be trusted.

    1. Could the model have made these data? They are ranked among the runs of `test`.
    2. Is the method right for data like these? This is `sbc` on the runs most like them.
    3. Does the fitted model resemble the data? They are ranked among runs at posterior draws.

    It costs `near` + 1 fits and, at the default `alpha`, 4,000 runs of the simulator.

    Parameters
    ----------
    fit : callable
        The method, `fit(data, seed)`. It may return anything that `sbc` takes.
    observed : array_like, Series, DataFrame or dict
        The data, as the simulator would return them. Missing values (NaN) are left out on both
        sides. If they have an index of dates, the report names dates.
    test : Simulations
        A pool of prior runs that `fit` never saw. Some thousands are enough. Its `layout` says
        which axis is time, and which holds unordered rows.
    seed : int or numpy.random.Generator
        The source of randomness.
    near : int, default 300
        How many runs question 2 fits.
    simulator : callable, optional
        `simulator(theta, rng)`, which made `test`. Without it, question 3 is not asked.
    alpha : float, default 0.05
        A right model with a right method fails with at most this chance, over all tests together.
    time_series : bool, optional
        Overrides `test.layout`. False says that no axis is time. True says that one is: if the
        layout has none, then its rows, or else its longest axis without names.
    workers, executor, cache : optional
        As in `simulate_at`.

    Returns
    -------
    FitReport
        Print it for the verdict.

    Examples
    --------
    >>> import calver
    >>> from scipy import stats
    >>> simulator = lambda theta, rng: rng.poisson(theta[0], 8)
    >>> pool = calver.simulate(simulator, {"rate": stats.gamma(2, scale=5)}, 1000, seed=1)
    >>> def fit(data, seed):  # the exact posterior
    ...     return stats.gamma.rvs(2 + data.sum(), scale=1 / 8.2, size=99, random_state=seed)
    >>> calver.check_fit(fit, [9, 12, 7, 11, 8, 14, 10, 9], pool, seed=2, near=50).verdict
    'PASSED'
    >>> calver.check_fit(fit, [9, 12, 7, 60, 8, 14, 10, 9], pool, seed=2, near=50).answers["model"]
    'no'
    """
    if not callable(fit):
        raise TypeError(
            f"fit must be a method, (data, seed) -> posterior, not {type(fit).__name__}; it is "
            "run on other data sets too, so a finished posterior will not do"
        )
    usable = usable_tests(test)
    alpha = false_alarm_rate(alpha)
    seed = as_integer(seed)
    runs = None if simulator is None else Runs(simulator, None, test.names, wide=False)
    resources = Resources(workers=workers, executor=executor, cache=cache)

    data = read_array(observed, test.data.shape[1:], test.layout.labels)
    index = _index_of(observed)
    layout = _layout_for(test.layout, data.shape, time_series)
    if len(usable) < whole_number("near", near):
        raise ValueError(
            f"near is {near:,}, but test holds {len(usable):,} runs that did not fail; simulate "
            "ten times as many as near or more, or lower near"
        )
    with collected() as overlaps:
        require_unseen(fit, test)

    # The runs are shuffled, so that ties are never settled by an order that follows theta.
    rng = generator(child(seed, "order of the pool"))
    pool = test[rng.permutation(usable)]
    missing = _to_blank(data, pool.data, layout.row_axis)
    pool.data = _blanked(pool.data, missing, layout.row_axis, rng)
    seen = np.isfinite(sorted_rows(pool.data, layout.row_axis)).any(axis=0)
    columns = Columns(layout, seen, index)

    fitted = fit_one(fit, data, child(seed, "fit") >> 32, test.names, test.prior.fixed)
    match = None
    if runs and fitted.posterior:
        n = min(max(_RANKED_AMONG, math.ceil(40 / (SHARES["fit"] * alpha))), _MOST_PREDICTIONS)
        predict_seed = child(seed, "predict")
        theta = fitted.posterior.sample(n, child(predict_seed, "draws"))
        predicted = _predictions(runs, theta, data, predict_seed, resources)
        predicted = _blanked(predicted, missing, layout.row_axis, rng)
        match = resemblance(columns.rows(data, predicted), columns)

    rows = columns.rows(data, pool.data)
    ranked = rows[: 1 + max(_RANKED_AMONG, math.ceil(10 / (SHARES["near"] * alpha)))]
    scaled = Scale(ranked, columns.groups)(rows)
    distances = np.sum((scaled[1:] - scaled[0]) ** 2, axis=1)
    nearest = np.sort(np.argsort(distances, kind="stable")[:near])
    with collected():  # an overlap has been noted already
        local = sbc(fit, pool[nearest], seed=seed, alpha=SHARES["method"] * alpha, **resources)

    evidence = Evidence(
        alpha=alpha,
        columns=columns,
        rows=rows[np.append(0, nearest + 1)],
        fitted=fitted,
        misfit=misfit(ranked, columns, SHARES["model"] * alpha),
        local=local,
        match=match,
        overlap="".join(overlaps[:1]),
        given=len(test),
        worked=len(pool),
        ranked=len(ranked) - 1,
    )
    return FitReport(evidence, pool.theta)


def _index_of(observed: object) -> pd.Index:
    """The labels of the data's rows, if any. A period is labelled by its start."""
    index = getattr(observed, "index", None)
    if isinstance(index, pd.IntervalIndex):
        index = index.left.rename(index.name)
    if isinstance(index, pd.DatetimeIndex):
        return index.tz_localize(None)
    return index if isinstance(index, pd.Index) else pd.Index([])


def _layout_for(layout: DataLayout, shape: tuple[int, ...], time_series: object) -> DataLayout:
    """The runs' layout, unless `time_series` says otherwise."""
    if not isinstance(time_series, bool | None):
        raise TypeError(f"time_series must be True, False or None, not {time_series!r}")
    if time_series is False:
        return amended(layout, time_axis=None, source="stated")
    if not time_series or layout.time_axis is not None or not shape:
        return layout

    if layout.row_axis is not None:
        return amended(layout, time_axis=layout.row_axis, row_axis=None)
    if layout.container == "frame":
        return amended(layout, time_axis=0, source="stated")
    unnamed = [axis for axis in reversed(range(len(shape))) if axis or not layout.names]
    return amended(
        layout, time_axis=max(unnamed, key=shape.__getitem__, default=0), source="guessed"
    )


def _to_blank(data: np.ndarray, runs: np.ndarray, row_axis: int | None) -> np.ndarray:
    """The entries to blank in every run, so that it has the gaps of the (sorted) data."""
    seen = ~np.isnan(sorted_rows(data[None], row_axis)[0])
    present = np.isfinite(sorted_rows(runs, row_axis))
    ever = present.any(axis=0)
    if np.any(seen & ~ever):
        at = ", ".join(map(str, np.argwhere(seen & ~ever)[0]))
        raise ValueError(f"observed[{at}] is a number, but is NaN in every run; make it NaN too")
    # A simulator that makes gaps of its own makes them as it would the data's.
    return ever & ~seen & np.all(present == ever)


def _blanked(
    runs: np.ndarray, missing: np.ndarray, row_axis: int | None, rng: np.random.Generator
) -> np.ndarray:
    """Unordered rows lose their entries at random, even if the simulator sorts them."""
    if not missing.any():
        return runs
    if row_axis is not None:
        runs = np.array([rng.permutation(run, axis=row_axis) for run in runs])
    return np.where(missing, np.nan, runs)


def _predictions(
    runs: Runs, theta: np.ndarray, data: np.ndarray, seed: int, resources: Resources
) -> np.ndarray:
    """A run at each row of `theta`. The data did not fail, so a draw whose run fails runs again."""
    n = len(theta)
    made = []
    for attempt in range(_ROUNDS_OF_RETRIES):
        round_seed = child(seed, f"round {attempt}")
        with collected():
            found, _ = run_at(runs, theta, round_seed, shape_of(data), **resources)
        if not failed_rows(found).all():
            worked = usable_sets(found)
            made.append(found[worked].reshape(-1, *data.shape))
            theta = np.delete(theta, worked, axis=0)
        if len(theta) <= n // 100:
            break
    if len(theta) > n // 2:
        raise ValueError("the simulator fails at most of the posterior's draws; check them both")
    return np.concatenate(made)
