"""Effective sample size (ESS), fast enough to take for thousands of chains.

N draws of a Markov chain are worth N / tau independent ones, where tau = 1 + 2 sum_k rho_k adds
up the autocorrelations at lags k = 1, 2, ... The far lags are mostly noise. So, after Geyer (1992),
lags are added in pairs, no pair may exceed the one before, and the sum stops at a negative pair.
"""

import numpy as np
from scipy import fft

_DIRECT_LAGS = 200


def effective_size(chains: np.ndarray) -> np.ndarray:
    """ESS of each parameter, from draws of shape (chains, draws, d).

    Geyer's (1992) initial monotone sequence. A parameter that never moves has an ESS of 1.
    """
    n_chains, n, d = chains.shape
    ess = np.ones(d)
    for j in range(d):
        x = chains[:, :, j]
        if n < 2 or np.ptp(x) == 0:
            continue
        covariance = _autocovariance(x - x.mean())
        pairs = (covariance / covariance[0]).reshape(-1, 2).sum(1)
        tau = 2 * np.minimum.accumulate(pairs).clip(0).sum() - 1
        ess[j] = n_chains * n / max(tau, 1.0)
    return ess


def _autocovariance(x: np.ndarray) -> np.ndarray:
    """Pairs of lags, at least up to the first whose sum is not positive. No later one counts."""
    n = x.shape[1]
    if n > 50 * _DIRECT_LAGS:  # a long chain needs few of its lags
        found = []
        for lag in range(_DIRECT_LAGS):
            found.append(np.vecdot(x[:, lag:], x[:, : n - lag]).sum())
            if lag % 2 and found[-1] + found[-2] <= 0:
                return np.array(found)

    size = fft.next_fast_len(2 * n, real=True)
    spectrum = fft.rfft(x, size)
    return fft.irfft((spectrum.real**2 + spectrum.imag**2).sum(0), size)[: n - n % 2]
