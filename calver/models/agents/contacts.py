"""Finding the susceptible tracks (targets) that an infectious one (a source) comes close to.

Distances are measured only between paths whose bounding boxes overlap.
"""

from typing import Any

import numpy as np

from calver.models.agents.simd import WIDTH, below, inner, load, load_pair, lowest_bit, repeat
from calver.models.agents.tracks import (
    AGENT,
    BEGIN,
    BOX_HIGH,
    BOX_LOW,
    END,
    MAX_BLOCK,
    MET,
    NEVER,
    ONSET,
    REMOVAL,
    Work,
)

CELL_LIST_FROM = 160  # sources
# The exposed draw their times in the order of their list, so this is part of what a seed means.
_IN_TRACK_ORDER_FROM = 24_000  # sources times tracks


@inner
def find_sources(work: Work, tracks: int, stop: int) -> int:
    """List the tracks that are infectious before step `stop`."""
    row, found = work.whole.shape[1], 0
    for start in range(0, tracks, WIDTH):
        mask = below(load(work.whole, ONSET * row + start), repeat(stop))
        mask &= (1 << min(WIDTH, tracks - start)) - 1
        while mask:
            work.sources[found] = start + lowest_bit(mask)
            found, mask = found + 1, mask & (mask - 1)
    return found


@inner
def expose(work: Work, tracks: int, sources: int, first: int, stop: int, reach: float) -> int:
    """Note who is exposed in steps `first` to `stop` - 1, and when. Returns how many are."""
    if sources < CELL_LIST_FROM:
        exposed = _expose_by_scan(work, tracks, sources, first, stop, reach)
    else:
        exposed = _expose_by_cells(work, tracks, sources, first, stop, reach)
    return exposed if sources * tracks < _IN_TRACK_ORDER_FROM else _list_in_order(work, tracks)


@inner
def _list_in_order(work: Work, tracks: int) -> int:
    whole, exposed = work.whole, 0
    for start in range(0, tracks, WIDTH):
        met = below(repeat(0), load(whole, MET * whole.shape[1] + start))
        mask = met & _susceptible(work, start, tracks)
        while mask:
            track, mask = start + lowest_bit(mask), mask & (mask - 1)
            # An agent who jumped may have been met on a later track too.
            if work.events[whole[AGENT, track], 0] >= whole[BEGIN, track]:
                work.exposed[exposed], exposed = whole[AGENT, track], exposed + 1
    return exposed


@inner
def _expose_by_scan(
    work: Work, tracks: int, sources: int, first: int, stop: int, reach: float
) -> int:
    """Compare each source's box with every other box, 16 at a time."""
    real, row, exposed = work.real, work.real.shape[1], 0
    for start in range(0, tracks, WIDTH):
        targets, found = _susceptible(work, start, tracks), np.uint32(0)
        boxes = _widened(real, BOX_LOW * row + start, reach)
        for source in work.sources[: sources if targets else 0]:
            # Listed with no branch, which the processor could not predict.
            mask = targets & _overlap(real, source, boxes)
            work.listed[found], work.spare[found] = source, mask
            found = np.uint32(found + (mask != 0))
        for i in range(found):
            source, mask = work.listed[i], work.spare[i]
            while mask:
                exposed = _meet(work, source, start + lowest_bit(mask), first, stop, reach, exposed)
                mask &= mask - 1
    return exposed


@inner
def _expose_by_cells(
    work: Work, tracks: int, sources: int, first: int, stop: int, reach: float
) -> int:
    """Sort the targets into cells by their low corners; each source then looks in those near it."""
    real, starts, exposed = work.real, work.cell_start, 0
    per_length, side = _list_targets(work, tracks, reach)
    for source in work.sources[:sources]:
        left, right = _cells_near(real, source, 0, per_length, reach)
        bottom, top = _cells_near(real, source, 1, per_length, reach)
        for x in range(left, right + 1):
            y = bottom
            while y <= top:  # a column's cells follow each other, up to where the grid wraps
                last = min(top, y | (side - 1))
                end = starts[_cell(x, last, side) + np.uint32(1)]
                for entry in range(starts[_cell(x, y, side)], end, WIDTH):
                    mask = _overlap(real, source, _widened(work.listed_boxes, entry, reach))
                    mask &= (1 << min(WIDTH, end - entry)) - 1
                    while mask:
                        target, mask = work.listed[entry + lowest_bit(mask)], mask & (mask - 1)
                        exposed = _meet(work, source, target, first, stop, reach, exposed)
                y = last + 1
    return exposed


