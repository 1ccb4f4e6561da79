"""What `history_match` returns."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from calver.compute.memory import fits_in_memory
from calver.compute.parallel import progress
from calver.core.inputs.data_sets import parameter_points
from calver.core.seeds import Seed, generator
from calver.core.validate import whole_number
from calver.methods.history.region import Region
from calver.methods.history.region_sampling import move

_REJECTION_ABOVE = 0.02


@dataclass(frozen=True, repr=False)
class Wave:
    """One wave's design and what came of it.

    Attributes
    ----------
    theta : ndarray
        Shape (points, d): the design, spread over the region that the wave started from.
    runs : ndarray
        Shape (points, replicates, outputs), with NaN where a run failed.
    held_out : ndarray
        Shape (points,): which points tested the emulators, and did not train them.
    outputs : DataFrame
        A row for each output's emulator: whether it was `validated`; its `overconfidence`, the
        factor by which its errors were widened; the share of the region that it `ruled_out`;
        whether it was `used` to cut; its `variance_ratio` to the other variances; and its
        `active_inputs`. Under a joint prior, an input is a parameter given the earlier ones.
    fraction_left : float
        The estimated prior mass of the region after this wave.
    """

    theta: np.ndarray
    runs: np.ndarray
    held_out: np.ndarray
    outputs: pd.DataFrame
    fraction_left: float

    def __repr__(self) -> str:
        return f"Wave({len(self.theta):,} points; {self.fraction_left:.2g} of the prior is left)"


class HistoryMatch:
    """The parameters that no wave has ruled out. It is not a posterior.

    Attributes
    ----------
    prior : Prior
        The prior that the waves cut down.
    names, output_names : list of str
        The names of the parameters and of the outputs.
    waves : list of Wave
        Each wave's design, runs and emulators.
    stopped : {"precise", "empty", "waves"}
        Why it ended: the emulators' variances are small, no point matches, or the waves ran out.
    blamed : list of str
        For an empty region, the outputs that cannot be matched alone, or else those that conflict.
    fraction_left : float
        An estimate of the region's prior mass.
    simulations_used : int
        The runs of all the waves.
    points : ndarray
        A thousand or more draws like those of `sample`, which the last wave left at hand.
    table : DataFrame
        A row for each wave.
    """

    def __init__(self, region: Region, output_names: list[str]) -> None:
        self._region = region
        self.prior = region.prior
        self.names = list(region.prior)
        self.output_names = output_names
        self.waves: list[Wave] = []
        self.stopped = "waves"
        self.blamed: list[str] = []

    @property
    def fraction_left(self) -> float:
        """An estimate of the region's prior mass."""
        return self.waves[-1].fraction_left if self.waves else 1.0

    @property
    def simulations_used(self) -> int:
        """The runs of all the waves."""
        return int(self.table["runs"].sum())

    @property
    def points(self) -> np.ndarray:
        """A thousand or more draws like those of `sample`, which the last wave left at hand."""
        return self.prior.from_unit(self._unit_points())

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
        """Whether each point is inside the prior and passes every wave.

        Parameters
        ----------
        theta : array_like
            Shape (..., d), or a table or dict with the parameters' names.
        waves : int, optional
            Count only the first so many waves.

        Returns
        -------
        ndarray
            Booleans of shape (...).
        """
        rows, shape = self._rows(theta)
        count = None if waves is None else self._wave_number("waves", waves)
        passed = self.prior.log_density(rows) > -np.inf
        passed[passed] = self._region.contains(self.prior.to_unit(rows[passed]), count)
        return passed.reshape(shape)

    def predict(self, theta: ArrayLike, wave: int) -> np.ndarray:
        """What one wave's emulators say of each output.

        Parameters
        ----------
        theta : array_like
            Shape (..., d).
        wave : int
            The wave, counted from 1.

        Returns
        -------
        ndarray
            Shape (3, ..., outputs): the emulated mean, the emulator's variance and the
            simulator's. An output whose emulator failed validation in that wave has NaN.
        """
        rows, shape = self._rows(theta)
        x = self._region.inputs(self.prior.to_unit(rows))
        result = np.full((3, len(rows), len(self.output_names)), np.nan)
        for k, emulator in self._region.validated[self._wave_number("wave", wave) - 1].items():
            result[..., k] = emulator.predict(x)
        return result.reshape(3, *shape, len(self.output_names))

    def implausibility(self, theta: ArrayLike) -> np.ndarray:
        """Each output's largest implausibility over the waves.

        Waves after the one that ruled a point out know nothing of it, and do not count.

        Parameters
        ----------
        theta : array_like
            Shape (..., d).

        Returns
        -------
        ndarray
            Shape (..., outputs). An output that no wave used has 0.
        """
        rows, shape = self._rows(theta)
        unit = self.prior.to_unit(rows)
        worst = np.zeros((len(rows), len(self.output_names)))
        for cut in self._region.cuts:
            left = worst.max(axis=1) <= self._region.cutoff
            worst[left] = np.maximum(worst[left], self._region.implausibility([cut], unit[left]))
        return worst.reshape(*shape, len(self.output_names))

    def sample(self, n: int, seed: Seed = None) -> np.ndarray:
        """Draw from the prior restricted to the region.

        The draws are independent if over 2% of the prior is left, and otherwise from Markov chains.

        Parameters
        ----------
        n : int
            The number of draws.
        seed : int or numpy.random.Generator, optional
            The source of randomness.

        Returns
        -------
        ndarray
            Shape (n, d).
        """
        n = whole_number("n", n)
        rng = generator(seed)
        fits_in_memory(f"{n:,} draws", 32 * n * len(self.names))
        points = self._unit_points()

        found: list[np.ndarray] = []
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
        waves = "1 wave" if len(self.waves) == 1 else f"{len(self.waves)} waves"
        lines = [
            f"History match: {self.fraction_left:.2g} of the prior is left after {waves} "
            f"and {self.simulations_used:,} runs.",
            f"Stopped because {self._verdict()}",
        ]
        used = np.any([wave.outputs["validated"] for wave in self.waves], axis=0)
        if not used.all():
            unused = ", ".join(np.array(self.output_names)[~used])
            lines.append(f"Never emulated well enough to be used: {unused}.")
        failed = self.table["failed_runs"].sum()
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

    def _unit_points(self) -> np.ndarray:
        if self.stopped == "empty":
            raise ValueError(f"the region is empty, so it has no draws: {self._verdict()}")
        return self._region.points

    def _wave_number(self, name: str, value: int) -> int:
        if whole_number(name, value) > len(self.waves):
            raise ValueError(f"{name} must be between 1 and {len(self.waves)}, not {value}")
        return value

    def _rows(self, theta: ArrayLike) -> tuple[np.ndarray, tuple[int, ...]]:
        """The points as rows, and the shape in which they came."""
        theta = parameter_points(theta, self.names)
        if np.isnan(theta).any():
            raise ValueError("theta holds NaN; give numbers")
        return theta.reshape(-1, len(self.names)), theta.shape[:-1]
