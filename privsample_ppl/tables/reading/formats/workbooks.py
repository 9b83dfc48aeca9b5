"""Excel workbooks."""

import datetime
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import replace
from itertools import islice
from typing import Any

from privsample_ppl.tables.reading import limits
from privsample_ppl.tables.reading.cells.text import Uncalculated, as_cell
from privsample_ppl.tables.reading.formats.files import TableFile
from privsample_ppl.tables.reading.formats.grids import NumberedRows, grid_sheet, with_header
from privsample_ppl.tables.reading.formats.libraries import import_extra, reporting_damage
from privsample_ppl.tables.reading.layout.headers import find_header
from privsample_ppl.tables.reading.layout.rows import TOP_ROWS, Rows, padded
from privsample_ppl.tables.reading.layout.worksheets import CHOOSE_A_SHEET, choose_worksheet
from privsample_ppl.tables.reading.messages import listed
from privsample_ppl.tables.reading.options import ReadRequest
from privsample_ppl.tables.reading.sheet import Sheet

# These search a workbook's XML for what openpyxl does not tell.
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
_NONZERO_RESULT = re.compile(rb"f><(?:\w+:)?v>(?!0<)[^<]")
_ASKS_TO_CALCULATE = re.compile(rb"""fullCalcOnLoad=["'](?:1|true)""")
_BARE_ROW = re.compile(rb'<row r="(\d+)" ?(?:/>|></row>)')

_ESCAPE = re.compile(r"_x(00[01][0-9A-Fa-f]|005[Ff])_")  # a control character, or "_"
_LITERAL_IN_FORMAT = re.compile(r'"[^"]*"|\\.|\[[^]]*\]')


def read(file: TableFile, request: ReadRequest) -> Sheet:
    """Read the sheet that the options name, or else the visible one that holds a table."""
    skipped = request.options.header_span.start
    with ExitStack() as stack:
        book = _Workbook(file, stack)
        tops = {title: _top(book, title, request) for title in _titles(file.name, book, request)}
        title, notes = choose_worksheet(file.name, tops, request)
        name = f"{file.name}, sheet {title!r}" if len(book.worksheets) > 1 else file.name
        header = find_header(name, tops[title], request)
        body = islice(enumerate(book.rows(title), 1), skipped + header.last + 1, None)
        rows = _up_to_last_written(body, len(header.columns))
        return replace(
            with_header(grid_sheet(name, header.columns, rows, request.options), header),
            header_row=skipped + header.first + 1,
            has_formulas=book.has_formulas,
            is_lenient=request.options.lenient,
            notes=[*header.notes, *notes],
        )


class _Workbook:
    """A workbook's rows as text. Its files stay open until `stack` closes."""

    def __init__(self, file: TableFile, stack: ExitStack) -> None:
        self._file, self._stack = file, stack
        self._excel = import_extra("openpyxl", "xlsx", file.name).reader.excel
        with reporting_damage(file.name, "workbook"):
            self._archive = zipfile.ZipFile(stack.enter_context(file.open()))
        size = sum(member.file_size for member in self._archive.infolist())
        remedy = "Save it as CSV."
        limits.check_limit(file.name, size, limits.MAX_BYTES, "bytes once unpacked", remedy)
        with reporting_damage(file.name, "workbook"):
            self.has_formulas = self._holds("worksheets/", _FORMULA)
            # Programs that cannot calculate store 0 for every result, and ask Excel to do it.
            self._doubts_results = (
                self.has_formulas
                and self._holds("workbook.xml", _ASKS_TO_CALCULATE)
                and not self._holds("worksheets/", _NONZERO_RESULT)
            )
            # The library gives either results or formulas, so a book with both is read twice.
            reader = self._load(data_only=True)
            self._results = reader.wb
            self._formulas = self._load(data_only=False).wb if self.has_formulas else None
            self._members = {sheet.name: link.target for sheet, link in reader.parser.find_sheets()}
        self.worksheets = self._results.worksheets

    def rows(self, title: str) -> Iterator[list[str]]:
        """A sheet's rows. One that nobody wrote, though it may be formatted, has no cells."""
        with reporting_damage(self._file.name, "workbook"):
            formulas = self._formulas and _stored_rows(self._formulas[title])
            windows = self._windows(self._members[title])
            bare = {int(number) for window in windows for number in _BARE_ROW.findall(window)}
            for number, cells in enumerate(_stored_rows(self._results[title]), 1):
                row = [_text(cell) for cell in cells]
                for index, formula in enumerate(next(formulas) if formulas else ()):
                    if formula.data_type == "f" and self._is_uncalculated(cells[index]):
                        row[index] = Uncalculated("=")
                # Programs write a row of gaps as empty texts, or as a row with nothing to it.
                has_texts = any(cell.data_type in ("s", "inlineStr") for cell in cells)
                yield (row or [""]) if any(row) or has_texts or number in bare else []

    def _is_uncalculated(self, result: Any) -> bool:
        if result.value is None:
            return bool(result.data_type != "str")  # That type marks a result of empty text.
        return self._doubts_results

    def _load(self, data_only: bool) -> Any:
        """What `load_workbook` does, but keeping the reader, which knows each sheet's member."""
        stream = self._stack.enter_context(self._file.open())
        with warnings.catch_warnings(action="ignore"):
            reader = self._excel.ExcelReader(stream, read_only=True, data_only=data_only)
            reader.read()
        self._stack.enter_context(closing(reader.wb))
        return reader

    def _holds(self, part: str, pattern: re.Pattern[bytes]) -> bool:
        """Whether a member of the archive with `part` in its name holds `pattern`."""
        names = [name for name in self._archive.namelist() if part in name]
        return any(pattern.search(window) for name in names for window in self._windows(name))

    def _windows(self, name: str) -> Iterator[bytes]:
        """A member of the archive, in pieces that overlap by more than any pattern's length."""
        with self._archive.open(name) as member:
            window = b""
            while chunk := member.read(2**20):
                window = window[-64:] + chunk
                yield window


