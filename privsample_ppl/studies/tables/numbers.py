"""What is believed of a number's distribution, and how that closes in from round to round.

A number lives on a *lattice* of equal steps, so that a spike is one point of it. In this module all
values are counted in steps, and the point k stands for everything from k − ½ to k + ½.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.special import ndtr

from privsample_ppl.studies.tables.records import Knots
from privsample_ppl.studies.tables.tails import ParetoTail
from privsample_ppl.tables.model.columns.features import Feature

_DIGITS = 12  # of the lattice's largest point. A float then holds the halves between points.
_DECADES = 3.5  # How much nearer to 0 than the range's end the cells may be, for the first round.
_TAIL_CUTS = ndtr(-np.array([3.3, 2.9, 2.5, 2.15, 1.8]))
_CUT_LEVELS = np.r_[_TAIL_CUTS, np.arange(1, 14) / 14, 1 - _TAIL_CUTS[::-1]]
_REST_LEVELS = np.array([0.1, 0.3, 0.5, 0.7])
_PEAK = 3.0  # A spike has so many times the mass of each point beside it.
_MOST_SPIKES = 8
_HEAVY_SPIKE = 0.5  # With more mass than this, a spike leaves few bins for the rest.
_REPEATED = 0.02  # A value that this share of the public cells has may be a spike.
_HEAVY_BIN = 0.15  # A bin with this mass, where 1/14 was expected, may hide a spike.
_GUESSES = 3  # of where it is
_NOISE = 2.0  # standard errors. A tail with less mass is replaced, and a spike with less is merged.
_TAIL_MASSES = 0.004, 0.15  # the least and the most of a law that such a tail has
_TAIL_START, _TAIL_LENGTH = 0.05, 30  # A longer tail: the mass beyond its start, and its reach.
_MOST_TAIL_SHARE = 0.35  # of what is left beside the spikes


@dataclass(frozen=True)
class NumberLattice:
    """The values that a feature can hold: the whole multiples of a step, from `first` to `last`."""

    feature: Feature
    decimals: int

    @classmethod
    def of(cls, feature: Feature) -> Self:
        """The feature's own steps, unless a float could not count them."""
        largest = max(abs(feature.low), abs(feature.high), 1e-100)
        return cls(feature, min(feature.decimals, _DIGITS - math.ceil(math.log10(largest))))

    @property
    def first(self) -> int:
        """The least point."""
        return round(self.feature.low * 10.0**self.decimals)

    @property
    def last(self) -> int:
        """The greatest point."""
        return round(self.feature.high * 10.0**self.decimals)

    def steps(self, cells: NDArray) -> NDArray:
        """Cells, counted in steps."""
        return cells * 10.0**self.decimals

    def unscaled(self, steps: NDArray) -> NDArray:
        """The reverse of `steps`."""
        return steps / 10.0**self.decimals

    def cells(self, steps: NDArray) -> NDArray:
        """The nearest cells that the feature can hold."""
        return np.clip(self.unscaled(np.rint(steps)), self.feature.low, self.feature.high)


def mass_below(law: Knots, points: NDArray) -> NDArray:
    """The distribution function."""
    return np.interp(points, law.points, law.below)


def quantiles(law: Knots, levels: NDArray) -> NDArray:
    """Its inverse."""
    return np.interp(levels, law.below, law.points)


def draw_between(law: Knots, lows: NDArray, highs: NDArray, random: Generator) -> NDArray:
    """One draw from the law within each bin."""
    levels = random.uniform(mass_below(law, lows), mass_below(law, highs))
    return np.clip(quantiles(law, levels), lows + 0.25, highs - 0.25)


def mixture(parts: Iterable[tuple[float, Knots]]) -> Knots:
    """The mixture of laws with these weights."""
    parts = list(parts)
    points = np.unique(np.concatenate([law.points for _, law in parts]))
    return _knots(points, np.sum([weight * mass_below(law, points) for weight, law in parts], 0))


def spike(point: float) -> Knots:
    """All mass on one point."""
    return _knots([point - 0.5, point + 0.5], [0, 1])


