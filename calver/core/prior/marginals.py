"""One parameter's distribution, in whatever form it is given, as a frozen SciPy distribution."""

from numbers import Real
from typing import Any

import numpy as np
from scipy import stats
from scipy.stats.distributions import rv_frozen as Marginal

from calver.core.validate import number

EXAMPLE = "for example {'beta': scipy.stats.uniform(0, 1)}"
Family = stats.rv_continuous | stats.rv_discrete

# SciPy's newer classes that have an older equivalent, which is quicker.
_EQUIVALENTS = {
    "Normal": lambda p: stats.norm(p.mu, p.sigma),
    "StandardNormal": lambda p: stats.norm(),
    "Uniform": lambda p: stats.uniform(p.a, p.b - p.a),
    "Logistic": lambda p: stats.logistic(),
    "Binomial": lambda p: stats.binom(p.n, p.p),
}


def as_marginal(name: object, given: Any) -> Marginal:
    """The entry `name` of a prior. A number is a distribution with one value."""
    marginal = given
    if isinstance(given, Real):
        marginal = stats.rv_discrete(values=([number(f"prior[{name!r}]", given)], [1.0]))()
    elif isinstance(given, stats.rv_histogram) or hasattr(given, "xk"):
        marginal = given()  # a histogram or a table has no arguments that could be lacking
    elif _is_random_variable(given):
        equivalent = _EQUIVALENTS.get(type(given).__name__)
        from_scipy = type(given).__module__.startswith("scipy")
        marginal = equivalent(given) if equivalent and from_scipy else frozen(given)

    if not isinstance(name, str) or not isinstance(getattr(marginal, "dist", None), Family):
        raise TypeError(
            f"prior[{name!r}] must be a number or a frozen one-dimensional scipy.stats "
            f"distribution under a text name, {EXAMPLE}; got {given!r}. A joint distribution "
            "goes under a tuple of names"
        )
    with np.errstate(invalid="ignore"):
        low, high = marginal.support()
    if np.ndim(low) or not low <= high:
        raise ValueError(
            f"prior[{name!r}] has invalid arguments {marginal.args or marginal.kwds or given}; "
            "give one number for each, and a scale above 0"
        )
    return marginal


class _Adapter:
    """Lets a `variable` in SciPy's newer style answer for a family in the older."""

    variable: Any

    def freeze(self, *args: float, **kwds: float) -> Marginal:
        """SciPy freezes a copy of the family, which lacks the variable."""
        marginal = super().freeze(*args, **kwds)  # type: ignore[misc]
        marginal.dist.variable = self.variable
        marginal.variable = self.variable  # for saved files and the cache's keys
        return marginal

    def _cdf(self, x: np.ndarray) -> np.ndarray:
        return self.variable.cdf(x)

    def _ppf(self, q: np.ndarray) -> np.ndarray:
        return self.variable.icdf(q)

    def _stats(self) -> tuple[float, float, None, None]:
        return self.variable.mean(), self.variable.variance(), None, None


class _Continuous(_Adapter, stats.rv_continuous):
    def _pdf(self, x: np.ndarray) -> np.ndarray:
        return self.variable.pdf(x)


class _Discrete(_Adapter, stats.rv_discrete):
    def _pmf(self, x: np.ndarray) -> np.ndarray:
        return self.variable.pmf(x)


def frozen(variable: Any) -> Marginal:
    """A random variable in SciPy's newer style, such as `stats.truncate(...)`, in the older."""
    discrete = any(kind.__name__ == "DiscreteDistribution" for kind in type(variable).__mro__)
    low, high = variable.support()
    kind = _Discrete if discrete else _Continuous
    family = kind(a=low, b=high, name=type(variable).__name__)
    family.variable = variable
    return family()


def in_words(marginal: Marginal) -> str:
    """About as it would be typed."""
    if hasattr(marginal, "variable"):
        return " ".join(str(marginal.variable).split())
    if hasattr(marginal.dist, "xk"):
        values = marginal.dist.xk
        return f"{values[0]:g}" if len(values) == 1 else f"a table of {len(values)} values"
    if isinstance(marginal.dist, stats.rv_histogram):
        return "a histogram"
    arguments = [*map(str, marginal.args), *(f"{k}={v}" for k, v in marginal.kwds.items())]
    return f"{marginal.dist.name}({', '.join(arguments)})"


def _is_random_variable(given: object) -> bool:
    return not isinstance(given, type) and all(
        hasattr(given, method) for method in ("icdf", "support", "logpdf")
    )
