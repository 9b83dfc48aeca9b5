"""From the entries of a Table Schema to a codebook."""

import math
import re
from collections.abc import Sequence

import numpy as np
from msgspec import structs, to_builtins

from privsample_ppl.errors import UtilityWarning, warn
from privsample_ppl.records import as_record
from privsample_ppl.tables.model.columns.codebook import Codebook
from privsample_ppl.tables.model.columns.features import (
    MAX_LABEL_LENGTH,
    MAX_MAGNITUDE,
    SECONDS,
    decimal_places,
)
from privsample_ppl.tables.model.columns.fields import DAY, Condition, Field, Spelling, number_text
from privsample_ppl.tables.model.columns.rewriting import TOP_CODE, end_code
from privsample_ppl.tables.model.columns.weights import is_named_as_weights
from privsample_ppl.tables.reading.cells.numbers import number
from privsample_ppl.tables.reading.cells.text import is_missing, is_missing_text
from privsample_ppl.tables.reading.cells.times import duration, moment
from privsample_ppl.tables.reading.limits import check_limit
from privsample_ppl.tables.reading.messages import listed
from privsample_ppl.tables.schema.properties import (
    NUMBER_TYPES,
    TIME_TYPES,
    AskedIf,
    Entry,
    Properties,
    Scalar,
    as_text,
    labelled,
    line,
    properties,
)
from privsample_ppl.tables.values.patterns import TimePattern

FEW_LEVELS = 12  # An integer with no more values than this in its range has them as levels.
PLAIN_NUMBER = re.compile(r"-?(0|[1-9]\d{0,14})(\.\d+)?", re.ASCII)
TIME_KINDS = {"date": "date", "yearmonth": "date", "datetime": "timestamp"}

_DIGITS = 5  # that a number keeps of its range, until public rows show how it is rounded
_USUAL_WORDS = {"false", "no", "n", "f", "0"}, {"true", "yes", "y", "t", "1"}
_DEFAULT_FORMATS = {"datetime": "%Y-%m-%dT%H:%M:%S", "yearmonth": "%Y-%m", "time": "%H:%M:%S"}


def codebook_of(entries: Sequence[Entry]) -> Codebook:
    """The codebook of these entries. One that lacks a range or its levels is refused."""
    given = [properties(entry) for entry in entries]
    fields = {own.name.strip(): field_of(own) for own in given}
    for name, own in zip(fields, given, strict=True):
        if own.asked_if:
            condition = _condition(name, own.asked_if, fields[own.asked_if.field.strip()])
            fields[name] = structs.replace(fields[name], asked_if=condition)
    # A device will check each bound of the record, so none may be passed here.
    return as_record({"fields": to_builtins([*fields.values()])}, Codebook)


def without_lost_parents(entries: Sequence[Entry]) -> list[Entry]:
    """The entries, with each follow-up to a field that is not among them made merely optional."""
    names, kept = {entry["name"].strip() for entry in entries}, []
    for entry in entries:
        asked_if = properties(entry).asked_if
        if asked_if and asked_if.field.strip() not in names:
            warn(
                f"{entry['name']!r} depends on {asked_if.field!r:.80}, which is left out. So it "
                "counts as missing where it was not asked.",
                UtilityWarning,
            )
            limits = (entry.get("constraints") or {}) | {"required": False}
            entry = {key: each for key, each in entry.items() if key != "askedIf"}
            entry["constraints"] = limits
        kept.append(entry)
    return kept


def field_of(own: Properties) -> Field:
    """The field that an entry states, but for the answer that it depends on."""
    if own.type == "list":
        field = _list(own)
    elif own.type == "boolean":
        field = _boolean(own)
    elif own.levels is not None and own.type not in TIME_TYPES:
        field = _levelled(own, own.levels)
    elif own.type in (*NUMBER_TYPES, *TIME_TYPES):
        field = _ranged(own)
    else:
        raise _lacking(own, "its levels", line(type="string", categories=["a", "b"]))
    can_be_blank = own.missing_values and field.kind != "list" and not field.is_tick_box
    return structs.replace(
        field,
        blank=bool(can_be_blank and not own.constraints.required),
        is_declared=True,
        is_weight=field.kind in ("number", "count", "amount") and is_named_as_weights(field.name),
    )


def spelling_of(own: Properties) -> Spelling:
    """How an entry's cells are written, but for the words of a boolean."""
    codes = [*labelled(own.missing_values)]
    # Among numbers and dates, None is one of the usual markers, unless it stands for 0.
    is_none_usual = own.type not in ("any", "string", "list") and own.bare_number
    is_usual = is_missing if is_none_usual else is_missing_text
    missing = tuple(code for code in codes if not is_usual(code))
    gap = "" if "" in codes or not codes else codes[0]
    if own.type in NUMBER_TYPES:
        return Spelling(
            missing,
            gap,
            decimal_mark="," if own.group_char == "." else own.decimal_char,
            group_mark=own.group_char,
            is_bare=own.bare_number,
        )
    if own.type == "list":
        return Spelling(missing, gap, delimiter=own.delimiter or ",")
    return Spelling(missing, gap, format=format_of(own))


