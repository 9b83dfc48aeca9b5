"""From cells to numbers.

The value of a cell depends on that cell and the `decimal` option alone. Other cells can get a
file refused, but never change a value: they may belong to another client.
"""

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from privsample_ppl.tables.reading.cells.numbers import (
    AMBIGUOUS,
    EITHER_WAY,
    OTHER_MARK,
    formatted,
    number,
)
from privsample_ppl.tables.reading.cells.text import Typed, check_decoded, widened
from privsample_ppl.tables.values.rows import UNKNOWN

# These search the cells of a block, which are joined as lines.
_CLEAR_DECIMAL = {
    mark: re.compile(rf"^(?!{EITHER_WAY.format(mark)})[^{mark}\n]*[{mark}]\d[^.,\n]*$", re.M)
    for mark in OTHER_MARK
}
_HUNDREDS = re.compile(r"^[^\S\n]*[-+−]?[1-9]\d\d[^\S\n]*$", re.M)
_PADDED = re.compile(r"^[^\S\n]*0\d+[^\S\n]*$", re.M)


class NumberColumn:
    """Reads one column a block at a time, and notes the cells that a message may have to name.

    Where the numbers `are_codes`, text is no error, but a level that is `UNKNOWN`.

    Attributes:
        num_plain, num_formatted, num_texts: How many cells are of each sort.
        text: The row and content of the first cell that holds text.
        units: The same for each unit, and under "" for a plain number that is not 0.
        ambiguous: For each mark, the first cell in which it might separate thousands.
        plain: The marks that some cell shows to be decimal marks.
        has_hundreds: Whether a cell is written as a whole number of three digits.
        is_padded: Whether one is a whole number with a leading zero, as codes are.
    """

    def __init__(self, name: str, decimal: str | None, are_codes: bool = False) -> None:
        self.name, self._are_codes = name, are_codes
        self.num_plain = self.num_formatted = self.num_texts = 0
        self.text: tuple[int, str] | None = None
        self.units: dict[str, tuple[int, str]] = {}
        self.ambiguous: dict[str, tuple[int, str]] = {}
        self.plain: set[str] = set()
        self.has_hundreds = self.is_padded = False
        self._decimal = decimal
        self._largest_plain = 0.0

    @property
    def unit(self) -> str:
        """The unit that the cells are written with, or ""."""
        return max(self.units, default="")

    def read(self, rows: Sequence[int], cells: Sequence[str] | NDArray) -> NDArray:
        """The numbers in `cells`, with NaN for all else."""
        if isinstance(cells, np.ndarray):
            values = widened(cells)
            self.num_plain += int(np.isfinite(values).sum())
            return np.where(np.isfinite(values), values, np.nan)
        values, texts = self._parse(rows, cells)
        values = np.where(np.isfinite(values), values, np.nan)
        values[texts if self._are_codes else []] = UNKNOWN
        return values

    def check(self, source: str, row_of_units: int | None) -> None:
        """Refuse text, or numbers in two units. `row_of_units` may belong to the header."""
        if self.text and not self._are_codes:
            where = f"{source}, row {self.text[0]}, column {self.name!r}"
            check_decoded(where, self.text[1])
            mark = f" with the decimal mark {self._decimal!r}" if self._decimal else ""
            remedy = (
                "Correct the cell or empty it. A schema can list words for no answer under "
                '"missingValues".'
            )
            if self.text[0] == row_of_units:
                remedy += (
                    f" If the row holds units, add --header-row {row_of_units - 1}-{row_of_units} "
                    "instead (header_row= in Python)."
                )
            raise ValueError(
                f"{where}: expected a number{mark}; got {self.text[1][:80]!r}. {remedy}"
            )
        # 0.45 may stand beside 45%, and 12 beside $12. But 45 beside 45% is in doubt.
        is_clear = self.unit != "seconds" and (self.unit != "%" or self._largest_plain <= 1)
        found = sorted(cell for unit, cell in self.units.items() if unit or not is_clear)
        if len(found) > 1:
            (earlier, one), (row, other) = found[:2]
            raise ValueError(
                f"{source}, row {row}, column {self.name!r}: {other!r} is not in the unit of "
                f"{one!r} in row {earlier}. Write the whole column in one unit."
            )

    def _parse(self, rows: Sequence[int], cells: Sequence[str]) -> tuple[NDArray, list[int]]:
        """The numbers, and the indices of the cells that hold text."""
        has_typed = Typed in set(map(type, cells))
        written = ["" if type(cell) is Typed else cell for cell in cells] if has_typed else cells
        joined = "\n".join(written)
        values, is_text = self._plain(written, joined)
        sizes = np.abs(np.where(np.isfinite(values), values, 0))
        if sizes.max(initial=0) > self._largest_plain:
            at = int(sizes.argmax())
            self._largest_plain, self.units[""] = sizes[at], (rows[at], cells[at])
        if has_typed:
            typed = [at for at, cell in enumerate(cells) if type(cell) is Typed]
            values[typed] = [float(cells[at]) for at in typed]
        self.num_plain += int(np.isfinite(values).sum())

        texts = []
        if others := np.flatnonzero(is_text).tolist():
            written = list(written)
            found = {cell: formatted(cell, self._decimal) for cell in {cells[at] for at in others}}
            for at in others:
                if reading := found[cells[at]]:
                    values[at], unit, written[at] = reading
                    self.units.setdefault(unit, (rows[at], cells[at]))
                    self.num_formatted += 1
                else:
                    self.text, written[at] = self.text or (rows[at], cells[at]), ""
                    self.num_texts += 1
                    texts.append(at)
            joined = "\n".join(written)
        self._note_marks(rows, written, joined)
        return values, texts

    def _plain(self, cells: Sequence[str], joined: str) -> tuple[NDArray, NDArray]:
        """The plain numbers, and which cells are neither that nor missing."""
        if self._decimal is None or OTHER_MARK[self._decimal] not in joined:
            try:  # Where this succeeds it agrees with `number`, and is ten times as fast.
                pointed = [cell.replace(",", ".") for cell in cells] if "," in joined else cells
                return np.array([cell or "nan" for cell in pointed], float), np.zeros(0, bool)
            except ValueError:
                pass
        found = {cell: number(cell, self._decimal) for cell in set(cells)}
        values = [found[cell] for cell in cells]
        return np.array(values, float), np.array([value is None for value in values])

    def _note_marks(self, rows: Sequence[int], cells: Sequence[str], joined: str) -> None:
        self.has_hundreds = self.has_hundreds or bool(_HUNDREDS.search(joined))
        self.is_padded = self.is_padded or bool(_PADDED.search(joined))
        for mark in OTHER_MARK:
            if mark not in joined:
                continue
            if mark not in self.plain and _CLEAR_DECIMAL[mark].search(joined):
                self.plain.add(mark)
            if mark not in self.ambiguous and (found := AMBIGUOUS[mark].search(joined)):
                row = next(row for row, cell in zip(rows, cells, strict=True) if found[0] in cell)
                self.ambiguous[mark] = row, found[0].strip()


