"""The scenarios and results of Hunter and Duggan (2025), quoted from their Tables 1 to 7.

"A multi-method study evaluating the inference of compartmental model parameters from a generative
agent-based model". Each block has a row for each scenario: Nelder-Mead's columns, then HMC's.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

SCENARIOS = pd.DataFrame(
    [(isolation, vaccinated) for vaccinated in (0, 0.5, 0.8) for isolation in (0, 0.5, 1)],
    index=pd.Index([f"S{k}" for k in range(1, 10)], name="scenario"),
    columns=["isolation", "vaccinated"],
)
METHODS = ("Nelder-Mead", "HMC")
LEVELS = (0.025, 0.05, 0.25, 0.5, 0.75, 0.95, 0.975)
MEASURES = ("MASE", "MAE", "RRMSE")


class Tables(NamedTuple):
    """The paper's results, or their counterparts here.

    Attributes
    ----------
    failures : Series
        Tables 2 and 4: % of fits unconverged, or of draws divergent, by method and scenario.
    accuracy : DataFrame
        Table 3: a column for each of `MEASURES`, by method and scenario.
    quantiles : DataFrame
        Tables 5 to 7: a column for each of `LEVELS`, by quantity, method and scenario.
    """

    failures: pd.Series
    accuracy: pd.DataFrame
    quantiles: pd.DataFrame


_FAILURES = """
    0.02   1.30
    0.02   1.53
    0.03   1.74
    0.00   2.10
    0.00   1.70
    0.05   0.62
    0.05   0.82
    0.05   0.22
    0.12   0.30
"""
# HMC's row for S8 runs together as "1.421.11" in the text consulted, so its MAE is left out.
_ACCURACY = """
    0.77 29.11 0.61   1.45 32.37 0.78
    0.71 31.74 0.88   1.61 28.42 0.91
    1.09 24.50 0.46   1.88 20.64 0.46
    0.66  9.46 0.47   1.16 11.81 0.72
    0.67  7.24 0.45   1.11  8.88 0.69
    0.68  7.00 0.21   1.2   8.63 0.31
    0.67  2.33 0.72   1.97  4.79 1.69
    0.71  1.21 0.72   1.4    nan 1.11
    0.71  1.25 0.42   1.28  1.63 0.62
"""
_PERIOD = """
     1.00  1.00  4.00  6.11  9.31 10.00 10.00    9.63  9.69  9.85  9.92  9.97  9.99 10.00
     1.01  1.73  4.50  6.05  7.93 10.00 10.00    9.71  9.76  9.88  9.94  9.98 10.00 10.00
     1.00  1.00  1.00  1.00  1.00  1.42  8.27    1.00  1.00  1.01  1.03  1.04  1.06  1.07
     1.68  1.69  1.72  1.76  2.05  2.85  3.40    1.83  1.83  1.85  1.87  1.92  1.96  1.97
     1.45  1.46  1.48  1.53  1.62  2.21  2.57    1.57  1.57  1.58  1.60  1.63  1.67  1.67
     1.35  1.36  1.37  1.38  1.46  1.63  1.85    1.47  1.47  1.48  1.50  1.54  1.56  1.57
     7.52  7.67  8.50  9.00  9.62 10.00 10.00    8.21  8.28  9.68  9.99 10.00 10.00 10.00
     3.48  3.66  4.42  6.42  7.64  9.75  9.86    4.86  4.98  5.38  5.68  5.97  7.41  8.43
     2.22  2.22  2.35  2.52  3.11  4.79  7.57    2.50  2.54  2.57  2.60  2.67  2.72  2.73
"""
_BETA = """
     0.54  0.54  0.58  0.70  0.92  2.50  2.50    0.59  0.59  0.59  0.59  0.59  0.59  0.60
     0.44  0.45  0.52  0.61  0.74  1.31  1.53    0.52  0.52  0.52  0.52  0.52  0.53  0.53
     0.28  1.05  1.49  2.16  2.17  2.18  2.19    2.35  2.36  2.40  2.42  2.44  2.45  2.45
     1.45  1.66  2.06  2.44  2.50  2.50  2.50    2.35  2.37  2.42  2.46  2.48  2.50  2.50
     1.49  1.77  2.31  2.50  2.50  2.50  2.50    2.37  2.39  2.44  2.47  2.49  2.50  2.50
     1.93  2.12  2.48  2.50  2.50  2.50  2.50    2.42  2.43  2.46  2.48  2.49  2.50  2.50
     0.74  0.75  0.77  0.81  0.85  0.92  0.93    0.93  0.95  2.05  2.45  2.49  2.50  2.50
     0.70  0.75  0.84  0.99  1.25  1.64  1.69    0.95  1.02  1.24  1.68  2.25  2.50  2.50
     0.79  1.16  1.77  2.07  2.34  2.49  2.49    2.33  2.34  2.41  2.47  2.49  2.50  2.50
"""
# Headed Rc, but S7 reaches 24.99, which within the bounds only beta / gamma can (2.5 / 0.1).
# Nelder-Mead's 5% quantile for S3 is printed as 144.
_RATIO = """
     2.50  2.50  3.40  4.11  5.03  5.40  5.58    5.73  5.75  5.82  5.84  5.86  5.88  5.89
     1.97  2.50  3.07  3.44  3.92  4.44  4.61    5.04  5.05  5.09  5.11  5.13  5.15  5.15
     1.43  1.44  1.53  2.21  2.23  2.24  2.26    2.44  2.44  2.45  2.45  2.46  2.46  2.47
     4.20  4.21  4.26  4.29  4.42  4.64  4.99    4.48  4.49  4.51  4.52  4.54  4.62  4.64
     3.60  3.62  3.66  3.69  3.72  3.83  4.02    3.89  3.90  3.92  3.93  3.95  3.96  3.97
     3.38  3.38  3.41  3.44  3.47  3.51  3.60    3.66  3.66  3.68  3.69  3.70  3.71  3.72
     6.90  6.93  7.05  7.13  7.16  7.28  7.35    7.32  7.36  7.51 16.05 24.94 24.99 24.99
     5.92  5.94  6.00  6.12  6.22  6.49  6.56    6.30  6.31  6.33  6.57  6.85  7.15  7.33
     5.45  5.46  5.49  5.53  5.56  5.65  5.77    5.82  5.84  6.16  6.18  6.20  6.23  6.23
"""


def published() -> Tables:
    """The paper's Tables 2 to 7."""
    blocks = {"period": _PERIOD, "beta": _BETA, "beta/gamma": _RATIO}
    quantiles = {name: _table(block, LEVELS) for name, block in blocks.items()}
    return Tables(
        _table(_FAILURES, ("failures",))["failures"],
        _table(_ACCURACY, MEASURES),
        pd.concat(quantiles, names=["quantity"]),
    )


def _table(block: str, columns: tuple) -> pd.DataFrame:
    """A printed block as a table, with the two methods' halves one above the other."""
    values = np.array(block.split(), dtype=float).reshape(len(SCENARIOS), len(METHODS), -1)
    halves = {
        method: pd.DataFrame(values[:, k], SCENARIOS.index, list(columns))
        for k, method in enumerate(METHODS)
    }
    return pd.concat(halves, names=["method"])
