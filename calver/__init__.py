"""Calibration verification: does a calibration method return the right posterior?"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Loaded on first use, so that nobody waits for numba, scikit-learn or nutpie without needing them.
_HOMES = {
    "AgentModel": "calver.models.agents",
    "BootstrapFit": "calver.methods.bootstrap",
    "EmpiricalLikelihoodMCMC": "calver.methods.empirical_mcmc",
    "HMCFit": "calver.methods.hmc",
    "LearnedABC": "calver.methods.learned_abc",
    "MCMCABC": "calver.methods.abc_mcmc",
    "Posterior": "calver.posterior",
    "RankABC": "calver.methods.rank_abc",
    "RejectionABC": "calver.methods.abc_rejection",
    "SMCABC": "calver.methods.abc_smc",
    "SVEIR": "calver.models.sveir",
    "Simulations": "calver.simulations",
    "SubPopulation": "calver.models.agents",
    "SyntheticLikelihood": "calver.methods.synthetic_likelihood",
    "binned": "calver.summaries",
    "by_period": "calver.summaries",
    "cumulative": "calver.summaries",
    "history_match": "calver.methods.history_matching",
    "paper_model": "calver.models.agents",
    "read_cases": "calver.cases",
    "sbc": "calver.checks.sbc",
    "select_model": "calver.methods.model_selection",
    "simulate": "calver.simulating",
    "simulate_at": "calver.simulating",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"calver has no {name!r}; it offers {', '.join(__all__)}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
