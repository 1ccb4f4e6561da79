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


def test_eyam_ends_with_83_of_261_alive():
    village = outbreaks.eyam()
    assert village.index.tolist() == [0, 0.5, 1, 1.5, 2, 2.5, 3, 4]
    assert (261 - village.sum(axis=1)).tolist() == [0, 12, 38, 79, 120, 143, 156, 178]
    assert village.loc[4].to_dict() == {"susceptible": 83, "infected": 0}


def test_tecumseh_has_every_outcome_for_households_of_one_to_five():
    seasons = outbreaks.tecumseh().groupby("season")
    assert seasons["households"].sum().to_dict() == {"1977-78": 287, "1980-81": 279}
    outcomes = [[size, infected] for size in range(1, 6) for infected in range(size + 1)]
    for _, season in seasons:
        assert season[["size", "infected"]].to_numpy().tolist() == outcomes


def test_consett_peaks_at_75_reports_in_week_18():
    reports = outbreaks.consett()
    assert reports.index.tolist() == list(range(1, 43))
    assert (reports.idxmax(), reports.max(), reports.sum()) == (18, 75, 521)
