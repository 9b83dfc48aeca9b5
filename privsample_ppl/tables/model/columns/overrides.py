"""The caller's say in which columns are released, and in their kinds, levels and ranges."""

import datetime
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from privsample_ppl.errors import real_number
from privsample_ppl.tables.model.columns.features import KINDS, LEVELLED_KINDS, SECONDS
from privsample_ppl.tables.reading.cells.text import as_cell, tidy
from privsample_ppl.tables.reading.cells.times import readings
from privsample_ppl.tables.reading.options import Name

_READ_AS = {"category": "label", "ordered": "label", "count": "number", "amount": "number"}


@dataclass(frozen=True)
class Override:
    """What the caller says of one column. The public rows decide the rest.

    Attributes:
        bounds: The least and greatest cell. For times they are in seconds.
    """

    kind: str | None = None
    levels: tuple[str, ...] | None = None
    bounds: tuple[float, float] | None = None

    @property
    def read_as(self) -> str:
        """The kind that the reader is asked for."""
        return _READ_AS.get(self.kind or "count", self.kind or "")


def overrides(
    given_kinds: Mapping[Name, str] | None,
    levels: Mapping[Name, Sequence[Any]] | None,
    ranges: Mapping[Name, Sequence[Any]] | None,
) -> dict[str, Override]:
    """The checked options `kinds`, `levels` and `ranges`, by column."""
    options = [
        _by_name(*pair) for pair in zip(_EXAMPLES, (given_kinds, levels, ranges), strict=True)
    ]
    names = dict.fromkeys(name for option in options for name in option)
    return {name: _override(name, *(each.get(name) for each in options)) for name in names}


_EXAMPLES = {"kinds": "'category'", "levels": "['S', 'M', 'L']", "ranges": "(0, 120)"}


def _by_name(option: str, given: Any) -> dict[str, Any]:
    if not isinstance(given, Mapping | None):
        raise TypeError(
            f"Expected {option} to be a dict such as {{'size': {_EXAMPLES[option]}}}; "
            f"got {given!r:.80}."
        )
    return {str(name).strip(): value for name, value in (given or {}).items()}


def _override(name: str, kind: Any, levels: Any, bounds: Any) -> Override:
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
        return Override(kind or "category", _levels(name, levels))
    if bounds is None:
        return Override(kind)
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
    if is_time and kind is None:
        kind = "timestamp" if low % 86_400 or high % 86_400 else "date"
    return Override(kind, None, (low, high))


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
