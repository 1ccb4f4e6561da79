"""Reading what a method returns."""

from collections.abc import Mapping

import numpy as np

from calver.core.inputs.data_sets import labels_of, parameter_values
from calver.core.posterior import Posterior, arviz_bridge
from calver.core.posterior.draws import as_chains, marginal
from calver.core.prior import insert_fixed


def as_posterior(result: object, names: list[str], fixed: dict[str, float]) -> Posterior | None:
    """A Posterior, array, table, dict or ArviZ data, as a Posterior in the order of `names`.

    None for a failed fit: no draws, or NaN or infinite ones. Bare draws may be a Markov chain, so
    they are treated as one. Parameters that the prior has `fixed` may be left out.
    """
    if result is None:
        return None
    free = [name for name in names if name not in fixed]
    if isinstance(result, Posterior):
        if set(names) <= set(result.names):
            return marginal(result, names)
        if not set(free) <= set(result.names):
            raise ValueError(f"the method's parameters are {result.names}, not {names}")
        result = as_chains(marginal(result, free))

    if isinstance(result, Mapping) or arviz_bridge.holds_variables(result):
        draws = arviz_bridge.from_variables(result, free)[1]
    else:
        draws = parameter_values(result, free if labels_of(result) else names, "the draws")
    if not draws.size or not np.isfinite(draws).all():
        return None

    if fixed and draws.ndim > 1 and draws.shape[-1] == len(names):
        draws = draws[..., [names.index(name) for name in free]]
    chains = as_chains(Posterior(free, draws))
    return Posterior(names, insert_fixed(names, fixed, chains))
