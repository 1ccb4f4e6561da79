"""Adaptive Metropolis (Haario et al. 2001) on method 1's likelihood, with the paper's schedule.

It is a random walk whose normal steps take their covariance from the chain so far, times 2.4² / d.
The loops are written out, since NumPy's calls would cost more than their arithmetic.
"""

import numpy as np

from calver.methods.likelihood.grid_density import Densities, corner_buffers, log_likelihood, nogil

ADAPT_EVERY = 100
RESCALE_ONLY = 5_000  # steps during which the proposal is only made wider or narrower
RESCALE_BY = 5.0


@nogil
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
    steps = len(normals)
    d = len(densities.shape)
    chain = np.empty((steps, d))
    index, weight = corner_buffers(densities)

    current = start.copy()
    proposed = start.copy()
    log_current = -np.inf
    accepted = 0

    factor = np.eye(d)  # Cholesky's, of the proposal's covariance
    mean = np.zeros(d)
    deviation = np.zeros(d)
    scatter = np.zeros((d, d))

    for step in range(steps):
        log_proposed = 0.0
        inside = True
        for j in range(d):
            proposed[j] = current[j]
            if step > 0:  # the first step only evaluates the start
                for i in range(j + 1):
                    proposed[j] += factor[j, i] * normals[step, i]
            inside = inside and 0 <= proposed[j] < 1
            if inside:
                log_proposed += log_prior[j, int(proposed[j] * log_prior.shape[1])]

        if inside:
            log_proposed += log_likelihood(densities, proposed, x, index, weight)
            if log_proposed >= log_current - exponentials[step]:
                log_current = log_proposed
                accepted += 1
                for j in range(d):
                    current[j] = proposed[j]

        for j in range(d):  # Welford's running covariance
            chain[step, j] = current[j]
            deviation[j] = current[j] - mean[j]
            mean[j] += deviation[j] / (step + 1)
            for i in range(j + 1):
                scatter[j, i] += deviation[j] * deviation[i] * step / (step + 1)

        if (step + 1) % ADAPT_EVERY == 0:
            if step + 1 >= RESCALE_ONLY:
                _cholesky(scatter, 2.4**2 / d / step, factor)
            elif accepted < 0.05 * ADAPT_EVERY:
                factor /= RESCALE_BY
            elif accepted > 0.95 * ADAPT_EVERY:
                factor *= RESCALE_BY
            accepted = 0
    return chain, log_current


@nogil
def _cholesky(lower: np.ndarray, scale: float, factor: np.ndarray) -> None:
    """Factor `scale` times a symmetric matrix. Unlike LAPACK's, it bears a chain that stuck."""
    for j in range(len(lower)):
        for i in range(j + 1):
            rest = scale * lower[j, i]
            for k in range(i):
                rest -= factor[j, k] * factor[i, k]
            factor[j, i] = rest / factor[i, i] if i < j else np.sqrt(max(rest, 1e-24))
