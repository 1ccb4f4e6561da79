"""A problem whose ABC posterior is known at every tolerance, shared by the samplers' tests."""

import numpy as np
from scipy import stats
from scipy.special import ndtri

import calver
from calver.methods.samplers.engine.kernels import Mixture

PRIOR = {"x": stats.gamma(2, scale=0.5)}  # falls steeply where the data point
OBSERVED, NOISE = np.array([2.5]), 0.8
GRID = np.linspace(0, 10, 4001)
ABC = [calver.RejectionABC, calver.MCMCABC, calver.SMCABC]
SAMPLERS = [*ABC, calver.SyntheticLikelihood]


class Noisy:
    """theta plus normal noise, in batches, counting its runs."""

    def __init__(self, noise=NOISE):
        self.noise, self.runs = noise, 0

    def __call__(self, theta, rng):
        return self.batch(theta[None], rng.bit_generator.random_raw(1))[0]

    def batch(self, theta, seeds):
        self.runs += len(theta)
        odd = np.uint64(0x9E3779B97F4A7C15) ** np.arange(theta.shape[1], dtype=np.uint64)
        bits = (seeds[:, None] * odd) >> np.uint64(12)
        return theta + self.noise * ndtri((bits + 0.5) / 2.0**52)


def likelihood(x, tolerance=0.0, noise=NOISE, observed=OBSERVED[0]):
    run = stats.norm(x, noise)
    if tolerance == 0:
        return run.pdf(observed)
    return run.cdf(observed + tolerance) - run.cdf(observed - tolerance)


def exact_cdf(tolerance=0.0, noise=NOISE):
    mass = np.cumsum(PRIOR["x"].pdf(GRID) * likelihood(GRID, tolerance, noise))
    return mass / mass[-1]


def cdf_gap(posterior, exact):
    return np.abs(posterior.cdf(GRID[:, None])[:, 0] - exact).max()


def redraw_only_the_step(monkeypatch):
    """A planted fault: a proposal that leaves the prior keeps its model and its parent."""

    def draw_inside(mixture, tries, low, high, rng):
        parents = rng.choice(len(mixture.weights), tries, p=mixture.weights)
        points = np.full((tries, len(low)), np.nan)
        while (out := ~((points > low) & (points < high)).all(axis=1)).any():
            z = rng.normal(size=(out.sum(), len(low), 1))
            points[out] = (
                mixture.centres[parents[out]] + (mixture.factors[parents[out]] @ z)[..., 0]
            )
        return points

    monkeypatch.setattr(Mixture, "draw_inside", draw_inside)
