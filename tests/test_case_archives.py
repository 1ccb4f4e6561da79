"""Packed files and the other workbooks, and the size limit on what they unpack to."""

import gzip
import io
import struct
import tracemalloc
import zipfile
import zlib
from pathlib import Path

import openpyxl
import pandas as pd
import pytest

from calver import read_cases
from calver.cases import CaseFileWarning, files

pytestmark = pytest.mark.filterwarnings("error::calver.cases.CaseFileWarning")
CASES = pd.Series([3, 0, 1336, 12_500, 840, 7], pd.date_range("2024-03-10", periods=6))
TEXT = CASES.rename("cases").to_csv(index_label="date").encode()
XLS = (Path(__file__).parent / "fixtures" / "case-files" / "old_workbook.xls").read_bytes()


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "cases.dat").write_bytes(content)
        return read_cases(tmp_path / "cases.dat", **options)

    return read


def packed(members, method=zipfile.ZIP_DEFLATED):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", method, compresslevel=1) as archive:
        for name, member in members.items():
            archive.writestr(name, member)
    return content.getvalue()


def xlsx(**extra):
    book = openpyxl.Workbook()
    for row in [("date", "cases"), *CASES.items()]:
        book.active.append(row)
    for place, value in extra.items():
        book.active[place] = value
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


def ods_row(cells, rows=1, columns=1):
    repeat = f'<table:table-cell table:number-columns-repeated="{columns}" '
    inside = "".join(f"{repeat}{cell}</table:table-cell>" for cell in cells)
    return f'<table:table-row table:number-rows-repeated="{rows}">{inside}</table:table-row>'


def ods(extra=""):
    word = 'office:value-type="string"><text:p>{}</text:p>'
    rows = [ods_row(map(word.format, ("date", "cases")))]
    for day, n in CASES.items():
        date = f'office:value-type="date" office:date-value="{day.date()}">'
        rows.append(ods_row([date, f'office:value-type="float" office:value="{n}">']))
    spaces = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for name in ("office", "table", "text")
    )
    content = (
        f"<office:document-content {spaces}><office:body><office:spreadsheet>"
        f'<table:table table:name="Data">{"".join(rows)}{extra}</table:table>'
        "</office:spreadsheet></office:body></office:document-content>"
    )
    kind = "application/vnd.oasis.opendocument.spreadsheet"
    return packed({"mimetype": kind, "META-INF/manifest.xml": "<m/>", "content.xml": content})


FORMS = {
    "gzip": gzip.compress(TEXT),
    "gzip in two parts": gzip.compress(TEXT[:30]) + gzip.compress(TEXT[30:]),
    "gzip of UTF-16": gzip.compress(TEXT.decode().encode("utf-16")),
    "zip": packed({"cases.csv": TEXT}),
    "zip with clutter": packed({"a/": "", "a/b.csv": TEXT, "__MACOSX/._b": "x", "README.txt": "x"}),
    "zip of a workbook": packed({"cases.xlsx": xlsx()}),
    "xlsx with a note in the far corner": xlsx(XFD100000="note"),
    "xls": XLS,
    "ods": ods(),
    "ods with the blank rows that LibreOffice adds": ods(ods_row([">"], 1_048_000, 1024)),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_result(read, form):
    assert read(FORMS[form], column="cases").to_dict() == CASES.to_dict()


def test_an_error_cell_of_an_xls_file_is_missing(read):
    with pytest.warns(CaseFileWarning, match="missing.* 2024-03-12"):
        assert read(XLS, column="deaths").tolist() == [0, 1, 1, 0, 1]


def test_sheet_picks_a_file_of_an_archive(read):
    content = packed({"deaths.csv": TEXT.replace(b"840", b"8"), "cases.csv": TEXT})
    with pytest.raises(ValueError, match=r"\['deaths.csv', 'cases.csv'\]; pass sheet="):
        read(content)
    assert read(content, sheet="cases.csv").to_dict() == CASES.to_dict()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (FORMS["gzip"][:-9], "not a readable"),
        (FORMS["zip"][:-9], "not a readable"),
        (XLS[:1500], "not a readable .xls"),
        (ods("<table:table-row>"), "not a readable .ods"),
        (packed({"inner.zip": FORMS["zip"]}), "inside an archive"),
        (packed({"cases.csv": TEXT}, zipfile.ZIP_BZIP2), "unusual way"),
        (ods(ods_row(['office:value-type="float" office:value="1">'], 10**6, 1000)), "10,000,000"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_files_are_refused_with_the_cause(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def understated(name, size):
    """An archive whose headers, checksum included, own up to only 100 bytes."""
    true = zlib.crc32(bytes(size))
    claimed = zlib.crc32(bytes(100))
    content = packed({name: bytes(size)})
    for old, new in ((size, 100), (true, claimed)):
        assert content.count(struct.pack("<I", old)) == 2
        content = content.replace(struct.pack("<I", old), struct.pack("<I", new))
    return content


@pytest.mark.parametrize(
    "make",
    [
        lambda: gzip.compress(bytes(files.MAX_BYTES + 1), 1),
        lambda: packed({"cases.csv": bytes(files.MAX_BYTES + 1)}),
        lambda: understated("cases.csv", files.MAX_BYTES + 2**21),
        lambda: understated("xl/sheet.xml", files.MAX_UNPACKED_BYTES + 2**21),
    ],
    ids=["gzip", "zip", "understated zip", "understated workbook"],
)
def test_too_much_is_refused_without_being_held(read, monkeypatch, make):
    monkeypatch.setattr(files, "MAX_BYTES", 10_000_000)
    monkeypatch.setattr(files, "MAX_UNPACKED_BYTES", 20_000_000)
    content = make()
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="limit of [12]0 MB unpacked"):
            read(content)
        assert tracemalloc.get_traced_memory()[1] < files.MAX_BYTES / 2
    finally:
        tracemalloc.stop()
