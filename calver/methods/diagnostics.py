"""Signs, read from a fit itself, that it is not near the exact posterior. Each one warns."""

import numpy as np

from calver.compute.notices import CalverWarning, warn
from calver.core.arrays import subsample
from calver.core.posterior import Posterior
from calver.core.prior.transforms import rank_scores
from calver.methods.whitening import standardised, whitened

_MOST_DRAWS = 1000
_FEWEST_EFFECTIVE = 40  # with fewer, a CDF is often 0.2 off by chance alone
_FEWEST_IN_CHAINS = 80  # a short chain overrates its own worth
_R_HAT_ALARM = 1.3  # many short chains can be above the usual 1.1 and, pooled, still be right
_WIDTH_ALARM = 1.3
_SHIFT_ALARM = 0.4


class ConvergenceWarning(CalverWarning):
    """The chains of a fit disagree, or its draws are worth too few independent ones."""


class LooseMatchWarning(CalverWarning):
    """The runs behind a posterior are too unlike the data for it to be near the exact one."""


class FarFromSimulations(CalverWarning):
    """The data are unlike every simulation, so the posterior says little."""


def warn_if_few(posterior: Posterior, advice: str = "raise the budget") -> None:
    """Warn if the chains disagree, or if the draws are worth few independent ones."""
    chains = posterior.chains
    varying = np.ptp(posterior.draws, axis=0) > 0
    if chains is not None and min(chains.shape[:2]) > 1:
        within = chains.var(axis=1).mean(axis=0)
        between = chains.mean(axis=1).var(axis=0, ddof=1)
        apart = varying & (between > (_R_HAT_ALARM**2 - 1) * within)
        if apart.any():
            warn(
                f"the chains disagree about {posterior.names[apart.argmax()]}. It may have several "
                "modes, whose shares the chains cannot find; use SMCABC, or run for longer",
                ConvergenceWarning,
            )
            return

    fewest = _FEWEST_EFFECTIVE if chains is None else _FEWEST_IN_CHAINS
    if posterior.effective_size()[varying].min(initial=np.inf) < fewest:
        warn(
            f"the draws are worth fewer than {fewest} independent ones, so the "
            f"posterior is noisy; {advice}",
            ConvergenceWarning,
        )


def warn_if_loose(theta: np.ndarray, offsets: np.ndarray, weights: np.ndarray, advice: str) -> None:
    """Warn if the `looseness` of an ABC posterior is more than slight."""
    width, shift = looseness(theta, offsets, weights)
    if width > _WIDTH_ALARM or shift > _SHIFT_ALARM:
        warn(
            "the runs that were kept still differ from the data in ways that depend on the "
            f"parameters, so the posterior is too wide or off centre; {advice}",
            LooseMatchWarning,
        )


def looseness(theta: np.ndarray, offsets: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """About how many times too wide an ABC posterior is, and how many sd it is off centre.

    `offsets` are the kept runs' summaries less the data's. Had the runs matched exactly, these
    would say nothing about theta. If they correlate at r with some function of theta, knowing them
    would narrow it by sqrt(1 - r²). The best such pair is found on each half of the draws, and its
    correlation is measured on the other.
    """
    theta = subsample(theta, _MOST_DRAWS)
    offsets = subsample(offsets, _MOST_DRAWS)
    weights = subsample(weights, _MOST_DRAWS)
    weights = weights / weights.sum()
    ess = 1 / np.sum(weights**2)
    if ess < 20:
        return 1.0, 0.0

    # Normal scores tame heavy tails. A last row, of no weight, stands for the data.
    scores = rank_scores(np.vstack([offsets, 0 * offsets[0]]))
    weights = np.append(weights, 0)
    y = whitened(scores, weights, most=int(ess / 8))

    # The functions of theta are linear or quadratic.
    x = whitened(np.vstack([theta, theta[0]]), weights)
    d = x.shape[1]
    first, second = np.triu_indices(d) if d <= 3 else np.diag_indices(d)
    x = np.hstack([x, x[:, first] * x[:, second]])

    r, data_score = _canonical_correlation(x, y, weights)
    if r < 3 / np.sqrt(ess):
        return 1.0, 0.0
    width = 1 / np.sqrt(max(1 - r**2, 1e-12))
    return float(width), float(r * data_score * width)


def _canonical_correlation(x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The largest one, cross-validated, and how many sd the last row of y is along its axis."""
    found = []
    for half in (0, 1):
        fitted = weights * (np.arange(len(x)) % 2 == half)
        held_out = weights - fitted
        a = whitened(x, fitted)
        b = whitened(y, fitted)
        if a.size and b.size:
            left, _, right = np.linalg.svd((a.T * fitted) @ b, full_matrices=False)
            u = standardised(a @ left[:, 0], held_out)
            v = standardised(b @ right[0], held_out)
            found.append((held_out @ (u * v) / held_out.sum(), abs(v[-1])))
    return np.mean(found, axis=0) if found else np.zeros(2)
