"""One column of a table, as a checked record: what it can hold, and how its cells are spelled.

Mechanism files and rounds hold these records, so each may come from a stranger.
"""

import re
from functools import cached_property
from typing import Annotated, Literal

from msgspec import Meta

from privsample_ppl.errors import whole_number
from privsample_ppl.records import Record
from privsample_ppl.tables.model.columns.features import (
    KINDS,
    MAX_LABEL_LENGTH,
    MAX_LEVELS,
    NUMERIC_KINDS,
    SECONDS,
    Cell,
    Decimals,
    Feature,
)
from privsample_ppl.tables.reading.cells.numbers import number
from privsample_ppl.tables.reading.cells.text import check_decoded
from privsample_ppl.tables.reading.limits import MAX_FEATURES
from privsample_ppl.tables.values.patterns import TimePattern

MAX_SPELLINGS = 100  # missing codes, or words for true or for false, in one column
DAY = SECONDS["date"]
CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]")

_FIRST_SECOND, _LAST_SECOND = -62_135_596_800, 253_402_300_799  # of the years 1 to 9999
_SHORT_YEARS = -31_536_000, 3_124_223_999  # the seconds of 1969 to 2068, which %y can tell apart
_NUM_LEVELS = {
    "boolean": (2, 2),
    "category": (1, MAX_LEVELS),
    "ordered": (1, MAX_LEVELS),
    "list": (1, MAX_FEATURES),
}

Label = Annotated[str, Meta(min_length=1, max_length=MAX_LABEL_LENGTH)]
Text = Annotated[str, Meta(max_length=MAX_LABEL_LENGTH)]
Texts = Annotated[tuple[Text, ...], Meta(max_length=MAX_SPELLINGS)]


class Spelling(Record, eq=True, omit_defaults=True):
    """How a column's cells are written, where that is not as usual.

    Attributes:
        missing: Codes for no answer, besides the usual markers such as NA.
        gap: What is written for a missing cell.
        true_values, false_values: A boolean's words. A tick box has "" among the second.
        format: The `TimePattern` of a date or a timestamp, or of a number that is a time of day.
        decimal_mark, group_mark: The marks in a number.
        is_bare: Whether a number stands alone. If not, 3+ and 3 cars are 3, and None is 0.
        delimiter: What stands between the options of a list.
    """

    missing: Texts = ()
    gap: Text = ""
    true_values: Texts = ()
    false_values: Texts = ()
    format: Text = ""
    decimal_mark: Literal[".", ","] = "."
    group_mark: Annotated[str, Meta(max_length=1)] = ""
    is_bare: bool = True
    delimiter: Annotated[str, Meta(min_length=1, max_length=5)] = ","

    def __post_init__(self) -> None:
        words = *self.missing, self.gap, *self.true_values, *self.false_values
        check_decoded("a spelling", "".join((*words, self.group_mark, self.delimiter)))
        for word in (*words, self.delimiter.replace("\t", "")):
            if CONTROL.search(word):
                raise ValueError(f"Expected a printable text on one line; got {word!r:.80}.")
        if bool(self.true_values) != bool(self.false_values):
            raise ValueError("Expected words for both true and false.")
        if both := set(self.true_values) & set(self.false_values):
            raise ValueError(f"Expected {min(both)!r} to be true or false, and not both.")
        if self.group_mark == self.decimal_mark or self.group_mark.isalnum():
            raise ValueError(f"Expected another mark between thousands than {self.group_mark!r}.")


class Condition(Record, omit_defaults=True):
    """The answers to another question, after which a follow-up is asked.

    Attributes:
        field: The name of that question.
        cells: Its cells, or for a list the indices of options of which one must be ticked.
        low, high: Or else the least and greatest such cell.
    """

    field: str
    cells: Annotated[tuple[Cell, ...], Meta(max_length=MAX_LEVELS)] = ()
    low: Cell | None = None
    high: Cell | None = None

    def __post_init__(self) -> None:
        if bool(self.cells) == (self.low is not None or self.high is not None):
            raise ValueError(f"Expected either some values of {self.field!r}, or a range of them.")


