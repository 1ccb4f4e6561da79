"""The agent model's compiled loop. It has Algorithm 3's distribution; see docs/methods/speed.md.

Agents move the same way whatever their health, so paths are drawn a block of steps at a time,
16 agents to a vector, and searched for contacts afterwards. A block is no longer than the shortest
latent period, so that nobody exposed in a block is infectious within it. *Active* agents are
those in E or I, and a *stride* is the longest step that an agent can take along an axis.
"""

from typing import NamedTuple

import numpy as np

from calver.compute.compiling import compiled
from calver.models.agents import contacts, simd, splitmix
from calver.models.agents.simd import (
    WIDTH,
    Vector,
    broadcast,
    inlined,
    load_pair,
    store,
    store_pair,
)
from calver.models.agents.tracks import (
    AGENT,
    BEGIN,
    BOX_HIGH,
    BOX_LOW,
    DOMAIN,
    END,
    EXPOSED_AT,
    INFECTED_AT,
    MAX_BLOCK,
    MET,
    NEVER,
    ONSET,
    ORIGIN,
    PHASE,
    REMOVAL,
    REMOVED_AT,
    SPAN,
    STRIDE,
    Workspace,
)


class Settings(NamedTuple):
    """An `AgentModel` of m sub-populations, in a form that compiled code can take."""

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
    settings: Settings, theta: np.ndarray, seeds: np.ndarray, work: Workspace, out: np.ndarray
) -> None:
    """Add each run's new infections to `out`, of shape (runs, sub-populations, steps + 1)."""
    for run in range(len(theta)):
        _run(settings, theta[run, 0], theta[run, 1], seeds[run], work)
        agent = 0
        for home in range(len(settings.counts)):
            for _ in range(settings.counts[home].sum()):
                onset = work.events[agent, INFECTED_AT]
                if 0 < onset <= settings.steps:
                    out[run, home, onset] += 1
                agent += 1


@inlined
def _run(settings: Settings, mobility: float, jump: float, seed: int, work: Workspace) -> None:
    """One run, which leaves each agent's history in `work.events`."""
    stride = mobility * settings.time_step
    tracks, susceptible, active, block = _populate(settings, stride, seed, work)
    agents = len(work.track_of)
    reach = np.float32(settings.infection_distance)

    # Jumps are a Bernoulli process over (step, agent) pairs, so skip from one to the next.
    next_jump = splitmix.failures(work.state, jump) if len(settings.domains) > 1 else np.inf
    first = 1
    while susceptible and active and first <= settings.steps:
        stop = min(first + block, settings.steps + 1)
        ended = 0

        while next_jump < (stop - 1) * agents and tracks < work.ints.shape[1]:
            step, agent = divmod(int(next_jump), agents)
            if work.track_of[agent] >= 0:
                work.ended[ended] = work.track_of[agent]
                _jump(settings, stride, work, agent, step + 1, tracks)
                tracks += 1
                ended += 1
            next_jump += 1 + splitmix.failures(work.state, jump)

        _move(work, tracks, stop - first)
        sources = contacts.find_sources(work, tracks, stop)
        exposed = contacts.expose(work, tracks, sources, first, stop, reach)

        for i in range(exposed):
            agent = work.exposed[i]
            _infect(settings, work, agent, work.events[agent, EXPOSED_AT] + work.latent[agent])
        susceptible -= exposed
        active += exposed

        # The removed play no further part.
        for i in range(sources):
            track = work.sources[i]
            if work.ints[REMOVAL, track] <= stop and work.ints[END, track] == NEVER:
                work.track_of[work.ints[AGENT, track]] = -1
                work.ended[ended] = track
                active -= 1
                ended += 1
        tracks = _drop_ended(work, tracks, ended)
        first = stop


@inlined
def _populate(
    settings: Settings, stride: float, seed: int, work: Workspace
) -> tuple[int, int, int, int]:
    """Place the agents. Returns the tracks, the susceptible, the active and the block length."""
    work.state[0] = seed
    work.state[0] = splitmix.bits(work.state)
    for i in range(work.vector_state.size):
        work.vector_state.flat[i] = splitmix.bits(work.state) >> np.uint64(32)

    # Slow agents keep small boxes for longer.
    block = int(min(MAX_BLOCK, max(8.0, 12 * settings.infection_distance / (stride + 1e-300))))

    agent = tracks = susceptible = 0
    for home in range(len(settings.counts)):
        for stage in range(4):
            for _ in range(settings.counts[home, stage]):
                latent = _stage_steps(work.state, settings.latent_mean, settings.latent_sd)
                work.latent[agent] = latent
                work.track_of[agent] = -1
                for event in range(3):
                    work.events[agent, event] = 0 if event < stage else NEVER
                if stage < 3:  # not R
                    _place(settings, stride, work, tracks, agent, home, 0)
                    tracks += 1
                if stage == 0:  # S
                    susceptible += 1
                    block = min(block, latent)
                elif stage < 3:  # E or I
                    _infect(settings, work, agent, latent if stage == 1 else 0)
                agent += 1
    return tracks, susceptible, tracks - susceptible, block


