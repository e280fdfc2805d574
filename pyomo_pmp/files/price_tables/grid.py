"""A text file or a workbook as rows of cells."""

import csv
import datetime
import io
import re
import unicodedata
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterable
from typing import Any, NamedTuple

from ...basics.errors import DataError, listed
from ..disk import PathLike, decode, read_bytes
from .numbers import Exact, is_number, possible_marks
from .remarks import Remarks

LARGEST_FILE = 200_000_000  # bytes; for a workbook, unpacked
_MOST_CELLS = 20_000_000
_DELIMITERS = "\t;|, "


class Row(NamedTuple):
    line: int
    cells: list[str]


class Grid(NamedTuple):
    """A file's or a sheet's rows, without the empty ones."""

    source: str
    rows: list[Row]
    delimiter: str
    day_zero: datetime.datetime = datetime.datetime(1899, 12, 30)  # of a spreadsheet's day numbers
    is_hidden: bool = False
    unsaved: tuple[str, ...] = ()  # the cells, such as B7, that hold a formula without its value

    def error(self, row: Row, cause: str) -> DataError:
        return DataError(f"{self.source}, line {row.line}: {cause}")

    def require_values(self) -> None:
        """Refuse a sheet with formulas that were never calculated, whose cells would pass for empty."""
        if self.unsaved:
            raise DataError(
                f"{self.source}: formulas were saved without their values, in {listed(self.unsaved, 3)}. "
                "Open the workbook in Excel or LibreOffice, recalculate it (Ctrl+Shift+F9), and save it again."
            )


def read_grids(path: PathLike, encoding: str | None, remarks: Remarks) -> list[Grid]:
    content = read_bytes(path, LARGEST_FILE)
    if content.startswith(b"PK\x03\x04"):
        return _sheets(content, path)
    if content.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"%PDF")):
        raise DataError(f"{path} is an old .xls, compressed or PDF file. Save it as .xlsx or .csv.")
    text, used = decode(content, path, encoding)
    if re.match(r'\s*(\[\s*)?\{\s*"[^"\n]*"\s*:', text[:1000]):
        raise DataError(f"{path} is JSON, such as a saved solution, and not a table")
    if used == "cp1252" and encoding is None:
        remarks.note(f"{path}: not UTF-8, so read as cp1252; set encoding (--encoding) if names look wrong")
    text = unicodedata.normalize("NFC", text)  # an accent can be stored in two ways
    declared = re.match(r'"?sep=(.)"?\n', text)
    delimiter = declared.group(1) if declared else _delimiter(text)
    try:
        reader = _reader("\n" + text[declared.end() :] if declared else text, delimiter)
        rows = [Row(reader.line_num, [_unwrapped(cell.strip()) for cell in cells]) for cells in reader]
    except (csv.Error, ValueError) as error:
        raise DataError(f"{path}: not a readable table ({error})") from None
    grid = Grid(str(path), [row for row in rows if any(row.cells) and not _is_comment(row)], delimiter)
    for row in grid.rows:
        if any(cell.count("\n") > 1 and delimiter in cell for cell in row.cells):
            first = Row(row.line - sum(cell.count("\n") for cell in row.cells), [])
            raise grid.error(first, "a quote opens near here and runs over the following rows")
    return [grid]


def decimal_mark(grid: Grid, rows: list[Row], columns: list[int], others: Iterable[str], option: str) -> str:
    """Return the decimal mark of the numbers in `columns`. The cells `others` may settle a doubt."""
    marks, depends = possible_marks(row.cells[k] for row in rows for k in columns)
    if len(marks) > 1 and depends:
        marks = possible_marks(others)[0]
    if len(marks) > 1 and depends and not (grid.delimiter == "," and "." in depends):
        raise grid.error(
            next(row for row in rows if depends in row.cells),
            f"the mark in {depends} could be a decimal or a thousands mark. Set {option} to . or ,",
        )
    return marks[0]


def _unwrapped(cell: str) -> str:
    """Exports write ="0050" so that a spreadsheet keeps the zeros."""
    return cell[2:-1].strip() if cell.startswith('="') and cell.endswith('"') and cell.count('"') == 2 else cell


