"""What the data are: their shape and names, and which axis is time or holds unordered rows."""

from calver.core.layout.record import (
    DataLayout,
    amended,
    axes_in_words,
    checked,
    completed,
    sorted_rows,
    warn_if_guessed,
)

__all__ = [
    "DataLayout",
    "amended",
    "axes_in_words",
    "checked",
    "completed",
    "sorted_rows",
    "warn_if_guessed",
]
