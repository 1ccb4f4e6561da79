"""Missing data. The same entries are filled in the data and in every run, before any summary."""

from dataclasses import dataclass

import numpy as np

from calver.core.inputs.data_sets import Parts, failed_rows, parts_of, with_parts


@dataclass
class MissingMask:
    """Where the data are missing, and what is put there.

    If the summary `skips_nan`, a run with gaps of its own stays as it is, since its simulator
    models the missing days.
    """

    whole: np.ndarray | None  # for data that make one array
    parts: Parts
    fill: float = 0
    skips_nan: bool = False

    def apply_to_stack(self, data: np.ndarray) -> np.ndarray:
        if self.whole is None:  # the shapes differ, which is reported elsewhere
            return data
        mask = _resized(self.whole, data.shape[1:])
        untouched = failed_rows(data)
        if self.skips_nan:
            untouched |= (np.isnan(data) & ~mask).reshape(len(data), -1).any(axis=1)
        filled = np.where(mask, self.fill, data)
        filled[untouched] = data[untouched]
        return filled

    def apply(self, data_set: object) -> object:
        parts = parts_of(data_set)
        for name, part in parts.items():
            mask = self.whole if name is None else self.parts.get(name)
            if mask is not None:
                mask = _resized(mask, part.shape)
                if not (self.skips_nan and (np.isnan(part) & ~mask).any()):
                    parts[name] = np.where(mask, self.fill, part)
        return with_parts(data_set, parts)


def _resized(mask: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The mask for a run of this shape. Runs of unequal length are taken to start together."""
    if mask.squeeze().shape == tuple(size for size in shape if size != 1):
        return mask.reshape(shape)
    resized = np.zeros(shape, bool)
    if mask.ndim == len(shape):
        corner = tuple(map(slice, np.minimum(mask.shape, shape)))
        resized[corner] = mask[corner]
    return resized
