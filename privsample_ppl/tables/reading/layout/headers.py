"""Finding the header among a file's first rows."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

from privsample_ppl.tables.reading.cells.numbers import is_number, number
from privsample_ppl.tables.reading.cells.text import is_missing, is_missing_text, tidy
from privsample_ppl.tables.reading.layout.exports import Export, find_export
from privsample_ppl.tables.reading.layout.levels import with_row_above, with_row_below
from privsample_ppl.tables.reading.layout.names import Spellings, id_indices, name_key
from privsample_ppl.tables.reading.layout.rows import (
    TOP_ROWS,
    Row,
    Rows,
    num_filled,
    num_named,
    reach,
    row_or_empty,
)
from privsample_ppl.tables.reading.messages import listed
from privsample_ppl.tables.reading.options import Options, ReadRequest

NAME_THE_ROW = "Name the header's row with --header-row (header_row= in Python)."
_BRACKETED = re.compile(r"\(.*\)|\[.*\]")
_YEAR = re.compile(r"(19|20)\d\d")


@dataclass(frozen=True)
class Header:
    """The names of the columns, and the rows that hold them.

    Attributes:
        first, last: The indices of those rows.
        notes: Warnings about the row below the names.
        questions, short_names: Those of each column of a survey tool's export, or none at all.
        advice: What to tell someone who asks for a column that is not there.
        bare_keys: The `keys` of a bare export, which do not depend on its being taken for one.
    """

    columns: list[Spellings]
    first: int
    last: int
    notes: Sequence[str] = ()
    questions: Sequence[str] = ()
    short_names: Sequence[Spellings] = ()
    advice: str = ""
    bare_keys: frozenset[str] = frozenset()

    @property
    def keys(self) -> set[str]:
        """The usual names of the columns, by `name_key`."""
        usual = self.bare_keys or {name_key(spellings[0]) for spellings in self.columns}
        return set(usual) - {""}


def find_header(source: str, top: Rows, request: ReadRequest) -> Header:
    """The header among the `top` rows. They start at the row that the options name, if any."""
    rows, options = [[cell.strip() for cell in row] for row in top], request.options
    if options.header_span:
        return _stated_header(source, rows, options)
    index = (
        _private_names_row(rows, options)
        if request.is_private
        else _public_names_row(rows, request)
    )
    # No client's row lies at or above that index, so none can be an export's first row.
    starts = range(len(rows) if index is None else index + 1)
    for start in starts if request.may_be_export else ():
        if reach(rows[start]) and (export := find_export(rows[start:], options.id_names)):
            header = _export_header(source, rows, start, export, request)
            if request.is_private:
                _refuse_second_header(source, rows, header, options)
            return header
    if index is None:
        raise ValueError(
            f"{source}: found no header above rows of data in the first {TOP_ROWS} rows. Expected "
            f"a row of column names, separated by commas, semicolons or tabs. {NAME_THE_ROW}"
        )
    # pandas writes the name of an index on a row of its own, below the other names.
    if _names_only_ids(rows[index], row_or_empty(rows, index - 1), options):
        index -= 1
    columns, last, notes = _names_and_row_below(rows, index, request)
    if index:
        columns = with_row_above(rows[index - 1], columns, names_gaps=not options.row_per_client)
    header = Header(_trimmed(columns), index, last, notes)
    if request.is_private:
        _refuse_second_header(source, rows, header, options)
    return header


def _export_header(
    source: str, rows: Rows, first: int, export: Export, request: ReadRequest
) -> Header:
    """The header of an export that starts at `first`. `exports.py` says why a bare one differs."""
    last, columns = first + export.num_rows - 1, _trimmed(export.columns)
    header = Header(columns, first, last, questions=export.questions)
    if not export.is_bare:
        return header
    header = replace(
        header,
        columns=[spellings[1:2] or spellings for spellings in columns],
        bare_keys=frozenset(map(name_key, rows[first])),
    )
    if not (request.is_private and request.options.row_per_client):
        return replace(header, short_names=columns)
    advice = (
        f" Its first {export.num_rows} rows look like the header of a survey tool's export. If "
        f"they are, add --header-row {first + 1}-{last + 1}, and if not, --header-row {first + 1} "
        "(header_row= in Python)."
    )
    above = row_or_empty(rows, first - 1)
    plain = with_row_above(above, [(name,) for name in rows[first]], names_gaps=False)
    if any(name_key(name).startswith(export.prefixes) for each in plain for name in each):
        raise ValueError(f"{source}: the end of the header is in doubt.{advice}")
    return replace(header, advice=advice)


def _stated_header(source: str, rows: Rows, options: Options) -> Header:
    span = options.header_span
    if len(rows) < len(span) or not any(map(reach, rows[: len(span)])):
        raise ValueError(f"{source}: found no header in row {span.start + 1}. {NAME_THE_ROW}")
    export = find_export(rows, options.id_names) if len(span) > 1 else None
    if export and export.num_rows == len(span):
        return Header(_trimmed(export.columns), 0, len(span) - 1, questions=export.questions)
    below = rows[1] if len(span) > 1 else []
    columns = with_row_below(rows[0], below, id_indices(options.id_names, rows[0]))
    return Header(_trimmed(columns), 0, len(span) - 1)


def _private_names_row(rows: Rows, options: Options) -> int | None:
    """The first row, or a later one that is wider than all above it and starts a table.

    No row of a table is wider than its header, so none can take the header's part, whatever its
    cells hold. If some rows name the client columns, only those count.
    """
    filled = [index for index, row in enumerate(rows) if reach(row)]
    naming_ids = [index for index in filled if id_indices(options.id_names, rows[index])]
    found, widest = None, 0
    for index in naming_ids or filled:
        is_wider = reach(rows[index]) > widest
        if is_wider and (found is None or naming_ids or _starts_table(rows, index)):
            found, widest = index, reach(rows[index])
    return found


def _starts_table(rows: Rows, index: int) -> bool:
    """Whether a wide row is a header under titles, rather than a faulty row of a table."""
    row, above = rows[index], row_or_empty(rows, index - 1)
    below = next(filter(reach, rows[index + 1 :]), None)
    if below is not None and len(below) < reach(row):
        return False
    follows_title = num_filled(above) <= 1 and not any(map(is_number, above))
    holds_numbers = any(_is_plain_number(cell) and not _YEAR.fullmatch(cell) for cell in row)
    is_last_column_used = any(reach(each) >= reach(row) for each in rows[index + 1 :])
    return follows_title or (is_last_column_used and not holds_numbers)


def _refuse_second_header(source: str, rows: Rows, header: Header, options: Options) -> None:
    """Refuse a title that may be the true header, above a client's row that only looks like one."""
    names = {name_key(name) for spellings in header.columns for name in spellings} - {""}
    if not options.row_per_client:
        names = header.keys  # The others may have come from a row of groups.
    ids = id_indices(options.id_names, rows[header.first])
    for title in rows[: header.first]:
        shared = [cell for cell in title if name_key(cell) in names]
        # One shared name is harmless, unless rows are clients or it moves the client column.
        title_ids = id_indices(options.id_names, title)
        moves_ids = title_ids and title_ids != ids and num_filled(title) > len(title_ids)
        if len(shared) > 1 or (shared and options.row_per_client) or moves_ids:
            raise ValueError(
                f"{source}: two rows have {listed(shared, 3)}, and either could be the header. "
                f"Keep one table in the file. {NAME_THE_ROW}"
            )


