"""Guessing how a public column is written: what must be known before its cells are parsed."""

import itertools
import re
from collections import Counter
from dataclasses import dataclass, field

from privsample_ppl.tables.model.columns.features import MAX_LEVELS
from privsample_ppl.tables.model.columns.fields import MAX_SPELLINGS
from privsample_ppl.tables.model.columns.rewriting import BOTTOM_CODE, TOP_CODE, as_texts, end_code
from privsample_ppl.tables.model.columns.weights import words
from privsample_ppl.tables.reading import Options
from privsample_ppl.tables.reading.cells.numbers import is_number, number
from privsample_ppl.tables.reading.cells.text import is_missing_text, tidy
from privsample_ppl.tables.reading.cells.times import readings, serial
from privsample_ppl.tables.reading.sheet import Sheet, SheetColumn
from privsample_ppl.tables.schema.lists import guess_list
from privsample_ppl.tables.schema.properties import NUMBER_TYPES, Entry, line
from privsample_ppl.tables.schema.standard import FEW_LEVELS
from privsample_ppl.tables.values.labels import label_key
from privsample_ppl.tables.values.patterns import TimePattern

_MAX_DISTINCT = 20_000  # cells that are looked at. Any convention shows well before that.
_MAX_WORDS = 8  # for no answer, in one column of numbers
_TICKS = {"1", "x", "y", "yes", "true", "on", "checked", "selected", "ticked", "✓", "✔", "☑"}
_NO_ANSWER = re.compile(
    r"(i)?(don'?t|donot|can'?t|cannot)(know|say|remember|recall)|dk|dk/?(na|ref(used)?)|unknown|"
    r"(not|un)sure|refus(ed|al)|declined?(to(answer|say|state))?|(prefer|rather)not(to)?(say|answer)|"
    r"no(answer|response|reply|opinion)|not(applicable|answered|asked|stated|known)|missing|skipped"
)
_DATE_WORDS = {"date", "datetime", "timestamp", "dob", "datum", "fecha"}
_NO_DATE = re.compile(r"0+|-?9+|-\d")
_COMPACT_FORMATS = {
    6: ("%Y%m",),
    8: ("%Y%m%d", "%d%m%Y", "%m%d%Y"),
    12: ("%Y%m%d%H%M",),
    14: ("%Y%m%d%H%M%S",),
}
_LIKELY_SECONDS = -2_208_988_800, 4_102_444_800  # the years 1900 to 2099


@dataclass
class Guess:
    """Properties to add to an entry, and a warning for each that the cells leave in doubt."""

    properties: Entry = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)


def count_cells(sheet: Sheet, index: int) -> Counter[str]:
    """How often each tidy cell stands in a column, as far as its first distinct cells go."""
    raw, counts = Counter[str](), Counter[str]()
    for _, cells in sheet.blocks(index):
        raw.update(as_texts(cells))
        if len(raw) > _MAX_DISTINCT:
            break
    for cell, count in raw.items():
        counts[tidy(cell)] += count
    return counts


def conventions(entry: Entry, column: SheetColumn, counts: Counter[str], options: Options) -> Guess:
    """How a column is written. Where the entry has a type, only what goes with that type."""
    name, stated = entry["name"], entry.get("type", "any")
    markers = sorted(each for each in counts if is_missing_text(each) and each not in options.kept)
    answers = Counter({cell: count for cell, count in counts.items() if cell not in markers})
    guess = None
    if stated == "any" and column.categories is None and answers:
        guess = (
            _labelled_codes(column, answers)
            or _tick_box(column, answers, markers)
            or _compact_dates(name, answers, options)
            or _serial_dates(name, answers)
            or _several_answers(name, answers, options)
        )
    elif stated == "string":
        guess = _labelled_codes(column, answers, is_certain=True)
    if guess is None and stated in ("any", *NUMBER_TYPES) and column.categories is None:
        guess = _words_among_numbers(name, answers, may_be_levels=stated == "any")
    guess = guess or Guess()
    if "falseValues" not in guess.properties:
        codes = [*markers, *guess.properties.pop("missingValues", ())]
        guess.properties |= _missing_values(codes, column)
    if column.codebook.question:
        guess.properties["title"] = column.codebook.question
    return guess


