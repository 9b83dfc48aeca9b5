"""Guessing how a public column is written: what must be known before its cells are parsed."""

import itertools
import re
from collections import Counter

from privsample_ppl.tables.model.columns.features import MAX_LEVELS
from privsample_ppl.tables.model.columns.fields import CONTROL, MAX_SPELLINGS
from privsample_ppl.tables.model.columns.rewriting import BOTTOM_CODE, TOP_CODE, as_texts, end_code
from privsample_ppl.tables.reading import Options
from privsample_ppl.tables.reading.cells.numbers import is_number, number
from privsample_ppl.tables.reading.cells.text import is_missing_text, tidy
from privsample_ppl.tables.reading.sheet import Sheet, SheetColumn
from privsample_ppl.tables.schema.dates import guess_dates
from privsample_ppl.tables.schema.guess import NO_ANSWER, Guess
from privsample_ppl.tables.schema.lists import guess_list
from privsample_ppl.tables.schema.properties import NUMBER_TYPES, Entry, line
from privsample_ppl.tables.schema.standard import FEW_LEVELS
from privsample_ppl.tables.values.labels import label_key

_MAX_DISTINCT = 20_000  # cells that are looked at. Any convention shows well before that.
_MAX_WORDS = 8  # for no answer, in one column of numbers
_TICKS = {
    *("1", "x", "y", "yes", "true", "on", "checked", "selected", "ticked", "✓", "✔", "☑"),
    *("ja", "oui", "si", "sí", "sì", "sim", "tak", "да", "是", "はい"),
}
_CODE = "-0123456789:=.)"  # what may stand before a label, as in "99: Refused"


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
            or _tick_box(name, column, answers, markers)
            or guess_dates(name, answers, options)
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


def _tick_box(
    name: str, column: SheetColumn, answers: Counter[str], markers: list[str]
) -> Guess | None:
    """One mark, or the option's own name, and else nothing."""
    keys = set(map(label_key, list(answers)[:10]))
    if len(keys) > 1 or not markers:
        return None
    (key,) = keys
    is_sure = key in _TICKS or key in map(label_key, (*column.spellings, *column.short_names))
    # An option's number. Any other lone text is a level, whose share is right as it is.
    if not is_sure and not (re.fullmatch(r"[1-9]\d?", key) and answers.total() > 2):
        return None
    ticks = [cell for cell, _ in answers.most_common(10)]
    empty = list(dict.fromkeys(["", *markers]))
    guess = Guess(
        {"type": "boolean", "trueValues": ticks, "falseValues": empty, "missingValues": []}
    )
    if not is_sure:
        guess.doubts.append(
            f"Read {name!r} as a tick box, since it holds {key} or nothing. If it is a number, say "
            f"{line(type='integer')} in a schema."
        )
    return guess


def _several_answers(name: str, answers: Counter[str], options: Options) -> Guess | None:
    if (found := guess_list(answers, options.decimal)) is None:
        return None
    guess = Guess({"type": "list", "delimiter": found.delimiter, "options": found.options})
    if found.inseparable:
        guess.doubts.append(
            f"{', '.join(map(repr, found.inseparable))} in {name!r} always come together, and may "
            'be one option that holds the delimiter. Keep only one of them under "options" in a '
            "schema."
        )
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
    unknown = [text for text in others if not NO_ANSWER.fullmatch(label_key(text).lstrip(_CODE))]
    num_known = answers.total() - sum(answers[text] for text in unknown)
    if may_be_levels and numbers and (scale := _labelled_scale(name, answers, unknown, others)):
        return scale
    if len(numbers) < (3 if unknown else 1) or 2 * num_known <= answers.total():
        return None
    # These are more likely slips, which are refused by name.
    slips = [t for t in unknown if answers[t] < 2 or re.search(r"\d", t) or CONTROL.search(t)]
    others, unknown = ([text for text in own if text not in slips] for own in (others, unknown))
    if slips:
        return Guess({"missingValues": [*others, *nones], "bareNumber": not (tops or bottoms)})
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
        is_common = 7 * sum(answers[text] for text in nones) > answers.total()
        if are_counts or (is_common and all(each is None or each >= 0 for each in numbers)):
            kind = "integer" if are_counts else "number"
            guess.doubts.append(
                f"Read {nones[0]!r} among the numbers of {name!r} as no answer. If it is 0, say "
                f"{line(type=kind, bareNumber=False, missingValues=[''])} in a schema."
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


def _labelled_scale(
    name: str, answers: Counter[str], unknown: list[str], others: list[str]
) -> Guess | None:
    """A few numbers, of which some come with words, as in "1 - Bad", 2, 3 and "4 oder mehr"."""
    missing = [text for text in others if text not in unknown]
    starts = {cell: re.match(r"\d{1,2}(?![\d.,])", cell) for cell in answers if cell not in missing}
    ranks = {cell: int(start[0]) for cell, start in starts.items() if start}
    is_scale = len(set(ranks.values())) == len(starts) <= FEW_LEVELS
    if not unknown or not is_scale or any(answers[text] < 2 for text in unknown):
        return None
    found = {"categories": sorted(ranks, key=ranks.__getitem__), "categoriesOrdered": True}
    doubt = f"Read {name!r} as levels in this order. To agree, say {line(**found)} in a schema."
    return Guess({"type": "string", **found, "missingValues": missing}, [doubt])


def _is_quickly_number(cell: str) -> bool:
    """Whether Python reads it as a number. That is ten times as fast as `is_number`."""
    try:
        float(cell.replace(",", "."))
    except ValueError:
        return False
    return True
