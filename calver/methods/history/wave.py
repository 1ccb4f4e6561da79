"""One wave of history matching: emulate, validate, cut, and decide whether to stop."""

import numpy as np
import pandas as pd

from calver.methods.history.emulator import Emulator
from calver.methods.history.region import Emulators, Region
from calver.methods.history.result import HistoryMatch, Wave

_MIN_TRAINING = 10
_MIN_HELD_OUT = 5
_MAX_OVERCONFIDENCE = 2.0
_MAX_MATCHES_LOST = 0.05
_MIN_RULED_OUT = 0.005  # an output that cuts less is not worth testing ever after
_SMALL_VARIANCE_RATIO = 0.2


def add_wave(
    match: HistoryMatch,
    region: Region,
    design: np.ndarray,
    runs: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Cut `region` by the `runs` made at the points `design`, and record that in `match`."""
    held_out = np.arange(len(design)) < len(design) // 4
    x = region.inputs(design)
    fits = [_validate(region, k, x, runs[..., k], held_out) for k in range(runs.shape[-1])]
    emulators, overconfidence = zip(*fits, strict=True)
    validated = {k: emulator for k, emulator in enumerate(emulators) if emulator}

    ruled_out = np.mean(region.implausibility([validated], region.points) > region.cutoff, axis=0)
    used = ruled_out >= _MIN_RULED_OUT
    cut = {k: validated[k] for k in np.argsort(-ruled_out).tolist() if used[k]}  # sharpest first
    points, share = region.search(cut, rng)

    ratios = _variance_ratios(region, validated, points)
    if share == 0:
        match.stopped = "empty"
        match.blamed = [match.output_names[k] for k in _blame(region, cut, points, ruled_out, rng)]
    elif (ratios < _SMALL_VARIANCE_RATIO).all():
        match.stopped = "precise"

    region.points = points
    region.validated.append(validated)
    region.cuts.append(cut)

    report = {
        "validated": [emulator is not None for emulator in emulators],
        "overconfidence": overconfidence,
        "ruled_out": ruled_out,
        "used": used,
        "variance_ratio": ratios,
        "active_inputs": [[match.names[j] for j in e.active] if e else [] for e in emulators],
    }
    outputs = pd.DataFrame(report, index=pd.Index(match.output_names, name="output"))
    theta = region.prior.from_unit(design)
    match.waves.append(Wave(theta, runs, held_out, outputs, match.fraction_left * share))


def _validate(
    region: Region, k: int, x: np.ndarray, runs: np.ndarray, held_out: np.ndarray
) -> tuple[Emulator | None, float]:
    """The emulator of output `k`, or None if it fails validation; and its overconfidence."""
    observed = region.observed[k]
    variance = region.variance[k]
    usable = np.isfinite(runs).sum(axis=1) >= 2
    train = usable & ~held_out
    test = usable & held_out
    if train.sum() < _MIN_TRAINING or test.sum() < _MIN_HELD_OUT:
        return None, np.nan

    emulator = Emulator(x[train], runs[train])
    factor = emulator.overconfidence(x[test], runs[test], negligible=0.01 * variance)
    emulator.widen(factor)

    # A narrow feature can escape the held-out points, but its runs are proof enough.
    x = x[usable]
    squared_error = np.nanmean((runs[usable] - observed) ** 2, axis=1)
    matching = squared_error <= variance + emulator.predict(x)[2]
    lost = emulator.implausibility(x[matching], observed, variance) > max(region.cutoff, 3)
    if factor <= _MAX_OVERCONFIDENCE and lost.sum() <= _MAX_MATCHES_LOST * len(lost):
        return emulator, factor
    return None, factor


def _variance_ratios(region: Region, latest: Emulators, points: np.ndarray) -> np.ndarray:
    """For each output, its best emulator's variance over all the other variances, on average."""
    x = region.inputs(points[::5])
    ratios = np.full(len(region.observed), np.inf)
    for cut in [*region.cuts, latest]:
        for k, emulator in cut.items():
            _, emulator_variance, noise = emulator.predict(x)
            ratios[k] = min(ratios[k], np.mean(emulator_variance / (noise + region.variance[k])))
    return ratios


def _blame(
    region: Region,
    cut: Emulators,
    closest: np.ndarray,
    ruled_out: np.ndarray,
    rng: np.random.Generator,
) -> list[int]:
    """The outputs that each empty the region alone, or else those that conflict."""
    alone = [k for k in sorted(cut) if ruled_out[k] == 1 and not region.search({k: cut[k]}, rng)[1]]
    if alone:
        return alone
    typical = np.median(region.implausibility([cut], closest), axis=0)
    return np.flatnonzero(typical >= 0.97 * typical.max()).tolist()
