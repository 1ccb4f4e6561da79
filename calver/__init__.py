"""Calibration verification: does a calibration method return the right posterior?"""

import sys
from importlib import import_module
from typing import Any

from calver import moved

__version__ = "0.1.0"

sys.meta_path.append(moved.Redirect())

# Loaded on first use, so that nobody waits for numba, scikit-learn or nutpie without needing them.
_HOMES = {
    "AgentModel": "calver.models.agents",
    "BootstrapFit": "calver.methods.ode.bootstrap",
    "CalverWarning": "calver.compute.notices",
    "DataLayout": "calver.core.layout",
    "EmpiricalLikelihoodMCMC": "calver.methods.likelihood.empirical_mcmc",
    "HMCFit": "calver.methods.ode.hmc",
    "LearnedABC": "calver.methods.trained.learned_abc",
    "MCMCABC": "calver.methods.samplers.mcmc",
    "NeuralFit": "calver.methods.trained.neural.fit",
    "Periods": "calver.cases",
    "Posterior": "calver.core.posterior",
    "Prior": "calver.core.prior",
    "Program": "calver.core.programs",
    "RankABC": "calver.methods.trained.rank_abc",
    "RejectionABC": "calver.methods.samplers.rejection",
    "SMCABC": "calver.methods.samplers.smc",
    "SVEIR": "calver.models.sveir",
    "Simulations": "calver.core.simulations",
    "SubPopulation": "calver.models.agents",
    "SyntheticLikelihood": "calver.methods.samplers.synthetic_likelihood",
    "binned": "calver.core.summaries",
    "by_period": "calver.core.summaries",
    "check_fit": "calver.checks.fit.checking",
    "cumulative": "calver.core.summaries",
    "history_match": "calver.methods.history.matching",
    "paper_model": "calver.models.agents",
    "read_cases": "calver.cases",
    "sbc": "calver.checks.sbc",
    "select_model": "calver.methods.samplers.model_selection",
    "simulate": "calver.core.simulating",
    "simulate_at": "calver.core.simulating",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(_HOMES[name]), name)
    try:
        return moved.attributes_of(__name__)(name)
    except AttributeError as error:
        raise AttributeError(f"{error}; it offers {', '.join(__all__)}") from None


def __dir__() -> list[str]:
    return __all__
