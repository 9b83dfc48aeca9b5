"""Reading the cells of some fields: strictly for a release, and leniently where all must answer."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from privsample_ppl.tables.model.columns.features import Feature
from privsample_ppl.tables.model.columns.fields import Field
from privsample_ppl.tables.model.columns.rewriting import feature_sheet
from privsample_ppl.tables.reading import ClientCells
from privsample_ppl.tables.reading.cells.distinct import DistinctCells
from privsample_ppl.tables.values import UNKNOWN, ClientRows, ColumnType, texts
from privsample_ppl.tables.values.numbers import NumberColumn, check_marks, matched_in_float32
from privsample_ppl.tables.values.picking import find_features
from privsample_ppl.tables.values.private import read_columns


def read_strictly(
    table: ClientCells, fields: Sequence[Field], indices: Sequence[int]
) -> ClientRows:
    """The cells of the fields' features. Text where a number or a date belongs is an error."""
    table = replace(table, sheet=feature_sheet(table.sheet, fields, indices, table.options))
    features = [feature for field in fields for feature in field.features]
    rows = read_columns(table, range(len(features)), {each.name: each.type for each in features})
    for feature, cells in zip(features, rows.values.T, strict=True):
        _match_levels(feature, cells)
    return rows


def read_leniently(table: ClientCells, fields: Sequence[Field]) -> tuple[ClientRows, list[str]]:
    """The same, with every cell made one that its feature holds, or a gap. It never raises.

    Returns:
        The rows, and what was wrong with them. Those messages depend on the client.
    """
    features = [feature for field in fields for feature in field.features]
    values = np.full((len(table.owners), len(features)), np.nan)
    problems, start = list[str](), 0
    for field, index in zip(fields, _indices(table, fields, problems.append), strict=True):
        own = values[:, start : start + len(field.features)]
        start += len(field.features)
        try:
            if index is not None:
                own[:] = _field_cells(table, field, index, problems.append)
        except Exception as error:  # A library may fail in any way on a damaged column.
            problems.append(f"Column {field.name!r} cannot be read: {error}")
    rows = ClientRows(
        tuple(feature.name for feature in features),
        values[np.argsort(table.owners, kind="stable")],
        np.bincount(table.owners, minlength=table.num_clients),
        table.ids,
        tuple(feature.type for feature in features),
    )
    return rows, list(dict.fromkeys(problems))


def _match_levels(feature: Feature, cells: NDArray) -> None:
    """Match numeric cells to levels, in place. A category that has no such level is `UNKNOWN`."""
    if feature.levels and feature.is_numeric:
        cells[:] = matched_in_float32(cells, feature.codes)
    if feature.is_nominal:
        cells[~feature.holds(cells) & ~np.isnan(cells)] = UNKNOWN


def _indices(
    table: ClientCells, fields: Sequence[Field], report: Callable[[str], None]
) -> list[int | None]:
    """The index of each field's column, or None where the table has none for it."""
    sheet, ids = table.sheet, table.id_columns.values()
    try:
        return [*find_features(sheet, [field.name for field in fields], ids)]
    except ValueError:
        pass
    indices: list[int | None] = []
    for field in fields:
        try:
            index = sheet.need(field.name)
            find_features(replace(sheet, is_array=False), [field.name], ids)  # It is no id.
            indices.append(index)
        except ValueError as error:
            report(f"{error} Until then {field.name!r} counts as missing.")
            indices.append(None)
    return indices


def _field_cells(
    table: ClientCells, field: Field, index: int, report: Callable[[str], None]
) -> NDArray:
    """The cells of one field, with a column for each of its features."""
    # A formula that was never calculated is then an empty cell, and stops no other.
    sheet = replace(table.sheet, has_formulas=False)
    table = replace(table, sheet=feature_sheet(sheet, [field], [index], table.options))
    columns = []
    for column, feature in enumerate(field.features):
        read = _numbers if feature.type.kind == "number" else _texts
        cells = read(table, column, feature.type, report)
        _match_levels(feature, cells)
        if (cells == UNKNOWN).any():
            report(f"Some cells of {field.name!r} are none of its levels, and count as missing.")
        cells[cells == UNKNOWN] = np.nan
        if ((cells < feature.low) | (cells > feature.high)).any():
            report(f"Some cells of {field.name!r} are outside its range, and count as its ends.")
        columns.append(feature.nearest(cells))
    return np.column_stack(columns)


def _numbers(
    table: ClientCells, index: int, wanted: ColumnType, report: Callable[[str], None]
) -> NDArray:
    sheet, decimal = table.sheet, table.options.decimal
    reader = NumberColumn(sheet.header[index], decimal, wanted.is_categorical)
    cells = sheet.read(index, reader.read)
    try:
        reader.check(sheet.name, None)
        if decimal is None:
            check_marks(sheet.name, [reader], sheet.usual_mark)
    except ValueError as error:
        report(str(error))
    return cells


def _texts(
    table: ClientCells, index: int, wanted: ColumnType, report: Callable[[str], None]
) -> NDArray:
    sheet, options = table.sheet, table.options
    column = DistinctCells(sheet.name, sheet.header[index])
    codes = sheet.read(index, column.read)
    column.cells = [cell.encode(errors="replace").decode() for cell in column.cells]
    with contextlib.suppress(ValueError, OverflowError):
        return texts.values(column, wanted, options.day_first, options.kept)[codes]
    # Some cell is bad. Each is now read alone, so that it costs no other.
    found, errors = np.full(len(column.cells), np.nan), []
    for code, (cell, row) in enumerate(zip(column.cells, column.rows, strict=True)):
        alone = DistinctCells(column.source, column.name)
        alone.read([row], [cell])
        try:
            found[code] = texts.values(alone, wanted, options.day_first, options.kept)[0]
        except (ValueError, OverflowError) as error:
            errors.append((row, str(error)))
    report(min(errors)[1])
    return found[codes]
