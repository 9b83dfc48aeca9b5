"""From a field's own spellings to the usual ones, ahead of the parsers in `tables.values`.

A missing code becomes an empty cell, a label its code, and a list 0 or 1 for each option. Each cell
is rewritten on its own, so its value still depends on no other cell.
"""

import functools
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from privsample_ppl.tables.model.columns.features import SECONDS
from privsample_ppl.tables.model.columns.fields import Field, Spelling, number_text
from privsample_ppl.tables.model.columns.words import ListReader, Words
from privsample_ppl.tables.reading import Options
from privsample_ppl.tables.reading.cells.numbers import formatted, number
from privsample_ppl.tables.reading.cells.text import (
    Typed,
    Uncalculated,
    as_cell,
    tidy,
    widened,
)
from privsample_ppl.tables.reading.sheet import Cells, Sheet, SheetColumn
from privsample_ppl.tables.values.labels import label_key

Rewriter = Callable[[str], str]

_DIGITS = r"(-?\d[\d.,]{0,30})"
# These match a cell's `label_key`, which has no spaces.
TOP_CODE = re.compile(
    rf"(?:>=?|≥|over|morethan|atleast){_DIGITS}|"
    rf"{_DIGITS}(?:\+|plus|(?:or|and)(?:more|over|older|above|up))"
)
BOTTOM_CODE = re.compile(
    rf"(?:<=?|≤|under|lessthan|upto){_DIGITS}|{_DIGITS}or(?:less|fewer|under|younger|below)"
)
# A point after a letter, as in "approx.40", is no decimal mark.
_AMONG_TEXT = re.compile(r"\D{0,30}?(-?(?:(?<![^\W\d])[.,])?\d[\d.,]{0,30})\D{0,30}")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_NO_TIME = "no time of day"  # The parser refuses this, where it would take digits for seconds.
_REMEMBERED = 4096  # distinct cells of a column


def feature_sheet(
    sheet: Sheet, fields: Sequence[Field], indices: Sequence[int], options: Options
) -> Sheet:
    """A sheet with one column for each feature of these fields, out of the columns at `indices`."""
    columns = [
        rewritten(sheet.columns[index], rewriter)
        for field, index in zip(fields, indices, strict=True)
        for rewriter in rewriters(field, options, sheet.columns[index])
    ]
    return replace(sheet, columns=columns)


def rewritten(column: SheetColumn, rewriter: Rewriter | None) -> SheetColumn:
    """The column with each of its cells rewritten."""
    if rewriter is None:
        return column

    @functools.lru_cache(_REMEMBERED, typed=True)
    def rewrite(cell: str) -> str:
        return cell if type(cell) is Uncalculated else rewriter(cell)

    def blocks() -> Iterator[Cells]:
        for cells in column.blocks():
            yield list(map(rewrite, as_texts(cells)))

    # The rewriter has dealt with the file's own labels and missing codes.
    return SheetColumn(column.spellings, blocks, column.categories)


def as_texts(cells: Cells) -> Sequence[str]:
    """A block of cells as texts, also where the source holds numbers."""
    if not isinstance(cells, np.ndarray):
        return cells
    return list(map(as_cell, (widened(cells) if cells.dtype.kind == "f" else cells).tolist()))


def rewriters(field: Field, options: Options, column: SheetColumn) -> list[Rewriter | None]:
    """The rewriter for each of a field's features. None leaves the cells as they are."""
    if field.kind == "list":
        ticked = functools.lru_cache(_REMEMBERED)(ListReader(field).ticked)
        return [functools.partial(_option, ticked, index) for index in range(len(field.levels))]
    reads_end_codes = field.is_declared or not field.spelling.is_bare
    is_needed = reads_end_codes or has_own_words(field, column)
    return [_CellRewriter(field, options, column) if is_needed else None]


def has_own_words(field: Field, column: SheetColumn) -> bool:
    """Whether a cell is rewritten by texts that the field's author chose, such as missing codes."""
    is_bare = field.spelling.is_bare
    if field.kind == "list" or field.labels or field.spelling != Spelling(is_bare=is_bare):
        return True
    return bool(field.levels and (field.is_declared or not is_bare or column.codebook.labels))


def end_code(pattern: re.Pattern[str], cell: str) -> float | None:
    """The number in a top code such as 3+, or in a bottom code such as <5."""
    found = pattern.fullmatch(label_key(cell))
    return number(found[1] or found[2], ".") if found else None


