"""`calver verify`: simulation-based calibration of another program's tables."""

from calver.runner.verify.verdict import verify

__all__ = ["verify"]
