"""Exact answers for Gaussian shifts, from SciPy alone.

For h = N(0, I) and P = N(m, I), the ratio p/h depends on t = m·x/|m| only, in any dimension.
"""

import numpy as np
from scipy import optimize
from scipy.special import ndtr


class Shift:
    """The law of t under q = clip(offset + slope·w/s, lower, upper)·h, for |m| = shift > 0."""

    def __init__(self, shift, lower, upper, offset=0.0, slope=1.0):
        self.shift, self.lower, self.upper = shift, lower, upper
        self.offset, self.slope = offset, slope
        self.log_scale = optimize.brentq(lambda s: self._mass(np.inf, s) - 1, -200, 200, xtol=1e-14)

    def log_phi(self, t):
        ratio = np.exp(self.shift * np.asarray(t) - self.shift**2 / 2 - self.log_scale)
        return np.log(np.clip(self.offset + self.slope * ratio, self.lower, self.upper))

    def cdf(self, t):
        return self._mass(np.asarray(t, dtype=float), self.log_scale)

    def _mass(self, t, log_scale):
        ends = (np.array([self.lower, self.upper]) - self.offset) / self.slope
        low, high = (np.log(ends) + log_scale) / self.shift + self.shift / 2
        middle = np.clip(t, low, high)
        return (
            self.lower * ndtr(np.minimum(t, low))
            + self.offset * (ndtr(middle) - ndtr(low))
            + self.slope * np.exp(-log_scale) * (ndtr(middle - self.shift) - ndtr(low - self.shift))
            + self.upper * (ndtr(np.maximum(t, high)) - ndtr(high))
        )