def vague_law(lattice: NumberLattice) -> Knots:
    """A law for a number of which only the range is known, and that may be far too wide.

    Half of it is uniform. Most of the rest is uniform in the logarithm of the distance from 0, or
    from the end that is nearer to 0. Spikes are likeliest there and at the ends.
    """
    first, last = lattice.first, lattice.last
    origin = min(max(0, first), last)
    parts = [(0.5, _knots([first - 0.5, last + 0.5], [0, 1]))]
    for end in {first, last} - {origin}:
        length = abs(end - origin)
        distances = np.geomspace(max(0.5, length / 10**_DECADES), length + 0.5, 15)
        points = np.sort(origin + math.copysign(1, end - origin) * distances)
        parts.append((0.4 * length / (last - first), _knots(points, np.arange(len(points)))))
    return mixture([*parts, (0.08, spike(origin)), (0.01, spike(first)), (0.01, spike(last))])


def law_of_cells(lattice: NumberLattice, cells: NDArray) -> Knots:
    """A law with the quantiles of some public cells, and with their spikes."""
    steps = np.sort(np.rint(lattice.steps(cells)))
    values, counts = np.unique(steps, return_counts=True)
    repeated = values[counts >= max(3, _REPEATED * len(steps))]
    lows = np.r_[np.quantile(steps, _CUT_LEVELS, method="nearest"), steps[0], repeated] - 0.5
    points = np.unique(np.r_[lows, repeated + 0.5, steps[-1] + 0.5])
    return _knots(points, steps.searchsorted(points))


def edges_for(lattice: NumberLattice, law: Knots) -> NDArray:
    """The edges of bins that suit this law: its quantiles, and both sides of its spikes."""
    start, end = lattice.first - 0.5, lattice.last + 0.5
    if end - start <= len(_CUT_LEVELS):
        return np.arange(start, end + 1)
    levels, (points, sizes) = _CUT_LEVELS, _spikes(law)
    for point, size in zip(points, sizes, strict=True):
        if size > _HEAVY_SPIKE:  # Most quantiles lie on it, so the rest gets some of its own.
            rest = _REST_LEVELS * (1 - size)
            levels = np.r_[levels, rest + size * (rest > mass_below(law, point - 0.5))]
    inner = np.floor(quantiles(law, levels)) + 0.5
    return np.unique(np.r_[start, inner, points - 0.5, points + 0.5, end].clip(start, end))


def closed_in(law: Knots, edges: NDArray, masses: NDArray, error: float) -> Knots:
    """A law with these estimated masses of bins where they are well known, and smooth tails.

    A mass that is noise, far out in a range that is too wide, would ruin a mean. So the two tails
    that the answers cannot resolve are replaced by ones that decay from where the answers are.

    Args:
        law: The law so far, which gives the shape within the bins that are in a tail.
        edges: Those of the bins.
        masses: One for each bin. They add up to 1.
        error: The standard error of a tail's mass.
    """
    points, sizes = _spikes(_knots(edges, np.r_[0, np.cumsum(masses)]))
    is_real = sizes > _NOISE * error
    rest = np.where(np.isin(edges[:-1] + 0.5, points[is_real]), 0, masses) + 1e-9
    below = np.r_[0, np.cumsum(rest)] / rest.sum()
    # The outer bins are wide, and most of their mass lies at their inner ends.
    knots, before = law.points, mass_below(law, edges)
    heights = np.interp(law.below, before + 1e-12 * np.arange(len(edges)), below)
    is_outer = np.minimum(heights, 1 - heights) < _MOST_TAIL_SHARE
    # A spike that may be noise is merged with the bins beside it.
    is_kept = ~np.isin(edges, [points[~is_real] - 0.5, points[~is_real] + 0.5])
    is_kept[[0, -1]] = True
    is_outer &= ~np.isin(knots, edges)
    body = _knots(np.r_[edges[is_kept], knots[is_outer]], np.r_[below[is_kept], heights[is_outer]])
    share = min(np.clip(_NOISE * error, *_TAIL_MASSES) / rest.sum(), _MOST_TAIL_SHARE)
    smooth = _with_smooth_tails(body, edges[is_kept], share, max(error, 1e-4) / rest.sum())
    spikes = zip(sizes[is_real], map(spike, points[is_real]), strict=True)
    return mixture([*spikes, (rest.sum(), smooth)])


def likely_spikes(edges: NDArray, masses: NDArray) -> list[tuple[float, Knots]]:
    """The roundest points of each bin that is much heavier than it should be, and its mass."""
    heavy = np.flatnonzero((masses > _HEAVY_BIN) & (np.diff(edges) > 1))
    return [(masses[at], spike(each)) for at in heavy for each in _roundest(*edges[at : at + 2])]


