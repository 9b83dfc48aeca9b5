"""A cell is text, whatever its source. This file makes that text, and knows a missing one."""

import datetime
import math
import numbers
import unicodedata
from decimal import Decimal

import numpy as np
from numpy.typing import NDArray

MAX_TIDIED = 2000  # characters. To sort a long run of accents takes quadratic time.
_MAX_DIGITS = 400  # more than any float has
_HUGE = 10**_MAX_DIGITS

# In lower case. "none" is a usual label, so it is missing only among numbers, dates and ids.
_MISSING = {
    "",
    "na",
    "n/a",
    "#n/a",
    "<na>",
    "null",
    "\\n",
    "nan",
    "nat",
    "?",
    ".",
    "-",
    "--",
    "–",
    "—",
}
_WORDS = {"Na", "Nan", "Nat"}


class Typed(str):
    """The text of a value that its source held as a number. No decimal mark applies to it."""

    __slots__ = ()


class Uncalculated(str):
    """A workbook's formula whose result was never stored."""

    __slots__ = ()


def as_cell(value: object) -> str:
    """A value of a workbook or a DataFrame as the text that a CSV file would hold."""
    if value is None or isinstance(value, str):
        return str(value or "")
    if isinstance(value, Decimal):
        return _decimal_as_text(value)
    if isinstance(value, np.ndarray):  # A list, as Arrow gives it. NumPy would write no commas.
        return str(value.tolist())
    if isinstance(value, bytes):
        return _binary_as_text(value)
    if isinstance(value, np.float32 | np.float16):
        value = widened(np.array([value]))[0]
    if isinstance(value, np.timedelta64):
        is_fixed = np.datetime_data(value.dtype)[0] not in ("Y", "M")  # Those vary in length.
        return as_duration(float(value / np.timedelta64(1, "s"))) if is_fixed else str(value)
    if isinstance(value, datetime.timedelta):
        return as_duration(value.total_seconds())
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        return str(value)
    if isinstance(value, numbers.Integral):
        whole = int(value)  # By default Python refuses to write one of thousands of digits.
        return Typed(whole) if abs(whole) < _HUGE else _decimal_as_text(Decimal(whole))
    try:
        return "" if math.isnan(value) else Typed(repr(float(value)).removesuffix(".0"))
    except OverflowError:  # a fraction that no float holds
        return Typed("inf")


def as_duration(seconds: float) -> str:
    """Seconds as hours, minutes and seconds, or "" if they are no finite number."""
    if not math.isfinite(seconds):
        return ""
    minutes, rest = divmod(round(abs(seconds), 6), 60)
    return f"{'-' * (seconds < 0)}{minutes // 60:.0f}:{minutes % 60:02.0f}:{rest:09.6f}"


def _decimal_as_text(value: Decimal) -> str:
    """All of its digits. Through a float, long ids would merge."""
    if not value.is_finite():
        return ""
    is_extreme = abs(value.adjusted()) > _MAX_DIGITS  # 1E+999999999 would fill the memory.
    return Typed(value if is_extreme else _without_trailing_zeros(f"{value:f}"))


def _without_trailing_zeros(digits: str) -> str:
    return digits.rstrip("0").rstrip(".") if "." in digits else digits


def _binary_as_text(value: bytes) -> str:
    """Arrow and Parquet often hold text as bytes. Other bytes are written as Python writes them."""
    text = value.decode(errors="surrogateescape")
    return text if text.isprintable() else repr(value)


def widened(values: NDArray) -> NDArray:
    """Numbers in float64. A float32 0.3 becomes the 0.3 that was meant, not 0.30000001192."""
    exact = values.astype(float)
    if values.dtype.kind != "f" or values.dtype.itemsize >= exact.dtype.itemsize:
        return exact
    result, digits = exact, np.finfo(values.dtype).precision
    with np.errstate(all="ignore"):
        exponents = np.floor(np.log10(np.abs(exact)))
        for decimals in (digits - exponents, digits - 1 - exponents):
            scale = 10 ** np.maximum(decimals, 0)
            rounded = np.rint(exact * scale) / scale
            result = np.where(rounded.astype(values.dtype) == values, rounded, result)
    return result


def tidy(cell: str) -> str:
    """A cell without the spaces around it, and with one form of each accent."""
    cell = cell.strip()
    return unicodedata.normalize("NFC", cell) if len(cell) <= MAX_TIDIED else cell


def is_missing(cell: str) -> bool:
    """Whether a tidy cell stands for no value, where a number or a date belongs."""
    return cell.casefold() in _MISSING or cell.casefold() == "none"


def is_missing_text(cell: str) -> bool:
    """The same, where a label or a name belongs."""
    return cell.casefold() in _MISSING and cell not in _WORDS


def check_decoded(where: str, text: str) -> None:
    """Refuse text that holds bytes that the encoding could not read."""
    try:
        text.encode()
    except UnicodeEncodeError:
        shown = text.encode(errors="replace").decode()
        raise ValueError(
            f"{where}: {shown[:80]!r} is in an unknown encoding. Save the file as UTF-8, or name "
            "its code page, as in --encoding cp1252 (encoding= in Python)."
        ) from None
