"""Random numbers for compiled code, from SplitMix64 (Steele et al. 2014).

Numba's own generator is shared with the user's code and takes only 32-bit seeds.
`state` is an array of one uint64.
"""

import numpy as np

from calver.core.scrambling import scramble
from calver.models.agents.simd import inlined


@inlined
def bits(state: np.ndarray) -> np.uint64:
    """The next 64 random bits."""
    state[0] += np.uint64(0x9E3779B97F4A7C15)
    return scramble(state[0])


@inlined
def uniform(state: np.ndarray) -> float:
    """In (0, 1), ends excluded."""
    return (np.int64(bits(state) >> np.uint64(12)) + 0.5) / 2**52


@inlined
def failures(state: np.ndarray, chance: float) -> float:
    """A geometric draw: the trials before the first success."""
    return np.floor(np.log(uniform(state)) / np.log1p(-chance)) if chance > 0 else np.inf


@inlined
def gamma(state: np.ndarray, shape: float) -> float:
    """A gamma draw of scale 1, by Marsaglia and Tsang (2000), with their d, v and u."""
    boost = uniform(state) ** (1 / shape) if shape < 1 else 1.0
    d = shape + (shape < 1) - 1 / 3  # a shape below 1 is raised by 1, and `boost` makes up for it
    while True:
        # A normal draw, by Box and Muller's method.
        z = np.sqrt(-2 * np.log(uniform(state))) * np.cos(2 * np.pi * uniform(state))
        v = (1 + z / np.sqrt(9 * d)) ** 3
        u = uniform(state)
        if v > 0 and (u < 1 - 0.0331 * z**4 or np.log(u) < z * z / 2 + d * (1 - v + np.log(v))):
            return boost * d * v
