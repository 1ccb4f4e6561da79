"""One small outbreak, saved in every way that people save one."""

import datetime
import io
import zipfile

import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from calver import read_cases
from calver.cases import CaseFileWarning, files, outbreaks
from calver.compute import bundled

pytestmark = pytest.mark.filterwarnings("error::calver.cases.CaseFileWarning")
DAYS = pd.date_range("2024-03-10", periods=6)
COUNTS = [3, 0, 1336, 12_500, 840, 7]
ISO = [str(day.date()) for day in DAYS]


def csv(dates=ISO, counts=COUNTS, header="date,cases", separator=","):
    rows = [f"{date}{separator}{count}" for date, count in zip(dates, counts, strict=True)]
    return "\n".join([header.replace(",", separator), *rows]) + "\n"


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("cases") / "cases.dat"

    def read(content, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_cases(path, **options)

    return read


def assert_clean(cases, dates=ISO, counts=COUNTS):
    expected = pd.Series(counts, pd.to_datetime(dates).rename("date"), name="cases", dtype="int64")
    pd.testing.assert_series_equal(cases, expected)


ROWS = [["date", "cases"], *zip(DAYS.date, COUNTS, strict=True)]
TOTALS = pd.Series(COUNTS).cumsum()
FORMS = {
    "clean": csv(),
    "semicolons": csv(separator=";"),
    "tabs": csv(separator="\t"),
    "bars": csv(separator=" | "),
    "aligned with spaces": csv(separator="    "),
    "old Mac line ends": csv().replace("\n", "\r"),
    "Windows line ends": csv().replace("\n", "\r\n"),
    "no header": csv().partition("\n")[2],
    "newest first": csv(ISO[::-1], COUNTS[::-1]),
    "counts first": csv(COUNTS, ISO, "cases,date"),
    "a stray byte": csv(DAYS.strftime("%d. März %Y")).encode() + b"\xff",
    "unknown headings": csv(header="kiedy,ile"),
    "a year as heading": csv(header="date,2024"),
    "titles": "Measles, by day\nExported,2024-04-01\nPopulation,90000\n\n" + csv(),
    "details over the dates": "Source,lab\nExported,2024-04-01\n" + csv(COUNTS, ISO, "n,when"),
    "separator line": "sep=;\n" + csv(separator=";"),
    "units": csv(header="date,cases\n(day),(people)"),
    "group names": csv(header=",Reported\ndate,cases"),
    "footnotes": csv() + ",\nTotal,14686\n\n1 Provisional, may change\nSource: the lab\n",
    "footnotes with commas": csv() + "Total (6 days),14686\n* as of 20 March, 2024\n",
    "case in the singular": csv(header="date,case"),
    "repeated header": csv(ISO[:4], COUNTS[:4]) + csv(ISO[4:], COUNTS[4:]),
    "footnote marks": csv(counts=["3*", 0, "1336¹", 12500, 840, "７"]),
    "row and day numbers": csv(
        [f"{i},{i + 1},{d},x" for i, d in enumerate(ISO)], header=",day,date,place,sick"
    ),
    "comma thousands": csv(counts=[f'"{n:,}"' for n in COUNTS]),
    "dot thousands": csv(counts=[f"{n:,}".replace(",", ".") for n in COUNTS], separator=";"),
    "space thousands": csv(counts=[f"{n:,}".replace(",", "\u202f") for n in COUNTS]),
    "Swiss thousands": csv(counts=[f"{n:,}".replace(",", "'") for n in COUNTS]),
    "decimal points": csv(counts=[f"{n:.3f}" for n in COUNTS]),
    "decimal commas": csv(
        counts=[f"{n:_.1f}".replace(".", ",").replace("_", ".") for n in COUNTS], separator=";"
    ),
    "exponents": csv(counts=[f"{n:e}" for n in COUNTS]),
    "cumulative": csv(counts=TOTALS, header="date,CumulativeCases"),
    "totals, newest first": csv(ISO[::-1], TOTALS[::-1], "date,total_cases"),
    "on its side": "date," + ",".join(ISO) + "\ncases," + ",".join(map(str, COUNTS)),
    "row names": csv(
        [f'"{i + 3}" {d}' for i, d in enumerate(ISO)], header='"date","n"', separator=" "
    ),
    "an unnamed last column": csv(counts=[f"{n},checked" for n in COUNTS]),
    "serial dates": csv(range(45361, 45367)),
    "year, month and day": csv(DAYS.strftime("%Y,%m,%d"), header="year,month,day,cases"),
    "workbook": workbook(
        ChunkLog=[["Made on", datetime.date(2024, 4, 1)]], Data=[["Measles"], [], *ROWS]
    ),
    "workbook of text": workbook(Data=[[None, *line.split(",")] for line in csv().split()]),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_result(read, form):
    assert_clean(read(FORMS[form]))


@pytest.mark.parametrize(
    "spelling",
    [
        *("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%m-%d-%y", "%y-%m-%d", "%Y/%m/%d", "%Y%m%d"),
        *(
            "%d %b %Y",
            "%d-%b-%y",
            "%d%b%Y",
            '"%A, %B %dth, %Y"',
            "%d. März %Y",
            "%d de marzo de %Y",
        ),
        *("%Y年%m月%d日", "%Y-%m-%dT23:30:00-05:00", "%m/%d/%Y 12:00:00 AM", "%a %d/%m/%Y"),
    ],
)
def test_every_spelling_of_a_date(read, spelling):
    assert_clean(read(csv([day.strftime(spelling) for day in DAYS])))


@pytest.mark.parametrize(
    ("encoding", "heading"),
    [
        *(
            (e, "Fälle")
            for e in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "mac_roman")
        ),
        *[("cp1250", "Případy"), ("cp1251", "Случаи"), ("cp932", "感染者数"), ("gbk", "新增病例")],
    ],
)
def test_every_encoding(read, encoding, heading):
    content = csv(header=f"date,{heading}").encode(encoding)
    assert_clean(read(content))
    assert_clean(read(content, column=heading))


def test_a_western_code_page_keeps_its_month_names_and_spaces(read):
    counts = [f"{n:,}".replace(",", "\xa0") for n in COUNTS]
    assert_clean(read(csv(DAYS.strftime("%d. März %Y"), counts).encode("cp1252")))


@pytest.mark.parametrize(
    ("header", "times", "unit"),
    [
        ("day,cases", [0, 1, 2, 3, 4, 5], "day"),
        ("x,y", [1, 2, 3, 4, 5, 6], "day"),
        ("Days since first case,cases per day", [0, 7, 14, 21, 28, 35], "day"),
        ("Week,cases", [9, 10, 11, 12, 13, 14], "week"),
    ],
)
def test_day_and_week_numbers(read, header, times, unit):
    cases = read(csv(times[::-1], COUNTS[::-1], header))
    assert (cases.index.name, cases.index.tolist(), cases.tolist()) == (unit, times, COUNTS)


def test_weekly_counts_stay_weekly(read):
    mondays = pd.date_range("2023-12-11", periods=6, freq="7D").strftime("%Y-%m-%d").tolist()
    weeks = ["2023-W50", "2023-W51", "2023-W52", "2024-W01", "2024-W02", "2024-W03"]
    assert_clean(read(csv(mondays)), mondays)
    assert_clean(read(csv(weeks)), mondays)
    assert_clean(read(csv([w.replace("W", "") for w in weeks], header="week,n")), mondays)
    assert_clean(read(csv([w.replace("-W", ",") for w in weeks], header="year,week,n")), mondays)


def test_a_short_year_that_cannot_be_a_day_comes_first(read):
    assert read("date,cases\n78-01-22,8\n78-01-23,3").index[0] == pd.Timestamp("1978-01-22")


def test_monthly_counts_have_no_gaps(read):
    firsts = [f"2024-0{month}-01" for month in range(1, 7)]
    assert_clean(read(csv([first[:7] for first in firsts])), firsts)
    assert_clean(read(csv([f"2024,{m}" for m in range(1, 7)], header="year,month,n")), firsts)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("onset", "{day}"),
        ("id,onset,age,sex", "{i},{day},{age},f"),
        ("name,Date of onset,outcome", "Case {i},{day},well"),
        ("case_id,onset,place", "A{i},{day},home"),
    ],
)
def test_a_line_list_is_counted_by_day(read, header, row):
    rows = (row.format(i=i, day=ISO[d], age=7 * i % 10) for i, d in enumerate([3, 0, 5, 3, 0, 3]))
    assert_clean(read("\n".join([header, *rows])), counts=[2, 0, 0, 3, 0, 1])


