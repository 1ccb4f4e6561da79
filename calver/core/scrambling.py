"""The output function of SplitMix64 (Steele et al. 2014), for random numbers in compiled code."""

import numpy as np
from numba.extending import register_jitable


@register_jitable(forceinline=True)
def scramble(z: np.uint64) -> np.uint64:
    """A one-to-one map under which neighbouring numbers look independent."""
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))
