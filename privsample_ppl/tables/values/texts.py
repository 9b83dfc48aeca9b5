"""From cells to dates, booleans and labels.

The value of a cell depends on that cell, the column's type and the options alone. Only public
cells decide a type.
"""

import math
from collections.abc import Collection, Sequence

import numpy as np
from numpy.typing import NDArray

from privsample_ppl import files
from privsample_ppl.errors import UtilityWarning, warn
from privsample_ppl.tables.reading.cells.distinct import DistinctCells
from privsample_ppl.tables.reading.cells.text import is_missing, is_missing_text, tidy
from privsample_ppl.tables.reading.cells.times import moment, readings, serial, unclear_zone
from privsample_ppl.tables.reading.sheet import Categories
from privsample_ppl.tables.values.labels import LabelFinder
from privsample_ppl.tables.values.rows import UNKNOWN, ColumnType

_DAY = 86_400
_PAIRS = (("false", "true"), ("no", "yes"), ("n", "y"), ("f", "t"), ("0", "1"))
_TRUTH = {word: float(truth) for pair in _PAIRS for truth, word in enumerate(pair)}
_ASK_ORDER = "Name the order with --date-order dmy or mdy (date_order= in Python)."
_UNCLEAR_ZONE = (
    "{} ends in a time zone that is unknown, or whose name several zones share. Write an offset "
    "such as -06:00 in its place, or a name such as America/Chicago."
)


def public_type(
    column: DistinctCells,
    kind: str | None,
    categories: Categories | None,
    day_first: bool | None,
    keep: Collection[str],
) -> ColumnType:
    """The type that public cells have, within the `kind` that is asked for, if any."""
    declared = [tidy(label) for label in categories.labels] if categories else []
    kept = {*keep, *declared} - {""}
    labels = sorted({cell for cell in column.cells if cell in kept or not is_missing_text(cell)})
    if categories and categories.is_ordered and kind in (None, "label"):
        seen = set(labels)
        ordered = tuple(label for label in dict.fromkeys(declared) if label in seen)
        return ColumnType("label", ordered, is_categorical=True, is_ordered=True)
    filled = [label for label in labels if label in kept or not is_missing(label)]
    if kind == "boolean" or (kind is None and _is_boolean(filled)):
        column.refuse(
            lambda cell: cell.casefold() not in _TRUTH and not is_missing(cell),
            "expected true or false; got {}. Correct the cell or empty it.",
        )
        spelled = {_TRUTH[label.casefold()]: label for label in reversed(filled)}
        return ColumnType("boolean", (spelled.get(0, "False"), spelled.get(1, "True")))
    if kind != "label" and (found := _time_type(column, filled, kind, day_first)):
        return found
    return ColumnType("label", tuple(labels), is_categorical=categories is not None)


def _is_boolean(labels: Sequence[str]) -> bool:
    words = {label.casefold() for label in labels}
    # A lone F or N more likely stands for something else.
    return bool(words) and (words <= {"false", "true"} or any(words == set(p) for p in _PAIRS))


def _time_type(
    column: DistinctCells, cells: Sequence[str], kind: str | None, day_first: bool | None
) -> ColumnType | None:
    """The type of a column in which most distinct cells are dates."""
    sample = cells[:: max(1, len(cells) // 1000)]
    if kind is None:
        num_dates = sum(readings(cell) != (None, None) or unclear_zone(cell) for cell in sample)
        num_serials = sum(serial(cell) is not None for cell in sample) if num_dates else 0
        if 2 * (num_dates + num_serials) <= len(sample):
            return None
        try:
            column.refuse(unclear_zone, _UNCLEAR_ZONE)
        except ValueError as error:
            warn(f"{error} Until then the column is text.", UtilityWarning)
            return None
    pairs = [pair for pair in map(readings, cells) if pair != (None, None)]
    if day_first is None:
        shown = {
            month_first is None for by_day, month_first in pairs if None in (by_day, month_first)
        }
        if len(shown) == 2:
            column.refuse(
                lambda cell: readings(cell)[0] is None and readings(cell)[1] is not None,
                "{} has no day first, as other dates have. Write all dates in one order.",
            )
        day_first = shown.pop() if shown else None
    seconds = [*(each for pair in pairs for each in pair), *map(serial, cells)]
    has_clock = any((each or 0) % _DAY for each in seconds)
    return ColumnType(kind or ("timestamp" if has_clock else "date"), day_first=day_first)


def values(
    column: DistinctCells, wanted: ColumnType, day_first: bool | None, keep: Collection[str]
) -> NDArray:
    """The value of each distinct cell. `day_first` is the caller's, and overrules the type's."""
    column.check_decoded()
    if wanted.kind in ("date", "timestamp"):
        seconds = _seconds(column, day_first, wanted.day_first)
        return np.floor(seconds / _DAY) if wanted.kind == "date" else seconds
    levels = [(label, float(at)) for at, label in enumerate(wanted.labels)]
    levels += [(files.as_text(label), at) for label, at in levels]  # as we write it
    is_boolean = wanted.kind == "boolean"
    exact, loose = dict(reversed(levels)), LabelFinder(_TRUTH.items() if is_boolean else levels)
    missing = is_missing if is_boolean else is_missing_text

    def value(cell: str) -> float:
        if cell in exact:
            return exact[cell]
        if missing(cell) and cell not in keep:
            return math.nan
        found = loose.find(cell)
        return UNKNOWN if found is None else found

    return np.array([value(cell) for cell in column.cells], float)


def _seconds(column: DistinctCells, asked: bool | None, public: bool | None) -> NDArray:
    found: dict[str, float | None] = {}
    for cell in column.cells:
        if is_missing(cell):
            found[cell] = math.nan
        elif (seconds := serial(cell)) is not None:
            found[cell] = seconds
        elif asked is not None:
            found[cell] = moment(cell, asked)
        elif public is not None:
            found[cell] = readings(cell)[not public]
        else:
            possible = set(readings(cell)) - {None}
            found[cell] = possible.pop() if len(possible) == 1 else None
    unread = {cell for cell, seconds in found.items() if seconds is None}
    _refuse_dates(column, unread, public if asked is None else asked)
    return np.array([found[cell] for cell in column.cells], float)


def _refuse_dates(column: DistinctCells, unread: Collection[str], day_first: bool | None) -> None:
    """Say why the first of the `unread` cells is no date."""
    column.refuse(lambda cell: cell in unread and unclear_zone(cell), _UNCLEAR_ZONE)
    column.refuse(
        lambda cell: cell in unread and readings(cell) == (None, None),
        "expected a date such as 2024-01-31; got {}. Correct the cell or empty it.",
    )
    problem = (
        "could have the day or the month first"
        if day_first is None
        else (f"does not have the {'day' if day_first else 'month'} first, as was expected")
    )
    column.refuse(unread.__contains__, f"{{}} {problem}. {_ASK_ORDER}")