def test_the_bundled_outbreaks():
    assert read_cases(bundled.DATA / "abakaliki.csv").equals(outbreaks.abakaliki())
    assert read_cases(bundled.DATA / "boarding_school.csv").equals(outbreaks.boarding_school())


EARLY = [f"0{day}/02/2024" for day in range(1, 7)]
AMBIGUOUS = {
    "column": (csv(counts=[f"{n},{n % 5}" for n in COUNTS], header="date,cases,deaths"), "Cases"),
    "date": (csv([f"2024-04-01,{day}" for day in ISO], header="report,onset,cases"), "onset"),
    "cumulative": (csv(counts=TOTALS), True),
    "sheet": (workbook(North=ROWS[:4], South=ROWS), "South"),
}


@pytest.mark.parametrize("argument", AMBIGUOUS)
def test_an_ambiguity_names_the_argument_that_settles_it(read, argument):
    content, value = AMBIGUOUS[argument]
    with pytest.raises(ValueError, match=f"cases.dat: .*pass {argument}="):
        read(content)
    assert_clean(read(content, **{argument: value}))


def test_day_or_month_first_is_never_guessed(read):
    with pytest.raises(ValueError, match="dayfirst=True if it is 2024-02-01"):
        read(csv(EARLY))
    assert read(csv(EARLY), dayfirst=True).index[-1] == pd.Timestamp("2024-02-06")
    assert read(csv(EARLY), dayfirst=False).index[-1] == pd.Timestamp("2024-06-02")


