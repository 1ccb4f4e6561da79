"""One legend for a figure whose panels all show the same things."""

import numpy as np


def shared_legend(axes: np.ndarray, columns: int = 1, place: str = "upper center") -> None:
    """Put the first panel's legend outside the panels, at that `place` of their figure."""
    first = axes[0]
    first.figure.legend(*first.get_legend_handles_labels(), loc=f"outside {place}", ncols=columns)
