"""Picks a table's columns by name, and turns their cells into numbers.

This is the second step of reading. It starts from what `tables.reading` has settled, and can change
neither the clients nor their ids.

    cells = reading.read_private("rows.csv", options)
    rows = values.pick(cells, {"pulse": ColumnType("number")})

`ColumnType` says what number stands for a cell of each kind.
"""

from privsample_ppl.tables.values.private import pick, pick_numbers
from privsample_ppl.tables.values.public import public_numbers
from privsample_ppl.tables.values.rows import UNKNOWN, ClientRows, ColumnType

__all__ = [
    "UNKNOWN",
    "ClientRows",
    "ColumnType",
    "pick",
    "pick_numbers",
    "public_numbers",
]
