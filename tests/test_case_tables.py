"""The tables that agencies publish: long, wide and by week. The sample files are made up."""

import datetime
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from calver import read_cases
from calver.cases import CaseFileWarning

pytestmark = pytest.mark.filterwarnings("error::calver.cases.CaseFileWarning")
SAMPLES = Path(__file__).parent / "fixtures" / "case-files"
DAYS = pd.date_range("2024-03-10", periods=30, name="date")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        text = content if isinstance(content, str) else content.to_csv(index=False)
        (tmp_path / "cases.csv").write_text(text, "utf-8")
        return read_cases(tmp_path / "cases.csv", **options)

    return read


def regions(seed=0, **means):
    """New cases, with a column for each region."""
    rng = np.random.default_rng(seed)
    means = means or {"East": 6, "North": 40, "South": 15}
    return pd.DataFrame({name: rng.poisson(mean, len(DAYS)) for name, mean in means.items()}, DAYS)


def long(table, value="cases", label="region"):
    return table.reset_index().melt("date", var_name=label, value_name=value)


def wide(table, spelling="%Y-%m-%d"):
    return table.set_axis(DAYS.strftime(spelling)).T.rename_axis("region").reset_index()


def assert_same(found, expected):
    assert found.to_numpy().tolist() == expected.to_numpy().tolist()
    assert found.index.tolist() == expected.index.tolist()
    assert found.ndim == 1 or list(found) == list(expected)


@pytest.mark.parametrize(
    ("name", "question"),
    [
        ("long_cumulative.csv", "never falls within a group; pass cumulative=True"),
        ("long_with_total_region.csv", "'World' .* total .* where="),
        ("total_revised_down.csv", "hardly ever falls; pass cumulative=True"),
        ("long_suppressed.csv", "line 2: '<5'"),
        ("long_age_columns.csv", "pass column='age 0-64' or another"),
        ("suggests_constant.csv", "pass column='inc'"),
        ("wide.csv", "pass cumulative=True"),
    ],
)
def test_a_doubtful_sample_gets_a_question(name, question):
    with pytest.raises(ValueError, match=question):
        read_cases(SAMPLES / name)


@pytest.mark.parametrize(
    ("name", "options", "total", "warning"),
    [
        ("long_cumulative.csv", {"cumulative": True}, 45, "repeated for each of .'state'."),
        ("long_with_total_region.csv", {"where": {"location": "World"}}, 11, None),
        ("long_with_total_region.csv", {"where": {"location": ["North", "South"]}}, 11, "by="),
        ("total_revised_down.csv", {"cumulative": True}, 29, "falls"),
        ("long_count_named_week.csv", {}, 136, "region"),
        ("wide.csv", {"where": {"Country": "Aland"}, "cumulative": True}, 12, None),
        ("R_write_table_dates.txt", {"column": "deaths"}, 3, None),
        ("linelist_undated_last.csv", {}, 3, "without a date .* line 5, 6"),
        ("suggests_constant.csv", {"column": "inc"}, 760, None),
        ("cumulative_starts_late.csv", {}, 50_045, "starts late, with 50,000 at 2024-03-01"),
    ],
)
def test_a_sample_gives_its_total(name, options, total, warning):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert read_cases(SAMPLES / name, **options).sum() == total
    messages = pd.Series([str(one.message) for one in caught], dtype=object)
    assert messages.str.contains(warning).any() if warning else messages.empty


# Long tables


@pytest.mark.parametrize("order", ["region", "date", "newest first", "shuffled"])
@pytest.mark.parametrize("running", [False, True])
def test_where_by_and_the_callers_sum_agree_with_the_source(read, order, running):
    truth = regions()
    table = long(truth.cumsum(), "total_cases") if running else long(truth)
    table = {
        "region": table,
        "date": table.sort_values("date"),
        "newest first": table[::-1],
        "shuffled": table.sample(frac=1, random_state=0),
    }[order]
    assert_same(read(table, by="Region"), truth)
    assert_same(read(table, where={"region": "north"}), truth["North"])
    assert_same(read(table, where={"region": ["East", "South"]}, by="region"), truth.iloc[:, ::2])
    with pytest.warns(CaseFileWarning, match="where={'region': .* by='region'"):
        assert_same(read(table).groupby(level=0).sum(), truth.sum(axis=1))


