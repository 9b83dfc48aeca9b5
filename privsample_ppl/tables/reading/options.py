"""The caller's say in how a table is read."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from privsample_ppl.errors import whole_number
from privsample_ppl.tables.reading.cells.text import tidy
from privsample_ppl.tables.reading.limits import MAX_HEADER_ROWS, MAX_ROWS

Name = str | int


@dataclass(frozen=True)
class Options:
    """The flags of whoever owns the file, checked. `fit`, `evaluate` and `release` share them.

    Attributes:
        client_column: The column of ids, or several that make an id together.
        encoding: The code page of a file that is not Unicode.
        decimal: The decimal mark, "." or ",", where numbers leave it in doubt.
        progress: Say what is happening, on standard error, if it takes long.
        row_per_client: Every row is a client of its own, and has no id.
        sheet: The sheet of a workbook.
        date_order: "dmy" or "mdy", for dates such as 01/02/2024.
        keep_text: Ids and labels that are real, though they look like gaps or summaries.
        header_row: The header's row in a text file or a workbook, counted from 1, or its first and
            last rows.
        lenient: Refuse no answer for what it holds. A study needs this, since its analyst sees who
            fails to answer. Ids are still checked.
    """

    client_column: Name | Sequence[Name] | None = None
    encoding: str | None = None
    decimal: str | None = None
    progress: bool | None = None
    row_per_client: bool = False
    sheet: str | None = None
    date_order: str | None = None
    keep_text: Sequence[str] = ()
    header_row: int | Sequence[int] | None = None
    lenient: bool = False

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"Expected decimal to be '.' or ','; got {self.decimal!r}.")
        if self.date_order not in (None, "dmy", "mdy"):
            raise ValueError(f"Expected date_order to be 'dmy' or 'mdy'; got {self.date_order!r}.")
        if not isinstance(self.sheet, str | None):
            raise TypeError(f"Expected sheet to be a sheet's name; got {self.sheet!r:.80}.")
        if not all(isinstance(each, str) for each in several(self.keep_text)):
            raise TypeError(
                f"Expected keep_text to be a list of texts; got {self.keep_text!r:.80}."
            )
        if self.client_column is not None:
            self._check_ids(several(self.client_column))
        if self.header_row is not None:
            self._check_header_row(several(self.header_row))
        try:
            "a".encode(self.encoding or "utf-8")
        except LookupError:
            raise ValueError(
                f"Expected an encoding such as cp1252 or shift_jis; got {self.encoding!r}."
            ) from None

    def _check_ids(self, names: list[object]) -> None:
        if not names or not all(isinstance(name, Name) and str(name).strip(", ") for name in names):
            raise TypeError(
                "Expected client_column to be a column's name, its index in an array, or a "
                f"list of those; got {self.client_column!r:.80}."
            )
        if self.row_per_client:
            raise ValueError(
                "Expected a client column or one row for each client; got both. With ids, leave "
                "out --row-per-client (row_per_client= in Python)."
            )

    def _check_header_row(self, rows: list[object]) -> None:
        numbers = [whole_number("header_row", row, 1, MAX_ROWS) for row in rows]
        if len(numbers) not in (1, 2) or not 0 <= numbers[-1] - numbers[0] < MAX_HEADER_ROWS:
            raise ValueError(
                "Expected header_row to be a row's number, or the first and last of at most "
                f"{MAX_HEADER_ROWS} rows; got {self.header_row!r:.80}."
            )

    @property
    def header_span(self) -> range:
        """The indices of the rows that `header_row` names. Without it, empty and starting at 0."""
        if self.header_row is None:
            return range(0)
        rows = several(self.header_row)
        return range(rows[0] - 1, rows[-1])

    @property
    def id_names(self) -> list[str]:
        """The names of the client columns."""
        return [] if self.client_column is None else list(map(str, several(self.client_column)))

    @property
    def day_first(self) -> bool | None:
        """Whether 01/02/2024 is in February, if the caller says."""
        return None if self.date_order is None else self.date_order == "dmy"

    @property
    def kept(self) -> set[str]:
        """The cells of `keep_text`."""
        return {tidy(str(each)) for each in several(self.keep_text)} - {""}


@dataclass(frozen=True)
class ReadRequest:
    """All that a format may know, besides the file itself.

    Attributes:
        public_columns: For a public file, the columns that its owner asks for, if any, which help
            to find its header. None for a private file, so no names can come with one.
        may_be_export: Whether it may have the further header rows of a survey tool. In a file of
            releases, a device could write those.
    """

    options: Options
    public_columns: Sequence[str] | None = None
    may_be_export: bool = True

    @property
    def is_private(self) -> bool:
        """Whether the file is private. Where a public one leaves doubt, it is guessed at."""
        return self.public_columns is None

    @property
    def known_names(self) -> list[str]:
        """The names that the header is expected to hold. "site,id" may be one name or two."""
        ids = self.options.id_names
        parts = [part for name in ids for part in name.split(",")]
        return [*(self.public_columns or ()), *ids, *parts]


def several(value: Any) -> list[Any]:
    """A list or tuple as a list, and anything else as a list of one."""
    return list(value) if isinstance(value, list | tuple) else [value]
