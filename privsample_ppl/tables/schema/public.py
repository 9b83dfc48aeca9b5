"""From public rows, and whatever the caller says of them, to a complete schema and its cells."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from msgspec import structs

from privsample_ppl import files
from privsample_ppl.errors import UtilityWarning, warn
from privsample_ppl.tables.model.columns.codebook import Codebook
from privsample_ppl.tables.model.columns.features import MAX_MAGNITUDE, MIN_PUBLIC_ROWS
from privsample_ppl.tables.model.columns.fields import Field
from privsample_ppl.tables.model.columns.rewriting import rewriters, rewritten
from privsample_ppl.tables.reading import ClientCells, Name, Options
from privsample_ppl.tables.reading.layout.names import find_column, name_key
from privsample_ppl.tables.reading.limits import MAX_FEATURES, check_limit
from privsample_ppl.tables.reading.messages import listed
from privsample_ppl.tables.schema.conventions import conventions, count_cells
from privsample_ppl.tables.schema.document import PROFILE, Schema
from privsample_ppl.tables.schema.edits import Edit
from privsample_ppl.tables.schema.kinds import PublicColumn, completed, owners_of
from privsample_ppl.tables.schema.lists import all_options
from privsample_ppl.tables.schema.observed import observed_codebook, observed_rules, possible_cells
from privsample_ppl.tables.schema.properties import NUMBER_TYPES, Entry, properties
from privsample_ppl.tables.schema.standard import TIME_KINDS, bounds_of, codebook_of, spelling_of
from privsample_ppl.tables.schema.unusable import usable
from privsample_ppl.tables.values import ClientRows
from privsample_ppl.tables.values.public import (
    column_index,
    numeric_columns,
    open_public,
    typed_rows,
)

_PUBLIC = "The public rows"
_READ_AS = {
    "string": "label",
    "boolean": "boolean",
    **dict.fromkeys((*NUMBER_TYPES, "time"), "number"),
    **TIME_KINDS,
}
_KEY_ORDER = ("name", "title", "description", "type", "format")


@dataclass(frozen=True)
class Wishes:
    """The caller's say in which columns are released, and in what they hold."""

    schema: Schema | files.PathLike | None = None
    columns: Sequence[Name] | None = None
    all_columns: bool = False
    edits: Mapping[str, Edit] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class PublicTable:
    """Public rows, with the complete schema that they were read by.

    Attributes:
        rows: Each cell is one that its feature holds, NaN, or `UNKNOWN` for another level.
    """

    schema: Schema
    codebook: Codebook
    rows: ClientRows


def read_public_rows(
    source: Any,
    options: Options,
    wishes: Wishes | None = None,
    *,
    schema: Schema | None = None,
    is_survey: bool = True,
) -> PublicTable:
    """Read public rows, and guess from them all that the schema and the edits leave open.

    A survey also gets the whole numbers that lie between the public ones as levels.
    """
    wishes = wishes or Wishes(schema)
    given = wishes.schema
    if given is not None and not isinstance(given, Schema):
        given = Schema(given) if isinstance(given, Mapping) else Schema.load(given)
    table, entries, declared = _chosen(source, options, wishes, given)
    edited = {_index(table, entries, name): edit for name, edit in wishes.edits.items()}
    for index, edit in edited.items():
        entries[index] = edit.applied(entries[index])

    counts = {index: count_cells(table.sheet, index) for index in entries}
    named = set(entries) if wishes.columns is not None else set(edited)
    named |= {index for index in declared if _says_what_it_holds(entries[index])}
    doubts = {}
    for index, entry in entries.items():
        if index not in declared or properties(entry).type == "any":
            guess = conventions(entry, table.sheet.columns[index], counts[index], options)
            entries[index], doubts[index] = _merged(entry, guess.properties), guess.doubts
    takes_all = wishes.all_columns or given is not None
    columns = _typed(table, entries, counts, named, takes_all)
    check_limit(_PUBLIC, len(columns), MAX_FEATURES, "features", "Choose some with --columns.")
    for index, column in columns.items():
        for doubt in doubts.get(index, ()):
            warn(doubt, UtilityWarning)
        entries[index] = _completed(
            entries[index], column, counts[index], index in declared, is_survey
        )

    complete = [entries[index] for index in columns]
    stated = {entries[index]["name"] for index in declared}
    codebook = codebook_of(complete)
    rows = possible_cells(codebook, codebook.read(table, list(columns)), complete, stated)
    _check_rows(codebook, rows)
    may_be_blank = observed_rules(complete, codebook, rows, stated, is_survey)
    given_levels = {entries[index]["name"] for index, edit in edited.items() if edit.levels}
    day_orders = {entries[i]["name"]: own.type.day_first for i, own in columns.items() if own}
    codebook = observed_codebook(
        complete, rows, stated, given_levels, may_be_blank, day_orders, is_survey
    )
    complete = [{key: each[key] for key in _KEY_ORDER if key in each} | each for each in complete]
    written = (
        given.with_entries(complete) if given else Schema({"$schema": PROFILE, "fields": complete})
    )
    rows.values[~codebook.asked(rows.values)] = np.nan
    return PublicTable(written, codebook, rows)


