# The top-level names. Editors and type checkers read this file, and so does __init__.py.

from .cases import Periods as Periods
from .cases import read_cases as read_cases
from .checks.fit.checking import check_fit as check_fit
from .checks.sbc import sbc as sbc
from .compute.notices import CalverWarning as CalverWarning
from .core.layout import DataLayout as DataLayout
from .core.posterior import Posterior as Posterior
from .core.prior import Prior as Prior
from .core.programs import Program as Program
from .core.simulating import simulate as simulate
from .core.simulating import simulate_at as simulate_at
from .core.simulations import Simulations as Simulations
from .core.state_space import StateSpace as StateSpace
from .core.summaries import binned as binned
from .core.summaries import by_period as by_period
from .core.summaries import cumulative as cumulative
from .methods.exact.likelihood_fit import LikelihoodFit as LikelihoodFit
from .methods.exact.particle_mcmc import ParticleMCMC as ParticleMCMC
from .methods.history.matching import history_match as history_match
from .methods.likelihood.empirical_mcmc import EmpiricalLikelihoodMCMC as EmpiricalLikelihoodMCMC
from .methods.ode.bootstrap import BootstrapFit as BootstrapFit
from .methods.ode.hmc import HMCFit as HMCFit
from .methods.samplers.mcmc import MCMCABC as MCMCABC
from .methods.samplers.model_selection import select_model as select_model
from .methods.samplers.rejection import RejectionABC as RejectionABC
from .methods.samplers.smc import SMCABC as SMCABC
from .methods.samplers.synthetic_likelihood import SyntheticLikelihood as SyntheticLikelihood
from .methods.trained.learned_abc import LearnedABC as LearnedABC
from .methods.trained.neural.fit import NeuralFit as NeuralFit
from .methods.trained.rank_abc import RankABC as RankABC
from .models.agents import AgentModel as AgentModel
from .models.agents import SubPopulation as SubPopulation
from .models.agents import paper_model as paper_model
from .models.sveir import SVEIR as SVEIR

__version__: str
