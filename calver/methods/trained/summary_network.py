"""Summaries learned by regression: each parameter's expected value and expected error.

Each regression is linear, plus a neural network for its residuals. It is kept as plain arrays,
which can be cached without a pickle: the linear part under its name, and layer k under that name
followed by k. The last row of each is the bias.
"""

import warnings

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import RidgeCV
from sklearn.neural_network import MLPRegressor

from calver.compute.storage import Arrays

_RATES = np.geomspace(4e-3, 1e-4, 8)
_UPDATES_PER_RATE = 100  # at least; a large training set gets `epochs` passes
_MOST_LINEAR_ROWS = 20_000


def learn(x: np.ndarray, y: np.ndarray, held_out: np.ndarray, seed: int) -> Arrays:
    """Fit to the rows that are not `held_out`; those only say when to stop."""
    network = _regression("centre", x, y, held_out, (64, 64), 4, seed)
    centre = _predict("centre", network, x)
    # The square root tames the skew, which would make a least-squares fit noisy.
    error = np.sqrt(np.abs(y - centre))
    error /= error.mean(axis=0).clip(1e-12)
    inputs = np.column_stack([x, centre]).astype(np.float32)
    return network | _regression("error", inputs, 2 * error, held_out, (32, 32), 1, seed)


def summaries(network: Arrays, x: np.ndarray) -> np.ndarray:
    """Shape (rows, 2d): the expected parameters, then about the logs of their expected errors."""
    centre = _predict("centre", network, x)
    return np.column_stack([centre, _predict("error", network, np.column_stack([x, centre]))])


def _regression(
    name: str,
    x: np.ndarray,
    y: np.ndarray,
    held_out: np.ndarray,
    layers: tuple[int, ...],
    epochs: int,
    seed: int,
) -> Arrays:
    """A linear fit, plus a neural network on what that leaves for as long as the network helps."""
    x_fit = x[~held_out]
    y_fit = y[~held_out]
    x_held = x[held_out]

    ridge = RidgeCV(np.logspace(-2, 5, 8), alpha_per_target=True)
    ridge.fit(x_fit[:_MOST_LINEAR_ROWS].astype(float), y_fit[:_MOST_LINEAR_ROWS])
    best = {name: np.vstack([np.atleast_2d(ridge.coef_).T, ridge.intercept_])}
    residuals = y_fit - _predict(name, best, x_fit)
    scale = residuals.std(axis=0).clip(1e-12)
    targets = (residuals / scale).astype(np.float32)

    def loss(network: Arrays) -> float:
        return float(np.mean(((y[held_out] - _predict(name, network, x_held)) / scale) ** 2))

    batch = min(max(len(x_fit) // 128, 128), 512, len(x_fit))
    passes = max(epochs, _UPDATES_PER_RATE * batch // len(x_fit))
    model = MLPRegressor(
        hidden_layer_sizes=layers,
        alpha=0.1,
        batch_size=batch,
        max_iter=passes,
        n_iter_no_change=passes * len(_RATES),
        warm_start=True,
        random_state=np.random.RandomState(seed % 2**32),
    )

    for rate in _RATES:
        _train(model.set_params(learning_rate_init=rate), x_fit, targets)
        network = dict(best)
        for k, weights in enumerate(model.coefs_):
            factor = scale if k == len(layers) else 1.0
            network[f"{name}{k}"] = (
                np.vstack([weights, model.intercepts_[k]]).astype(float) * factor
            )
        best = min(best, network, key=loss)
    return best


def _train(model: MLPRegressor, x: np.ndarray, y: np.ndarray) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # the schedule decides when to stop
        # scikit-learn turns Ctrl-C into a warning, and a half-trained network would be cached.
        warnings.filterwarnings("error", "Training interrupted")
        try:
            model.fit(x, y[:, 0] if y.shape[1] == 1 else y)
        except UserWarning as warning:
            if "Training interrupted" in str(warning):
                raise KeyboardInterrupt from None
            raise


def _predict(name: str, network: Arrays, x: np.ndarray) -> np.ndarray:
    """By hand, which spares scikit-learn's checks at each call."""
    linear, *layers = [network[key] for key in sorted(network) if key.startswith(name)]
    prediction = x @ linear[:-1] + linear[-1]
    if not layers:
        return prediction
    for layer in layers[:-1]:
        x = np.maximum(x @ layer[:-1] + layer[-1], 0)
    return prediction + (x @ layers[-1][:-1] + layers[-1][-1])
