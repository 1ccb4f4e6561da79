"""Finding the susceptible tracks (targets) that an infectious one (a source) comes close to.

Distances are measured only between paths whose bounding boxes overlap. With few sources, every
pair of boxes is compared; with many, a cell list picks out the boxes that are near.
"""

import numpy as np

from calver.models.agents.simd import (
    WIDTH,
    Vector,
    broadcast,
    first_lanes,
    inlined,
    less,
    load_pair,
    load_row,
    lowest_bit,
)
from calver.models.agents.tracks import (
    AGENT,
    BEGIN,
    BOX_HIGH,
    BOX_LOW,
    END,
    EXPOSED_AT,
    MAX_BLOCK,
    MET,
    NEVER,
    ONSET,
    REMOVAL,
    Workspace,
)

CELL_LIST_FROM = 160  # sources
# The exposed draw their times in the order of their list, so this is part of what a seed means.
_IN_TRACK_ORDER_FROM = 24_000  # sources times tracks

Index = int | np.uint32
Boxes = tuple[Vector, Vector, Vector, Vector]  # low x, low y, high x and high y of 16 boxes


@inlined
def find_sources(work: Workspace, tracks: int, stop: int) -> int:
    """List the tracks that are infectious before step `stop`."""
    found = 0
    for start in range(0, tracks, WIDTH):
        mask = less(load_row(work.ints, ONSET, start), broadcast(stop))
        mask &= first_lanes(tracks - start)
        while mask:
            work.sources[found] = start + lowest_bit(mask)
            mask &= mask - 1
            found += 1
    return found


@inlined
def expose(work: Workspace, tracks: int, sources: int, first: int, stop: int, reach: float) -> int:
    """Note who is exposed in steps `first` to `stop` - 1, and when. Returns how many are."""
    if sources < CELL_LIST_FROM:
        exposed = _expose_by_scan(work, tracks, sources, first, stop, reach)
    else:
        exposed = _expose_by_cells(work, tracks, sources, first, stop, reach)
    return exposed if sources * tracks < _IN_TRACK_ORDER_FROM else _list_in_order(work, tracks)


@inlined
def _list_in_order(work: Workspace, tracks: int) -> int:
    """List the exposed again, in the order of their tracks. Returns how many there are."""
    exposed = 0
    for start in range(0, tracks, WIDTH):
        met = less(broadcast(0), load_row(work.ints, MET, start))
        mask = met & _susceptible(work, start, tracks)
        while mask:
            track = start + lowest_bit(mask)
            mask &= mask - 1
            agent = work.ints[AGENT, track]
            # An agent who jumped may have been met on a later track too.
            if work.events[agent, EXPOSED_AT] >= work.ints[BEGIN, track]:
                work.exposed[exposed] = agent
                exposed += 1
    return exposed


@inlined
def _expose_by_scan(
    work: Workspace, tracks: int, sources: int, first: int, stop: int, reach: float
) -> int:
    """Compare each source's box with every other box, 16 at a time."""
    exposed = 0
    for start in range(0, tracks, WIDTH):
        targets = _susceptible(work, start, tracks)
        if not targets:
            continue

        boxes = _widened(work.floats, BOX_LOW, start, reach)
        found = np.uint32(0)
        for source in work.sources[:sources]:
            # Listed with no branch, which the processor could not predict.
            mask = targets & _overlap(work.floats, source, boxes)
            work.listed[found] = source
            work.scratch[found] = mask
            found = np.uint32(found + (mask != 0))

        for i in range(found):
            source = work.listed[i]
            mask = work.scratch[i]
            while mask:
                exposed = _meet(work, source, start + lowest_bit(mask), first, stop, reach, exposed)
                mask &= mask - 1
    return exposed


@inlined
def _expose_by_cells(
    work: Workspace, tracks: int, sources: int, first: int, stop: int, reach: float
) -> int:
    """Sort the targets into cells by their low corners; each source then looks in those near it."""
    floats = work.floats
    starts = work.cell_start
    exposed = 0
    per_length, side = _list_targets(work, tracks, reach)

    for source in work.sources[:sources]:
        left, right = _cells_near(floats, source, 0, per_length, reach)
        bottom, top = _cells_near(floats, source, 1, per_length, reach)
        for x in range(left, right + 1):
            y = bottom
            while y <= top:  # a column's cells follow each other, up to where the grid wraps
                last = min(top, y | (side - 1))
                end = starts[_cell(x, last, side) + np.uint32(1)]
                for entry in range(starts[_cell(x, y, side)], end, WIDTH):
                    mask = _overlap(floats, source, _widened(work.listed_boxes, 0, entry, reach))
                    mask &= first_lanes(end - entry)
                    while mask:
                        target = work.listed[entry + lowest_bit(mask)]
                        mask &= mask - 1
                        exposed = _meet(work, source, target, first, stop, reach, exposed)
                y = last + 1
    return exposed


