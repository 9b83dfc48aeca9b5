"""From a pandas DataFrame to a `Sheet`, for formats whose columns have names and types."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from privsample_ppl.tables.reading.cells.text import as_cell
from privsample_ppl.tables.reading.layout.names import Spellings
from privsample_ppl.tables.reading.limits import check_size
from privsample_ppl.tables.reading.options import Options
from privsample_ppl.tables.reading.sheet import Categories, Cells, Sheet, SheetColumn

_ROWS_IN_A_BLOCK = 50_000


def frame_sheet(name: str, frame: pd.DataFrame, options: Options) -> Sheet:
    """The sheet of a DataFrame, in which a named index counts as a column.

    Empty rows are skipped, unless every row is a client.
    """
    if levels := [level for level in frame.index.names if level not in (None, *frame.columns)]:
        frame = frame.reset_index(levels)
    check_size(name, *frame.shape)
    kept = np.arange(len(frame))
    if not options.row_per_client:
        kept = np.delete(kept, _empty_rows(frame))
    columns = [
        SheetColumn(_spellings(label), partial(_blocks, column, kept), _categories(column))
        for label, column in frame.items()
    ]
    return Sheet(name, columns, kept + 1, has_types=True)


def from_arrow(table: Any) -> pd.DataFrame:
    """An Arrow table as a DataFrame."""
    import pyarrow

    for index, field in enumerate(table.schema):
        if pyarrow.types.is_date(field.type) or pyarrow.types.is_timestamp(field.type):
            table = table.set_column(index, field, _within_the_calendar(table.column(index)))
    # Whole numbers beside a null would otherwise become floats, and long ids would merge.
    return table.to_pandas(integer_object_nulls=True)


def _within_the_calendar(times: Any) -> Any:
    """Arrow's times, with a gap for each that Python cannot hold, such as PostgreSQL's infinity."""
    import pyarrow
    from pyarrow import compute

    unit = getattr(times.type, "unit", "D" if times.type.bit_width == 32 else "ms")
    if unit == "ns":  # These reach only from 1677 to 2262.
        return times
    counts = times.cast(f"int{times.type.bit_width}")
    first, end = np.array(["0001-01-01", "10000-01-01"], f"datetime64[{unit}]").astype(np.int64)
    inside = compute.and_(compute.greater_equal(counts, first), compute.less(counts, end))
    return compute.if_else(inside, times, pyarrow.scalar(None, times.type))


def _empty_rows(frame: pd.DataFrame) -> NDArray:
    empty = np.arange(len(frame))
    # Numbers are the quickest to check, and usually leave no row to check in the other columns.
    columns = [column for _, column in frame.items()]
    for column in sorted(columns, key=lambda column: column.dtype.kind not in "fiu"):
        cells = _cells(column.iloc[empty])
        is_empty = np.isnan(cells) if isinstance(cells, np.ndarray) else [not c for c in cells]
        empty = empty[np.array(is_empty, bool)]
    return empty


def _spellings(label: Any) -> Spellings:
    """A column of several levels answers to all of them together, and to each alone."""
    levels = [str(level).strip() for level in label] if isinstance(label, tuple) else []
    return str(label).strip(), " ".join(levels).strip(), *levels


def _categories(column: pd.Series) -> Categories | None:
    if getattr(getattr(column.dtype, "pyarrow_dtype", None), "ordered", None) is not None:
        column = column.array.__arrow_array__().to_pandas()
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return None
    return Categories(list(map(as_cell, column.cat.categories.array)), column.cat.ordered)


def _blocks(column: pd.Series, kept: NDArray) -> Iterator[Cells]:
    for start in range(0, len(kept), _ROWS_IN_A_BLOCK):
        yield _cells(column.iloc[kept[start : start + _ROWS_IN_A_BLOCK]])


def _is_gap(value: object) -> bool:
    """Whether an object is one of pandas' and NumPy's gaps that `as_cell` would spell out."""
    is_no_time = isinstance(value, np.datetime64 | np.timedelta64) and bool(np.isnat(value))
    return value is pd.NA or value is pd.NaT or is_no_time


def _cells(column: pd.Series) -> Cells:
    """Numbers where the whole column has that type, and else text."""
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.categories.dtype.kind == "f":
        column = column.astype(column.cat.categories.dtype)  # A list would lose their precision.
    kind = column.dtype.kind
    if kind == "f" or (kind in "iu" and not column.hasnans):
        values = column.to_numpy(na_value=np.nan) if kind == "f" else column.to_numpy()
        if values.dtype.kind in "fiu":
            return values
    if column.dtype == object:  # To ask pandas whether a signalling NaN is a gap raises an error.
        return ["" if _is_gap(value) else as_cell(value) for value in column.tolist()]
    pairs = zip(column.tolist(), column.isna().tolist(), strict=True)
    return ["" if is_gap else as_cell(value) for value, is_gap in pairs]
