"""Fits the networks by maximum likelihood, for as long as runs that they have not seen gain."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from calver.compute.parallel import progress
from calver.methods.trained.neural import mixture
from calver.methods.trained.neural.network import Layers, Optimiser, forward

_HIDDEN = (48, 48, 48)
_MOST_ROUNDS = 60
_MOST_HELD_OUT = 3000
_LEAST_GAIN = 0.003  # in log density, for one parameter
_PATIENCE = 0.25  # rounds without a gain, as a share of those so far
_PRUNING = 0.3
_SPARED = 0.7  # an input whose weights are this large is hardly pruned


def _plan(runs: int) -> tuple[int, int, tuple[float, ...]]:
    """The number of networks, the batch size and the rates. Many runs repay more care."""
    if runs >= 40_000:
        return 5, 512, (5e-3, 3e-3, 1.5e-3, 7e-4, 2e-4)
    return 3, 256 if runs >= 5000 else min(runs // 2, 128), (1e-2, 3e-3, 9e-4)


class Examples(NamedTuple):
    """The first `trusted` inputs are known to matter. The rest are as in `mixture.loss`."""

    x: np.ndarray
    trusted: int
    y: np.ndarray
    room: np.ndarray
    kinds: np.ndarray

    def score(
        self, layers: Layers, rows: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, Callable[[np.ndarray], Layers]]:
        """Each member's loss on its own `rows`, the slopes in its outputs, and the way back."""
        (outputs, backward), flat = forward(layers, self.x[rows]), rows.ravel()
        wanted = self.y[flat], self.room[flat], self.kinds
        losses, slopes = mixture.loss(outputs.reshape(len(flat), -1), *wanted)
        return losses.reshape(rows.shape).mean(axis=1), slopes.reshape(outputs.shape), backward


def train(examples: Examples, rng: np.random.Generator) -> Layers:
    """Each member holds out other runs. When they stop gaining, the next smaller rate is used."""
    n, d = examples.y.shape
    members, batch, rates = _plan(n)
    order, held = rng.permutation(n), min(n // 10, _MOST_HELD_OUT)
    folds = np.array([np.roll(order, -member * held) for member in range(members)])
    held_out, seen = folds[:, :held], folds[:, held:]
    steps = max(20, int(0.6 * n**0.5))
    descent = _Descent(examples, _start(examples, members, rng), memory=steps)
    best = [layer.copy() for layer in descent.average]
    lowest, stage, stalls = examples.score(best, held_out)[0], 0, 0
    with progress("training the networks", None, "round") as bar:
        for done in range(1, _MOST_ROUNDS + 1):
            for picks in rng.integers(n - held, size=(steps, members, batch)):
                descent.step(np.take_along_axis(seen, picks, axis=1), rates[stage])
            loss = examples.score(descent.average, held_out)[0]
            for kept, layer in zip(best, descent.average, strict=True):
                kept[loss < lowest] = layer[loss < lowest]
            stalls = 0 if np.mean(lowest - loss) > _LEAST_GAIN * d**0.5 else stalls + 1
            lowest = np.fmin(lowest, loss)
            if stalls >= max(1, _PATIENCE * done / (1 + stage)):
                stage, stalls = stage + 1, 0
            if stage == len(rates):
                break
            bar.set_postfix_str(f"stage {stage + 1} of {len(rates)}", refresh=False)
            bar.update()
    return best


def _start(examples: Examples, members: int, rng: np.random.Generator) -> Layers:
    """Networks that ignore their inputs, and give a mixture close to the standard normal."""
    (n, d), inputs, trusted = examples.y.shape, examples.x.shape[1], examples.trusted
    components = round(min(max(n**0.5 / max(0.4 * d**2, 4), 2), 10))
    sizes = [inputs, *_HIDDEN, (components + 1) * mixture.block_size(d)]
    layers = [np.zeros((members, a + 1, b), np.float32) for a, b in pairwise(sizes)]
    for layer in layers[:-1]:
        layer[:, :-1] = rng.normal(size=layer[:, :-1].shape) * (1.5 / layer.shape[1]) ** 0.5
    layers[0][:, :trusted] *= 0.7 * (inputs / trusted) ** 0.5
    layers[0][:, trusted:-1] *= 0.3
    own = layers[-1][:, -1].reshape(members, components + 1, -1)[:, 1:]
    own[..., 1 : 1 + d] = rng.normal(size=(members, components, d))
    own[..., 1 + d : 1 + 2 * d] = 0.5 * rng.normal(size=(members, components, 1))
    return layers


class _Descent:
    """Steps downhill. `average` follows the last `memory` steps, and so has less of their noise."""

    def __init__(self, examples: Examples, layers: Layers, memory: float) -> None:
        self._examples, self._layers, self._memory, self._steps = examples, layers, memory, 0
        self._optimisers = [Optimiser(layer) for layer in layers]
        self.average = [layer.copy() for layer in layers]

    def step(self, rows: np.ndarray, rate: float) -> None:
        self._steps += 1
        rate, n = rate * min(1, self._steps / 10), len(self._examples.y)
        _, slopes, backward = self._examples.score(self._layers, rows)
        # One wild run must not undo the training.
        slopes /= np.maximum(1, (size := _lengths(slopes)) / max(10 * np.median(size), 1))
        for layer, optimiser, slope in zip(
            self._layers, self._optimisers, backward(slopes), strict=True
        ):
            layer -= rate * optimiser.direction(slope)
            layer[:, :-1] *= 1 - min(rate * 1000 / n, 0.1)
        self._prune(rate * _PRUNING * (2000 * _HIDDEN[0] / n) ** 0.5)
        for mean, layer in zip(self.average, self._layers, strict=True):
            mean += (layer - mean) / min(self._steps / 3 + 1, self._memory)

    def _prune(self, amount: float) -> None:
        """A group lasso: an untrusted input is dropped unless it keeps earning its weights."""
        weights = self._layers[0][:, self._examples.trusted : -1]
        size = _lengths(weights) + 1e-12
        weights *= np.maximum(1 - amount / size / (1 + (size / _SPARED) ** 2), 0)


def _lengths(rows: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ijk,ijk->ij", rows, rows))[..., None]
