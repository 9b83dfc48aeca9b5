"""The cells of private rows, read as a mechanism's public types say."""

from collections.abc import Mapping, Sequence

from privsample_ppl.errors import warn_of_client
from privsample_ppl.tables.reading import ClientCells
from privsample_ppl.tables.reading.cells.distinct import DistinctCells
from privsample_ppl.tables.values.numbers import NumberColumn
from privsample_ppl.tables.values.picking import by_client, complete_rows, find_features, scan
from privsample_ppl.tables.values.rows import ClientRows, ColumnType


def pick(table: ClientCells, types: Mapping[str, ColumnType]) -> ClientRows:
    """Read these columns, each as its type says. They keep the given names and order.

    A cell's value depends on that cell, its type and the options alone. A label that the type lacks
    is `UNKNOWN`. So is text among numbers that are categories. Text where another number or a date
    belongs is an error.
    """
    indices = find_features(table.sheet, list(types), table.id_columns.values())
    return read_columns(table, indices, types)


def read_columns(
    table: ClientCells, indices: Sequence[int], types: Mapping[str, ColumnType]
) -> ClientRows:
    """As `pick`, for the columns at these indices."""
    sheet = table.sheet
    readers: list[tuple[int, NumberColumn | DistinctCells]] = []
    for index, column_type in zip(indices, types.values(), strict=True):
        name = sheet.header[index]
        if column_type.kind == "number":
            are_codes = column_type.is_categorical
            readers.append((index, NumberColumn(name, table.options.decimal, are_codes)))
        else:
            readers.append((index, DistinctCells(sheet.name, name)))
    return by_client(table, scan(table, readers), dict(types))


def pick_numbers(table: ClientCells, columns: Sequence[str]) -> ClientRows:
    """Read these columns as numbers, and skip incomplete rows, as the Student-t model needs."""
    rows = pick(table, dict.fromkeys(columns, ColumnType()))
    return complete_rows(table, rows, warn_of_client)
