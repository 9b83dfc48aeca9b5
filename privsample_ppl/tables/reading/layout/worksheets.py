"""Choosing the worksheet that holds the table."""

import contextlib
import re
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import islice, zip_longest

from privsample_ppl.tables.reading.cells.numbers import is_number
from privsample_ppl.tables.reading.layout.headers import Header, find_header, first_row_of_numbers
from privsample_ppl.tables.reading.layout.names import id_indices, name_key
from privsample_ppl.tables.reading.layout.rows import Rows, num_named, reach
from privsample_ppl.tables.reading.messages import listed
from privsample_ppl.tables.reading.options import ReadRequest

CHOOSE_A_SHEET = "Choose one with --sheet (sheet= in Python)"
_TITLE_OF_NOTES = re.compile(
    r"(.* )?(notes?|read ?me|code ?book|dictionary|meta ?data|instructions?)( .*|\d+)?|about( .*)?|"
    r"info(rmation)?|(cover|title)( page| sheet)?|contents|help|intro(duction)?|legende?|key|"
    r"description|documentation|glossary|variables|sources?|change ?log|"
    r"hinweise|notizen|anmerkungen|notas|remarques|lisez.?moi|примечания|说明|备注|備考"
)
_LABEL_IN_A_FORM = re.compile(
    r"author|title|date|version|contact|source|licen[cs]e|study|project|created|updated|owner"
)
_HEADING_OF_NAMES = re.compile(r"(.* )?(name|variable|column|field|question|item)s?")
_WORDS_IN_PROSE = 3


@dataclass(frozen=True)
class _Worksheet:
    title: str
    top: Rows
    header: Header

    @property
    def columns(self) -> list[list[str]]:
        """The filled cells of each column, among the first rows under the header."""
        columns = zip_longest(*self.top[self.header.last + 1 :], fillvalue="")
        return [[cell for cell in column if cell.strip()] for column in columns]


def choose_worksheet(
    source: str, tops: Mapping[str, Rows], request: ReadRequest
) -> tuple[str, list[str]]:
    """The title of the sheet to read, given each one's first rows, and warnings about it."""
    sheets = []
    for title, top in tops.items():
        with contextlib.suppress(ValueError):
            sheets.append(_Worksheet(title, top, find_header(source, top, request)))
    if not request.is_private:
        return _best_public(sheets, request) if sheets else (next(iter(tops)), [])
    # A sheet whose header is in doubt may still be the one that is meant.
    passed_over = {sheet.title for sheet in sheets} - _tables(sheets, request)
    titles = [title for title, top in tops.items() if any(map(reach, top))]
    titles = [title for title in titles if title not in passed_over] or list(tops)[:1]
    if len(titles) > 1:
        raise ValueError(
            f"{source}: the sheets {listed(titles)} all have a table. {CHOOSE_A_SHEET}, or join "
            "them if a client has rows in several."
        )
    return titles[0], []


def _tables(sheets: list[_Worksheet], request: ReadRequest) -> set[str]:
    """The titles of the sheets that name any client columns, and are no notes."""
    ids = request.options.id_names
    named = [sheet for sheet in sheets if any(id_indices(ids, row) for row in sheet.top)] or sheets
    tables = [sheet for sheet in named if not _is_notes(sheet, sheets)]
    # Cells help to tell notes from tables, so they must not choose between sheets that are alike.
    names = set().union(*(sheet.header.keys for sheet in tables))
    names -= set(map(name_key, request.known_names))
    alike = [sheet for sheet in named if sheet.header.keys & names]
    return {sheet.title for sheet in (tables + alike or named)}


def _is_notes(sheet: _Worksheet, book: list[_Worksheet]) -> bool:
    """Whether a sheet's title or its cells show notes, a form or a codebook."""
    numeric = _numeric_columns(sheet)
    if len(numeric) <= 1 and _TITLE_OF_NOTES.fullmatch(name_key(sheet.title)):
        return True
    may_be_codebook = not numeric or any(map(_HEADING_OF_NAMES.fullmatch, sheet.header.keys))
    others = [other.header for other in book if other is not sheet]
    if may_be_codebook and any(_lists_columns(sheet, other) for other in others):
        return True
    first_cells = [next(filter(str.strip, row)).strip() for row in sheet.top if reach(row)]
    labels = [c for c in first_cells if c.endswith(":") or _LABEL_IN_A_FORM.fullmatch(name_key(c))]
    if 2 * len(labels) > len(first_cells):
        return True
    if numeric or len(sheet.header.keys) > 1:
        return False
    has_prose = any(len(cell.split()) >= _WORDS_IN_PROSE for cell in first_cells)
    has_heading = _TITLE_OF_NOTES.fullmatch(name_key(first_cells[0])) is not None
    return has_prose or has_heading or len(first_cells) == 1


def _numeric_columns(sheet: _Worksheet) -> list[list[str]]:
    return [column for column in sheet.columns if 2 * sum(map(is_number, column)) > len(column)]


def _lists_columns(sheet: _Worksheet, other: Header) -> bool:
    """Whether a sheet's first or second column has most of another's names, each once."""
    keys, rows = other.keys, sheet.top[sheet.header.first :]
    for column in islice(zip_longest(*rows, fillvalue=""), 2):
        found = [key for key in map(name_key, column) if key in keys]
        if 2 * len(found) > len(keys) and len(found) == len(set(found)):
            return True
    return False


def _best_public(sheets: list[_Worksheet], request: ReadRequest) -> tuple[str, list[str]]:
    """The first sheet with the most known names, or else the first table, best with numbers."""
    known, tables = request.known_names, _tables(sheets, request)

    def merit(sheet: _Worksheet) -> tuple[int, ...]:
        named = num_named(sheet.top[sheet.header.first], known)
        has_numbers = first_row_of_numbers(sheet.top) is not None
        earliness = -sheet.header.first if named else 0
        return named, sheet.title in tables, earliness, len(sheet.header.keys) > 1, has_numbers

    best = max(sheets, key=merit)
    needed = best.header.keys
    if request.public_columns:
        needed &= set(map(name_key, known))
    alike = [sheet.title for sheet in sheets if needed and needed <= sheet.header.keys]
    if len(alike) < 2:
        return best.title, []
    return best.title, [
        f"read {best.title!r} alone, though the sheets {listed(alike)} all have the table's "
        f"columns. {CHOOSE_A_SHEET}."
    ]
