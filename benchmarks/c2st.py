"""Score every sampler on three tasks of the sbibm benchmark (Lueckmann et al. 2021).

    python benchmarks/c2st.py FOLDER [--tasks ...] [--samplers ...] [--seeds ...]

FOLDER has a sub-folder for each task, with the `observation.csv` and
`reference_posterior_samples.csv` of its first observation, from github.com/sbi-benchmark/sbibm.
C2ST is a classifier's accuracy at telling a sampler's draws from the reference: 0.5 is perfect.
"""

import argparse
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from numba import njit
from scipy import stats
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import KFold, cross_val_score
from sklearn.neural_network import MLPClassifier

import calver

BUDGET, DRAWS = 100_000, 2000


@njit
def infected_share(beta, gamma):
    """I(t)/N at t = 0, 17, ..., 153, by Runge-Kutta steps of a day on log S and log I."""
    log_s, log_i, shares = np.log1p(-1e-6), np.log(1e-6), np.empty(10)
    for k in range(10):
        shares[k] = np.exp(log_i)
        for _ in range(17):
            ds = di = sum_s = sum_i = 0.0
            for lead, weight in ((0.0, 1.0), (0.5, 2.0), (0.5, 2.0), (1.0, 1.0)):
                s, i = np.exp(log_s + lead * ds), np.exp(min(log_i + lead * di, 0.0))
                ds, di = -beta * i, beta * s - gamma
                sum_s, sum_i = sum_s + weight * ds, sum_i + weight * di
            log_s, log_i = log_s + sum_s / 6, log_i + sum_i / 6
    return shares


def sir(theta, rng):
    return rng.binomial(1000, infected_share(theta[0], theta[1]).clip(0, 1))


def two_moons(theta, rng):
    angle, radius = rng.uniform(-np.pi / 2, np.pi / 2), rng.normal(0.1, 0.01)
    along, across = (theta[0] + theta[1]) / np.sqrt(2), (theta[1] - theta[0]) / np.sqrt(2)
    return radius * np.cos(angle) + 0.25 - abs(along), radius * np.sin(angle) + across


def gaussian_mixture(theta, rng):
    return theta + (1.0 if rng.random() < 0.5 else 0.1) * rng.standard_normal(2)


TASKS = {
    "sir": (sir, {"beta": stats.lognorm(0.5, scale=0.4), "gamma": stats.lognorm(0.2, scale=0.125)}),
    "two_moons": (two_moons, dict.fromkeys("ab", stats.uniform(-1, 2))),
    "gaussian_mixture": (gaussian_mixture, dict.fromkeys("ab", stats.uniform(-10, 20))),
}
SAMPLERS = {
    "smc": calver.SMCABC,
    "smc_union": partial(calver.SMCABC, distance="union"),
    "smc_unadjusted": partial(calver.SMCABC, adjust=False),
    "rejection": partial(calver.RejectionABC, keep=0.001),
    "rejection_adjusted": partial(calver.RejectionABC, adjust=True),
    "mcmc": calver.MCMCABC,
    "synthetic": calver.SyntheticLikelihood,
}


def c2st(reference, draws):
    """Five-fold accuracy of a network with two layers of 10 d units, on z-scored inputs."""
    x = (np.vstack([reference, draws]) - reference.mean(axis=0)) / reference.std(axis=0)
    labels = np.repeat([0, 1], [len(reference), len(draws)])
    network = MLPClassifier((10 * x.shape[1],) * 2, max_iter=10_000, random_state=1)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        return cross_val_score(network, x, labels, cv=KFold(5, shuffle=True, random_state=1)).mean()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--samplers", nargs="+", choices=SAMPLERS, default=list(SAMPLERS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[1])
    args = parser.parse_args()
    for task in args.tasks:
        observed = pd.read_csv(args.folder / task / "observation.csv").to_numpy()[0]
        reference = pd.read_csv(args.folder / task / "reference_posterior_samples.csv").to_numpy()
        for name in args.samplers:
            for seed in args.seeds:
                started = time.process_time()
                posterior = SAMPLERS[name](*TASKS[task], BUDGET)(observed, seed)
                seconds = time.process_time() - started
                score = c2st(reference[:DRAWS], posterior.sample(len(reference[:DRAWS]), seed))
                print(
                    f"{task:17} {name:19} seed {seed}  C2ST {score:.3f}  "
                    f"tolerance {posterior.info.get('tolerance', np.nan):<8.3g} "
                    f"ESS {posterior.effective_size().min():5.0f}  {seconds:4.1f} s",
                    flush=True,
                )


if __name__ == "__main__":
    main()