@inner
def _list_targets(work: Work, tracks: int, reach: float) -> tuple[Any, int]:
    """A counting sort. Returns the cells in a unit of length, and along a side of the grid."""
    real, starts, targets, widest = work.real, work.cell_start, 0, np.float32(1e-30)
    for start in range(0, tracks, WIDTH):
        mask = _susceptible(work, start, tracks)
        while mask:
            i, mask = np.uint32(start + lowest_bit(mask)), mask & (mask - 1)
            width = real[BOX_HIGH, i] - real[BOX_LOW, i]
            widest = max(widest, max(width, real[BOX_HIGH + 1, i] - real[BOX_LOW + 1, i]))
            work.spare[targets], targets = i, targets + 1
    per_length, side = 0.99 / (widest + reach), 2
    while 4 * side * side < targets:
        side *= 2
    for cell in range(side * side + 1):
        starts[cell] = 0
    for i in work.spare[:targets]:
        starts[_cell_of(real, np.uint32(i), per_length, side)] += 1
    for cell in range(side * side):
        starts[cell + 1] += starts[cell]
    for i in work.spare[:targets]:
        cell = _cell_of(real, np.uint32(i), per_length, side)
        starts[cell] -= 1
        entry = np.uint32(starts[cell])
        work.listed[entry] = i
        for edge in range(4):
            work.listed_boxes[edge, entry] = real[BOX_LOW + edge, np.uint32(i)]
    return per_length, side


@inner
def _cells_near(
    real: np.ndarray, track: int, axis: int, per_length: float, reach: float
) -> tuple[int, int]:
    low, high = real[BOX_LOW + axis, track], real[BOX_HIGH + axis, track] + 1.001 * reach
    return max(int(low * per_length) - 1, 0), int(high * per_length)


@inner
def _cell_of(real: np.ndarray, track: int, per_length: float, side: int) -> int:
    return _cell(
        int(real[BOX_LOW, track] * per_length), int(real[BOX_LOW + 1, track] * per_length), side
    )


@inner
def _cell(x: int, y: int, side: int) -> Any:
    return np.uint32((x & (side - 1)) * side + (y & (side - 1)))  # the grid wraps around


@inner
def _susceptible(work: Work, start: int, tracks: int) -> int:
    """A bit for each of 16 tracks."""
    mask = below(repeat(NEVER - 1), load(work.whole, ONSET * work.whole.shape[1] + start))
    return mask & (1 << min(WIDTH, tracks - start)) - 1


@inner
def _widened(boxes: np.ndarray, start: int, reach: float) -> tuple[Any, Any, Any, Any]:
    """16 boxes, each grown by the reach and a little more for rounding."""
    row, margin = boxes.shape[1], repeat(1.001 * reach)
    low_x, low_y = load_pair(boxes, start, row)
    high_x, high_y = load_pair(boxes, 2 * row + start, row)
    return low_x - margin, low_y - margin, high_x + margin, high_y + margin


@inner
def _overlap(real: np.ndarray, track: int, boxes: tuple[Any, Any, Any, Any]) -> int:
    """A bit for each of 16 boxes: whether it overlaps the track's."""
    (low_x, low_y, high_x, high_y), i = boxes, np.uint32(track)
    in_x = below(low_x, repeat(real[BOX_HIGH, i])) & below(repeat(real[BOX_LOW, i]), high_x)
    in_y = below(low_y, repeat(real[BOX_HIGH + 1, i])) & below(repeat(real[BOX_LOW + 1, i]), high_y)
    return in_x & in_y


@inner
def _meet(
    work: Work, source: Any, target: Any, first: int, stop: int, reach: float, exposed: int
) -> int:
    """Note the first step at which two tracks are within reach. Returns the number exposed."""
    source, target = np.uint32(source), np.uint32(target)  # spares tests for negative indices
    whole, paths, agent = work.whole, work.paths, np.uint32(work.whole[AGENT, target])
    begin = max(first, whole[ONSET, source], whole[BEGIN, source], whole[BEGIN, target])
    end = min(stop, whole[REMOVAL, source], whole[END, source], whole[END, target])
    a = (source // WIDTH * MAX_BLOCK - first) * 2 * WIDTH + source % WIDTH
    b = (target // WIDTH * MAX_BLOCK - first) * 2 * WIDTH + target % WIDTH
    for step in range(begin, min(end, work.events[agent, 0])):
        at = step * 2 * WIDTH
        dx = paths[np.uint64(a + at)] - paths[np.uint64(b + at)]
        dy = paths[np.uint64(a + at + WIDTH)] - paths[np.uint64(b + at + WIDTH)]
        if dx * dx + dy * dy < reach * reach:
            if work.events[agent, 0] == NEVER:
                work.exposed[exposed] = agent
                exposed += 1
            work.events[agent, 0], whole[MET, target] = step, 1
            break
    return exposed
