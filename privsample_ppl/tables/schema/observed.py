"""What public rows add once they are read: their rules, their rounding, and their blanks."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from msgspec import structs
from numpy.typing import NDArray

from privsample_ppl.errors import UtilityWarning, warn
from privsample_ppl.tables.model.columns.codebook import Codebook
from privsample_ppl.tables.model.columns.features import NUMERIC_KINDS, SECONDS, decimal_places
from privsample_ppl.tables.model.columns.fields import Field
from privsample_ppl.tables.model.columns.weights import are_weights, doubts_of_weights
from privsample_ppl.tables.reading.messages import listed
from privsample_ppl.tables.schema.gaps import find_follow_ups, suspected_codes
from privsample_ppl.tables.schema.kinds import owners_of
from privsample_ppl.tables.schema.properties import Entry, labelled, line, properties
from privsample_ppl.tables.schema.standard import codebook_of
from privsample_ppl.tables.values import UNKNOWN, ClientRows

_CLIENTS_AT_A_LIMIT = 40  # So many must give a list's least or most options, for that to be a rule.


@dataclass(eq=False)
class OpenEntry:
    """An entry that public rows are completing, and where its properties came from.

    Attributes:
        is_stated: Whether the caller's schema has it. If not, it is guessed.
        has_own_codes: Whether it has `missingValues` of its own there.
        has_given_levels: Whether the caller gave its levels apart from a schema.
        day_first: Whether its public dates have the day first, if they show that.
        may_be_blank: Whether its gaps seem to follow another answer, though no entry says so.
    """

    entry: Entry
    is_stated: bool = False
    has_own_codes: bool = False
    has_given_levels: bool = False
    day_first: bool | None = None
    may_be_blank: bool = False


def open_codebook(entries: Sequence[OpenEntry]) -> Codebook:
    """The codebook of complete entries, whose dates have the public order unless one is stated."""
    fields = codebook_of([own.entry for own in entries]).fields
    return Codebook(
        tuple(
            field
            if own.is_stated and field.day_first is not None
            else structs.replace(field, day_first=own.day_first)
            for field, own in zip(fields, entries, strict=True)
        )
    )


def make_possible(codebook: Codebook, rows: NDArray, entries: Sequence[OpenEntry]) -> None:
    """Change the rows, in place, to lie within their fields. Warnings name what is odd in them."""
    for field, own in zip(codebook.fields, entries, strict=True):
        cells, feature = rows[:, codebook.spans[field.name]], field.features[0]
        if np.isnan(cells).all():
            raise ValueError(f"Expected some public cells in column {field.name!r}. Leave it out.")
        if _is_quantity(field) and not own.has_own_codes:
            _warn_of_codes(field, own.entry, cells)
        if feature.levels:
            cells[~feature.holds(cells) & ~np.isnan(cells)] = UNKNOWN
            _check_levels(field, cells)
            continue
        if field.kind == "count" or properties(own.entry).type != "number":
            cells[:] = np.floor(cells)
        num_outside = np.count_nonzero((cells < field.low) | (cells > field.high))
        if num_outside and own.is_stated:
            warn(
                f"Clipped {num_outside:,} public cells of {field.name!r} to its range in the "
                'schema. If they stand for no answer, list them under "missingValues".',
                UtilityWarning,
            )
        cells[:] = np.clip(cells, field.low, field.high)


def _warn_of_codes(field: Field, entry: Entry, cells: NDArray) -> None:
    if codes := suspected_codes(cells):
        known = labelled(properties(entry).missing_values)
        warn(
            f"{field.name!r} holds {', '.join(codes)}, which may stand for no answer, but is read "
            f"as a number and enters means. If so, say {line(missingValues=[*known, *codes])} for "
            f"it in a schema. If not, say {line(missingValues=[*known])}.",
            UtilityWarning,
        )


def _check_levels(field: Field, cells: NDArray) -> None:
    if not np.isfinite(cells).any():
        raise ValueError(
            f"Expected the levels of {field.name!r} to include some of the public ones; got "
            f"{listed(field.texts, 5)}. Check their spelling."
        )
    if count := int((cells == UNKNOWN).any(axis=1).sum()):
        warn(
            f"The levels given for {field.name!r} lack those of {count:,} public rows, which will "
            "not be released.",
            UtilityWarning,
        )


def add_observed_rules(
    codebook: Codebook, rows: ClientRows, entries: Sequence[OpenEntry], is_survey: bool
) -> None:
    """Write the rules that could not be chance into the entries that are guessed."""
    owners = owners_of(rows)
    follow_ups = find_follow_ups(codebook, rows.values, len(np.unique(owners)))
    for field, own in zip(codebook.fields, entries, strict=True):
        cells, rule = rows.values[:, codebook.spans[field.name]], follow_ups.get(field.name)
        if rule and rule.is_certain and not own.is_stated:
            own.entry["askedIf"] = rule.asked_if
        elif rule:
            own.may_be_blank = True
            if is_survey:
                warn(
                    f"{field.name!r} is always missing after some answers to "
                    f"{rule.asked_if['field']!r}. If it is not asked then, say "
                    f"{line(askedIf=rule.asked_if)} for it in a schema.",
                    UtilityWarning,
                )
        if own.is_stated or field.is_tick_box:
            continue
        if field.kind == "list":
            limits = _list_limits(cells, owners)
        else:
            has_gaps = np.isnan(cells).any() or (_is_quantity(field) and suspected_codes(cells))
            limits = {} if has_gaps else {"required": True}
        if limits:
            own.entry["constraints"] = limits | own.entry.get("constraints", {})


def _list_limits(cells: NDArray, owners: NDArray) -> Entry:
    counts, limits = (cells == 1).sum(axis=1), Entry()
    if counts.min() > 0 and len(np.unique(owners)) >= 5 * _CLIENTS_AT_A_LIMIT:
        limits["required"] = True
    is_common = len(np.unique(owners[counts == counts.max()])) >= _CLIENTS_AT_A_LIMIT
    if is_common and counts.max() < cells.shape[1]:
        limits["maxLength"] = int(counts.max())
    return limits


def observed_codebook(rows: NDArray, entries: Sequence[OpenEntry], is_survey: bool) -> Codebook:
    """The codebook of complete entries, with what the rows show and a schema has no words for."""
    codebook, fields = open_codebook(entries), []
    asked = codebook.asked(rows)
    for field, own in zip(codebook.fields, entries, strict=True):
        column = codebook.spans[field.name].start
        cells = rows[asked[:, column], column]
        if not np.isfinite(cells).any():
            raise ValueError(f"Expected a public row that was asked {field.name!r}. Leave it out.")
        fields.append(_observed_field(field, own, cells, is_survey))
    codebook = Codebook(tuple(fields))
    for doubt in doubts_of_weights(codebook):
        warn(doubt, UtilityWarning)
    return codebook


def _observed_field(field: Field, own: OpenEntry, cells: NDArray, is_survey: bool) -> Field:
    changes: dict[str, Any] = {
        "blank": field.blank and _needs_blanks(field, own, cells, is_survey),
        "is_weight": is_survey and (field.is_weight or _are_weights(field, cells)),
    }
    if field.kind in NUMERIC_KINDS and field.decimals:
        changes["decimals"] = decimal_places(np.r_[cells[~np.isnan(cells)], field.low, field.high])
    if not own.is_stated:
        is_scale = field.kind == "ordered" and field.features[0].is_numeric
        changes["is_declared"] = is_survey and is_scale and own.has_given_levels
        # Only a date of digits alone needs its format to be read.
        if not field.spelling.format.replace("%", "").isalpha():
            changes["spelling"] = structs.replace(field.spelling, format="")
    return structs.replace(field, **changes)


def _needs_blanks(field: Field, own: OpenEntry, cells: NDArray, is_survey: bool) -> bool:
    """Whether releases can be blank. A number that is merely empty at times is filled instead."""
    is_optional = properties(own.entry).constraints.required is False
    if own.may_be_blank or (is_optional and is_survey):
        return True
    has_levels = field.features[0].has_labels or field.labels
    is_meant = is_optional or field.spelling.missing or field.asked_if or field.kind in SECONDS
    return bool((has_levels or is_meant) and np.isnan(cells).any())


def _are_weights(field: Field, cells: NDArray) -> bool:
    return _is_quantity(field) and are_weights(field.name, cells)


def _is_quantity(field: Field) -> bool:
    is_numeric = field.kind in (*NUMERIC_KINDS, "ordered") and field.features[0].is_numeric
    return is_numeric and not field.labels
