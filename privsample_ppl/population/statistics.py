"""Statistics of weighted values, and how an error in the weights would move each.

A value that is NaN is left out, so every statistic is that of the rows which have one.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, logit

_TAIL_POINTS = 5  # public clients, whose share of a column shows the shape of its tail
_TOWARD_LIMIT = 1 / 4  # of the way from the end of the values, on the scale of logarithms
_FAR = 2.5  # standard deviations
# A correlation that rests on far values alone is expected to fall short by this share of itself.
_LOOSE = 0.5


class Statistic(NamedTuple):
    """After a small change in the weights, the statistic is `at(influence·change)`.

    Attributes:
        beyond: By how much cells beyond the rows' range are expected to lower, and to raise, the
            argument of `at`.
    """

    influence: NDArray
    at: Callable[[NDArray], NDArray]
    beyond: tuple[float, float] = (0.0, 0.0)

    @property
    def value(self) -> float:
        """The statistic itself."""
        return float(self.at(np.array(0.0)))


class Unseen(NamedTuple):
    """What may lie beyond the values that some rows hold.

    Attributes:
        share: Of the population, beyond each end.
        limits: The declared range, if answers alone had to find the values within it.
    """

    share: float = 0.0
    limits: tuple[float, float] | None = None


_NOTHING = Unseen()


def mean(weights: NDArray, values: NDArray, unseen: Unseen = _NOTHING) -> Statistic:
    """The mean. That of zeros and ones is a share, and stays between 0 and 1."""
    centre, influence = _centred(weights, values)
    if not 1e-12 < centre < 1 - 1e-12 or not np.isin(values[~np.isnan(values)], (0, 1)).all():
        below, above = (unseen.share * _tail(weights, values, side, unseen)[1] for side in (-1, 1))
        return Statistic(influence, lambda error: centre + error, (below, above))
    slope = 1 / (centre * (1 - centre))
    return Statistic(influence * slope, lambda error: expit(logit(centre) + error))


def spread(weights: NDArray, values: NDArray, unseen: Unseen = _NOTHING) -> Statistic:
    """The standard deviation, whose error is taken on the scale of the variance's log."""
    centre = _centred(weights, values)[0]
    variance, influence = _centred(weights, (values - centre) ** 2)
    tails = [_tail(weights, values, side, unseen) for side in (-1, 1)]
    hidden = sum(2 * unseen.share * excess * (abs(end - centre) + excess) for end, excess in tails)
    beyond = 0.0, float(np.log1p(hidden / (variance or 1)))
    influence = influence / (variance or 1)
    return Statistic(influence, lambda error: np.sqrt(variance * np.exp(error)), beyond)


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


def correlation(
    weights: NDArray, first: NDArray, second: NDArray, has_loose_tails: bool = False
) -> Statistic:
    """Pearson's correlation, whose error is taken on Fisher's scale.

    With `has_loose_tails`, nothing has shown whether the far values of the two come together. They
    often do so more than the others, which matters as much as they hold of the variances.
    """
    pair = np.where(np.isnan(first + second), np.nan, [first, second])
    with np.errstate(all="ignore"):
        one, other = ((x - mean(weights, x).value) / spread(weights, x).value for x in pair)
        value = float(np.clip(_centred(weights, one * other)[0], -1 + 1e-12, 1 - 1e-12))
    influence = _centred(weights, one * other - value * (one**2 + other**2) / 2)[1]
    far = np.sqrt(_far_variance(weights, one) * _far_variance(weights, other))
    hidden = has_loose_tails * _LOOSE * far * np.nan_to_num(value)
    return Statistic(
        influence / (1 - value**2),
        lambda error: np.tanh(np.arctanh(value) + error),
        (max(-hidden, 0), max(hidden, 0)),
    )


def _far_variance(weights: NDArray, standard: NDArray) -> float:
    """The share of the variance that far values hold. A rare level of two is not a far value."""
    is_far, known = np.abs(standard) > _FAR, standard[np.isfinite(standard)]
    if not is_far.any() or np.isin(known, (known.min(), known.max())).all():
        return 0.0
    return float(weights[is_far] @ standard[is_far] ** 2 / (weights @ np.isfinite(standard)))


def _tail(weights: NDArray, values: NDArray, side: int, unseen: Unseen) -> tuple[float, float]:
    """Where the values end on one side, and how far beyond that the unseen share lies on average.

    It is extrapolated from a tail of several times that share, as Pareto's law would have it: the
    mean excess over a point grows with that point's distance from the median. Values that pile up
    at their end, as counts do at 0, have no excess there. Within declared limits, the unseen share
    is taken to lie at least some of the way toward the limit.
    """
    count = np.count_nonzero(~np.isnan(values))
    order = np.argsort(side * values)[:count] if unseen.share else np.arange(0)
    if len(np.unique(values[order])) < 3:
        return 0.0, 0.0
    ordered, shares = side * values[order], weights[order] / weights[order].sum()
    share = min(_TAIL_POINTS * unseen.share, 0.25)
    levels = [0.5, 1 - share, 1 - unseen.share / 2]
    median, start, end = ordered[np.cumsum(shares)[:-1].searchsorted(levels)]
    excess = shares @ np.maximum(ordered - start, 0) / share
    excess *= (end - median) / (max(start - median, excess) or 1)
    if unseen.limits is not None:
        limit = max(end, *(side * each for each in unseen.limits))
        partway = (end - median) ** (1 - _TOWARD_LIMIT) * (limit - median) ** _TOWARD_LIMIT
        excess = np.clip(excess, median + partway - end, limit - end)
    return float(side * end), max(0.0, float(excess))


def _centred(weights: NDArray, values: NDArray) -> tuple[float, NDArray]:
    """The mean, and its slope in each weight."""
    known = ~np.isnan(values)
    if not (total := weights @ known):
        return np.nan, np.zeros(len(values))
    origin = values[known.argmax()]  # so that a constant has no rounding error
    centre = float(origin + weights @ np.where(known, values - origin, 0) / total)
    return centre, np.where(known, values - centre, 0) / total
