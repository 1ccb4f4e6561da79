"""Several small networks, trained side by side as one stack of matrices.

A layer has shape (members, inputs + 1, outputs); its last row is the bias.
"""

from collections.abc import Callable

import numpy as np

Layers = list[np.ndarray]
_MOMENTUM, _MEMORY = 0.9, 0.98
_STEPS_BETWEEN_TURNS = 60


def forward(layers: Layers, x: np.ndarray) -> tuple[np.ndarray, Callable[[np.ndarray], Layers]]:
    """The outputs, and a function from a loss's slopes in them to its slopes in the layers."""
    inputs, bends = [x], []
    for layer in layers[:-1]:
        x = x @ layer[:, :-1] + layer[:, -1:]
        gate = 0.5 + 0.5 * np.tanh(0.5 * x)  # the SiLU activation is x times its logistic
        inputs.append(x := x * gate)
        bends.append(gate + x * (1 - gate))

    def backward(slopes: np.ndarray) -> Layers:
        found = []
        for k in reversed(range(len(layers))):
            by_weight = inputs[k].swapaxes(1, 2) @ slopes
            found.append(np.concatenate([by_weight, slopes.sum(axis=1, keepdims=True)], axis=1))
            if k:
                slopes = slopes @ layers[k][:, :-1].swapaxes(1, 2) * bends[k - 1]
        return found[::-1]

    return x @ layers[-1][:, :-1] + layers[-1][:, -1:], backward


class Optimiser:
    """Adam on one layer, in the principal axes of its slopes (one-sided SOAP, Vyas et al. 2024).

    A sharp posterior depends on small differences between correlated inputs, which plain Adam is
    slow to find.
    """

    def __init__(self, layer: np.ndarray) -> None:
        members, rows, _ = layer.shape
        self._mean, self._square, self._steps = np.zeros_like(layer), np.zeros_like(layer), 0
        self._scatter = np.zeros((members, rows, rows), layer.dtype)
        self._axes = self._scatter + np.eye(rows, dtype=layer.dtype)

    def direction(self, slopes: np.ndarray) -> np.ndarray:
        self._steps += 1
        if self._steps % 4 == 1:
            self._scatter += 0.1 * (slopes @ slopes.swapaxes(1, 2) - self._scatter)
        if self._steps == 10 or self._steps % _STEPS_BETWEEN_TURNS == 40:
            self._turn()
        slopes = self._axes.swapaxes(1, 2) @ slopes
        self._mean += (1 - _MOMENTUM) * (slopes - self._mean)
        self._square += (1 - _MEMORY) * (slopes * slopes + 1e-16 - self._square)
        correction = (1 - _MEMORY**self._steps) ** 0.5 / (1 - _MOMENTUM**self._steps)
        return self._axes @ (correction * self._mean / np.sqrt(self._square))

    def _turn(self) -> None:
        axes = np.linalg.eigh(self._scatter)[1]
        change = axes.swapaxes(1, 2) @ self._axes
        self._axes, self._mean, self._square = axes, change @ self._mean, change**2 @ self._square
