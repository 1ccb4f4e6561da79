"""Effective sample size, fast enough to take for thousands of chains."""

import numpy as np
from scipy import fft


def effective_size(chains: np.ndarray) -> np.ndarray:
    """ESS of each parameter, from draws of shape (chains, draws, d).

    Geyer's (1992) initial monotone sequence. A parameter that never moves has an ESS of 1.
    """
    n_chains, n, d = chains.shape
    size = fft.next_fast_len(2 * n, real=True)
    ess = np.ones(d)
    for j in range(d):
        x = chains[:, :, j]
        if n < 2 or np.ptp(x) == 0:
            continue
        spectrum = fft.rfft(x - x.mean(), size)
        covariance = fft.irfft((spectrum.real**2 + spectrum.imag**2).sum(0), size)[: n - n % 2]
        pairs = (covariance / covariance[0]).reshape(-1, 2).sum(1)
        time = 2 * np.minimum.accumulate(pairs).clip(0).sum() - 1
        ess[j] = n_chains * n / max(time, 1.0)
    return ess
