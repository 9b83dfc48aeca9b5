"""Delimited text, in the encodings and dialects that spreadsheets save.

The standard library splits the rows. Unlike `pandas.read_csv` it can refuse a stray quotation
mark, which would otherwise swallow the rows of other clients.
"""

import codecs
import csv
import io
import re
from collections.abc import Iterable
from dataclasses import replace
from itertools import islice
from typing import IO

from privsample_ppl.tables.reading.cells.numbers import is_number, number
from privsample_ppl.tables.reading.formats.files import TableFile
from privsample_ppl.tables.reading.formats.grids import NumberedRows, grid_sheet, with_header
from privsample_ppl.tables.reading.layout.delimiters import (
    DELIMITERS,
    Top,
    choose_delimiter,
    may_be_data,
)
from privsample_ppl.tables.reading.layout.headers import NAME_THE_ROW, find_header
from privsample_ppl.tables.reading.layout.rows import TOP_ROWS
from privsample_ppl.tables.reading.limits import MAX_BYTES
from privsample_ppl.tables.reading.messages import refusing
from privsample_ppl.tables.reading.options import ReadRequest
from privsample_ppl.tables.reading.sheet import Sheet

_CHUNK = 2**20
# UTF-32 comes first: its mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def read(file: TableFile, request: ReadRequest) -> Sheet:
    """Read a text file."""
    # By default the library refuses a cell of 128 KiB. It has only one limit for the whole process.
    csv.field_size_limit(max(csv.field_size_limit(), MAX_BYTES))
    with file.open() as raw:
        num_lines = sum(chunk.count(b"\n") for chunk in iter(lambda: raw.read(_CHUNK), b""))
    marked = marked_encoding(file.start())
    code_page = None if marked else request.options.encoding
    encoding = marked or code_page or "utf-8"
    # Bytes that do not decode matter only in a cell that is used, so they are kept until then.
    with io.TextIOWrapper(file.open(), encoding, "surrogateescape", newline="") as text:
        try:
            return _read_text(file.name, text, num_lines, code_page, request)
        except UnicodeDecodeError as error:
            raise ValueError(
                f"{file.name} is not valid {encoding}: {error.reason}. Save it again, as UTF-8."
            ) from None


def _read_text(
    name: str, text: IO[str], num_lines: int, code_page: str | None, request: ReadRequest
) -> Sheet:
    options, start = request.options, text.read(_CHUNK)
    if "\0" in re.split("[\r\n]", start[:256])[0]:  # Further down, it may be in a cell.
        raise ValueError(
            f"{name} is not a text file. Save it as CSV, .xlsx, .parquet, .dta or .sav."
        )
    skipped = options.header_span.start
    tops = {each: _top(start, skipped, each, code_page) for each in DELIMITERS}
    delimiter = choose_delimiter(tops, request)
    top = tops.pop(delimiter)
    header = find_header(name, list(top.values()), request)
    line = list(top)[header.first]
    if request.is_private and not options.id_names and may_be_data(line, tops.values()):
        raise ValueError(f"{name}, row {line}: this may be the header, or data. {NAME_THE_ROW}")

    text.seek(0)
    body = _rows(name, text, line, header.last + 1 - header.first, delimiter, options.lenient)
    if code_page:
        body = _recoded(body, code_page)
    sheet = grid_sheet(name, header.columns, body, options, max(0, num_lines - line))
    # Semicolons go with decimal commas, but with commas between thousands as well.
    mark = None if delimiter == ";" else "."
    return replace(with_header(sheet, header), header_row=line, usual_mark=mark)


def marked_encoding(start: bytes) -> str | None:
    """The encoding that a file's first bytes show, if they show one."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    zeros = [byte == 0 for byte in start[:4]]
    if zeros in ([False, True] * 2, [True, False] * 2):
        return "utf-16-be" if zeros[0] else "utf-16-le"
    return None


def _recoded(rows: NumberedRows, code_page: str) -> NumberedRows:
    """Rows that were read in a code page, with each cell that is really UTF-8 read as that.

    Each cell decides for itself. Were the file to decide, one client's bytes could change how
    another's id is written.
    """
    for line, row in rows:
        if "".join(row).isascii():
            yield line, row
        else:
            yield line, [_utf8_if_shorter(cell, code_page) for cell in row]


def _utf8_if_shorter(cell: str, code_page: str) -> str:
    """UTF-8 falls apart into more characters in a code page. The page's own text does not."""
    try:
        return min(cell, cell.encode(code_page, "surrogateescape").decode(), key=len)
    except UnicodeError:
        return cell


def _top(start: str, skipped: int, delimiter: str, code_page: str | None) -> Top:
    """The first rows in the `start` of a file, after some `skipped` lines."""
    lines = islice(io.StringIO(start, newline=""), skipped, None)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows, line = {}, skipped + 1
    for row in islice(reader, TOP_ROWS):
        rows[line], line = row, skipped + reader.line_num + 1
    return dict(_recoded(rows.items(), code_page)) if code_page else rows


def _rows(
    name: str,
    lines: Iterable[str],
    header_line: int,
    num_header_rows: int,
    delimiter: str,
    lenient: bool,
) -> NumberedRows:
    """The rows under the header, each with the line on which it starts."""
    lines, skipped = islice(lines, header_line - 1, None), header_line - 1
    # The header was split leniently, and must end here where it ended then.
    header = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    line = header_line
    try:
        list(islice(header, num_header_rows))
        skipped += header.line_num
        line = skipped + 1
        for row in reader:
            last = skipped + reader.line_num
            if last > line and _swallows_rows(row, delimiter):
                with refusing(lenient):
                    raise ValueError(
                        f"{name}, row {line}: quotation marks make one cell of all that follows up "
                        f"to row {last}, which looks like a row of its own. Remove those marks."
                    )
            yield line, row
            line = last + 1
    except csv.Error as error:
        raise ValueError(f"{name}, row {line}: {error}. Check its quotation marks.") from None


def _swallows_rows(row: list[str], delimiter: str) -> bool:
    """Whether a cell of several lines is really rows between two stray marks, such as dittos.

    Without the marks its last line is then a row like this one: as wide, and with a number in one
    of the same columns.
    """
    for at, cell in enumerate(row):
        first, *rest = (line.split(delimiter) for line in re.split(r"\r\n?|\n", cell))
        if rest and len(first) == len(row) - at and len(rest[-1]) == at + 1:
            others = [*rest[-1][:-1], "", *first[1:]]
            pairs = zip(row, others, strict=True)
            under_numbers = [other for own, other in pairs if is_number(own)]
            if not under_numbers or any(
                is_number(c) or number(c) is not None for c in under_numbers
            ):
                return True
    return False
