"""Columns as a few states each: levels, spikes, bins of numbers, and a blank."""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray

_MAX_STATES = 48  # of a number, besides its spikes
_REACH = 3.3  # Bins are evenly spaced in the normal score, out to this.
SPIKE = 0.02  # A single value with this share of the rows has a state of its own.


@dataclass(frozen=True, eq=False)
class Margin:
    """The states of one column, and the chances that an estimate starts from.

    Attributes:
        values: A typical cell of each state, ascending. A blank is NaN, and comes last.
        masses: The chance of each state, up to a factor.
        is_atom: Whether a state is a single value, such as a level or a spike, and not a bin.
        is_fitted: Whether the masses were fitted to the very answers that are to be read.
    """

    values: NDArray
    masses: NDArray
    is_atom: NDArray
    is_fitted: bool = False

    def scores(self) -> NDArray:
        """The standard normal quantile of each state's middle rank. A blank has 0."""
        masses = self.masses[~np.isnan(self.values)]
        ranks = np.clip((np.cumsum(masses) - masses / 2) / masses.sum(), 1e-6, 1 - 1e-6)
        scores = np.zeros(len(self.values))
        scores[: len(ranks)] = [NormalDist().inv_cdf(rank) for rank in ranks]
        return scores


class Binning:
    """The states that some rows call for, and the state of any cell.

    Attributes:
        margins: For each column, its states and their shares of those rows.
    """

    def __init__(self, rows: NDArray, nominal: NDArray) -> None:
        self.margins = tuple(map(_margin_of, rows.T, nominal))

    def states(self, rows: NDArray) -> NDArray:
        """The state of each cell. A state holds the cells from its value up to the next one."""
        states = np.empty(rows.shape, np.int16, order="F")
        for column, margin in enumerate(self.margins):
            # NaN sorts last, so it finds the blank if there is one.
            states[:, column] = margin.values[1:].searchsorted(rows[:, column], "right")
        return states


def _margin_of(cells: NDArray, is_nominal: bool) -> Margin:
    values, counts = np.unique(cells[~np.isnan(cells)], return_counts=True)
    starts = np.arange(len(values))
    if not is_nominal and len(values) > _MAX_STATES:
        ranks = [NormalDist().cdf(score) for score in np.linspace(-_REACH, _REACH, _MAX_STATES - 1)]
        cuts = np.cumsum(counts).searchsorted(np.multiply(ranks, counts.sum()))
        spikes = np.flatnonzero(counts >= SPIKE * len(cells))
        starts = np.intersect1d(starts, np.r_[0, cuts, spikes, spikes + 1])
    masses = np.add.reduceat(counts, starts) / len(cells)
    is_atom = np.diff(starts, append=len(values)) == 1
    if blanks := np.isnan(cells).mean():
        return Margin(np.r_[values[starts], np.nan], np.r_[masses, blanks], np.r_[is_atom, True])
    return Margin(values[starts], masses, is_atom)
