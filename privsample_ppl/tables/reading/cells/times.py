"""From one cell to seconds: a date since 1970, a duration, or a time of day since midnight."""

import re
from datetime import UTC, datetime

_MONTHS = "january february march april may june july august september october november december"
_MONTH = {name[:size]: at for at, name in enumerate(_MONTHS.split(), 1) for size in (3, 4, 9)}
_CLOCK = re.compile(
    r"(?:(-?\d+) days?,? \+?|(-))?(\d{1,9}):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?"
    r"\s*(?:([ap])\.?m\.?)?",
    re.IGNORECASE,
)
_PART = r"(?:(\d+(?:\.\d+)?)\s*(?:{})\s*)?"
_ISO_SPAN = re.compile(rf"P{_PART.format('D')}(?:T{''.join(map(_PART.format, 'HMS'))})?")
_SPAN = re.compile(
    "".join(map(_PART.format, ("d|days?", "h|hrs?|hours?", "m|mins?|minutes?", "s|secs?|seconds?")))
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_DATE = re.compile(
    rf"{_WEEKDAY}(\d{{1,4}}|[a-z]{{3,9}})(?:st|nd|rd|th)?([-/. 年]) ?(\d{{1,2}}|[a-z]{{3,9}})"
    r"(?:st|nd|rd|th)?[-/., 月] ?(\d{1,4})日?(?:(?:,? +|t)(.+?)(?: ?(?:z|utc|gmt))?)?",
    re.IGNORECASE,
)


def duration(cell: str) -> float | None:
    """The seconds in 1:30:00, 1:30 (an hour and a half), 1:30 PM, 1h 30min or PT1H30M."""
    if clock := _CLOCK.fullmatch(cell):
        days, minus, hours, minutes, seconds, half = clock.groups("")
        if half and not 1 <= int(hours) <= 12:
            return None
        hour = int(hours) % 12 + 12 * (half in "pP") if half else int(hours)
        total = 3600 * hour + 60 * int(minutes) + float(seconds.replace(",", ".") or 0)
        return 86_400 * float(days or 0) + (-total if minus else total)
    span = _ISO_SPAN.fullmatch(cell) or _SPAN.fullmatch(cell)
    # A lone 5m, 5s or 5d is as likely a length, a decade or a class.
    if not span or not any(span.groups()) or re.fullmatch(r"[\d.]+\s*[dms]", cell):
        return None
    units = (86_400, 3600, 60, 1)
    return sum(unit * float(part) for unit, part in zip(units, span.groups("0"), strict=True))


def moment(cell: str, day_first: bool) -> float | None:
    """The seconds from 1970 to a date or timestamp. One with an offset is taken to UTC.

    `day_first` says whether 01/02/2024 is in February.
    """
    try:
        when = datetime.fromisoformat(cell.removesuffix(" UTC"))
        return when.replace(tzinfo=when.tzinfo or UTC).timestamp()
    except ValueError:
        pass
    if not (parts := _DATE.fullmatch(cell)):
        return None
    first, _, second, third, clock = parts.groups("")
    if first.isdigit() and len(first) == 4:
        year, month, day = first, second, third
    elif not second.isdigit() or (day_first and first.isdigit()):
        day, month, year = first, second, third
    else:
        month, day, year = first, second, third
    seconds = duration(clock) if _CLOCK.fullmatch(clock) else None if clock else 0.0
    if seconds is None or not 0 <= seconds < 86_400 or len(year) not in (2, 4):
        return None
    century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900  # as POSIX has it
    try:
        date = century + int(year), int(_MONTH.get(month.lower(), month)), int(day)
        return datetime(*date, tzinfo=UTC).timestamp() + seconds
    except ValueError:
        return None


def readings(cell: str) -> tuple[float | None, float | None]:
    """A cell's `moment` with the day first, and with the month first."""
    day_first = moment(cell, True)
    if cell[:4].isdigit():
        return day_first, day_first
    # Where dates are written with points, the day comes first.
    is_dotted = day_first is not None and "." in cell[:3]
    return day_first, day_first if is_dotted else moment(cell, False)
