"""The public law of a release, given the one row that its client picked.

It puts the top of the band on the candidates that score highest against the row, and the bottom
on all others. Devices and the analyst compute it by this same code.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from privsample_ppl.population.coordinates import Coordinates
from privsample_ppl.privacy.band import Band

if TYPE_CHECKING:
    from scipy.sparse import csr_array

MAX_CANDIDATES = 2**14

_RIDGE = 0.01  # added to each variance before whitening
_TIES = 1e-6  # Far above rounding errors, so that every machine breaks a tie the same way.
_DONORS = 16  # nearest candidates, of which one fills a row's gaps
_BLOCK = 2**19  # scores at once
_TOLERANCE = 2e-7  # relative; a release that was stored in single precision is still known


@dataclass(frozen=True, eq=False)
class Kernel:
    """With rows as vectors a, a candidate y scores ⟨a_x, a_y⟩ − `pull`·|a_y|²/2 against a row x.

    Attributes:
        candidates: The public list, one row of cells each, all equally likely. Rows may repeat.
        nominal: Which columns are categories.
        whitening: From 0, which leaves the vectors as they are, to 1, which whitens them.
        pull: From 0, which favours the row's direction, to 1, which favours its neighbours.
    """

    candidates: NDArray
    nominal: NDArray
    whitening: float
    pull: float

    @cached_property
    def coordinates(self) -> Coordinates:
        """The map from rows to vectors, which the candidates settle."""
        return Coordinates(self.candidates, self.nominal)

    @cached_property
    def _vectors(self) -> NDArray:
        return self.coordinates(self.candidates)

    @cached_property
    def _scoring(self) -> tuple[NDArray, NDArray]:
        vectors, count = self._vectors, len(self.candidates)
        variances, axes = np.linalg.eigh(vectors.T @ vectors / count)
        slopes = (axes * (np.abs(variances) + _RIDGE) ** -self.whitening) @ axes.T @ vectors.T
        lengths = (slopes * vectors.T).sum(axis=0)
        return slopes, -self.pull * lengths / 2 - _TIES * np.arange(count) / count

    def positions(self, rows: NDArray, band: Band) -> NDArray:
        """For each row, each candidate's position in the band: 0 at the bottom and 1 at the top."""
        positions = np.zeros((len(rows), len(self.candidates)))
        own, top, heights = self._tops(self.coordinates(rows), band)
        positions[own, top] = heights
        return positions

    def _tops(self, vectors: NDArray, band: Band) -> tuple[NDArray, NDArray, NDArray]:
        """The row, the candidate and the position of each entry that is not at the bottom."""
        slopes, offsets = self._scoring
        scores = vectors @ slopes
        scores += offsets
        part, whole = math.modf(band.alpha * len(offsets))
        last = len(offsets) - 1 - int(whole)
        edges = np.partition(scores, last, axis=1)[:, last]
        entries = np.flatnonzero(scores >= edges[:, None])
        own, top = np.divmod(entries, len(offsets))
        return own, top, np.where(scores.ravel()[entries] > edges[own], 1.0, part)

    def completed(self, rows: NDArray, draws: NDArray) -> NDArray:
        """The rows, each with its gaps filled from a near candidate that its uniform draw picks.

        A column in which candidates can be blank has no gaps.
        """
        gaps, rows = np.isnan(rows) & ~self.coordinates.has_blanks, rows.copy()
        for at in np.flatnonzero(gaps.any(axis=1)):
            known = ~gaps[at, self.coordinates.columns]
            own = self.coordinates(rows[at : at + 1])[0] * known
            distances = self._squares @ known - 2 * self._vectors @ own
            count = min(_DONORS, len(distances))
            donors = np.flatnonzero(distances <= np.partition(distances, count - 1)[count - 1])
            rows[at, gaps[at]] = self.candidates[donors[int(draws[at] * len(donors))], gaps[at]]
        return rows

    @cached_property
    def _squares(self) -> NDArray:
        return self._vectors**2

    @cached_property
    def _firsts(self) -> dict[bytes, int]:
        return {key: at for at, key in reversed(list(enumerate(_keys(self.candidates))))}

    @cached_property
    def _cells(self) -> list[NDArray]:
        """For each column, the distinct cells of the candidates in order, without NaN."""
        return [np.unique(cells[~np.isnan(cells)]) for cells in self.candidates.T]

    def match(self, rows: NDArray) -> tuple[NDArray, NDArray]:
        """Look rows up in the list, allowing for a file that held them in single precision.

        Returns:
            Each row's first index among the candidates, or −1 if it is none of them. And whether
            each of the row's cells is one that some candidate has in that column.
        """
        snapped, is_familiar = np.array(rows, float), np.ones(len(rows), bool)
        for cells, known in zip(snapped.T, self._cells, strict=True):
            is_near = _snap(cells, known)
            is_familiar &= is_near | np.isnan(cells)
        is_familiar &= ~(np.isnan(snapped) & ~self.coordinates.has_blanks).any(axis=1)
        return np.array([self._firsts.get(key, -1) for key in _keys(snapped)], np.intp), is_familiar

    def law(self, rows: NDArray, band: Band) -> "ReleaseLaw":
        """The chance of each release, given each of these rows."""
        from scipy.sparse import csr_array, vstack  # A device has no use for them.

        count, blocks = len(self.candidates), []
        firsts, _ = self.match(self.candidates)
        outcomes, outcome_of, repeats = np.unique(firsts, return_inverse=True, return_counts=True)
        for block in np.array_split(self.coordinates(rows), math.ceil(len(rows) * count / _BLOCK)):
            own, top, positions = self._tops(block, band)
            chances = positions * ((1 - band.lower) / (band.alpha * count))
            starts = own.searchsorted(np.arange(len(block) + 1)).astype(np.int32)
            # Equal candidates give several entries for one outcome, and those add up.
            entries = chances, outcome_of[top].astype(np.int32), starts
            blocks.append(csr_array(entries, (len(block), len(outcomes))))
        return ReleaseLaw(outcomes, band.lower * repeats / count, vstack(blocks))


@dataclass(frozen=True, eq=False)
class ReleaseLaw:
    """Given row i, outcome j has the chance `floors[j] + tops[i, j]`.

    Attributes:
        outcomes: The first index of each distinct candidate.
    """

    outcomes: NDArray
    floors: NDArray
    tops: "csr_array"

    def chances(self, weights: NDArray) -> NDArray:
        """The law of a release, where the rows have these weights."""
        return self.floors + weights @ self.tops

    def counts(self, indices: NDArray) -> NDArray:
        """How often each outcome is among the releases that have these indices in the list."""
        return np.bincount(self.outcomes.searchsorted(indices), minlength=len(self.outcomes))


def _snap(cells: NDArray, known: NDArray) -> NDArray:
    """Replace each cell that all but equals a known one by it, and say which those were."""
    if not len(known):
        return np.zeros(len(cells), bool)
    # Halves cannot overflow.
    nearest = known[(known[:-1] / 2 + known[1:] / 2).searchsorted(cells)]
    is_near = np.abs(cells / 2 - nearest / 2) <= _TOLERANCE * np.abs(nearest / 2)
    cells[is_near] = nearest[is_near]
    return is_near


def _keys(rows: NDArray) -> list[bytes]:
    return [row.tobytes() for row in np.where(np.isnan(rows), np.nan, rows + 0.0)]
