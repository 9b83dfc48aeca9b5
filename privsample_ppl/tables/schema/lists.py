"""Telling a column of several answers, such as bus;train, from one of labels or of numbers."""

import re
from collections import Counter
from typing import NamedTuple

from privsample_ppl.tables.reading.cells.numbers import is_number
from privsample_ppl.tables.reading.cells.text import is_missing_text
from privsample_ppl.tables.reading.cells.times import readings
from privsample_ppl.tables.values.labels import label_key

_DELIMITERS = ("\n", ";", "|", "┋", "；", ",", "，", "、", "/", "+", " ")
_MARKS = re.compile(r"""^\[['"]?|['"]?\]$|['"](?=,)|(?<=,)['"]|(?<=, )['"]""")
_MAX_OPTIONS = 60


class ListGuess(NamedTuple):
    """A list's delimiter and options.

    Attributes:
        may_be_decimals: Whether each cell could as well be one number.
        inseparable: Options that always come together, and so may be parts of one.
    """

    delimiter: str
    options: list[str]
    may_be_decimals: bool
    inseparable: list[str]


def guess_list(answers: Counter[str], decimal: str | None) -> ListGuess | None:
    """The list that these cells, with their counts, seem to be answers to."""
    is_bracketed = all(cell[:1] + cell[-1:] == "[]" for cell in answers)  # as JSON and Python do
    if is_bracketed:
        answers = Counter({_MARKS.sub("", cell): count for cell, count in answers.items()})
    joined = "".join(answers)
    for delimiter in (each for each in _DELIMITERS if each in joined):
        split = _split(answers, delimiter)
        if split is None or not _recombine(list(split.values()), is_strict=delimiter in " /+"):
            continue
        several = [cell for cell, items in split.items() if len(items) > 1]
        if all(readings(cell) != (None, None) for cell in several):
            continue
        may_be_decimals = not is_bracketed and all(map(is_number, several))
        if may_be_decimals and (decimal == "," or not _are_codes(list(split.values()))):
            continue
        options = all_options(answers, delimiter)
        padded = (f" {delimiter} ", f"{delimiter} ")
        written = next(
            (each for each in padded if all(each in cell for cell in several)), delimiter
        )
        inseparable = _inseparable(options, list(split.values()))
        return ListGuess(written.replace("\n", ";"), options, may_be_decimals, inseparable)
    return None


def _inseparable(options: list[str], answers: list[tuple[str, ...]]) -> list[str]:
    """Options that are in the very same answers, of which there are several."""
    groups: dict[tuple[int, ...], list[str]] = {}
    for option in options:
        key = label_key(option)
        holders = tuple(index for index, items in enumerate(answers) if key in items)
        groups.setdefault(holders, []).append(option)
    return next((own for holders, own in groups.items() if min(len(own), len(holders)) > 1), [])


def all_options(answers: Counter[str], delimiter: str) -> list[str]:
    """The items of these cells in order, each in its commonest spelling."""
    spellings = Counter[str]()
    for cell, count in answers.items():
        items = () if is_missing_text(cell) else cell.split(delimiter.strip() or delimiter)
        spellings.update(dict.fromkeys(map(str.strip, items), count))
    commonest = {label_key(item): item for item, _ in reversed(spellings.most_common()) if item}
    return sorted(commonest.values(), key=lambda each: (each.isdigit() * len(each), each))


def _split(answers: Counter[str], delimiter: str) -> dict[str, tuple[str, ...]] | None:
    """The keys of each cell's items, unless they are too many or a cell repeats one."""
    split, options = {}, set[str]()
    for cell in answers:
        items = tuple(label_key(item) for item in cell.split(delimiter) if item.strip())
        options.update(items)
        if len(options) > _MAX_OPTIONS or len(set(items)) < len(items):
            return None
        split[cell] = items
    return split


def _recombine(answers: list[tuple[str, ...]], is_strict: bool) -> bool:
    """Whether the items come in more combinations than there are items, and in no fixed roles.

    In "Paris, France" and "Yes, often" each item has a role. The words of a label often have none,
    as in "North East", so spaces and slashes need more evidence.
    """
    distinct = set(answers)
    options = {item for items in distinct for item in items}
    alone = {items[0] for items in distinct if len(items) == 1}
    leading = {item for items in distinct for item in items[:-1]}
    trailing = {item for items in distinct for item in items[1:]}
    free = alone | (leading & trailing)
    if is_strict:
        is_long = max(map(len, distinct)) > 2 or all(map(str.isdigit, options))
        return len(distinct) > len(options) and is_long and len(alone) >= 0.7 * len(options)
    return len(distinct) > len(options) and len(free) >= 0.6 * len(options)


def _are_codes(answers: list[tuple[str, ...]]) -> bool:
    """Whether 1,2 is two codes. Decimals have a 0, or any digit, or always the same one."""
    pairs = [items for items in answers if len(items) > 1]
    seconds = {items[1] for items in pairs}
    firsts = {items[0] for items in answers}
    is_ascending = all(items[0].zfill(9) < items[1].zfill(9) for items in pairs)
    are_plain = all(item.isdigit() and len(item) < 3 for items in answers for item in items)
    is_varied = len(seconds) > 1 and len(pairs) > 2 and len(seconds - firsts) <= 1
    return are_plain and is_varied and (is_ascending or (seconds <= firsts and len(pairs) >= 10))
