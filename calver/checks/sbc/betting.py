"""A test of uniform ranks that may be looked at after every fit (an e-process).

A gambler spreads one unit over many guesses at what is wrong, and stakes each share on the ranks
that its guess makes likely. If the ranks are uniform the game is fair, so the chance that the
total ever reaches 1 / p is at most p (Ville's inequality; Ramdas et al. 2023).
"""

from itertools import product

import numpy as np
from scipy import special

SHARE_OF_ALPHA = 0.2  # the rest is kept for the full set of tests at the end

_FEWEST_FITS = 15  # fewer can prove that something is wrong, but cannot tell what
_CELLS = 40
# A guess is a normal posterior with this bias, in sd of the errors, and this width.
_BIASES = (-2, -1, -0.5, -0.25, 0, 0.25, 0.5, 1, 2)
_WIDTHS = (0.25, 0.4, 0.55, 0.7, 0.85, 1, 1.2, 1.5, 2, 3)
_UNSTAKED = 0.02  # so that one stray rank cannot ruin a guess


def _log_payoffs() -> np.ndarray:
    """Shape (cells, guesses): how much likelier a guess makes each cell than uniform ranks do."""
    guesses = [guess for guess in product(_BIASES, _WIDTHS) if guess != (0, 1)]
    bias, width = np.array(guesses).T
    edges = special.ndtri(np.linspace(0, 1, _CELLS + 1))[:, None]
    chances = np.diff(special.ndtr(edges * width + bias), axis=0)
    return np.log(_UNSTAKED + (1 - _UNSTAKED) * _CELLS * chances)


LOG_PAYOFFS = _log_payoffs()


class Bets:
    """A gambler for each test quantity."""

    def __init__(self, alpha: float) -> None:
        self._level = SHARE_OF_ALPHA * alpha
        self._settled = 0
        self._log_wealth = np.zeros((1, LOG_PAYOFFS.shape[1]))

    def settle(self, ranks: np.ndarray) -> None:
        """Take one fit's ranks, one for each quantity."""
        cells = np.minimum((ranks * _CELLS).astype(int), _CELLS - 1)
        self._log_wealth = self._log_wealth + LOG_PAYOFFS[cells]
        self._settled += 1

    @property
    def p_values(self) -> np.ndarray:
        """One over each gambler's wealth: valid whenever, and for whatever reason, play stops."""
        mean = special.logsumexp(self._log_wealth, axis=1) - np.log(LOG_PAYOFFS.shape[1])
        return np.exp(-np.maximum(mean, 0))

    @property
    def won(self) -> bool:
        """Whether some gambler's wealth rejects uniform ranks, allowing for how many play."""
        certain = self.p_values.min() * len(self._log_wealth) <= self._level
        return bool(certain) and self._settled >= _FEWEST_FITS
