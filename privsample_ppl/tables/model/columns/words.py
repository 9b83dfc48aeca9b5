"""Finding a cell among a field's own words: its codes, its labels, or the options of a list."""

import re

from privsample_ppl import files
from privsample_ppl.tables.model.columns.fields import Field
from privsample_ppl.tables.reading.cells.text import is_missing_text, tidy
from privsample_ppl.tables.values.labels import label_key

_OTHER_DELIMITERS = re.compile(r"[,;|\n，；、]")
_NO_OPTION = "no option"  # Where 0 or 1 belongs, text counts as an unknown level.


class Words:
    """Looks a cell up among some words: exactly, or else in all but case and spacing."""

    def __init__(self, meanings: dict[str, str]) -> None:
        self._exact = {files.as_text(word): each for word, each in meanings.items()} | meanings
        self._loose = {_key(word): each for word, each in reversed(meanings.items())}

    def get(self, cell: str) -> str | None:
        """What a cell means, if it is one of the words."""
        if cell in self._exact or not self._loose:
            return self._exact.get(cell)
        return self._loose.get(_key(cell))


def _key(word: str) -> str:
    return label_key(word) or word  # A full stop may be a missing code, and is no empty cell.


class ListReader:
    """Reads the cells of a list."""

    def __init__(self, field: Field) -> None:
        self._field = field
        indices = list(map(str, range(len(field.levels))))
        options = dict(zip(field.labels, indices, strict=False))
        self._options = Words(options | dict(zip(field.texts, indices, strict=True)))
        self._missing = Words(dict.fromkeys(field.spelling.missing, ""))

    def ticked(self, cell: str) -> frozenset[int] | str:
        """The indices of the options in a cell, or else the text that each option gets."""
        text, delimiter = tidy(cell), self._field.spelling.delimiter
        is_whole = delimiter not in text or text in self._field.labels
        if is_whole and (found := self._options.get(text)):
            return frozenset([int(found)])
        if self._missing.get(text) is not None:
            return ""
        if is_missing_text(text) or label_key(text) in ("none", "[]", "()", "set()"):
            return "" if self._field.low else frozenset()
        if files.as_text(text[1:]) == text:
            text = text[1:]
        items = text.split(delimiter)
        return frozenset(index for item in items for index in self._indices(item)) or _NO_OPTION

    def _indices(self, item: str) -> list[int]:
        """The option that an item names, or those between another file's delimiters."""
        if found := self._options.get(tidy(item)):
            return [int(found)]
        parts = _OTHER_DELIMITERS.split(
            item.replace(self._field.spelling.delimiter.strip() or ",", ",")
        )
        options = (
            self._options.get(part.strip()) or self._options.get(part.strip(" []{}()'\""))
            for part in parts
        )
        return [int(found) for found in options if found]
