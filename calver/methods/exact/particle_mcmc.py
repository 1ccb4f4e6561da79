"""Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein 2010).

The likelihood in the Metropolis ratio is replaced by a particle filter's estimate. As that is
unbiased, and a point keeps its estimate until the chain moves, the chain's target is still the
exact posterior. Noise costs only speed, and a variance of about 1 in the log-likelihood is the
best trade against the filter's time (Doucet et al. 2015).

A fit has four stages, all on the prior's normal scores:

1. Tempering with few particles gives a rough posterior, as a population of points.
2. The number of particles is raised until the variance at those points is small enough. A chain
   would still stick where the filter is noisier, so more are used in that direction. Each estimate
   is still unbiased, whatever its number of particles.
3. In a warm-up the points move as short chains, and a mixture is fitted to where they go.
4. A few of them go on as the chains. They propose from that mixture. Each time that their length
   doubles, one fitted to their own draws is added, as the warm-up may have missed a tail. Changes
   so rare leave the target as it is (Chimisov et al. 2018).
"""

from __future__ import annotations

import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import loky
import numpy as np

from calver.compute import cache as disk
from calver.compute.cancellation import stop_if_cancelled
from calver.compute.fingerprint import fingerprint, loaded_code
from calver.compute.notices import warn
from calver.compute.parallel import progress
from calver.compute.storage import PathLike
from calver.core.posterior import Posterior
from calver.core.posterior.autocorrelation import effective_size
from calver.core.posterior.proposal import Proposal, metropolis_step
from calver.core.posterior.tempering import temper
from calver.core.seeds import Seed, as_integer, generator
from calver.core.state_space.kernels import Series
from calver.core.state_space.model import StateSpace, all_died, filter_once, read_series
from calver.core.validate import whole_number
from calver.methods.diagnostics import ConvergenceWarning
from calver.methods.exact.tails import LARGEST_SCORE, warn_if_cut_off

_FIRST_PARTICLES = (100, 1000)
_MOST_PARTICLES = 20_000
_LARGEST_VARIANCE = 1.5
_LARGEST_FACTOR = 16  # by which a noisy corner may have more particles
_MOVES_IN_WARM_UP = 2
_MOST_WARM_UP_STEPS = 30
_STEPS_BETWEEN_LOOKS = 100
_STUCK = 100  # steps at one point
_STEPS_WORTH_THREADS = 5000  # particles times observations
_SECONDS_BETWEEN_SAVES = 10

# The estimates of interrupted fits, by what they depend on.
_unfinished: dict[str, dict[int, float]] = {}


