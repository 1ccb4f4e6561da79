"""The posterior of a model whose likelihood is known: the yardstick for methods that lack one.

It comes from sequential Monte Carlo with tempering (Chopin 2002). Particles drawn from the prior
pass through the distributions

    p(theta)  L(theta) ** power,    as power rises from 0 to 1.

After each rise they are weighted by L ** rise, resampled, and moved by Metropolis steps until the
copies have spread out. They move as normal scores z, whose prior is N(0, I) and has no bounds.
"""

from collections.abc import Callable

import numpy as np
from scipy import optimize, special

from calver.core.posterior.draws import Posterior
from calver.core.prior import Prior, PriorLike
from calver.core.prior.joints import MultivariateT
from calver.core.seeds import Seed, generator

_DEGREES_OF_FREEDOM = 5  # of the Student-t proposal, whose tails must outlast the posterior's
# Accepted moves for each particle. With 1 and 4, a parameter near a bound was 0.1 sd off.
_MOVES_AT_EACH_POWER = 2.0
_MOVES_AT_THE_END = 10.0
_MOST_STEPS = 200
_LOG_ZERO = -1e300  # finite, so that differences are never NaN


def from_likelihood(
    log_likelihood: Callable[[np.ndarray], np.ndarray],
    given: PriorLike,
    seed: Seed,
    size: int = 1000,
) -> Posterior:
    """`size` draws from the posterior. `log_likelihood` takes rows of parameters."""
    prior = Prior(given)
    rng = generator(seed)

    def evaluate(z: np.ndarray) -> np.ndarray:
        return np.nan_to_num(log_likelihood(prior.from_normal(z)), nan=_LOG_ZERO, neginf=_LOG_ZERO)

    z = rng.standard_normal((size, len(prior)))
    logs = evaluate(z)
    if np.mean(logs > _LOG_ZERO) < 0.01:
        raise ValueError("the model cannot give these data for nearly any value of the prior")

    power = 0.0
    while power < 1:
        rise = _largest_rise(logs, 1 - power)
        power = 1.0 if rise == 1 - power else power + rise
        kept = rng.choice(size, size, p=special.softmax(rise * logs))
        z = z[kept]
        logs = logs[kept]
        _move(z, logs, evaluate, power, rng)
    return Posterior(prior, prior.from_normal(z[rng.permutation(size)]))


def _move(
    z: np.ndarray, logs: np.ndarray, evaluate: Callable, power: float, rng: np.random.Generator
) -> None:
    """Metropolis steps, which change the particles `z` and their log likelihoods in place.

    Two of every three propose from a Student-t fitted to the particles, and one a random walk.
    """
    size, d = z.shape
    centre = z.mean(axis=0)
    covariance = np.atleast_2d(np.cov(z.T))
    factor = np.linalg.cholesky(covariance)
    proposal = MultivariateT(centre, covariance, _DEGREES_OF_FREEDOM)
    moves = 0.0
    for step in range(_MOST_STEPS):
        noise = rng.standard_normal(z.shape) @ factor.T
        independent = step % 3 < 2
        if independent:
            scale = np.sqrt(rng.chisquare(_DEGREES_OF_FREEDOM, (size, 1)) / _DEGREES_OF_FREEDOM)
            new = centre + noise / scale
            log_ratio = proposal.log_density(z) - proposal.log_density(new)
        else:
            new = z + noise * 1.5 / np.sqrt(d)
            log_ratio = np.zeros(size)

        new_logs = evaluate(new)
        log_ratio += power * (new_logs - logs) + np.sum(z**2 - new**2, axis=1) / 2
        accepted = log_ratio > -rng.exponential(size=size)
        z[accepted] = new[accepted]
        logs[accepted] = new_logs[accepted]

        moves += accepted.mean() * (1 if independent else 1 / d)  # a random walk's steps are short
        if moves >= (_MOVES_AT_THE_END if power == 1 else _MOVES_AT_EACH_POWER):
            return


def _largest_rise(logs: np.ndarray, most: float) -> float:
    """The rise in power at which the effective sample size is half of the possible particles."""
    logs = logs[logs > _LOG_ZERO]

    def surplus(log_rise: float) -> float:
        weights = special.softmax(np.exp(log_rise) * logs)
        return 1 / np.sum(weights**2) - len(logs) / 2

    top = np.log(most)
    return most if surplus(top) >= 0 else np.exp(optimize.brentq(surplus, -690, top))
