"""A variance-stabilising scale, on which large and small values scatter about alike.

    x -> arcsinh(sqrt(x / c))

is a square root below c, which suits Poisson noise, and a logarithm above, which suits noise in
proportion to x. A series that is often negative is left as it is. Each is then scaled to sd 1.
"""

import numpy as np

_POISSON_UP_TO = 5  # c for counts


class Scale:
    """Learned from `rows`, for each of the `groups` of their columns."""

    def __init__(self, rows: np.ndarray, groups: list[np.ndarray]) -> None:
        self._c = np.full(rows.shape[1], np.nan)
        for group in groups:
            values = rows[:, group]
            if np.mean(values < 0) < 0.01 and (values > 0).any():
                counts = np.mean(values % 1 == 0) > 0.9
                self._c[group] = _POISSON_UP_TO if counts else np.quantile(values[values > 0], 0.1)

        self._sd = np.ones(rows.shape[1])
        stabilised = self(rows)
        for group in groups:
            sd = np.sqrt(stabilised[:, group].var(axis=0).mean())
            if sd > 1e-12 * np.abs(stabilised[:, group]).max():
                self._sd[group] = sd

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        stabilised = np.sign(rows) * np.arcsinh(np.sqrt(np.abs(rows) / self._c))
        return np.where(np.isnan(self._c), rows, stabilised) / self._sd

    def undo(self, scaled: np.ndarray) -> np.ndarray:
        stabilised = scaled * self._sd
        values = np.sinh(stabilised.clip(0, 300)) ** 2 * self._c
        return np.where(np.isnan(self._c), stabilised, values)
