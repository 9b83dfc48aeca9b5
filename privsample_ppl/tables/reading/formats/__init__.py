"""From a path or a table in memory to a `Sheet`. A file format is one entry of `FORMATS`."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from privsample_ppl.tables.reading.formats import delimited, parquet, spss, stata, workbooks
from privsample_ppl.tables.reading.formats.files import TableFile, locate
from privsample_ppl.tables.reading.formats.memory import memory_sheet
from privsample_ppl.tables.reading.layout.names import told_apart
from privsample_ppl.tables.reading.options import ReadRequest
from privsample_ppl.tables.reading.sheet import Sheet


@dataclass(frozen=True)
class TableFormat:
    """How to recognise a kind of file, and how to read it.

    Attributes:
        read: Makes the sheet, through `frames.frame_sheet` or `grids.grid_sheet`.
        starts: The bytes that such a file may start with. They count before its name.
        suffixes: The endings of its name, in lower case.
    """

    read: Callable[[TableFile, ReadRequest], Sheet]
    starts: tuple[bytes, ...] = ()
    suffixes: tuple[str, ...] = ()


FORMATS = [
    TableFormat(workbooks.read, (b"PK\x03\x04",), (".xlsx", ".xlsm")),
    TableFormat(parquet.read, (b"PAR1\x15",), (".parquet", ".pq")),
    TableFormat(stata.read, stata.STARTS, (".dta",)),
    TableFormat(spss.read_system, spss.SYSTEM_STARTS, (".sav", ".zsav")),
    TableFormat(spss.read_portable, spss.PORTABLE_STARTS, (".por",)),
]
TEXT = TableFormat(delimited.read)  # for a file that is none of those
_FOLDER = TableFormat(parquet.read_folder)


def read_sheet(source: Any, request: ReadRequest) -> Sheet:
    """Read a path, a `TableFile` or a table in memory."""
    if isinstance(source, str | os.PathLike):
        source = locate(source)
    if isinstance(source, TableFile):
        sheet = format_of(source).read(source, request)
    else:
        sheet = memory_sheet(source, request)
    names = told_apart([column.spellings for column in sheet.columns])
    pairs = zip(sheet.columns, names, strict=True)
    return replace(sheet, columns=[replace(column, spellings=own) for column, own in pairs])


def format_of(file: TableFile) -> TableFormat:
    """The format that a file's first bytes show, or else its name."""
    if file.is_folder:
        return _FOLDER
    start = file.start()
    by_content = [each for each in FORMATS if start.startswith(each.starts)]
    by_name = [each for each in FORMATS if file.name.lower().endswith(each.suffixes)]
    return [*by_content, *by_name, TEXT][0]