def test_a_mark_that_may_be_decimal_or_thousands_is_never_guessed(read):
    content = csv(ISO[:2], ["3.000", "2.000"])
    with pytest.raises(ValueError, match="decimal='.' if it is 3 or decimal=',' if it is 3000"):
        read(content)
    assert read(content, decimal=".").tolist() == [3, 2]
    assert read(content, decimal=",").tolist() == [3000, 2000]


def test_measurements_of_cases_are_not_taken_for_counts(read):
    content = csv([ISO[0], ISO[0], ISO[2]], [70, 64, 81], "onset,weight")
    with pytest.raises(ValueError, match="column=False"):
        read(content)
    assert read(content, column=False).tolist() == [2, 0, 1]


@pytest.mark.parametrize(
    ("content", "message", "counts"),
    [
        (csv(ISO[:2] + ISO[3:], [3, 0, 9, 4, 7]), "gaps after 2024-03-11", [3, 0, 9, 4, 7]),
        (csv(counts=[3, "NA", 9, "", 4, 1]), "gaps at 2024-03-11, 2024-03-13", [3, 9, 4, 1]),
        (csv(ISO[:2] + ISO[1:3], [3, 5, 1, 2]), "repeated .* 2024-03-11", [3, 5, 1, 2]),
        (csv(ISO[:4], [3, 9, 8, 12], "date,cumulative"), "falls.* 2024-03-12", [3, 6, -1, 4]),
        (csv(ISO[:2], [3, 2.5]), "not whole", [3, 2.5]),
        (csv() + "unknown,4\n", "without a date .* line 8", COUNTS),
        (f"id,onset\nA,{ISO[0]}\nB,unknown\nC,{ISO[1]}\nD,{ISO[1]}\nE,{ISO[1]}", "line 3", [1, 3]),
        (f"id,onset,fever\n1,{ISO[0]},39\n2,{ISO[0]},38\n3,{ISO[1]},38", "one case", [2, 1]),
        ("cases\n3\n9\n4\n", "no dates", [3, 9, 4]),
    ],
)
def test_faults_are_reported_and_left_as_they_are(read, content, message, counts):
    with pytest.warns(CaseFileWarning, match=message):
        assert read(content).tolist() == counts


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        (csv(range(2000, 2006), header="year,cases"), {}, "dates or day numbers"),
        ("date,cases\n", {}, "no dates or numbers"),
        (csv().replace("840", "about 840"), {}, "line 6: 'about 840'"),
        (csv().replace("840", "1e999"), {}, "line 6"),
        (csv().replace("1336", "1,336"), {}, "line 4 has 3 cells"),
        (csv().replace("03-12", "03-32"), {}, "line 4: '2024-03-32' is not a date"),
        (csv().replace("2024-03-10", "Mrach 10 2024"), {}, "line 2"),
        (csv().replace("2024-03-15", "2024-0315"), {}, "line 7"),
        (csv().replace(",0", ',"0'), {}, "line 3 .* quotation mark"),
        (csv(DAYS.strftime("%d/%m/%Y")), {"dayfirst": False}, "line 5: .* dayfirst=False"),
        (csv(DAYS.strftime("%d/%m/%y")), {"dayfirst": False}, "line 5: .* dayfirst=False"),
        (csv(DAYS.strftime("%d %b")), {}, "with their year"),
        (csv([50, 51, 52, 1, 2, 3], header="week,cases"), {}, "new year"),
        (csv(counts=[3, 9, 30, 29, 41, 50]), {}, "hardly ever falls"),
        (csv(ISO[:1] * 2, [1, 2]), {"cumulative": True}, "repeated"),
        (csv(), {"column": "deaths"}, r"one of \['date', 'cases'\]"),
        (csv(counts=[""] * 6), {}, "no counts"),
        ("day\n1\n1\n90000000\n", {}, "span more than"),
        (workbook(Data=ROWS), {"sheet": 1}, r"one of \['Data'\]"),
        (workbook(Data=ROWS)[:900], {}, "not a readable .xlsx"),
        (b"\xd0\xcf\x11\xe0" + bytes(99), {}, "save it as .xlsx"),
        (b"\x1f\x8b\x08\x00\x00" + bytes(range(256)), {}, "not a readable .* gzip"),
        (b"\x80\x04\x95" + bytes(range(256)), {}, "not text, nor another"),
    ],
    ids=lambda value: value[-20:] if isinstance(value, str) else "",
)
def test_bad_files_are_refused_with_the_cause(read, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


LONG = pd.Series(range(900), pd.date_range("2020-01-01", periods=900)) % 7
LINES = csv(LONG.index.date, LONG, "date,new cases,note").splitlines()


@pytest.mark.parametrize(
    "late",
    ["{},{}", '"{}", {} ,é', "{},{}*", "\n,,\n{},{}", '{},{},"two\nlines"', "{},{},a,b", "{},{}\r"],
)
def test_a_long_file_is_read_like_a_short_one(read, late):
    lines = ["A title", *LINES[:800], late.format(*LINES[800].split(",")), *LINES[801:]]
    text = "\n".join([*lines, "Source: the lab"])
    assert read(text).to_dict() == LONG.to_dict()
    line = text[: text.index(LINES[-1])].count("\n") + 1
    with pytest.raises(ValueError, match=f"line {line}: '3x'"):
        read(text.replace(LINES[-1], LINES[-1] + "x"))


@pytest.mark.parametrize(
    ("fault", "message"), [(",1,336", "has 4 cells"), (',"', "cannot be split")]
)
def test_a_fault_far_down_a_long_file_is_found(read, fault, message):
    with pytest.raises(ValueError, match=f"line 801 {message}"):
        read("\n".join([*LINES[:800], LINES[800] + fault, *LINES[801:]]))


def test_files_past_the_limits_are_refused(read, tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(files.MAX_BYTES + 1)
    with pytest.raises(ValueError, match="limit of 50 MB"):
        read_cases(tmp_path / "huge.csv")
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as z:
        z.writestr("xl/sheet.xml", bytes(files.MAX_UNPACKED_BYTES + 1))
    with pytest.raises(ValueError, match="100 MB unpacked"):
        read(packed.getvalue())
    with pytest.raises(ValueError, match="10,000,000 cells"):
        read("x," * 10_000 + "\n1,2" * 1_000)


@settings(derandomize=True, max_examples=100, deadline=None)
@given(
    counts=st.lists(st.integers(0, 2_000_000), min_size=2, max_size=20),
    start=st.dates(datetime.date(1700, 1, 1), datetime.date(2100, 1, 1)),
    separator=st.sampled_from(",;\t"),
    thousands=st.sampled_from(["", ",", ".", " ", "'"]),
    spelling=st.sampled_from(["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%b %d, %Y"]),
    order=st.sampled_from([1, -1]),
)
def test_a_file_is_read_rightly_or_a_question_is_asked(
    read, counts, start, separator, thousands, spelling, order
):
    days = pd.date_range(start, periods=len(counts))
    cells = [f'"{n:,}"'.replace(",", thousands) for n in counts]
    dates = [f'"{day:{spelling}}"' for day in days]
    content = csv(dates[::order], cells[::order], "date,new cases", separator)
    try:
        cases = read(content)
    except ValueError as error:
        assert "dayfirst=" in str(error) or "decimal=" in str(error)
        cases = read(content, dayfirst=spelling[1] == "d", decimal="," if thousands == "." else ".")
    assert_clean(cases, days.strftime("%Y-%m-%d").tolist(), counts)
