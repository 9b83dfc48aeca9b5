"""What the gaps of public rows say: which questions are follow-ups, and which codes are gaps."""

import math
import re
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from privsample_ppl.tables.model.columns.codebook import Codebook
from privsample_ppl.tables.model.columns.fields import Field, number_text
from privsample_ppl.tables.schema.properties import Entry

# Evidence is the negative logarithm of the chance that gaps would fall so by themselves.
_SUGGESTIVE, _CERTAIN = 5.0, 15.0
_LEVEL_EVIDENCE = 3.0  # that one level must give, to count as not asked
_MISSING_CODE = re.compile(r"-\d|-?(9*[5-9]|9+0|8+|7+|6+|9+\.9+)")


class FollowUp(NamedTuple):
    """The `askedIf` that a field's gaps suggest, and whether they could not be chance."""

    asked_if: Entry
    is_certain: bool
    num_explained: int


def find_follow_ups(codebook: Codebook, rows: NDArray, num_clients: int) -> dict[str, FollowUp]:
    """For each field that is always missing after some answers to another, that rule."""
    found: dict[str, FollowUp] = {}
    parents = {field.name: field.asked_if.field for field in codebook.fields if field.asked_if}
    for field in codebook.fields:
        cells = rows[:, codebook.spans[field.name]]
        missing = ~(cells == 1).any(axis=1) if field.kind == "list" else np.isnan(cells[:, 0])
        if field.asked_if or not missing.any():
            continue
        rules = [
            rule
            for parent in codebook.fields
            if parent.levels and not _descends(parent.name, field.name, parents)
            for index, own in enumerate(rows[:, codebook.spans[parent.name]].T)
            if (rule := _follow_up(parent, index, own, missing, num_clients / len(rows)))
        ]
        if rules:
            found[field.name] = max(rules, key=lambda rule: (rule.is_certain, rule.num_explained))
            parents[field.name] = found[field.name].asked_if["field"]
    return found


def _descends(name: str, ancestor: str, parents: dict[str, str]) -> bool:
    while name != ancestor and name in parents:
        name = parents[name]
    return name == ancestor


def _follow_up(
    parent: Field, index: int, cells: NDArray, missing: NDArray, worth: float
) -> FollowUp | None:
    """The rule that one feature of a parent suggests. Each row has this `worth`, in clients."""
    feature, is_known = parent.features[index], np.isfinite(cells)
    can_be_blank = feature.has_labels or np.mean(~is_known) > 0.05
    if can_be_blank and not missing[~is_known].all():
        return None  # Nobody is asked after a blank.
    levels = np.searchsorted(feature.codes, cells[is_known])
    sizes = np.bincount(levels, minlength=len(feature.levels))
    gaps = np.bincount(levels, missing[is_known], len(feature.levels))
    is_answered = gaps < sizes
    if not is_answered.any():
        return None
    usual = (gaps[is_answered].sum() + 0.5) / (sizes[is_answered].sum() + 1)
    is_closed = ~is_answered & (-math.log(usual) * sizes >= _LEVEL_EVIDENCE)
    if not is_closed.any() or (parent.kind == "list" and is_closed[1]):
        return None
    num_rows, num_gaps, num_closed = worth * np.array([sizes.sum(), gaps.sum(), sizes @ is_closed])
    evidence = _log_choose(num_rows, num_closed) - _log_choose(num_gaps, num_closed)
    evidence -= _log_choose(int(np.count_nonzero(sizes)), int(is_closed.sum())) - math.log(2)
    if evidence < _SUGGESTIVE:
        return None
    if parent.kind == "list":
        values: list[object] = [parent.texts[index]]
    elif parent.kind == "boolean":
        values = [bool(is_closed[0])]
    else:
        plain = [each if isinstance(each, str) or each % 1 else int(each) for each in parent.levels]
        values = [each for each, closed in zip(plain, is_closed, strict=True) if not closed]
    num_explained = int(sizes @ is_closed + (missing & ~is_known).sum())
    return FollowUp({"field": parent.name, "values": values}, evidence >= _CERTAIN, num_explained)


def _log_choose(count: float, chosen: float) -> float:
    return math.lgamma(count + 1) - math.lgamma(chosen + 1) - math.lgamma(count - chosen + 1)


def suspected_codes(cells: NDArray) -> list[str]:
    """The numbers, such as -99 and 999, that look like codes and stand apart from all others."""
    values, counts = np.unique(cells[np.isfinite(cells)], return_counts=True)
    is_code = np.zeros(len(values), bool)
    least = 10 if (values % 1).any() else 7  # One digit is a code only on a scale.
    for index in {*range(len(values))[:8], *range(len(values))[-8:]}:
        value = values[index]
        is_code[index] = not 0 <= value < least and bool(
            _MISSING_CODE.fullmatch(number_text(value))
        )
    if np.count_nonzero(~is_code) < 2:
        return []
    first, last = np.flatnonzero(~is_code)[[0, -1]]
    spread, typical = values[last] - values[first], np.median(counts[~is_code])

    def stands_apart(index: int, inner: int) -> bool:
        gap, is_short = abs(values[index] - values[inner]), abs(values[index]) < 10
        if values[index] < 0 <= values[first] and values[-1] > -2 * values[0]:
            return bool(counts[index] > 1)
        is_spike = counts[index] >= max(3 * typical, 5, 0.02 * counts.sum()) and gap > 1
        is_far = gap > max(2, spread / 2) and (counts[index] > 1 or (not is_short and gap > spread))
        return bool(is_far or is_spike)

    above = next((i for i in range(last + 1, len(values)) if stands_apart(i, i - 1)), len(values))
    below = next((i for i in reversed(range(first)) if stands_apart(i, i + 1)), -1)
    return [number_text(value) for value in (*values[: below + 1], *values[above:])]