def test_groups_may_need_two_columns_or_be_numbers(read):
    parts = {("A", 1): 9, ("A", 2): 20, ("B", 1): 4, ("B", 2): 70}
    truth = {key: regions(seed, n=mean)["n"] for seed, (key, mean) in enumerate(parts.items())}
    table = pd.concat(truth, names=["state", "district"]).groupby(level=[0, 1]).cumsum()
    table = table.rename("cumulative").reset_index().assign(deaths=lambda t: t["cumulative"] // 9)
    truth = pd.DataFrame(truth)
    with pytest.warns(CaseFileWarning, match="each of .'district'., and .* added up"):
        assert_same(read(table, column="cumulative", by="state"), truth.T.groupby(level=0).sum().T)
    both = read(table, column="cumulative", by=["state", "district"])
    assert_same(both["B", "2"], truth["B", 2])
    assert_same(
        read(table, column="cumulative", where={"state": "A", "district": 2}), truth["A", 2]
    )


def test_a_group_that_lacks_a_date_has_nan_there(read):
    with pytest.warns(CaseFileWarning, match="gaps after 2024-03-12"):
        cases = read(long(regions()).drop(3), by="region")
    assert np.argwhere(cases.isna()).tolist() == [[3, 0]]


def test_a_suppressed_count_in_another_group_does_not_matter(read):
    table = long(regions().astype(str).assign(East="<5"))
    assert_same(read(table, where={"region": "North"}), regions()["North"])


@pytest.mark.parametrize("options", [{}, {"where": {"region": "East"}}, {"by": "region"}])
def test_a_label_in_another_case_does_not_start_a_new_running_total(read, options):
    table = long(regions().cumsum(), "cumulative")
    table.loc[20, "region"] = "EAST."
    with pytest.warns(CaseFileWarning) as caught:
        total = read(table, **options).to_numpy().sum()
    assert "['EAST.'] are taken as ['East']" in str(caught[0].message)
    assert total == regions()["East" if "where" in options else slice(None)].to_numpy().sum()


def test_merged_cells_of_labels_are_reported(read):
    table = long(regions())
    table["region"] = table["region"].mask(table["region"].duplicated(), "")
    with pytest.warns(CaseFileWarning, match="merged"):
        read(table, where={"region": "North"})


def test_labels_that_differ_by_a_sign_are_kept_apart(read):
    table = long(regions().set_axis(["<5", "5+", "5"], axis=1), label="band")
    assert_same(read(table, where={"band": "5+"}), regions()["North"])
    with pytest.raises(ValueError, match="no row has '>5'"):
        read(table, where={"band": ">5"})


MANY = {f"R{i}": 3 + 2 * i for i in range(25)}
OVERLAPS = {
    "a named total": regions().assign(Total=7),
    "the sum of all": regions().assign(England=lambda t: t.sum(axis=1)),
    "the sum of all, and cases of no region": regions().assign(England=lambda t: t.sum(axis=1) + 2),
    "the sum of two": regions().assign(England=lambda t: t["East"] + t["South"]),
    "the sum of some among many": regions(**MANY).assign(
        England=lambda t: t.iloc[:, ::3].sum(axis=1)
    ),
    "a sum that lags": regions().assign(England=lambda t: np.roll(t.sum(axis=1), 1)),
    "deaths beside cases": regions().set_axis(["confirmed", "deaths", "tests"], axis=1),
}


@pytest.mark.parametrize("kind", OVERLAPS)
@pytest.mark.parametrize("running", [False, True])
def test_rows_that_must_not_be_added_get_a_question(read, kind, running):
    truth = OVERLAPS[kind]
    table = long(truth.cumsum() if running else truth)
    with pytest.raises(ValueError, match="where={'region': '(Total|England|confirmed)'}"):
        read(table, cumulative=running)
    assert_same(read(table, cumulative=running, by="region"), truth.sort_index(axis=1))


@pytest.mark.parametrize("heading", ["areaType", "kind"])
def test_nested_levels_get_a_question(read, heading):
    towns = regions(a=5, b=9, c=30, d=14)
    counties = pd.DataFrame({"X": towns["a"] + towns["b"], "Y": towns["c"] + towns["d"]})
    levels = {"town": long(towns), "county": long(counties)}
    table = pd.concat(level.assign(**{heading: name}) for name, level in levels.items())
    with pytest.raises(ValueError, match=f"where={{'{heading}'"):
        read(table)
    assert_same(read(table, where={heading: "county"}, by="region"), counties)


def test_a_total_with_a_blank_label_inside_one_group_gets_a_question(read):
    north = regions().assign(**{"": lambda t: t.sum(axis=1)})
    table = pd.concat(
        [long(north).assign(state="A"), long(regions(5, P=90, Q=300)).assign(state="B")]
    )
    with pytest.raises(ValueError, match="sum of others"):
        read(table, by="state")


@pytest.mark.parametrize("means", [(1, 1), (500, 500), (30, 20, 10), (0.2,) * 8, (4,) * 20])
def test_separate_regions_are_not_taken_for_totals(read, means):
    for seed in range(5):
        truth = regions(seed, **{f"R{i}": mean for i, mean in enumerate(means)})
        with pytest.warns(CaseFileWarning):
            assert read(long(truth)).sum() == truth.to_numpy().sum()


def test_one_region_with_half_the_cases_gets_a_warning(read):
    with pytest.warns(CaseFileWarning) as caught:
        read(long(regions(A=30, B=20, C=10)))
    assert any("{'region': 'A'} hold about as many" in str(one.message) for one in caught)


@pytest.mark.parametrize(
    "totals",
    [
        [2, 9, 17, 30, 29],
        [2, 9, 17, 30, 22, 22, 23, 25],
        [10, 20, 30, 0, 50, 60, 70, 80],
    ],
)
def test_totals_that_were_revised_down_get_a_question(read, totals):
    with pytest.raises(ValueError, match="cumulative=True"):
        read(pd.DataFrame({"date": DAYS[: len(totals)], "cases": totals}))


def test_a_finished_outbreak_or_one_running_total_among_groups_gets_a_question(read):
    with pytest.raises(ValueError, match="cumulative=True"):
        read(long(regions().cumsum().assign(East=4)), where={"region": "East"})
    with pytest.raises(ValueError, match="cumulative=True"):
        read(long(regions().assign(East=lambda t: t["East"].cumsum())), by="region")


def test_a_note_on_a_repeated_row_does_not_make_a_group(read):
    table = pd.DataFrame({"date": DAYS, "cumulative": regions()["East"].cumsum(), "note": ""})
    with pytest.raises(ValueError, match="running totals are repeated for 2024-03-15"):
        read(pd.concat([table, table.iloc[[5]].assign(note="corrected")]))


# Counts or cases


@pytest.mark.parametrize("heading", ["age 0-4", "65 years", "Week total", "age", "population"])
@pytest.mark.parametrize("numbered", [False, True])
def test_a_table_of_counts_is_never_taken_for_a_line_list(read, heading, numbered):
    table = long(regions(), heading)
    if numbered and heading in ("age", "population"):
        table["value"] = table[heading]  # beside an identifier, these alone describe a case
    with pytest.raises(ValueError, match="column="):
        read(table.rename_axis("_id").reset_index() if numbered else table)


@pytest.mark.parametrize("cells", ["1 to 4", "*", "low"])
def test_counts_that_are_all_hidden_are_not_a_line_list(read, cells):
    with pytest.raises(ValueError, match="not a count|no counts"):
        read(long(regions()).assign(cases=cells))


def test_counts_that_begin_far_down_are_found(read):
    table = long(regions(**MANY), "sick").astype({"sick": str})
    table.loc[:400, "sick"] = ""
    with pytest.raises(ValueError, match="pass column='sick'"):
        read(table)


def test_a_line_list_by_group_and_by_week(read):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"onset": rng.choice(DAYS, 600), "sex": rng.choice(["f", "m"], 600)})
    truth = pd.crosstab(table["onset"], table["sex"])
    assert_same(read(table, by="sex"), truth)
    assert_same(read(table, where={"sex": "m"}), truth["m"])
    weekly = read("id,week\nA,2024-W01\nB,2024-W01\nC,2024-W03\n")
    assert (weekly.tolist(), weekly.index.day.tolist()) == ([2, 0, 1], [1, 8, 15])


