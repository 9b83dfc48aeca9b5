"""From a table to its clients: whose each row is, and what their ids are."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from privsample_ppl.errors import UtilityWarning, warn, warn_of_client
from privsample_ppl.tables.reading.formats import read_sheet
from privsample_ppl.tables.reading.ids import read_ids, refuse_summary_rows
from privsample_ppl.tables.reading.layout.names import split_ids
from privsample_ppl.tables.reading.messages import refusing
from privsample_ppl.tables.reading.options import Options, ReadRequest
from privsample_ppl.tables.reading.sheet import Sheet


@dataclass(frozen=True, repr=False, eq=False)
class ClientCells:
    """A table whose clients are settled, and whose cells are not yet parsed.

    Attributes:
        options: Those that it was read under.
        owners: For each row, the index of its client.
        ids: The sorted ids, which are tuples if they have several columns. None without a client
            column: there is then one client, or one for each row, in their order.
        id_columns: The index of each client column, by its name as the caller spelled it.
    """

    sheet: Sheet
    options: Options
    owners: NDArray
    num_clients: int
    ids: tuple[Any, ...] | None
    id_columns: dict[str, int]

    def id_cells(self, repeats: int) -> dict[str, list[Any]]:
        """The client columns of an output that has `repeats` rows for each client."""
        ids = [client for client in self.ids or () for _ in range(repeats)]
        if len(self.id_columns) == 1:
            return dict.fromkeys(self.id_columns, ids)
        return {name: [each[i] for each in ids] for i, name in enumerate(self.id_columns)}


def read_private(source: Any, options: Options) -> ClientCells:
    """Read a device's own table: a path, a frame, records or an array.

    It takes nothing from a mechanism, so no mechanism can change its clients or their ids.
    """
    sheet = read_sheet(source, ReadRequest(options))
    if options.row_per_client and sheet.columns:
        with refusing(options.lenient):
            refuse_summary_rows(sheet, options.kept)
    table = _with_clients(sheet, options, split_ids(options.id_names, sheet.header))
    for note in sheet.notes:
        warn_of_client(f"{sheet.name}: {note}")
    return table


def read_public(source: Any, options: Options, columns: Sequence[str] = ()) -> ClientCells:
    """Read a public table, which may lack the client columns. `columns` help to find its header."""
    sheet = read_sheet(source, ReadRequest(options, public_columns=columns))
    id_names = split_ids(options.id_names, sheet.header)
    has_ids = any(sheet.find(name) is not None for name in id_names)
    table = _with_clients(sheet, options, id_names if has_ids else [])
    for note in sheet.notes:
        warn(f"{sheet.name}: {note}", UtilityWarning)
    return table


def _with_clients(sheet: Sheet, options: Options, id_names: Sequence[str]) -> ClientCells:
    num_rows = len(sheet.row_numbers)
    if options.row_per_client:
        return ClientCells(sheet, options, np.arange(num_rows), num_rows, None, {})
    if not id_names:
        return ClientCells(sheet, options, np.zeros(num_rows, int), 1, None, {})
    indices = sheet.need_each(id_names)
    ids, owners = read_ids(sheet, indices, options.kept)
    id_columns = dict(zip(id_names, indices, strict=True))
    return ClientCells(sheet, options, owners, len(ids), ids, id_columns)
