"""Estimating a smooth prior from draws."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from calver.compute.notices import warn
from calver.core.arrays import kish_size
from calver.core.inputs.data_sets import labels_of, listed
from calver.core.posterior import Posterior, SmoothPosterior
from calver.core.prior.marginals import Marginal
from calver.core.prior.mixture import NormalMixture
from calver.core.prior.transforms import PowerTransform

_MOST_DRAWS = 10_000
_DRAWS_PER_PARAMETER = 10
_FEW_DRAWS = 100
_MOST_COMPONENTS = 16
_PATIENCE = 3  # more components are tried until so many in a row have not helped
_NOTABLE_CORRELATION = 0.1
_NOTABLE_MASS = 0.001


def estimate(draws: object, bounds: Mapping[str, Any] | None) -> dict[str, Marginal]:
    """The entries of `Prior.from_draws`."""
    posterior = _as_posterior(draws)
    if np.ptp(posterior.weights):
        values = posterior.sample(_MOST_DRAWS, seed=0)
    else:
        values = np.random.default_rng(0).permutation(posterior.draws)[:_MOST_DRAWS]
    table = pd.DataFrame(values, columns=posterior.names)
    ends = _read_bounds(posterior, bounds)

    discrete = [name for name, x in table.items() if x.nunique() == 1 or not (x % 1).any()]
    entries = {name: _frequencies(table[name]) for name in discrete}
    continuous = table.drop(columns=discrete)
    effective = _effective_draws(posterior, continuous)
    _warn_of_lost_dependence(table, discrete, effective)

    if continuous.size:
        _require_a_density(continuous)
        mixture = _fit_mixture(continuous, ends, effective)
        entries.update(zip(continuous.columns, mixture.marginals(), strict=True))
    for name in continuous:
        if table[name].min() >= 0 and entries[name].cdf(0) > _NOTABLE_MASS:
            warn(
                f"no draw of {name} is negative, but {entries[name].cdf(0):.1%} of the smooth "
                f"prior is; if it cannot be, pass bounds={{{name!r}: (0, np.inf)}}"
            )
    return {name: entries[name] for name in posterior.names}


def _as_posterior(draws: Any) -> Posterior:
    if isinstance(draws, Posterior):
        return draws
    labels = labels_of(draws)
    if labels is None or labels.kind == "series":
        raise TypeError(
            "draws must be a Posterior, or a DataFrame whose columns have the parameters' names, "
            f"not {draws!r:.60}"
        )
    return Posterior(labels.names, draws)


def _read_bounds(posterior: Posterior, given: Mapping[str, Any] | None) -> pd.DataFrame:
    """A column for each parameter, with its low and high end."""
    ends = pd.DataFrame(dict.fromkeys(posterior.names, (-np.inf, np.inf)))
    if isinstance(posterior, SmoothPosterior):
        ends[:] = posterior.bounds
    for name, pair in (given or {}).items():
        if name not in posterior.names:
            raise ValueError(f"bounds names {name!r}, but the draws have {listed(posterior.names)}")
        if np.shape(pair) != (2,):
            raise TypeError(f"bounds[{name!r}] must be a pair (low, high), not {pair!r}")
        low = -np.inf if pair[0] is None else pair[0]
        high = np.inf if pair[1] is None else pair[1]
        values = posterior.draws[:, posterior.names.index(name)]
        if not low <= values.min() <= values.max() <= high:
            raise ValueError(
                f"the draws of {name} run from {values.min():g} to {values.max():g}, outside "
                f"its bounds {pair}; widen those, or drop the draws beyond them"
            )
        ends[name] = [float(low), float(high)]
    return ends


def _frequencies(values: pd.Series) -> Marginal:
    shares = values.value_counts(normalize=True)
    return stats.rv_discrete(values=(shares.index, shares))()


def _warn_of_lost_dependence(table: pd.DataFrame, discrete: list[str], effective: float) -> None:
    correlations = table.corr("spearman").abs()
    for name in discrete:
        others = correlations[name].drop(name)
        if others.max() > max(_NOTABLE_CORRELATION, 4 / np.sqrt(effective)):
            warn(
                f"{name} takes whole numbers, so its prior is a table of its own, and loses its "
                f"correlation of {others.max():.2f} with {others.idxmax()}. To keep that, add "
                "uniform noise on (-0.5, 0.5) to its draws, and round it in the simulator"
            )


def _effective_draws(posterior: Posterior, continuous: pd.DataFrame) -> float:
    """Repeats, from resampling or a Markov chain, must not be taken for narrow modes."""
    effective = kish_size(posterior.weights)
    if continuous.size:
        effective = min(effective, len(continuous.drop_duplicates()))
    needed = _DRAWS_PER_PARAMETER * (continuous.shape[1] + 1)
    if round(effective) < needed:
        raise ValueError(
            f"the draws are worth {effective:.0f} different ones; a prior for these parameters "
            f"needs {needed} at the very least, and some thousands to be accurate"
        )
    if effective < _FEW_DRAWS:
        warn(f"the draws are worth only {effective:.0f} different ones, so the prior is rough")
    return effective


def _require_a_density(table: pd.DataFrame) -> None:
    variances, axes = np.linalg.eigh(table.corr())
    if variances[0] < 1e-5:  # shares may have been rounded
        tied = list(table.columns[np.abs(axes[:, 0]) > 0.01])
        raise ValueError(
            f"{listed(tied)} are tied by a sum, so they have no joint density. Drop the "
            f"column {tied[-1]}, work it out in the simulator, and return NaN if it is out of range"
        )


def _off_the_bounds(x: pd.Series, low: float, high: float) -> pd.Series:
    """A rounded draw may lie on a bound, where it has no log. It stands for some just inside."""
    inside = x[(x > low) & (x < high)]
    for bound, nearest in ((low, inside.min()), (high, inside.max())):
        x = x.mask(x == bound, 0.75 * bound + 0.25 * nearest)
    return x


def _fit_mixture(table: pd.DataFrame, ends: pd.DataFrame, effective: float) -> NormalMixture:
    """By maximum likelihood, with the number of components that has the lowest BIC."""
    from sklearn.mixture import GaussianMixture  # slow to import

    table = table.apply(lambda x: _off_the_bounds(x, *ends[x.name]))
    transforms = {name: PowerTransform.fit(x.to_numpy(), *ends[name]) for name, x in table.items()}
    y = np.column_stack([transforms[name].forward(x.to_numpy()) for name, x in table.items()])
    d = y.shape[1]
    # Whitening keeps the floor on the variances from blurring a narrow ridge.
    centre = y.mean(axis=0)
    factor = np.linalg.cholesky(np.atleast_2d(np.cov(y.T)))
    whitened = np.linalg.solve(factor, (y - centre).T).T

    fits, bics = [], []
    for components in range(1, min(_MOST_COMPONENTS, int(effective) // (5 * d)) + 1):
        fit = GaussianMixture(components, tol=3e-4, max_iter=500, random_state=0).fit(whitened)
        free_numbers = components * (d + 1) * (d + 2) / 2
        fits.append(fit)
        bics.append(free_numbers * np.log(effective) - 2 * effective * fit.score(whitened))
        if components > np.argmin(bics) + _PATIENCE:
            break
    best = fits[np.argmin(bics)]
    means = centre + best.means_ @ factor.T
    covariances = factor @ best.covariances_ @ factor.T
    return NormalMixture(best.weights_, means, covariances, np.array(list(transforms.values())))
