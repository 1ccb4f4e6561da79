"""An ensemble of small networks, trained side by side as one stack of matrices.

A layer has shape (members, inputs + 1, outputs); its last row is the bias.
"""

from collections.abc import Callable

import numpy as np

Layers = list[np.ndarray]
_BETA_1 = 0.9  # Adam's decay rates, for the mean of the gradient and of its square
_BETA_2 = 0.98
_STEPS_BETWEEN_ROTATIONS = 60


def forward(layers: Layers, x: np.ndarray) -> tuple[np.ndarray, Callable[[np.ndarray], Layers]]:
    """The outputs, and backpropagation: from a loss's gradient in them to that in the layers."""
    inputs = [x]
    derivatives = []
    for layer in layers[:-1]:
        x = x @ layer[:, :-1] + layer[:, -1:]
        logistic = 0.5 + 0.5 * np.tanh(0.5 * x)
        x = x * logistic  # the SiLU activation
        inputs.append(x)
        derivatives.append(logistic + x * (1 - logistic))

    def backward(gradient: np.ndarray) -> Layers:
        found = []
        for k in reversed(range(len(layers))):
            by_weight = inputs[k].mT @ gradient
            by_bias = gradient.sum(axis=1, keepdims=True)
            found.append(np.concatenate([by_weight, by_bias], axis=1))
            if k:
                gradient = gradient @ layers[k][:, :-1].mT * derivatives[k - 1]
        return found[::-1]

    return x @ layers[-1][:, :-1] + layers[-1][:, -1:], backward


class Optimiser:
    """Adam on one layer, in the principal axes of its gradients (one-sided SOAP, Vyas et al. 2024).

    A sharp posterior depends on small differences between correlated inputs, which plain Adam is
    slow to find.
    """

    def __init__(self, layer: np.ndarray) -> None:
        members, rows, _ = layer.shape
        self._steps = 0
        self._mean = np.zeros_like(layer)
        self._square = np.zeros_like(layer)
        self._scatter = np.zeros((members, rows, rows), layer.dtype)
        self._axes = self._scatter + np.eye(rows, dtype=layer.dtype)

    def direction(self, gradient: np.ndarray) -> np.ndarray:
        """The next step uphill, for a learning rate of 1."""
        self._steps += 1
        if self._steps % 4 == 1:
            self._scatter += 0.1 * (gradient @ gradient.mT - self._scatter)
        if self._steps == 10 or self._steps % _STEPS_BETWEEN_ROTATIONS == 40:
            self._rotate()

        gradient = self._axes.mT @ gradient
        self._mean += (1 - _BETA_1) * (gradient - self._mean)
        self._square += (1 - _BETA_2) * (gradient * gradient + 1e-16 - self._square)
        correction = (1 - _BETA_2**self._steps) ** 0.5 / (1 - _BETA_1**self._steps)
        return self._axes @ (correction * self._mean / np.sqrt(self._square))

    def _rotate(self) -> None:
        """Find the principal axes anew, and carry the running means over to them."""
        axes = np.linalg.eigh(self._scatter)[1]
        change = axes.mT @ self._axes
        self._axes = axes
        self._mean = change @ self._mean
        self._square = change**2 @ self._square