def format_of(own: Properties) -> str:
    """The format in which an entry's dates or times are written. "" stands for ours."""
    if own.stated_format or (own.format == "any" and own.type == "datetime"):
        return own.stated_format
    bounds = own.constraints.minimum, own.constraints.maximum
    is_zoned = own.type == "datetime" and any(str(each).endswith("Z") for each in bounds)
    return _DEFAULT_FORMATS.get(own.type, "") + ("Z" if is_zoned else "")


def bounds_of(own: Properties, is_final: bool = False) -> tuple[float | None, float | None]:
    """The least and greatest cell that an entry allows, as far as it says.

    A guess ends at -99 until that is declared missing. Such an end is open, for public rows to
    settle. If none will, and so the entry `is_final`, the range ends just within it.
    """
    limits = own.constraints
    low, high, above, below = (
        None if bound is None else _bound(own, bound)
        for bound in (
            limits.minimum,
            limits.maximum,
            limits.exclusive_minimum,
            limits.exclusive_maximum,
        )
    )
    codes = {number(code) for code in labelled(own.missing_values) if own.type not in TIME_TYPES}
    if low in codes - {None}:
        low, above = None, low if is_final else above
    if high in codes - {None}:
        high, below = None, high if is_final else below
    step = 1.0
    if own.type in ("number", "any"):
        ends = [each for each in (low, high, above, below) if each is not None]
        step = 10.0 ** -_decimals(max(ends, default=0) - min(ends, default=0))
    if above is not None and (low is None or low <= above):
        low = round(above + step, 100)
    if below is not None and (high is None or high >= below):
        high = round(below - step, 100)
    return low, high


def _bound(own: Properties, bound: Scalar) -> float:
    text, found = as_text(bound), None
    if own.type in TIME_TYPES:
        found = TimePattern(format_of(own) or "%Y-%m-%d").read(text)
        if found is None:
            is_iso = text[:4].isdigit()
            found = duration(text) if own.type == "time" else moment(text, True) if is_iso else None
        if found is not None:
            found = found // SECONDS.get(TIME_KINDS.get(own.type, ""), 1)
    else:
        found = number(text, own.decimal_char if isinstance(bound, str) else ".")
    if found is None or not abs(found) <= MAX_MAGNITUDE:
        raise ValueError(
            f"Expected each end of the range of {own.name!r} to be a cell of its type, {own.type}, "
            f"and of size at most {MAX_MAGNITUDE:g}; got {bound!r:.80}."
        )
    return found


def _decimals(spread: float) -> int:
    return min(100, max(0, _DIGITS - math.floor(math.log10(spread or 1))))


def _ranged(own: Properties) -> Field:
    name, spelling, (low, high) = own.name.strip(), spelling_of(own), bounds_of(own, True)
    if own.type == "time":
        low, high = low or 0.0, DAY - 1.0 if high is None else high
    if low is None or high is None:
        raise _lacking(own, "its range", line(constraints=_example_range(own)))
    if own.type in TIME_TYPES:
        kind = TIME_KINDS.get(own.type, "number")
        day_first = TimePattern(spelling.format).day_first if spelling.format else None
        return Field(name, kind, low, high, 0, (), day_first, False, spelling=spelling)
    if own.type == "number" and own.number_kind != "count":
        decimals = max(_decimals(abs(high - low)), decimal_places(np.array([low, high])))
        kind = own.number_kind or "number"
        return Field(name, kind, low, high, decimals, (), None, False, spelling=spelling)
    low, high = float(math.ceil(low)), float(math.floor(high))
    if 0 < high - low < FEW_LEVELS and not own.number_kind:
        codes = set(map(number, spelling.missing))
        if levels := tuple(each for each in np.arange(low, high + 1).tolist() if each not in codes):
            ends = levels[0], levels[-1]
            return Field(name, "ordered", *ends, 0, levels, None, False, spelling=spelling)
    kind = own.number_kind or ("count" if low >= 0 else "number")
    return Field(name, kind, low, high, 0, (), None, False, spelling=spelling)


def _example_range(own: Properties) -> dict[str, Scalar]:
    if own.type in NUMBER_TYPES:
        return {"minimum": 0, "maximum": 100}
    pattern = TimePattern(format_of(own) or "%Y-%m-%d")
    return {"minimum": pattern.write(946_684_800), "maximum": pattern.write(1_893_456_000)}


def _levelled(own: Properties, levels: dict[str, str]) -> Field:
    name, spelling, is_number = own.name.strip(), spelling_of(own), own.type in NUMBER_TYPES
    if is_number:
        low, high = bounds_of(own)
        numbers = {_bound(own, text): label for text, label in levels.items()}
        levels = {
            number_text(each): label
            for each, label in numbers.items()
            if (low is None or low <= each) and (high is None or each <= high)
        }
    _check_levels(own, levels)
    stated = (own.categories_ordered, own.enum_ordered, is_number and not own.categories)
    kind = "ordered" if next(each for each in stated if each is not None) else "category"
    texts = [*levels]
    if is_number or all(_is_written_as_number(text) for text in texts):
        ascending = sorted(texts, key=float)
        if kind == "category" or texts == ascending or not own.categories:
            cells = tuple(map(float, ascending))
            labels = _labels({text: levels[text] for text in ascending})
            decimals = decimal_places(np.array(cells))
            return Field(
                name, kind, cells[0], cells[-1], decimals, cells, None, False, labels, spelling
            )
    are_counts = all(text.isdigit() or text.casefold() == "none" for text in texts[:-1])
    if len(texts) > 1 and are_counts and end_code(TOP_CODE, texts[-1]) is not None:
        spelling = structs.replace(spelling, is_bare=False)
    last = len(texts) - 1.0
    return Field(name, kind, 0.0, last, 0, tuple(texts), None, False, _labels(levels), spelling)


