"""The arguments that several checks take."""

import numpy as np

from calver.core.inputs.data_sets import usable_sets
from calver.core.simulations import Simulations
from calver.core.validate import number


def usable_tests(test: object) -> np.ndarray:
    """The indices of the test sets that are not failed runs. There must be some."""
    if not isinstance(test, Simulations):
        raise TypeError(
            f"test must be Simulations, not {type(test).__name__}; "
            "use calver.simulate or calver.Simulations(prior, theta, data)"
        )
    if not len(test):
        raise ValueError("test holds no data sets; simulate some, a few hundred if you can")
    usable = usable_sets(test.data)
    if not len(usable):
        raise ValueError(f"none of the {len(test):,} runs of test worked; check the simulator")
    return usable


def false_alarm_rate(alpha: float) -> float:
    if not 0 < number("alpha", alpha) < 1:
        raise ValueError(f"alpha must be above 0 and below 1, such as 0.05, not {alpha}")
    return float(alpha)
