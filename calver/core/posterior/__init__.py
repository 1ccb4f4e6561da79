"""What every method returns: draws, plain or smoothed."""

from calver.core.posterior.draws import Method, Posterior
from calver.core.posterior.smooth import SmoothPosterior

__all__ = ["Method", "Posterior", "SmoothPosterior"]
