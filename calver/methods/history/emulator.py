"""A fast stand-in for one output of a stochastic simulator, with its own uncertainty.

At inputs x, a run is modelled as

    polynomial(x) + Gaussian process(x) + nugget + the simulator's noise(x)

Stepwise regression chooses the polynomial's terms. The process bends it to what is left, in the
few active inputs, and the nugget stands for the other inputs. A second polynomial gives the
standard deviation of the noise, from the spread of the replicates.
"""

from typing import Self

import numpy as np
from scipy import optimize
from scipy.spatial.distance import cdist
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel

from calver.core.arrays import blocks, squared_norms

_FEW_INPUTS = 4  # up to here every input is active, and has a length scale of its own
_MAX_ACTIVE = 10
_INDUCING_POINTS = 120
_MIN_EVIDENCE = 3.0  # the gain in log likelihood that earns a process its place
_BLOCK = 1024  # rows predicted at once, so that their features stay in the processor's cache


class Emulator:
    """The mean of an output as a polynomial regression plus a Gaussian process, and its variance.

    `x` has shape (points, d) and `runs` has shape (points, replicates), with NaN for a failed
    run. Every point needs two finite runs.
    """

    def __init__(self, x: np.ndarray, runs: np.ndarray) -> None:
        self._centre = x.mean(axis=0)
        self._spread = x.std(axis=0)
        self._spread[self._spread <= 1e-14] = 1
        z = self._standardise(x)

        self._offset = np.nanmedian(runs)  # exact for a constant output, as a mean is not
        runs = runs - self._offset
        mean = np.nanmean(runs, axis=1)
        sd = np.nanstd(runs, axis=1, ddof=1)
        counts = np.isfinite(runs).sum(axis=1)

        # E[sd²] = E[sd]² + Var[sd], which needs no logarithm of a variance that may be zero.
        self._sd_terms, self._sd_coefficients, residual = _regression(z, sd, degree=2)
        self._sd_variance = np.mean(residual**2)

        self._terms, coefficients, residual = _regression(z, mean, degree=3)
        self.active = _active_inputs(x.shape[1], self._terms, coefficients)
        noise = self._simulator_variance(z)
        self._fit_mean(z, mean, residual, noise / counts)
        self._tails = _tail_allowance(runs - mean[:, None], noise * (counts - 1) / counts)
        self._inflation = 1.0
        self._replicates = runs.shape[1]

    def predict(self, x: np.ndarray) -> np.ndarray:
        """Three rows: the mean output, the emulator's variance about it, and the simulator's own.

        The last is enlarged if the runs have heavier tails than three standard deviations hold.
        """
        result = np.empty((3, len(x)))
        for rows in blocks(len(x), _BLOCK):
            z = self._standardise(x[rows])
            features, unexplained = self._features(z)
            mean = self._offset + features @ self._weights
            noise = self._simulator_variance(z)
            variance = unexplained + squared_norms(features @ self._root)
            # Held-out errors also hold the noise of a mean of runs; its excess is the emulator's.
            variance = self._inflation * variance + (self._inflation - 1) * noise / self._replicates
            result[:, rows] = mean, variance, self._tails * noise
        return result

    def implausibility(self, x: np.ndarray, observed: float, variance: float) -> np.ndarray:
        """Eq 13 of McKinley et al. with the simulator's variance added to `variance`."""
        mean, own, noise = self.predict(x)
        return _in_sds(mean - observed, own + noise + variance)

    def overconfidence(self, x: np.ndarray, runs: np.ndarray, negligible: float) -> float:
        """By what factor held-out errors exceed those promised; 1 if they do not.

        Divided by it, the standardised errors have a root mean square of at most 1 and none is
        beyond 3. `negligible` is a variance too small to matter, so that an emulator which is
        all but exact is not blamed for its last digits.
        """
        mean, variance, noise = self.predict(x)
        promised = variance + noise / self._tails / np.isfinite(runs).sum(axis=1) + negligible
        errors = _in_sds(np.nanmean(runs - mean[:, None], axis=1), promised)
        return float(max(1.0, np.sqrt(np.mean(errors**2)), errors.max() / 3))

    def widen(self, factor: float) -> Self:
        """Promise errors `factor` times as large."""
        self._inflation *= factor**2
        return self

    def _fit_mean(
        self, z: np.ndarray, y: np.ndarray, residual: np.ndarray, noise: np.ndarray
    ) -> None:
        """Fit the regression and the process together, so that the variance allows for both.

        The process is written in terms of its values at the first m points, the inducing points.
        What those leave unexplained counts as noise (the FITC approximation).
        """
        inducing = z[:_INDUCING_POINTS, self.active + 1]
        self._amplitude, self._lengths, self._nugget = _hyperparameters(inducing, residual, noise)

        m = len(inducing) if self._amplitude else 0
        self._inducing = inducing[:m] / self._lengths
        lower = np.linalg.cholesky(self._correlations(z[:m]) + 1e-9 * np.eye(m))
        self._whiten = np.sqrt(self._amplitude) * np.linalg.inv(lower).T
        features, unexplained = self._features(z)
        scatter = np.sqrt(unexplained + noise)

        # The process's weights have a standard normal prior, and the regression's a flat one.
        features = features / scatter[:, None]
        r = np.linalg.qr(np.vstack([features, np.eye(m, features.shape[1])]), mode="r")
        self._root = np.linalg.inv(r)
        self._weights = self._root @ ((y / scatter) @ (features @ self._root))

    def _standardise(self, x: np.ndarray) -> np.ndarray:
        """Column 0 is the constant 1, so every regression term is a product of three columns."""
        z = np.ones((len(x), x.shape[1] + 1), order="F")
        z[:, 1:] = (x - self._centre) / self._spread
        return z

    def _correlations(self, z: np.ndarray) -> np.ndarray:
        """scikit-learn's RBF kernel with the inducing points, without its costly checks."""
        scaled = z[:, self.active + 1] / self._lengths
        return np.exp(-0.5 * cdist(scaled, self._inducing, "sqeuclidean"))

    def _features(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        """The columns in which the mean is linear, and the variance that they leave unexplained."""
        basis = _basis(z, self._terms)
        if not self._amplitude:
            return basis, self._nugget
        white = self._correlations(z) @ self._whiten
        unexplained = np.maximum(self._amplitude - squared_norms(white), 0)
        return np.hstack([white, basis]), self._nugget + unexplained

    def _simulator_variance(self, z: np.ndarray) -> np.ndarray:
        sd = _basis(z, self._sd_terms) @ self._sd_coefficients
        return np.maximum(sd, 0) ** 2 + self._sd_variance


def _tail_allowance(deviations: np.ndarray, variance: np.ndarray) -> float:
    """The factor on the variance that brings 99.5% of the runs within three standard deviations.

    It is 1 for normal noise. Outbreaks that now and then die out, or start late, need more.
    """
    errors = _in_sds(deviations, variance[:, None] + 1e-300)
    return float(max(1.0, np.nanquantile(errors, 0.995) / 3) ** 2)


def _regression(z: np.ndarray, y: np.ndarray, degree: int) -> tuple[np.ndarray, ...]:
    """Terms, each a row of three column numbers; their coefficients; and the residuals.

    A cubic term is considered only if it extends a quadratic one that was chosen. The residuals
    are scaled up for the degrees of freedom that the terms took.
    """
    columns = range(z.shape[1])
    terms: set[tuple[int, ...]] = {(0, i, j) for i in columns for j in columns[i:]}
    chosen = _stepwise(z, y, np.array(sorted(terms)))
    if degree == 3:
        terms |= {tuple(sorted((i, j, k))) for _, i, j in chosen.tolist() for k in columns}
        chosen = _stepwise(z, y, np.array(sorted(terms)))
    basis = _basis(z, chosen)
    coefficients = np.linalg.lstsq(basis, y)[0]
    residual = (y - basis @ coefficients) * np.sqrt(len(y) / (len(y) - len(chosen)))
    return chosen, coefficients, residual


def _stepwise(z: np.ndarray, y: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """Forward, then backward selection, with BIC's penalty.

    The linear terms all start in if there are points enough, because in a thin region they can be
    useless one at a time and vital together.
    """
    n = len(y)
    candidates = _basis(z, terms)
    order = np.count_nonzero(terms, axis=1)
    # Higher terms are so many that some would pass by luck, so they pay more.
    penalty = np.log(n) + np.maximum(order - 1, 0) * 0.4 * np.log(len(terms))
    linear = np.flatnonzero(order <= 1).tolist()
    rounding = 1e-20 * (y @ y)

    # Forward: add the term that explains most of the residual, by Gram-Schmidt.
    sizes = np.sum(candidates**2, axis=0)
    unexplained = sizes.copy()
    residual = y.copy()
    directions = np.empty((n, 0))
    chosen: list[int] = []
    queue = linear if len(linear) <= n // 3 else [0]
    while queue:
        best = queue.pop(0)
        if unexplained[best] > 1e-10 * sizes[best]:
            chosen.append(best)
            new = candidates[:, best] - directions @ (candidates[:, best] @ directions)
            new /= np.linalg.norm(new)
            directions = np.column_stack([directions, new])
            residual -= new * (new @ residual)
            unexplained -= (new @ candidates) ** 2
        error = residual @ residual
        if not queue and len(chosen) < n // 3 and error > rounding:
            usable = np.where(unexplained > 1e-10 * sizes, unexplained, np.inf)
            gain = (residual @ candidates) ** 2 / usable * (n - len(chosen)) / error - penalty
            if gain.max() > 0:
                queue.append(gain.argmax())

    # Backward: drop the term that is worth least, but never the constant.
    while len(chosen) > 1:
        basis = candidates[:, chosen]
        inverse = np.linalg.inv(basis.T @ basis)
        coefficients = inverse @ (y @ basis)
        variance = (np.sum((y - basis @ coefficients) ** 2) + rounding) / (n - len(chosen))
        worth = coefficients**2 / inverse.diagonal() - penalty[chosen] * variance
        if worth[1:].min() > 0:
            break
        del chosen[1 + worth[1:].argmin()]
    return terms[chosen]


def _active_inputs(d: int, terms: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """The inputs that the process sees: those with the most weight in the regression."""
    if d <= _FEW_INPUTS:
        return np.arange(d)
    weight = np.bincount(terms.ravel(), coefficients.repeat(3) ** 2, minlength=d + 1)[1:]
    return np.argsort(-weight)[: min(np.count_nonzero(weight), _MAX_ACTIVE)]


def _hyperparameters(
    inputs: np.ndarray, residual: np.ndarray, noise: np.ndarray
) -> tuple[float, np.ndarray, float]:
    """The process's variance, its length scales, and the nugget left for inactive inputs.

    The variance is 0 if the residuals at `inputs` look no different from white noise.
    """
    n, d = inputs.shape
    size = max(np.mean(residual**2), 1e-3 * noise.mean(), 1e-200)
    nugget_alone = max(size - noise.mean(), 1e-5 * size)
    no_process = 0.0, np.ones(d), nugget_alone
    if d == 0 or not residual.any():
        return no_process

    shape = RBF(np.ones(d) if d <= _FEW_INPUTS else np.sqrt(d), (0.15 * d, 30.0))
    kernel = ConstantKernel(0.5, (1e-3, 1e2)) * shape + WhiteKernel(0.2, (1e-5, 4.0))
    process = GaussianProcessRegressor(kernel, alpha=noise[:n] / size, optimizer=None)
    process.fit(inputs, residual[:n] / np.sqrt(size))

    def cost(log_values: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = process.log_marginal_likelihood(log_values, True, clone_kernel=False)
        return -value / n, -slope / n

    # scikit-learn's own search runs to needless precision, and warns of every bound it meets.
    options = {"maxfun": 30, "ftol": 1e-4, "gtol": 1e-3}
    best = optimize.minimize(cost, kernel.theta, jac=True, bounds=kernel.bounds, options=options)

    # The rivals are white noise: with the variance that was found, or with the residuals' own.
    log_nuggets = np.logaddexp(best.x[0], best.x[-1]), np.log(nugget_alone / size)
    rival = min(cost(np.r_[np.log(1e-12), best.x[1:-1], x])[0] for x in log_nuggets)
    if n * (rival - best.fun) < _MIN_EVIDENCE:
        return no_process
    values = np.exp(best.x)
    return size * values[0], values[1:-1], size * values[-1]


def _basis(z: np.ndarray, terms: np.ndarray) -> np.ndarray:
    first, second, third = z.T[terms.T]
    return (first * second * third).T


def _in_sds(error: np.ndarray, variance: np.ndarray) -> np.ndarray:
    return np.abs(error) / np.sqrt(variance)
