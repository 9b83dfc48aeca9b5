"""Tables in memory: pandas, Arrow and Polars tables, dicts, records and arrays."""

import re
from collections.abc import Mapping
from dataclasses import replace
from itertools import chain, repeat
from typing import Any

import numpy as np
import pandas as pd

from privsample_ppl.tables.reading.cells.text import as_cell
from privsample_ppl.tables.reading.codebook import FileCodebook
from privsample_ppl.tables.reading.formats.frames import frame_sheet, from_arrow
from privsample_ppl.tables.reading.layout.exports import find_export
from privsample_ppl.tables.reading.layout.rows import num_named
from privsample_ppl.tables.reading.limits import MAX_WIDTH
from privsample_ppl.tables.reading.options import Options, ReadRequest
from privsample_ppl.tables.reading.sheet import Sheet


def memory_sheet(table: Any, request: ReadRequest) -> Sheet:
    """The sheet of a table in memory. The columns of an array are called 0, 1, …"""
    name = "rows" if request.is_private else "public"
    if (frame := _named_columns(table)) is not None:
        export = _export_sheet(name, frame, request.options) if request.may_be_export else None
        return export or frame_sheet(name, frame, request.options)
    array = _as_array(table)
    sheet = frame_sheet(name, pd.DataFrame(array), request.options)
    if _holds_only(table, tuple) and hasattr(table[0], "_fields"):
        fields = table[0]._fields  # Named tuples answer to their fields and to their numbers.
        if request.is_private or num_named(fields, request.known_names):
            pairs = zip(fields, sheet.columns, strict=True)
            columns = [replace(each, spellings=(field, *each.spellings)) for field, each in pairs]
            sheet = replace(sheet, columns=columns)
    return replace(sheet, is_array=not array.dtype.names)


def _export_sheet(name: str, frame: pd.DataFrame, options: Options) -> Sheet | None:
    """The sheet of a survey tool's export that `pandas.read_csv` has left its further header in."""
    if any(frame.index.names) or frame.shape[1] > MAX_WIDTH:
        return None
    if not any(isinstance(cell, str) for row in frame.iloc[:1].to_numpy(object) for cell in row):
        return None
    top = frame_sheet(name, frame.iloc[:4], Options(row_per_client=True))
    names = [re.sub(r"^Unnamed: \d+$", "", each) for each in top.header]
    columns = [
        [as_cell(cell).strip() for block in column.blocks() for cell in block]
        for column in top.columns
    ]
    if not any(names):
        return None
    export = find_export([names, *zip(*columns, strict=True)], options.id_names)
    if export is None or export.is_bare:  # For a frame, no option could settle that doubt.
        return None
    skipped = export.num_rows - 1
    sheet = frame_sheet(name, frame.iloc[skipped:], options)
    named = zip(sheet.columns, export.columns, chain(export.questions, repeat("")), strict=False)
    return replace(
        sheet,
        columns=[replace(c, spellings=own, codebook=FileCodebook(text)) for c, own, text in named],
        row_numbers=sheet.row_numbers + skipped,
    )


def _holds_only(table: Any, row_type: type) -> bool:
    is_list = isinstance(table, list | tuple) and len(table) > 0
    return is_list and all(isinstance(row, row_type) for row in table)


def _named_columns(table: Any) -> pd.DataFrame | None:
    """A table whose columns have names, as a DataFrame. None for anything else."""
    if isinstance(table, dict):
        return pd.DataFrame({name: _unconverted(cells) for name, cells in table.items()})
    if isinstance(table, pd.DataFrame | pd.Series):
        return pd.DataFrame(table)
    if _holds_only(table, Mapping):
        return pd.DataFrame(list(table), dtype=object)
    if hasattr(table, "column_names") and hasattr(table, "to_batches"):
        return from_arrow(table)
    return None if isinstance(table, list | tuple | np.ndarray) else _from_library(table)


def _unconverted(cells: Any) -> Any:
    """A list of mixed types as objects. In a common type, one cell could round another."""
    if isinstance(cells, list | tuple) and len(set(map(type, cells))) > 1:
        return np.fromiter(cells, object, len(cells))
    return cells


def _from_library(source: Any) -> pd.DataFrame | None:
    import narwhals as nw

    table = nw.from_native(source, pass_through=True, allow_series=True)
    if isinstance(table, nw.LazyFrame):
        table = table.collect()
    if isinstance(table, nw.Series):
        table = table.rename(table.name or "0").to_frame()
    if not isinstance(table, nw.DataFrame):
        if not hasattr(source, "__arrow_c_stream__") or not hasattr(source, "schema"):
            return None
        import pyarrow

        return from_arrow(pyarrow.table(source))

    def cells(column: nw.Series) -> Any:
        kind = column.dtype
        fits_numpy = kind.is_integer() and kind not in (nw.Int128, nw.UInt128)
        if kind.is_float() or (fits_numpy and not column.null_count()):
            return column.to_numpy()
        if isinstance(kind, nw.Enum):
            return pd.Categorical(column.to_list(), kind.categories, ordered=True)
        return pd.Series(column.to_list(), dtype="category" if kind == nw.Categorical else object)

    return pd.DataFrame({name: cells(table[name]) for name in table.columns})


def _as_array(table: Any) -> np.ndarray:
    array = np.asarray(table, dtype=object if isinstance(table, list | tuple) else None)
    if np.ma.isMaskedArray(table):
        array = np.where(np.ma.getmaskarray(table), None, array)  # type: ignore[call-overload]
    if array.ndim not in (1, 2):
        raise TypeError(
            "Expected a DataFrame, a path, or an array with one row for each record; "
            f"got {type(table).__name__} of shape {array.shape}."
        )
    return array
