"""The kernel's working memory.

A *track* is one agent's path in one domain. A jump ends one track and begins another.
"""

from typing import NamedTuple

import numpy as np

from calver.models.agents.simd import WIDTH

NEVER = 2**31 - 1
MAX_BLOCK = 32

# Rows of Work.real. A phase is a position in units of twice the domain's side.
PHASE, STRIDE, ORIGIN, SPAN, BOX_LOW, BOX_HIGH = 0, 2, 4, 6, 8, 10  # each an x row, then a y row
# Rows of Work.whole. A track holds for steps BEGIN to END - 1. MET is 1 once a source has met it.
AGENT, DOMAIN, ONSET, REMOVAL, BEGIN, END, MET = range(7)


class Work(NamedTuple):
    real: np.ndarray
    whole: np.ndarray
    paths: np.ndarray  # flat (vector of tracks, step, x or y, WIDTH)
    track_of: np.ndarray  # by agent; -1 once removed
    latent: np.ndarray  # by agent
    events: np.ndarray  # by agent: the steps of exposure, onset and removal
    exposed: np.ndarray  # the agents exposed in this block
    sources: np.ndarray  # the tracks infectious in this block
    ended: np.ndarray  # the tracks that end in this block
    cell_start: np.ndarray  # by cell: where its tracks begin in `listed`
    listed: np.ndarray  # the tracks that a search has picked out
    spare: np.ndarray  # a search's own number for each track
    listed_boxes: np.ndarray  # of the listed tracks, with rows as from BOX_LOW on
    state: np.ndarray  # one SplitMix64 generator
    vector_state: np.ndarray  # 16 xoshiro128+ generators


def allocate(agents: int, jump: float) -> Work:
    """Working memory for runs with a jumping probability of up to `jump`."""
    tracks = track_capacity(agents, jump)
    return Work(
        _aligned(12 * tracks, np.float32).reshape(12, -1),
        _aligned(7 * tracks, np.int32).reshape(7, -1),
        _aligned(2 * MAX_BLOCK * tracks, np.float32),
        np.zeros(agents, np.int32),
        np.zeros(agents, np.int32),
        np.zeros((agents, 3), np.int32),
        np.zeros(agents, np.int32),
        np.zeros(tracks, np.int32),
        np.zeros(tracks, np.int32),
        np.zeros(tracks, np.int32),
        np.zeros(tracks, np.int32),
        np.zeros(tracks, np.int32),
        np.zeros((4, tracks + WIDTH), np.float32),
        np.zeros(1, np.uint64),
        _aligned(4 * WIDTH, np.int32),
    )


def track_capacity(agents: int, jump: float) -> int:
    """Room for 20 standard deviations more jumps in a block than expected."""
    expected = agents * MAX_BLOCK * jump
    jumps = min(agents * MAX_BLOCK, expected + 20 * expected**0.5 + 100)
    return WIDTH * (int(agents + jumps) // WIDTH + 2)


def _aligned(size: int, dtype: type) -> np.ndarray:
    spare: np.ndarray = np.zeros(size + WIDTH, dtype)
    return spare[-spare.ctypes.data % 64 // 4 :][:size]
