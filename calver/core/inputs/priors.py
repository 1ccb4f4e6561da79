"""Reading a prior, and asking whether parameter values were drawn from it."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
from scipy import stats

from calver.core.prior import Prior, to_uniform
from calver.core.validate import number

_EXAMPLE = "for example {'beta': scipy.stats.uniform(0, 1)}"
_FALSE_ALARMS = 1e-6
# SciPy's newer classes that have an older twin, which a saved file can name.
_TWINS = {
    "Normal": lambda p: stats.norm(p.mu, p.sigma),
    "StandardNormal": lambda p: stats.norm(),
    "Uniform": lambda p: stats.uniform(p.a, p.b - p.a),
    "Logistic": lambda p: stats.logistic(),
    "Binomial": lambda p: stats.binom(p.n, p.p),
}


def check_prior(prior: Any) -> Prior:
    """The prior with every entry as a frozen distribution. A number is a fixed parameter."""
    if not isinstance(prior, Mapping) or not prior:
        raise TypeError(f"prior must be a dict of name -> distribution, {_EXAMPLE}; got {prior!r}")
    return {name: _marginal(name, given) for name, given in prior.items()}


def departure(prior: Prior, theta: np.ndarray) -> str | None:
    """How `theta` is clearly unlike independent draws from the prior, if it is."""
    n, names, unit = len(theta), list(prior), to_uniform(prior, theta, np.random.default_rng(0))
    if n < 2:
        return None
    gaps = np.abs(np.sort(unit, axis=0) - (np.arange(n)[:, None] + 0.5) / n).max(axis=0)
    # The Dvoretzky-Kiefer-Wolfowitz bound.
    if gaps.max() > np.sqrt(np.log(2 * len(names) / _FALSE_ALARMS) / (2 * n)):
        return f"the distribution of {names[gaps.argmax()]} is not its prior"
    together = np.abs(np.triu(12 * (unit - 0.5).T @ (unit - 0.5) / n, 1))
    if together.max() * np.sqrt(n) > stats.norm.isf(_FALSE_ALARMS / len(names) ** 2):
        i, j = np.argwhere(together == together.max())[0]
        return f"{names[i]} and {names[j]} are correlated"
    return None


def _marginal(name: Any, given: Any) -> Any:
    marginal = given
    if isinstance(given, Real):
        marginal = stats.rv_discrete(values=([number(f"prior[{name!r}]", given)], [1.0]))()
    elif isinstance(given, stats.rv_continuous | stats.rv_discrete) and not given.numargs:
        # A table or a histogram has no arguments to give. `stats.norm` has, and lacks them.
        marginal = given() if hasattr(given, "xk") or hasattr(given, "_histogram") else given
    elif hasattr(given, "icdf") and not isinstance(given, type):
        twin = _TWINS.get(type(given).__name__) if "scipy" in type(given).__module__ else None
        marginal = twin(given) if twin else _as_frozen(given)
    family = getattr(marginal, "dist", None)
    if not isinstance(name, str) or not isinstance(family, stats.rv_continuous | stats.rv_discrete):
        raise TypeError(
            f"prior[{name!r}] must be a number or a frozen one-dimensional scipy.stats "
            f"distribution under a text name, {_EXAMPLE}; got {given!r}"
        )
    with np.errstate(invalid="ignore"):
        low, high = marginal.support()
    if np.ndim(low) or not low <= high:
        raise ValueError(
            f"prior[{name!r}] has invalid arguments {marginal.args or marginal.kwds or given}; "
            "give one number for each, and a scale above 0"
        )
    return marginal


def _as_frozen(variable: Any) -> Any:
    """One of SciPy's newer random variables, such as `stats.exp(stats.Normal())`."""
    if not hasattr(variable, "support") or not hasattr(variable, "logpdf"):
        return variable
    discrete = any(kind.__name__ == "DiscreteDistribution" for kind in type(variable).__mro__)
    members = {
        "_get_support": lambda _: variable.support(),
        "_pmf" if discrete else "_pdf": lambda _, x: (variable.pmf if discrete else variable.pdf)(
            x
        ),
        "_cdf": lambda _, x: variable.cdf(x),
        "_ppf": lambda _, q: variable.icdf(q),
        "_stats": lambda _: (variable.mean(), variable.variance(), None, None),
    }
    family = type("Wrapped", (stats.rv_discrete if discrete else stats.rv_continuous,), members)
    return family(name=type(variable).__name__)()
