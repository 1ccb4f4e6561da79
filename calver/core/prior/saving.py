"""A prior as JSON values, and back. No code is stored, and none is run."""

import ast
import operator
import re
from dataclasses import asdict
from typing import Any

import numpy as np
from scipy import stats

from calver.core import distributions
from calver.core.prior.joints import Dirichlet, MultivariateT
from calver.core.prior.marginals import Family, Marginal, frozen
from calver.core.prior.mixture import NormalMixture
from calver.core.prior.prior import Prior

Json = dict[str, Any]

_JOINTS = {"t": MultivariateT, "dirichlet": Dirichlet, "mixture": NormalMixture}
_OPERATORS = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
}
_FUNCTIONS = {"truncate", "exp", "log", "abs", "order_statistic"}
_CLASSES = {"Mixture", "Normal", "Uniform", "Logistic", "Binomial"}
# What `make_distribution` calls the common families, where that is not their own name.
_FAMILY_NAMES = {
    "ChiSquared": "chi2",
    "Exponential": "expon",
    "HalfNormal": "halfnorm",
    "InverseGamma": "invgamma",
    "LogNormal": "lognorm",
    "NegativeBinomial": "nbinom",
    "StandardNormal": "norm",
    "StudentT": "t",
    "Weibull": "weibull_min",
}


def to_json(prior: Prior) -> Json:
    """The part of a file's header that holds the prior; docs/formats.md describes it."""
    joints = list(dict.fromkeys(p.joint for p in prior.values() if hasattr(p, "joint")))
    entries = []
    for name, marginal in prior.items():
        if hasattr(marginal, "joint"):
            entry = {"joint": joints.index(marginal.joint), "position": marginal.position}
        else:
            entry = _marginal_to_json(name, marginal)
        entries.append({"name": name} | entry)

    families = {kind: family for family, kind in _JOINTS.items()}
    stored = [{"family": families[type(j)], "kwds": asdict(j)} for j in joints]
    return {"prior": entries, "joints": stored}


def from_json(header: Json) -> Prior:
    """The inverse of `to_json`."""
    joints = []
    for stored in header["joints"]:
        arrays = {key: np.array(values, float)[()] for key, values in stored["kwds"].items()}
        joints.append(_JOINTS[stored["family"]](**arrays).marginals())

    entries = {}
    for entry in header["prior"]:
        if "joint" in entry:
            entries[entry["name"]] = joints[entry["joint"]][entry["position"]]
        else:
            entries[entry["name"]] = _marginal_from_json(entry)
    return Prior(entries)


def _marginal_to_json(name: str, marginal: Marginal) -> Json:
    family = marginal.dist
    entry = {"family": family.name, "args": marginal.args, "kwds": marginal.kwds}
    if hasattr(marginal, "variable"):
        with np.printoptions(floatmode="unique", threshold=10**6):
            text = re.sub(r"np\.\w+\((.*?)\)", r"\1", repr(marginal.variable))
        entry |= {"family": "expression", "text": text}
    elif hasattr(family, "xk"):
        entry |= {"family": "table", "values": [family.xk, family.pk]}
    elif isinstance(family, stats.rv_histogram):
        edges = np.asarray(vars(family)["_histogram"][1], float)  # SciPy has no public way
        masses = np.diff(family.cdf(edges))
        entry |= {"family": "histogram", "values": [masses, edges]}

    if not _reads_back(entry, marginal):
        raise ValueError(
            f"prior[{name!r}] cannot be stored: use a distribution that scipy.stats names, or "
            "one made by Prior.from_draws"
        )
    return entry


def _reads_back(entry: Json, marginal: Marginal) -> bool:
    """A user's own class may bear the name of one of SciPy's."""
    levels = np.linspace(0.001, 0.999, 12)
    try:
        return np.allclose(
            _marginal_from_json(entry).ppf(levels), marginal.ppf(levels), 1e-9, 1e-12
        )
    except (TypeError, ValueError):
        return False


def _marginal_from_json(entry: Json) -> Marginal:
    if entry["family"] == "expression":
        try:
            return frozen(_evaluate(ast.parse(entry["text"], mode="eval").body))
        except (ArithmeticError, RecursionError, SyntaxError) as error:
            raise ValueError(f"cannot read the distribution {entry['text']!r:.80}") from error
    if entry["family"] == "table":
        family = stats.rv_discrete(values=tuple(entry["values"]))
    elif entry["family"] == "histogram":
        family = stats.rv_histogram(entry["values"], density=False)
    else:
        family = _family(entry["family"])
    return family(*entry["args"], **entry["kwds"])


def _family(name: str) -> Family:
    family = getattr(stats, name, None) or getattr(distributions, name, None)
    if not isinstance(family, Family):
        raise ValueError(f"scipy.stats has no distribution {name!r}")
    return family


def _evaluate(node: ast.expr) -> Any:
    """Rebuild a random variable from its `repr`, allowing only arithmetic and distributions."""
    match node:
        case ast.Constant(int(value) | float(value)):
            return float(value)
        case ast.Name("inf"):
            return np.inf
        case ast.UnaryOp(ast.USub(), operand):
            return -_evaluate(operand)
        case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](_evaluate(left), _evaluate(right))
        case ast.List(items) | ast.Call(ast.Name("array"), [ast.List(items)]):
            return [_evaluate(item) for item in items]
        case ast.Call(ast.Name(name), arguments, keywords):
            if name in _FUNCTIONS | _CLASSES:
                function = getattr(stats, name)
            else:
                function = stats.make_distribution(_family(_FAMILY_NAMES.get(name, name.lower())))
            named = {str(keyword.arg): _evaluate(keyword.value) for keyword in keywords}
            return function(*map(_evaluate, arguments), **named)
    raise ValueError(f"{ast.unparse(node)!r:.80} is no part of a distribution")
