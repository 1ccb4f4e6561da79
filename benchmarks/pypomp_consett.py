"""pypomp's particle filter on Consett, for particle_filter.py. It runs where pypomp is installed.

It reads the reports, parameters, particles and repeats as JSON, and prints its times as JSON. It
gets its best chance: single precision, and its own fast, approximate binomial sampler.
"""

import json
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pypomp
from jax.scipy.stats import nbinom
from pypomp.random import fast_binomial

POPULATION = 38_000


def rinit(theta_, key, covars, t0):
    return {"S": jnp.round(POPULATION * theta_["susceptible"]), "I": 1.0, "H": 0.0}


def rproc(X_, theta_, key, covars, t, dt):
    first, second = jax.random.split(key)
    force = theta_["beta"] * X_["I"] / POPULATION
    infected = fast_binomial(first, X_["S"], 1 - jnp.exp(-force * dt))
    recovered = fast_binomial(second, X_["I"], 1 - jnp.exp(-theta_["recovery"] * dt))
    return {"S": X_["S"] - infected, "I": X_["I"] + infected - recovered, "H": X_["H"] + recovered}


def dmeas(Y_, X_, theta_, covars, t):
    mean = jnp.maximum(theta_["reported"] * X_["H"], 1e-30)
    return nbinom.logpmf(Y_["reports"], 10, 10 / (10 + mean))


def main(reports, theta, particles, repeats):
    weeks = np.arange(1.0, len(reports) + 1)
    model = pypomp.Pomp(
        ys=pd.DataFrame({"reports": reports}, index=weeks),
        theta=pypomp.PompParameters(theta),
        statenames=["S", "I", "H"],
        t0=0.0,
        rinit=rinit,
        rproc=rproc,
        dmeas=dmeas,
        nstep=7,
        accumvars=("H",),
    )
    seconds = []
    logs = []
    for seed in range(repeats + 1):
        started = time.perf_counter()
        model.pfilter(J=particles, key=jax.random.key(seed))
        logs.append(float(np.ravel(model.results_history[-1].logLiks)[0]))
        seconds.append(time.perf_counter() - started)
    print(json.dumps({"seconds": seconds, "logs": logs}))


if __name__ == "__main__":
    main(**json.load(sys.stdin))
