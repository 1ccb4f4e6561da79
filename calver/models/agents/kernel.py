"""The agent model's compiled loop. It has Algorithm 3's distribution; see docs/methods/speed.md.

Agents move the same way whatever their health, so paths are drawn a block of steps at a time,
16 agents to a vector, and searched for contacts afterwards. A block is no longer than the shortest
latent period, so that nobody exposed in a block is infectious within it.
"""

from typing import Any, NamedTuple

import numpy as np

from calver.compute.compiling import compiled
from calver.models.agents import contacts, simd, splitmix
from calver.models.agents.simd import WIDTH, inner, load, load_pair, repeat, store_pair
from calver.models.agents.tracks import (
    AGENT,
    BEGIN,
    BOX_HIGH,
    BOX_LOW,
    DOMAIN,
    END,
    MAX_BLOCK,
    MET,
    NEVER,
    ONSET,
    ORIGIN,
    PHASE,
    REMOVAL,
    SPAN,
    STRIDE,
    Work,
)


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


@compiled(nogil=True, error_model="numpy")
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
        sources = contacts.find_sources(work, tracks, stop)
        exposed = contacts.expose(work, tracks, sources, first, stop, reach)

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
    whole[BEGIN, track], whole[END, track], whole[MET, track] = begin, NEVER, 0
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
        phase_x, phase_y = load_pair(real, PHASE * row + start, row)
        stride_x, stride_y = load_pair(real, STRIDE * row + start, row)
        origin_x, origin_y = load_pair(real, ORIGIN * row + start, row)
        span_x, span_y = load_pair(real, SPAN * row + start, row)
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
            store_pair(paths, at, WIDTH, x, y)
            low_x, low_y = simd.minimum(low_x, x), simd.minimum(low_y, y)
            high_x, high_y = simd.maximum(high_x, x), simd.maximum(high_y, y)
            at += 2 * WIDTH
        store_pair(real, PHASE * row + start, row, _fold(phase_x), _fold(phase_y))
        store_pair(real, BOX_LOW * row + start, row, low_x, low_y)
        store_pair(real, BOX_HIGH * row + start, row, high_x, high_y)
    store_pair(state, 0, WIDTH, a, b)
    store_pair(state, 2 * WIDTH, WIDTH, c, d)


@inner
def _fold(phase: Any) -> Any:
    return simd.absolute(phase - simd.nearest_whole(phase))


@inner
def _stage_steps(state: np.ndarray, mean: float, sd: float) -> int:
    """The first step at which a timer reaches a gamma-distributed time."""
    time = mean if sd == 0 else splitmix.gamma(state, (mean / sd) ** 2) * sd**2 / mean
    return int(min(max(np.ceil(time - 1e-9), 1), 2**29))
