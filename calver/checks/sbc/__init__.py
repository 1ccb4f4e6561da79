"""Simulation-based calibration: the fits, the test quantities and the verdict."""

from calver.checks.sbc.checking import sbc

__all__ = ["sbc"]
