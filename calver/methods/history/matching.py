"""History matching: rule out, wave by wave, the parameters that cannot have produced the data."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import qmc
from threadpoolctl import threadpool_limits

from calver.compute.memory import fits_in_memory
from calver.compute.parallel import progress
from calver.compute.storage import PathLike
from calver.core.prior import Prior, check_prior, from_unit
from calver.core.seeds import Seed, as_integer, child, generator
from calver.core.simulating import Simulator, simulate_at
from calver.core.summaries import Summary, summarise
from calver.core.validate import positive, whole_number
from calver.methods.history.region import Region
from calver.methods.history.region_sampling import stratified
from calver.methods.history.result import HistoryMatch
from calver.methods.history.wave import add_wave

MAX_OUTPUTS = 200


def history_match(
    simulator: Simulator,
    prior: Prior,
    observed: ArrayLike,
    *,
    observation_sd: ArrayLike = 0.0,
    discrepancy_sd: ArrayLike = 0.0,
    waves: int = 5,
    seed: Seed = None,
    points: int | None = None,
    replicates: int = 10,
    cutoff: float = 3.0,
    output_names: Sequence[str] | None = None,
    summary: Summary | None = None,
    workers: int | None = None,
    executor: Any = None,
    cache: PathLike | None = None,
) -> HistoryMatch:
    """Find the parameters under which the simulator could have produced `observed`.

    `observed` is a data set as the simulator returns it; the outputs are the entries of
    `summary(observed)`. The two standard deviations are on the outputs' scale: one number, or one
    for each. Each of at most `waves` waves runs `replicates` simulations at each of `points`
    points (by default 40 for each parameter, and at least 80), a quarter of them held out.
    The last four keywords are those of `simulate_at`; with `cache`, a repeated call reuses the
    runs of an interrupted one.
    """
    prior, seed, waves = check_prior(prior), as_integer(seed), whole_number("waves", waves)
    points = whole_number("points", max(80, 40 * len(prior)) if points is None else points, 20)
    replicates = whole_number("replicates", replicates, minimum=2)
    target = _target(observed, summary)
    variance = _variance("observation_sd", observation_sd, target.shape)
    variance += _variance("discrepancy_sd", discrepancy_sd, target.shape)
    variance += (1e-10 * target.ravel()) ** 2 + 1e-150  # rounding, for outputs with no other error
    if output_names is None and summary is None:
        output_names = getattr(simulator, "output_names", None)
    names = _output_names(output_names, target.shape)
    _check_size(points, replicates, waves, len(prior), target.size)

    region = Region(prior, target.ravel(), variance, positive("cutoff", cutoff))
    rng = generator(child(seed, "waves"))
    population = max(1000, 6 * points // 5)
    match = HistoryMatch(region, rng.random((population, len(prior))), names)
    run = partial(
        simulate_at, simulator, summary=summary, workers=workers, executor=executor, cache=cache
    )
    with progress("history matching", waves, "wave") as bar:
        while len(match.waves) < waves and match.stopped == "waves":
            design = _design(match._points, points, rng, first=not match.waves)
            theta = from_unit(prior, design)
            wave_seed = child(seed, f"wave {len(match.waves)}")
            runs = _as_runs(run(theta.repeat(replicates, axis=0), seed=wave_seed), target.shape)
            # Threads gain nothing on matrices this small, and would change the last digits.
            with threadpool_limits(1, "blas"):
                add_wave(match, design, runs.reshape(points, replicates, -1), rng)
            bar.update()
    return match


def _design(uniform: np.ndarray, n: int, rng: np.random.Generator, first: bool) -> np.ndarray:
    if first:
        return qmc.LatinHypercube(uniform.shape[1], seed=rng).random(n)
    return stratified(uniform, n, rng)


def _target(observed: ArrayLike, summary: Summary | None) -> np.ndarray:
    data = np.asarray(observed)
    if data.dtype.kind not in "biuf":
        raise TypeError(f"observed must be an array of numbers, not {observed!r}")
    target = summarise(summary, data[None])[0].astype(float)
    if not 0 < target.size <= MAX_OUTPUTS:
        raise ValueError(
            f"observed has {target.size:,} outputs, and each needs its own emulator; "
            f"pass a summary= that gives between 1 and {MAX_OUTPUTS}, such as calver.binned"
        )
    if not np.isfinite(target).all():
        raise ValueError("observed holds NaN or infinite values; pass a summary= that drops them")
    return target


def _variance(name: str, sd: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    values, size = np.asarray(sd), int(np.prod(shape))
    if values.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a number or an array of numbers, not {sd!r}")
    if values.shape not in ((), shape, (size,)):
        raise ValueError(
            f"{name} has shape {values.shape}; give one number, or one for each output: {shape}"
        )
    if not (np.isfinite(values) & (values >= 0)).all():
        raise ValueError(f"{name} must be finite and not negative, not {values}")
    return np.zeros(size) + values.ravel().astype(float) ** 2


def _output_names(names: Sequence[str] | None, shape: tuple[int, ...]) -> list[str]:
    numbered = [f"output[{', '.join(map(str, index))}]" for index in np.ndindex(shape or 1)]
    if names is None:
        return numbered
    if isinstance(names, str) or not len(names) == len(set(names)) == len(numbered):
        raise ValueError(f"output_names must be {len(numbered)} different names, not {names!r}")
    return [str(name) for name in names]


def _check_size(points: int, replicates: int, waves: int, d: int, outputs: int) -> None:
    kept = waves * outputs * (points * replicates + 100_000)
    working = points * (replicates * (d + 1) + 3 * d * (d + 100))
    what = f"{waves} waves of {points:,} points and {replicates:,} replicates"
    fits_in_memory(what, 8 * (kept + working), "ask for fewer")


def _as_runs(data: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    if np.squeeze(data[0]).shape != np.empty(shape).squeeze().shape:
        raise ValueError(
            f"the simulator's outputs have shape {data.shape[1:]} and the observed ones {shape}; "
            "give observed as the simulator would return it"
        )
    if not (finite := np.isfinite(data)).any():
        raise ValueError("every run of a wave gave NaN or infinite values; check the simulator")
    return np.where(finite, data, np.nan).astype(float)
