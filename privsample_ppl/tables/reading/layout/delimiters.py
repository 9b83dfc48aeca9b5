"""Choosing the delimiter of a text file from its first lines."""

import math
from collections.abc import Iterable, Mapping

from privsample_ppl.tables.reading.cells.numbers import is_number, number
from privsample_ppl.tables.reading.layout.names import id_indices
from privsample_ppl.tables.reading.layout.rows import Row, Rows, num_named, reach
from privsample_ppl.tables.reading.options import ReadRequest

# In the order that settles a tie. A single column is read under tabs, which leave "1,5" whole.
DELIMITERS = "\t;|,"

# The first rows under one delimiter, by the line on which each starts.
Top = Mapping[int, Row]


def choose_delimiter(tops: Mapping[str, Top], request: ReadRequest) -> str:
    """The delimiter that soonest names the client columns, or else soonest forms a table.

    For a public file it is the one that shows most of the known names, if any does.
    """
    if not request.is_private:
        num_known = {each: _most_named(top, request) for each, top in tops.items()}
        if any(num_known.values()):
            return max(tops, key=num_known.__getitem__)
    if request.options.header_span:  # The first row is the header, and no title.
        split = {each: top for each, top in tops.items() if len(next(iter(top.values()), [])) > 1}
        tops = split or dict([next(iter(tops.items()))])
    best = min(tops, key=lambda each: _rank(tops[each], request))
    return "\t" if "\t" in tops and _is_column_of_numbers(tops["\t"], tops[best]) else best


def may_be_data(line: int, tops: Iterable[Top]) -> bool:
    """Whether under some delimiter a line is inside a quoted cell, or fits under an earlier row."""
    for top in tops:
        if line not in top:
            if line < max(top, default=0):
                return True
        elif any(
            start < line and max(2, reach(top[line])) <= reach(above) <= len(top[line])
            for start, above in top.items()
        ):
            return True
    return False


def _most_named(top: Top, request: ReadRequest) -> int:
    return max((num_named(row, request.known_names) for row in top.values()), default=0)


def _rank(top: Top, request: ReadRequest) -> tuple[float, float, int, bool]:
    """A key that is least for the best delimiter."""
    filled = {line: row for line, row in top.items() if reach(row)}
    rows = list(filled.values())
    naming_ids = (line for line, row in filled.items() if id_indices(request.options.id_names, row))
    heading = (line for i, line in enumerate(filled) if _heads_table(rows[i], rows[i + 1 :]))
    # A wrong delimiter leaves in the cells the quotation marks that the right one takes away.
    num_quotes = sum(cell.count('"') for row in rows for cell in row)
    # A table with a faulty row is still no single column.
    is_split = [len(row) > 1 for row in rows]
    is_one_column = not any(is_split[:1]) and 2 * sum(is_split) <= len(rows)
    return next(naming_ids, math.inf), next(heading, math.inf), num_quotes, is_one_column


def _heads_table(row: Row, below: Rows) -> bool:
    """Whether a row is split, and has rows below it that are all as wide."""
    width = reach(row)
    fits = (len(each) >= max(2, width) and reach(each) <= width for each in below)
    return len(row) > 1 and bool(below) and all(fits)


def _is_column_of_numbers(whole: Top, split: Top) -> bool:
    """Whether each line after the first is one number, and `split` has no table right from there.

    So "x" above "1,5" is one column with a decimal comma, and no title above two columns.
    """
    rows = [row for row in whole.values() if reach(row)]
    is_split = [len(row) > 1 for row in split.values() if reach(row)]
    return (
        whole.keys() == split.keys()
        and len(rows) > 1
        and all(len(row) == 1 for row in rows)
        and all(is_number(cell) or number(cell) is not None for (cell,) in rows[1:])
        and not (any(is_split[:1]) and any(is_split[1:]))
    )
