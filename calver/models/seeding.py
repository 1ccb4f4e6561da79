"""How a compiled model turns a seed into its random numbers."""

import numpy as np

from calver.compute.compiling import compiled


@compiled(nogil=True)
def seed_this_thread(seed: np.uint64) -> None:
    """Seed numba's generator, which is one to a thread, apart from NumPy's, and takes 32 bits."""
    np.random.seed(np.uint32(seed ^ (seed >> np.uint64(32))))  # noqa: NPY002
