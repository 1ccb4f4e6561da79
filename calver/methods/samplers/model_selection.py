"""Choosing between simulators by ABC-SMC.

A particle holds a model m as well as its parameters θ. Its weight is

    P(m) p(θ | m) / (q(m) Σⱼ wⱼ K(θ | θⱼ))

where q(m) is the chance that model m is proposed, and the wⱼ of m's own particles sum to 1. A
model's posterior probability is the total weight of its particles.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from calver.compute.notices import warn
from calver.core.inputs.simulators import Simulator
from calver.core.posterior import Posterior
from calver.core.prior import PriorLike
from calver.core.seeds import Seed
from calver.core.validate import one_of, positive
from calver.methods.samplers.engine.reporting import check_match, posterior_of
from calver.methods.samplers.smc import SMCABC, run_generations

Model = Simulator | tuple[Simulator, PriorLike]


@dataclass(eq=False)
class ModelSelection:
    """What `select_model` returns: each model's probability, and its parameters.

    Attributes
    ----------
    probabilities : Series
        The posterior probability of each model, by name.
    model_prior : Series
        The prior probability of each.
    posteriors : dict of Posterior
        The parameters of each model whose probability is above 0.
    simulations_used : int
        The runs of all models together.
    info : dict
        That of `SMCABC`, with `history_probabilities` in place of the particles, and the
        `failed_share` of each model's prior.
    """

    probabilities: pd.Series
    model_prior: pd.Series
    posteriors: dict[str, Posterior]
    simulations_used: int
    info: dict[str, Any]

    def bayes_factor(self, model: str, against: str) -> float:
        """How many times better one model predicted the data than another.

        Parameters
        ----------
        model, against : str
            The two models' names.

        Returns
        -------
        float
            Posterior odds over prior odds; inf or 0 if one of the two never matched.
        """
        evidence = self.probabilities / self.model_prior
        for name in (model, against):
            one_of("model", name, evidence.index)
        with np.errstate(divide="ignore", invalid="ignore"):
            return float(evidence[model] / evidence[against])

    def __repr__(self) -> str:
        shares = ", ".join(f"{name} {p:.3f}" for name, p in self.probabilities.items())
        return (
            f"ModelSelection({shares}; {self.simulations_used:,} runs; {self.info['stop_reason']})"
        )


def select_model(
    models: Mapping[str, Model],
    data: ArrayLike,
    *,
    seed: Seed,
    model_prior: Mapping[str, float] | None = None,
    **settings: Any,
) -> ModelSelection:
    """The posterior probability of each model, given `data`.

    All models share one run of ABC-SMC, with its budget and its particles. Where runs fail, a
    model's prior is conditioned on success, and up to a fifth of the budget goes to measuring that
    share.

    Parameters
    ----------
    models : dict
        Two or more names, each with `(simulator, prior)` or a simulator that has a `.prior`.
    data : array_like, DataFrame or dict
        The observed data, in the form of one run of any of the models.
    seed : int or numpy.random.Generator
        The same seed gives the same result, on any workers.
    model_prior : dict, optional
        A positive weight under each of the names. They are even by default.
    **settings
        `budget` and the keywords of `SMCABC`, except `region`.

    Returns
    -------
    ModelSelection
        The probabilities, Bayes factors and each model's posterior.

    Examples
    --------
    >>> import calver
    >>> from scipy import stats
    >>> def total(theta, rng):
    ...     return rng.poisson(7 * theta)
    >>> rare = (total, {"rate": stats.uniform(0, 8)})
    >>> common = (total, {"rate": stats.uniform(8, 8)})
    >>> choice = calver.select_model({"rare": rare, "common": common}, [70], seed=1, budget=3000)
    >>> choice.probabilities.idxmax(), choice.bayes_factor("common", "rare") > 5
    ('common', True)
    """
    if not isinstance(models, Mapping) or len(models) < 2:
        raise TypeError(
            f"models must be a dict of two or more, name -> (simulator, prior); got {models!r}"
        )
    if "region" in settings:
        raise TypeError("region= would change each model's evidence, so leave it out")
    names = list(models)
    chances = _model_prior(names, model_prior)
    samplers = [SMCABC(*_pair(name, models[name]), **settings) for name in names]
    runner, history, info = run_generations(samplers, data, seed, chances)

    shares = np.array([np.bincount(g.particles.model, g.weights(), len(names)) for g in history])
    if (runner.success < 1).any():
        shares = shares / runner.success.clip(1e-300)
        shares /= shares.sum(axis=1, keepdims=True)
        failing = (f"{1 - p:.0%} for {name}" for name, p in zip(names, runner.success, strict=True))
        warn(
            f"some runs from the priors failed: {', '.join(failing)}. Each prior is taken as "
            "conditioned on success, so a model loses nothing by failing"
        )

    shared = {key: info[key] for key in ("tolerance", "stop_reason")}
    posteriors = {
        name: posterior_of(runner, history[-1], shared, samplers[0].adjust, model)
        for model, name in enumerate(names)
        if shares[-1, model]
    }
    best = shares[-1].argmax()
    check_match(runner, history[-1], posteriors[names[best]].draws, best)
    return ModelSelection(
        pd.Series(shares[-1], names, name="probability"),
        pd.Series(chances, names, name="prior"),
        posteriors,
        runner.used,
        info | {"history_probabilities": shares, "failed_share": 1 - runner.success},
    )


def _pair(name: str, model: Model) -> tuple[Simulator, PriorLike]:
    if callable(model) and hasattr(model, "prior"):
        return model, model.prior
    if not isinstance(model, tuple | list) or len(model) != 2:
        raise TypeError(f"models[{name!r}] must be (simulator, prior), not {model!r}")
    return model


def _model_prior(names: list[str], given: Mapping[str, float] | None) -> np.ndarray:
    given = dict.fromkeys(names, 1) if given is None else given
    if not isinstance(given, Mapping | pd.Series) or set(given.keys()) != set(names):
        raise ValueError(f"model_prior must be a dict with a weight for each of {names}: {given!r}")
    weights = np.array([positive(f"model_prior[{name!r}]", given[name]) for name in names])
    return weights / weights.sum()
