"""Checks of a calibration method: SBC, the check of one fit, predictive checks and scores."""
