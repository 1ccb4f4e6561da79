"""Fits the networks by maximum likelihood, with early stopping.

Training goes in rounds of minibatch steps. After each, the weights are scored on held-out runs.
When that score stops improving, the next smaller learning rate is used, until none is left.
"""

from collections.abc import Callable
from copy import deepcopy
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from calver.compute.parallel import progress
from calver.core.arrays import squared_norms
from calver.methods.trained.neural import mixture
from calver.methods.trained.neural.network import Layers, Optimiser, forward

_HIDDEN = (48, 48, 48)
_MOST_ROUNDS = 60
_MOST_HELD_OUT = 3000
_LEAST_GAIN = 0.003  # in log density, for one parameter
_PATIENCE = 0.25  # rounds without a gain, as a share of those so far
_LASSO_PENALTY = 0.3
_LARGE_NORM = 0.7  # an input whose weights are this large is hardly penalised


class Examples(NamedTuple):
    """The first `unpenalised` inputs are known to matter. The rest are as in `mixture.loss`."""

    x: np.ndarray
    unpenalised: int
    y: np.ndarray
    margins: np.ndarray
    kinds: np.ndarray

    def score(
        self, layers: Layers, rows: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, Callable[[np.ndarray], Layers]]:
        """Each member's loss on its own `rows`, the gradient in its outputs, and `backward`."""
        outputs, backward = forward(layers, self.x[rows])
        flat = rows.ravel()
        losses, gradient = mixture.loss(outputs, self.y[flat], self.margins[flat], self.kinds)
        return losses.reshape(rows.shape).mean(axis=1), gradient, backward


def train(examples: Examples, rng: np.random.Generator, single: bool) -> Layers:
    """The ensemble, with each member as it was when it did best on its own held-out runs.

    With `single`, it is one network that gives one normal.
    """
    n, d = examples.y.shape
    members, batch, rates = _settings(n)
    components = round(min(max(n**0.5 / max(0.4 * d**2, 4), 2), 10))
    if single:
        members = components = 1
    steps = max(20, int(0.6 * n**0.5))

    order = rng.permutation(n)
    held = min(n // 10, _MOST_HELD_OUT)
    folds = np.array([np.roll(order, -member * held) for member in range(members)])
    held_out, seen = np.split(folds, [held], axis=1)

    layers = _initial_layers(examples, members, components, rng)
    optimisers = [Optimiser(layer) for layer in layers]
    average = deepcopy(layers)  # over about the last round, which has less noise
    best = deepcopy(layers)
    lowest = examples.score(best, held_out)[0]
    stage = stalls = taken = 0
    with progress("training the networks", None, "round") as bar:
        for done in range(1, _MOST_ROUNDS + 1):
            for picks in rng.integers(n - held, size=(steps, members, batch)):
                taken += 1
                rate = rates[stage] * min(1, taken / 10)  # a warm-up
                _step(examples, np.take_along_axis(seen, picks, axis=1), layers, optimisers, rate)
                for mean, layer in zip(average, layers, strict=True):
                    mean += (layer - mean) / min(taken / 3 + 1, steps)

            loss = examples.score(average, held_out)[0]
            improved = loss < lowest
            for kept, layer in zip(best, average, strict=True):
                kept[improved] = layer[improved]
            stalls = 0 if np.mean(lowest - loss) > _LEAST_GAIN * d**0.5 else stalls + 1
            lowest = np.fmin(lowest, loss)

            if stalls >= max(1, _PATIENCE * done / (1 + stage)):
                stage += 1
                stalls = 0
            if stage == len(rates):
                break
            bar.set_postfix_str(f"stage {stage + 1} of {len(rates)}", refresh=False)
            bar.update()
    return best


def _settings(runs: int) -> tuple[int, int, tuple[float, ...]]:
    """The number of networks, the batch size and the learning rates. Many runs repay more care."""
    if runs >= 40_000:
        return 5, 512, (5e-3, 3e-3, 1.5e-3, 7e-4, 2e-4)
    batch = 256 if runs >= 5000 else min(runs // 2, 128)
    return 3, batch, (1e-2, 3e-3, 9e-4)


def _initial_layers(
    examples: Examples, members: int, components: int, rng: np.random.Generator
) -> Layers:
    """Networks that ignore their inputs, and give a mixture close to the standard normal."""
    d = len(examples.kinds)
    inputs = examples.x.shape[1]
    sizes = [inputs, *_HIDDEN, (components + 1) * mixture.block_size(d)]
    layers = [np.zeros((members, a + 1, b), np.float32) for a, b in pairwise(sizes)]

    for layer in layers[:-1]:
        layer[:, :-1] = rng.normal(size=layer[:, :-1].shape) * (1.5 / layer.shape[1]) ** 0.5
    layers[0][:, : examples.unpenalised] *= 0.7 * (inputs / examples.unpenalised) ** 0.5
    layers[0][:, examples.unpenalised : -1] *= 0.3

    # The last biases set the components' means and widths apart.
    own = layers[-1][:, -1].reshape(members, components + 1, -1)[:, 1:]
    own[..., 1 : 1 + d] = rng.normal(size=(members, components, d))
    own[..., 1 + d : 1 + 2 * d] = 0.5 * rng.normal(size=(members, components, 1))
    return layers


def _step(
    examples: Examples, rows: np.ndarray, layers: Layers, optimisers: list[Optimiser], rate: float
) -> None:
    """One step of stochastic gradient descent on these `rows`, made in `layers` itself."""
    n = len(examples.y)

    # The gradient is clipped, since one wild run must not undo the training.
    _, by_output, backward = examples.score(layers, rows)
    norms = _norms(by_output)
    by_output /= np.maximum(1, norms / max(10 * np.median(norms), 1))

    for layer, optimiser, gradient in zip(layers, optimisers, backward(by_output), strict=True):
        layer -= rate * optimiser.direction(gradient)
        layer[:, :-1] *= 1 - min(rate * 1000 / n, 0.1)  # weight decay

    # A group lasso: a penalised input is dropped unless the gradient keeps restoring it.
    amount = rate * _LASSO_PENALTY * (2000 * _HIDDEN[0] / n) ** 0.5
    weights = layers[0][:, examples.unpenalised : -1]
    norms = _norms(weights) + 1e-12
    weights *= np.maximum(1 - amount / norms / (1 + (norms / _LARGE_NORM) ** 2), 0)


def _norms(rows: np.ndarray) -> np.ndarray:
    return np.sqrt(squared_norms(rows))[..., None]
