"""Score `NeuralFit` and `SMCABC` on seven tasks of the sbibm benchmark (Lueckmann et al. 2021).

    python benchmarks/c2st.py FOLDER [--tasks ...] [--methods ...] [--observations 1 2 3]

FOLDER is `sbibm/tasks` of github.com/sbi-benchmark/sbibm, which has the observations and reference
draws. C2ST is a classifier's accuracy at telling a method's draws from those: 0.5 is perfect.
Scores resume from the cache.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from sbibm_tasks import TASKS
from scipy import special
from scipy.spatial import distance
from sklearn.model_selection import KFold, cross_val_score
from sklearn.neural_network import MLPClassifier

import calver
from calver.compute.cache import default_folder, map_chunks
from calver.core.prior import bounds

RUNS, DRAWS, SEED = 10_000, 10_000, 1


def neural_fit(simulator, prior):
    fit = calver.NeuralFit(calver.simulate(simulator, prior, RUNS, seed=SEED), seed=SEED)
    return lambda data, seed: fit(data, seed).sample(DRAWS, seed)


def smoothed(posterior, seed):
    """As in the paper, particles get a KDE; the classifier would otherwise learn their repeats."""
    x, weights = posterior.draws, posterior.weights
    squares = distance.squareform(distance.pdist(x / x.std(axis=0), "sqeuclidean"))
    np.fill_diagonal(squares, np.inf)

    def left_out_score(width):
        logs = special.logsumexp(-squares / (2 * width**2), b=weights, axis=1)
        return weights @ logs - x.shape[1] * np.log(width)

    width = max(np.geomspace(0.005, 1, 40), key=left_out_score)
    noise = np.random.default_rng([seed, 1]).standard_normal((20 * DRAWS, x.shape[1]))
    return posterior.sample(len(noise), seed) + width * x.std(axis=0) * noise


def smc(simulator, prior):
    sampler, (low, high) = calver.SMCABC(simulator, prior, RUNS), bounds(prior)

    def fit(data, seed):
        draws = smoothed(sampler(data, seed), seed)
        return draws[np.all((low < draws) & (draws < high), axis=1)][:DRAWS]

    return fit


METHODS = {"NeuralFit": neural_fit, "SMCABC": smc}


def c2st(pair):
    """The paper's protocol: five folds, two layers of 10 d units, z-scores of the reference."""
    reference, draws = pair
    x = (np.vstack([reference, draws]) - reference.mean(axis=0)) / reference.std(axis=0, ddof=1)
    labels = np.repeat([0, 1], [len(reference), len(draws)])
    network = MLPClassifier((10 * x.shape[1],) * 2, max_iter=10_000, random_state=1)
    folds = KFold(5, shuffle=True, random_state=1)
    return {"scores": cross_val_score(network, x.astype(np.float32), labels, cv=folds)}


def score(fit, folder):
    observed = pd.read_csv(folder / "observation.csv").to_numpy()[0]
    reference = pd.read_csv(folder / "reference_posterior_samples.csv.bz2").to_numpy()
    with warnings.catch_warnings(record=True, action="always") as said:
        draws = fit(observed, SEED)
    (found,) = map_chunks(c2st, [(reference, draws)], cache=default_folder(), replay=False)
    return found["scores"].mean(), bool(said)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--observations", nargs="+", type=int, default=[1, 2, 3])
    args = parser.parse_args()
    for task in args.tasks:
        folders = [args.folder / task / f"files/num_observation_{k}" for k in args.observations]
        for name in args.methods:
            fit = METHODS[name](*TASKS[task])
            scores, warned = np.transpose([score(fit, folder) for folder in folders])
            print(
                f"{task:24} {name:10} C2ST {scores.mean():.3f} {scores.round(3)}, "
                f"{warned.sum():.0f} warned",
                flush=True,
            )


if __name__ == "__main__":
    main()
