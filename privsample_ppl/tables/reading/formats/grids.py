"""From rows of text to a `Sheet`, for formats that are read row by row."""

import operator
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, islice, repeat

import numpy as np

from privsample_ppl.progress import status
from privsample_ppl.tables.reading.codebook import FileCodebook
from privsample_ppl.tables.reading.layout.headers import Header
from privsample_ppl.tables.reading.layout.names import Spellings
from privsample_ppl.tables.reading.limits import check_size
from privsample_ppl.tables.reading.options import Options
from privsample_ppl.tables.reading.sheet import Sheet, SheetColumn

_CELLS_IN_A_BLOCK = 50_000
_SEPARATOR = "\0"

NumberedRows = Iterable[tuple[int, list[str]]]


def grid_sheet(
    name: str,
    header: Sequence[Spellings],
    rows: NumberedRows,
    options: Options,
    expected_rows: int | None = None,
) -> Sheet:
    """The sheet of these rows, each of which must be as wide as the header.

    With one row for each client, an empty row that has all of its cells is a client like any other.
    """
    width = len(header)
    check_size(name, expected_rows or 0, width)
    remaining = _checked(name, rows, width, keeps_empty=options.row_per_client)
    row_numbers, num_rows = [np.empty(0, int)], 0
    columns: list[list[_PackedCells]] = [[] for _ in header]
    with status("Reading", options.progress, expected_rows) as task:
        while block := list(islice(remaining, _CELLS_IN_A_BLOCK // width)):
            num_rows += len(block)
            check_size(name, num_rows, width)
            numbers, cells = zip(*block, strict=True)
            row_numbers.append(np.array(numbers))
            for blocks, own_cells in zip(columns, zip(*cells, strict=True), strict=True):
                blocks.append(_PackedCells(own_cells))
            task.advance(len(block))
    return Sheet(
        name,
        [
            SheetColumn(spellings, partial(map, _PackedCells.unpack, blocks))
            for spellings, blocks in zip(header, columns, strict=True)
        ],
        np.concatenate(row_numbers),
    )


def with_header(sheet: Sheet, header: Header) -> Sheet:
    """A sheet with what its header holds besides the columns' spellings."""
    columns = [
        replace(column, codebook=FileCodebook(question), short_names=short_names)
        for column, question, short_names in zip(
            sheet.columns,
            chain(header.questions, repeat("")),
            chain(header.short_names, repeat(())),
            strict=False,
        )
    ]
    return replace(sheet, columns=columns, notes=header.notes, advice=header.advice)


def _checked(
    name: str, rows: NumberedRows, width: int, keeps_empty: bool
) -> Iterator[tuple[int, list[str]]]:
    for line, row in rows:
        if len(row) == width and (keeps_empty or row[0].strip()):
            yield line, row
        elif not "".join(row).strip():
            if keeps_empty and max(1, len(row)) >= width:
                yield line, [""] * width
        elif len(row) < width or "".join(row[width:]).strip():
            raise ValueError(
                f"{name}, row {line}: expected {width} cells, as in the header; got {len(row)}. "
                "Remove notes from the table, and quote cells that hold the delimiter. If the "
                "header is another row, name it with --header-row (header_row= in Python)."
            )
        else:
            yield line, row[:width]


class _PackedCells:
    """The cells of a column in one block, joined into one text to save most of their memory."""

    def __init__(self, cells: Sequence[str]) -> None:
        joined = _SEPARATOR.join(cells)
        can_be_split = joined.count(_SEPARATOR) == len(cells) - 1
        self._cells = joined if can_be_split else cells
        # A workbook's cells are of kinds of `str`, such as `Typed`, which joining would lose.
        types = list(map(type, cells))
        self._types = None if set(types) == {str} else types

    def unpack(self) -> Sequence[str]:
        """The cells as they were."""
        cells = self._cells.split(_SEPARATOR) if isinstance(self._cells, str) else self._cells
        return cells if self._types is None else list(map(operator.call, self._types, cells))
