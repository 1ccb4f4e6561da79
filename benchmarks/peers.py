"""Time ABC-SMC beside pyABC and Epydemix on the lecture's SIR example, on one core.

    pip install -r benchmarks/requirements-peers.txt
    python benchmarks/peers.py [--seeds 1 2 3] [--simulator compiled|numpy]

All three get the same Python function, called once a run, and the same prior, wMAPE distance,
particles and tolerances. Each uses its own default kernel. Plain rejection is the reference.
"""

import argparse
import logging
import time

import numpy as np
import pandas as pd
import pyabc
from epydemix.calibration import ABCSampler, wmape

import calver
from calver.models.compartments import SIR

MODEL, PARTICLES, TOLERANCES = SIR(), 1000, [1.0, 0.7, 0.5, 0.35, 0.25]
OBSERVED = MODEL([0.3], 0)


def compiled(theta, rng):
    return MODEL(theta, rng)


def plain_numpy(theta, rng):
    s, i, infectious = 990, 10, []
    for _ in range(100):
        infections = rng.binomial(s, -np.expm1(-theta[0] * i / 1000))
        s, i = s - infections, i + infections - rng.binomial(i, -np.expm1(-0.1))
        infectious.append(i)
    return np.array(infectious)


def with_calver(simulator, seed, particles):
    fit = calver.SMCABC(
        simulator, MODEL.prior, 10**6, distance="wmape", particles=particles, schedule=TOLERANCES
    )
    posterior = fit(OBSERVED, seed)
    return posterior.draws, posterior.weights


def with_pyabc(simulator, seed, particles):
    rng = np.random.default_rng(seed)
    np.random.seed(seed)  # noqa: NPY002 - pyABC draws from the global state
    abc = pyabc.ABCSMC(
        lambda parameters: {"data": simulator([parameters["beta"]], rng)},
        pyabc.Distribution(beta=pyabc.RV("uniform", *MODEL.prior["beta"].args)),
        lambda run, data: np.abs(run["data"] - data["data"]).sum() / data["data"].sum(),
        population_size=particles,
        eps=pyabc.ListEpsilon(TOLERANCES),
        sampler=pyabc.SingleCoreSampler(),
    )
    # Its fastest storage: a database in memory, without the simulated series.
    abc.new("sqlite://", {"data": OBSERVED}).stores_sum_stats = False
    return abc.run(max_nr_populations=len(TOLERANCES)).get_distribution()


def with_epydemix(simulator, seed, particles):
    result = ABCSampler(
        lambda parameters: {"data": simulator([parameters["beta"]], parameters["rng"])},
        MODEL.prior,
        {},
        OBSERVED,
        wmape,
        rng=seed,
    ).calibrate(
        num_particles=particles,
        num_generations=len(TOLERANCES),
        epsilon_schedule=TOLERANCES,
        verbose=False,
    )
    return result.get_posterior_distribution(), result.get_weights()


def measure(tool, simulator, seed, reference):
    calls = 0

    def counted(theta, rng):
        nonlocal calls
        calls += 1
        return simulator(theta, rng)

    started = time.process_time()
    draws, weights = tool(counted, seed, PARTICLES)
    seconds = time.process_time() - started
    posterior = calver.Posterior(["beta"], draws, weights=weights)
    gap = np.abs(posterior.cdf(reference.draws) - reference.cdf(reference.draws)).max()
    mean, sd = posterior.summary().loc["beta", ["mean", "sd"]]
    return {
        "CPU s": seconds,
        "runs": calls,
        "µs a run": 1e6 * seconds / calls,
        "mean": mean,
        "sd": sd,
        "CDF gap": gap,
    }


def main():
    simulators = {"compiled": compiled, "numpy": plain_numpy}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3])
    parser.add_argument("--simulator", choices=simulators, default="compiled")
    args = parser.parse_args()
    simulator = simulators[args.simulator]
    logging.getLogger("ABC").setLevel(logging.WARNING)

    fit = calver.RejectionABC(MODEL, MODEL.prior, 100_000, distance="wmape", tolerance=0.25)
    reference = fit(OBSERVED, seed=0)
    rng, started = np.random.default_rng(0), time.process_time()
    for theta in reference.draws[:2000]:
        simulator(theta, rng)
    print(f"{reference} by rejection; one run takes {500 * (time.process_time() - started):.0f} µs")

    tools = {"calver": with_calver, "pyABC": with_pyabc, "Epydemix": with_epydemix}
    for tool in tools.values():
        tool(simulator, 0, 20)  # imports and compilation are not timed
    rows = {
        (name, seed): measure(tool, simulator, seed, reference)
        for seed in args.seeds
        for name, tool in tools.items()
    }
    table = pd.DataFrame(rows).T.groupby(level=0, sort=False).mean()
    table["times slower"] = table["CPU s"] / table.loc["calver", "CPU s"]
    print(table.round(4).to_string())


if __name__ == "__main__":
    main()
