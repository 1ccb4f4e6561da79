"""`calver verify`: simulation-based calibration of another program's tables.

`files` reads the tables of true values, draws and data. `joining` matches their rows by test set,
`verdict` runs `sbc` on them, and `page` writes the result as HTML.
"""

from calver.runner.verify.verdict import verify

__all__ = ["verify"]
