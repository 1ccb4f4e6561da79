"""One wave of history matching: emulate, validate, cut, and decide whether to stop."""

import numpy as np
import pandas as pd

from calver.methods.history.emulator import Emulator
from calver.methods.history.region import Region
from calver.methods.history.result import HistoryMatch, Wave

_MIN_TRAINING, _MIN_HELD_OUT = 10, 5
_MAX_OVERCONFIDENCE = 2.0
_MAX_MATCHES_LOST = 0.05
_MIN_RULED_OUT = 0.005  # an output that cuts less is not worth testing ever after
_SMALL_VARIANCE_RATIO = 0.2


def add_wave(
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
    theta = region.prior.from_unit(design)
    match.waves.append(Wave(theta, runs, held_out, outputs, match.fraction_left * share))
    match._validated.append(validated)
    region.cuts.append(cut)


def _validate(
    region: Region, k: int, x: np.ndarray, runs: np.ndarray, held_out: np.ndarray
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


def _variance_ratios(region: Region, latest: dict[int, Emulator], points: np.ndarray) -> np.ndarray:
    """For each output, its best emulator's variance over all the other variances, on average."""
    x, ratios = region.inputs(points[::5]), np.full(len(region.observed), np.inf)
    for cut in [*region.cuts, latest]:
        for k, emulator in cut.items():
            _, doubt, noise = emulator.predict(x)
            ratios[k] = min(ratios[k], np.mean(doubt / (noise + region.variance[k])))
    return ratios


def _blame(
    region: Region,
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
