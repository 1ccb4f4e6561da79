"""The posterior of a model whose likelihood is known: the yardstick for methods that lack one."""

from collections.abc import Callable

import numpy as np
from scipy import optimize, special

from calver.core.posterior.draws import Posterior
from calver.core.prior import Prior, PriorLike
from calver.core.seeds import Seed, generator

_FREEDOM = 5  # of the Student-t proposal, whose tails must be heavier than the posterior's
# With 1 and 4, a parameter near a bound was a tenth of a posterior sd off.
_JUMPS_AT_EACH_HEAT, _JUMPS_AT_THE_END = 2.0, 10.0
_MOST_MOVES = 200


def from_likelihood(
    log_likelihood: Callable[[np.ndarray], np.ndarray],
    given: PriorLike,
    seed: Seed,
    size: int = 1000,
) -> Posterior:
    """Sequential Monte Carlo (Chopin 2002). `log_likelihood` takes rows of parameters.

    Draws from the prior meet the likelihood raised to a power that grows from 0 to 1. After each
    rise they are resampled, and then moved by Metropolis steps until they have forgotten that.
    """
    prior = Prior(given)
    rng, d = generator(seed), len(prior)

    def evaluate(normal: np.ndarray) -> np.ndarray:
        return np.nan_to_num(log_likelihood(prior.from_normal(normal)), nan=-1e300, neginf=-1e300)

    z, power = rng.standard_normal((size, d)), 0.0
    logs = evaluate(z)
    if np.mean(logs > -1e300) < 0.01:
        raise ValueError("the model cannot give these data for nearly any value of the prior")
    while power < 1:
        rise = _largest_rise(logs, 1 - power)
        kept = rng.choice(size, size, p=special.softmax(rise * logs))
        z, logs, power = z[kept], logs[kept], 1.0 if rise == 1 - power else power + rise
        centre, factor = z.mean(axis=0), np.linalg.cholesky(np.atleast_2d(np.cov(z.T)))
        jumps = 0.0
        for move in range(_MOST_MOVES):
            step = rng.standard_normal((size, d)) @ factor.T
            if independent := move % 3 < 2:
                new = centre + step / np.sqrt(rng.chisquare(_FREEDOM, (size, 1)) / _FREEDOM)
                odds = _log_student(z - centre, factor) - _log_student(new - centre, factor)
            else:
                new, odds = z + step * 1.5 / np.sqrt(d), np.zeros(size)
            new_logs = evaluate(new)
            odds += power * (new_logs - logs) + np.sum(z**2 - new**2, axis=1) / 2
            taken = odds > -rng.exponential(size=size)
            z[taken], logs[taken] = new[taken], new_logs[taken]
            jumps += taken.mean() * (1 if independent else 1 / d)
            if jumps >= (_JUMPS_AT_THE_END if power == 1 else _JUMPS_AT_EACH_HEAT):
                break
    return Posterior(prior, prior.from_normal(z[rng.permutation(size)]))


def _largest_rise(logs: np.ndarray, most: float) -> float:
    """The rise in power that leaves the weighted draws worth half of the possible ones."""
    logs = logs[logs > -1e300]

    def surplus(log_rise: float) -> float:
        return float(1 / np.sum(special.softmax(np.exp(log_rise) * logs) ** 2) - len(logs) / 2)

    top = np.log(most)
    return most if surplus(top) >= 0 else float(np.exp(optimize.brentq(surplus, -690, top)))


def _log_student(offsets: np.ndarray, factor: np.ndarray) -> np.ndarray:
    squares = np.sum(np.linalg.solve(factor, offsets.T) ** 2, axis=0)
    return -(_FREEDOM + len(factor)) / 2 * np.log1p(squares / _FREEDOM)
