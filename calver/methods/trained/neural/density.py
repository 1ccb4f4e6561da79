"""A conditional density of parameters: a linear regression, and a mixture for what it leaves."""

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
_LONGEST_GUESS = 6.0
_TRUSTED_COMPONENTS = 3  # with two modes the linear guess is useless, and these must stand in


def learn(x: Described, prior: Prior, theta: np.ndarray, seed: int) -> Arrays:
    targets = Targets(prior)
    y, room = targets.of(theta)
    with threadpool_limits(1):  # the matrices are small, and the result must not depend on cores
        linear, errors = _ridge(_regressors(x), y)
        # A discrete parameter may be guessed without error, but its cells still have a width.
        floor = np.diag(0.1 * (targets.kinds == mixture.DISCRETE) + 1e-12)
        factor = np.linalg.cholesky(errors.T @ errors / len(y) + floor)
        inputs = _inputs(x, linear)[1]
        trusted = min(y.shape[1] + x.sizes.shape[1] + _TRUSTED_COMPONENTS, inputs.shape[1])
        examples = Examples(inputs, trusted, *_whitened(errors, room, factor), targets.kinds)
        layers = train(examples, generator(seed))
    return {"linear": linear, "factor": factor} | {f"layer{k}": v for k, v in enumerate(layers)}


class Density:
    def __init__(self, arrays: Arrays, prior: Prior) -> None:
        self._linear, self._factor = arrays["linear"], arrays["factor"]
        self._layers = [arrays[name] for name in sorted(arrays) if name.startswith("layer")]
        self._targets = Targets(prior)

    def given(self, x: Described) -> "Mixture":
        """The density for one data set."""
        guess, inputs = _inputs(x, self._linear)
        outputs = forward(self._layers, inputs)[0][:, 0]
        return Mixture(self._targets, guess[0], self._factor, outputs)

    def chance(self, x: Described, theta: np.ndarray) -> np.ndarray:
        """The probability of each row of discrete parameters, given its own row of `x`."""
        (guess, inputs), (y, room) = _inputs(x, self._linear), self._targets.of(theta)
        found = *_whitened(y - guess, room, self._factor), self._targets.kinds
        outputs = forward(self._layers, inputs)[0]
        return np.mean([np.exp(-mixture.loss(member, *found)[0]) for member in outputs], axis=0)


class Mixture:
    """One data set's posterior: the networks' mixtures, pooled."""

    def __init__(
        self, targets: Targets, guess: np.ndarray, factor: np.ndarray, outputs: np.ndarray
    ) -> None:
        self._targets, self._guess, self._factor, self._outputs = targets, guess, factor, outputs
        self.names = list(targets.prior)

    def sample(self, n: int, rng: np.random.Generator) -> np.ndarray:
        return self._targets.parameters(
            self._draw(mixture.pick(self._outputs, self._d, n, rng), rng)
        )

    def disagreement(self) -> float:
        """How far apart the networks' means are, in posterior sd, in the worst parameter."""
        rng = generator(0)
        blocks = [mixture.pick(member[None], self._d, 200, rng) for member in self._outputs]
        y = self._draw(np.concatenate(blocks), rng).reshape(len(blocks), 200, -1)
        between, inside = y.mean(axis=1).var(axis=0, ddof=1), y.var(axis=1).mean(axis=0)
        return float(np.sqrt(np.max(between / (inside + 1e-24))))

    @property
    def _d(self) -> int:
        return len(self._guess)

    def _draw(self, blocks: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        whitened, y = np.empty((2, len(blocks), self._d))
        for j, (guess, row) in enumerate(zip(self._guess, self._factor, strict=True)):
            mean, sd = mixture.conditional(blocks, self._d, whitened[:, :j])
            base = guess + whitened[:, :j] @ row[:j]
            y[:, j] = self._targets.draw(j, base + row[j] * mean, row[j] * sd, rng)
            whitened[:, j] = (y[:, j] - base) / row[j]
        return y


def _whitened(
    errors: np.ndarray, room: np.ndarray, factor: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    return np.linalg.solve(factor, errors.T).T.copy(), room / np.diag(factor)[:, None]


def _regressors(x: Described) -> np.ndarray:
    return np.column_stack([x.components, x.sizes, np.ones(len(x.sizes))])


def _inputs(x: Described, linear: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    guess = _regressors(x) @ linear
    tamed = guess.clip(-_LONGEST_GUESS, _LONGEST_GUESS)
    return guess, np.hstack([tamed, x.standardised], dtype=np.float32)


def _ridge(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Slopes, and each row's errors when it is left out. Each column of y gets its best penalty.

    The last column of x is the intercept's. The network learns these errors, which are of the size
    that new data will give. It is never shown a left-out guess, which would betray the row's y.
    """
    n, centre = len(x), x[:, :-1].mean(axis=0)
    centred, mean = x[:, :-1] - centre, y.mean(axis=0)
    strengths, axes = np.linalg.eigh(centred.T @ centred)
    turned = centred @ axes
    along, inverse = turned.T @ (y - mean), 1 / (strengths.clip(0) + n * _PENALTIES[:, None])
    kept = np.maximum(1 - 1 / n - turned**2 @ inverse.T, 0.1)
    slopes, errors = np.empty((len(centre), y.shape[1])), np.empty(y.shape)
    for j in range(y.shape[1]):
        left = ((y[:, j] - mean[j])[:, None] - turned @ (inverse * along[:, j]).T) / kept
        best = np.argmin(np.sum(left**2, axis=0))
        slopes[:, j], errors[:, j] = axes @ (inverse[best] * along[:, j]), left[:, best]
    return np.vstack([slopes, mean - centre @ slopes]), errors
