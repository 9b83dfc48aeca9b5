"""The package's warnings, and the checks of public numbers that every layer shares."""

import contextlib
import inspect
import math
import operator
import warnings
from pathlib import Path
from typing import Any


class UtilityWarning(UserWarning):
    """The guarantee holds, but public settings make the release less useful than it could be."""


class ClientWarning(UserWarning):
    """Something is odd about a client. For the data's owner only: it is outside the guarantee."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn, in the name of the nearest caller outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame and _is_ours(frame.f_code.co_filename):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def _is_ours(filename: str) -> bool:
    """`contextlib` stands between a caller and any function that reports its progress."""
    return Path(filename).is_relative_to(Path(__file__).parent) or filename == contextlib.__file__


def warn_of_client(message: str) -> None:
    """Tell the data's owner of something odd, which must go no further."""
    warn(f"{message} This warning depends on the client: do not pass it on.", ClientWarning)


def real_number(name: str, value: Any, low: float, high: float = math.inf, hint: str = "") -> float:
    """Return `value` as a float in `[low, high)`, or raise an error that names it."""
    expected = (
        f"a finite number of at least {low:g}"
        if high == math.inf
        else f"a number from {low:g} up to, but not including, {high:g}"
    )
    message = f"Expected {name} to be {expected}; got {value!r}. {hint}".strip()
    if isinstance(value, bool | str | bytes):
        raise TypeError(message)
    try:
        number = float(value)
    except (TypeError, ValueError):
        raise TypeError(message) from None
    if not low <= number < high:
        raise ValueError(message)
    return number


def whole_number(name: str, value: Any, low: int, high: int | None = None) -> int:
    """Return `value` as an int in `[low, high]`, or raise an error that names it."""
    expected = f"of at least {low:,}" if high is None else f"from {low:,} to {high:,}"
    message = f"Expected {name} to be a whole number {expected}; got {value!r}."
    if isinstance(value, bool):
        raise TypeError(message)
    try:
        number = operator.index(value)
    except TypeError:
        raise TypeError(message) from None
    if number < low or (high is not None and number > high):
        raise ValueError(message)
    return number


def positive_number(name: str, value: Any) -> float:
    """Return `value` as a finite float above 0, or raise an error that names it."""
    if real_number(name, value, 0) == 0:
        raise ValueError(f"Expected {name} to be above 0; got {value!r}.")
    return float(value)
