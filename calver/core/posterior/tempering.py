"""Sequential Monte Carlo with tempering (Chopin 2002), for a model whose likelihood is known.

Particles drawn from the prior pass through the distributions

    p(theta)  L(theta) ** power,    as power rises from 0 to 1.

After each rise they are weighted by L ** rise, resampled, and moved by Metropolis steps until the
copies have spread out. The product of the mean weights estimates the evidence, p(data).
The particles are normal scores, as in `proposal`.
"""

import numpy as np
from scipy import optimize, special

from calver.core.arrays import kish_size
from calver.core.posterior.draws import Posterior
from calver.core.posterior.proposal import Evaluate, Proposal, metropolis_step
from calver.core.prior import Prior, PriorLike
from calver.core.seeds import Seed, generator

_MOST_STEPS_FOR_A_MOVE = 15
_MOST_BATCHES = 100
_LOG_ZERO = -1e290  # people write -1e300 for -inf


def from_likelihood(
    log_likelihood: Evaluate, given: PriorLike, seed: Seed, size: int = 1000
) -> Posterior:
    """`size` equally weighted draws. `log_likelihood` takes rows of parameters."""
    prior = Prior(given)
    z, _, _ = temper(
        lambda z: log_likelihood(prior.from_normal(z)), len(prior), generator(seed), size
    )
    return Posterior(prior, prior.from_normal(z))


def temper(
    evaluate: Evaluate, d: int, rng: np.random.Generator, size: int = 1000, moves: float = 3
) -> tuple[np.ndarray, np.ndarray, float]:
    """`size` equally weighted particles, their log likelihoods, and the log evidence.

    At each power, steps go on until the mean particle has made `moves` moves, or for 15 times as
    many steps. `size=200, moves=1` gives a rough start, for a few parameters.
    """
    z, logs, log_evidence = possible_draws(evaluate, d, rng, size)
    remaining = 1.0
    power = 0.0
    while remaining:
        rise = _largest_rise(logs, remaining)
        remaining -= rise
        power += rise
        log_evidence += special.logsumexp(rise * logs) - np.log(len(logs))

        weights = special.softmax(rise * logs)
        proposal = Proposal.fit(z, weights)
        kept = rng.choice(len(z), size, p=weights)
        z = z[kept]
        logs = logs[kept]

        moved = 0.0
        for step in range(round(_MOST_STEPS_FOR_A_MOVE * moves)):
            independent = step % 3 < 2
            accepted = metropolis_step(
                z, logs, evaluate, proposal, rng, independent=independent, power=power
            )
            moved += accepted.mean() / (1 if independent else d)  # a random walk's steps are short
            if moved >= moves:
                break
    return z, logs, log_evidence


def possible_draws(
    evaluate: Evaluate, d: int, rng: np.random.Generator, size: int
) -> tuple[np.ndarray, np.ndarray, float]:
    """Prior draws that can give the data, their log likelihoods, and the log of their share.

    Batches of `size` are drawn until there are a tenth as many, and four for each parameter.
    """
    z = np.empty((0, d))
    logs = np.empty(0)
    for _ in range(_MOST_BATCHES):
        batch = rng.standard_normal((size, d))
        z = np.vstack([z, batch])
        logs = np.append(logs, evaluate(batch))
        possible = logs > _LOG_ZERO
        if possible.sum() >= max(size / 10, 4 * d):
            return z[possible], logs[possible], np.log(possible.mean())
    raise ValueError(
        "the model cannot give these data for nearly any value of the prior: the log likelihood "
        f"is -inf or NaN at all but {possible.sum()} of {len(z):,} draws. Check the data, or "
        "move the prior to values that can give them"
    )


def _largest_rise(logs: np.ndarray, most: float) -> float:
    """The rise in power at which the effective sample size is half of the particles."""

    def surplus(log_rise: float) -> float:
        return kish_size(special.softmax(np.exp(log_rise) * logs)) - len(logs) / 2

    top = np.log(most)
    return most if surplus(top) >= 0 else np.exp(optimize.brentq(surplus, -690, top))
