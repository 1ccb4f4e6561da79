"""The agent model's compiled loop. It has Algorithm 3's distribution; see docs/performance.md.

Agents move the same way whatever their health, so paths are drawn a block of steps at a time,
16 agents to a vector. Distances are then measured only between paths whose bounding boxes come
close. A block is no longer than the shortest latent period, so that nobody exposed in a block
is infectious within it.

A *track* is one agent's path in one domain. A jump ends one track and begins another.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import njit

from calver.compute.compiling import compiled
from calver.models.agents import simd, splitmix
from calver.models.agents.simd import WIDTH, below, load, lowest_bit, repeat, store
from calver.models.agents.splitmix import inner

NEVER = 2**31 - 1
MAX_BLOCK = 32
CELL_LIST_FROM = 24_000  # infectious tracks times all tracks

# Rows of Work.real. A phase is a position in units of twice the domain's side.
PHASE, STRIDE, ORIGIN, SPAN, BOX_LOW, BOX_HIGH = 0, 2, 4, 6, 8, 10  # each an x row, then a y row
# Rows of Work.whole. A track holds for steps BEGIN to END - 1.
AGENT, DOMAIN, ONSET, REMOVAL, BEGIN, END = range(6)

outer = compiled(nogil=True, error_model="numpy")


class Settings(NamedTuple):
    domains: np.ndarray  # (m, 4): x and y of the low corner, width, height
    counts: np.ndarray  # (m, 4): agents who start as S, E, I and R
    steps: int
    time_step: float
    infection_distance: float
    latent_mean: float  # stage times are in steps
    latent_sd: float
    infectious_mean: float
    infectious_sd: float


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
    cell_head: np.ndarray
    cell_next: np.ndarray
    state: np.ndarray  # one SplitMix64 generator
    vector_state: np.ndarray  # 16 xoshiro128+ generators


def allocate(agents: int, jump: float) -> Work:
    """Working memory for runs with a jumping probability of up to `jump`."""
    tracks = track_capacity(agents, jump)
    return Work(
        _aligned(12 * tracks, np.float32).reshape(12, -1),
        _aligned(6 * tracks, np.int32).reshape(6, -1),
        _aligned(2 * MAX_BLOCK * tracks, np.float32),
        np.zeros(agents, np.int32),
        np.zeros(agents, np.int32),
        np.zeros((agents, 3), np.int32),
        np.zeros(agents, np.int32),
        np.zeros(tracks, np.int32),
        np.zeros(tracks, np.int32),
        np.zeros(4 ** int(np.log2(agents) / 2 + 1), np.int32),
        np.zeros(4 * tracks, np.int32),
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


@outer
def run_all(
    settings: Settings, theta: np.ndarray, seeds: np.ndarray, work: Work, out: np.ndarray
) -> None:
    """Add each run's new infections to `out`, of shape (runs, sub-populations, steps + 1)."""
    for run in range(len(theta)):
        _run(settings, theta[run, 0], theta[run, 1], seeds[run], work)
        agent = 0
        for home in range(len(settings.counts)):
            for _ in range(settings.counts[home].sum()):
                if 0 < work.events[agent, 1] <= settings.steps:
                    out[run, home, work.events[agent, 1]] += 1
                agent += 1


@inner
def _run(settings: Settings, mobility: float, jump: float, seed: int, work: Work) -> None:
    stride = mobility * settings.time_step
    tracks, susceptible, active, block = _populate(settings, stride, seed, work)
    agents, reach = len(work.track_of), np.float32(settings.infection_distance)
    # Jumps are a Bernoulli process over (step, agent) pairs, so skip from one to the next.
    next_jump = splitmix.failures(work.state, jump) if len(settings.domains) > 1 else np.inf
    first = 1
    while susceptible and active and first <= settings.steps:
        stop = min(first + block, settings.steps + 1)
        ended = 0
        while next_jump < (stop - 1) * agents and tracks < work.whole.shape[1]:
            step, agent = divmod(int(next_jump), agents)
            if work.track_of[agent] >= 0:
                work.ended[ended] = work.track_of[agent]
                _jump(settings, stride, work, agent, step + 1, tracks)
                tracks, ended = tracks + 1, ended + 1
            next_jump += 1 + splitmix.failures(work.state, jump)

        _move(work, tracks, stop - first)
        sources = _find_sources(work, tracks, stop)
        if sources * tracks < CELL_LIST_FROM:
            exposed = _expose_by_scan(work, tracks, sources, first, stop, reach)
        else:
            exposed = _expose_by_cells(work, tracks, sources, first, stop, reach)

        for i in range(exposed):
            agent = work.exposed[i]
            _infect(settings, work, agent, work.events[agent, 0] + work.latent[agent])
        susceptible, active = susceptible - exposed, active + exposed
        for i in range(sources):
            track = work.sources[i]
            if work.whole[REMOVAL, track] <= stop and work.whole[END, track] == NEVER:
                work.track_of[work.whole[AGENT, track]], work.ended[ended] = -1, track
                active, ended = active - 1, ended + 1
        tracks = _drop_ended(work, tracks, ended)
        first = stop