def _is_written_as_number(text: str) -> bool:
    return bool(PLAIN_NUMBER.fullmatch(text)) and number_text(float(text)) == text


def _check_levels(own: Properties, levels: dict[str, str]) -> None:
    if not levels:
        raise ValueError(f"Expected {own.name!r} to have a level that is no missing value.")
    longest = max(map(len, levels))
    check_limit(f"Column {own.name!r}", longest, MAX_LABEL_LENGTH, "characters", "Leave it out.")


def _labels(levels: dict[str, str]) -> tuple[str, ...]:
    """A distinct label for each level, or none at all. A level without one stands for itself."""
    labels = [
        " ".join(label.split())[: MAX_LABEL_LENGTH - 30] or text for text, label in levels.items()
    ]
    if labels == [*levels]:
        return ()
    pairs = zip(levels, labels, strict=True)
    return tuple(f"{each} ({text:.25})" if labels.count(each) > 1 else each for text, each in pairs)


def _boolean(own: Properties) -> Field:
    defaults = ["False", "false", "FALSE", "0"], ["True", "true", "TRUE", "1"]
    falses, trues = (
        tuple(dict.fromkeys(map(as_text, given or default)))
        for given, default in zip((own.false_values, own.true_values), defaults, strict=True)
    )
    if "" in trues:
        raise ValueError(f"Expected the true values of {own.name!r} not to be empty.")
    if own.true_values and own.false_values == []:
        falses = ("",)
    spelling = spelling_of(own)
    if (falses, trues) == (("0",), ("1",)):
        return Field(
            own.name.strip(), "boolean", 0.0, 1.0, 0, (0.0, 1.0), None, False, (), spelling
        )
    pairs = zip((falses, trues), _USUAL_WORDS, strict=True)
    if not all(word.casefold() in usual for words, usual in pairs for word in words):
        spelling = structs.replace(spelling, true_values=trues, false_values=falses)
    levels = (falses[0], trues[0]) if falses[0] else ("False", "True")
    return Field(own.name.strip(), "boolean", 0.0, 1.0, 0, levels, None, False, (), spelling)


def _list(own: Properties) -> Field:
    if (options := own.levels) is None:
        raise _lacking(own, "its options", line(options=["a", "b"]))
    _check_levels(own, options)
    limits = own.constraints
    least = max(limits.min_length or 0, 1 if limits.required else 0)
    most = len(options) if limits.max_length is None else min(limits.max_length, len(options))
    if least > most:
        raise ValueError(f"Expected {own.name!r} to allow an answer; it needs {least} options.")
    cells = float(least), float(most), 0, tuple(options), None, False
    return Field(own.name.strip(), "list", *cells, _labels(options), spelling_of(own))


def _condition(name: str, asked_if: AskedIf, parent: Field) -> Condition:
    is_numeric = parent.kind != "list" and parent.features[0].is_numeric
    if asked_if.minimum is not None or asked_if.maximum is not None:
        if asked_if.values or not is_numeric:
            raise ValueError(
                f"Expected the askedIf of {name!r} to have values, or else a range where "
                f"{parent.name!r} is a number."
            )
        return Condition(parent.name, (), asked_if.minimum, asked_if.maximum)
    codes = range(len(parent.levels)) if parent.kind == "list" else parent.features[0].codes
    cells = {text: float(code) for text, code in zip(parent.meanings, codes, strict=True)}
    if parent.kind == "boolean":
        cells |= {"False": 0.0, "True": 1.0} | dict.fromkeys(parent.spelling.true_values, 1.0)
    cells |= {text: float(code) for text, code in zip(parent.texts, codes, strict=True)}
    texts = [as_text(value) for value in asked_if.values]
    if is_numeric and not parent.levels:
        cells = {text: float(text) for text in texts if PLAIN_NUMBER.fullmatch(text)}
    if not texts or not set(texts) <= set(cells):
        raise ValueError(
            f"Expected the askedIf of {name!r} to have values that {parent.name!r} can hold, such "
            f"as {listed(parent.texts or [parent.low], 5)}; got {asked_if.values!r:.80}."
        )
    return Condition(parent.name, tuple(sorted({cells[text] for text in texts})))


def _lacking(own: Properties, what: str, example: str) -> ValueError:
    return ValueError(
        f"Expected the schema to give {own.name!r} {what}, since no release can go beyond. Add to "
        f"its field a line such as {example}, or remove the field."
    )