@pytest.mark.parametrize(
    ("known", "last"),
    [
        ("Total Care,{}", "Total Care,"),
        ("#{0[9]},{0}", "#7,"),
        ("{},f", "not known to the clinic,m"),
        ("{},f", "?,m"),
    ],
)
def test_an_undated_last_case_is_no_footnote(read, known, last):
    header = "onset,sex" if known.startswith("{}") else "place,onset"
    rows = [known.format(f"2024-03-1{day}") for day in (1, 1, 1, 2)]
    with pytest.warns(CaseFileWarning, match="without a date .* line 6"):
        assert read("\n".join([header, *rows, last])).sum() == 4


def test_a_sentence_below_the_table_is_a_footnote_unless_it_has_a_count(read):
    note = "These figures may yet change"
    assert read(f"place,onset\nHome,2024-03-11\nHome,2024-03-11\n{note}").sum() == 2
    assert_same(read(long(regions()).to_csv(index=False) + note, by="region"), regions())
    with pytest.warns(CaseFileWarning, match="without a date .* line 32"):
        read(regions()["East"].to_csv() + "Date of onset not known,12")


def test_row_names_without_dates_are_reported(read):
    with pytest.warns(CaseFileWarning, match="row names"):
        cases = read('"day" "cases"\n"1" 5 4\n"2" 6 9\n"3" 7 6\n')
    assert cases.to_dict() == {5: 4, 6: 9, 7: 6}


