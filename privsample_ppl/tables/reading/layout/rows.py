"""Measures of the first rows of a file, in which titles, the header and data are told apart."""

from collections.abc import Collection, Sequence

from privsample_ppl.tables.reading.layout.names import name_key

TOP_ROWS = 100  # The header is looked for among this many.

Row = Sequence[str]
Rows = Sequence[Row]


def reach(row: Row) -> int:
    """The width of a row without its last empty cells."""
    return next((width for width in range(len(row), 0, -1) if row[width - 1].strip()), 0)


def num_filled(row: Row) -> int:
    """The number of cells that are not empty."""
    return sum(bool(cell.strip()) for cell in row)


def num_named(row: Row, names: Collection[str]) -> int:
    """How many of these names the row holds."""
    return len(set(map(name_key, names)) & set(map(name_key, row)) - {""}) if names else 0


def padded(row: Row, width: int) -> list[str]:
    """A row with empty cells added, up to this width."""
    return [*row, *[""] * (width - len(row))]


def row_or_empty(rows: Rows, index: int) -> Row:
    """The row at an index, or an empty one outside the rows."""
    return rows[index] if 0 <= index < len(rows) else []
