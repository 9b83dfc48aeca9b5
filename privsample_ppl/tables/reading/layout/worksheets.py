"""Choosing the worksheet that holds the table."""

import contextlib
import re
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import zip_longest

from privsample_ppl.tables.reading.cells.numbers import is_number
from privsample_ppl.tables.reading.layout.headers import Header, find_header, first_row_of_numbers
from privsample_ppl.tables.reading.layout.names import id_indices, name_key
from privsample_ppl.tables.reading.layout.rows import Rows, num_named, reach
from privsample_ppl.tables.reading.messages import listed
from privsample_ppl.tables.reading.options import ReadRequest

CHOOSE_A_SHEET = "Choose one with --sheet (sheet= in Python)"
_TITLE_OF_NOTES = re.compile(
    r"(.* )?(notes?|read ?me|code ?book|dictionary|meta ?data|instructions?)( .*)?|about( .*)?|"
    r"info(rmation)?|(cover|title)( page| sheet)?|contents|help|intro(duction)?|legende?|key|"
    r"description|documentation|glossary|variables|sources?|change ?log|"
    r"hinweise|notizen|anmerkungen|notas|remarques|lisez.?moi|примечания|说明|备注|備考"
)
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
    return {sheet.title for sheet in tables or named}


def _is_notes(sheet: _Worksheet, book: list[_Worksheet]) -> bool:
    """Whether a sheet is a codebook, or holds no table of numbers and looks like notes."""
    if any(_lists_columns(sheet, other.header) for other in book if other is not sheet):
        return True
    if _holds_numbers(sheet):
        return False
    first_cells = [next(filter(str.strip, row)).strip() for row in sheet.top if reach(row)]
    is_prose = len(sheet.header.keys) == 1 and (
        len(first_cells) == 1
        or _TITLE_OF_NOTES.fullmatch(name_key(first_cells[0]))
        or any(len(cell.split()) >= _WORDS_IN_PROSE for cell in first_cells)
    )
    is_form = 2 * sum(cell.endswith(":") for cell in first_cells) >= len(first_cells)
    return bool(is_prose or is_form or _TITLE_OF_NOTES.fullmatch(name_key(sheet.title)))


def _holds_numbers(sheet: _Worksheet) -> bool:
    """Whether a column is mostly numbers. One beside a text, as in "Version, 2", is not enough."""
    for index, column in enumerate(sheet.columns):
        count = sum(map(is_number, column))
        if 2 * count > len(column) and (index != 1 or count > 1):
            return True
    return False


def _lists_columns(sheet: _Worksheet, other: Header) -> bool:
    """Whether a sheet has another's names one below the other, each once, as a codebook does."""
    keys = other.keys - sheet.header.keys
    for column in sheet.columns:
        found = [key for key in map(name_key, column) if key in keys]
        if found and len(found) == len(set(found)) >= min(2, len(keys)):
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
