"""Algorithm 3 line by line in NumPy: slow, but it shows every agent and checks the fast kernel."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from calver.core.seeds import Seed, generator
from calver.models.agents import AgentModel

SUSCEPTIBLE, EXPOSED, INFECTED, REMOVED = range(4)


class Frame(NamedTuple):
    """Every agent at one time.

    Attributes
    ----------
    time : float
    position : ndarray of shape (agents, 2)
    stage : ndarray of shape (agents,)
        `SUSCEPTIBLE`, `EXPOSED`, `INFECTED` or `REMOVED`.
    new_infections : ndarray of shape (sub-populations,)
        The moves from E to I in the step just taken.
    """

    time: float
    position: np.ndarray
    stage: np.ndarray
    new_infections: np.ndarray


def frames(model: AgentModel, theta: ArrayLike, seed: Seed) -> Iterator[Frame]:
    """The state of every agent at time 0 and after each step.

    Parameters
    ----------
    model : AgentModel
    theta : array_like
        (mobility,) or (mobility, jump).
    seed : int, Generator or None

    Yields
    ------
    Frame
    """
    rng = generator(seed)
    mobility, jump = np.append(theta, 0.0)[:2]
    dt = model.time_step
    groups = model.subpopulations
    m = len(groups)
    low, high = np.transpose([(group.x, group.y) for group in groups], (2, 0, 1))

    home = np.repeat(np.arange(m), [group.size for group in groups])
    n = len(home)
    stage = np.concatenate([np.repeat(np.arange(4), group.counts) for group in groups])
    domain = home.copy()
    position = rng.uniform(low[domain], high[domain])
    timer = np.zeros(n)
    exposed_time = _gamma(rng, model.exposed_mean, model.exposed_sd, n)
    infectious_time = _gamma(rng, model.infectious_mean, model.infectious_sd, n)
    yield Frame(0.0, position, stage.copy(), np.zeros(m, int))

    for time in model.times[1:]:
        # Some agents jump to another domain, and then all take a step.
        position = position.copy()
        if m > 1:
            jumps = rng.random(n) < jump
            if jumps.any():
                arrivals = (domain[jumps] + rng.integers(1, m, jumps.sum())) % m
                domain[jumps] = arrivals
                position[jumps] = rng.uniform(low[arrivals], high[arrivals])
        position += mobility * dt * rng.uniform(-1, 1, (n, 2))
        position = bounce(position, low[domain], high[domain])

        # Those whose time is up pass to the next stage.
        timer += dt
        onset = (stage == EXPOSED) & (timer >= exposed_time - 1e-9 * dt)
        stage[(stage == INFECTED) & (timer >= infectious_time - 1e-9 * dt)] = REMOVED
        stage[onset] = INFECTED
        timer[onset] = 0

        # The susceptible within reach of an infected agent are exposed.
        targets = np.flatnonzero(stage == SUSCEPTIBLE)
        gaps = position[targets, None] - position[stage == INFECTED]
        near = np.sum(gaps**2, axis=2) < model.infection_distance**2
        reached = targets[near.any(axis=1)]
        stage[reached] = EXPOSED
        timer[reached] = 0
        yield Frame(time, position, stage.copy(), np.bincount(home[onset], minlength=m))


def new_infections(model: AgentModel, theta: ArrayLike, seed: Seed) -> np.ndarray:
    """The same in distribution as `model(theta, seed)`. The parameters are those of `frames`."""
    return np.array([frame.new_infections for frame in frames(model, theta, seed)]).T


def bounce(position: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Algorithm 2: reflect each `position` until it lies between `low` and `high`."""
    while ((position < low) | (position > high)).any():
        position = np.where(position < low, 2 * low - position, position)
        position = np.where(position > high, 2 * high - position, position)
    return position


def _gamma(rng: np.random.Generator, mean: float, sd: float, n: int) -> np.ndarray:
    return rng.gamma((mean / sd) ** 2, sd**2 / mean, n) if sd else np.full(n, mean)