class _CellRewriter:
    """Rewrites the cells of a field that is no list."""

    def __init__(self, field: Field, options: Options, column: SheetColumn) -> None:
        self._field, self._spelling, self._options = field, field.spelling, options
        self._own, self._labels = (
            column.codebook,
            Words(dict(zip(field.labels, field.texts, strict=False))),
        )
        texts = field.texts
        meanings = dict(zip(texts, texts, strict=True))
        words = field.spelling.false_values, field.spelling.true_values
        for level, own in zip(texts, words, strict=False):
            meanings |= dict.fromkeys(own, level)
        for label, level in zip(field.labels, texts, strict=False):
            meanings.setdefault(label, level)
        for code in field.spelling.missing:
            meanings.setdefault(code, "")
        self._words, self._is_numeric = Words(meanings), field.features[0].is_numeric

    def __call__(self, cell: str) -> str:
        text = tidy(cell)
        # The file's own label comes first, since two files may number the same labels differently.
        label = self._own.label(text)
        word = (self._labels.get(label) or self._words.get(label)) if label else None
        if word is None and label and self._field.labels and self._is_missing_in_file(text):
            return ""  # Its code may be one of the field's by chance.
        if word is not None or (word := self._words.get(text)) is not None:
            return Typed(word) if word and self._is_numeric else word
        if self._is_missing_in_file(text) or self._is_missing_number(cell):
            return ""
        if label and self._field.levels and not self._is_numeric:
            return label
        if self._field.pattern and (moment := self._moment(text, type(cell) is Typed)):
            return moment
        if self._is_numeric and type(cell) is not Typed:
            found = self._number(text)
            return cell if found is None else Typed(number_text(found))
        if self._field.levels and not self._is_numeric and not self._spelling.is_bare:
            return self._top_level(text) or cell
        return cell

    def _is_missing_number(self, cell: str) -> bool:
        """Whether a cell is a missing code in another spelling, as -99.000 is of -99."""
        codes = self._field.missing_numbers
        return bool(codes) and number(cell, self._options.decimal) in codes

    def _is_missing_in_file(self, text: str) -> bool:
        ranges = self._own.missing_ranges
        value = number(text) if ranges else None
        is_in_range = value is not None and any(low <= value <= high for low, high in ranges)
        return is_in_range or text in self._own.missing

    def _moment(self, text: str, is_typed: bool) -> str | None:
        """A cell in the field's format, in ISO 8601 or, for a time of day, in seconds."""
        pattern, order = self._field.pattern, self._options.day_first
        if pattern is None or {order, pattern.day_first} == {True, False}:
            return None  # The owner of the file knows best.
        width = len(pattern.write(0)) if pattern.write(0).isdecimal() else 0
        is_date = self._field.kind in SECONDS
        if is_typed and not is_date and not width:
            return None  # It is in seconds already.
        # Digits alone may have passed through a number, which drops zeros and may add ".0".
        digits = text.removesuffix(".0")
        if width and digits.isdecimal() and (len(digits) >= width - 1 or not is_date):
            text = digits.zfill(width)
        is_cut_short = text.isdecimal() and len(text) != width
        seconds = None if is_cut_short and width else pattern.read(text.removeprefix("'"))
        if seconds is None:
            return _NO_TIME if width and text.isdecimal() and not is_date else None
        if is_date:
            return str(np.datetime64(int(seconds), "s"))
        return Typed(number_text(seconds))

    def _number(self, text: str) -> float | None:
        """The number in a cell that the usual parser would refuse or misread."""
        spelling = self._spelling
        if (found := self._in_stated_marks(text)) is not None:
            return found
        if not spelling.is_bare and label_key(text) == "none":
            return 0.0
        is_stated = (spelling.decimal_mark, spelling.group_mark) != (".", "")
        is_whole = self._field.is_declared and not self._field.decimals
        if is_whole and not (is_stated or self._options.decimal) and _THOUSANDS.fullmatch(text):
            return float(re.sub("[.,]", "", text))
        if (is_stated or not spelling.is_bare) and number(text) is None:
            mark = self._options.decimal or (spelling.decimal_mark if is_stated else None)
            amount = formatted(text, mark)
            if amount is not None and (amount[1] != "%" or spelling.is_bare):
                return amount[0] if is_stated else None
            if not spelling.is_bare and (found_in := _AMONG_TEXT.fullmatch(text.replace("−", "-"))):
                return number(found_in[1].rstrip(".,"), mark or ".")
        top = end_code(TOP_CODE, text)
        return end_code(BOTTOM_CODE, text) if top is None else top

    def _in_stated_marks(self, text: str) -> float | None:
        mark, group = self._spelling.decimal_mark, self._spelling.group_mark
        if (mark, group) == (".", "") or self._options.decimal not in (None, mark):
            return None
        whole = rf"\d{{1,3}}(?:{re.escape(group)}\d{{3}}){{1,9}}|" if group else ""
        if not re.fullmatch(rf"'?[-+]?(?:{whole}\d{{1,99}})(?:[{mark}]\d{{1,99}})?", text):
            return None
        return float(text.removeprefix("'").replace(group, "").replace(mark, "."))

    def _top_level(self, text: str) -> str | None:
        """The level of a count that is written otherwise: 5 or 4+ where the last level is 3+."""
        texts = self._field.texts
        count = end_code(TOP_CODE, text) or (0.0 if label_key(text) == "none" else number(text))
        top = end_code(TOP_CODE, texts[-1])
        if count is not None and top is not None and count >= top:
            return texts[-1]
        return texts[0] if count == 0 and label_key(texts[0]) in ("0", "none") else None


def _option(ticked: Callable[[str], frozenset[int] | str], index: int, cell: str) -> str:
    found = ticked(cell)
    return found if isinstance(found, str) else Typed(int(index in found))
