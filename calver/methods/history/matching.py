"""History matching: rule out, wave by wave, the parameters that cannot have produced the data."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import qmc
from threadpoolctl import threadpool_limits

from calver.compute.memory import fits_in_memory
from calver.compute.notices import warn
from calver.compute.parallel import progress
from calver.compute.storage import PathLike
from calver.core.inputs.data_sets import labels_of, parameter_values
from calver.core.inputs.observation import Observation
from calver.core.inputs.simulators import Runs, Simulator
from calver.core.prior import Prior
from calver.core.seeds import Seed, as_integer, child, generator
from calver.core.simulating import find_labels, run_at
from calver.core.summaries import Summary
from calver.core.validate import positive, whole_number
from calver.methods.history.region import Region
from calver.methods.history.region_sampling import stratified
from calver.methods.history.result import HistoryMatch
from calver.methods.history.wave import add_wave

MAX_OUTPUTS = 200


def history_match(
    simulator: Simulator,
    prior: Prior,
    observed: Any,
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
    on_error: str = "raise",
) -> HistoryMatch:
    """Find the parameters under which the simulator could have produced `observed`.

    `observed` is a data set as the simulator returns it; the outputs are the entries of
    `summary(observed)`. The two standard deviations are on the outputs' scale: one number, or one
    for each. Each of at most `waves` waves runs `replicates` simulations at each of `points`
    points (by default 40 for each parameter, and at least 80), a quarter of them held out.
    The last five keywords are those of `simulate_at`; with `cache`, a repeated call reuses the
    runs of an interrupted one.
    """
    prior, seed, waves = Prior(prior), as_integer(seed), whole_number("waves", waves)
    points = whole_number("points", max(80, 40 * len(prior)) if points is None else points, 20)
    replicates = whole_number("replicates", replicates, minimum=2)
    runs = Runs(simulator, summary, list(prior), on_error)
    observation = _observation(observed, runs, prior, generator(child(seed, "labels")))
    target = observation.values
    if output_names is None and summary is None:
        output_names = observation.output_names or getattr(simulator, "output_names", None)
    names = _output_names(output_names, target.shape)
    variance = _variance("observation_sd", observation_sd, target.shape, names)
    variance += _variance("discrepancy_sd", discrepancy_sd, target.shape, names)
    variance += (1e-10 * target.ravel()) ** 2 + 1e-150  # rounding, for outputs with no other error
    _check_size(points, replicates, waves, len(prior), target.size)

    region = Region(prior, target.ravel(), variance, positive("cutoff", cutoff))
    rng = generator(child(seed, "waves"))
    population = max(1000, 6 * points // 5)
    match = HistoryMatch(region, rng.random((population, len(prior))), names)
    where = {"workers": workers, "executor": executor, "cache": cache}
    with progress("history matching", waves, "wave") as bar:
        while len(match.waves) < waves and match.stopped == "waves":
            design = _design(match._points, points, rng, first=not match.waves)
            theta = prior.from_unit(design)
            wave_seed = child(seed, f"wave {len(match.waves)}")
            data = run_at(
                runs, theta.repeat(replicates, axis=0), wave_seed, observation.shape, **where
            )[0]
            outputs = _as_runs(observation.blanked(data)).reshape(points, replicates, -1)
            # Threads gain nothing on matrices this small, and would change the last digits.
            with threadpool_limits(1, "blas"):
                add_wave(match, design, outputs, rng)
            bar.update()
    if np.isnan(match.waves[-1].runs).all(axis=(1, 2)).any():
        warn(
            "at some points every run failed. Emulators cannot rule those out, so the region still "
            "holds them; SMCABC(region=...) rejects them"
        )
    return match


def _design(uniform: np.ndarray, n: int, rng: np.random.Generator, first: bool) -> np.ndarray:
    if first:
        return qmc.LatinHypercube(uniform.shape[1], seed=rng).random(n)
    return stratified(uniform, n, rng)


def _observation(data: Any, runs: Runs, prior: Prior, rng: np.random.Generator) -> Observation:
    def one_run() -> tuple[np.ndarray, np.ndarray]:
        return prior.sample(1, rng), rng.bit_generator.random_raw(1)

    observed = Observation.read(data, runs.summary, lambda: find_labels(runs, one_run, 64))
    if observed.values.size > MAX_OUTPUTS:
        raise ValueError(
            f"observed has {observed.values.size:,} outputs, and each needs its own emulator; "
            f"pass a summary= that gives between 1 and {MAX_OUTPUTS}, such as calver.binned"
        )
    runs.missing = observed.missing
    return observed


def _variance(name: str, sd: ArrayLike, shape: tuple[int, ...], names: list[str]) -> np.ndarray:
    values = parameter_values(sd, names, name) if labels_of(sd) else np.asarray(sd)
    size = int(np.prod(shape))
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


def _as_runs(outputs: np.ndarray) -> np.ndarray:
    if not (finite := np.isfinite(outputs)).any():
        raise ValueError("every run of a wave gave NaN or infinite values; check the simulator")
    return np.where(finite, outputs, np.nan)