# Wide tables


@pytest.mark.parametrize("spelling", ["%m/%d/%y", "%Y-%m-%d", "X%m.%d.%y", "%Y%m%d", "%d %b %Y"])
def test_dates_along_the_row(read, spelling):
    table = wide(regions().cumsum(), spelling)
    table.insert(1, "Lat", [1.5, 2.5, 3.5])
    text = "Cases so far\n" + table.assign(Total=9).to_csv(index=False) + "Source: the lab\n"
    assert_same(read(text, cumulative=True, by="region"), regions())


def test_weeks_along_the_row(read):
    for header in ("region,Week 9,Week 10,Week 11", "region,W9,W10,W11", "week,9,10,11"):
        cases = read(header + "\ncases,4,9,6\n")
        assert (cases.index.name, cases.to_dict()) == ("week", {9: 4, 10: 9, 11: 6})


def test_faults_in_a_wide_table_are_named(read):
    text = wide(regions()).to_csv(index=False)
    for good, bad in (("2024-03-20", "2024-0320"), ("2024-04-08", "2024-0408")):
        with pytest.raises(ValueError, match=f"'{bad}' is not a date"):
            read(text.replace(good, bad), by="region")
    with pytest.raises(ValueError, match="where=, not column="):
        read(text, column="North")


def test_two_dates_in_a_title_do_not_make_a_table_wide(read):
    title = "From,2024-03-10,2024-04-08\n"
    assert_same(read(title + regions().to_csv(), column="North"), regions()["North"])


@pytest.mark.parametrize("times", [DAYS, range(30)])
def test_wards_are_not_weeks(read, times):
    truth = regions(W1=4, W2=9, W3=30, W4=70).set_axis(times)
    assert_same(read(truth.to_csv(index_label="day"), column="W2"), truth["W2"])


# Weeks


