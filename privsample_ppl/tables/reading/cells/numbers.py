"""From one cell to a number, as people, spreadsheets and accountants write it."""

import math
import re

from privsample_ppl.tables.reading.cells.text import Typed, is_missing
from privsample_ppl.tables.reading.cells.times import duration

OTHER_MARK = {".": ",", ",": "."}
_ASCII = str.maketrans("−－＋．％（）：０１２３４５６７８９", "--+.%():0123456789")
# 1.234 and 1,234 are each about one to some people and over a thousand to others.
EITHER_WAY = r"[^\S\n]*[-+−]?[1-9]\d{{0,2}}[{0}]\d{{3}}[^\S\n]*$"
AMBIGUOUS = {mark: re.compile("^" + EITHER_WAY.format(mark), re.M) for mark in OTHER_MARK}
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,'’\s])(?:\d{2,3}\1)*\d{3}(?:(?!\1)[.,]\d*)?")
_CURRENCY = r"[A-Z]{0,2}\$|[€£¥₹₩₽₺₪₫฿₦₱￥]|USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|kr\.?|zł|Kč"
_FORMATTED = re.compile(
    rf"([-+(]?)\s*({_CURRENCY})?\s*([-+(]?)\s*([.,]?\d[\d.,'’\s]*?|-)\s*(\)?)"
    rf"\s*(%|{_CURRENCY})?\s*([-)]?)"
)
_MAX_FORMATTED = 200  # characters
# The signs before and after a number, as accountants write them too.
_SIGNS = {"": 1, "+": 1, "-": -1, "()": -1}


def number(cell: str, decimal: str | None = None) -> float | None:
    """The plain number in a cell, NaN if it is missing, or None if it holds anything else."""
    if type(cell) is Typed:
        return float(cell)
    cell = cell.strip().translate(_ASCII)
    if is_missing(cell):
        return math.nan
    if grouped := _GROUPED.fullmatch(cell):
        mark = grouped[1]
        ambiguous = mark in AMBIGUOUS and AMBIGUOUS[mark].match(cell)
        if mark != decimal and (decimal or not ambiguous):
            cell = cell.replace(mark, "")
    if decimal and OTHER_MARK[decimal] in cell:
        return None
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return None


def formatted(cell: str, decimal: str | None = None) -> tuple[float, str, str] | None:
    """The value, unit and digits of a cell such as 45%, $1,200.50, (1.07) or 1:30:00."""
    cell = " ".join(cell.split()).translate(_ASCII)
    if len(cell) > _MAX_FORMATTED:  # The pattern is slow on long cells, and on runs of spaces.
        return None
    if (seconds := duration(cell)) is not None:
        return seconds, "seconds", ""
    if not (parts := _FORMATTED.fullmatch(cell)):
        return None
    first, before, second, digits, third, after, fourth = parts.groups("")
    sign, unit = _SIGNS.get(first + second + third + fourth), before + after
    # The accounting format writes no money as a dash.
    value = 0.0 if digits == "-" and unit not in ("", "%") else number(digits, decimal)
    if sign is None or value is None or (before and after):
        return None
    return sign * value / (100 if unit == "%" else 1), unit, digits


def is_number(cell: str) -> bool:
    """Whether a cell holds a number in any form."""
    return not is_missing(cell.strip()) and (number(cell) is not None or bool(formatted(cell)))
