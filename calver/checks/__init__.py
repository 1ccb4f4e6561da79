"""Checks of a calibration method: SBC, predictive checks and scores."""
