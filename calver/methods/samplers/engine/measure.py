"""What a worker does for a sampler: runs, reduced to distances before they travel."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from calver.compute.cache import Work
from calver.compute.storage import Arrays
from calver.core.inputs.observation import Observation
from calver.core.inputs.simulators import Runs, most_varied_row
from calver.methods.samplers.engine.distances import Distance, distances

_LARGEST_OUTPUT = 1e150  # beyond it squares overflow, so the run counts as failed

# The model, its parameters, the seeds, each output's scale, and how many outputs to send back.
Task = tuple[int, np.ndarray, np.ndarray, np.ndarray | float, int]


@dataclass
class Measure(Work):
    models: Sequence[Runs]
    distance: Distance
    observed: Observation

    def __post_init__(self) -> None:
        self.replays = max(runs.replays for runs in self.models)

    def key(self) -> object:
        return [
            "distances",
            [runs.key() for runs in self.models],
            self.distance,
            self.observed.values,
        ]

    def __call__(self, task: Task) -> Arrays:
        model, theta, seeds, scale, kept = task
        chunk = self.models[model]((theta, seeds))
        outputs = self.observed.blanked(chunk.pop("data"), *chunk.get("shapes", ())[:1])
        finite = (np.abs(outputs) < _LARGEST_OUTPUT).all(axis=1)
        outputs[~finite] = np.nan

        found = np.full((len(theta), 1), np.nan)
        if finite.any():
            measured = distances(self.distance, outputs[finite], self.observed.values, scale)
            found = found.repeat(measured.shape[1], axis=1)
            found[finite] = measured
            found[~np.isfinite(found).all(axis=1)] = np.nan
        return chunk | {"distances": found, "outputs": shortened(outputs, kept)}

    def spot_check(self, task: Task, chunk: Arrays) -> tuple[Task, Arrays]:
        model, theta, seeds, scale, kept = task
        row = most_varied_row(np.hstack([chunk["outputs"], chunk["distances"]]))
        expected = {name: chunk[name][row] for name in ("distances", "outputs")}
        return (model, theta[row], seeds[row], scale, kept), expected

    def is_final(self, task: Task, chunk: Arrays) -> bool:
        return self.models[task[0]].is_final((task[1], task[2]), chunk)

    def has_failures(self, chunk: Arrays) -> bool:
        return self.models[0].has_failures(chunk)


def shortened(outputs: np.ndarray, size: int) -> np.ndarray:
    """Rows of outputs, with neighbouring entries added up so that `size` are left."""
    if size == outputs.shape[1]:
        return outputs
    return np.add.reduceat(outputs, np.arange(size) * outputs.shape[1] // size, axis=1)
