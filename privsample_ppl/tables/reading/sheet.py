"""What every format is read into: named columns of cells, all of one length."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from privsample_ppl.errors import warn_of_client
from privsample_ppl.tables.reading.cells.text import Uncalculated
from privsample_ppl.tables.reading.codebook import FileCodebook
from privsample_ppl.tables.reading.layout.names import (
    Spellings,
    find_column,
    no_such_column,
    spelling_like,
)

_TABLE_IS_ELSEWHERE = (
    " If the table lies elsewhere, say where with --header-row or --sheet (header_row= or sheet= "
    "in Python)."
)

# The cells of one column in a block of rows: texts, or an array where the source holds numbers.
Cells = Sequence[str] | NDArray


@dataclass(frozen=True)
class Categories:
    """The labels that a source declares for a column."""

    labels: Sequence[str]
    is_ordered: bool


@dataclass(frozen=True, repr=False)
class SheetColumn:
    """One column.

    Attributes:
        blocks: Gives its cells from the top, a block of rows at a time, with missing codes as they
            are stored.
        short_names: Further names that find it, but by which no mechanism should know it.
    """

    spellings: Spellings
    blocks: Callable[[], Iterable[Cells]]
    categories: Categories | None = None
    codebook: FileCodebook = field(default_factory=FileCodebook)
    short_names: Spellings = ()


@dataclass(frozen=True, repr=False, eq=False)
class Sheet:
    """A table whose header and rows are settled, and whose cells are not yet parsed.

    Attributes:
        name: What messages call the source.
        row_numbers: What messages call each row.
        header_row: The header's row, counted from 1, in formats that may have titles above it.
        usual_mark: The decimal mark that goes with the format, if one does.
        has_types: Whether whole columns have types, so that ids can stay numbers.
        has_formulas: Whether a cell may be `Uncalculated`.
        is_lenient: Whether such a cell is a gap, and no error.
        is_array: Whether the columns may be taken in their order, for want of names.
        notes: Warnings about what was passed over.
        advice: What to tell someone who asks for a column that is not there.
    """

    name: str
    columns: Sequence[SheetColumn]
    row_numbers: NDArray
    header_row: int | None = None
    usual_mark: str | None = "."
    has_types: bool = False
    has_formulas: bool = False
    is_lenient: bool = False
    is_array: bool = False
    notes: Sequence[str] = ()
    advice: str = ""

    @property
    def header(self) -> list[str]:
        """The usual name of each column."""
        return [column.spellings[0] for column in self.columns]

    @property
    def where(self) -> str:
        """What messages call the header."""
        return f"{self.name}, row {self.header_row}" if self.header_row else self.name

    def find(self, name: str) -> int | None:
        """The index of a column: by its usual name, or else its full one, or else any level."""
        found = find_column(self.where, self.header, name)
        for depth in (2, None):
            if found is None:
                known = [(*each.spellings, *each.short_names)[:depth] for each in self.columns]
                header = [spelling_like(spellings, name) for spellings in known]
                found = find_column(self.where, header, name)
        return found

    def need(self, name: str) -> int:
        """As `find`, for a column that must be there."""
        if (index := self.find(name)) is None:
            hint = self.advice or (_TABLE_IS_ELSEWHERE if self.header_row else "")
            raise no_such_column(self.where, self.header, name, hint)
        return index

    def need_each(self, names: Sequence[str]) -> list[int]:
        """As `need`, for several columns, which must differ."""
        indices = [self.need(name) for name in names]
        for index in indices:
            if indices.count(index) > 1:
                raise ValueError(f"{self.where}: column {self.header[index]!r} is asked for twice.")
        return indices

    def blocks(self, index: int) -> Iterator[tuple[list[int], Cells]]:
        """The row numbers and the cells of a column, a block at a time.

        Codes that the file declares missing are gaps.
        """
        column, start = self.columns[index], 0
        for cells in column.blocks():
            rows = self.row_numbers[start : start + len(cells)].tolist()
            start += len(cells)
            if self.has_formulas and Uncalculated in (types := list(map(type, cells))):
                problem = (
                    f"{self.name}, row {rows[types.index(Uncalculated)]}, column "
                    f"{self.header[index]!r}: the formula was never calculated. Open the workbook "
                    "in a spreadsheet program, recalculate it and save it."
                )
                if not self.is_lenient:
                    raise ValueError(problem)
                warn_of_client(f"{problem} It counts as missing.")
                cells = ["" if type(cell) is Uncalculated else cell for cell in cells]
            yield rows, column.codebook.with_gaps(cells)

    def read(self, index: int, parse: Callable[[Sequence[int], Cells], NDArray]) -> NDArray:
        """One entry for each row: what `parse` makes of a column's row numbers and cells."""
        return np.concatenate([parse([], []), *(parse(*block) for block in self.blocks(index))])
