"""Columns as a DataFrame, and a DataFrame as CSV."""

import csv
import io
from collections.abc import Collection, Mapping
from typing import Any, TypedDict

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from privsample_ppl import files
from privsample_ppl.tables.values.patterns import TimePattern

STYLES = "privsample_styles"  # the key in a frame's `attrs` of each column's `Style`

_ROWS_AT_ONCE = 2**14


class Style(TypedDict, total=False):
    """How a column is written, where a schema states that. It is plain data, as `attrs` must be.

    Attributes:
        gap: The text of a missing cell.
        format: The `TimePattern` of times, or of numbers that are seconds from midnight.
        tick: The text of a ticked box. One that is not ticked is empty.
    """

    gap: str
    format: str
    decimal_mark: str
    tick: str


def as_frame(columns: Mapping[str, NDArray]) -> pd.DataFrame:
    """A frame whose types follow from those of the columns alone."""
    # A type that pandas chose would vary with the cells, and nanoseconds cannot hold every date.
    return pd.DataFrame(
        {
            name: pd.Series(
                cells, dtype="datetime64[s]" if cells.dtype.kind == "M" else cells.dtype
            )
            for name, cells in columns.items()
        }
    )


def as_csv(table: pd.DataFrame, dates: Collection[str] | None = None) -> str:
    """CSV in which no id, name or label can run as a formula.

    `dates` are the columns without a time of day: by default, those that hold only midnights.
    """
    if dates is None:
        times = table.select_dtypes("datetime").items()
        dates = [name for name, cells in times if cells.equals(cells.dt.normalize())]
    text, styles = io.StringIO(), table.attrs.get(STYLES, {})
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(files.as_text(name) for name in table.columns)
    for start in range(0, len(table), _ROWS_AT_ONCE):
        block = table.iloc[start : start + _ROWS_AT_ONCE]
        columns = [
            _styled(cells, name in dates, styles.get(name, Style()))
            for name, cells in block.items()
        ]
        writer.writerows(zip(*columns, strict=True))
    return text.getvalue()


def _styled(column: pd.Series, is_dates: bool, style: Style) -> list[Any]:
    if not style:
        return _written(column, is_dates)
    is_known = column.notna().to_numpy()
    known = column[is_known]
    if "format" in style and known.dtype.kind in "Mf":
        cells = known.to_numpy("datetime64[s]" if known.dtype.kind == "M" else None)
        pattern = TimePattern(style["format"])
        texts = [files.as_text(pattern.write(each)) for each in cells.astype(np.int64).tolist()]
    elif "tick" in style:
        texts = [files.as_text(style["tick"]) if cell else "" for cell in known.tolist()]
    else:
        texts = _written(known, is_dates)
        if known.dtype.kind == "f":
            texts = [text.replace(".", style.get("decimal_mark", ".")) for text in texts]
    written = np.full(len(column), files.as_text(style.get("gap", "")), object)
    written[is_known] = texts
    return written.tolist()


def _written(column: pd.Series, is_dates: bool) -> list[Any]:
    if column.dtype.kind == "M":
        texts = np.datetime_as_string(column.to_numpy(), "D" if is_dates else "s").tolist()
        return ["" if text == "NaT" else text.replace("T", " ") for text in texts]
    if column.dtype.kind == "f":
        return ["" if cell != cell else repr(cell).removesuffix(".0") for cell in column.tolist()]
    return [files.as_text(cell) if isinstance(cell, str) else cell for cell in column.tolist()]
