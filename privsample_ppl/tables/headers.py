"""Finding the header among a file's first rows, and columns in the header."""

import unicodedata
from collections.abc import Sequence

from privsample_ppl.tables.cells import number
from privsample_ppl.tables.table import listed

TOP_ROWS = 100

Rows = Sequence[Sequence[str]]


def name_key(name: str) -> str:
    """A name without what people vary: case, spacing and the form of accents."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


def find_header(source: str, layouts: Sequence[Rows], names: Sequence[str]) -> tuple[int, int]:
    """Which reading of the first rows (a delimiter, a sheet) is the table, and its header's row.

    The first row that holds all of `names` wins, whatever lies below it. A private file is read
    only if there is such a row, so private cells never decide its layout.
    """
    wanted = {name_key(name) for name in names}
    matches = [
        (-len(wanted.intersection(map(name_key, row))), index, layout)
        for layout, rows in enumerate(layouts)
        for index, row in enumerate(rows)
    ]
    missed, index, layout = min(matches, default=(0, 0, 0))
    if missed:
        return layout, index
    guesses = [
        (_filled(rows[found]) < 2, layout, found)
        for layout, rows in enumerate(layouts)
        if (found := _guess_header(rows)) is not None
    ]
    if not guesses:
        example = f", such as {names[0]!r}" if names else ""
        raise ValueError(
            f"{source}: found no header above rows of numbers in the first {TOP_ROWS} rows. "
            f"Expected a row of column names{example}, separated by commas, semicolons or tabs."
        )
    return min(guesses)[1:]


def _guess_header(rows: Rows) -> int | None:
    """The fullest row above the first row of data, if it is as wide as the data."""
    fullest = max(map(_filled, rows), default=0)
    is_data = [
        2 * _filled(row) > fullest
        and any(cell.strip() and number(cell) is not None for cell in row)
        for row in rows
    ]
    first = is_data.index(True) if any(is_data) else 0
    header = max(range(first), key=lambda index: _filled(rows[index]), default=None)
    if header is None or not _filled(rows[header]) or len(rows[header]) < _filled(rows[first]):
        return None
    return header


def _filled(row: Sequence[str]) -> int:
    return sum(bool(cell.strip()) for cell in row)


def find_column(source: str, header: Sequence[str], name: str) -> int | None:
    """The position of `name` in the header. An exact match comes before a loose one."""
    found = [index for index, cell in enumerate(header) if cell == name] or [
        index for index, cell in enumerate(header) if name_key(cell) == name_key(name)
    ]
    if len(found) > 1:
        raise ValueError(
            f"{source}: columns {found[0] + 1} and {found[1] + 1} are both called {name!r}. "
            "Rename one."
        )
    return found[0] if found else None


def need_column(source: str, header: Sequence[str], name: str) -> int:
    """As `find_column`, for a column that must be there."""
    index = find_column(source, header, name)
    if index is None:
        for cell in header:
            check_decoded(source, cell)
        raise ValueError(
            f"{source}: there is no column {name!r}. The header has {listed(header)}. "
            "Check the name, or add the column."
        )
    return index


def check_decoded(place: str, text: str) -> None:
    """Refuse text that holds bytes that the encoding could not read."""
    try:
        text.encode()
    except UnicodeEncodeError:
        shown = text.encode(errors="replace").decode()
        raise ValueError(
            f"{place}: {shown[:80]!r} is in an unknown encoding. Save the file as UTF-8, or name "
            "its code page, as in --encoding cp1252 (encoding= in Python)."
        ) from None
