"""Bisection that ends on adjacent floats, and so can promise which side it returns."""

from collections.abc import Callable

import numpy as np


def largest_float(holds: Callable[[float], bool], low: float, high: float) -> float:
    """The largest float in `[low, high]` at which `holds` is true, for 0 ≤ low ≤ high.

    `holds` is taken to be true at `low`. Any other value returned has been tested.
    """
    if holds(high):
        return high
    # Non-negative floats are ordered as their bit patterns are.
    good, bad = (int(np.float64(end).view(np.int64)) for end in (low, high))
    while bad - good > 1:
        middle = (good + bad) // 2
        if holds(float(np.int64(middle).view(np.float64))):
            good = middle
        else:
            bad = middle
    return float(np.int64(good).view(np.float64))