@inner
def _populate(
    settings: Settings, stride: float, seed: int, work: Work
) -> tuple[int, int, int, int]:
    """Place the agents. Returns the tracks, the susceptible, the active and the block length."""
    work.state[0] = seed
    work.state[0] = splitmix.bits(work.state)
    for i in range(len(work.vector_state)):
        work.vector_state[i] = splitmix.bits(work.state) >> np.uint64(32)
    # Slow agents keep small boxes for longer.
    block = int(min(MAX_BLOCK, max(8.0, 12 * settings.infection_distance / (stride + 1e-300))))
    agent = tracks = susceptible = 0
    for home in range(len(settings.counts)):
        for stage in range(4):
            for _ in range(settings.counts[home, stage]):
                latent = _stage_steps(work.state, settings.latent_mean, settings.latent_sd)
                work.latent[agent], work.track_of[agent] = latent, -1
                for event in range(3):
                    work.events[agent, event] = 0 if event < stage else NEVER
                if stage < 3:
                    _place(settings, stride, work, tracks, agent, home, 0)
                    tracks += 1
                if stage == 0:
                    susceptible, block = susceptible + 1, min(block, latent)
                elif stage < 3:
                    _infect(settings, work, agent, latent if stage == 1 else 0)
                agent += 1
    return tracks, susceptible, tracks - susceptible, block


@inner
def _place(
    settings: Settings, stride: float, work: Work, track: int, agent: int, domain: int, begin: int
) -> None:
    """Begin a track at a uniform position; it is uniform at every later step too."""
    for axis in range(2):
        span = 2 * settings.domains[domain, 2 + axis]
        work.real[PHASE + axis, track] = splitmix.uniform(work.state) / 2
        work.real[STRIDE + axis, track] = stride / span / 2**31
        work.real[ORIGIN + axis, track] = settings.domains[domain, axis]
        work.real[SPAN + axis, track] = span
    whole = work.whole
    whole[AGENT, track], whole[DOMAIN, track] = agent, domain
    whole[ONSET, track], whole[REMOVAL, track] = work.events[agent, 1], work.events[agent, 2]
    whole[BEGIN, track], whole[END, track] = begin, NEVER
    work.track_of[agent] = track


@inner
def _jump(settings: Settings, stride: float, work: Work, agent: int, step: int, new: int) -> None:
    old, m = work.track_of[agent], len(settings.domains)
    work.whole[END, old] = step
    domain = (work.whole[DOMAIN, old] + 1 + int(splitmix.uniform(work.state) * (m - 1))) % m
    _place(settings, stride, work, new, agent, domain, step)


@inner
def _infect(settings: Settings, work: Work, agent: int, onset: int) -> None:
    removal = onset + _stage_steps(work.state, settings.infectious_mean, settings.infectious_sd)
    work.events[agent, 1] = work.whole[ONSET, work.track_of[agent]] = onset
    work.events[agent, 2] = work.whole[REMOVAL, work.track_of[agent]] = removal


@inner
def _drop_ended(work: Work, tracks: int, ended: int) -> int:
    """Fill the place of each ended track with the last live one."""
    for i in range(ended):
        work.whole[AGENT, work.ended[i]] = -1
    for i in range(ended):
        while tracks and work.whole[AGENT, tracks - 1] < 0:
            tracks -= 1
        if work.ended[i] < tracks:
            hole, tracks = work.ended[i], tracks - 1
            for row in range(BOX_LOW):
                work.real[row, hole] = work.real[row, tracks]
            for row in range(len(work.whole)):
                work.whole[row, hole] = work.whole[row, tracks]
            work.track_of[work.whole[AGENT, hole]] = hole
    return tracks


@inner
def _move(work: Work, tracks: int, steps: int) -> None:
    """Eq 1 and Algorithm 2: a reflected walk is a free walk folded into its domain."""
    real, row, paths, state = work.real, work.real.shape[1], work.paths, work.vector_state
    a, b, c, d = load(state, 0), load(state, WIDTH), load(state, 2 * WIDTH), load(state, 3 * WIDTH)
    for start in range(0, tracks, WIDTH):
        phase_x, phase_y = _load_pair(real, PHASE * row + start, row)
        stride_x, stride_y = _load_pair(real, STRIDE * row + start, row)
        origin_x, origin_y = _load_pair(real, ORIGIN * row + start, row)
        span_x, span_y = _load_pair(real, SPAN * row + start, row)
        low_x = low_y = repeat(np.inf)
        high_x = high_y = repeat(-np.inf)
        at = start * 2 * MAX_BLOCK
        for _ in range(steps):
            bits, shifted = a + d, b << 9  # xoshiro128+ (Blackman and Vigna 2021)
            c, d = c ^ a, d ^ b
            a, b = a ^ d, b ^ c
            c, d = c ^ shifted, (d << 11) | (d >> 21)
            # 16 bits an axis; the set bit below them centres the steps on zero.
            phase_x = phase_x + stride_x * simd.to_float((bits & -0x10000) | 0x8000)
            phase_y = phase_y + stride_y * simd.to_float((bits << 16) | 0x8000)
            x, y = origin_x + span_x * _fold(phase_x), origin_y + span_y * _fold(phase_y)
            _store_pair(paths, at, WIDTH, x, y)
            low_x, low_y = simd.minimum(low_x, x), simd.minimum(low_y, y)
            high_x, high_y = simd.maximum(high_x, x), simd.maximum(high_y, y)
            at += 2 * WIDTH
        _store_pair(real, PHASE * row + start, row, _fold(phase_x), _fold(phase_y))
        _store_pair(real, BOX_LOW * row + start, row, low_x, low_y)
        _store_pair(real, BOX_HIGH * row + start, row, high_x, high_y)
    _store_pair(state, 0, WIDTH, a, b)
    _store_pair(state, 2 * WIDTH, WIDTH, c, d)


