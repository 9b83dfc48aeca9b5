"""Reading releases, which come from devices that nobody trusts.

No row can get a file refused, or change how another row is read. So each line of a text file is
split on its own, and the first line alone decides how.
"""

import csv
import io
import math
import os
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from privsample_ppl import files
from privsample_ppl.tables.reading import Options, formats
from privsample_ppl.tables.reading.cells.distinct import DistinctCells
from privsample_ppl.tables.reading.cells.text import is_missing
from privsample_ppl.tables.reading.cells.times import moment
from privsample_ppl.tables.reading.formats.delimited import marked_encoding
from privsample_ppl.tables.reading.formats.files import TableFile, locate
from privsample_ppl.tables.reading.formats.grids import NumberedRows, grid_sheet
from privsample_ppl.tables.reading.layout.names import split_ids
from privsample_ppl.tables.reading.layout.rows import num_named
from privsample_ppl.tables.reading.options import ReadRequest
from privsample_ppl.tables.reading.sheet import Sheet
from privsample_ppl.tables.values import texts
from privsample_ppl.tables.values.numbers import NumberColumn
from privsample_ppl.tables.values.picking import find_features
from privsample_ppl.tables.values.rows import UNKNOWN, ColumnType

_TOP = 2**20  # characters, in which the header lies


@dataclass(frozen=True, eq=False)
class Untrusted:
    """The rows of one source.

    Attributes:
        values: Their cells, with `UNKNOWN` for one that cannot be read.
        ids: The texts of each row's id. Empty without a client column.
        num_malformed: The lines that could not be split into a row.
        others: The names of the columns that were not asked for.
    """

    values: NDArray
    ids: list[tuple[str, ...]]
    num_malformed: int
    others: list[str]


def read_untrusted(
    source: Any,
    columns: Sequence[str],
    parse: Callable[[Sheet, Sequence[int]], NDArray],
    options: Options,
) -> Untrusted:
    """Read these columns of a file or a DataFrame. `parse` gets the sheet and their indices."""
    every_row = Options(row_per_client=True, progress=options.progress)
    if isinstance(source, str | os.PathLike):
        source = locate(source)
    if isinstance(source, TableFile) and formats.format_of(source) is formats.TEXT:
        names = [*columns, *ReadRequest(options).known_names]
        sheet, num_malformed = _by_line(source, [*names, *map(files.as_text, names)], every_row)
    else:
        request = ReadRequest(every_row, public_columns=columns, may_be_export=False)
        sheet, num_malformed = formats.read_sheet(source, request), 0
    id_names = split_ids(options.id_names, sheet.header)
    ids = sheet.need_each([_as_written(sheet, name) for name in id_names])
    features = find_features(sheet, [_as_written(sheet, name) for name in columns], ids)
    id_cells = [_texts(sheet, index) for index in ids]
    others = [name for i, name in enumerate(sheet.header) if name and i not in (*features, *ids)]
    clients = list(zip(*id_cells, strict=True))
    return Untrusted(parse(sheet, features), clients, num_malformed, others)


def _as_written(sheet: Sheet, name: str) -> str:
    """A name with the apostrophe that guards it in a release, if the header has it so."""
    return files.as_text(name) if sheet.find(files.as_text(name)) is not None else name


def _texts(sheet: Sheet, index: int) -> list[str]:
    column = DistinctCells(sheet.name, sheet.header[index])
    return [column.cells[code] for code in sheet.read(index, column.read).tolist()]


def untrusted_cells(sheet: Sheet, index: int, wanted: ColumnType) -> NDArray:
    """The cells of one column, with `UNKNOWN` for each that cannot be read."""
    if wanted.kind == "number":
        return sheet.read(index, NumberColumn(sheet.header[index], None, are_codes=True).read)
    column = DistinctCells(sheet.name, sheet.header[index])
    codes = sheet.read(index, column.read)
    column.cells = [cell.encode(errors="replace").decode() for cell in column.cells]
    if wanted.kind not in ("date", "timestamp"):
        return texts.values(column, wanted, None, ())[codes]
    found = [
        math.nan if is_missing(cell) else moment(cell, bool(wanted.day_first))
        for cell in column.cells
    ]
    seconds = np.array([UNKNOWN if each is None else each for each in found], float)[codes]
    return seconds / 86_400 if wanted.kind == "date" else seconds


def _by_line(file: TableFile, names: Collection[str], options: Options) -> tuple[Sheet, int]:
    """A text file's sheet, and the number of malformed lines that it passes over."""
    encoding, num_malformed = marked_encoding(file.start()) or "utf-8", 0
    with io.TextIOWrapper(file.open(), encoding, "replace", newline="") as text:
        top = text.read(_TOP)
        delimiter = max(",;\t|", key=lambda each: num_named(_header(top, each), names))
        text.seek(0)
        header = _header(text, delimiter)

        def rows() -> NumberedRows:
            nonlocal num_malformed
            for number, line in enumerate(text, 2):
                row = _split(line.rstrip("\r\n"), delimiter)
                if len(row) == len(header) and row != header:
                    yield number, row
                elif line.strip() and row != header:  # Files that were joined repeat the header.
                    num_malformed += 1

        sheet = grid_sheet(file.name, [(name.strip(),) for name in header], rows(), options)
    return sheet, num_malformed


def _header(lines: str | Iterable[str], delimiter: str) -> list[str]:
    lines = io.StringIO(lines, newline="") if isinstance(lines, str) else lines
    try:
        return next(filter(None, csv.reader(lines, delimiter=delimiter)), [""])
    except csv.Error:
        return [""]


def _split(line: str, delimiter: str) -> list[str]:
    if '"' not in line:
        return line.split(delimiter) if line else []
    try:
        return next(csv.reader([line], delimiter=delimiter, strict=True))
    except csv.Error:
        return []
