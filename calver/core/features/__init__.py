"""A short, generic description of each data set, for `NeuralFit`, `LearnedABC` and `sbc`.

Saved neural fits rely on it, so a change in what it gives needs a new version of their format.
"""

from calver.core.features.learned import Described, Features

__all__ = ["Described", "Features"]
