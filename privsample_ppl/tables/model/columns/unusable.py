"""Which public columns are no features: row numbers, identifiers, free text and empty ones."""

import re

import numpy as np
from numpy.typing import NDArray

from privsample_ppl.tables.model.columns.features import MAX_LABEL_LENGTH, MAX_LEVELS
from privsample_ppl.tables.model.learning.rules import holders
from privsample_ppl.tables.values import ColumnType

ROW_NUMBERS, IDENTIFIERS = "row numbers", "identifiers"
_ROW_NAME = re.compile(r"row ?(names?|num(ber)?|id|no|nr)?|index|idx|unnamed 0|level 0|obs|")
_ID_NAME = re.compile(r"(.* )?(id|uid|uuid|key|ssn|mrn|phone|tel|serial|account|no|nr|number)")


def words(name: str) -> str:
    """A column's name in lower case, with single spaces between its words."""
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))


def unusable(name: str, found: ColumnType, cells: NDArray, owners: NDArray) -> str | None:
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
