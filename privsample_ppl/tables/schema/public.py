"""From public rows, and whatever the caller says of them, to a complete schema and its cells."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from msgspec import structs
from numpy.typing import NDArray

from privsample_ppl import files
from privsample_ppl.errors import UtilityWarning, warn
from privsample_ppl.tables.model.columns.codebook import Codebook
from privsample_ppl.tables.model.columns.features import MIN_PUBLIC_ROWS
from privsample_ppl.tables.model.columns.fields import Field
from privsample_ppl.tables.model.columns.rewriting import rewriters, rewritten
from privsample_ppl.tables.reading import ClientCells, Name, Options
from privsample_ppl.tables.reading.cells.text import is_missing_text
from privsample_ppl.tables.reading.layout.names import find_column, name_key
from privsample_ppl.tables.reading.limits import MAX_FEATURES, check_limit
from privsample_ppl.tables.reading.messages import listed
from privsample_ppl.tables.schema.conventions import conventions, count_cells
from privsample_ppl.tables.schema.document import PROFILE, Schema
from privsample_ppl.tables.schema.edits import Edit
from privsample_ppl.tables.schema.kinds import PublicColumn, completed, owners_of
from privsample_ppl.tables.schema.lists import all_options
from privsample_ppl.tables.schema.observed import (
    OpenEntry,
    add_observed_rules,
    make_possible,
    observed_codebook,
    open_codebook,
)
from privsample_ppl.tables.schema.properties import NUMBER_TYPES, TIME_TYPES, Entry, properties
from privsample_ppl.tables.schema.standard import (
    TIME_KINDS,
    bounds_of,
    spelling_of,
    without_lost_parents,
)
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
    table, entries = _chosen(source, options, wishes, given)
    named = set() if wishes.columns is None else set(entries)
    for name, edit in wishes.edits.items():
        own = entries[index := _index(table, entries, name)]
        own.entry, own.has_given_levels = edit.applied(own.entry), bool(edit.levels)
        named.add(index)
    entries = _complete(table, entries, named, wishes.all_columns or bool(given), is_survey)

    kept = list(entries.values())
    codebook = open_codebook(kept)
    rows = codebook.read_at(table, list(entries), _refuse)
    _check_count(~np.isnan(rows.values))
    make_possible(codebook, rows.values, kept)
    _check_varies(codebook)
    add_observed_rules(codebook, rows, kept, is_survey)
    codebook = observed_codebook(rows.values, kept, is_survey)
    rows.values[~codebook.asked(rows.values)] = np.nan

    written = [{k: own.entry[k] for k in _KEY_ORDER if k in own.entry} | own.entry for own in kept]
    whole = (
        given.with_entries(written) if given else Schema({"$schema": PROFILE, "fields": written})
    )
    return PublicTable(whole, codebook, rows)


def _chosen(
    source: Any, options: Options, wishes: Wishes, schema: Schema | None
) -> tuple[ClientCells, dict[int, OpenEntry]]:
    """The table, and the entry of each column that may be a feature, by its index."""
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
        more = [name for name in wishes.edits if find_column(_PUBLIC, named, name) is None]
        columns = named + more
    table, names = open_public(source, options, columns)
    if columns is None and not wishes.all_columns:
        forced = [column_index(table, names, name) for name in wishes.edits]
        names = numeric_columns(table, names, forced)
    entries = {index: OpenEntry({"name": name}) for index, name in names.items()}
    asked = {name_key(str(name)): index for name, index in zip(columns or (), names, strict=False)}
    for entry in stated if schema else ():
        has_own_codes = schema is not None and schema.has_own_codes(entry["name"])
        entry["name"] = entry["name"].strip()
        entries[asked[name_key(entry["name"])]] = OpenEntry(entry, True, has_own_codes)
    return table, entries


def _index(table: ClientCells, entries: Mapping[int, OpenEntry], name: str) -> int:
    index = column_index(table, {i: own.entry["name"] for i, own in entries.items()}, name)
    if index not in entries:
        raise ValueError(f"Expected a kind, levels or a range only for a feature; got {name!r}.")
    return index


def _complete(
    table: ClientCells,
    entries: dict[int, OpenEntry],
    named: set[int],
    takes_all: bool,
    is_survey: bool,
) -> dict[int, OpenEntry]:
    """The entries of the usable columns, each with its type and its levels or range.

    Args:
        named: The columns that the caller named, which are kept whatever they hold.
        takes_all: Whether texts and dates are among the columns.
    """
    counts = {index: count_cells(table.sheet, index) for index in entries}
    doubts, trusted = {}, set(named)
    for index, own in entries.items():
        has_cells = not all(map(is_missing_text, counts[index]))
        if own.is_stated and has_cells and _says_what_it_holds(own.entry):
            trusted.add(index)
        given = properties(own.entry)
        if not own.is_stated or (given.type == "any" and given.levels is None):
            guess = conventions(own.entry, table.sheet.columns[index], counts[index], table.options)
            is_settled = (
                own.is_stated and guess.properties and guess.properties.keys() <= own.entry.keys()
            )
            doubts[index] = [] if is_settled else guess.doubts
            own.entry = _merged(own.entry, guess.properties)
    # An empty column is read, to be left out, even where its entry needs nothing of its cells.
    wanted = {
        index: own.entry
        for index, own in entries.items()
        if _needs_cells(own) or (index not in trusted and _is_empty(own.entry, counts[index]))
    }
    columns = _typed(table, wanted, takes_all, is_whole_table=len(wanted) == len(entries))
    doubted = {index: column for index, column in columns.items() if index not in trusted}
    left_out = doubted.keys() - usable(doubted, len(entries), takes_all)
    entries = {index: own for index, own in entries.items() if index not in left_out}
    check_limit(_PUBLIC, len(entries), MAX_FEATURES, "features", "Choose some with --columns.")

    for index, own in entries.items():
        for doubt in doubts.get(index, ()):
            warn(doubt, UtilityWarning)
        if column := columns.get(index):
            own.entry = completed(own.entry, column, counts[index], own.is_stated, is_survey)
            own.day_first = column.type.day_first
        elif properties(own.entry).type == "list":
            own.entry = _with_options(own.entry, counts[index])
    freed = without_lost_parents([own.entry for own in entries.values()])
    for own, entry in zip(entries.values(), freed, strict=True):
        own.entry = entry
    return entries


def _needs_cells(own: OpenEntry) -> bool:
    """Whether the parsed cells of a column can add to its entry."""
    given = properties(own.entry)
    if given.type == "boolean":
        return not own.is_stated and given.true_values is None
    return given.type != "list" and (given.levels is None or given.type in TIME_TYPES)


def _is_empty(entry: Entry, counts: Counter[str]) -> bool:
    may_be_unticked = properties(entry).type == "list" or "" in (entry.get("falseValues") or ())
    return not may_be_unticked and all(map(is_missing_text, counts))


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
    table: ClientCells, entries: Mapping[int, Entry], takes_all: bool, is_whole_table: bool
) -> dict[int, PublicColumn]:
    """The parsed cells of these entries' columns."""
    if not entries:
        return {}
    columns, forced = list(table.sheet.columns), {}
    for index, entry in entries.items():
        if kind := _READ_AS.get(properties(entry).type):
            forced[index] = kind
        (rewriter,) = rewriters(_open_field(entry), table.options, columns[index])
        columns[index] = rewritten(columns[index], rewriter)
    names = {index: entry["name"] for index, entry in entries.items()}
    view = replace(table, sheet=replace(table.sheet, columns=columns))
    rows = typed_rows(view, names, forced, takes_all)
    if is_whole_table:
        _check_count(~np.isnan(rows.values))
    owners, parts = owners_of(rows), zip(names.values(), rows.types, rows.values.T, strict=True)
    return {index: PublicColumn(*own, owners) for index, own in zip(names, parts, strict=True)}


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
    decimals = int(own.type == "number")
    is_declared = own.type in NUMBER_TYPES and bounds_of(own) != (None, None)
    return Field(
        own.name, "number", 0, 0, decimals, (), None, False, (), spelling, None, is_declared
    )


def _with_options(entry: Entry, counts: Counter[str]) -> Entry:
    own = properties(entry)
    if own.levels is not None:
        return entry
    codes = spelling_of(own).missing
    answers = Counter({cell: count for cell, count in counts.items() if cell not in codes})
    return entry | {"options": all_options(answers, own.delimiter or ",")}


def _refuse(problem: str) -> None:
    raise ValueError(problem)


def _check_count(is_known: NDArray) -> None:
    if (count := int(is_known.any(axis=1).sum())) < MIN_PUBLIC_ROWS:
        raise ValueError(f"Expected at least {MIN_PUBLIC_ROWS} public rows; got {count}. Add rows.")


def _check_varies(codebook: Codebook) -> None:
    names = [field.name for field in codebook.fields]
    if all(feature.low == feature.high for feature in codebook.features):
        raise ValueError(
            f"Expected a column that varies in the public rows; got only {listed(names)}, "
            "each constant. Add rows, or choose other columns."
        )
