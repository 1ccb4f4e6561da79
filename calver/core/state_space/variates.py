"""The `rng` that compiled model functions are given: seven of NumPy's methods, made for speed.

A stream is one 64-bit word on the stack, advanced by SplitMix64 (Steele et al. 2014). It costs
nothing to make, so each particle has a new one at each time, and no draw depends on which thread
makes it. Each method takes scalars, and refuses the values that NumPy refuses.
"""

import math
from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload_method, register_jitable, register_model

from calver.compute.compiling import compiled
from calver.core.scrambling import scramble

_LARGEST_COUNT = 2.0**62
_LARGEST_VARIANCE_SEARCHED = 1.0  # above it, a count is found from a normal draw
_LAYERS = 256
_TAIL = 3.6541528853610088  # where the tail of a ziggurat of 256 layers begins

Stream = Any  # it exists only in compiled code
OPTIONS: dict = {"error_model": "numpy", "forceinline": True}  # 1 / 0 is infinite, as in NumPy
jitable = register_jitable(**OPTIONS)


class StreamType(types.CPointer):
    """numba's type for `rng`."""


register_model(StreamType)(models.PointerModel)
STREAM = StreamType(types.uint64)


@intrinsic
def _on_stack(typing_context: object, seed: types.Type) -> tuple:
    def generate(context: object, builder: object, signature: object, arguments: list) -> object:
        return cgutils.alloca_once_value(builder, arguments[0])

    return STREAM(types.uint64), generate


@register_jitable(inline="always")
def stream(seeds: tuple[np.uint64, int, int]) -> Stream:
    """The stream of a seed, a time and a particle. It lasts until the calling function returns."""
    seed, t, particle = seeds
    word = scramble(scramble(scramble(seed) + np.uint64(t)) + np.uint64(particle))
    return _on_stack(word)  # type: ignore[call-arg]


def method(function: Callable) -> Callable:
    """Make `function(rng, ...)` available to compiled code as `rng.function(...)`."""
    name = function.__name__
    register = overload_method(StreamType, name, jit_options=OPTIONS)  # type: ignore[call-arg]
    register(wraps(function)(lambda *arguments, **keywords: function))
    return function


@jitable
def _bits(rng: Stream) -> np.int64:
    """The next 64 random bits, as a signed number."""
    rng[0] += np.uint64(0x9E3779B97F4A7C15)
    return np.int64(scramble(rng[0]))


def _ziggurat() -> tuple[np.ndarray, np.ndarray]:
    """The widths and floors of layers of equal area that cover the curve exp(-x² / 2)."""
    floor = math.exp(-(_TAIL**2) / 2)
    area = _TAIL * floor + math.sqrt(math.pi / 2) * math.erfc(_TAIL / math.sqrt(2))
    widths = [area / floor, _TAIL]
    while len(widths) < _LAYERS:
        floor += area / widths[-1]
        widths.append(math.sqrt(-2 * math.log(floor)))
    edges = np.append(widths, 0.0)
    return edges, np.exp(-(edges**2) / 2)


_WIDTHS, _FLOORS = _ziggurat()


@method
def random(rng: Stream) -> float:
    """Uniform on (0, 1), ends excluded."""
    return ((_bits(rng) >> 12) + 0.5) / 2**52 + 0.5


@method
def exponential(rng: Stream, scale: float = 1.0) -> float:
    if not scale >= 0:
        raise ValueError("rng.exponential needs a scale of 0 or more")
    return -scale * math.log(rng.random())


@method
def normal(rng: Stream, loc: float = 0.0, scale: float = 1.0) -> float:
    if not scale >= 0:
        raise ValueError("rng.normal needs a scale of 0 or more")
    return loc + scale * _standard_normal(rng)


@method
def gamma(rng: Stream, shape: float, scale: float = 1.0) -> float:
    """By Marsaglia and Tsang (2000), with their d, v and u."""
    if not (0 <= shape < np.inf and scale >= 0):
        raise ValueError("rng.gamma needs a finite shape and a scale, both 0 or more")
    boost = rng.random() ** (1 / shape) if shape < 1 else 1.0
    d = shape + (shape < 1) - 1 / 3  # a shape below 1 is raised by 1, and `boost` makes up for it
    while True:
        z = _standard_normal(rng)
        v = (1 + z / math.sqrt(9 * d)) ** 3
        u = rng.random()
        if u < 1 - 0.0331 * z**4 or math.log(u) < z * z / 2 + d * (1 - v + math.log(v)):
            return scale * boost * d * v


