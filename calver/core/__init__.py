"""Priors, seeds, simulations, summaries and posteriors: what every other folder passes around."""
