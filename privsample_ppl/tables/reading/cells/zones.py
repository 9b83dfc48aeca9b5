"""The time zone at the end of a timestamp: an offset, an abbreviation or a place."""

import functools
import re
import zoneinfo
from datetime import timedelta, timezone, tzinfo

# Hours ahead of UTC. Those that are in wide use for two zones are left out: CST, IST, BST, AST and
# GST, for example. The North American ones mean what they do in the dates of e-mails (RFC 5322).
_ABBREVIATIONS = {
    "Z": 0, "UT": 0, "UTC": 0, "GMT": 0,
    "EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7,
    "AKST": -9, "AKDT": -8, "HST": -10, "ADT": -3, "NST": -3.5, "NDT": -2.5, "BRT": -3,
    "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3, "MSK": 3,
    "WAT": 1, "CAT": 2, "SAST": 2, "EAT": 3,
    "PKT": 5, "WIB": 7, "WITA": 8, "WIT": 9, "HKT": 8, "SGT": 8, "JST": 9, "KST": 9,
    "AWST": 8, "ACST": 9.5, "ACDT": 10.5, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13,
}  # fmt: skip
_OFFSET = re.compile(r"(?:UTC|GMT)? ?([-+−])([01]?\d)(?::?([0-5]\d))?")
# JavaScript and Java repeat an offset as a name in brackets.
_OFFSET_AND_REMARK = re.compile(r"(.*[-+]\d\d:?\d\d) ?(?:\(.*\)|\[.*\]|[A-Z]{3,5})")
_AFTER_THE_CLOCK = re.compile(
    r"(.*?\d:\d\d(?::\d\d(?:[.,]\d+)?)?(?:\s?[ap]\.?m\b\.?)?+)\s*+"
    r"(?:[(\[]?([-+−a-z][-+−\w/: ]*)[)\]]?)?",
    re.IGNORECASE,
)


def split_zone(cell: str) -> tuple[str, str]:
    """A timestamp up to its time of day, and the zone that follows, or ""."""
    if remarked := _OFFSET_AND_REMARK.fullmatch(cell):
        cell = remarked[1]
    if parts := _AFTER_THE_CLOCK.fullmatch(cell):
        return parts[1], parts[2] or ""
    return cell.removesuffix(" UTC"), ""


def zone_named(name: str) -> tzinfo | None:
    """The zone of a name such as +01:00, GMT-5, CEST or Europe/Paris. None if it is in doubt."""
    if name.upper() in _ABBREVIATIONS:
        return timezone(timedelta(hours=_ABBREVIATIONS[name.upper()]))
    if offset := _OFFSET.fullmatch(name.upper()):
        sign, hours, minutes = offset.groups("0")
        size = timedelta(hours=int(hours), minutes=int(minutes))
        return timezone(size if sign == "+" else -size)
    # The library opens a file of that name, so a cell only ever picks from the known ones.
    place = _places().get(name.lower().replace(" ", "_")) if "/" in name else None
    return zoneinfo.ZoneInfo(place) if place else None


@functools.cache
def _places() -> dict[str, str]:
    return {name.lower(): name for name in zoneinfo.available_timezones()}