@method
def binomial(rng: Stream, n: int, p: float) -> int:
    if not (0 <= n < _LARGEST_COUNT and 0 <= p <= 1):
        raise ValueError("rng.binomial needs n of 0 or more, and p between 0 and 1")
    trials = np.floor(n)
    rarer = min(p, 1.0 - p)
    count = _count(rng, trials * rarer, rarer)
    return count if p <= 0.5 else int(trials) - count


@method
def poisson(rng: Stream, lam: float = 1.0) -> int:
    if not 0 <= lam < _LARGEST_COUNT:
        raise ValueError("rng.poisson needs a finite mean of 0 or more")
    return _count(rng, float(lam), 0.0)


@method
def negative_binomial(rng: Stream, n: float, p: float) -> int:
    if not (n > 0 and 0 < p <= 1):
        raise ValueError("rng.negative_binomial needs n above 0, and p above 0 and at most 1")
    return rng.poisson(rng.gamma(n, (1 - p) / p))


@jitable
def _standard_normal(rng: Stream) -> float:
    """By the ziggurat method (Marsaglia and Tsang 2000): a point at random in a random layer."""
    while True:
        bits = _bits(rng)
        layer = np.uint8(bits)
        x = bits / 2.0**63 * _WIDTHS[layer]
        if abs(x) < _WIDTHS[layer + np.uint8(1)]:
            return x
        x = _at_the_edge(rng, x, layer)
        if x:
            return x


@compiled()
def _at_the_edge(rng: Stream, x: float, layer: np.uint8) -> float:
    """One point in a hundred may lie above the curve, which gives 0, or stand for the tail."""
    while layer == 0:
        far = math.sqrt(_TAIL**2 - 2 * math.log(rng.random()))
        if rng.random() * far < _TAIL:
            return math.copysign(far, x)
    height = _FLOORS[layer] + rng.random() * (_FLOORS[layer + 1] - _FLOORS[layer])
    return x if height < math.exp(-x * x / 2) else 0.0


@jitable
def _count(rng: Stream, mean: float, p: float) -> int:
    """A binomial count with this mean, for p up to 1/2. At p = 0 it is Poisson."""
    if mean * (1 - p) > _LARGEST_VARIANCE_SEARCHED:
        return count_at(_standard_normal(rng), mean, p)
    u = rng.random()
    if u < 1 - mean:  # which is at most P(0), so an outbreak that has died out costs little
        return 0
    q = 1 - p
    log_zero = mean * (math.log(q) / (1 - q)) if q < 1 else -mean  # n log(q), for any tiny p
    return _search(u, 0, math.exp(log_zero), mean, p)[0]


@register_jitable(**OPTIONS, fastmath={"arcp", "contract", "reassoc"})  # `error` covers rounding
def count_at(z: float, mean: float, p: float) -> int:
    """The exact quantile of that count at the normal score z.

    A series in 1 / sd (Giles 2016; Giles and Beentjes 2024) gives a number whose whole part is the
    count. Only when it is within the series' error of a whole number are probabilities added up.
    """
    variance = mean * (1 - p)
    sd = math.sqrt(variance)
    pq = p * (1 - p)
    skew = (2 + 2 * p + (1 - 2 * p) * z**2) / 6
    kurtosis = z * (14 * pq - 2 - (1 + 2 * pq) * z**2) / (72 * variance)
    series = mean + skew + sd * (z + kurtosis)
    error = (3 + z**4) / (100 * variance)
    count = int(series + error)
    if series - error >= count:
        return count
    return _count_by_adding(z, mean, p)


@compiled(error_model="numpy", fastmath=False)
def _count_by_adding(z: float, mean: float, p: float) -> int:
    lowest = max(int(mean - 9 * math.sqrt(mean * (1 - p))), 0)
    total = _search(np.inf, lowest, 1.0, mean, p)[1]
    return _search(total * math.erfc(-z / math.sqrt(2)) / 2, lowest, 1.0, mean, p)[0]


@jitable
def _search(target: float, k: int, chance: float, mean: float, p: float) -> tuple[int, float]:
    """Add up P(k) = `chance`, P(k + 1), ... to `target`. Gives the last count, and the total."""
    total = chance
    while total < target:
        chance *= (mean - k * p) / ((k + 1) * (1 - p))
        if chance < 1e-17 * total:
            break
        total += chance
        k += 1
    return k, total
