"""Room, in a survey's reference, for what the population may hold though no public row does.

An estimate can only reweight rows that the reference has, and only learn of rows that releases come
near. So whatever is absent by chance, or declared and not seen, gets a share.
"""

import numpy as np
from numpy.typing import NDArray

from privsample_ppl.tables.model.columns.features import Feature
from privsample_ppl.tables.model.learning.rules import SURVEY_BAR

_UNSEEN = 0.002, 0.1  # the least and greatest share of a level that no public row has
_UNSEEN_IN_ALL = 0.15
_BELIEF = 1.0  # clients' worth of belief that a state is as common in a leaf as elsewhere
_SCALE, _SHORT_RANGE = 30, 100  # whole numbers
_TAIL = 0.03  # the share beyond each end of the public cells, if the declared range were endless
_TAIL_KNOTS = 2.0 ** np.arange(-2, 4)  # in quarters of the public cells' range


def unseen_share(num_states: int, num_unseen: int) -> float:
    """The share of each state that no public row has. Among a few it is likelier to be common."""
    return min(float(np.clip(2 / num_states**2, *_UNSEEN)), _UNSEEN_IN_ALL / max(1, num_unseen))


def leaf_counts(expected: NDArray, owners: NDArray) -> NDArray:
    """The count that a leaf gets for a state of which it has none, though so many were expected.

    It is the posterior mean of a Poisson count under a gamma prior. Past the bar it is 0.
    """
    in_clients = expected * len(np.unique(owners)) / len(owners)
    return np.where(in_clients < SURVEY_BAR, _BELIEF * expected / (_BELIEF + in_clients), 0)


def is_short(feature: Feature, cells: NDArray) -> bool:
    """Whether a feature holds whole numbers, and so few that each can have a share of its own."""
    is_whole = not feature.decimals and not (cells % 1).any()
    return is_whole and feature.high - feature.low <= _SHORT_RANGE


def whole_number_knots(feature: Feature, cells: NDArray, has_zero: bool) -> tuple[NDArray, NDArray]:
    """Every whole number in a short range, and the share below each. None has a share of 0."""
    values = np.arange(np.ceil(feature.low), feature.high + 0.5)
    values = values if has_zero else values[values != 0]
    counts = np.bincount(values.searchsorted(cells), minlength=len(values))
    beyond = np.maximum(np.maximum(cells.min() - values, values - cells.max()), 0)
    width = max(np.ptp(cells) / 4, 1)
    tails = _beyond(np.maximum(beyond - 1, 0) / width) - _beyond(beyond / width)
    # On a scale, an end that no volunteer chose may be common. Far out in a range, it is not.
    is_likely = (counts == 0) & ((beyond == 0) | (len(values) <= _SCALE))
    least = unseen_share(len(values), int(is_likely.sum())) * is_likely
    # Nor is a gap commoner than its neighbours, or the gaps of a long tail would swell its mean.
    seen = values[counts > 0]
    distances = np.abs(values[:, None] - seen).min(axis=1).clip(1)
    least = np.minimum(
        least, np.interp(values, seen, counts[counts > 0] / len(cells)) / distances**2
    )
    shares = np.maximum(_smoothed_shares(counts) + tails, least)
    return values, (np.cumsum(shares) - shares) / shares.sum()


def with_tails(feature: Feature, values: NDArray, shares: NDArray) -> tuple[NDArray, NDArray]:
    """A number's knots and the shares below them, with tails into its declared range.

    The tails thin out quickly, and reach no further than twice the public cells' range. A declared
    one may be far too wide, and a little weight far away would spoil a mean.
    """
    width = (np.ptp(values) or (feature.high - feature.low) / 10) / 4
    sides = []
    for declared in (values[0] - feature.low, feature.high - values[-1]):
        room = min(declared, _TAIL_KNOTS[-1] * width)
        distances = np.r_[_TAIL_KNOTS[_TAIL_KNOTS * width < room] * width, room]
        sides.append((distances, _TAIL - _beyond(distances / width)))
    (down, below), (up, above) = sides
    knots = np.r_[values[0] - down[::-1], values, values[-1] + up].clip(feature.low, feature.high)
    ends = np.r_[-below[::-1], shares, 1 + above] + below[-1]
    return knots, ends / ends[-1]


def _beyond(distances: NDArray) -> NDArray:
    """The share of a tail that lies further out than these distances."""
    return _TAIL / (1 + distances) ** 3


def _smoothed_shares(counts: NDArray) -> NDArray:
    """The shares of neighbouring whole numbers, less the roughness that chance would explain.

    It is James and Stein's shrinkage toward a kernel estimate, so a spike or a heap stays.
    """
    held = np.flatnonzero(counts)
    steps = np.arange(held[0], held[-1] + 1)
    spread = np.sqrt(np.cov(steps, fweights=counts[steps], ddof=0))
    width = max(spread * counts.sum() ** -0.2, 0.1)
    kernel = np.exp(-0.5 * ((steps[:, None] - steps) / width) ** 2)
    smooth = np.maximum(kernel @ counts[steps] / kernel.sum(axis=1), 1e-9)
    misfit = ((counts[steps] - smooth) ** 2 / smooth).sum()
    kept = 1 - len(steps) / max(misfit, len(steps))
    shares = np.zeros(len(counts))
    shares[steps] = smooth + kept * (counts[steps] - smooth)
    return shares / shares.sum()
