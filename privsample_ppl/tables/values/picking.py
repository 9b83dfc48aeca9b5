"""Finding the features among a table's columns, and putting their values together by client."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from privsample_ppl.progress import status
from privsample_ppl.tables.reading import ClientCells, limits
from privsample_ppl.tables.reading.cells.distinct import DistinctCells
from privsample_ppl.tables.reading.messages import listed
from privsample_ppl.tables.reading.sheet import Sheet
from privsample_ppl.tables.values import texts
from privsample_ppl.tables.values.numbers import NumberColumn, check_marks
from privsample_ppl.tables.values.rows import ClientRows, ColumnType


@dataclass(frozen=True, repr=False, eq=False)
class Scanned:
    """A column after one pass.

    Attributes:
        reader: What was noted on the way.
        entries: For each row, its number, or else its index among the distinct cells.
    """

    reader: NumberColumn | DistinctCells
    entries: NDArray


def find_features(sheet: Sheet, names: Sequence[str], ids: Collection[int]) -> list[int]:
    """The index of each named column. None of them may be among the client columns, `ids`."""
    limits.check_limit(sheet.where, len(names), limits.MAX_FEATURES, "features", "Choose fewer.")
    if is_taken_in_order(sheet, names, ids):
        indices = [index for index in range(len(sheet.columns)) if index not in ids]
        if len(indices) != len(names):
            raise ValueError(
                f"Expected an array with the {len(names)} columns {listed(names)}, and any client "
                f"column; got shape {len(sheet.row_numbers), len(sheet.columns)}."
            )
    else:
        indices = sheet.need_each(names)
    for name, index in zip(names, indices, strict=True):
        # In an array, a feature could lie in one column and have the name of another.
        if index in ids or sheet.find(name) in ids:
            raise ValueError(
                f"{sheet.where}: {name!r} cannot be both the client column, which is published as "
                "it is, and a feature. Leave it out of the features when you fit."
            )
    return indices


def is_taken_in_order(sheet: Sheet, names: Sequence[str], ids: Collection[int]) -> bool:
    """Whether the table is an array whose columns are the features in order, and not by name."""
    if not sheet.is_array:
        return False
    found = [sheet.find(name) for name in names]
    if any(i is not None and not name.isdecimal() for name, i in zip(names, found, strict=True)):
        return False  # The fields of named tuples are meant.
    return any(index is None or index in ids for index in found)


def scan(
    table: ClientCells, readers: Sequence[tuple[int, NumberColumn | DistinctCells]]
) -> list[Scanned]:
    """Pass each reader over the column at its index."""
    scanned = []
    with status("Reading", table.options.progress, len(readers)) as task:
        for index, reader in readers:
            scanned.append(Scanned(reader, table.sheet.read(index, reader.read)))
            task.advance()
    return scanned


def by_client(
    table: ClientCells, scanned: list[Scanned], types: dict[str, ColumnType]
) -> ClientRows:
    """The checked values of these columns. `scanned` is emptied on the way, to save memory."""
    sheet, options = table.sheet, table.options
    numeric = [each.reader for each in scanned if isinstance(each.reader, NumberColumn)]
    for column in sorted(numeric, key=lambda column: column.text or (np.inf, "")):
        column.check(sheet.name, sheet.header_row and sheet.header_row + 1)
    if options.decimal is None:
        check_marks(sheet.name, numeric, sheet.usual_mark)

    order = np.argsort(table.owners, kind="stable")
    values = np.empty((len(order), len(types)))
    for index, column_type in enumerate(types.values()):
        each = scanned.pop(0)
        entries = each.entries[order]
        if isinstance(each.reader, DistinctCells):
            entries = texts.values(each.reader, column_type, options.day_first, options.kept)[
                entries
            ]
        values[:, index] = entries
    counts = np.bincount(table.owners, minlength=table.num_clients)
    return ClientRows(tuple(types), values, counts, table.ids, tuple(types.values()))


def complete_rows(table: ClientCells, rows: ClientRows, warn: Callable[[str], None]) -> ClientRows:
    """The rows without a missing cell. Every client stays, if need be without rows."""
    missing = np.isnan(rows.values)
    has_gap = missing.any(axis=1)
    if not has_gap.any():
        return rows
    order = np.argsort(table.owners, kind="stable")
    row_numbers = table.sheet.row_numbers[order]
    first = np.flatnonzero(has_gap)[row_numbers[has_gap].argmin()]
    warn(
        f"{table.sheet.name}: skipped {has_gap.sum():,} of {len(has_gap):,} rows for a missing "
        f"cell, the first in row {row_numbers[first]}, column "
        f"{rows.columns[missing[first].argmax()]!r}."
    )
    counts = np.bincount(table.owners[order][~has_gap], minlength=table.num_clients)
    return replace(rows, values=rows.values[~has_gap], counts=counts)
