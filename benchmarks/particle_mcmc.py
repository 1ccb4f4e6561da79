"""`ParticleMCMC` with its defaults, against long reference runs, and through `sbc`.

    python benchmarks/particle_mcmc.py [--problems consett lockdown] [--seeds 1 2 3] [--sbc 200]

Each reference is importance sampling with another filter, which uses NumPy's own draws. It takes
a few minutes, and is kept in the cache. The times include compiling the filter's loops.
"""

import argparse
import math
import sys
import time
from pathlib import Path

import numpy as np
import outbreaks
import state_space_models
from numba import njit
from scipy import stats
from state_space_models import CITY, LOCKDOWN

import calver
from calver.compute.cache import default_folder
from calver.compute.notices import collected

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from state_space_problems import SIR, sir_log_density


@njit
def lockdown_filter(theta, data, particles, rng):
    r0, contacts_left, latent_days, infectious_days, reported, size = theta
    exposed = 1 + rng.poisson(10.0, particles)
    susceptible = CITY - exposed
    infectious = np.zeros(particles, np.int64)
    weights = np.empty(particles)
    total = 0.0
    for day, count in enumerate(data):
        beta = r0 / infectious_days * (contacts_left if day >= LOCKDOWN else 1.0)
        for j in range(particles):
            infections = rng.binomial(susceptible[j], -math.expm1(-beta * infectious[j] / CITY))
            onsets = rng.binomial(exposed[j], -math.expm1(-1 / latent_days))
            susceptible[j] -= infections
            exposed[j] += infections - onsets
            infectious[j] += onsets - rng.binomial(infectious[j], -math.expm1(-1 / infectious_days))
            chance = size / (size + reported * onsets)
            weights[j] = chance**size * (1 - chance) ** count
        if weights.sum() < 1e-300:
            return -np.inf
        total += math.lgamma(count + size) - math.lgamma(size) - math.lgamma(count + 1)
        total += math.log(weights.mean())
        levels = (np.arange(particles) + rng.random()) / particles
        kept = np.searchsorted(np.cumsum(weights) / weights.sum(), levels).clip(0, particles - 1)
        susceptible, exposed, infectious = susceptible[kept], exposed[kept], infectious[kept]
    return total


def lockdown_reference(model, data):
    """Its first proposal is twice as wide as a short run of chains, with a seed of its own."""
    rng = np.random.default_rng(0)

    def log_posterior(z):
        logs = [lockdown_filter(theta, data, 400, rng) for theta in model.prior.from_normal(z)]
        return logs + stats.norm.logpdf(z).sum(axis=1)

    z = model.prior.to_normal(calver.ParticleMCMC(model, effective_size=100)(data, 0).draws)
    stages = [(4000, 0.7), (20_000, 1)]
    return outbreaks.importance(model.prior, log_posterior, z.mean(axis=0), 4 * np.cov(z.T), stages)


def reference(name, model, data):
    path = default_folder() / f"reference-{name}.npz"
    if not path.exists():
        found = outbreaks.Consett().exact if name == "consett" else lockdown_reference(model, data)
        path.parent.mkdir(parents=True, exist_ok=True)
        found.save(path)
    return calver.Posterior.load(path)


def compare(name, seeds):
    model, data = getattr(state_space_models, name)()
    exact = reference(name, model, data)
    print(f"{name}: {exact}, worth {exact.effective_size().min():,.0f} draws", flush=True)
    for seed in seeds:
        started = np.array([time.perf_counter(), time.process_time()])
        with collected() as warnings:
            posterior = calver.ParticleMCMC(model)(data, seed)
        wall, cpu = [time.perf_counter(), time.process_time()] - started

        shift, ratio = outbreaks.errors(posterior, exact, model.prior)
        summary = posterior.summary()
        print(
            f"  seed {seed}: mean {shift:.2f} sd off, sd {ratio:.2f} times; bulk ESS "
            f"{summary.ess_bulk.min():.0f}, R-hat {summary.r_hat.max():.3f}, "
            f"{posterior.info['particles']} particles, {len(warnings)} warnings; "
            f"{wall:.0f} s, {cpu:.0f} CPU s",
            flush=True,
        )


def calibration(n):
    """On the tests' SIR among 12 people, and again with a `log_density` that is wrong."""
    model = calver.StateSpace(**SIR)
    test = calver.simulate(model, model.prior, n, seed=1)
    print(calver.sbc(calver.ParticleMCMC(model), test, seed=2), flush=True)

    right = njit(sir_log_density)

    def without_the_unreported(y, state, theta, t):
        return right(y, state, theta, t) - (state[2] - y) * math.log1p(-theta[1])

    faulty = calver.StateSpace(**SIR | {"log_density": without_the_unreported})
    print(calver.sbc(calver.ParticleMCMC(faulty, effective_size=100), test, seed=2))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--problems", nargs="*", default=["consett", "lockdown"])
    parser.add_argument("--seeds", nargs="*", type=int, default=[1, 2, 3])
    parser.add_argument("--sbc", type=int, default=200, help="the number of data sets")
    arguments = parser.parse_args()
    for name in arguments.problems:
        compare(name, arguments.seeds)
    if arguments.sbc:
        calibration(arguments.sbc)
