"""How a compiled model reads its seeds, and turns each into its random numbers."""

from collections.abc import Collection

import numpy as np
from numpy.typing import ArrayLike

from calver.compute.compiling import compiled


def one_seed_each(seeds: ArrayLike, theta: np.ndarray, names: Collection[str]) -> np.ndarray:
    """The seeds of a batch, once `theta` is seen to have a row for each."""
    seeds = np.array(seeds, dtype=np.uint64)
    if theta.shape != (*seeds.shape, len(names)) or seeds.ndim != 1:
        raise ValueError(
            f"theta has shape {theta.shape}; it needs a row for each of {seeds.size} seeds, and "
            f"{len(names)} columns: {', '.join(names)}"
        )
    return seeds


@compiled(nogil=True)
def seed_this_thread(seed: np.uint64) -> None:
    """Seed numba's generator, which is one to a thread, apart from NumPy's, and takes 32 bits."""
    np.random.seed(np.uint32(seed ^ (seed >> np.uint64(32))))  # noqa: NPY002
