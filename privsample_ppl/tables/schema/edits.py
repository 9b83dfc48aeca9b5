"""The options `kinds`, `levels` and `ranges`, as edits of a schema's entries."""

import datetime
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from privsample_ppl.errors import real_number
from privsample_ppl.tables.model.columns.features import (
    KINDS,
    LEVELLED_KINDS,
    NUMERIC_KINDS,
    SECONDS,
)
from privsample_ppl.tables.model.columns.fields import DAY, number_text
from privsample_ppl.tables.reading.cells.text import as_cell, tidy
from privsample_ppl.tables.reading.cells.times import readings
from privsample_ppl.tables.reading.options import Name
from privsample_ppl.tables.schema.properties import NUMBER_TYPES, Entry, Properties, properties
from privsample_ppl.tables.schema.standard import PLAIN_NUMBER, TIME_KINDS, format_of
from privsample_ppl.tables.values.patterns import TimePattern

_TYPES = {"boolean": "boolean", "date": "date", "timestamp": "datetime", "count": "integer"}
_KEPT = ("name", "title", "description", "missingValues", "askedIf")  # under another kind


@dataclass(frozen=True)
class Edit:
    """What the caller says of one column, apart from any schema.

    Attributes:
        bounds: The least and greatest cell. For times they are in seconds.
        is_time: Whether they are times.
    """

    kind: str | None = None
    levels: tuple[str, ...] | None = None
    bounds: tuple[float, float] | None = None
    is_time: bool = False

    def applied(self, entry: Entry) -> Entry:
        """A schema's entry, changed to say so."""
        own = properties(entry)
        if self.kind is not None:
            entry = _with_kind(entry, own, self.kind)
        if self.levels is not None:
            entry = _with_levels(entry, self.levels)
        if self.bounds is not None:
            entry = _with_range(entry, self.bounds, self.is_time)
        return entry


def _with_kind(entry: Entry, own: Properties, kind: str) -> Entry:
    if kind in ("category", "ordered"):
        has_levels = own.levels is not None and own.type in ("string", *NUMBER_TYPES)
        kept = entry if has_levels else _bare(entry, "string")
        return kept | {"categoriesOrdered": kind == "ordered"}
    wanted = _TYPES.get(kind, "number")
    if kind not in NUMERIC_KINDS:
        return entry if own.type == wanted else _bare(entry, wanted)
    if own.type in NUMBER_TYPES and own.levels is None:
        return entry | {"numberKind": kind}
    return _bare(entry, wanted) | {"numberKind": kind}


def _with_levels(entry: Entry, levels: Sequence[str]) -> Entry:
    own = properties(entry)
    if all(PLAIN_NUMBER.fullmatch(level) for level in levels):
        levels = [number_text(float(level)) for level in levels]
    labels = own.levels or {}
    given: list[Any] = list(levels)
    if any(labels.values()):
        given = [{"value": each, "label": labels.get(each) or each} for each in levels]
    if own.type == "list":
        return entry | {"options": given}
    is_ordered = bool(own.categories_ordered)
    return _bare(entry, "string") | {"categories": given, "categoriesOrdered": is_ordered}


def _with_range(entry: Entry, bounds: tuple[float, float], is_time: bool) -> Entry:
    own = properties(entry)
    if is_time and own.type not in TIME_KINDS:
        entry = _bare(entry, "datetime" if bounds[0] % DAY or bounds[1] % DAY else "date")
    elif not is_time and (own.type not in NUMBER_TYPES or own.levels is not None):
        entry = _bare(entry, "integer" if own.type == "integer" else "number")
    own = properties(entry)
    pattern = TimePattern(format_of(own) or "%Y-%m-%d")
    low, high = map(pattern.write, bounds) if is_time else bounds
    return entry | {"constraints": _required(own) | {"minimum": low, "maximum": high}}


def _bare(entry: Entry, new_type: str) -> Entry:
    """An entry of another type, without the properties that went with the old one."""
    kept = {key: entry[key] for key in _KEPT if key in entry} | {"type": new_type}
    required = _required(properties(entry))
    return kept | ({"constraints": required} if required else {})


def _required(own: Properties) -> Entry:
    return {} if own.constraints.required is None else {"required": own.constraints.required}


def checked_edits(
    given_kinds: Mapping[Name, str] | None,
    levels: Mapping[Name, Sequence[Any]] | None,
    ranges: Mapping[Name, Sequence[Any]] | None,
) -> dict[str, Edit]:
    """The checked options `kinds`, `levels` and `ranges`, by column."""
    options = [
        _by_name(*pair) for pair in zip(_EXAMPLES, (given_kinds, levels, ranges), strict=True)
    ]
    names = dict.fromkeys(name for option in options for name in option)
    return {name: _edit(name, *(each.get(name) for each in options)) for name in names}


_EXAMPLES = {"kinds": "'category'", "levels": "['S', 'M', 'L']", "ranges": "(0, 120)"}


def _by_name(option: str, given: Any) -> dict[str, Any]:
    if not isinstance(given, Mapping | None):
        raise TypeError(
            f"Expected {option} to be a dict such as {{'size': {_EXAMPLES[option]}}}; "
            f"got {given!r:.80}."
        )
    return {str(name).strip(): value for name, value in (given or {}).items()}


def _edit(name: str, kind: Any, levels: Any, bounds: Any) -> Edit:
    if kind is not None and (not isinstance(kind, str) or kind not in KINDS):
        raise ValueError(
            f"Expected the kind of {name!r} to be one of {', '.join(KINDS)}; got {kind!r:.80}."
        )
    if levels is not None:
        if bounds is not None or kind not in (None, "category", "ordered"):
            raise ValueError(
                f"Expected levels only for a category or ordered levels; got them for {name!r}, "
                f"with {'a range' if bounds is not None else f'the kind {kind}'}. Leave one out."
            )
        return Edit(kind, _levels(name, levels))
    if bounds is None:
        return Edit(kind)
    if kind in LEVELLED_KINDS:
        raise ValueError(f"Expected no range for the {kind} {name!r}. Give its levels instead.")
    if not isinstance(bounds, list | tuple) or len(bounds) != 2:
        raise TypeError(f"Expected the range of {name!r} to be (low, high); got {bounds!r:.80}.")
    is_time = kind in SECONDS or (
        kind is None and all(isinstance(each, str | datetime.date) for each in bounds)
    )
    low, high = (_moment(name, each) if is_time else _number(name, each) for each in bounds)
    if not low < high:
        raise ValueError(f"Expected the range of {name!r} to ascend; got {bounds!r:.80}.")
    return Edit(kind, None, (low, high), is_time)


def _levels(name: str, levels: Any) -> tuple[str, ...]:
    is_list = hasattr(levels, "__len__") and not isinstance(levels, str | bytes)
    labels = tuple(str(tidy(as_cell(level))) for level in levels) if is_list else ()
    if not labels or not all(labels) or len(set(labels)) < len(labels):
        raise ValueError(
            f"Expected the levels of {name!r} to be a list of distinct values, none of them "
            f"empty; got {levels!r:.80}."
        )
    return labels


def _number(name: str, bound: Any) -> float:
    return real_number(f"each end of the range of {name!r}", bound, -1e99, 1e99)


def _moment(name: str, bound: Any) -> float:
    found = set() if isinstance(bound, numbers.Real) else set(readings(str(bound))) - {None}
    if len(found) != 1:
        raise ValueError(
            f"Expected the range of {name!r} to be two numbers, or two dates such as 2024-01-31; "
            f"got {bound!r:.80}."
        )
    return float(found.pop() or 0)
