"""The names of columns under a header of two rows, such as groups above names, or units below."""

from collections import Counter
from collections.abc import Collection, Sequence

from privsample_ppl.tables.reading.layout.names import Spellings
from privsample_ppl.tables.reading.layout.rows import Row, num_filled, padded, reach


def with_row_below(upper: Row, lower: Row, ids: Collection[int]) -> list[Spellings]:
    """The spellings of each column of two rows. The columns in `ids` keep their upper name.

    The usual names are the upper ones if those tell all columns apart, and else the lower ones.
    """
    if not any(lower):
        return [(name,) for name in upper]
    width = max(reach(upper), reach(lower))
    upper, lower = padded(upper[:width], width), padded(lower[:width], width)
    # A first column of row numbers often has no name.
    upper_suffices = len(set(filter(None, upper))) >= (width if upper[0] else width - 1)
    counts = Counter(lower)
    columns: list[Spellings] = []
    for index, (top, group, bottom) in enumerate(
        zip(upper, spread_groups(upper), lower, strict=True)
    ):
        full = f"{group} {bottom}".strip() if bottom else ""
        if upper_suffices or index in ids:
            usual = top or bottom
        else:
            usual = full if bottom and counts[bottom] > 1 else bottom or top
        columns.append((usual, full, top, bottom))
    return columns


def with_row_above(above: Row, columns: Sequence[Spellings], names_gaps: bool) -> list[Spellings]:
    """The spellings, completed from a row that may hold groups of columns, or be a mere title.

    With `names_gaps`, a column without a name answers to the group above it.
    """
    above = padded(above[: len(columns)], len(columns))
    counts = Counter(spellings[0] for spellings in columns)
    is_grouped = num_filled(above) > 1
    completed: list[Spellings] = []
    for top, group, (name, *others) in zip(above, spread_groups(above), columns, strict=True):
        if name:
            full = f"{group} {name}".strip()
            completed.append(
                (full if is_grouped and counts[name] > 1 else name, full, name, *others)
            )
        else:
            completed.append(("", top if is_grouped and names_gaps else ""))
    return completed


def spread_groups(row: Row) -> list[str]:
    """A row in which each merged cell stands in all of its columns."""
    groups = [""]
    for cell in row:
        groups.append(cell or groups[-1])
    return groups[1:]