def check_marks(source: str, columns: Sequence[NumberColumn], usual: str | None) -> None:
    """Refuse a file in which a mark that was read as decimal may separate thousands.

    Where no cell shows the decimal mark, the format's `usual` one is trusted, unless the column
    reads like 950 and 4.200.
    """
    plain = set().union(*(column.plain for column in columns))
    for column in columns:
        for mark, (row, cell) in column.ambiguous.items():
            is_decimal = plain == {mark} if plain else mark == usual and not column.has_hundreds
            if not is_decimal:
                raise ValueError(
                    f"{source}, row {row}, column {column.name!r}: {cell!r} could be "
                    f"{cell.replace(',', '.')} or {cell.replace(mark, '')}. Name the decimal mark "
                    "with --decimal . or --decimal , (decimal= in Python)."
                )


def matched_in_float32(cells: NDArray, levels: Sequence[float]) -> NDArray:
    """The cells, with each fraction that equals just one level in float32 replaced by that level.

    Either the public rows or the private ones may have been stored in float32.
    """
    with np.errstate(over="ignore"):
        narrow_cells, narrow_levels = cells.astype(np.float32), np.array(levels, np.float32)
    distinct, firsts, counts = np.unique(narrow_levels, return_index=True, return_counts=True)
    found = np.searchsorted(distinct, narrow_cells).clip(max=len(distinct) - 1)
    is_match = (distinct[found] == narrow_cells) & (counts[found] == 1) & (cells != np.rint(cells))
    return np.where(is_match, np.array(levels)[firsts[found]], cells)
