"""From cells to dates, booleans and labels.

The value of a cell depends on that cell, the column's type and the options alone. Only public
cells decide a type.
"""

import math
import unicodedata
from collections import Counter
from collections.abc import Collection, Sequence

import numpy as np
from numpy.typing import NDArray

from privsample_ppl import files
from privsample_ppl.tables.reading.cells.distinct import DistinctCells
from privsample_ppl.tables.reading.cells.text import (
    MAX_TIDIED,
    is_missing,
    is_missing_text,
    tidy,
)
from privsample_ppl.tables.reading.cells.times import moment, readings
from privsample_ppl.tables.reading.sheet import Categories
from privsample_ppl.tables.values.rows import UNKNOWN, ColumnType

_DAY = 86_400
_PAIRS = (("false", "true"), ("no", "yes"), ("n", "y"), ("f", "t"), ("0", "1"))
_TRUTH = {word: float(truth) for pair in _PAIRS for truth, word in enumerate(pair)}
_ASK_ORDER = "Name the order with --date-order dmy or mdy (date_order= in Python)."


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
    if kind is None and 2 * sum(readings(cell) != (None, None) for cell in sample) <= len(sample):
        return None
    pairs = [pair for pair in map(readings, cells) if pair != (None, None)]
    if day_first is None:
        shown = {
            month_first is None for by_day, month_first in pairs if None in (by_day, month_first)
        }
        if len(shown) == 2:
            column.refuse(
                lambda cell: not is_missing(cell) and readings(cell)[0] is None,
                "{} has no day first, as other dates have. Write all dates in one order.",
            )
        day_first = shown.pop() if shown else None
    has_clock = any((each or 0) % _DAY for pair in pairs for each in pair)
    return ColumnType(kind or ("timestamp" if has_clock else "date"), day_first=day_first)


def values(
    column: DistinctCells, wanted: ColumnType, day_first: bool | None, keep: Collection[str]
) -> NDArray:
    """The value of each distinct cell. `day_first` is the caller's, and overrules the type's."""
    column.check_decoded()
    if wanted.kind in ("date", "timestamp"):
        seconds = _seconds(column, day_first, wanted.day_first)
        return np.floor(seconds / _DAY) if wanted.kind == "date" else seconds
    exact = {label: float(at) for at, label in enumerate(wanted.labels)}
    exact = {files.as_text(label): at for label, at in exact.items()} | exact  # as we write it
    loose = _TRUTH if wanted.kind == "boolean" else _loose_codes(wanted.labels)
    missing = is_missing if wanted.kind == "boolean" else is_missing_text

    def value(cell: str) -> float:
        if cell in exact:
            return exact[cell]
        return math.nan if missing(cell) and cell not in keep else loose.get(_key(cell), UNKNOWN)

    return np.array([value(cell) for cell in column.cells], float)


def _key(label: str) -> str:
    """A label without what people and programs vary: case, width, spacing, a full stop, 1.0."""
    words = unicodedata.normalize("NFKC", label[:MAX_TIDIED]).casefold().split()
    return " ".join(words).removesuffix(".0").removesuffix(".")


def _loose_codes(labels: Sequence[str]) -> dict[str, float]:
    keys = [_key(label) for label in labels]
    counts = Counter(keys)
    return {key: float(at) for at, key in enumerate(keys) if counts[key] == 1}


def _seconds(column: DistinctCells, asked: bool | None, public: bool | None) -> NDArray:
    found: dict[str, float | None] = {}
    for cell in column.cells:
        if is_missing(cell):
            found[cell] = math.nan
        elif asked is not None:
            found[cell] = moment(cell, asked)
        elif public is not None:
            found[cell] = readings(cell)[not public]
        else:
            possible = set(readings(cell)) - {None}
            found[cell] = possible.pop() if len(possible) == 1 else None
    column.refuse(
        lambda cell: found[cell] is None and readings(cell) == (None, None),
        "expected a date such as 2024-01-31; got {}. Correct the cell or empty it.",
    )
    order = public if asked is None else asked
    problem = (
        "could have the day or the month first"
        if order is None
        else (f"does not have the {'day' if order else 'month'} first, as was expected")
    )
    column.refuse(lambda cell: found[cell] is None, f"{{}} {problem}. {_ASK_ORDER}")
    return np.array([found[cell] for cell in column.cells], float)
