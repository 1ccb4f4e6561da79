import pandas as pd

from calver.cases import outbreaks


def test_the_boarding_school_peaks_at_298_boys_in_bed():
    in_bed = outbreaks.boarding_school()
    assert in_bed.index.tolist() == pd.date_range("1978-01-22", "1978-02-04").tolist()
    assert (in_bed.idxmax(), in_bed.max(), in_bed.sum()) == (pd.Timestamp("1978-01-27"), 298, 1559)


def test_abakaliki_has_30_removals_over_77_days():
    removals = outbreaks.abakaliki()
    assert removals.index.tolist() == list(range(77))
    assert (removals.sum(), removals[0], removals[25], removals[76]) == (30, 1, 3, 1)
