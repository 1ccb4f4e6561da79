"""History matching: rule out, wave by wave, the parameters that cannot have produced the data."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special
from scipy.stats import qmc
from threadpoolctl import threadpool_limits

from calver.methods.emulator import Emulator
from calver.methods.region_sampling import move, shrink, stratified
from calver.parallel import progress
from calver.prior import Prior, check_prior, from_unit, is_discrete, log_density, to_unit
from calver.seeds import Seed, as_integer, child, generator
from calver.simulating import Simulator, simulate_at
from calver.storage import PathLike
from calver.summaries import Summary, summarise
from calver.validate import fits_in_memory, positive, whole_number

MAX_OUTPUTS = 200
_MIN_TRAINING, _MIN_HELD_OUT = 10, 5
_MAX_OVERCONFIDENCE = 2.0
_MAX_MATCHES_LOST = 0.05
_MIN_RULED_OUT = 0.005  # an output that cuts less is not worth testing ever after
_SMALL_VARIANCE_RATIO = 0.2
_REJECTION_ABOVE = 0.02
_FLAT_FAMILIES = ("uniform", "loguniform", "reciprocal", "randint")


@dataclass(frozen=True, repr=False)
class Wave:
    """One wave's design and what came of it.

    `theta`, of shape (points, d), is spread over the region that the wave started from. `runs`
    has shape (points, replicates, outputs). `outputs` has a row for each output's emulator.
    """

    theta: np.ndarray
    runs: np.ndarray
    held_out: np.ndarray
    outputs: pd.DataFrame
    fraction_left: float


@dataclass(repr=False)
class HistoryMatch:
    """The parameters that no wave has ruled out. It is not a posterior.

    `stopped` is "precise" (the emulators' variances are small), "empty" (see `blamed`) or
    "waves" (all were used). `fraction_left` is an estimate of the region's prior mass.
    """

    _region: "_Region"
    _points: np.ndarray
    output_names: list[str]
    waves: list[Wave] = field(default_factory=list)
    stopped: str = "waves"
    blamed: list[str] = field(default_factory=list)
    _validated: list[dict[int, Emulator]] = field(default_factory=list)

    @property
    def names(self) -> list[str]:
        return list(self._region.prior)

    @property
    def prior(self) -> Prior:
        return self._region.prior

    @property
    def fraction_left(self) -> float:
        return self.waves[-1].fraction_left if self.waves else 1.0

    @property
    def simulations_used(self) -> int:
        return sum(wave.runs[..., 0].size for wave in self.waves)

    @property
    def points(self) -> np.ndarray:
        """A thousand or more draws like those of `sample`, which the last wave left at hand."""
        self._require_points()
        return from_unit(self.prior, self._points)

    @property
    def table(self) -> pd.DataFrame:
        """A row for each wave."""
        rows = [
            {
                "runs": wave.runs[..., 0].size,
                "failed_runs": int(np.isnan(wave.runs).any(axis=-1).sum()),
                "outputs_used": int(wave.outputs["used"].sum()),
                "variance_ratio": wave.outputs["variance_ratio"].max(),
                "fraction_left": wave.fraction_left,
            }
            for wave in self.waves
        ]
        return pd.DataFrame(rows, index=pd.RangeIndex(1, len(rows) + 1, name="wave"))

    def non_implausible(self, theta: ArrayLike, waves: int | None = None) -> np.ndarray:
        """Whether each point, of shape (..., d), is inside the prior and passes every wave.

        `waves` counts only the first so many.
        """
        rows, shape = self._rows(theta)
        count = None if waves is None else self._wave_number("waves", waves)
        passed = log_density(self.prior, rows) > -np.inf
        passed[passed] = self._region.contains(to_unit(self.prior, rows[passed]), count)
        return passed.reshape(shape)

    def predict(self, theta: ArrayLike, wave: int) -> np.ndarray:
        """The emulated mean, the emulator's variance and the simulator's, each (..., outputs).

        Waves count from 1. An output whose emulator failed validation in that wave has NaN.
        """
        rows, shape = self._rows(theta)
        x = self._region.inputs(to_unit(self.prior, rows))
        result = np.full((3, len(rows), len(self.output_names)), np.nan)
        for k, emulator in self._validated[self._wave_number("wave", wave) - 1].items():
            result[..., k] = emulator.predict(x)
        return result.reshape(3, *shape, len(self.output_names))

    def implausibility(self, theta: ArrayLike) -> np.ndarray:
        """Shape (..., outputs): each output's largest implausibility over the waves.

        Waves after the one that ruled a point out know nothing of it, and do not count.
        An output that no wave used has 0.
        """
        rows, shape = self._rows(theta)
        unit, region = to_unit(self.prior, rows), self._region
        worst = np.zeros((len(rows), len(self.output_names)))
        for emulators in region.cuts:
            alive = worst.max(axis=1) <= region.cutoff
            worst[alive] = np.maximum(worst[alive], region.implausibility(emulators, unit[alive]))
        return worst.reshape(*shape, len(self.output_names))

    def sample(self, n: int, seed: Seed = None) -> np.ndarray:
        """Shape (n, d): draws from the prior restricted to the region.

        They are independent if over 2% of the prior is left, and otherwise from Markov chains.
        """
        n, rng, d = whole_number("n", n), generator(seed), len(self.names)
        fits_in_memory(f"{n:,} draws", 32 * n * d)
        self._require_points()
        points, found = self._points, list[np.ndarray]()
        with progress("sampling the region", n, "draw") as bar:
            while sum(map(len, found)) < n:
                if self.fraction_left > _REJECTION_ABOVE:
                    candidates = rng.random(points.shape)
                    found.append(candidates[self._region.contains(candidates)])
                else:
                    points = move(points, self._region.contains, rng)
                    found.append(rng.permutation(points))
                bar.update(len(found[-1]))
        return from_unit(self.prior, np.concatenate(found)[:n])

    def __repr__(self) -> str:
        waves, failed = len(self.waves), self.table["failed_runs"].sum()
        lines = [
            f"History match: {self.fraction_left:.2g} of the prior is left after {waves} "
            f"wave{'s' * (waves != 1)} and {self.simulations_used:,} runs.",
            f"Stopped because {self._verdict()}",
        ]
        used = np.any([wave.outputs["validated"] for wave in self.waves], axis=0)
        if not used.all():
            unused = ", ".join(np.array(self.output_names)[~used])
            lines.append(f"Never emulated well enough to be used: {unused}.")
        if failed:
            lines.append(f"{failed:,} runs gave NaN or infinite values, which were left out.")
        lines.append("This is not a posterior: a point that is left has only not been ruled out.")
        return "\n".join(lines)

    def _verdict(self) -> str:
        if self.stopped == "precise":
            return "the emulators' variances are small beside the other uncertainties."
        if self.stopped == "waves":
            return "the waves ran out; more waves or more points may cut further."
        return (
            f"no point was found that matches {' and '.join(self.blamed)}. "
            "Check the data, the model, the prior and discrepancy_sd."
        )

    def _require_points(self) -> None:
        if self.stopped == "empty":
            raise ValueError(f"the region is empty, so it has no draws: {self._verdict()}")

    def _wave_number(self, name: str, value: int) -> int:
        if whole_number(name, value) > len(self.waves):
            raise ValueError(f"{name} must be between 1 and {len(self.waves)}, not {value}")
        return value

    def _rows(self, theta: ArrayLike) -> tuple[np.ndarray, tuple[int, ...]]:
        theta = np.asarray(theta, dtype=float)
        if theta.shape[-1:] != (len(self.names),):
            raise ValueError(f"theta has shape {theta.shape}; its last axis must be {self.names}")
        if np.isnan(theta).any():
            raise ValueError("theta holds NaN; give numbers")
        return theta.reshape(-1, len(self.names)), theta.shape[:-1]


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

    region = _Region(prior, target.ravel(), variance, positive("cutoff", cutoff))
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
                _add_wave(match, design, runs.reshape(points, replicates, -1), rng)
            bar.update()
    return match


@dataclass
class _Region:
    """Every wave's cut, in the prior's unit cube. A cut maps outputs to their emulators."""

    prior: Prior
    observed: np.ndarray
    variance: np.ndarray
    cutoff: float
    cuts: list[dict[int, Emulator]] = field(default_factory=list)

    def __post_init__(self) -> None:
        marginals = list(self.prior.values())
        self._discrete = {j: marginals[j] for j in np.flatnonzero(is_discrete(self.prior))}
        self._tailed = np.array([p.dist.name not in _FLAT_FAMILIES for p in marginals])

    def inputs(self, unit: np.ndarray) -> np.ndarray:
        """What the emulators see. Normal scores undo the cube's squeezing of a prior's tails."""
        x = unit.clip(1e-15, 1 - 1e-15)
        for j, marginal in self._discrete.items():
            value = marginal.ppf(x[:, j] * (1 - 1e-12))  # a CDF can round up past its own step
            x[:, j] = marginal.cdf(value) - marginal.pmf(value) / 2
        x[:, self._tailed] = special.ndtri(x[:, self._tailed])
        return x

    def contains(self, unit: np.ndarray, waves: int | None = None) -> np.ndarray:
        # The latest cut is the tightest, so it goes first.
        emulators = [item for cut in reversed(self.cuts[:waves]) for item in cut.items()]
        return self._worst(emulators, unit, self.cutoff, self.cutoff) <= self.cutoff

    def implausibility(self, cut: dict[int, Emulator], unit: np.ndarray) -> np.ndarray:
        x, values = self.inputs(unit), np.zeros((len(unit), len(self.observed)))
        for k, emulator in cut.items():
            values[:, k] = emulator.implausibility(x, self.observed[k], self.variance[k])
        return values

    def search(
        self, cut: dict[int, Emulator], points: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, float]:
        """Uniform points in what `cut` would leave of the region, and the share that it is."""

        def score(unit: np.ndarray, level: float | None) -> np.ndarray:
            low, high = (self.cutoff, np.inf) if level is None else (level, level)
            return self._worst(list(cut.items()), unit, low, high)

        return shrink(points, self.contains, score, self.cutoff, rng)

    def _worst(
        self, emulators: list[tuple[int, Emulator]], unit: np.ndarray, low: float, high: float
    ) -> np.ndarray:
        """The largest implausibility, exact only between `low` and `high`."""
        x, worst, alive = self.inputs(unit), np.zeros(len(unit)), np.arange(len(unit))
        for k, emulator in emulators:
            values = emulator.implausibility(x[alive], self.observed[k], self.variance[k], low)
            worst[alive] = np.maximum(worst[alive], values)
            alive = alive[values <= high]
        return worst


def _design(uniform: np.ndarray, n: int, rng: np.random.Generator, first: bool) -> np.ndarray:
    if first:
        return qmc.LatinHypercube(uniform.shape[1], seed=rng).random(n)
    return stratified(uniform, n, rng)


def _add_wave(
    match: HistoryMatch, design: np.ndarray, runs: np.ndarray, rng: np.random.Generator
) -> None:
    region, before = match._region, match._points
    held_out, x = np.arange(len(design)) < len(design) // 4, region.inputs(design)
    fits = [_validate(region, k, x, runs[..., k], held_out) for k in range(runs.shape[-1])]
    validated = {k: emulator for k, (emulator, _) in enumerate(fits) if emulator}
    ruled_out = np.mean(region.implausibility(validated, before) > region.cutoff, axis=0)
    used = ruled_out >= _MIN_RULED_OUT
    cut = {k: validated[k] for k in np.argsort(-ruled_out).tolist() if used[k]}  # sharpest first

    match._points, share = region.search(cut, before, rng)
    if share == 0:
        blamed = _blame(region, cut, before, match._points, ruled_out, rng)
        match.stopped, match.blamed = "empty", [match.output_names[k] for k in blamed]
    ratios = _variance_ratios(region, validated, match._points)
    if share > 0 and (ratios < _SMALL_VARIANCE_RATIO).all():
        match.stopped = "precise"

    report = {
        "validated": [emulator is not None for emulator, _ in fits],
        "overconfidence": [factor for _, factor in fits],
        "ruled_out": ruled_out,
        "used": used,
        "variance_ratio": ratios,
        "active_inputs": [[match.names[j] for j in e.active] if e else [] for e, _ in fits],
    }
    outputs = pd.DataFrame(report, index=pd.Index(match.output_names, name="output"))
    theta = from_unit(region.prior, design)
    match.waves.append(Wave(theta, runs, held_out, outputs, match.fraction_left * share))
    match._validated.append(validated)
    region.cuts.append(cut)


def _validate(
    region: _Region, k: int, x: np.ndarray, runs: np.ndarray, held_out: np.ndarray
) -> tuple[Emulator | None, float]:
    """The emulator of output `k`, or None if it fails validation; and its overconfidence."""
    observed, variance = region.observed[k], region.variance[k]
    usable = np.isfinite(runs).sum(axis=1) >= 2
    train, test = usable & ~held_out, usable & held_out
    if train.sum() < _MIN_TRAINING or test.sum() < _MIN_HELD_OUT:
        return None, np.nan
    emulator = Emulator(x[train], runs[train])
    factor = emulator.overconfidence(x[test], runs[test], negligible=0.01 * variance)
    emulator.widen(factor)

    # A narrow feature can escape the held-out points, but its runs are proof enough.
    x, runs = x[usable], runs[usable]
    matching = np.nanmean((runs - observed) ** 2, axis=1) <= variance + emulator.predict(x)[2]
    lost = emulator.implausibility(x[matching], observed, variance) > max(region.cutoff, 3)
    sound = factor <= _MAX_OVERCONFIDENCE and lost.sum() <= _MAX_MATCHES_LOST * len(lost)
    return (emulator if sound else None), factor


def _variance_ratios(
    region: _Region, latest: dict[int, Emulator], points: np.ndarray
) -> np.ndarray:
    """For each output, its best emulator's variance over all the other variances, on average."""
    x, ratios = region.inputs(points[::5]), np.full(len(region.observed), np.inf)
    for cut in [*region.cuts, latest]:
        for k, emulator in cut.items():
            _, doubt, noise = emulator.predict(x)
            ratios[k] = min(ratios[k], np.mean(doubt / (noise + region.variance[k])))
    return ratios


def _blame(
    region: _Region,
    cut: dict[int, Emulator],
    before: np.ndarray,
    closest: np.ndarray,
    ruled_out: np.ndarray,
    rng: np.random.Generator,
) -> list[int]:
    """The outputs that each empty the region alone, or else those that conflict."""
    suspects = np.flatnonzero(ruled_out == 1).tolist()
    if alone := [k for k in suspects if region.search({k: cut[k]}, before, rng)[1] == 0]:
        return alone
    typical = np.median(region.implausibility(cut, closest), axis=0)
    return np.flatnonzero(typical >= 0.97 * typical.max()).tolist()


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
