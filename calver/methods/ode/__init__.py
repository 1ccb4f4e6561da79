"""Fits of a deterministic curve to daily counts: least squares and HMC."""
