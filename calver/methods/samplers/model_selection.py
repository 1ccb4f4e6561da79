"""Choosing between simulators by ABC-SMC."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from calver.compute.notices import warn
from calver.core.posterior import Posterior
from calver.core.seeds import Seed
from calver.core.validate import one_of, positive
from calver.methods.samplers.smc import SMCABC


@dataclass(eq=False)
class ModelSelection:
    """`posteriors` holds the parameters of each model whose probability is above 0.

    `info` is that of `SMCABC`, with `history_probabilities` in place of the particles,
    and the `failed_share` of each model's prior.
    """

    probabilities: pd.Series
    model_prior: pd.Series
    posteriors: dict[str, Posterior]
    simulations_used: int
    info: dict[str, Any] = field(repr=False)

    def bayes_factor(self, model: str, against: str) -> float:
        """Posterior odds over prior odds; inf or 0 if one of the two never matched."""
        support = self.probabilities / self.model_prior
        a, b = (support[one_of("model", name, list(support.index))] for name in (model, against))
        with np.errstate(divide="ignore", invalid="ignore"):
            return float(a / b)

    def __repr__(self) -> str:
        shares = ", ".join(f"{name} {p:.3f}" for name, p in self.probabilities.items())
        return (
            f"ModelSelection({shares}; {self.simulations_used:,} runs; {self.info['stop_reason']})"
        )


def select_model(
    models: Mapping[str, Any],
    data: ArrayLike,
    *,
    seed: Seed,
    model_prior: Mapping[str, float] | None = None,
    **settings: Any,
) -> ModelSelection:
    """The posterior probability of each model, given `data`.

    `models` maps a name to `(simulator, prior)`, or to a simulator with a `.prior`.
    `model_prior` maps the same names to positive weights, and is even by default.
    The other keywords are those of `SMCABC`; all models share the budget and the particles.

    A particle's weight is P(m) p(θ | m) / (q(m) Σⱼ wⱼ K(θ | θⱼ)), where q is the chance that model
    m is proposed, and the wⱼ of m's own particles sum to 1. Where runs fail, p(θ | m) is the prior
    conditioned on success, and up to a fifth of the budget goes to measuring that share.
    """
    if not isinstance(models, Mapping) or len(models) < 2:
        raise TypeError(
            f"models must be a dict of two or more, name -> (simulator, prior); got {models!r}"
        )
    if "region" in settings:
        raise TypeError("region= would change each model's evidence, so leave it out")
    names, chances = list(models), _model_prior(list(models), model_prior)
    first, *rivals = (SMCABC(*_pair(name, models[name]), **settings) for name in names)
    with first._running(data, seed, rivals) as runner:
        history, info = first._evolve(runner, chances)

    shares = np.array([np.bincount(g.particles.model, g.weights(), len(names)) for g in history])
    if (runner.success < 1).any():
        shares = shares / runner.success.clip(1e-300)
        shares /= shares.sum(axis=1, keepdims=True)
        failing = (f"{1 - p:.0%} for {name}" for name, p in zip(names, runner.success, strict=True))
        warn(
            f"some runs from the priors failed: {', '.join(failing)}. Each prior is taken as "
            "conditioned on success, so a model loses nothing by failing"
        )
    last, shared = history[-1], {key: info[key] for key in ("tolerance", "stop_reason")}
    posteriors = {
        names[model]: first._posterior(runner, last, model, shared)
        for model in np.flatnonzero(shares[-1]).tolist()
    }
    best = int(shares[-1].argmax())
    first._warn_if_loose(runner, last, posteriors[names[best]].draws, best)
    return ModelSelection(
        pd.Series(shares[-1], names, name="probability"),
        pd.Series(chances, names, name="prior"),
        posteriors,
        runner.used,
        info | {"history_probabilities": shares, "failed_share": 1 - runner.success},
    )


def _pair(name: str, model: Any) -> tuple[Any, Any]:
    if hasattr(model, "prior"):
        return model, model.prior
    if not isinstance(model, tuple | list) or len(model) != 2:
        raise TypeError(f"models[{name!r}] must be (simulator, prior), not {model!r}")
    return model[0], model[1]


def _model_prior(names: list[str], given: Any) -> np.ndarray:
    given = dict.fromkeys(names, 1) if given is None else given
    if not isinstance(given, Mapping | pd.Series) or set(given.keys()) != set(names):
        raise ValueError(f"model_prior must be a dict with a weight for each of {names}: {given!r}")
    weights = np.array([positive(f"model_prior[{name!r}]", given[name]) for name in names])
    return weights / weights.sum()
