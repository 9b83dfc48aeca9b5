"""What public rows add once they are read: their rules, their rounding, and their blanks."""

from collections.abc import Collection, Mapping, Sequence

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


def possible_cells(
    codebook: Codebook, rows: ClientRows, entries: Sequence[Entry], stated: Collection[str]
) -> ClientRows:
    """The rows, changed in place to lie within their fields. Warnings name what is odd in them."""
    for field, entry in zip(codebook.fields, entries, strict=True):
        cells, feature = rows.values[:, codebook.spans[field.name]], field.features[0]
        if np.isnan(cells).all():
            raise ValueError(f"Expected some public cells in column {field.name!r}. Leave it out.")
        is_settled = field.name in stated and "missingValues" in entry
        if _is_quantity(field):
            _warn_of_codes(field, entry, cells[:, 0], is_settled)
        if feature.levels:
            cells[~feature.holds(cells) & ~np.isnan(cells)] = UNKNOWN
            _check_levels(field, cells)
            continue
        if field.kind in (*SECONDS, "count") or properties(entry).type != "number":
            cells[:] = np.floor(cells)
        num_outside = np.count_nonzero((cells < field.low) | (cells > field.high))
        if num_outside and field.name in stated:
            warn(
                f"Clipped {num_outside:,} public cells of {field.name!r} to its range in the "
                'schema. If they stand for no answer, list them under "missingValues".',
                UtilityWarning,
            )
        cells[:] = np.clip(cells, field.low, field.high)
    return rows


def _warn_of_codes(field: Field, entry: Entry, cells: NDArray, is_settled: bool) -> None:
    if not is_settled and (codes := suspected_codes(cells)):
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


def observed_rules(
    entries: Sequence[Entry],
    codebook: Codebook,
    rows: ClientRows,
    stated: Collection[str],
    is_survey: bool,
) -> set[str]:
    """Write the rules that could not be chance into the entries that are not `stated`.

    Returns:
        The fields whose gaps seem to follow another's answer, though no entry says so.
    """
    owners = owners_of(rows)
    follow_ups = find_follow_ups(codebook, rows.values, len(np.unique(owners)))
    may_be_blank = set()
    for field, entry in zip(codebook.fields, entries, strict=True):
        cells, rule = rows.values[:, codebook.spans[field.name]], follow_ups.get(field.name)
        if rule and rule.is_certain and field.name not in stated:
            entry["askedIf"] = rule.asked_if
        elif rule:
            may_be_blank.add(field.name)
            if is_survey and not properties(entry).constraints.required:
                warn(
                    f"{field.name!r} is always missing after some answers to "
                    f"{rule.asked_if['field']!r}. If it is not asked then, say "
                    f"{line(askedIf=rule.asked_if)} for it in a schema.",
                    UtilityWarning,
                )
        if field.name in stated or field.is_tick_box:
            continue
        if field.kind == "list":
            limits = _list_limits(cells, owners)
        else:
            has_gaps = np.isnan(cells).any() or (_is_quantity(field) and suspected_codes(cells))
            limits = {} if has_gaps else {"required": True}
        if limits:
            entry["constraints"] = limits | entry.get("constraints", {})
    return may_be_blank


def _list_limits(cells: NDArray, owners: NDArray) -> Entry:
    counts, limits = (cells == 1).sum(axis=1), Entry()
    if counts.min() > 0 and len(np.unique(owners)) >= 5 * _CLIENTS_AT_A_LIMIT:
        limits["required"] = True
    is_common = len(np.unique(owners[counts == counts.max()])) >= _CLIENTS_AT_A_LIMIT
    if is_common and counts.max() < cells.shape[1]:
        limits["maxLength"] = int(counts.max())
    return limits


def observed_codebook(
    entries: Sequence[Entry],
    rows: ClientRows,
    stated: Collection[str],
    given_levels: Collection[str],
    may_be_blank: Collection[str],
    day_orders: Mapping[str, bool | None],
    is_survey: bool,
) -> Codebook:
    """The codebook of complete entries, with what a schema has no words for.

    Args:
        entries: The complete entries.
        rows: The public rows.
        stated: The fields that the caller's schema has. The others were guessed.
        given_levels: Those whose levels the caller gave apart from it.
        may_be_blank: Those whose gaps seem to follow another field's answer.
        day_orders: For dates, whether the public ones have the day first, if they show that.
        is_survey: Whether the releases are for an estimate.
    """
    codebook, fields = codebook_of(entries, is_quiet=True), []
    asked = codebook.asked(rows.values)
    for field, entry in zip(codebook.fields, entries, strict=True):
        column, name = codebook.spans[field.name].start, field.name
        cells = rows.values[asked[:, column], column]
        if not np.isfinite(cells).any():
            raise ValueError(f"Expected some public rows that were asked {name!r}. Leave it out.")
        is_wanted = properties(entry).constraints.required is False or name in may_be_blank
        is_lost = "askedIf" in entry and not field.asked_if
        changes: Entry = {
            "blank": field.blank and (is_wanted or is_lost or _shows_gaps(field, cells)),
            "is_weight": is_survey and (field.is_weight or _are_weights(field, cells)),
        }
        if field.kind in NUMERIC_KINDS and field.decimals:
            changes["decimals"] = decimal_places(
                np.r_[cells[np.isfinite(cells)], field.low, field.high]
            )
        if field.kind in SECONDS and (name not in stated or field.day_first is None):
            changes["day_first"] = day_orders.get(name)
        if name not in stated:
            is_scale = field.kind == "ordered" and field.features[0].is_numeric
            changes["is_declared"] = is_survey and is_scale and name in given_levels
            if not field.spelling.format.replace("%", "").isalpha():
                changes["spelling"] = structs.replace(field.spelling, format="")
        fields.append(structs.replace(field, **changes))
    codebook = Codebook(tuple(fields))
    for doubt in doubts_of_weights(codebook):
        warn(doubt, UtilityWarning)
    return codebook


def _shows_gaps(field: Field, cells: NDArray) -> bool:
    """Whether the public gaps mean something. A number that is only empty gets filled instead."""
    is_meant = field.features[0].has_labels or field.labels or field.kind in SECONDS
    return bool((is_meant or field.spelling.missing or field.asked_if) and np.isnan(cells).any())


def _are_weights(field: Field, cells: NDArray) -> bool:
    return _is_quantity(field) and are_weights(field.name, cells)


def _is_quantity(field: Field) -> bool:
    is_numeric = field.kind in (*NUMERIC_KINDS, "ordered") and field.features[0].is_numeric
    return is_numeric and not field.labels