def _public_names_row(rows: Rows, request: ReadRequest) -> int | None:
    """The first row with the most known names, or else the one that seems to stand above data."""
    counts = [num_named(row, request.known_names) for row in rows]
    if any(counts):
        return counts.index(max(counts))
    first = first_row_of_numbers(rows)
    return _row_above_text(rows) if first is None else _row_above_numbers(rows, first)


def _row_above_numbers(rows: Rows, first: int) -> int | None:
    """The fullest row above the `first` row of numbers, if it is as wide as that."""
    fullest = max(range(first), key=lambda index: num_filled(rows[index]), default=None)
    if fullest is None or not any(rows[fullest]) or len(rows[fullest]) < num_filled(rows[first]):
        return None
    return fullest


def _row_above_text(rows: Rows) -> int | None:
    """In a table without numbers, the first full row of the usual length."""
    lengths = Counter(len(row) for row in rows if any(row))
    if lengths.total() < 2:
        return None
    usual = max(lengths, key=lambda length: (lengths[length], length))
    width = max(reach(row) for row in rows if len(row) == usual)
    full = (i for i, row in enumerate(rows) if reach(row) == width <= 2 * num_filled(row))
    return next(full, None)


def first_row_of_numbers(rows: Rows) -> int | None:
    """The first full row with a number. Plain ones count first, since 24h or 5% may be a name."""
    fullest = max(map(num_filled, rows), default=0)
    for holds_number in (_is_plain_number, is_number):
        for index, row in enumerate(rows):
            if 2 * num_filled(row) > fullest and any(map(holds_number, row)):
                return index
    return None