def beside_spikes(law: Knots, most: float) -> list[tuple[float, Knots]]:
    """Mass close to each heavy spike, on every scale up to where the rest of the law lies.

    A count that is mostly 0 has few answers elsewhere, and noise from the empty range outweighs
    them. Bins at its quantiles alone would then take many rounds to come down to 1 and 2.

    Args:
        law: The law so far.
        most: The largest mass to put on one side of a spike.
    """
    points, sizes = _spikes(law)
    parts = []
    for point in points[sizes > _HEAVY_SPIKE]:
        before, through = mass_below(law, point + np.array([-0.5, 0.5]))
        for mass, middle in ((before, before / 2), (1 - through, (1 + through) / 2)):
            offset = float(quantiles(law, middle)) - point
            if abs(offset) > 1.5:
                distances = np.geomspace(max(0.5, abs(offset) / 100), abs(offset), 9)
                near = np.sort(point + math.copysign(1, offset) * distances)
                parts.append((min(mass, most), _knots(near, np.arange(len(near)))))
    return parts


def longer_tails(lattice: NumberLattice, law: Knots, mass: float) -> list[tuple[float, Knots]]:
    """This mass on each side of a law, thinning out as the square of the distance from its median.

    Bins at the quantiles of the sum then grow in even ratios, past where the law itself ends.
    """
    low, median, high = quantiles(law, np.array([_TAIL_START, 0.5, 1 - _TAIL_START]))
    parts = []
    for start, end in ((low, lattice.first - 0.5), (high, lattice.last + 0.5)):
        near, far = max(abs(start - median), 1), abs(end - median)
        if near < far:
            distances = np.geomspace(near, min(far, _TAIL_LENGTH * near), 12)
            side = math.copysign(1, end - median)
            parts.append((mass, _knots(median + side * distances, -side * (near / distances) ** 2)))
    return parts


def _with_smooth_tails(law: Knots, edges: NDArray, share: float, error: float) -> Knots:
    """The law, with this share at each end replaced by a tail that is fitted to its bins.

    Mass far beyond that tail is likely noise, and up to as much again of it is replaced too.
    """
    median, parts, ends = float(quantiles(law, np.array(0.5))), [], []
    for side in (-1, 1):
        distances = np.unique(np.r_[0, side * (edges - median)].clip(min=0))
        beyond = 0.5 - np.abs(mass_below(law, median + side * distances) - 0.5)
        tail = ParetoTail.fitted(distances, beyond, error)
        stray = np.interp(2 * tail.reach(share / 2), distances, beyond)
        own = min(share + min(stray, share), _MOST_TAIL_SHARE)
        ends.append(float(quantiles(law, np.array(0.5 + side * (0.5 - own)))))
        distances, beyond = tail.knots(abs(ends[-1] - median), distances[-1])
        parts.append((own, _knots(median + side * distances, -side * beyond)))
    inside = np.r_[ends, law.points[(ends[0] < law.points) & (law.points < ends[1])]]
    return mixture(
        [*parts, (1 - parts[0][0] - parts[1][0], _knots(inside, mass_below(law, inside)))]
    )


def _spikes(law: Knots) -> tuple[NDArray, NDArray]:
    """The heaviest points that have far more mass than their neighbours, and their masses."""
    points = law.points[(law.points % 1 == 0.5) & np.isin(law.points + 1, law.points)] + 0.5
    before, masses, after = np.diff(mass_below(law, points[:, None] + np.arange(-1.5, 2))).T
    peaks = np.flatnonzero(masses > _PEAK * np.maximum(before, after) + 1e-9)
    heaviest = peaks[np.argsort(-masses[peaks])[:_MOST_SPIKES]]
    return points[heaviest], masses[heaviest]


def _roundest(low: float, high: float) -> list[int]:
    """A few whole numbers between these two: those that end in the most zeros, or else in a 5."""
    found: dict[int, None] = {}
    for size in (digit * 10**power for power in range(_DIGITS + 1, -1, -1) for digit in (5, 1)):
        found |= dict.fromkeys(range(math.ceil(low / size) * size, math.ceil(high), size))
        if len(found) >= _GUESSES:
            break
    return list(found)[:_GUESSES]


def _knots(points: Iterable[float], below: Iterable[float]) -> Knots:
    """The law whose distribution function is a multiple of these heights, less the first."""
    places, firsts = np.unique(np.asarray(points, float), return_index=True)
    heights = np.maximum.accumulate(np.asarray(below, float)[firsts])
    if heights[-1] <= heights[0]:  # It is too narrow for a float.
        return spike(round(places[0]))
    return Knots(places, (heights - heights[0]) / (heights[-1] - heights[0]))