def _titles(source: str, book: _Workbook, request: ReadRequest) -> list[str]:
    """The sheet that the options name, or else the visible ones."""
    title = request.options.sheet
    visible = [sheet.title for sheet in book.worksheets if sheet.sheet_state == "visible"]
    named = [
        each.title for each in book.worksheets if each.title.casefold() == (title or "").casefold()
    ]
    # One option serves both files of a release, and the public one may offer no choice.
    if title is not None and not named and (request.is_private or len(visible) > 1):
        raise ValueError(
            f"{source} has no sheet {title!r}, but {listed(visible)}. {CHOOSE_A_SHEET}."
        )
    if not named and not visible:
        raise ValueError(f"{source} has no visible sheet. {CHOOSE_A_SHEET}.")
    return named or visible


def _top(book: _Workbook, title: str, request: ReadRequest) -> Rows:
    """A sheet's first rows, from the header on if the options name it."""
    skipped = request.options.header_span.start
    rows = list(islice(book.rows(title), skipped, skipped + TOP_ROWS))
    # A workbook omits a row's last empty cells. A private row's length must not tell of them.
    width = max(map(len, rows), default=0) if request.is_private else 0
    return [padded(row, width) for row in rows]


def _stored_rows(worksheet: Any) -> Iterator[Any]:
    worksheet.reset_dimensions()  # Some programs record a wrong size, which would cut rows off.
    return iter(worksheet.iter_rows())


def _text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, str):
        # Excel writes a carriage return as _x000D_, and openpyxl leaves it so.
        return _ESCAPE.sub(lambda code: chr(int(code[1], 16)), value)
    if isinstance(value, datetime.datetime) and _is_duration(cell):
        from openpyxl.utils.datetime import to_excel

        days = to_excel(value, cell.parent.parent.epoch)
        value = datetime.timedelta(milliseconds=round(days * 86_400_000))
    text = as_cell(value)
    # An id such as 007 is often the number 7 with the format 000.
    if text.isdigit() and cell.data_type == "n" and set(cell.number_format) == {"0"}:
        return type(text)(text.zfill(len(cell.number_format)))
    return text


def _is_duration(cell: Any) -> bool:
    """Whether what openpyxl gives as a day in Excel's first year is a time past 24 hours."""
    if cell.value.year != max(1900, cell.parent.parent.epoch.year):
        return False
    shown = _LITERAL_IN_FORMAT.sub("", cell.number_format).lower()
    return "d" not in shown and "y" not in shown


def _up_to_last_written(rows: NumberedRows, width: int) -> NumberedRows:
    """Rows of full width, without those at the end that nobody wrote."""
    next_number = None
    for number, row in rows:
        next_number = next_number or number
        if row:
            yield from ((gap, [""] * width) for gap in range(next_number, number))
            yield number, padded(row, width)
            next_number = number + 1