class Field(Record, dict=True, omit_defaults=True):
    """A column. Its first attributes are those of a `Feature`, and it has one unless it is a list.

    Attributes:
        kind: One of `KINDS`, or "list". A list's `levels` are its options, and `low` and `high`
            the least and greatest number of them in one answer.
        blank: Whether a released cell can be missing, though the question was asked.
        labels: What each level means, if the levels are codes.
        is_declared: Whether the analyst gave its levels or range, and not only the public rows.
            Only then are its dates written in their `format`, and not just read in it.
        is_weight: Whether it seems to hold survey weights.
    """

    name: str
    kind: str
    low: Cell
    high: Cell
    decimals: Decimals
    levels: tuple[Label | Cell, ...]
    day_first: bool | None
    blank: bool
    labels: tuple[Label, ...] = ()
    spelling: Spelling = Spelling()
    asked_if: Condition | None = None
    is_declared: bool = False
    is_weight: bool = False

    def __post_init__(self) -> None:
        if self.kind not in (*KINDS, "list"):
            raise ValueError(
                f"Expected the kind of {self.name!r} to be one of {(*KINDS, 'list')}; got "
                f"{self.kind!r}."
            )
        if self.low > self.high:
            raise ValueError(f"Expected low and high of {self.name!r} to ascend.")
        seconds = SECONDS.get(self.kind, 0)
        if self.low * seconds < _FIRST_SECOND or self.high * seconds > _LAST_SECOND:
            raise ValueError(f"Expected the dates of {self.name!r} to lie in the years 1 to 9999.")
        self._check_levels()
        if self.kind == "list":
            self._check_list()
        if self.spelling.true_values and self.kind != "boolean":
            raise ValueError(f"Expected words for true and false only where {self.name!r} is one.")
        if self.spelling.format:
            self._check_format(TimePattern(self.spelling.format))

    @cached_property
    def features(self) -> tuple[Feature, ...]:
        """Its working columns: one, or for a list a boolean for each option."""
        blank = self.blank or self.asked_if is not None
        if self.kind == "list":
            return tuple(
                Feature(f"{self.name}: {option}", "boolean", 0.0, 1.0, 0, (0.0, 1.0), None, blank)
                for option in self.meanings
            )
        cells = self.low, self.high, self.decimals, self.levels
        return (Feature(self.name, self.kind, *cells, self.day_first, blank),)

    @cached_property
    def pattern(self) -> TimePattern | None:
        """The stated format of its dates or times."""
        return TimePattern(self.spelling.format) if self.spelling.format else None

    @cached_property
    def missing_numbers(self) -> frozenset[float]:
        """Those of its missing codes that are numbers, if its cells are."""
        codes = map(number, self.spelling.missing if self.kind != "list" else ())
        is_numeric = self.features[0].is_numeric and not self.spelling.format
        return frozenset(code for code in codes if is_numeric and code is not None)

    @property
    def texts(self) -> list[str]:
        """Each level as it is written."""
        return [each if isinstance(each, str) else number_text(each) for each in self.levels]

    @property
    def meanings(self) -> list[str]:
        """Each level as a reader knows it: by its label, if it has one."""
        return ["not ticked", "ticked"] if self.is_tick_box else [*self.labels] or self.texts

    @property
    def is_tick_box(self) -> bool:
        """Whether it is a boolean whose false is written as an empty cell."""
        return self.spelling.false_values[:1] == ("",)

    @property
    def is_plain(self) -> bool:
        """Whether its one feature says all that there is to say of it."""
        has_more = self.labels or self.asked_if or self.is_declared or self.is_weight
        return self.kind != "list" and self.spelling == Spelling() and not has_more

    def _check_levels(self) -> None:
        name, levels = self.name, self.levels
        least, most = _NUM_LEVELS.get(self.kind, (0, 0))
        whole_number(f"the number of levels of {name!r}", len(levels), least, most)
        texts = [level for level in levels if isinstance(level, str)]
        check_decoded(f"column {name!r}", "".join((*texts, *self.labels)))
        if self.labels and not len(set(self.labels)) == len(self.labels) == len(levels):
            raise ValueError(f"Expected each level of {name!r} to have a label of its own.")
        codes = [] if self.kind == "list" else self.features[0].codes
        if 0 < len(texts) < len(levels) or codes != sorted(codes):
            raise ValueError(
                f"Expected the levels of {name!r} to be texts, or numbers that ascend."
            )
        spans_range = not codes or (codes[0], codes[-1]) == (self.low, self.high)
        if len(set(levels)) < len(levels) or not spans_range:
            raise ValueError(f"Expected distinct levels of {name!r}, from its low to its high.")

    def _check_list(self) -> None:
        if self.low < 0 or self.high > len(self.levels) or self.low % 1 or self.high % 1:
            raise ValueError(
                f"Expected an answer to {self.name!r} to have from 0 to {len(self.levels)} options."
            )
        if self.blank:
            raise ValueError(f"Expected the list {self.name!r} to be empty in place of blank.")
        delimiter = self.spelling.delimiter
        for option in self.texts:
            if delimiter in option:
                raise ValueError(
                    f"Expected no option of {self.name!r} to hold its delimiter {delimiter!r}; got "
                    f"{option!r}. Choose another delimiter."
                )

    def _check_format(self, pattern: TimePattern) -> None:
        seconds = SECONDS.get(self.kind, 1)
        if not pattern.has_date:
            fits, (first, last) = self.kind in NUMERIC_KINDS and not self.decimals, (0, DAY - 1)
        else:
            fits = self.kind in SECONDS
            first, last = (_FIRST_SECOND, _LAST_SECOND) if pattern.has_century else _SHORT_YEARS
        if not fits or self.low * seconds < first or self.high * seconds > last:
            raise ValueError(
                f"Expected a format that can write every cell of {self.name!r}; got "
                f"{self.spelling.format!r}. %y writes the years 1969 to 2068, and %Y all."
            )


def number_text(value: float) -> str:
    """A number as a release writes it."""
    return repr(float(value)).removesuffix(".0")
