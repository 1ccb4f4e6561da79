"""Figures: each function takes results and returns its axes."""
