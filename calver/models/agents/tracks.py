"""The kernel's working memory.

A *track* is one agent's path in one domain. A jump ends one track and begins another.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from calver.models.agents.simd import WIDTH

NEVER = 2**31 - 1
MAX_BLOCK = 32

# Rows of Workspace.floats: each name has an x row, then a y row.
# A phase is a position in units of twice the domain's side.
PHASE, STRIDE, ORIGIN, SPAN, BOX_LOW, BOX_HIGH = range(0, 12, 2)
# Rows of Workspace.ints. A track holds for steps BEGIN to END - 1, and MET is 1 once a source has
# met it.
AGENT, DOMAIN, ONSET, REMOVAL, BEGIN, END, MET = range(7)
# Columns of Workspace.events.
EXPOSED_AT, INFECTED_AT, REMOVED_AT = range(3)


class Workspace(NamedTuple):
    """Every array that a run writes to, so that the kernel itself allocates nothing."""

    floats: np.ndarray  # a column for each track
    ints: np.ndarray  # likewise
    paths: np.ndarray  # flat (vector of tracks, step, x or y, WIDTH)
    track_of: np.ndarray  # by agent; -1 once removed
    latent: np.ndarray  # by agent
    events: np.ndarray  # by agent: the steps of exposure, onset and removal
    exposed: np.ndarray  # the agents exposed in this block
    sources: np.ndarray  # the tracks infectious in this block
    ended: np.ndarray  # the tracks that end in this block
    cell_start: np.ndarray  # by cell: where its tracks begin in `listed`
    listed: np.ndarray  # the tracks that a search has picked out
    scratch: np.ndarray  # a search's own number for each track
    listed_boxes: np.ndarray  # of the listed tracks, with rows as from BOX_LOW on
    state: np.ndarray  # one SplitMix64 generator
    vector_state: np.ndarray  # 16 xoshiro128+ generators


def allocate(agents: int, jump: float) -> Workspace:
    """Working memory for runs with a jumping probability of up to `jump`."""
    tracks = track_capacity(agents, jump)
    by_agent = partial(np.zeros, agents, np.int32)
    by_track = partial(np.zeros, tracks, np.int32)
    return Workspace(
        floats=_aligned(12, tracks, np.float32),
        ints=_aligned(7, tracks, np.int32),
        paths=_aligned(2 * MAX_BLOCK, tracks, np.float32).ravel(),
        track_of=by_agent(),
        latent=by_agent(),
        events=np.zeros((agents, 3), np.int32),
        exposed=by_agent(),
        sources=by_track(),
        ended=by_track(),
        cell_start=by_track(),
        listed=by_track(),
        scratch=by_track(),
        listed_boxes=np.zeros((4, tracks + WIDTH), np.float32),
        state=np.zeros(1, np.uint64),
        vector_state=_aligned(4, WIDTH, np.int32),
    )


def track_capacity(agents: int, jump: float) -> int:
    """Enough tracks for 20 standard deviations more jumps in a block than expected."""
    expected = agents * MAX_BLOCK * jump
    jumps = min(agents * MAX_BLOCK, expected + 20 * expected**0.5 + 100)
    return WIDTH * (int(agents + jumps) // WIDTH + 2)


def _aligned(rows: int, columns: int, dtype: type) -> np.ndarray:
    """Zeros of four bytes each, which begin on a 64-byte cache line."""
    padded: np.ndarray = np.zeros(rows * columns + WIDTH, dtype)
    start = -padded.ctypes.data % 64 // 4
    return padded[start : start - WIDTH].reshape(rows, columns)
