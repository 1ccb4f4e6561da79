"""How often history matching keeps the truth, how well it measures tiny regions, and ABC-SMC.

python benchmarks/history_matching.py sir [truths]       200 truths by default
python benchmarks/history_matching.py stand-in [truths]  6 truths by default
python benchmarks/history_matching.py volume [repeats]   8 repeats by default
python benchmarks/history_matching.py abc [seeds]        against ABC-SMC; 5 seeds by default
python benchmarks/history_matching.py abc-full [seeds]   the same at notebook 11's paper scale; 3
"""

import argparse
import math
import time

import numpy as np
import pandas as pd
from scipy import special, stats

import calver
from calver.compute.notices import collected
from calver.core.prior import draw
from calver.methods.history.region_sampling import shrink
from calver.models.hiv import HIVStandIn

SIR_PRIOR = {
    "beta": stats.lognorm(0.4, scale=0.4),
    "gamma": stats.uniform(0.08, 0.17),
    "reported": stats.beta(3, 3),
}


def sir(theta, rng):
    """The square roots of reported cases in six weeks, among 2,000 people."""
    beta, gamma, reported = theta.tolist()
    susceptible, infectious, weeks = 1980, 20, [0] * 6
    for day in range(42):
        new = rng.binomial(susceptible, 1 - math.exp(-beta * infectious / 2000))
        susceptible, infectious = (
            susceptible - new,
            infectious + new - rng.binomial(infectious, gamma),
        )
        weeks[day // 7] += new
    return np.sqrt(rng.binomial(weeks, reported))


def log_stand_in(theta, rng):
    return np.log(HIVStandIn()(theta, rng) + 0.002)


log_stand_in.batch = lambda theta, seeds: np.log(HIVStandIn().batch(theta, seeds) + 0.002)


def survival(simulator, prior, truths, observation_sd, discrepancy_sd, **settings):
    """Each truth comes from the prior, and its data carry every error that is declared."""
    rng, kept, left = np.random.default_rng(2024), [], []
    for seed, truth in enumerate(draw(prior, truths, seed=1)):
        observed = rng.normal(simulator(truth, rng), np.hypot(observation_sd, discrepancy_sd))
        match = calver.history_match(
            simulator,
            prior,
            observed,
            observation_sd=observation_sd,
            discrepancy_sd=discrepancy_sd,
            seed=seed,
            **settings,
        )
        kept.append(match.non_implausible(truth))
        left.append(match.fraction_left)
    interval = stats.binomtest(int(sum(kept)), truths).proportion_ci()
    print(
        f"{sum(kept)} of {truths} truths kept (95% interval {interval.low:.3f}-{interval.high:.3f})"
    )
    print(f"prior left: least {min(left):.2g}, median {np.median(left):.2g}, most {max(left):.2g}")


def contest(seed, **size):
    """Notebook 11's comparison, with new data and new runs for each seed."""
    prior, truth, rng = HIVStandIn().prior, HIVStandIn().example, np.random.default_rng(seed)
    observed, target = rng.normal(log_stand_in(truth, rng), 0.02), 0.04
    match = calver.history_match(
        log_stand_in, prior, observed, observation_sd=0.02, discrepancy_sd=0.01, seed=rng, **size
    )
    budget = match.simulations_used
    answers = {"the truth": (np.tile(truth, (1000, 1)), np.nan), "history": (match.points, np.nan)}
    settings = {"distance": "intersection", "tolerance": target, "particles": budget // 36}
    for kernel in ("global", "local"):
        with collected():  # neither reaches the target
            fit = calver.SMCABC(log_stand_in, prior, budget, kernel=kernel, **settings)
            posterior = fit(observed, rng)
        answers[kernel] = posterior.sample(1000, rng), posterior.info["history_ess"][-1]
    rows = {}
    for name, (draws, ess) in answers.items():
        miss = np.abs(calver.simulate_at(log_stand_in, draws, seed=rng) - observed) / target
        rows[name] = np.median(miss), np.median(miss.max(axis=1)), ess
    return pd.DataFrame(rows, ["typical output", "worst output", "ESS"]).T


def against_abc(seeds, **size):
    table = pd.concat({seed: contest(seed, **size) for seed in range(1, seeds + 1)})
    print(table.groupby(level=1).agg(["min", "median", "max"]).round(2).to_string())


def volumes(repeats):
    """Regions in 22 dimensions whose volume is known."""
    shapes = {
        "ball": (
            lambda u, _: np.linalg.norm(u - 0.5, axis=1) / 0.4,
            np.pi**11 * 0.4**22 / special.factorial(11),
        ),
        "corner": (lambda u, _: u[:, :13].sum(axis=1), 1 / special.factorial(13)),
        "box": (lambda u, _: np.abs(u[:, :10] - 0.4).max(axis=1) / 0.05, 1e-10),
    }
    rng = np.random.default_rng(2024)
    for name, (score, exact) in shapes.items():
        found = [
            shrink(rng.random((1000, 22)), lambda u: np.ones(len(u), bool), score, 1.0, rng)[1]
            for _ in range(repeats)
        ]
        print(f"{name}: exact {exact:.2g}, estimate / exact {np.round(np.sort(found) / exact, 2)}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", choices=["sir", "stand-in", "volume", "abc", "abc-full"])
    parser.add_argument("n", type=int, nargs="?")
    study, n = vars(parser.parse_args()).values()
    if study == "sir":
        survival(sir, SIR_PRIOR, n or 200, 0.3, 0.2, waves=3)
    elif study == "stand-in":
        prior = HIVStandIn().prior
        survival(log_stand_in, prior, n or 6, 0.02, 0.01, points=1000, replicates=3)
    elif study == "abc":
        against_abc(n or 5, waves=6, points=1000, replicates=3)
    elif study == "abc-full":
        against_abc(n or 3, waves=9, points=1500, replicates=5)
    else:
        volumes(n or 8)
    print(f"{time.process_time():.0f} CPU-seconds")
