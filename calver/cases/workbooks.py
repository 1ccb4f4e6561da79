"""The worksheets of xlsx, xls and ods files, as grids of text."""

import datetime
import io
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import closing
from xml.parsers import expat

from calver.cases.table import MAX_CELLS, Grid, as_grid, kind
from calver.cases.vocabulary import match, quoted
from calver.core.inputs.tables import TooLarge

Sheets = Iterator[tuple[str, Iterable[Iterable[object]]]]


def read(content: bytes, form: str, wanted: str | int | None) -> Grid:
    """The grid of the `wanted` sheet, or of the only one that holds a table."""
    reader = {"xlsx": _xlsx, "xls": _xls, "ods": _ods}[form]
    sheets = {}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            for name, rows in reader(content):
                texts = (list(map(_text, row)) for row in rows)
                sheets[name] = as_grid(enumerate(texts, 1))
    except (TooLarge, ImportError, MemoryError):
        raise
    except Exception as error:  # damage surfaces as the errors of zipfile, struct or an XML parser
        raise ValueError(
            f"this is not a readable .{form} workbook ({error!s:.100}); "
            "save it as .xlsx without a password, or as CSV"
        ) from None

    names = list(sheets)
    if wanted is None:
        tables = [name for name in names if _holds_a_table(sheets[name])] or names[:1]
        if len(tables) > 1:
            raise ValueError(
                f"the sheets {quoted(tables)} all hold data; pass sheet={tables[0]!r} or another"
            )
        return sheets[tables[0]] if tables else as_grid([])
    if type(wanted) is int and 0 <= wanted < len(names):
        return sheets[names[wanted]]
    return sheets[match(wanted, names, "sheet", "pass sheet=")]


# Calamine reads all three forms, but it lays a sheet out in full, and one stray cell far from the
# table then aborts the process. So it gets only ods files, once they have been measured.
def _xlsx(content: bytes) -> Sheets:
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    with closing(book):
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs write them wrongly
            yield sheet.title, sheet.values


def _xls(content: bytes) -> Sheets:
    import xlrd

    def value(cell: xlrd.sheet.Cell) -> object:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_ERROR:  # its value is a code, which would pass for a count
            return "#N/A"
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    quiet = io.StringIO()
    book = xlrd.open_workbook(
        file_contents=content, logfile=quiet, ragged_rows=True, on_demand=True
    )
    for name in book.sheet_names():
        yield name, (map(value, row) for row in book.sheet_by_name(name).get_rows())
        book.unload_sheet(name)


def _ods(content: bytes) -> Sheets:
    from python_calamine import CalamineWorkbook

    parser = expat.ParserCreate()
    extent = _Extent()
    parser.StartElementHandler = extent.start_element
    parser.CharacterDataHandler = extent.add_text
    with zipfile.ZipFile(io.BytesIO(content)) as archive, archive.open("content.xml") as xml:
        parser.ParseFile(xml)

    book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    for name in book.sheet_names:
        yield name, book.get_sheet_by_name(name).to_python(skip_empty_area=False)


class _Extent:
    """Measures an ods file, in which a few bytes can repeat a cell a billion times."""

    earlier_cells = 0  # of the sheets before this one
    height = width = 0  # of the part of this sheet that holds values
    row = column = 0
    row_repeats = cell_repeats = 1
    characters = 0

    def start_element(self, tag: str, attributes: dict[str, str]) -> None:
        def repeats(attribute: str) -> int:
            return max(int(attributes.get(attribute, 1)), 1)

        if tag == "table:table":
            self.earlier_cells += self.height * self.width
            self.height = self.width = self.row = 0
        elif tag == "table:table-row":
            self.row_repeats = repeats("table:number-rows-repeated")
            self.row += self.row_repeats
            self.column = 0
        elif tag.endswith("table-cell"):
            self.cell_repeats = repeats("table:number-columns-repeated")
            self.column += self.cell_repeats
            if any(name.endswith(("value", "value-type", "formula")) for name in attributes):
                self.height = self.row
                self.width = max(self.width, self.column)
                self.add_text(attributes.get("office:string-value", ""))
        elif tag == "text:s":
            self.add_text("", spaces=repeats("text:c"))

    def add_text(self, text: str, spaces: int = 0) -> None:
        self.characters += (len(text) + spaces) * self.row_repeats * self.cell_repeats
        if max(self.earlier_cells + self.height * self.width, self.characters / 10) > MAX_CELLS:
            raise TooLarge(f"{MAX_CELLS:,} cells")


def _holds_a_table(grid: Grid) -> bool:
    kinds = [list(map(kind, row)) for row in grid.top().values()]
    return sum("date" in row or row.count("number") > 1 for row in kinds) > 1


def _text(value: object) -> str:
    if isinstance(value, datetime.date):
        return value.isoformat().partition("T")[0]
    if isinstance(value, float):  # with an exponent, the point cannot pass for a thousands mark
        return str(int(value)) if value.is_integer() else f"{value:.16e}"
    return "" if value is None else str(value)
