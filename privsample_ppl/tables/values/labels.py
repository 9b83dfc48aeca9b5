"""Telling when two spellings are one label."""

import re
import unicodedata
from collections.abc import Callable, Iterable

from privsample_ppl.tables.reading.cells.text import MAX_TIDIED

_QUOTES = str.maketrans("‘’“”", "''\"\"", "\u200b\u2060\ufeff")  # and marks of no width
_SPACE_OUTSIDE_A_NUMBER = re.compile(r"(?<!\d) | (?!\d)")


def label_key(label: str) -> str:
    """A label without what people and programs vary.

    That is letter case, full-width letters, spaces, curly quotes, a final stop, and the .0 of 1.0.
    A space between two digits counts, so "1 2" is not "12".
    """
    words = _spaced_key(label[:MAX_TIDIED].translate(_QUOTES))
    return _SPACE_OUTSIDE_A_NUMBER.sub("", words).removesuffix("。")


def _spaced_key(label: str) -> str:
    """A stricter key, which still tells "a b" from "ab"."""
    words = unicodedata.normalize("NFKC", label[:MAX_TIDIED]).casefold().split()
    return " ".join(words).removesuffix(".0").removesuffix(".")


class LabelFinder:
    """Finds the value that a cell spells. The closest spelling wins, so levels never merge.

    Args:
        spellings: Pairs of a text and its value. A value may have several texts. Of two pairs with
            the very same text, the first counts.
    """

    def __init__(self, spellings: Iterable[tuple[str, float]]) -> None:
        self._exact = dict(reversed(list(spellings)))
        self._loose = [(key, self._by(key)) for key in (_spaced_key, label_key)]

    def find(self, cell: str) -> float | None:
        """The value of a cell, or None."""
        if cell in self._exact:
            return self._exact[cell]
        found = (values.get(key(cell)) for key, values in self._loose if values)
        return next((value for value in found if value is not None), None)

    def _by(self, key: Callable[[str], str]) -> dict[str, float | None]:
        """The value under each key. A key that two values share has None."""
        values: dict[str, float | None] = {}
        for text, value in self._exact.items():
            earlier = values.setdefault(key(text), value)
            if earlier != value:
                values[key(text)] = None
        return values
