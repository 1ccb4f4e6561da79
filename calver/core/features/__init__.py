"""A short, generic description of each data set, for `NeuralFit`, `LearnedABC` and `sbc`."""

from calver.core.features.learned import Described, Features

__all__ = ["Described", "Features"]
