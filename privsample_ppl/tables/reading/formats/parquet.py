"""Parquet files, and folders of them as Spark, Dask and Arrow write."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd

from privsample_ppl.tables.reading import limits
from privsample_ppl.tables.reading.formats.files import TableFile
from privsample_ppl.tables.reading.formats.frames import frame_sheet, from_arrow
from privsample_ppl.tables.reading.formats.libraries import import_extra, reporting_damage
from privsample_ppl.tables.reading.messages import listed
from privsample_ppl.tables.reading.options import ReadRequest
from privsample_ppl.tables.reading.sheet import Cells, Sheet

_NO_KEY = "__HIVE_DEFAULT_PARTITION__"


def read(file: TableFile, request: ReadRequest) -> Sheet:
    """Read a file, once its metadata show that it is within the limits."""
    limits.check_size(file.name, *_shape(file))
    return frame_sheet(file.name, _frame(file, {}), request.options)


def read_folder(folder: TableFile, request: ReadRequest) -> Sheet:
    """Read the parts in a folder, one after another. Their columns are matched by name."""
    paths = _parts(Path(folder.name))
    size = sum(path.stat().st_size for path in paths)
    limits.check_limit(folder.name, size, limits.MAX_BYTES, "bytes", "Make it smaller.")
    files = [TableFile(str(path), path) for path in paths]
    lengths, widths = zip(*map(_shape, files), strict=True)
    limits.check_size(folder.name, sum(lengths), max(widths))
    frames = (_frame(file, _keys(Path(file.name), Path(folder.name))) for file in files)
    parts = [
        frame_sheet(file.name, frame, request.options)
        for file, frame in zip(files, frames, strict=True)
    ]
    first = parts[0]
    for part in parts:
        if odd := sorted(set(part.header) ^ set(first.header)):
            raise ValueError(
                f"Only one of {first.name} and {part.name} has {listed(odd)}. Keep one table in "
                "the folder."
            )
    columns = [
        replace(column, blocks=partial(_blocks_of_all, parts, column.spellings[0]))
        for column in first.columns
    ]
    starts = np.cumsum([0, *lengths[:-1]])
    rows = [start + part.row_numbers for start, part in zip(starts, parts, strict=True)]
    return replace(first, name=folder.name, columns=columns, row_numbers=np.concatenate(rows))


def _blocks_of_all(parts: Sequence[Sheet], name: str) -> Iterator[Cells]:
    for part in parts:
        yield from part.columns[part.header.index(name)].blocks()


def _frame(file: TableFile, keys: dict[str, str]) -> pd.DataFrame:
    """A file's rows. `keys` add constant columns."""
    parquet = _library(file)
    with file.open() as stream, reporting_damage(file.name, "Parquet file"):
        frame = from_arrow(parquet.ParquetFile(stream).read())
    for name, value in keys.items():
        if name not in (*frame.columns, *frame.index.names):
            frame[name] = value
    return frame


def _shape(file: TableFile) -> tuple[int, int]:
    parquet = _library(file)
    with file.open() as stream, reporting_damage(file.name, "Parquet file"):
        metadata = parquet.ParquetFile(stream).metadata
    return metadata.num_rows, metadata.num_columns


def _library(file: TableFile) -> Any:
    return import_extra("pyarrow.parquet", "parquet", file.name)


def _parts(folder: Path) -> list[Path]:
    """Every file but the writers' own records. To pass over any other could lose clients."""
    if (folder / "_delta_log").exists():
        raise ValueError(f"{folder} is a Delta table, which keeps deleted rows. Export it first.")

    def is_data(name: str) -> bool:
        return not name.startswith((".", "_")) or "=" in name

    def fail(error: OSError) -> None:
        raise error

    paths: list[Path] = []
    for parent, folders, names in os.walk(folder, onerror=fail, followlinks=True):
        folders[:] = filter(is_data, folders)
        for path in (Path(parent, name) for name in filter(is_data, names)):
            if path.suffix.lower() not in (".parquet", ".parq", ".pq", "") or not path.is_file():
                raise ValueError(
                    f"Expected {str(folder)!r} to be a file, or a folder of Parquet parts alone; "
                    f"it holds {str(path)!r}. Name one file."
                )
            paths.append(path)
    if not paths:
        raise ValueError(f"The folder {str(folder)!r} holds no Parquet parts. Check its name.")
    return sorted(paths)


def _keys(path: Path, folder: Path) -> dict[str, str]:
    """The columns in folder names such as id=007. They stay text, so 007 and 7 stay apart."""
    pairs = (name.split("=", 1) for name in path.relative_to(folder).parts[:-1] if "=" in name)
    return {unquote(key): "" if value == _NO_KEY else unquote(value) for key, value in pairs}