def test_the_samples_of_weeks():
    numbered = read_cases(SAMPLES / "weeknum.csv")
    assert (numbered.index.name, numbered.index.tolist()) == ("week", [10, 11, 12, 13])
    mondays = pd.date_range("2023-12-18", periods=4, freq="7D")
    assert read_cases(SAMPLES / "weekofyear.csv").index.tolist() == list(mondays)
    sundays = pd.date_range("2014-12-21", periods=3, freq="7D")
    assert_same(read_cases(SAMPLES / "mmwr_week53.csv"), pd.Series([8, 11, 6], sundays))
    with pytest.warns(CaseFileWarning, match="taken as MMWR weeks"):
        cases = read_cases(SAMPLES / "mmwr_false_gap.csv")
    assert cases.index.tolist() == list(pd.date_range("2015-12-20", periods=4, freq="7D"))
    with pytest.warns(CaseFileWarning, match="gaps after 2015-12-21"):
        read_cases(SAMPLES / "mmwr_false_gap.csv", weeks="iso")


@pytest.mark.parametrize(
    ("header", "row"),
    [
        *(
            (header, "{},{}")
            for header in (
                *("yr,wk", "ISO_YEAR,ISO_WEEK", "Meldejahr,Meldewoche", "report_year,WeekNo"),
                *("onset_year,onset_week", "Año,Semana", "Year,Week of year", "year,week_number"),
            )
        ),
        *(("yearweek", row) for row in ("{}{:02}", "{}-{:02}", "{}_{}", "{1}/{0}")),
        *(("when", row) for row in ("{}w{}", "{}-KW{:02}", "Week {1} {0}", "{}-S{:02}")),
        ("year,when", "{},W{:02}"),
    ],
)
def test_years_and_weeks_under_any_usual_heading(read, header, row):
    mondays = pd.date_range("2020-12-14", periods=5, freq="7D")  # weeks 51, 52, 53, 1 and 2
    counts = pd.Series([4, 9, 6, 3, 5], mondays)
    rows = [f"{row.format(*day.isocalendar())},{n}" for day, n in counts.items()]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*taken as ISO weeks")
        assert_same(read("\n".join([f"{header},cases", *rows])), counts)


@pytest.mark.parametrize(
    ("header", "weeks"), [("MMWR Year,MMWR Week", None), ("year,week", "MMWR")]
)
def test_mmwr_weeks_start_on_the_sunday_before_their_wednesday(read, header, weeks):
    wednesdays = pd.date_range("1999-01-06", "2030-01-01", freq="7D")
    rows = [f"{d.year},{(d.day_of_year + 6) // 7},{d.day}" for d in wednesdays]
    cases = read("\n".join([f"{header},new cases", *rows]), weeks=weeks)
    assert cases.index.tolist() == list(wednesdays - datetime.timedelta(3))


@pytest.mark.parametrize("text", ["year,epiweek,n\n2024,9,4\n2024,10,3", "year,week,n\n2015,9,4"])
def test_a_doubt_about_the_calendar_is_reported(read, text):
    with pytest.warns(CaseFileWarning, match="weeks='mmwr'"):
        assert read(text).index[0].day_name() == "Monday"


@pytest.mark.parametrize(
    ("text", "unit", "index"),
    [
        ("onset_week,n\n9,4\n10,9\n11,2", "week", [9, 10, 11]),
        ("when,n\nWeek 9,4\nWeek 10,9\nWeek 11,2", "week", [9, 10, 11]),
        ("year,week,n\n2020,52,4\n2020,53,9\n2021,54,2", "week", [52, 53, 54]),
        ("fortnight,n\n9,4\n10,9\n11,2", "fortnight", [9, 10, 11]),
        ("year,biweek,n\n1944,25,4\n1944,26,9\n1945,1,2", "fortnight", [25, 26, 27]),
    ],
)
def test_weeks_and_fortnights_never_turn_into_days(read, text, unit, index):
    cases = read(text)
    assert (cases.index.name, cases.index.tolist(), cases.tolist()) == (unit, index, [4, 9, 2])


