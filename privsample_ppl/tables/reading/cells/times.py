"""From one cell to seconds: a date since 1970, a duration, or a time of day since midnight."""

import re
from datetime import UTC, datetime, timedelta

from privsample_ppl.tables.reading.cells.zones import split_zone, zone_named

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
    r"(?:st|nd|rd|th)?[-/., 月] ?(\d{1,4})日?(?:(?:,? +|t)(?:at )?(.+))?",
    re.IGNORECASE,
)
# Unix and Java write the year last: Fri Mar 1 10:00:00 EST 2024.
_YEAR_LAST = re.compile(rf"({_WEEKDAY}[a-z]{{3}}) +(\d\d?) (\d\d:.+) (\d{{4}})", re.IGNORECASE)
_MAX_MOMENT = 200  # characters
_SERIAL = re.compile(r"[0-9]{5}(?:[.,][0-9]+)?")
_SERIAL_OF_1970, _SERIAL_OF_2100 = 25_569, 73_051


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
    """The seconds from 1970 to a date or timestamp. One with an offset or a zone is taken to UTC.

    `day_first` says whether 01/02/2024 is in February.
    """
    try:
        when = datetime.fromisoformat(cell)
        return when.replace(tzinfo=when.tzinfo or UTC).timestamp()
    except ValueError:
        pass
    local, name = _local_and_zone(cell)
    zone, when_there = zone_named(name) if name else UTC, _local_time(local, day_first)
    if zone is None or when_there is None:
        return None
    return when_there.replace(tzinfo=when_there.tzinfo or zone).timestamp()


def unclear_zone(cell: str) -> bool:
    """Whether a cell is a timestamp, but in a zone that its name does not settle."""
    local, name = _local_and_zone(cell)
    if not name or zone_named(name) is not None:
        return False
    return any(_local_time(local, day_first) for day_first in (True, False))


def serial(cell: str) -> float | None:
    """The seconds from 1970 to a spreadsheet's count of days, such as 45322.5.

    Only those from 1927 to 2099 count. Others are more likely years, or codes such as 99999.
    """
    if not _SERIAL.fullmatch(cell):
        return None
    days = float(cell.replace(",", "."))
    is_plausible = 10_000 <= days < _SERIAL_OF_2100
    return float(round((days - _SERIAL_OF_1970) * 86_400)) if is_plausible else None


def _local_and_zone(cell: str) -> tuple[str, str]:
    if len(cell) > _MAX_MOMENT:  # The patterns are slow on long cells.
        return "", ""
    if parts := _YEAR_LAST.fullmatch(cell):
        cell = parts.expand(r"\1 \2 \4 \3")
    return split_zone(cell)


def _local_time(cell: str, day_first: bool) -> datetime | None:
    """The date and the time on the clock, in a cell without the name of a zone."""
    try:
        return datetime.fromisoformat(cell)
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
        return datetime(*date) + timedelta(seconds=seconds)
    except (ValueError, OverflowError):
        return None


def readings(cell: str) -> tuple[float | None, float | None]:
    """A cell's `moment` with the day first, and with the month first."""
    day_first = moment(cell, True)
    if cell[:4].isdigit():
        return day_first, day_first
    # Where dates are written with points, the day comes first.
    is_dotted = day_first is not None and "." in cell[:3]
    return day_first, day_first if is_dotted else moment(cell, False)