@inlined
def _place(
    settings: Settings,
    stride: float,
    work: Workspace,
    track: int,
    agent: int,
    domain: int,
    begin: int,
) -> None:
    """Begin a track at a uniform position; it is uniform at every later step too."""
    for axis in range(2):
        span = 2 * settings.domains[domain, 2 + axis]
        work.floats[PHASE + axis, track] = splitmix.uniform(work.state) / 2
        work.floats[STRIDE + axis, track] = stride / span / 2**31
        work.floats[ORIGIN + axis, track] = settings.domains[domain, axis]
        work.floats[SPAN + axis, track] = span

    ints = work.ints
    ints[AGENT, track] = agent
    ints[DOMAIN, track] = domain
    ints[ONSET, track] = work.events[agent, INFECTED_AT]
    ints[REMOVAL, track] = work.events[agent, REMOVED_AT]
    ints[BEGIN, track] = begin
    ints[END, track] = NEVER
    ints[MET, track] = 0
    work.track_of[agent] = track


@inlined
def _jump(
    settings: Settings, stride: float, work: Workspace, agent: int, step: int, new: int
) -> None:
    """End the agent's track at `step`, and begin the track `new` in another domain."""
    old = work.track_of[agent]
    work.ints[END, old] = step

    domains = len(settings.domains)
    offset = 1 + int(splitmix.uniform(work.state) * (domains - 1))
    domain = (work.ints[DOMAIN, old] + offset) % domains
    _place(settings, stride, work, new, agent, domain, step)


@inlined
def _infect(settings: Settings, work: Workspace, agent: int, onset: int) -> None:
    """Fix the steps at which an agent becomes infectious and is removed."""
    removal = onset + _stage_steps(work.state, settings.infectious_mean, settings.infectious_sd)
    track = work.track_of[agent]
    work.events[agent, INFECTED_AT] = work.ints[ONSET, track] = onset
    work.events[agent, REMOVED_AT] = work.ints[REMOVAL, track] = removal


@inlined
def _drop_ended(work: Workspace, tracks: int, ended: int) -> int:
    """Fill the place of each ended track with the last live one."""
    for i in range(ended):
        work.ints[AGENT, work.ended[i]] = -1
    for i in range(ended):
        while tracks and work.ints[AGENT, tracks - 1] < 0:
            tracks -= 1
        if work.ended[i] < tracks:
            vacant = work.ended[i]
            tracks -= 1
            for row in range(BOX_LOW):
                work.floats[row, vacant] = work.floats[row, tracks]
            for row in range(len(work.ints)):
                work.ints[row, vacant] = work.ints[row, tracks]
            work.track_of[work.ints[AGENT, vacant]] = vacant
    return tracks


@inlined
def _move(work: Workspace, tracks: int, steps: int) -> None:
    """Eq 1 and Algorithm 2: a reflected walk is a free walk folded into its domain."""
    floats = work.floats
    s0, s1 = load_pair(work.vector_state, 0, 0)
    s2, s3 = load_pair(work.vector_state, 2, 0)

    for start in range(0, tracks, WIDTH):
        phase_x, phase_y = load_pair(floats, PHASE, start)
        stride_x, stride_y = load_pair(floats, STRIDE, start)
        origin_x, origin_y = load_pair(floats, ORIGIN, start)
        span_x, span_y = load_pair(floats, SPAN, start)
        low_x = low_y = broadcast(np.inf)
        high_x = high_y = broadcast(-np.inf)

        at = start * 2 * MAX_BLOCK
        for _ in range(steps):
            # One step of xoshiro128+ (Blackman and Vigna 2021), whose state is s0 to s3.
            bits = s0 + s3
            shifted = s1 << 9
            s2 = s2 ^ s0
            s3 = s3 ^ s1
            s0 = s0 ^ s3
            s1 = s1 ^ s2
            s2 = s2 ^ shifted
            s3 = (s3 << 11) | (s3 >> 21)

            # 16 bits an axis; the set bit below them centres the steps on zero.
            phase_x = phase_x + stride_x * simd.to_float((bits & -0x10000) | 0x8000)
            phase_y = phase_y + stride_y * simd.to_float((bits << 16) | 0x8000)
            x = origin_x + span_x * _fold(phase_x)
            y = origin_y + span_y * _fold(phase_y)
            store(work.paths, at, x)
            store(work.paths, at + WIDTH, y)
            at += 2 * WIDTH

            low_x = simd.minimum(low_x, x)
            low_y = simd.minimum(low_y, y)
            high_x = simd.maximum(high_x, x)
            high_y = simd.maximum(high_y, y)

        store_pair(floats, PHASE, start, _fold(phase_x), _fold(phase_y))
        store_pair(floats, BOX_LOW, start, low_x, low_y)
        store_pair(floats, BOX_HIGH, start, high_x, high_y)

    store_pair(work.vector_state, 0, 0, s0, s1)
    store_pair(work.vector_state, 2, 0, s2, s3)


@inlined
def _fold(phase: Vector) -> Vector:
    """The distance to the nearest whole number: a triangle wave between 0 and 1/2."""
    return simd.absolute(phase - simd.nearest_whole(phase))


@inlined
def _stage_steps(state: np.ndarray, mean: float, sd: float) -> int:
    """The first step at which a timer reaches a gamma-distributed time."""
    time = mean if sd == 0 else splitmix.gamma(state, (mean / sd) ** 2) * sd**2 / mean
    return int(min(max(np.ceil(time - 1e-9), 1), 2**29))