@dataclass
class ParticleMCMC:
    """The exact posterior of a `StateSpace`, by Metropolis steps on a particle filter's likelihood.

    It finds its own start, proposal and number of particles, and runs until the chains are worth
    `effective_size` independent draws. After an interrupt, the same call with the same seed goes
    on from where it stopped.

    Parameters
    ----------
    model : StateSpace
        The model, with its prior.
    effective_size : int, default 1000
        The effective sample size to reach, for every parameter.
    chains : int, default 4
        The number of chains.
    max_draws : int, default 10000
        In each chain. If these are not enough, there is a warning.
    particles : int, optional
        At a typical point; where the filter is noisier, up to 16 times as many are used. By
        default, enough to bring the variance of the log-likelihood near 1, up to 20,000.
    workers : int, optional
        The number of threads; by default, one a core. It does not change the result.
    cache : path, optional
        A folder in which the work is kept, so that a fit also survives the end of its process.

    Examples
    --------
    A level wanders from a start of unknown height, and is measured with noise.

    >>> import numpy as np, calver
    >>> from scipy import stats
    >>> def initial(theta, rng):
    ...     return np.array([theta[0]])
    >>> def step(state, theta, t, rng):
    ...     state[0] += rng.normal()
    >>> def observe(state, theta, t, rng):
    ...     return rng.normal(state[0])
    >>> def log_density(y, state, theta, t):
    ...     return -((y - state[0]) ** 2 + np.log(2 * np.pi)) / 2
    >>> model = calver.StateSpace(
    ...     {"height": stats.norm(0, 10)},
    ...     times=3,
    ...     initial=initial,
    ...     step=step,
    ...     observe=observe,
    ...     log_density=log_density,
    ... )
    >>> posterior = calver.ParticleMCMC(model)([5.2, 4.7, 5.4], seed=1)
    >>> round(posterior.draws.mean()), len(posterior.chains)
    (5, 4)
    """

    model: StateSpace
    effective_size: int = field(default=1000, kw_only=True)
    chains: int = field(default=4, kw_only=True)
    max_draws: int = field(default=10_000, kw_only=True)
    particles: int | None = field(default=None, kw_only=True)
    workers: int | None = field(default=None, kw_only=True)
    cache: PathLike | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if not isinstance(self.model, StateSpace):
            raise TypeError(f"model must be a calver.StateSpace, not {self.model!r}")
        for name in ("effective_size", "chains", "max_draws", "particles", "workers"):
            if getattr(self, name) is not None:
                whole_number(name, getattr(self, name))
        self.prior = self.model.prior

    def __call__(self, data: object, seed: Seed = None) -> Posterior:
        """The posterior for one data set.

        Parameters
        ----------
        data : array_like
            Shaped like a run of the model, with NaN for what was not observed.
        seed : int or numpy.random.Generator, optional
            The source of randomness.

        Returns
        -------
        Posterior
            The chains. `info` holds the `particles`, the `log_likelihood_variance` that they gave,
            and the share of proposals that were `accepted`.
        """
        series = read_series(self.model, data)
        seed = as_integer(seed)
        rng = generator(seed)
        key = fingerprint([self.model, series, seed, loaded_code(object())])
        path = None if self.cache is None else Path(self.cache, f"particle-mcmc-{key}.npz")
        likelihood = _Likelihood(self.model, series, rng, self.workers, path)
        likelihood.known |= _unfinished.pop(key, {})

        try:
            with likelihood.pool, likelihood.bar:
                z = self._rough_posterior(likelihood, rng)
                variance = self._choose_particles(likelihood, z)
                logs = likelihood(z)
                proposal = _warm_up(likelihood, z, logs, rng)
                starts = np.resize(np.flatnonzero(logs > -np.inf), self.chains)
                chains = self._sample(likelihood, z[starts], logs[starts], proposal, rng)
        except KeyboardInterrupt as interrupt:
            _unfinished[key] = likelihood.known
            interrupt.add_note(f"To go on from here, fit again with seed={seed}.")
            raise
        finally:
            likelihood.save()

        warn_if_cut_off(np.concatenate(chains))
        size = _least_effective_size(chains)
        if size < self.effective_size:
            is_noisy = variance > _LARGEST_VARIANCE or _longest_stay(chains) > _STUCK
            advice = "particles" if is_noisy else "max_draws"
            warn(
                f"the chains are worth only {size:.0f} independent draws, so the posterior may be "
                f"wrong. With {likelihood.particles:,} particles, the log-likelihood's variance is "
                f"{variance:.2g}, where 1 is best; raise {advice}",
                ConvergenceWarning,
            )
        info = {
            "particles": likelihood.particles,
            "log_likelihood_variance": variance,
            "accepted": float(np.diff(chains, axis=1).any(axis=2).mean()),
        }
        return Posterior(self.prior, self.prior.from_normal(chains), info=info)

    def _rough_posterior(self, likelihood: _Likelihood, rng: np.random.Generator) -> np.ndarray:
        d = len(self.prior)
        size = max(200, 30 * d)
        for particles in [self.particles] if self.particles else _FIRST_PARTICLES:
            likelihood.particles = particles
            if np.isfinite(likelihood(rng.standard_normal((size, d)))).sum() > 1:
                return temper(likelihood, d, rng, size, moves=1)[0]
        raise ValueError(
            f"nearly no draw of the prior can give these data with {particles:,} particles. At "
            f"best, {all_died(self.model, likelihood.series, likelihood.latest_death)}. Check that "
            "value, allow for more noise in log_density, or raise particles"
        )

    def _choose_particles(self, likelihood: _Likelihood, z: np.ndarray) -> float:
        """Raise the likelihood's particles until its variance at `z` is small, and return that."""
        while True:
            with np.errstate(invalid="ignore"):
                halved_squares = (likelihood(z) - likelihood(z)) ** 2 / 2
            variances = np.fmin(halved_squares, 10)  # one dead filter must not rule
            variance = float(variances.mean())
            enough = variance < _LARGEST_VARIANCE or likelihood.particles == _MOST_PARTICLES
            if enough or self.particles:
                break
            likelihood.particles = min(round(likelihood.particles * variance), _MOST_PARTICLES)

        likelihood.centre = z.mean(axis=0)
        logs = np.log(variances.clip(0.01))
        likelihood.slopes = np.linalg.lstsq(z - likelihood.centre, logs)[0]
        return variance

    def _sample(
        self,
        likelihood: _Likelihood,
        z: np.ndarray,
        logs: np.ndarray,
        proposal: Proposal,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """The chains, shape (chains, draws, d)."""
        first = proposal
        draws = []
        for step in range(1, self.max_draws + 1):
            metropolis_step(z, logs, likelihood, proposal, rng, independent=step % 4 > 0)
            draws.append(z.copy())
            if step >= _STEPS_BETWEEN_LOOKS and step.bit_count() == 1:
                own = Proposal.fit(np.vstack(draws))
                proposal = Proposal.mix([first, own, own])
            if step % _STEPS_BETWEEN_LOOKS == 0:
                size = _least_effective_size(np.stack(draws, axis=1))
                status = f"effective size {size:.0f} of {self.effective_size}"
                likelihood.bar.set_postfix_str(status, refresh=False)
                if size >= self.effective_size:
                    break
        return np.stack(draws, axis=1)


def _warm_up(
    likelihood: _Likelihood, z: np.ndarray, logs: np.ndarray, rng: np.random.Generator
) -> Proposal:
    """Move the points in place, and fit a proposal to the later half of where they have been."""
    proposal = Proposal.fit(z)
    visited = []
    moves = 0.0
    for step in range(_MOST_WARM_UP_STEPS):
        accepted = metropolis_step(z, logs, likelihood, proposal, rng, independent=step % 3 > 0)
        moves += accepted.mean()
        visited.append(z.copy())
        proposal = Proposal.fit(np.vstack(visited[step // 2 :]))
        if moves > _MOVES_IN_WARM_UP:
            break
    return proposal


def _longest_stay(chains: np.ndarray) -> int:
    return np.unique(np.concatenate(chains), axis=0, return_counts=True)[1].max()


def _least_effective_size(chains: np.ndarray) -> float:
    """Over each parameter's centre and spread. Chains that disagree are worth little."""
    spreads = np.abs(chains - chains.mean(axis=(0, 1)))
    return effective_size(np.concatenate([chains, spreads], axis=2)).min()


class _Likelihood:
    """The filter's log-likelihood at rows of normal scores.

    Each estimate is remembered under its point, particles and seed. So a fit that starts again
    takes the same course, and runs again only the filters that died.
    """

    def __init__(
        self,
        model: StateSpace,
        series: Series,
        rng: np.random.Generator,
        workers: int | None,
        path: Path | None,
    ) -> None:
        self.model = model
        self.series = series
        self.rng = rng
        self.path = path
        self.particles = 0
        # The log of the variance rises along `slopes`, and the particles rise with it.
        self.centre = self.slopes = np.zeros(len(model.prior))
        self.latest_death = 0
        self.pool = ThreadPoolExecutor(workers or loky.cpu_count())
        self.bar = progress("particle MCMC", None, " filters")
        self.saved_at = time.monotonic()
        stored = path and disk.load(path)
        self.known = dict(zip(stored["keys"], stored["logs"], strict=True)) if stored else {}

    def __call__(self, z: np.ndarray) -> np.ndarray:
        theta = self.model.prior.from_normal(z)
        seeds = self.rng.integers(2**63, size=len(z))
        log_factors = np.clip((z - self.centre) @ self.slopes, 0, np.log(_LARGEST_FACTOR))
        particles = np.rint(self.particles * np.exp(log_factors)).astype(int)
        keys = list(map(hash, zip(particles, seeds, *theta.T, strict=True)))
        possible = np.flatnonzero(np.abs(z).max(axis=1) < LARGEST_SCORE)
        new = [i for i in possible if keys[i] not in self.known]

        is_slow = self.particles * len(self.series.y) > _STEPS_WORTH_THREADS
        work = partial(filter_once, self.model, self.series)
        results = (self.pool.map if is_slow else map)(work, particles[new], theta[new], seeds[new])
        for i, (log, reached, _) in zip(new, results, strict=True):
            stop_if_cancelled()
            if log > -np.inf:
                self.known[keys[i]] = log
            else:
                self.latest_death = max(reached, self.latest_death)
            self.bar.update()

        if time.monotonic() > self.saved_at + _SECONDS_BETWEEN_SAVES:
            self.save()
        return np.array([self.known.get(key, -np.inf) for key in keys])

    def save(self) -> None:
        if self.path and self.known:
            keys, logs = map(np.array, zip(*self.known.items(), strict=True))
            disk.store(self.path, {"keys": keys, "logs": logs})
        self.saved_at = time.monotonic()