@inner
def _fold(phase: Any) -> Any:
    return simd.absolute(phase - simd.nearest_whole(phase))


@inner
def _load_pair(array: np.ndarray, start: int, gap: int) -> tuple[Any, Any]:
    return load(array, start), load(array, start + gap)


@inner
def _store_pair(array: np.ndarray, start: int, gap: int, first: Any, second: Any) -> None:
    store(array, start, first)
    store(array, start + gap, second)


@inner
def _find_sources(work: Work, tracks: int, stop: int) -> int:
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
def _expose_by_scan(
    work: Work, tracks: int, sources: int, first: int, stop: int, reach: float
) -> int:
    """Compare each source's box with every other box, 16 at a time."""
    real, row, exposed = work.real, work.real.shape[1], 0
    for start in range(0, tracks, WIDTH):
        targets = below(repeat(NEVER - 1), load(work.whole, ONSET * row + start))
        targets &= (1 << min(WIDTH, tracks - start)) - 1
        if not targets:
            continue
        low_x, low_y = _load_pair(real, BOX_LOW * row + start, row)
        high_x, high_y = _load_pair(real, BOX_HIGH * row + start, row)
        for i in range(sources):
            source = np.uint32(work.sources[i])
            gap_x = simd.maximum(
                low_x - real[BOX_HIGH, source], repeat(real[BOX_LOW, source]) - high_x
            )
            gap_y = simd.maximum(
                low_y - real[BOX_HIGH + 1, source], repeat(real[BOX_LOW + 1, source]) - high_y
            )
            mask = targets & below(simd.maximum(gap_x, gap_y), repeat(reach))
            while mask:
                exposed = _meet(work, source, start + lowest_bit(mask), first, stop, reach, exposed)
                mask &= mask - 1
    return exposed


@inner
def _expose_by_cells(
    work: Work, tracks: int, sources: int, first: int, stop: int, reach: float
) -> int:
    """List each source in the cells that it can reach; each target then looks in its own."""
    real, head, exposed = work.real, work.cell_head, 0
    widest = np.float32(1e-30)
    for axis in range(2):
        for track in range(tracks):
            widest = max(widest, real[BOX_HIGH + axis, track] - real[BOX_LOW + axis, track])
    margin = 1.001 * (widest + reach)
    per_length, side = 0.5 / margin, int(np.sqrt(len(head)))  # the grid wraps around
    for cell in range(len(head)):
        head[cell] = -1
    for entry in range(4 * sources):
        source = work.sources[entry // 4]
        x = int((real[BOX_LOW, source] + margin) * per_length) + entry % 2
        y = int((real[BOX_LOW + 1, source] + margin) * per_length) + entry // 2 % 2
        cell = (x & (side - 1)) * side + (y & (side - 1))
        work.cell_next[entry], head[cell] = head[cell], entry
    for target in range(tracks):
        x, y = int(real[BOX_LOW, target] * per_length), int(real[BOX_LOW + 1, target] * per_length)
        entry = head[((x + 1) & (side - 1)) * side + ((y + 1) & (side - 1))]
        while entry >= 0 and work.whole[ONSET, target] == NEVER:
            source, gap = work.sources[entry // 4], np.float32(0)
            for axis in range(2):
                gap = max(gap, real[BOX_LOW + axis, target] - real[BOX_HIGH + axis, source])
                gap = max(gap, real[BOX_LOW + axis, source] - real[BOX_HIGH + axis, target])
            if gap < reach:
                exposed = _meet(work, source, target, first, stop, reach, exposed)
            entry = work.cell_next[entry]
    return exposed


@njit(inline="always")
def _meet(
    work: Work, source: Any, target: int, first: int, stop: int, reach: float, exposed: int
) -> int:
    """Note the first step at which two tracks are within reach. Returns the number exposed."""
    whole, paths, agent = work.whole, work.paths, work.whole[AGENT, target]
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
            work.events[agent, 0] = step
            break
    return exposed


@inner
def _stage_steps(state: np.ndarray, mean: float, sd: float) -> int:
    """The first step at which a timer reaches a gamma-distributed time."""
    time = mean if sd == 0 else splitmix.gamma(state, (mean / sd) ** 2) * sd**2 / mean
    return int(min(max(np.ceil(time - 1e-9), 1), 2**29))
