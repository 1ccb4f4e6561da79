"""Methods whose only error is that of Monte Carlo: they use the likelihood itself."""
