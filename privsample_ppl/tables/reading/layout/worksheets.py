"""Choosing the worksheet that holds the table."""

import contextlib
import re
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import zip_longest

from privsample_ppl.tables.reading.cells.numbers import is_number
from privsample_ppl.tables.reading.layout.headers import Header, find_header, first_row_of_numbers
from privsample_ppl.tables.reading.layout.names import id_indices, name_key
from privsample_ppl.tables.reading.layout.rows import Rows, num_named
from privsample_ppl.tables.reading.messages import listed
from privsample_ppl.tables.reading.options import ReadRequest

CHOOSE_A_SHEET = "Choose one with --sheet (sheet= in Python)"
_TITLE_OF_NOTES = re.compile(
    r"notes?|read ?me|about|info(rmation)?|cover( page| sheet)?|title( page)?|contents|help|"
    r"instructions?|intro(duction)?|legend|key|code ?book|(data )?dictionary|meta ?data|"
    r"description|documentation|glossary|variables|sources?|change ?log"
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
    if request.is_private:
        # A sheet whose header is in doubt is still a sheet that may be meant.
        doubtful = tops.keys() - {sheet.title for sheet in sheets}
        if any(any(row) for title in doubtful for row in tops[title]):
            return _only(source, [title for title in tops if any(map(any, tops[title]))]), []
    if not sheets:
        return next(iter(tops)), []
    if request.is_private:
        return _only(source, [sheet.title for sheet in _tables(sheets, request)]), []
    return _best_public(sheets, request)


def _only(source: str, titles: list[str]) -> str:
    if len(titles) > 1:
        raise ValueError(
            f"{source}: the sheets {listed(titles)} all have a table. {CHOOSE_A_SHEET}, or join "
            "them if a client has rows in several."
        )
    return titles[0]


def _tables(sheets: list[_Worksheet], request: ReadRequest) -> list[_Worksheet]:
    """The sheets that may hold the clients: they name any client columns, and are no notes."""
    ids = request.options.id_names
    named = [sheet for sheet in sheets if any(id_indices(ids, row) for row in sheet.top)] or sheets
    return [sheet for sheet in named if not _is_notes(sheet, sheets)] or named


def _is_notes(sheet: _Worksheet, book: list[_Worksheet]) -> bool:
    """Whether a sheet is a codebook, or has no column of numbers and looks like notes."""
    if any(_lists_columns(sheet, other.header) for other in book if other is not sheet):
        return True
    if any(2 * sum(map(is_number, column)) > len(column) for column in sheet.columns):
        return False
    first_cells = [next(filter(None, row)).strip() for row in sheet.top if any(row)]
    is_prose = len(sheet.header.keys) == 1 and (
        len(first_cells) == 1 or any(len(cell.split()) >= _WORDS_IN_PROSE for cell in first_cells)
    )
    is_form = 2 * sum(cell.endswith(":") for cell in first_cells) >= len(first_cells)
    return is_prose or is_form or bool(_TITLE_OF_NOTES.fullmatch(name_key(sheet.title)))


def _lists_columns(sheet: _Worksheet, other: Header) -> bool:
    """Whether a sheet has several of another's names one below the other, as a codebook does."""
    columns = zip_longest(*sheet.top, fillvalue="")
    return any(num_named(column, other.keys) > 1 for column in columns)


def _best_public(sheets: list[_Worksheet], request: ReadRequest) -> tuple[str, list[str]]:
    """The first sheet with the most known names, or else the first table, best with numbers."""
    known, tables = request.known_names, {sheet.title for sheet in _tables(sheets, request)}

    def merit(sheet: _Worksheet) -> tuple[int, bool, bool, bool]:
        named = num_named(sheet.top[sheet.header.first], known)
        has_numbers = first_row_of_numbers(sheet.top) is not None
        return named, sheet.title in tables, len(sheet.header.keys) > 1, has_numbers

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
