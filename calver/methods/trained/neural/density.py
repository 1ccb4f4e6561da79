"""A conditional density of parameters: a linear regression, and a mixture for what it leaves.

With y the parameters on the scale of `Targets`, and x the features of a data set,

    y = prediction(x) + L e

where the prediction is a ridge regression, and L is the Cholesky factor of its errors' covariance.
The networks learn the density of the whitened errors e given x, which is near the standard normal
wherever the regression already does well.
"""

from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits

from calver.compute.storage import Arrays
from calver.core.features import Described
from calver.core.prior import Prior
from calver.core.seeds import generator
from calver.methods.trained.neural import mixture
from calver.methods.trained.neural.network import forward
from calver.methods.trained.neural.targets import Targets
from calver.methods.trained.neural.training import Examples, train

_PENALTIES = np.geomspace(1e-5, 1e3, 17)
_LARGEST_PREDICTION = 6.0
_UNPENALISED_COMPONENTS = 3  # with two modes the prediction is useless, and these must stand in


def learn(x: Described, prior: Prior, theta: np.ndarray, seed: int, single: bool = False) -> Arrays:
    """The arrays of a `Density`, fitted to the features and the parameters of runs.

    With `single`, it is one normal from one network, for `Density.summaries`.
    """
    targets = Targets(prior)
    y, margins = targets.of(theta)
    with threadpool_limits(1):  # the matrices are small, and the result must not depend on cores
        linear, errors = _ridge(_regressors(x), y)
        # A discrete parameter may be predicted without error, but its cells still have a width.
        floor = np.diag(0.1 * (targets.kinds == mixture.DISCRETE) + 1e-12)
        factor = np.linalg.cholesky(errors.T @ errors / len(y) + floor)

        inputs = _inputs(x, linear)[1]
        unpenalised = min(y.shape[1] + x.sizes.shape[1] + _UNPENALISED_COMPONENTS, inputs.shape[1])
        examples = Examples(inputs, unpenalised, *_whitened(errors, margins, factor), targets.kinds)
        layers = train(examples, generator(seed), single)
    return {"linear": linear, "factor": factor} | {f"layer{k}": v for k, v in enumerate(layers)}


@dataclass
class Mixture:
    """One data set's posterior: the networks' mixtures, pooled. `outputs` has a row for each."""

    targets: Targets
    prediction: np.ndarray
    factor: np.ndarray
    outputs: np.ndarray

    def sample(self, n: int, rng: np.random.Generator) -> np.ndarray:
        blocks = mixture.draw_components(self.outputs, len(self.prediction), n, rng)
        return self.targets.parameters(self._draw(blocks, rng))

    def disagreement(self) -> float:
        """How far apart the networks' means are, in posterior sd, in the worst parameter."""
        rng = generator(0)
        d = len(self.prediction)
        blocks = [mixture.draw_components(member[None], d, 200, rng) for member in self.outputs]
        y = self._draw(np.concatenate(blocks), rng).reshape(-1, 200, d)

        between = y.mean(axis=1).var(axis=0, ddof=1)
        within = y.var(axis=1).mean(axis=0)
        return float(np.sqrt(np.max(between / (within + 1e-24))))

    def _draw(self, blocks: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A draw of the targets from each component, one target at a time."""
        d = len(self.prediction)
        whitened, y = np.empty((2, len(blocks), d))
        for j, row in enumerate(self.factor):
            mean, sd = mixture.conditional(blocks, d, whitened[:, :j])
            base = self.prediction[j] + whitened[:, :j] @ row[:j]
            y[:, j] = self.targets.draw(j, base + row[j] * mean, row[j] * sd, rng)
            whitened[:, j] = (y[:, j] - base) / row[j]
        return y


class Density:
    """The density of parameters given any features, from the arrays that `learn` makes."""

    def __init__(self, arrays: Arrays, prior: Prior) -> None:
        self._linear = arrays["linear"]
        self._factor = arrays["factor"]
        self._layers = [arrays[name] for name in sorted(arrays) if name.startswith("layer")]
        self._targets = Targets(prior)

    def given(self, x: Described) -> Mixture:
        """The density for one data set."""
        prediction, inputs = _inputs(x, self._linear)
        outputs = forward(self._layers, inputs)[0][:, 0]
        return Mixture(self._targets, prediction[0], self._factor, outputs)

    def summaries(self, x: Described) -> np.ndarray:
        """Of a `single` density, for each data set: its means, and then the logs of its widths."""
        prediction, inputs = _inputs(x, self._linear)
        d = len(self._factor)
        outputs = forward(self._layers, inputs.astype(float))[0][0]  # so that equal rows agree
        block = mixture.components(outputs, d)[:, 0]
        means = prediction + block[:, 1 : 1 + d] @ self._factor.T
        return np.hstack([means, -block[:, 1 + d : 1 + 2 * d]])

    def probability(self, x: Described, theta: np.ndarray) -> np.ndarray:
        """Of each row of discrete parameters, given its own row of `x`."""
        prediction, inputs = _inputs(x, self._linear)
        y, margins = self._targets.of(theta)
        errors, margins = _whitened(y - prediction, margins, self._factor)
        losses = [
            mixture.loss(outputs, errors, margins, self._targets.kinds)[0]
            for outputs in forward(self._layers, inputs)[0]
        ]
        return np.exp(-np.array(losses)).mean(axis=0)


def _whitened(
    errors: np.ndarray, margins: np.ndarray, factor: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    return np.linalg.solve(factor, errors.T).T.copy(), margins / np.diag(factor)[:, None]


def _regressors(x: Described) -> np.ndarray:
    return np.column_stack([x.components, x.sizes, np.ones(len(x.sizes))])


def _inputs(x: Described, linear: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The regression's predictions, and the networks' inputs, which start with those."""
    prediction = _regressors(x) @ linear
    clipped = prediction.clip(-_LARGEST_PREDICTION, _LARGEST_PREDICTION)
    return prediction, np.hstack([clipped, x.standardised], dtype=np.float32)


def _ridge(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Coefficients, and leave-one-out errors. Each column of y gets its best penalty.

    The last column of x is the intercept's. The network learns these errors, which are of the size
    that new data will give. It is never shown a leave-one-out prediction, which would betray y.
    """
    n = len(x)
    x_mean = x[:, :-1].mean(axis=0)
    y_mean = y.mean(axis=0)
    centred = x[:, :-1] - x_mean

    # In the principal axes, one decomposition serves every penalty.
    eigenvalues, axes = np.linalg.eigh(centred.T @ centred)
    rotated = centred @ axes
    products = rotated.T @ (y - y_mean)
    inverse = 1 / (eigenvalues.clip(0) + n * _PENALTIES[:, None])
    one_less_leverage = np.maximum(1 - 1 / n - rotated**2 @ inverse.T, 0.1)

    slopes = np.empty((len(x_mean), y.shape[1]))
    errors = np.empty(y.shape)
    for j in range(y.shape[1]):
        coefficients = inverse * products[:, j]  # a row for each penalty
        residuals = (y[:, j] - y_mean[j])[:, None] - rotated @ coefficients.T
        left_out = residuals / one_less_leverage
        best = np.argmin(np.sum(left_out**2, axis=0))
        slopes[:, j] = axes @ coefficients[best]
        errors[:, j] = left_out[:, best]
    return np.vstack([slopes, y_mean - x_mean @ slopes]), errors
