"""Reading the cells of some fields: strictly for a release, and leniently where all must answer."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from privsample_ppl.tables.model.columns.features import Feature
from privsample_ppl.tables.model.columns.fields import Field
from privsample_ppl.tables.model.columns.rewriting import feature_sheet, has_own_words
from privsample_ppl.tables.reading import ClientCells
from privsample_ppl.tables.reading.cells.distinct import DistinctCells
from privsample_ppl.tables.values import UNKNOWN, ClientRows, ColumnType, texts
from privsample_ppl.tables.values.numbers import NumberColumn, check_marks, matched_in_float32
from privsample_ppl.tables.values.picking import find_features
from privsample_ppl.tables.values.private import read_columns

Report = Callable[[str], None]  # takes the message of a cell that cannot be read


def read_strictly(
    table: ClientCells, fields: Sequence[Field], indices: Sequence[int], report: Report
) -> ClientRows:
    """The cells of the fields' features. Text where a number or a date belongs is an error.

    Where a field has words or a format of its own, such a cell is a gap instead, and is reported.
    Else its author could learn from a failure whether a cell is among some values of their choice.
    """
    sheet, options = table.sheet, table.options
    pairs = list(zip(fields, indices, strict=True))
    plain = [(field, i) for field, i in pairs if not has_own_words(field, sheet.columns[i])]
    view = feature_sheet(sheet, [field for field, _ in plain], [i for _, i in plain], options)
    types = {field.name: field.features[0].type for field, _ in plain}
    rows = read_columns(replace(table, sheet=view), range(len(plain)), types)
    for (field, _), cells in zip(plain, rows.values.T, strict=True):
        _match_levels(field.features[0], cells)
    if len(plain) == len(fields):
        return rows
    order, read = (
        np.argsort(table.owners, kind="stable"),
        dict(zip(types, rows.values.T, strict=True)),
    )
    columns = [
        read[field.name] if field.name in read else _field_cells(table, field, i, report)[order]
        for field, i in pairs
    ]
    return _client_rows(table, fields, np.column_stack(columns))


def read_leniently(table: ClientCells, fields: Sequence[Field]) -> tuple[ClientRows, list[str]]:
    """The same, with every cell made one that its feature holds, or a gap. It never raises.

    Returns:
        The rows, and what was wrong with them. Those messages depend on the client.
    """
    # A formula that was never calculated is then an empty cell, and stops no other.
    table = replace(table, sheet=replace(table.sheet, has_formulas=False))
    problems, columns = list[str](), []
    for field, index in zip(fields, _indices(table, fields, problems.append), strict=True):
        cells = np.full((len(table.owners), len(field.features)), np.nan)
        try:
            if index is not None:
                cells = _field_cells(table, field, index, problems.append)
        except Exception as error:  # A library may fail in any way on a damaged column.
            problems.append(f"Column {field.name!r} cannot be read: {error}")
        columns.append(_clamped(field, cells, problems.append))
    values = np.column_stack(columns)[np.argsort(table.owners, kind="stable")]
    return _client_rows(table, fields, values), list(dict.fromkeys(problems))


def _client_rows(table: ClientCells, fields: Sequence[Field], values: NDArray) -> ClientRows:
    features = [feature for field in fields for feature in field.features]
    return ClientRows(
        tuple(feature.name for feature in features),
        values,
        np.bincount(table.owners, minlength=table.num_clients),
        table.ids,
        tuple(feature.type for feature in features),
    )


def _clamped(field: Field, cells: NDArray, report: Report) -> NDArray:
    """The nearest cells that a field's features hold, with a gap for an unknown level."""
    feature = field.features[0]
    if (cells == UNKNOWN).any():
        report(f"Some cells of {field.name!r} are none of its levels, and count as missing.")
    cells = np.where(cells == UNKNOWN, np.nan, cells)
    if ((cells < feature.low) | (cells > feature.high)).any():
        report(f"Some cells of {field.name!r} are outside its range, and count as its ends.")
    return feature.nearest(cells)


def _match_levels(feature: Feature, cells: NDArray) -> None:
    """Match numeric cells to levels, in place. A category that has no such level is `UNKNOWN`."""
    if feature.levels and feature.is_numeric:
        cells[:] = matched_in_float32(cells, feature.codes)
    if feature.is_nominal:
        cells[~feature.holds(cells) & ~np.isnan(cells)] = UNKNOWN


def _indices(table: ClientCells, fields: Sequence[Field], report: Report) -> list[int | None]:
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


def _field_cells(table: ClientCells, field: Field, index: int, report: Report) -> NDArray:
    """The cells of one field, with a column for each of its features. A bad one is a gap."""
    table = replace(table, sheet=feature_sheet(table.sheet, [field], [index], table.options))
    columns = []
    for column, feature in enumerate(field.features):
        read = _numbers if feature.type.kind == "number" else _texts
        columns.append(read(table, column, feature.type, report))
        _match_levels(feature, columns[-1])
    return np.column_stack(columns)


def _numbers(table: ClientCells, index: int, wanted: ColumnType, report: Report) -> NDArray:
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


def _texts(table: ClientCells, index: int, wanted: ColumnType, report: Report) -> NDArray:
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
