"""A column as its distinct cells, so that each is checked and parsed only once."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from privsample_ppl.tables.reading.cells.text import as_cell, check_decoded, tidy, widened


class DistinctCells:
    """Collects the distinct cells of a column, a block of rows at a time.

    Attributes:
        cells: The distinct cells, tidied.
        rows: The row in which each first stands.
    """

    def __init__(self, source: str, name: str) -> None:
        self.source, self.name = source, name
        self.cells: list[str] = []
        self.rows: list[int] = []
        self._indices: dict[str, int] = {}

    def read(self, rows: Sequence[int], cells: Sequence[str] | NDArray) -> NDArray:
        """The index of each cell in `self.cells`."""
        if isinstance(cells, np.ndarray):
            numbers = widened(cells) if cells.dtype.kind == "f" else cells
            cells = list(map(as_cell, numbers.tolist()))
        first_rows = dict(zip(reversed(cells), reversed(rows), strict=True))
        for cell, row in first_rows.items():
            if cell not in self._indices:
                self._indices[cell] = len(self.cells)
                self.cells.append(tidy(cell))
                self.rows.append(row)
        return np.fromiter(map(self._indices.__getitem__, cells), int, len(cells))

    def refuse(self, is_bad: Callable[[str], object], problem: str) -> None:
        """Raise an error for the first bad cell. In `problem`, {} stands for that cell."""
        if bad := [index for index, cell in enumerate(self.cells) if is_bad(cell)]:
            first = min(bad, key=self.rows.__getitem__)
            where, cell = self._where(first), self.cells[first]
            check_decoded(where, cell)
            raise ValueError(f"{where}: {problem.replace('{}', repr(cell[:80]))}")

    def check_decoded(self) -> None:
        """Refuse a cell that the encoding could not read."""
        for index, cell in enumerate(self.cells):
            if not cell.isascii():
                check_decoded(self._where(index), cell)

    def _where(self, index: int) -> str:
        return f"{self.source}, row {self.rows[index]}, column {self.name!r}"
