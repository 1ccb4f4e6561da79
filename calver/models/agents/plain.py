"""Algorithm 3 line by line in NumPy: slow, but it shows every agent and checks the fast kernel."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from calver.core.seeds import Seed, generator
from calver.models.agents import AgentModel

SUSCEPTIBLE, EXPOSED, INFECTED, REMOVED = range(4)


class Frame(NamedTuple):
    time: float
    position: np.ndarray  # (agents, 2)
    stage: np.ndarray  # (agents,)
    new_infections: np.ndarray  # (sub-populations,)


def frames(model: AgentModel, theta: ArrayLike, seed: Seed) -> Iterator[Frame]:
    """The state of every agent at time 0 and after each step."""
    rng, groups, dt = generator(seed), model.subpopulations, model.time_step
    mobility, jump = np.append(theta, 0.0)[:2]
    low, high = (np.array([(g.x[end], g.y[end]) for g in groups]) for end in (0, 1))
    home = np.repeat(np.arange(len(groups)), [g.size for g in groups])
    stage = np.concatenate([np.repeat(np.arange(4), g.counts) for g in groups])
    n, domain, timer = len(home), home.copy(), np.zeros(len(home))
    position = rng.uniform(low[domain], high[domain])
    exposed_time = _gamma(rng, model.exposed_mean, model.exposed_sd, n)
    infectious_time = _gamma(rng, model.infectious_mean, model.infectious_sd, n)
    yield Frame(0.0, position, stage.copy(), np.zeros(len(groups), int))

    for time in model.times[1:]:
        position = position.copy()
        if len(groups) > 1 and (jumps := rng.random(n) < jump).any():
            domain[jumps] = (domain[jumps] + rng.integers(1, len(groups), jumps.sum())) % len(
                groups
            )
            position[jumps] = rng.uniform(low[domain[jumps]], high[domain[jumps]])
        position += mobility * dt * rng.uniform(-1, 1, (n, 2))
        position = bounce(position, low[domain], high[domain])

        timer += dt
        onset = (stage == EXPOSED) & (timer >= exposed_time - 1e-9 * dt)
        stage[(stage == INFECTED) & (timer >= infectious_time - 1e-9 * dt)] = REMOVED
        stage[onset], timer[onset] = INFECTED, 0

        targets = np.flatnonzero(stage == SUSCEPTIBLE)
        gaps = position[targets, None] - position[stage == INFECTED]
        reached = targets[(np.sum(gaps**2, axis=2) < model.infection_distance**2).any(axis=1)]
        stage[reached], timer[reached] = EXPOSED, 0
        yield Frame(time, position, stage.copy(), np.bincount(home[onset], minlength=len(groups)))


def new_infections(model: AgentModel, theta: ArrayLike, seed: Seed) -> np.ndarray:
    """The same in distribution as `model(theta, seed)`."""
    return np.array([frame.new_infections for frame in frames(model, theta, seed)]).T


def bounce(position: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Algorithm 2."""
    while ((position < low) | (position > high)).any():
        position = np.where(position < low, 2 * low - position, position)
        position = np.where(position > high, 2 * high - position, position)
    return position


def _gamma(rng: np.random.Generator, mean: float, sd: float, n: int) -> np.ndarray:
    return rng.gamma((mean / sd) ** 2, sd**2 / mean, n) if sd else np.full(n, mean)
