"""Checks of a calibration method."""