def _is_plain_number(cell: str) -> bool:
    return bool(cell.strip()) and number(cell) is not None


def _names_and_row_below(
    rows: Rows, index: int, request: ReadRequest
) -> tuple[list[Spellings], int, list[str]]:
    """The columns' names, the index of the header's last row, and warnings about that row."""
    names, below, after = (row_or_empty(rows, index + step) for step in range(3))
    options = request.options
    ids, alone = id_indices(options.id_names, names), with_row_below(names, [], [])
    if _names_only_ids(below, names, options):
        return _with_index_names(alone, below), index + 1, []
    if ids:
        is_header = _is_header_without_id(names, below, after, ids, options)
    else:
        is_header = _holds_units(below, after, needs_brackets=options.row_per_client)
    if not is_header:
        return alone, index, []
    shown = listed(list(filter(None, below)), 3)
    if request.is_private and options.row_per_client:
        # A client may have written anything, so no cell can make its row a part of the header.
        note = (
            f"took the row {shown} for a client. If it is a part of the header, name the header's "
            "first and last rows, as in --header-row 1-2 (header_row=(1, 2) in Python)."
        )
        return alone, index, [note]
    # Private text is searched for names only in a row that is known to have no client.
    columns = with_row_below(names, below, ids) if ids or not request.is_private else alone
    return columns, index + 1, [f"took the row {shown} for a part of the header."]


def _names_only_ids(row: Row, above: Row, options: Options) -> bool:
    """Whether a row names the client columns and nothing else, under a row of the other names."""
    ids = id_indices(options.id_names, row)
    is_alone = 0 < len(ids) == num_filled(row) and reach(above) > max(ids) + 1
    return is_alone and not id_indices(options.id_names, above)


def _with_index_names(columns: Sequence[Spellings], row: Row) -> list[Spellings]:
    return [(row[i],) if i < len(row) and row[i] else own for i, own in enumerate(columns)]


def _is_header_without_id(
    names: Row, row: Row, after: Row, ids: Sequence[int], options: Options
) -> bool:
    """Whether the row below the names has no id, and holds units or further names."""
    id_cells = [tidy(row[index]) for index in ids if index < len(row)]
    if any(cell in options.kept or not is_missing_text(cell) for cell in id_cells):
        return False
    filled = [index for index, cell in enumerate(row) if not is_missing(cell)]
    if not filled:  # Dashes stand for "no unit".
        return any(row) and not any(id_cells)
    if any(is_number(row[index]) for index in filled):
        return reach(row) > reach(names)
    return any(_above_numbers(filled, after)) or reach(row) > len(set(filter(None, names)))


def _holds_units(row: Row, after: Row, needs_brackets: bool) -> bool:
    """Whether a row of a table without ids holds text where the next one holds numbers."""
    filled = [index for index, cell in enumerate(row) if not is_missing(cell)]
    above_numbers = _above_numbers(filled, after)
    if not any(above_numbers) or any(is_number(row[index]) for index in filled):
        return False
    is_bracketed = all(_BRACKETED.fullmatch(row[index]) for index in filled)
    return is_bracketed or (not needs_brackets and all(above_numbers) and len(filled) > 1)


def _above_numbers(indices: Sequence[int], after: Row) -> list[bool]:
    return [index < len(after) and is_number(after[index]) for index in indices]


def _trimmed(columns: list[Spellings]) -> list[Spellings]:
    """The columns up to the last that has a name."""
    return columns[: reach(["".join(spellings) for spellings in columns])]
