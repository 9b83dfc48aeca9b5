"""The cells of public rows, which also decide the type of each column."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from privsample_ppl.errors import UtilityWarning, warn
from privsample_ppl.tables.reading import ClientCells, Name, Options, limits, read_public
from privsample_ppl.tables.reading.cells.distinct import DistinctCells
from privsample_ppl.tables.reading.cells.text import check_decoded
from privsample_ppl.tables.reading.layout.names import find_column, spelling_like
from privsample_ppl.tables.reading.messages import listed
from privsample_ppl.tables.values import texts
from privsample_ppl.tables.values.numbers import NumberColumn
from privsample_ppl.tables.values.picking import (
    Scanned,
    by_client,
    complete_rows,
    find_features,
    is_taken_in_order,
    scan,
)
from privsample_ppl.tables.values.rows import ClientRows, ColumnType

_ADD_THEM = " Add them with --all-columns (all_columns=True in Python)."


def typed_rows(
    table: ClientCells, names: Mapping[int, str], forced: Mapping[int, str], has_codes: bool
) -> ClientRows:
    """Read these columns of public rows, and find each one's type from its cells.

    A column is "number" if most of its cells are numbers, and a date or timestamp if most of its
    distinct cells are; any other cell in it is an error. The rest are "boolean" or "label". An
    empty column is "label" with no labels.

    Args:
        table: The public rows.
        names: The name of each column to read, by its index.
        forced: The kind of some of them, as a `ColumnType` has it. As a "label", 007 stays 007.
        has_codes: Whether numbers such as 02139 make their column one of labels.
    """
    _check_names(table, names)
    scanned = _scan(table, names, [i for i in names if forced.get(i, "number") == "number"])

    def stays_numeric(index: int) -> bool:
        if index in forced:
            return forced[index] == "number"
        column = scanned[index].reader
        return _is_mostly_numbers(column) and not (has_codes and _is_padded(column))

    as_text = [index for index in names if not stays_numeric(index)]
    readers = [(index, DistinctCells(table.sheet.name, names[index])) for index in as_text]
    scanned.update(zip(as_text, scan(table, readers), strict=True))
    types = {name: _type(table, i, scanned[i], forced.get(i)) for i, name in names.items()}
    return by_client(table, [scanned.pop(index) for index in names], types)


def numeric_columns(
    table: ClientCells, names: Mapping[int, str], forced: Collection[int]
) -> dict[int, str]:
    """The default features: the `forced` columns, and those of plain numbers."""
    scanned = _scan(table, names, [index for index in names if index not in forced])
    return _numeric_columns(table, names, scanned, forced, _ADD_THEM)


def public_numbers(
    source: Any, options: Options, columns: Sequence[Name] | None = None
) -> ClientRows:
    """Read the complete rows of these columns as numbers, or of all that are numeric."""
    table, names = open_public(source, options, columns)
    scanned = _scan(table, names, list(names))
    if columns is None:
        names = _numeric_columns(table, names, scanned, {}, "")
    _check_names(table, names)
    types = {name: _type(table, index, scanned[index], None) for index, name in names.items()}
    rows = by_client(table, [scanned.pop(index) for index in names], types)
    return complete_rows(table, rows, partial(warn, category=UtilityWarning))


def open_public(
    source: Any, options: Options, columns: Sequence[Name] | None
) -> tuple[ClientCells, dict[int, str]]:
    """The table, and the name of each column that may be a feature, by its index."""
    if isinstance(columns, str) or (columns is not None and not len(columns)):
        raise TypeError(f"Expected columns to be a list of names; got {columns!r}.")
    asked = [] if columns is None else [str(name).strip() for name in columns]
    table = read_public(source, options, asked)
    sheet, ids = table.sheet, table.id_columns.values()
    if not asked:
        names = {i: name for i, name in enumerate(sheet.header) if name and i not in ids}
        if not names:
            raise ValueError(
                f"{sheet.where}: there are no features. The header has {listed(sheet.header)}."
            )
        return table, names
    names = dict(zip(find_features(sheet, asked, ids), asked, strict=True))
    if is_taken_in_order(sheet, asked, ids):
        return table, names
    return table, {i: spelling_like(sheet.columns[i].spellings, name) for i, name in names.items()}


def column_index(table: ClientCells, names: Mapping[int, str], name: str) -> int:
    """The index of a column, which in an array may have its name from the caller alone."""
    found = find_column(table.sheet.where, list(names.values()), name)
    return table.sheet.need(name) if found is None else list(names)[found]


def _scan(table: ClientCells, names: Mapping[int, str], indices: list[int]) -> dict[int, Scanned]:
    """These columns, read as numbers."""
    readers = [(index, NumberColumn(names[index], table.options.decimal)) for index in indices]
    return dict(zip(indices, scan(table, readers), strict=True))


def _check_names(table: ClientCells, names: Mapping[int, str]) -> None:
    """Refuse a name that is not decoded, or that two features have."""
    spelled = list(names.values())
    header = [names.get(index, "") for index in range(len(table.sheet.columns))]
    for name in spelled:
        check_decoded(table.sheet.name, name)
        find_column(table.sheet.where, header, name)


def _type(table: ClientCells, index: int, column: Scanned, kind: str | None) -> ColumnType:
    declared, options = table.sheet.columns[index].categories, table.options
    if isinstance(column.reader, DistinctCells):
        return texts.public_type(column.reader, kind, declared, options.day_first, options.kept)
    found = ColumnType(unit=column.reader.unit)
    if declared is None:
        return found
    return replace(found, is_categorical=True, is_ordered=declared.is_ordered)


def _is_mostly_numbers(column: object) -> bool:
    return isinstance(column, NumberColumn) and (
        column.num_plain + column.num_formatted > column.num_texts
    )


def _is_mostly_plain(column: object) -> bool:
    return isinstance(column, NumberColumn) and (
        column.num_plain > column.num_formatted + column.num_texts
    )


def _is_padded(column: object) -> bool:
    return isinstance(column, NumberColumn) and column.is_padded


def _numeric_columns(
    table: ClientCells,
    names: Mapping[int, str],
    scanned: Mapping[int, Scanned],
    forced: Collection[int],
    remedy: str,
) -> dict[int, str]:
    """The forced columns, and those of mostly plain numbers. A warning names the others."""
    where = table.sheet.where
    kept = [index for index in names if index in forced or _is_mostly_plain(scanned[index].reader)]
    kept = kept or [index for index in names if _is_mostly_numbers(scanned[index].reader)]
    left_out = [name for index, name in names.items() if index not in kept]
    if not kept:
        raise ValueError(f"{where}: none of the columns {listed(left_out)} holds numbers.{remedy}")
    limit = limits.MAX_FEATURES
    limits.check_limit(where, len(kept), limit, "features", "Choose some with --columns.")
    if left_out:
        shown = listed(left_out, len(left_out))
        warn(f"{where}: left out {shown}, which hold no plain numbers.{remedy}", UtilityWarning)
    return {index: names[index] for index in kept}
