"""Adaptive Metropolis (Haario et al. 2001) on method 1's likelihood, with the paper's schedule."""

import numpy as np

from calver.methods.likelihood.grid_density import Densities, corner_space, log_likelihood, outer

ADAPT_EVERY = 100
RESCALE_ONLY = 5_000  # steps during which the proposal is only made wider or narrower
RESCALE_BY = 5.0


@outer
def run_chain(
    densities: Densities,
    x: np.ndarray,
    log_prior: np.ndarray,
    start: np.ndarray,
    normals: np.ndarray,
    exponentials: np.ndarray,
) -> tuple[np.ndarray, float]:
    """A chain in [0, 1]^d, one step for each row of `normals`, and its last log density.

    `log_prior[j]` holds parameter j's log density on equal slices of [0, 1].
    """
    steps, d = len(normals), len(densities.shape)
    chain, here, tried = np.empty((steps, d)), start.copy(), start.copy()
    factor, mean, scatter = np.eye(d), np.zeros(d), np.zeros((d, d))
    index, weight = corner_space(densities)
    log_here, accepted = -np.inf, 0
    for step in range(steps):
        log_tried, inside = 0.0, True
        for j in range(d):
            tried[j] = here[j]
            for i in range(j + 1 if step else 0):
                tried[j] += factor[j, i] * normals[step, i]
            inside = inside and 0 <= tried[j] < 1
            if inside:
                log_tried += log_prior[j, int(tried[j] * log_prior.shape[1])]
        if inside:
            log_tried += log_likelihood(densities, tried, x, index, weight)
            if log_tried >= log_here - exponentials[step]:
                log_here, accepted = log_tried, accepted + 1
                for j in range(d):
                    here[j] = tried[j]

        for j in range(d):  # Welford's running covariance
            chain[step, j], tried[j] = here[j], here[j] - mean[j]
            mean[j] += tried[j] / (step + 1)
            for i in range(j + 1):
                scatter[j, i] += tried[j] * tried[i] * step / (step + 1)
        if (step + 1) % ADAPT_EVERY == 0:
            if step + 1 >= RESCALE_ONLY:
                _cholesky(scatter, 2.4**2 / d / step, factor)
            elif accepted < 0.05 * ADAPT_EVERY:
                factor /= RESCALE_BY
            elif accepted > 0.95 * ADAPT_EVERY:
                factor *= RESCALE_BY
            accepted = 0
    return chain, log_here


@outer
def _cholesky(lower: np.ndarray, scale: float, factor: np.ndarray) -> None:
    """Factor `scale` times a symmetric matrix. Unlike LAPACK's, it bears a chain that stuck."""
    for j in range(len(lower)):
        for i in range(j + 1):
            rest = scale * lower[j, i]
            for k in range(i):
                rest -= factor[j, k] * factor[i, k]
            factor[j, i] = rest / factor[i, i] if i < j else np.sqrt(max(rest, 1e-24))
