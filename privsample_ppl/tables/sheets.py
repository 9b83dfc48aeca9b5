"""What every source is read into: a header, and blocks of cells under it."""

import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from privsample_ppl.tables.cells import as_cell
from privsample_ppl.tables.table import check_limit, check_size

_BLOCK_CELLS = 50_000

# The numbers of some rows, and their cells column by column: text, or an array of numbers.
Block = tuple[Sequence[int], Sequence[Any]]


@dataclass(frozen=True, repr=False)
class Sheet:
    """A header and the rows under it, without the empty ones.

    Attributes:
        name: What messages call the source.
        header_row: The header's row, counted from 1, in formats that have one.
        length: About how many rows there are, for the progress bar.
        usual_mark: The decimal mark that goes with the format.
    """

    name: str
    header: list[str]
    header_row: int | None
    blocks: Iterator[Block]
    length: int | None
    usual_mark: str = "."


def local_file(source: str | os.PathLike[str], max_bytes: int) -> Path:
    """The path of a regular file of this machine that is within the limit."""
    name = os.fspath(source)
    if re.match(r"\w{2,}://", name):
        raise ValueError(f"Expected a local file; got {name!r}. Download it first.")
    path = Path(source)
    if not path.exists():
        raise ValueError(f"The file {name!r} does not exist. Check its name and folder.")
    if not path.is_file():
        raise ValueError(f"Expected {name!r} to be a file; got a folder, a pipe or a device.")
    check_limit(name, path.stat().st_size, max_bytes, "bytes", "Make it smaller.")
    return path


def frame_sheet(frame: pd.DataFrame, name: str) -> Sheet:
    """A DataFrame, in which a named index counts as a column."""
    if levels := [level for level in frame.index.names if level not in (None, *frame.columns)]:
        frame = frame.reset_index(levels)
    check_size(name, *frame.shape)

    def cells(column: pd.Series) -> Any:
        if column.dtype.kind == "f" or (column.dtype.kind in "iu" and not column.hasnans):
            return column.to_numpy()
        pairs = zip(column.tolist(), column.isna().tolist(), strict=True)
        return ["" if missing else as_cell(value) for value, missing in pairs]

    def blocks() -> Iterator[Block]:
        step = 10 * _BLOCK_CELLS // max(1, frame.shape[1])
        for start in range(0, len(frame), step):
            part = frame.iloc[start : start + step]
            filled = (part.notna() & ~part.isin([""])).any(axis=1).to_numpy()
            rows = (start + 1 + np.flatnonzero(filled)).tolist()
            yield rows, [cells(column) for _, column in part[filled].items()]

    return Sheet(name, [str(cell).strip() for cell in frame.columns], None, blocks(), len(frame))


def row_sheet(
    name: str,
    header: list[str],
    header_row: int,
    rows: Iterator[tuple[int, list[str]]],
    length: int | None = None,
    usual_mark: str = ".",
) -> Sheet:
    """Numbered rows of text, each of which must be as wide as the header."""
    header = [cell.strip() for cell in header]
    while not header[-1]:
        header.pop()
    width = len(header)
    check_size(name, length or 0, width)

    def checked() -> Iterator[tuple[int, list[str]]]:
        for line, row in rows:
            if not "".join(row).strip():
                continue
            if len(row) != width and (len(row) < width or "".join(row[width:]).strip()):
                raise ValueError(
                    f"{name}, row {line}: expected {width} cells, as in the header; got "
                    f"{len(row)}. Remove notes from the table, and quote cells that hold the "
                    "delimiter."
                )
            yield line, row[:width]

    def blocks() -> Iterator[Block]:
        remaining = checked()
        while block := list(islice(remaining, _BLOCK_CELLS // width)):
            lines, cells = zip(*block, strict=True)
            yield lines, list(zip(*cells, strict=True))

    return Sheet(name, header, header_row, blocks(), length, usual_mark)
