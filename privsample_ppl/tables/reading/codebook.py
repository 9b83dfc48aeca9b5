"""What a file declares about a column, besides its cells."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from privsample_ppl.tables.reading.cells.text import Typed, tidy, widened


@dataclass(frozen=True, repr=False)
class FileCodebook:
    """A column's question, value labels and missing codes, as Stata and SPSS files hold them.

    A code is the text of a cell, such as "1" or "-99". The codebook of a private file is private:
    it helps to read that file's cells, and nothing of it is written anywhere.

    Attributes:
        question: The variable's label, or the text of its question.
        labels: The label of each code that is an answer, with the codes in ascending order.
        missing: The label, or "", of each code that stands for no answer. Of `missing_ranges` it
            has the codes that are labelled, and some of those that occur.
        missing_ranges: The ends of each range of numbers that stand for no answer. A single missing
            number is a range too.
        measure: "nominal", "ordinal" or "scale", if the file says.
    """

    question: str = ""
    labels: Mapping[str, str] = field(default_factory=dict)
    missing: Mapping[str, str] = field(default_factory=dict)
    missing_ranges: Sequence[tuple[float, float]] = ()
    measure: str | None = None

    def label(self, code: str) -> str | None:
        """The label of a code, if it has one."""
        return self.labels.get(code) or self.missing.get(code) or None

    def with_gaps(self, cells: Sequence[str] | NDArray) -> Sequence[str] | NDArray:
        """The cells, with gaps for the codes that stand for no answer."""
        if not self.missing and not self.missing_ranges:
            return cells
        if not isinstance(cells, np.ndarray):
            gaps = set(filter(self._is_missing, set(cells)))
            return ["" if cell in gaps else cell for cell in cells]
        is_gap = in_ranges(cells, self.missing_ranges)
        return np.where(is_gap, np.nan, widened(cells)) if is_gap.any() else cells

    def _is_missing(self, cell: str) -> bool:
        ranges = self.missing_ranges if type(cell) is Typed else ()
        return tidy(cell) in self.missing or any(low <= float(cell) <= high for low, high in ranges)


def in_ranges(numbers: NDArray, ranges: Sequence[tuple[float, float]]) -> NDArray:
    """Whether each number lies in one of the ranges, ends included."""
    inside = np.zeros(len(numbers), bool)
    for low, high in ranges:
        inside |= (low <= numbers) & (numbers <= high)
    return inside