@inlined
def _list_targets(work: Workspace, tracks: int, reach: float) -> tuple[np.float32, int]:
    """A counting sort. Returns the cells in a unit of length, and along a side of the grid."""
    floats = work.floats
    starts = work.cell_start

    targets = 0
    widest = np.float32(1e-30)
    for start in range(0, tracks, WIDTH):
        mask = _susceptible(work, start, tracks)
        while mask:
            i = np.uint32(start + lowest_bit(mask))
            mask &= mask - 1
            width = floats[BOX_HIGH, i] - floats[BOX_LOW, i]
            height = floats[BOX_HIGH + 1, i] - floats[BOX_LOW + 1, i]
            widest = max(widest, max(width, height))
            work.scratch[targets] = i
            targets += 1

    # A cell is a little wider than any box and its reach. The grid has up to 4 targets a cell.
    per_length = 0.99 / (widest + reach)
    side = 2
    while 4 * side * side < targets:
        side *= 2

    # Count each cell's targets, and add up the counts to find where each cell ends.
    for cell in range(side * side + 1):
        starts[cell] = 0
    for i in work.scratch[:targets]:
        starts[_cell_of(floats, np.uint32(i), per_length, side)] += 1
    for cell in range(side * side):
        starts[cell + 1] += starts[cell]

    # Fill each cell from its end, which leaves `starts` at its beginning.
    for i in work.scratch[:targets]:
        cell = _cell_of(floats, np.uint32(i), per_length, side)
        starts[cell] -= 1
        entry = np.uint32(starts[cell])
        work.listed[entry] = i
        for edge in range(4):
            work.listed_boxes[edge, entry] = floats[BOX_LOW + edge, np.uint32(i)]
    return per_length, side


@inlined
def _cells_near(
    floats: np.ndarray, track: int, axis: int, per_length: float, reach: float
) -> tuple[int, int]:
    """The first and last cell along `axis` in which a target within reach can be listed."""
    low = floats[BOX_LOW + axis, track]
    high = floats[BOX_HIGH + axis, track] + 1.001 * reach
    return max(int(low * per_length) - 1, 0), int(high * per_length)


@inlined
def _cell_of(floats: np.ndarray, track: int, per_length: float, side: int) -> int:
    x = int(floats[BOX_LOW, track] * per_length)
    y = int(floats[BOX_LOW + 1, track] * per_length)
    return _cell(x, y, side)


@inlined
def _cell(x: int, y: int, side: int) -> np.uint32:
    return np.uint32((x & (side - 1)) * side + (y & (side - 1)))  # the grid wraps around


@inlined
def _susceptible(work: Workspace, start: int, tracks: int) -> int:
    """A mask of the susceptible among the 16 tracks from `start`."""
    mask = less(broadcast(NEVER - 1), load_row(work.ints, ONSET, start))
    return mask & first_lanes(tracks - start)


@inlined
def _widened(table: np.ndarray, row: int, start: int, reach: float) -> Boxes:
    """16 boxes, each grown by the reach and a little more for rounding."""
    margin = broadcast(1.001 * reach)
    low_x, low_y = load_pair(table, row, start)
    high_x, high_y = load_pair(table, row + 2, start)
    return low_x - margin, low_y - margin, high_x + margin, high_y + margin


@inlined
def _overlap(floats: np.ndarray, track: int, boxes: Boxes) -> int:
    """A bit for each of 16 boxes: whether it overlaps the track's."""
    low_x, low_y, high_x, high_y = boxes
    i = np.uint32(track)
    mask = less(low_x, broadcast(floats[BOX_HIGH, i]))
    mask &= less(broadcast(floats[BOX_LOW, i]), high_x)
    mask &= less(low_y, broadcast(floats[BOX_HIGH + 1, i]))
    return mask & less(broadcast(floats[BOX_LOW + 1, i]), high_y)


@inlined
def _meet(
    work: Workspace, source: Index, target: Index, first: int, stop: int, reach: float, exposed: int
) -> int:
    """Note the first step at which two tracks are within reach. Returns the number exposed."""
    source = np.uint32(source)  # spares tests for negative indices
    target = np.uint32(target)
    ints = work.ints
    paths = work.paths
    agent = np.uint32(ints[AGENT, target])

    # The steps in which both tracks hold and the source is infectious.
    begin = max(first, ints[ONSET, source], ints[BEGIN, source], ints[BEGIN, target])
    end = min(stop, ints[REMOVAL, source], ints[END, source], ints[END, target])

    # Where each track's x would stand in `paths` at step 0.
    a = (source // WIDTH * MAX_BLOCK - first) * 2 * WIDTH + source % WIDTH
    b = (target // WIDTH * MAX_BLOCK - first) * 2 * WIDTH + target % WIDTH

    for step in range(begin, min(end, work.events[agent, EXPOSED_AT])):
        at = step * 2 * WIDTH
        dx = paths[np.uint64(a + at)] - paths[np.uint64(b + at)]
        dy = paths[np.uint64(a + at + WIDTH)] - paths[np.uint64(b + at + WIDTH)]
        if dx * dx + dy * dy < reach * reach:
            if work.events[agent, EXPOSED_AT] == NEVER:
                work.exposed[exposed] = agent
                exposed += 1
            work.events[agent, EXPOSED_AT] = step
            ints[MET, target] = 1
            break
    return exposed