def _chosen(
    source: Any, options: Options, wishes: Wishes, schema: Schema | None
) -> tuple[ClientCells, dict[int, Entry], set[int]]:
    """The table, the entry of each column that may be a feature, and which are the schema's."""
    columns, stated = wishes.columns, list[Entry]()
    is_named = isinstance(columns, list | tuple) and bool(columns)
    if is_named and wishes.all_columns:
        raise ValueError("Expected --columns or --all-columns; got both. Leave one out.")
    if schema is not None and (is_named or columns is None):
        chosen = [*map(str, columns), *wishes.edits] if columns else None
        stated = schema.entries(options.id_names, chosen)
        columns, is_named = columns or [entry["name"] for entry in stated], True
    if columns and is_named:
        named = [str(name) for name in columns]
        columns = named + [
            each for each in wishes.edits if find_column(_PUBLIC, named, each) is None
        ]
    table, names = open_public(source, options, columns)
    if columns is None and not wishes.all_columns:
        forced = [column_index(table, names, name) for name in wishes.edits]
        names = numeric_columns(table, names, forced)
    entries: dict[int, Entry] = {index: {"name": name} for index, name in names.items()}
    asked = {name_key(str(name)): index for name, index in zip(columns or (), names, strict=False)}
    declared = {asked[name_key(entry["name"])]: entry for entry in stated}
    entries |= {i: entry | {"name": entry["name"].strip()} for i, entry in declared.items()}
    return table, entries, set(declared)


def _index(table: ClientCells, entries: Mapping[int, Entry], name: str) -> int:
    index = column_index(table, {index: entry["name"] for index, entry in entries.items()}, name)
    if index not in entries:
        raise ValueError(f"Expected a kind, levels or a range only for a feature; got {name!r}.")
    return index


def _says_what_it_holds(entry: Entry) -> bool:
    """Whether an entry is more than a name with a type, which an id or a remark would have too."""
    own = properties(entry)
    return own.levels is not None or own.type == "list" or None not in bounds_of(own)


def _merged(entry: Entry, guessed: Entry) -> Entry:
    """An entry with the guessed properties that it lacks."""
    stated = {key: each for key, each in entry.items() if (key, each) != ("type", "any")}
    if "categories" in guessed and "categories" not in stated:
        stated.pop("type", None)  # It must be that of the codes.
    return {"name": entry["name"]} | guessed | stated


def _typed(
    table: ClientCells,
    entries: Mapping[int, Entry],
    counts: Mapping[int, Counter[str]],
    named: set[int],
    takes_all: bool,
) -> dict[int, PublicColumn | None]:
    """The cells of each column that is kept, or None where its entry needs nothing of them."""
    columns, names, forced = list(table.sheet.columns), {}, {}
    for index, entry in entries.items():
        own = properties(entry)
        has_words = own.type == "boolean" and own.true_values is not None
        if own.type == "list" or has_words or (own.levels is not None and own.type != "any"):
            continue
        if own.type == "boolean" and "falseValues" in entry:
            continue
        names[index] = entry["name"]
        if own.type in _READ_AS:
            forced[index] = _READ_AS[own.type]
        (rewriter,) = rewriters(_open_field(entry), table.options, columns[index])
        columns[index] = rewritten(columns[index], rewriter)
    found: dict[int, PublicColumn | None] = dict.fromkeys(entries)
    if not names:
        return found
    view = replace(table, sheet=replace(table.sheet, columns=columns))
    rows = typed_rows(view, names, forced, takes_all)
    if len(names) == len(entries):
        _check_count(rows)
    owners = owners_of(rows)
    for index, column_type, cells in zip(names, rows.types, rows.values.T, strict=True):
        found[index] = PublicColumn(names[index], column_type, cells, owners)
    unnamed = {index: own for index, own in found.items() if own and index not in named}
    kept = usable(unnamed, len(entries), takes_all)
    return {index: own for index, own in found.items() if index in kept or index not in unnamed}


def _open_field(entry: Entry) -> Field:
    """A field that reads an entry's cells before its levels or range are known."""
    own = properties(entry)
    if own.type == "any":
        own = structs.replace(own, type="number")
    spelling = spelling_of(own)
    if spelling.format:
        return Field(
            own.name, TIME_KINDS.get(own.type, "number"), 0, 0, 0, (), None, False, (), spelling
        )
    low, high = bounds_of(own) if own.type in NUMBER_TYPES else (None, None)
    ends = -MAX_MAGNITUDE if low is None else low, MAX_MAGNITUDE if high is None else high
    has_end = (low, high) != (None, None)
    return Field(own.name, "number", *sorted(ends), 0, (), None, False, (), spelling, None, has_end)


def _completed(
    entry: Entry,
    column: PublicColumn | None,
    counts: Counter[str],
    is_declared: bool,
    is_survey: bool,
) -> Entry:
    own = properties(entry)
    if own.type == "list" and own.levels is None:
        answers = counts.copy()
        for code in spelling_of(own).missing:
            answers.pop(code, None)
        return entry | {"options": all_options(answers, own.delimiter or ",")}
    if column is None or (is_declared and own.type == "boolean"):
        return entry
    return completed(entry, column, counts, is_declared, is_survey)


def _check_count(rows: ClientRows) -> None:
    if (count := int(np.isfinite(rows.values).any(axis=1).sum())) < MIN_PUBLIC_ROWS:
        raise ValueError(f"Expected at least {MIN_PUBLIC_ROWS} public rows; got {count}. Add rows.")


def _check_rows(codebook: Codebook, rows: ClientRows) -> None:
    _check_count(rows)
    if all(feature.low == feature.high for feature in codebook.features):
        raise ValueError(
            f"Expected a column that varies in the public rows; got only {listed(rows.columns)}, "
            "each constant. Add rows, or choose other columns."
        )
