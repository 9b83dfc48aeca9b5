"""Completing an entry from its public cells: its type, and its levels or range."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from privsample_ppl.errors import UtilityWarning, warn
from privsample_ppl.tables.model.columns.features import MAX_LEVELS, SECONDS, check_magnitude
from privsample_ppl.tables.model.columns.fields import number_text
from privsample_ppl.tables.model.columns.weights import words
from privsample_ppl.tables.model.learning import rules
from privsample_ppl.tables.reading.cells.text import is_missing
from privsample_ppl.tables.reading.limits import check_limit
from privsample_ppl.tables.reading.messages import listed
from privsample_ppl.tables.schema.gaps import suspected_codes
from privsample_ppl.tables.schema.properties import Entry, labelled, line, properties
from privsample_ppl.tables.schema.standard import FEW_LEVELS, PLAIN_NUMBER, bounds_of, format_of
from privsample_ppl.tables.values import ClientRows, ColumnType
from privsample_ppl.tables.values.labels import label_key
from privsample_ppl.tables.values.patterns import TimePattern

_FEW_CODES = 30
_DATE_FORMATS = {
    None: ("%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y", "%d %b %Y", "%d-%b-%Y", "%B %d, %Y"),
    True: ("%d/%m/%Y", "%d-%m-%Y", "%d.%m.%Y"),
    False: ("%m/%d/%Y", "%m-%d-%Y"),
}
_CLOCK_FORMATS = (" %H:%M:%S", "T%H:%M:%S", "T%H:%M:%SZ", " %H:%M", " %I:%M:%S %p", " %I:%M %p")
_CODE_NAME = re.compile(
    r"(.* )?(code|zip|zipcode|postcode|id|type|category|region|state|country|county|district|"
    r"site|clinic|hospital|store|branch|department)"
)
_BRACKET = re.compile(
    r"([<≤]=?|under|less than|up to)?[>≥=\[( ]*(?:over |more than )?[$€£]?(\d[\d,]*(?:\.\d+)?)k?"
    r"(?: ?(?:[-–,]|to) ?[$€£]?\d[\d,.]*k?[\])]?| ?\+| or (?:more|over|older))?(?: years?)?"
)
_SCALES = (
    "none|very low|low|medium|moderate|mid|high|very high",
    "none|mild|moderate|severe|very severe",
    "very poor|very bad|poor|bad|fair|average|good|very good|excellent",
    "never|rarely|seldom|occasionally|sometimes|often|usually|very often|always",
    "strongly disagree|disagree|somewhat disagree|neutral|neither agree nor disagree|"
    "somewhat agree|agree|strongly agree",
    "very dissatisfied|dissatisfied|neutral|satisfied|very satisfied",
    "xxs|xs|s|small|m|medium|l|large|xl|xxl",
    "i|ii|iii|iv|v",
)


@dataclass(frozen=True, eq=False)
class PublicColumn:
    """The parsed cells of a public column, and the client of each."""

    name: str
    type: ColumnType
    cells: NDArray
    owners: NDArray


def owners_of(table: ClientRows) -> NDArray:
    """The client of each row. Where the clients are too few to compare, each row counts as one."""
    if np.count_nonzero(table.counts) < 4:
        return np.arange(len(table.values))
    return np.repeat(np.arange(len(table.counts)), table.counts)


def completed(
    entry: Entry, column: PublicColumn, counts: Counter[str], is_declared: bool, is_survey: bool
) -> Entry:
    """An entry, with the type, levels and range that it lacks.

    Args:
        entry: What is known of the column.
        column: Its public cells.
        counts: How often each of them stands there, as it was written.
        is_declared: Whether the entry is from the caller's schema.
        is_survey: Whether whole numbers between a few public ones are levels too.
    """
    if np.isnan(column.cells).all():
        raise ValueError(f"Expected some public cells in column {column.name!r}. Leave it out.")
    if column.type.kind == "boolean":
        return entry | _boolean(*column.type.labels)
    if column.type.kind == "label":
        return entry | _of_labels(entry, column)
    if column.type.kind in SECONDS:
        return _of_times(entry, column, counts, is_declared)
    return _of_numbers(entry, column, is_declared, is_survey)


def _boolean(false: str, true: str) -> Entry:
    return {"type": "boolean", "trueValues": [true], "falseValues": [false]}


def _of_labels(entry: Entry, column: PublicColumn) -> Entry:
    own, found = properties(entry), column.type
    labels = list(found.labels) if found.is_categorical else _merged_spellings(column)
    check_limit(f"Column {column.name!r}", len(labels), MAX_LEVELS, "levels", "Leave it out.")
    scale = labels if found.is_ordered else _in_order(labels)
    is_ordered = bool(scale) if own.categories_ordered is None else own.categories_ordered
    if all(PLAIN_NUMBER.fullmatch(label) for label in labels):
        labels = list(dict.fromkeys(number_text(float(label)) for label in labels))
        scale = labels = labels if found.is_ordered else sorted(labels, key=float)
    if is_ordered and not scale:
        raise ValueError(
            f"Expected the order of the levels of {column.name!r}: {listed(labels, 5)}. Give it "
            'with --levels (levels= in Python), or under "categories" in a schema.'
        )
    levels = list(scale if is_ordered and scale else labels)
    return {"type": "string", "categories": levels, "categoriesOrdered": is_ordered}


def _merged_spellings(column: PublicColumn) -> list[str]:
    """The labels, each in the commonest of the spellings that differ only in case or spacing."""
    labels, known = column.type.labels, column.cells[np.isfinite(column.cells)]
    spellings: dict[str, list[str]] = {}
    for index in np.argsort(-np.bincount(known.astype(int), minlength=len(labels)), kind="stable"):
        spellings.setdefault(label_key(labels[index]), []).append(labels[index])
    merged = [own for key, own in spellings.items() if len(own) > 1 and len(key) <= 2]
    if codes := [own for own in merged if len({each.strip(". ") for each in own}) > 1]:
        warn(
            f"Read {listed(codes[0])} in {column.name!r} as one level. If their case matters, list "
            f"each in a schema, as in {line(categories=codes[0])}.",
            UtilityWarning,
        )
    return sorted(own[0] for own in spellings.values())


def _in_order(labels: Sequence[str]) -> tuple[str, ...] | None:
    """The labels from least to greatest, if they are brackets or the words of a usual scale."""
    if len(labels) < 3:
        return None
    for scale in (each.split("|") for each in _SCALES):
        if all(words(label) in scale for label in labels):
            return tuple(sorted(labels, key=lambda label: scale.index(words(label))))
    starts = {label: _BRACKET.fullmatch(label.lower()) for label in labels}
    if not all(starts.values()) or all(label.isdigit() for label in labels):
        return None
    keys = {
        label: (float(each[2].replace(",", "")), not each[1])
        for label, each in starts.items()
        if each
    }
    return tuple(sorted(labels, key=keys.__getitem__))


def _of_times(entry: Entry, column: PublicColumn, counts: Counter[str], is_declared: bool) -> Entry:
    own, is_date = properties(entry), column.type.kind == "date"
    if own.type == "any":
        entry = entry | {"type": "date" if is_date else "datetime"}
    stated = dict(zip(("minimum", "maximum"), bounds_of(properties(entry)), strict=True))
    if "format" not in entry and not (is_declared and own.type != "any"):
        missing = labelled(own.missing_values)
        cells = [cell for cell in counts if not is_missing(cell) and cell not in missing]
        text = _format(cells[:1000], column.type.day_first, is_date)
        entry = entry if text == "%Y-%m-%d" else entry | {"format": text}
    # The standard wants the ends of a range in the field's own format.
    usual = "%Y-%m-%d" if is_date else "%Y-%m-%d %H:%M:%S"
    pattern = TimePattern(format_of(properties(entry)) or usual)
    observed = np.nanmin(column.cells), np.nanmax(column.cells)
    ends = {
        key: pattern.write(np.floor(found if given is None else given) * SECONDS[column.type.kind])
        for (key, given), found in zip(stated.items(), observed, strict=True)
        if given is None or not is_declared
    }
    return entry | {"constraints": (entry.get("constraints") or {}) | ends}


def _format(cells: Sequence[str], day_first: bool | None, is_date: bool) -> str:
    """The usual format that all cells are in, or else one with their order of day and month."""
    formats = [
        date + clock
        for date in _DATE_FORMATS[day_first]
        for clock in (("",) if is_date else _CLOCK_FORMATS)
    ]
    for text in formats:
        if None not in map(TimePattern(text).read, cells):
            return text
    return formats[0]


def _of_numbers(entry: Entry, column: PublicColumn, is_declared: bool, is_survey: bool) -> Entry:
    own = properties(entry)
    given = bounds_of(own)
    low, high = (
        float(found) if stated is None else stated
        for stated, found in zip(
            given, (np.nanmin(column.cells), np.nanmax(column.cells)), strict=True
        )
    )
    check_magnitude(column.name, max(-low, high))
    low, high = (min(low, high), high) if given[0] is None else (low, max(low, high))
    cells = np.clip(column.cells, low, high)
    is_whole = own.type not in ("any", "number") or own.number_kind == "count"
    if is_whole:
        cells, low, high = np.floor(cells), np.floor(low), np.floor(high)
    if own.type == "time":
        return entry
    values = np.unique(cells[~np.isnan(cells)])
    is_whole = is_whole or not (np.r_[values, low, high] % 1).any()
    kind = own.number_kind or _numeric_kind(column.name, column.type, cells, column.owners, values)
    if own.type == "any" and given == (None, None) and kind not in ("number", "count", "amount"):
        return entry | _numeric_levels(kind, values, is_whole, is_survey, column)

    ends = {
        key: _plain(end)
        for key, end, stated in zip(("minimum", "maximum"), (low, high), given, strict=True)
        if stated is None
    }
    entry = entry | {"constraints": (entry.get("constraints") or {}) | ends}
    if own.type == "any":
        entry["type"] = "integer" if is_whole and max(-low, high) < 1e15 else "number"
    is_short = entry["type"] != "number" and 0 < high - low < FEW_LEVELS
    if is_short and own.type != "any":
        return entry  # Its whole numbers are its levels.
    if kind not in ("count", "amount") or (kind == "count" and (low < 0 or not is_whole)):
        kind = own.number_kind or "number"
    implied = "count" if entry["type"] != "number" and low >= 0 else "number"
    if is_short or kind == "amount" or (not is_declared and kind != implied):
        entry["numberKind"] = kind
    return entry


def _numeric_levels(
    kind: str, values: NDArray, is_whole: bool, is_survey: bool, column: PublicColumn
) -> Entry:
    if kind == "boolean":
        return _boolean("0", "1")
    if kind == "ordered" and is_whole and is_survey and not column.type.is_categorical:
        is_code = np.isin(values, list(map(float, suspected_codes(column.cells))))
        values = np.union1d(values, _without_holes(values[~is_code]))
    levels = [_plain(value) for value in values.tolist()]
    if is_whole and np.abs(values).max() < 1e15:
        return {"type": "integer", "categories": levels, "categoriesOrdered": kind == "ordered"}
    return {
        "type": "number",
        "constraints": {"enum": levels},
        "categoriesOrdered": kind == "ordered",
    }


def _without_holes(values: NDArray) -> NDArray:
    """Ascending whole numbers with those between them, if the whole scale is short."""
    spread = np.ptp(values)
    step = 1 if spread < FEW_LEVELS else np.gcd.reduce(np.diff(values).clip(max=2**53).astype(int))
    return (
        values[0] + step * np.arange(spread // step + 1) if spread < FEW_LEVELS * step else values
    )


def _plain(number: float) -> float:
    """A number as JSON writes it most briefly."""
    return int(number) if number % 1 == 0 and abs(number) < 1e15 else float(number)


def _numeric_kind(
    name: str, found: ColumnType, cells: NDArray, owners: NDArray, values: NDArray
) -> str:
    if values.tolist() == [0, 1]:
        return "boolean"
    counts, is_whole = rules.holders(cells, owners), not (values % 1).any()
    novelty = (counts == 1).sum() / counts.sum()
    if 1 < len(values) <= MAX_LEVELS:
        if found.is_categorical:
            return "ordered" if found.is_ordered else "category"
        if is_whole and novelty < 0.5 and _are_codes(name, values):
            return "category"
        if len(values) <= FEW_LEVELS and novelty < 0.2:
            return "ordered"
    is_count = is_whole and values[0] >= 0
    has_zeros = len(values) > 2 and np.mean(cells[~np.isnan(cells)] == 0) >= 0.05
    if has_zeros and not (is_whole and np.isin([1, 2], values).all()):
        return "amount"
    return "count" if is_count else "number"


def _are_codes(name: str, values: NDArray) -> bool:
    """Whether the name says so, or a few long whole numbers of one length lie far apart."""
    if _CODE_NAME.fullmatch(words(name)):
        return True
    if len(values) > _FEW_CODES or values[0] < 100 or values[-1] >= 1e15:
        return False
    if len(str(int(values[0]))) < len(str(int(values[-1]))) or 1800 < values[0] < values[-1] < 2100:
        return False
    grid = np.gcd.reduce(np.diff(values).astype(np.int64))
    return bool(len(values) < 0.5 * np.ptp(values) / grid)
