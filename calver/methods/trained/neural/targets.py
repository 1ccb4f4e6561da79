"""The scale on which parameters are learned, where the prior has mean 0 and sd about 1.

Dependent parameters first become independent ones, those of `prior.latent`. Then a prior that
ends abruptly, as a uniform does, is made uniform, and the posterior is cut off at its bounds. Any
other is made normal. A discrete value owns a cell of the normal scale.
"""

import numpy as np
from scipy import special, stats

from calver.core.prior import Marginal, Prior, insert_fixed
from calver.core.prior.transforms import probit
from calver.methods.trained.neural.mixture import BOUNDED, DISCRETE, FREE

_EDGE = 3**0.5  # of a uniform with sd 1
_TAIL = 1e-12
_OPEN_END = 50.0  # of the first and last cells
_NODES = np.linspace(-5, 5, 20_001)


class Targets:
    """Fixed parameters are left out. `kinds` are the others', in the order they are learned."""

    __not_in_cache_key__ = ("_tables",)

    def __init__(self, prior: Prior) -> None:
        self._prior = prior
        latent = prior.latent
        self._fixed = latent.fixed
        kinds = {name: _kind(p) for name, p in latent.items() if name not in self._fixed}
        # Given an earlier parameter that is cut off, a later one is still normal; not the reverse.
        names = sorted(kinds, key=lambda name: -kinds[name])
        self.kinds = np.array([kinds[name] for name in names], dtype=np.int64)
        self._marginals = [latent[name] for name in names]
        self._columns = [list(prior).index(name) for name in names]
        self._tables: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def of(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Parameters on this scale, and their margins: how far down and up their limits are."""
        latent = self._prior.to_latent(theta)
        found = [self._with_limits(j, latent[:, column]) for j, column in enumerate(self._columns)]
        y, low, high = np.stack(found, axis=-1)
        return y, np.stack([y - low, high - y], axis=-1)

    def parameters(self, y: np.ndarray) -> np.ndarray:
        """The inverse of `of`."""
        free = np.column_stack([self._interpolated(j, y[:, j]) for j in np.argsort(self._columns)])
        return self._prior.from_latent(insert_fixed(list(self._prior), self._fixed, free))

    def draw(
        self, j: int, mean: np.ndarray, sd: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Target j from these normals, within its bounds or at the middle of a cell."""
        if self.kinds[j] == BOUNDED:
            return _truncated_normal(mean, sd, rng)
        y = rng.normal(mean, sd)
        return y if self.kinds[j] == FREE else self._with_limits(j, self._value(j, y))[0]

    def _value(self, j: int, y: np.ndarray) -> np.ndarray:
        unit = (y / _EDGE + 1) / 2 if self.kinds[j] == BOUNDED else special.ndtr(y)
        return self._marginals[j].ppf(unit.clip(_TAIL, 1 - _TAIL))

    def _interpolated(self, j: int, y: np.ndarray) -> np.ndarray:
        """`_value`, from a table where that is smooth. Most of scipy's quantiles are slow."""
        if self.kinds[j] != FREE:
            return self._value(j, y)
        if j not in self._tables:
            self._tables[j] = _interpolation_table(self._value(j, _NODES))
        starts, rises = self._tables[j]

        place = (y.clip(_NODES[0], _NODES[-1]) - _NODES[0]) / (_NODES[1] - _NODES[0])
        node = place.astype(int)
        values = starts[node] + rises[node] * (place - node)
        rough = np.isnan(values)
        if rough.any():
            values[rough] = self._value(j, y[rough])
        return values

    def _with_limits(self, j: int, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Target j, and its bounds or the ends of its cell."""
        unit = self._marginals[j].cdf(theta)
        if self.kinds[j] != DISCRETE:
            y = (2 * unit - 1) * _EDGE if self.kinds[j] == BOUNDED else probit(unit)
            edge = np.full(len(theta), _EDGE)
            return y, -edge, edge

        below = unit - self._marginals[j].pmf(theta)
        low = np.where(below > _TAIL, probit(below), -_OPEN_END)
        high = np.where(unit < 1 - _TAIL, probit(unit), _OPEN_END)
        return probit((below + unit) / 2), low, high


def _interpolation_table(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values, and the rise from each to the next: NaN at the ends, and by a kink or a gap."""
    with np.errstate(invalid="ignore"):
        rise = np.diff(values, prepend=np.nan, append=[np.nan, np.nan])
        smooth = np.abs(np.diff(rise)) < 0.01 * rise[1:]
    return values, np.where(smooth[:-1] & smooth[1:], rise[1:-1], np.nan)


def _kind(marginal: Marginal) -> int:
    if isinstance(marginal.dist, stats.rv_discrete):
        return DISCRETE
    low, high = marginal.support()
    if not 0 < high - low < np.inf:
        return FREE

    # Toward an abrupt end, ten times less of the prior takes about ten times less of the range.
    first, second, third, fourth = marginal.ppf([1e-3, 1e-2, 1 - 1e-2, 1 - 1e-3])
    abrupt = second - low > 5 * (first - low) and high - third > 5 * (high - fourth)
    return BOUNDED if abrupt else FREE


def _truncated_normal(mean: np.ndarray, sd: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Far quicker than scipy's `truncnorm`. It is mirrored so as to use the precise lower tail."""
    size = np.abs(mean)
    log_low = special.log_ndtr((-_EDGE - size) / sd)
    log_high = special.log_ndtr((_EDGE - size) / sd)
    unit = 1 - rng.random(len(mean))
    z = special.ndtri_exp(log_high + np.log(unit + (1 - unit) * np.exp(log_low - log_high)))
    return (np.where(mean < 0, -1, 1) * (size + sd * z)).clip(-_EDGE, _EDGE)
