"""What the two models of case reports, `Renewal` and `Surveillance`, share."""

import numpy as np
from numpy.typing import ArrayLike

from calver.core.inputs.data_sets import parameter_values

LARGEST_MEAN = 1e15  # a count must fit in an integer


def parameter_rows(theta: ArrayLike, names: list[str]) -> np.ndarray:
    """One parameter set or many, as an array with a column for each of `names`."""
    rows = np.atleast_2d(parameter_values(theta, names))
    if rows.shape[1:] != (len(names),):
        raise ValueError(f"theta has shape {rows.shape}; it needs {', '.join(names)}")
    return rows
