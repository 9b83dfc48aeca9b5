"""Which public columns are no features: row numbers, identifiers, free text and empty ones."""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from privsample_ppl.errors import UtilityWarning, warn
from privsample_ppl.tables.model.columns.features import MAX_LABEL_LENGTH, MAX_LEVELS
from privsample_ppl.tables.model.columns.weights import words
from privsample_ppl.tables.model.learning.rules import holders
from privsample_ppl.tables.reading.messages import listed
from privsample_ppl.tables.schema.kinds import PublicColumn, owners_of
from privsample_ppl.tables.values import ClientRows, ColumnType

ROW_NUMBERS, IDENTIFIERS = "row numbers", "identifiers"
_ROW_NAME = re.compile(r"row ?(names?|num(ber)?|id|no|nr)?|index|idx|unnamed 0|level 0|obs|")
_ID_NAME = re.compile(r"(.* )?(id|uid|uuid|key|ssn|mrn|phone|tel|serial|account|no|nr|number)")


def usable(columns: Mapping[int, PublicColumn], num_columns: int, takes_all: bool) -> list[int]:
    """The indices of the columns to keep. A warning names the others.

    Args:
        columns: Those that the caller did not name, by their index.
        num_columns: How many there are in all.
        takes_all: Whether texts and dates are among them.
    """
    reasons = {
        index: _unusable(own.name, own.type, own.cells, own.owners)
        for index, own in columns.items()
        if len(own.owners)
    }
    found = {index: reason for index, reason in reasons.items() if reason}
    # Without `takes_all`, programs count on every numeric column, and a lone one is meant.
    stay = {index for index in found if found[index] == IDENTIFIERS and not takes_all}
    if list(found.values()) == [ROW_NUMBERS] and num_columns == 1:
        found = {}
    left_out = ", ".join(f"{columns[i].name!r} ({found[i]})" for i in found if i not in stay)
    if len(found) - len(stay) == num_columns:
        raise ValueError(f"Expected a feature; got only {left_out}. Name some with --columns.")
    if left_out:
        warn(f"Left out {left_out}. To keep a column, name it or give its kind.", UtilityWarning)
    if stay:
        names = listed([columns[index].name for index in sorted(stay)])
        warn(
            f"{names} may be identifiers, but are released as numbers. Name the client column, or "
            "choose the features with --columns.",
            UtilityWarning,
        )
    return [index for index in columns if index in stay or index not in found]


def without_row_numbers(table: ClientRows) -> ClientRows:
    """A table of numbers, less the columns that are no features."""
    owners, each = owners_of(table), zip(table.columns, table.types, table.values.T, strict=True)
    columns = {index: PublicColumn(*own, owners) for index, own in enumerate(each)}
    kept = usable(columns, len(columns), False)
    names, types = tuple(table.columns[i] for i in kept), tuple(table.types[i] for i in kept)
    return replace(table, columns=names, values=table.values[:, kept], types=types)


def _unusable(name: str, found: ColumnType, cells: NDArray, owners: NDArray) -> str | None:
    """What the column seems to hold, if that is no feature."""
    known = cells[np.isfinite(cells)]
    if not len(known):
        return "nothing"
    if found.kind not in ("label", "number"):
        return None
    counts = holders(cells, owners)
    are_own = len(counts) >= 8 and 2 * (counts == 1).sum() > counts.sum()
    if found.kind == "label":
        too_many = len(counts) > MAX_LEVELS or max(map(len, found.labels)) > MAX_LABEL_LENGTH
        is_text = too_many or (are_own and not found.is_categorical)
        return "free text or identifiers" if is_text else None
    if not are_own or (known % 1).any() or known.min() < 0:
        return None
    if len(counts) == len(cells):
        # Rows are sorted by client, and may be a part of a larger table. Years are no row numbers.
        steps = np.diff(cells)
        counts_up = np.mean(steps == 1) > 0.5 and not 1500 < known.min() < known.max() < 2200
        is_complete = known.min() <= 1 and np.ptp(known) == len(known) - 1
        if _ROW_NAME.fullmatch(words(name)) or is_complete or (counts_up and len(cells) >= 50):
            return ROW_NUMBERS
    is_long = counts.max() == 1 and known.min() >= 1e7 and known.max() < 100 * known.min()
    is_named = _ID_NAME.fullmatch(words(name)) or name.endswith("#")
    return IDENTIFIERS if is_named or (is_long and (known % 100).any()) else None
