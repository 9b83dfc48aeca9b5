"""Matching the names of columns."""

import itertools
import unicodedata
from collections import Counter
from collections.abc import Sequence

from privsample_ppl.tables.reading.cells.text import check_decoded
from privsample_ppl.tables.reading.messages import listed

# The names that one column answers to: its usual name, then under a header of several levels its
# full name, and then each level alone.
Spellings = tuple[str, ...]


def name_key(name: str) -> str:
    """A name without what people vary: case, spacing and the form of accents."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


def find_column(source: str, header: Sequence[str], name: str) -> int | None:
    """The index of `name` in the header. An exact match comes before a loose one."""
    key = name_key(name)
    exact = [index for index, cell in enumerate(header) if cell == name]
    found = exact or [index for index, cell in enumerate(header) if name_key(cell) == key]
    if len(found) > 1:
        raise ValueError(
            f"{source}: columns {found[0] + 1} and {found[1] + 1} are both called {name!r}. "
            f"Add its number to a name that repeats, as in {name + ' (1)'!r}. Under a header of "
            "two levels, name both, with a space between."
        )
    return found[0] if found else None


def need_column(source: str, header: Sequence[str], name: str) -> int:
    """As `find_column`, for a column that must be there."""
    index = find_column(source, header, name)
    if index is None:
        raise no_such_column(source, header, name)
    return index


def no_such_column(source: str, header: Sequence[str], name: str, hint: str = "") -> ValueError:
    """The error for a name that the header lacks."""
    for cell in header:
        check_decoded(source, cell)
    return ValueError(
        f"{source}: there is no column {name!r}. The header has {listed(header)}. "
        f"Check the name, or add the column.{hint}"
    )


def told_apart(columns: Sequence[Spellings]) -> list[Spellings]:
    """The spellings, with a name that repeats numbered from the left: "Other (1)", "Other (2)".

    The bare name still fits both, so it is refused rather than taken for the first.
    """
    counts = Counter(spellings[0] for spellings in columns)
    taken = set(map(name_key, counts))
    numbers = {name: itertools.count(1) for name in counts}
    named: list[Spellings] = []
    for name, *others in columns:
        if name and counts[name] > 1:
            numbered = (f"{name} ({number})" for number in numbers[name])
            named.append((next(n for n in numbered if name_key(n) not in taken), name, *others))
        else:
            named.append((name, *others))
    return named


def spelling_like(spellings: Spellings, name: str) -> str:
    """The spelling that matches `name`, or else the usual one."""
    return next((each for each in spellings if name_key(each) == name_key(name)), spellings[0])


def split_ids(id_names: Sequence[str], header: Sequence[str]) -> list[str]:
    """The names of the client columns. "site,id" is two, unless the header has that very name."""
    keys = set(map(name_key, header))
    split = ([name] if name_key(name) in keys else name.split(",") for name in id_names)
    return [name for names in split for name in names if name]


def id_indices(id_names: Sequence[str], row: Sequence[str]) -> list[int]:
    """The indices at which a row names the client columns. Empty unless it names them all."""
    if not id_names:
        return []
    keys, ids = list(map(name_key, row)), list(map(name_key, split_ids(id_names, row)))
    return [keys.index(key) for key in ids] if set(ids) <= set(keys) else []
