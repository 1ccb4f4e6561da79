"""What `history_match` returns."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from calver.compute.memory import fits_in_memory
from calver.compute.parallel import progress
from calver.core.inputs.data_sets import parameter_values
from calver.core.prior import Prior
from calver.core.seeds import Seed, generator
from calver.core.validate import whole_number
from calver.methods.history.emulator import Emulator
from calver.methods.history.region import Region
from calver.methods.history.region_sampling import move

_REJECTION_ABOVE = 0.02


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

    _region: Region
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
        return self.prior.from_unit(self._points)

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
        passed = self.prior.log_density(rows) > -np.inf
        passed[passed] = self._region.contains(self.prior.to_unit(rows[passed]), count)
        return passed.reshape(shape)

    def predict(self, theta: ArrayLike, wave: int) -> np.ndarray:
        """The emulated mean, the emulator's variance and the simulator's, each (..., outputs).

        Waves count from 1. An output whose emulator failed validation in that wave has NaN.
        """
        rows, shape = self._rows(theta)
        x = self._region.inputs(self.prior.to_unit(rows))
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
        unit, region = self.prior.to_unit(rows), self._region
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
        return self.prior.from_unit(np.concatenate(found)[:n])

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
        theta = parameter_values(theta, self.names)
        if theta.shape[-1:] != (len(self.names),):
            raise ValueError(f"theta has shape {theta.shape}; its last axis must be {self.names}")
        if np.isnan(theta).any():
            raise ValueError("theta holds NaN; give numbers")
        return theta.reshape(-1, len(self.names)), theta.shape[:-1]