def _is_comment(row: Row) -> bool:
    return row.cells[0].startswith("#") and not any(row.cells[1:])


def _reader(text: str, delimiter: str) -> Any:
    if delimiter == " ":
        text = re.sub(r"(?m)^ +| +$", "", text)
    return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)


def _delimiter(text: str) -> str:
    """Take the first that splits most lines evenly. Commas come late, as they also occur in numbers."""
    sample, scores = text[:200_000], {}
    for delimiter in _DELIMITERS:
        try:
            rows = [row for row in _reader(sample, delimiter) if len(row) > 1 and any(map(is_number, row[:12]))]
        except csv.Error:
            rows = []
        scores[delimiter] = max(Counter(map(len, rows)).values(), default=0)
    if not any(map(scores.get, _DELIMITERS[:-1])):  # the numbers may be there, but written as "10 shares"
        scores |= {other: len(sample) for other in _DELIMITERS[:-1] if other in sample.partition("\n")[0]}
    return next(delimiter for delimiter, score in scores.items() if score >= 0.5 * max(scores.values()))


def _sheets(content: bytes, path: PathLike) -> list[Grid]:
    import openpyxl

    try:
        archive = zipfile.ZipFile(io.BytesIO(content))
        if sum(member.file_size for member in archive.infolist()) > LARGEST_FILE:
            raise DataError(f"{path} is too large: the limit is {LARGEST_FILE / 1e6:,.0f} MB unpacked")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about features that it does not support
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            formulas = openpyxl.load_workbook(io.BytesIO(content), read_only=True)
            is_stale = _awaits_calculation(archive)
            return [_sheet(sheet, formulas[sheet.title], path, is_stale) for sheet in book.worksheets]
    except DataError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise DataError(f"{path} is not a readable .xlsx workbook ({error})") from None


def _awaits_calculation(archive: zipfile.ZipFile) -> bool:
    """Whether the writer left the formulas to whoever opens the workbook. XlsxWriter then stores 0 as each result.

    This reads the XML itself, since openpyxl reports that request for every workbook that does not deny it.
    """
    books = (archive.read(name) for name in archive.namelist() if name.endswith("workbook.xml"))
    return any(re.search(rb"""fullCalcOnLoad=["'](1|true)|calcOnSave=["'](0|false)""", book) for book in books)


def _sheet(sheet: Any, formulas: Any, path: PathLike, is_stale: bool) -> Grid:
    """`formulas` is the same sheet, opened to show formulas in place of their values."""
    sheet.reset_dimensions()
    is_hidden = sheet.sheet_state != "visible"
    source = f"{path}, sheet {sheet.title}" + " (hidden)" * is_hidden
    rows, cells, blank = [], 0, set()
    for line, row in enumerate(sheet.iter_rows(), 1):
        if (cells := cells + len(row) + 1) > _MOST_CELLS:
            raise DataError(f"{source} is too large: the limit is {_MOST_CELLS:,} cells")
        if any(texts := [_text(cell) for cell in row]):
            rows.append(Row(line, texts))
        # A cell that is stored has a coordinate. A formula that gave empty text has the type "str".
        blank |= {c.coordinate for c in row if c.value is None and c.data_type != "str" and hasattr(c, "coordinate")}
        blank |= {c.coordinate for c in row if is_stale and c.value == 0}
    formulas.reset_dimensions()
    stored = (cell for row in (formulas.iter_rows() if blank else ()) for cell in row)
    unsaved = tuple(cell.coordinate for cell in stored if cell.data_type == "f" and cell.coordinate in blank)
    width = max((len(row.cells) for row in rows), default=0)
    rows = [Row(line, texts + [""] * (width - len(texts))) for line, texts in rows]
    return Grid(source, rows, "", sheet.parent.epoch, is_hidden, unsaved)


def _text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, int | float) and not isinstance(value, bool):
        if "%" not in (form := cell.number_format):
            return Exact(value)
        is_scaled = "%" in re.sub(r'"[^"]*"|[\\_*].', "", form)  # a quoted or escaped sign is only shown
        return Exact(f"{100 * value if is_scaled else value}%")
    return "" if value is None else str(value).strip()
