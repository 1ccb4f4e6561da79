"""The values that a notebook's `case` and `scale` may take."""

CASES = ("one", "two")
SCALES = ("quick", "paper")
