"""The kinds of column, and what a column of each can hold.

A cell is the number that `ColumnType` gives it: NaN if it is missing, and `UNKNOWN` for a level
that the column lacks.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from msgspec import Meta
from numpy.typing import NDArray

from privsample_ppl.tables.reading.cells.text import check_decoded
from privsample_ppl.tables.values import ColumnType

NUMERIC_KINDS = ("number", "count", "amount")
LEVELLED_KINDS = ("boolean", "category", "ordered")
SECONDS = {"date": 86_400, "timestamp": 1}  # in one unit of each kind of time
KINDS = (*NUMERIC_KINDS, *LEVELLED_KINDS, *SECONDS)
MAX_LEVELS = 1000
MAX_TOTAL_LEVELS = 3000
MAX_LABEL_LENGTH = 200
MAX_MAGNITUDE = 1e100
MIN_PUBLIC_ROWS = 10

_DIGITS = 6  # kept, at most, of a column's spread

# The bounds of a cell, and of a number of decimal places, in a mechanism file.
Cell = Annotated[float, Meta(ge=-MAX_MAGNITUDE, le=MAX_MAGNITUDE)]
Decimals = Annotated[int, Meta(ge=0, le=100)]


@dataclass(frozen=True)
class Feature:
    """What a released column can hold.

    Attributes:
        kind: One of `KINDS`. An amount is often zero, and a count is whole and not negative.
        low: The least cell.
        high: The greatest.
        decimals: The decimal places that computed cells are rounded to.
        levels: All of the values of a boolean, a category or ordered levels: texts, or else
            ascending numbers. Empty for the other kinds.
        day_first: Whether 01/02/2020 is in February. None if the public rows do not say.
        blank: Whether a released cell can be missing.
    """

    name: str
    kind: str
    low: float
    high: float
    decimals: int = 0
    levels: tuple[str | float, ...] = ()
    day_first: bool | None = None
    blank: bool = False

    @property
    def is_text(self) -> bool:
        """Whether the cells stand for texts."""
        return bool(self.levels) and isinstance(self.levels[0], str)

    @property
    def has_labels(self) -> bool:
        """Whether the cells stand for texts other than true and false."""
        return self.is_text and self.kind != "boolean"

    @property
    def type(self) -> ColumnType:
        """How the column's cells are read."""
        if self.is_text:
            return ColumnType(
                "label" if self.has_labels else "boolean", tuple(map(str, self.levels))
            )
        if self.kind in SECONDS:
            return ColumnType(self.kind, day_first=self.day_first)
        return ColumnType(is_categorical=self.is_nominal)

    @property
    def is_numeric(self) -> bool:
        """Whether the cells are numbers in the table too."""
        return not self.is_text and self.kind not in SECONDS

    @property
    def is_nominal(self) -> bool:
        """Whether any two levels are equally far apart."""
        return self.kind in ("boolean", "category")

    @property
    def codes(self) -> list[float]:
        """The cell of each level."""
        return [float(at if isinstance(each, str) else each) for at, each in enumerate(self.levels)]

    def holds(self, cells: NDArray) -> NDArray:
        """Which of these cells a release could have."""
        if self.levels:
            return np.isin(cells, self.codes)
        return (self.low <= cells) & (cells <= self.high)

    def nearest(self, cells: NDArray) -> NDArray:
        """The nearest cells that it holds. NaN stays."""
        if not self.levels:
            return np.clip(cells, self.low, self.high)
        codes = np.array(self.codes)
        indices = (codes[:-1] / 2 + codes[1:] / 2).searchsorted(cells)
        return np.where(np.isnan(cells), np.nan, codes[indices])

    def shown(self, cells: NDArray) -> NDArray:
        """Released cells as a table holds them: numbers, times, texts or bools."""
        missing = np.isnan(cells)
        if self.is_numeric:
            return cells
        whole = np.where(missing, 0, cells).astype(np.int64)
        if not self.is_text:
            times = whole.astype("datetime64[D]" if self.kind == "date" else "datetime64[s]")
            return np.where(missing, np.array("NaT", times.dtype), times)
        if self.kind == "boolean" and self.levels == ("False", "True") and not self.blank:
            return whole == 1
        return np.where(missing, np.array(None), np.array(self.levels, object)[whole])


def decimal_places(cells: NDArray) -> int:
    """The fewest decimal places that write every cell, or as many as the spread calls for."""
    spread = np.ptp(np.quantile(cells, [0.05, 0.95])) or np.ptp(cells)
    most = min(100, max(0, _DIGITS - math.floor(math.log10(spread)))) if spread else 0
    for decimals in range(most):
        if np.all(np.abs(np.round(cells, decimals) - cells) <= 1e-14 * np.abs(cells)):
            return decimals
    return most


def check_names(names: Sequence[str]) -> None:
    """Refuse column names from a file that are empty, padded, undecodable or repeated."""
    for name in names:
        if not name or name != name.strip():
            raise ValueError(f"Expected a name without spaces around it; got {name!r}.")
        check_decoded(f"column {name!r}", name)
    if len(set(names)) < len(names):
        raise ValueError("Expected each column to have a name of its own.")


def check_magnitude(name: str, largest: float) -> None:
    """Refuse a public column whose squares could overflow."""
    if largest > MAX_MAGNITUDE:
        raise ValueError(
            f"Expected public cells of size at most {MAX_MAGNITUDE:g}; got {largest:g} in "
            f"column {name!r}. Empty the cell or change the unit."
        )
