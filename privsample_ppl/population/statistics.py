"""Statistics of weighted values, and how an error in the weights would move each.

A value that is NaN is left out, so every statistic is that of the rows which have one.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, logit


class Statistic(NamedTuple):
    """After a small change in the weights, the statistic is `at(influence·change)`."""

    influence: NDArray
    at: Callable[[NDArray], NDArray]

    @property
    def value(self) -> float:
        """The statistic itself."""
        return float(self.at(np.array(0.0)))


def mean(weights: NDArray, values: NDArray) -> Statistic:
    """The mean. That of zeros and ones is a share, and stays between 0 and 1."""
    centre, influence = _centred(weights, values)
    if not 1e-12 < centre < 1 - 1e-12 or not np.isin(values[~np.isnan(values)], (0, 1)).all():
        return Statistic(influence, lambda error: centre + error)
    slope = 1 / (centre * (1 - centre))
    return Statistic(influence * slope, lambda error: expit(logit(centre) + error))


def spread(weights: NDArray, values: NDArray) -> Statistic:
    """The standard deviation."""
    variance, influence = _centred(weights, (values - _centred(weights, values)[0]) ** 2)
    return Statistic(influence / (variance or 1), lambda error: np.sqrt(variance * np.exp(error)))


def quantile(weights: NDArray, values: NDArray, level: float) -> Statistic:
    """A quantile. Its error is that of the share below it (Woodruff, 1952)."""
    order = np.argsort(values)[: np.count_nonzero(~np.isnan(values))]
    if not len(order):
        return mean(weights, values)
    ordered, ends = values[order], np.cumsum(weights[order])

    def at(error: NDArray) -> NDArray:
        ranks = ends.searchsorted(expit(logit(level) + error) * ends[-1])
        return ordered[np.minimum(ranks, len(ordered) - 1)]

    # With ties, the step that matters is the one nearest to the level.
    point = at(np.array(0.0))
    steps = (np.where(np.isnan(values), np.nan, each) for each in (values <= point, values < point))
    _, influence = min((_centred(weights, each) for each in steps), key=lambda e: abs(e[0] - level))
    return Statistic(-influence / (level * (1 - level)), at)


def correlation(weights: NDArray, first: NDArray, second: NDArray) -> Statistic:
    """Pearson's correlation, whose error is taken on Fisher's scale."""
    pair = np.where(np.isnan(first + second), np.nan, [first, second])
    with np.errstate(all="ignore"):
        one, other = ((x - mean(weights, x).value) / spread(weights, x).value for x in pair)
        value = float(np.clip(_centred(weights, one * other)[0], -1 + 1e-12, 1 - 1e-12))
    influence = _centred(weights, one * other - value * (one**2 + other**2) / 2)[1]
    return Statistic(influence / (1 - value**2), lambda error: np.tanh(np.arctanh(value) + error))


def _centred(weights: NDArray, values: NDArray) -> tuple[float, NDArray]:
    """The mean, and its slope in each weight."""
    known = ~np.isnan(values)
    if not (total := weights @ known):
        return np.nan, np.zeros(len(values))
    origin = values[known.argmax()]  # so that a constant has no rounding error
    centre = float(origin + weights @ np.where(known, values - origin, 0) / total)
    return centre, np.where(known, values - centre, 0) / total