def _missing_values(codes: list[str], column: SheetColumn) -> Entry:
    labels = (dict.fromkeys(["", *codes], "") | dict(column.codebook.missing)).items()
    pairs = list(labels)[:MAX_SPELLINGS]
    named = [label for _, label in pairs if label]
    if named and len(set(named)) == len(named):  # The standard wants each label once.
        values = [{"value": code} | ({"label": label} if label else {}) for code, label in pairs]
        return {"missingValues": values}
    return {"missingValues": [code for code, _ in pairs]} if len(pairs) > 1 else {}


def _labelled_codes(
    column: SheetColumn, answers: Counter[str], is_certain: bool = False
) -> Guess | None:
    """Codes whose labels the file holds. A few labels on a scale's ends leave it a number."""
    labels, measure = column.codebook.labels, column.codebook.measure
    num_labelled = sum(cell in labels for cell in answers)
    is_mostly = 2 * num_labelled > len(answers) and measure != "scale"
    if not labels or not (is_certain or is_mostly or num_labelled == len(answers)):
        return None
    codes = list(dict.fromkeys([*labels, *answers]))
    if len(codes) > MAX_LEVELS:
        return None
    are_whole = all(re.fullmatch(r"0|-?[1-9]\d{0,14}", code) for code in codes)
    categories = [
        {"value": int(code) if are_whole else code}
        | ({"label": labels[code]} if code in labels else {})
        for code in (sorted(codes, key=int) if are_whole else codes)
    ]
    found = {"type": "integer" if are_whole else "string", "categories": categories}
    return Guess(found | ({"categoriesOrdered": measure == "ordinal"} if measure else {}))


def _tick_box(column: SheetColumn, answers: Counter[str], markers: list[str]) -> Guess | None:
    """One mark, or the option's own name, and else nothing."""
    keys = set(map(label_key, list(answers)[:10]))
    if len(keys) > 1 or not markers:
        return None
    (key,) = keys
    if key not in _TICKS and key not in map(label_key, (*column.spellings, *column.short_names)):
        return None
    ticks, empty = (
        [cell for cell, _ in answers.most_common(10)],
        list(dict.fromkeys(["", *markers])),
    )
    return Guess(
        {"type": "boolean", "trueValues": ticks, "falseValues": empty, "missingValues": []}
    )


def _compact_dates(name: str, answers: Counter[str], options: Options) -> Guess | None:
    """Dates that are written as one number, such as 20240131."""
    codes = sorted(cell for cell in answers if _NO_DATE.fullmatch(cell))
    cells = [cell for cell in answers if cell not in codes]
    is_named = bool({*_DATE_WORDS, "day", "month"} & set(words(name).split()))
    if len(cells) < (2 if is_named else 4) or not all(map(str.isdecimal, cells)):
        return None
    width = max(map(len, cells))
    formats = [each for each in _COMPACT_FORMATS.get(width, ()) if _all_fit(each, cells, width)]
    if len(formats) > 1 and formats[0] != "%Y%m%d" and options.day_first is not None:
        formats = [formats[not options.day_first]]
    # Round amounts and postal codes can pass for months. Many months, with every ending, cannot.
    if not formats or (width == 6 and not is_named and len({cell[4:] for cell in cells}) < 10):
        return None
    found = {"type": "date" if width <= 8 else "datetime", "format": formats[0]}
    if len(formats) > 1 and formats[0] != "%Y%m%d":
        doubt = f"{name!r} may hold dates, but is read as numbers. In a schema, say "
        return Guess({}, [f"{doubt}{line(**found)}, or {formats[1]}."])
    return Guess(found | {"missingValues": codes})


def _serial_dates(name: str, answers: Counter[str]) -> Guess | None:
    """A spreadsheet's counts of days, which a column's name or its other dates give away."""
    serials = [cell for cell in answers if serial(cell) is not None]
    others = answers.keys() - serials
    if not serials or any(cell.isdecimal() or readings(cell) == (None, None) for cell in others):
        return None
    if not others and not _DATE_WORDS & set(words(name).split()):
        return None
    has_clock = not all(map(str.isdecimal, serials)) or any(":" in cell for cell in others)
    doubt = (
        f"Read the numbers of {name!r} as a spreadsheet's dates. If they are not, say "
        f"{line(type='number')} in a schema."
    )
    return Guess({"type": "datetime" if has_clock else "date"}, [] if others else [doubt])


