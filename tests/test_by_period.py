import numpy as np
import pandas as pd
import pytest

from calver.core.summaries import by_period


@pytest.mark.parametrize(("days", "minutes"), [(1, 144), (7, 144), (1, 432), (1, 1440)])
def test_steps_fall_in_the_days_and_weeks_that_pandas_puts_them_in(days, minutes):
    counts = np.random.default_rng(0).integers(0, 100, (2, 301), dtype=np.int8)
    counts[:, 0] = 0
    step, period = pd.Timedelta(minutes=minutes), pd.Timedelta(days=days)
    ends = np.arange(300) * step + step * 0.999  # just inside the end of each step
    expected = pd.DataFrame(counts[:, 1:].T.astype(int)).groupby(ends // period).sum()
    complete = 300 * step // period
    found = by_period(counts, days, time_step=minutes / 1440)
    np.testing.assert_array_equal(found, expected.iloc[:complete].T)


@pytest.mark.parametrize("period", [0.01, 31])
def test_a_period_must_fit_between_a_step_and_the_run(period):
    with pytest.raises(ValueError, match="between one step, 0.1, and the whole run, 30"):
        by_period(np.zeros(301), period)
