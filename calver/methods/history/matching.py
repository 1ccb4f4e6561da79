"""History matching: rule out, wave by wave, the parameters that cannot have produced the data.

A wave runs the simulator at a design of points and fits an emulator to each output. A point θ is
ruled out if, for any output with observed value z, the implausibility

    I(θ) = |z - emulated mean(θ)| / sqrt(V_emulator + V_simulator + V_discrepancy + V_observation)

exceeds a cut-off. The next wave's design covers only what is left, where emulating is easier.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import qmc
from threadpoolctl import threadpool_limits

from calver.compute.cache import Resources
from calver.compute.memory import fits_in_memory
from calver.compute.notices import warn
from calver.compute.parallel import ExecutorLike, progress
from calver.compute.storage import PathLike
from calver.core.inputs.data_sets import as_numbers, labels_of, parameter_values
from calver.core.inputs.observation import Observation
from calver.core.inputs.simulators import Runs, Simulator
from calver.core.prior import Prior, PriorLike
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
    prior: PriorLike,
    observed: object,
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
    executor: ExecutorLike | None = None,
    cache: PathLike | None = None,
    on_error: str = "raise",
) -> HistoryMatch:
    """Find the parameters under which the simulator could have produced `observed`.

    Each wave emulates the outputs, and rules out the parameters at which any output is too many
    standard deviations from the data (McKinley et al. 2018). The result is not a posterior, but
    `SMCABC` can start from it.

    Parameters
    ----------
    simulator : callable
        As in `simulate_at`.
    prior : Prior or dict
        Any prior, joint or not.
    observed : array_like, dict or DataFrame
        A data set as the simulator returns it, with NaN for what is missing.
    observation_sd, discrepancy_sd : float or array_like, default 0
        The standard deviations of the measurement's error and of the model's. They are on the
        outputs' scale, after `summary`: one number, or one for each output.
    waves : int, default 5
        The most waves to run.
    seed : int or numpy.random.Generator, optional
        The source of randomness.
    points : int, optional
        Design points in a wave, of which a quarter are held out. By default 40 for each
        parameter, and at least 80.
    replicates : int, default 10
        Runs at each point, at least 2.
    cutoff : float, default 3
        The largest implausibility that survives.
    output_names : sequence of str, optional
        For reports. By default the simulator's own, or numbers.
    summary : callable, optional
        Applied to every run and to `observed`. Its entries, at most 200, are the outputs.
    workers, executor, cache, on_error
        As in `simulate_at`. With `cache` and a seed, a repeated call reuses its runs and refits
        the emulators.

    Returns
    -------
    HistoryMatch
        The region that is left.

    Examples
    --------
    >>> import calver, numpy as np
    >>> from scipy import stats
    >>> week = lambda theta, rng: rng.poisson(theta[0], 7)
    >>> prior = {"rate": stats.uniform(0, 50)}
    >>> cases = [9, 12, 7, 11, 8, 14, 10]
    >>> match = calver.history_match(week, prior, cases, summary=np.sum, waves=1, seed=1)
    >>> match.non_implausible([[2], [10], [30]])
    array([False,  True, False])
    """
    prior = Prior(prior)
    seed = as_integer(seed)
    waves = whole_number("waves", waves)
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

    rng = generator(child(seed, "waves"))
    uniform = rng.random((max(1000, 6 * points // 5), len(prior)))
    region = Region(prior, target.ravel(), variance, positive("cutoff", cutoff), uniform)
    match = HistoryMatch(region, names)
    resources = Resources(workers=workers, executor=executor, cache=cache)
    with progress("history matching", waves, "wave") as bar:
        while len(match.waves) < waves and match.stopped == "waves":
            if match.waves:
                design = stratified(region.points, points, rng)
            else:
                design = qmc.LatinHypercube(len(prior), seed=rng).random(points)
            theta = prior.from_unit(design).repeat(replicates, axis=0)
            wave_seed = child(seed, f"wave {len(match.waves)}")
            data, _ = run_at(runs, theta, wave_seed, observation.shape, **resources)
            outputs = _finite_or_nan(observation.blanked(data)).reshape(points, replicates, -1)

            # Threads gain nothing on matrices this small, and would change the last digits.
            with threadpool_limits(1, "blas"):
                add_wave(match, region, design, outputs, rng)
            bar.update()

    if np.isnan(match.waves[-1].runs).all(axis=(1, 2)).any():
        warn(
            "at some points every run failed. Emulators cannot rule those out, so the region still "
            "holds them; SMCABC(region=...) rejects them"
        )
    return match


def _observation(data: object, runs: Runs, prior: Prior, rng: np.random.Generator) -> Observation:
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
    values = parameter_values(sd, names, name) if labels_of(sd) else as_numbers(sd, name)
    if values.shape not in ((), shape, (len(names),)):
        raise ValueError(
            f"{name} has shape {values.shape}; give one number, or one for each output: {shape}"
        )
    if not (np.isfinite(values) & (values >= 0)).all():
        raise ValueError(f"{name} must be finite and not negative, not {values}")
    return np.zeros(len(names)) + values.ravel().astype(float) ** 2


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


def _finite_or_nan(outputs: np.ndarray) -> np.ndarray:
    finite = np.isfinite(outputs)
    if not finite.any():
        raise ValueError("every run of a wave gave NaN or infinite values; check the simulator")
    return np.where(finite, outputs, np.nan)