@pytest.mark.parametrize("separator", ["\t", " "])
def test_a_year_a_week_and_a_small_count_are_not_one_date(read, separator):
    cases = read("year week cases\n2024 1 8\n2024 2 3\nTotal 3 11\n".replace(" ", separator))
    assert_same(cases, pd.Series([8, 3], pd.to_datetime(["2024-01-01", "2024-01-08"])))


def test_the_year_of_a_season_is_reported(read):
    rows = [f"2019,{week},{week % 3}" for week in [*range(40, 53), *range(1, 40)]]
    with pytest.warns(CaseFileWarning, match="seasons"):
        read("\n".join(["year,week,cases", *rows]))


def test_numbers_under_an_unknown_heading_are_days_with_a_warning(read):
    text = "tydzien,n\n9,4\n10,9\n11,2"
    with pytest.warns(CaseFileWarning, match="taken as days"):
        assert read(text).index.name == "day"
    assert read(text, weeks="iso").index.name == "week"


# Messages


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("year,week,n\n2016,52,4\n2016,53,9", {}, "line 3: 2016 has no ISO week 53; correct it$"),
        ("year,week,n\n2014,52,4\n2014,53,9", {"weeks": "iso"}, "or pass weeks='mmwr'"),
        ("year,month,week,n\n2024,5,1,4\n2024,5,2,9", {}, "start again each month"),
        ("time,n\n202351,4\n202352,9\n202401,2", {}, "not a day number; pass weeks="),
        ("year,day,n\n2023,364,4\n2023,365,9\n2024,1,2", {}, "start again each year"),
        ("exported,week,n\n2024-05-01,9,4\n2024-05-01,10,2", {}, "pass date='week'"),
        (long(regions()), {"where": {"region": "Nort"}}, "no row has 'Nort' .* 'North'"),
        (long(regions()), {"where": {"state": "North"}}, "no column 'state'; give where="),
        (long(regions()), {"by": "cases"}, "columns of labels"),
        (long(regions()), {"weeks": "us"}, "weeks must be one of"),
        (long(regions()), {"periods": "weekly"}, "periods must be one of"),
    ],
    ids=lambda value: value[-20:] if isinstance(value, str) else "",
)
def test_bad_tables_and_arguments_are_refused_with_the_cause(read, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **options)


@pytest.mark.parametrize("options", [{"where": "North"}, {"where": {"region": []}}, {"by": 1}])
def test_where_and_by_of_the_wrong_type_are_refused(read, options):
    with pytest.raises(TypeError, match=f"{next(iter(options))} must"):
        read(long(regions()), **options)


@pytest.mark.parametrize(
    "options", [{}, {"column": "x"}, {"date": "x"}, {"column": False, "by": "x"}]
)
def test_messages_stay_short_with_a_thousand_columns(read, options):
    table = regions(**{f"place {i} " + "x" * 80: 5 for i in range(1000)})
    with pytest.raises(ValueError, match="more") as caught:
        read(table.reset_index(), **options)
    assert len(str(caught.value)) < 500


def test_a_suggestion_is_never_a_constant_a_flag_or_a_code(read):
    table = long(regions().set_axis([20, 55, 39], axis=1), "sick", "location")
    table = table.assign(n=1, revised=lambda t: t.index % 2, share=lambda t: t["sick"] / 7)
    with pytest.raises(ValueError, match="pass column='sick'"):
        read(table[["date", "n", "revised", "location", "share", "sick"]])
    with pytest.raises(ValueError, match="pass column= one of them"):
        read(table[["date", "n", "revised", "location"]])


def test_a_few_short_series_that_rise_by_chance_still_read(tmp_path):
    rows = [
        f"2024-03-0{day},{area},{n * day}" for area, n in [("A", 2), ("B", 7)] for day in (1, 2, 3)
    ]
    path = tmp_path / "short.csv"
    path.write_text("\n".join(["date,region,cases", *rows]))
    with pytest.warns(CaseFileWarning) as caught:
        assert read_cases(path).sum() == 54
    assert any("taken as new cases" in str(warning.message) for warning in caught)
