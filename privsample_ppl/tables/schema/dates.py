"""Guessing dates that look like numbers, and the codes for no answer among dates."""

import itertools
import re
from collections import Counter

from privsample_ppl.tables.model.columns.weights import words
from privsample_ppl.tables.reading import Options
from privsample_ppl.tables.reading.cells.times import readings, serial
from privsample_ppl.tables.schema.guess import NO_ANSWER, Guess
from privsample_ppl.tables.schema.properties import line
from privsample_ppl.tables.values.labels import label_key
from privsample_ppl.tables.values.patterns import TimePattern

# Databases and spreadsheets write their first or last day for none.
_END_OF_TIME = re.compile(
    r"(9999-12-31|0001-01-01|0000-00-00|1753-01-01|1899-12-3[01]|1900-01-01|"
    r"\d\d[./]\d\d[./]9999|0?1[./]0?1[./]1900)([ T].*)?"
)
_DATE_WORDS = {"date", "datetime", "timestamp", "dob", "datum", "fecha"}
_RECENT_SERIALS = "40179", "47484"  # the days of 2010 to 2029
_NO_DATE = re.compile(r"(0+|-?9+[78]?|-\d)(\.0)?")
_COMPACT_FORMATS = {
    6: ("%Y%m",),
    8: ("%Y%m%d", "%d%m%Y", "%m%d%Y"),
    12: ("%Y%m%d%H%M",),
    14: ("%Y%m%d%H%M%S",),
}
_LIKELY_SECONDS = -2_208_988_800, 4_102_444_800  # the years 1900 to 2099


def guess_dates(name: str, answers: Counter[str], options: Options) -> Guess | None:
    """What must be said of a column for its dates to be read, if it has any."""
    return (
        _compact_dates(name, answers, options)
        or _serial_dates(name, answers)
        or _codes_among_dates(name, answers)
    )


def _codes_among_dates(name: str, answers: Counter[str]) -> Guess | None:
    sample = [readings(cell) != (None, None) for cell in itertools.islice(answers, 50)]
    if 2 * sum(sample) <= len(sample):
        return None
    codes = [
        cell for cell in answers if _NO_DATE.fullmatch(cell) or NO_ANSWER.fullmatch(label_key(cell))
    ]
    ends = [cell for cell in answers if answers[cell] > 1 and _END_OF_TIME.fullmatch(cell)]
    if any(cell.isdecimal() for cell in answers.keys() - codes) or not (codes or ends):
        return None
    doubt = (
        f"Read {', '.join(ends)} in {name!r} as no answer. To agree, say "
        f"{line(missingValues=['', *codes, *ends])} in a schema. If not, say "
        f"{line(type='date')} alone."
    )
    return Guess({"missingValues": [*codes, *ends]}, [doubt] if ends else [])


def _compact_dates(name: str, answers: Counter[str], options: Options) -> Guess | None:
    """Dates that are written as one number, such as 20240131."""
    codes = sorted(cell for cell in answers if _NO_DATE.fullmatch(cell))
    cells = [cell.removesuffix(".0") for cell in answers if cell not in codes]
    is_named = bool({*_DATE_WORDS, "day", "month"} & set(words(name).split()))
    if len(cells) < (2 if is_named else 4) or not all(map(str.isdecimal, cells)):
        return None
    width = max(map(len, cells))
    formats = [each for each in _COMPACT_FORMATS.get(width, ()) if _all_fit(each, cells, width)]
    if len(formats) > 1 and formats[0] != "%Y%m%d" and options.day_first is not None:
        formats = [formats[not options.day_first]]
    if width == 6 and not formats and len(cells) >= 20 and _all_fit("%y%m%d", cells, width):
        doubt = f"{name!r} may hold dates, but is read as numbers. In a schema, say "
        return Guess(
            {}, [f"{doubt}{line(type='date', format='%y%m%d')} or {line(type='integer')}."]
        )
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
        first, last = _RECENT_SERIALS
        if len(serials) < 20 or not all(first <= cell < last for cell in serials):
            return None
        doubt = (
            f"{name!r} is read as numbers, but may hold a spreadsheet's dates. In a schema, say "
            f"{line(type='date')} or {line(type='number')}."
        )
        return Guess({}, [doubt])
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