def _all_fit(text: str, cells: list[str], width: int) -> bool:
    pattern, (first, last) = TimePattern(text), _LIKELY_SECONDS
    for cell in cells:
        seconds = pattern.read(cell.zfill(width))
        if seconds is None or not first <= seconds < last:
            return False
        if pattern.write(seconds) != cell.zfill(width):  # A month of one digit would be read.
            return False
    return True


def _several_answers(name: str, answers: Counter[str], options: Options) -> Guess | None:
    if (found := guess_list(answers, options.decimal)) is None:
        return None
    guess = Guess({"type": "list", "delimiter": found.delimiter, "options": found.options})
    if found.may_be_decimals:
        guess.doubts.append(
            f"Read {name!r} as several answers to one question, so that 1,2 is 1 and 2. If it is "
            f"1.2, add --decimal , or say {line(type='number', decimalChar=',')} in a schema. To "
            f"agree, say {line(type='list')}."
        )
    return guess


def _words_among_numbers(name: str, answers: Counter[str], may_be_levels: bool) -> Guess | None:
    """None, a top code such as 3+, and words for no answer."""
    texts = sorted(cell for cell in answers if not _is_quickly_number(cell))
    texts = list(itertools.islice(itertools.filterfalse(is_number, texts), _MAX_WORDS + 1))
    if not 0 < len(texts) <= _MAX_WORDS:
        return None
    numbers = {number(cell) for cell in answers if cell not in texts}
    nones = [text for text in texts if label_key(text) == "none"]
    tops = [text for text in texts if end_code(TOP_CODE, text) is not None]
    bottoms = [text for text in texts if end_code(BOTTOM_CODE, text) is not None]
    others = [text for text in texts if text not in (*nones, *tops, *bottoms)]
    unknown = [text for text in others if not _NO_ANSWER.fullmatch(label_key(text))]
    num_known = answers.total() - sum(answers[text] for text in unknown)
    if len(numbers) < (3 if unknown else 1) or 2 * num_known <= answers.total():
        return None
    if any(answers[text] < 2 or re.search(r"\d", text) for text in unknown):
        return None  # It is more likely a slip, which is refused.
    guess = Guess({"missingValues": others})
    if unknown:
        guess.doubts.append(
            f"Read {', '.join(map(repr, unknown))} among the numbers of {name!r} as no answer. To "
            f"agree, say {line(missingValues=['', *others])} in a schema. Or else list all its "
            'levels under "categories".'
        )
    counts = sorted(int(each) for each in numbers if each is not None and each % 1 == 0 <= each)
    are_counts = len(counts) == len(numbers)
    is_none_zero = bool(nones) and are_counts and counts[0] > 0 and counts[0] <= 2
    if nones and not is_none_zero:
        guess.properties["missingValues"] += nones
        if are_counts:
            guess.doubts.append(
                f"Read {nones[0]!r} among the numbers of {name!r} as no answer. If it is 0, say "
                f"{line(type='integer', bareNumber=False, missingValues=[''])} in a schema."
            )
    top_code = max(tops, key=answers.__getitem__, default="")
    top = end_code(TOP_CODE, top_code) or 0
    is_short = are_counts and counts[-1] <= top < counts[0] + FEW_LEVELS and not bottoms
    if tops and is_short and may_be_levels:
        last = counts[-1] if re.match(r">(?!=)|over|more", top_code.casefold()) else int(top) - 1
        levels = [*nones[:is_none_zero], *map(str, range(counts[0], last + 1)), top_code]
        guess.properties |= {"type": "string", "categories": levels, "categoriesOrdered": True}
    elif tops or bottoms or is_none_zero:
        guess.properties["bareNumber"] = False
        if codes := [*bottoms, *tops]:
            guess.doubts.append(
                f"Read {', '.join(map(repr, codes))} in {name!r} as the number that it names, so "
                f"means leave out what lies beyond. To agree, say {line(bareNumber=False)} in a "
                "schema."
            )
    return guess


def _is_quickly_number(cell: str) -> bool:
    """Whether Python reads it as a number. That is ten times as fast as `is_number`."""
    try:
        float(cell.replace(",", "."))
    except ValueError:
        return False
    return True
