"""Dates and times in a stated format, such as %d/%m/%Y.

A format may come from a stranger, so it never reaches `strptime` or `strftime`. Their directives
vary with the platform and the locale, and every device must write the same text. Here each
directive stands at most once and matches a bounded text, so no format makes a match slow.
"""

import calendar
import contextlib
import re
from datetime import UTC, datetime, timedelta

import numpy as np
from numpy.typing import NDArray

MAX_FORMAT_LENGTH = 50

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MONTHS = (
    *("January", "February", "March", "April", "May", "June", "July", "August"),
    *("September", "October", "November", "December"),
)
_DAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
_MONTH_NUMBERS = {name[:3].lower(): number for number, name in enumerate(_MONTHS, 1)}
_TEXTS = {
    "Y": r"\d{4}",
    "y": r"\d\d",
    **dict.fromkeys("mdHIMS", r"\d\d?"),
    **dict.fromkeys("bBaA", "[a-z]{3,9}"),
    "f": r"\d{1,9}",
    "p": "[ap]m",
    "z": r"z|[-+]\d\d:?\d\d",
    "Z": "utc|gmt",
}
# From the coarsest unit to the finest: NumPy's name for it, and the directives that write it.
_UNITS = (("Y", "Yy"), ("M", "mbB"), ("D", "d"), ("h", "HI"), ("m", "M"), ("s", "S"))
_PIECE = re.compile(r"%[-#]?.?|[^%]+", re.DOTALL)


class TimePattern:
    """Reads and writes moments, as seconds from 1970 in UTC. A time of day lies on the first day.

    Attributes:
        has_date: Whether it writes a year, and not only a time of day.
        has_century: Whether that year has four digits.
        day_first: Whether it starts with the day (True) or the month (False), or neither.
    """

    def __init__(self, text: str) -> None:
        if len(text) > MAX_FORMAT_LENGTH or not text.isprintable() or text != text.strip():
            raise ValueError(
                f"Expected a format of up to {MAX_FORMAT_LENGTH} printable characters, without "
                f"spaces around it; got {text!r:.80}."
            )
        self._pieces = _PIECE.findall(text)
        letters = [piece[-1] for piece in self._pieces if _is_directive(piece)]
        written = [sum(each in own for each in letters) for _, own in _UNITS]
        self.has_date, self.has_century = bool(written[0]), "Y" in letters
        is_gapless = re.fullmatch("1+0*|0001+0*", "".join(map(str, written)))
        is_known = set(letters) <= set(_TEXTS) and len(set(letters)) == len(letters)
        if not is_known or not is_gapless or ("I" in letters) != ("p" in letters):
            raise ValueError(
                "Expected a format that gives each unit once, from the year or the hour down, out "
                f"of {' '.join('%' + each for each in _TEXTS)}; got {text!r}."
            )
        self._unit = [unit for (unit, _), count in zip(_UNITS, written, strict=True) if count][-1]
        first = next((each for each in letters if each in "Ymd"), "Y")
        self.day_first = None if first == "Y" or not {"m", "d"} <= set(letters) else first == "d"
        self._regex = re.compile("".join(map(_as_regex, self._pieces)), re.IGNORECASE | re.ASCII)

    def read(self, cell: str) -> float | None:
        """The seconds that a cell stands for, or None if it is not in this format."""
        if found := self._regex.fullmatch(cell):
            with contextlib.suppress(ValueError, KeyError):  # There is no such day.
                return _seconds(found.groupdict())
        return None

    def write(self, seconds: float) -> str:
        """The text of a moment."""
        when = _EPOCH + timedelta(seconds=seconds)
        return "".join(_written(piece, when) for piece in self._pieces)

    def floored(self, seconds: NDArray) -> NDArray:
        """Each moment without the part that this format does not write. NaN stays."""
        is_known = np.isfinite(seconds)
        moments = np.floor(np.where(is_known, seconds, 0)).astype(np.int64).astype("datetime64[s]")
        floors = moments.astype(f"datetime64[{self._unit}]").astype("datetime64[s]")
        return np.where(is_known, floors.astype(np.int64), seconds)


def _is_directive(piece: str) -> bool:
    return piece.startswith("%") and piece != "%%"


def _as_regex(piece: str) -> str:
    if _is_directive(piece):
        return f"(?P<{piece[-1]}>{_TEXTS[piece[-1]]})"
    return re.escape(piece.replace("%%", "%"))


def _seconds(parts: dict[str, str]) -> float:
    year = int(parts.get("Y", 1970))
    if "y" in parts:
        year = int(parts["y"]) + (2000 if int(parts["y"]) < 69 else 1900)  # as POSIX has it
    name = parts.get("b") or parts.get("B")
    month = _MONTH_NUMBERS[name[:3].lower()] if name else int(parts.get("m", 1))
    hour = int(parts.get("H", 0))
    if "I" in parts:
        hour = int(parts["I"]) % 12 + (12 if parts["p"].lower() == "pm" else 0)
    clock = hour, int(parts.get("M", 0)), int(parts.get("S", 0))
    seconds = calendar.timegm(datetime(year, month, int(parts.get("d", 1)), *clock).timetuple())
    if len(zone := parts.get("z", "")) > 1:
        offset = 3600 * int(zone[1:3]) + 60 * int(zone[-2:])
        seconds += offset if zone[0] == "-" else -offset
    return float(seconds)


def _written(piece: str, when: datetime) -> str:
    if not _is_directive(piece):
        return piece.replace("%%", "%")
    numbers = {
        "m": when.month,
        "d": when.day,
        "H": when.hour,
        "I": (when.hour - 1) % 12 + 1,
        "M": when.minute,
        "S": when.second,
    }
    if piece[-1] in numbers:  # %-d and %#d have no leading zero.
        return str(numbers[piece[-1]]).zfill(2 if len(piece) == 2 else 1)
    month, day = _MONTHS[when.month - 1], _DAYS[when.weekday()]
    return {
        "Y": f"{when.year:04}",
        "y": f"{when.year % 100:02}",
        "b": month[:3],
        "B": month,
        "a": day[:3],
        "A": day,
        "f": "000000",
        "p": "AM" if when.hour < 12 else "PM",
        "z": "+0000",
        "Z": "UTC",
    }[piece[-1]]
