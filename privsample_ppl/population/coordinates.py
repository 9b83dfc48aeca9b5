"""Rows of cells as centred vectors: numbers are standardised, and categories are one-hot."""

import numpy as np
from numpy.typing import NDArray

MAX_COORDINATES = 1000

_HUGE = 1e100
_BLANK = 2 * _HUGE  # the code of a missing cell
_SKEWED = 0.9  # A number that correlates less with its rank gets a coordinate for that too.


class Coordinates:
    """A map that is fitted to some rows. Each row's vector depends on that row alone.

    Args:
        rows: Cells, with NaN for those that are missing.
        nominal: Which columns are categories.

    Attributes:
        columns: The column of each coordinate.
        num_numbers: How many coordinates, at the start, stand for numbers and their ranks.
        has_blanks: The columns in which a missing cell is a value of its own.
    """

    def __init__(self, rows: NDArray, nominal: NDArray) -> None:
        rows = np.clip(rows, -_HUGE, _HUGE)
        self.has_blanks = np.isnan(rows).any(axis=0)
        self._ranks: dict[int, tuple[NDArray, NDArray]] = {}
        bounds, levels = {}, list[tuple[int, float]]()
        for column, cells in enumerate(rows.T):
            known = np.sort(cells[~np.isnan(cells)])
            codes = np.unique(known).tolist() if nominal[column] else []
            levels += [(column, code) for code in codes]
            if self.has_blanks[column]:
                levels.append((column, _BLANK))
            if not nominal[column] and len(known) and known[-1] - known[0] > 1 / _HUGE:
                bounds[column] = fences(known, known[0], known[-1])
                self._rank_if_skewed(column, np.clip(known, *bounds[column]))
        self._numbers = np.array(list(bounds), np.intp)
        self._fences = np.reshape(list(bounds.values()), (-1, 2)).T
        self._levelled = np.array([column for column, _ in levels], np.intp)
        self._codes = np.array([code for _, code in levels])
        self.columns = np.array([*bounds, *self._ranks, *self._levelled], np.intp)
        self.num_numbers = len(bounds) + len(self._ranks)
        if not 0 < len(self.columns) <= MAX_COORDINATES:
            raise ValueError(
                f"Expected from 1 to {MAX_COORDINATES:,} varying numbers and levels in a row; got "
                f"{len(self.columns):,}. Choose the columns that the analyst needs."
            )
        raw = self._raw(rows)
        self._centres, self._scales = np.nanmean(raw, axis=0), np.ones(len(self.columns))
        spreads = np.nanstd(raw[:, : self.num_numbers], axis=0)
        self._scales[: self.num_numbers] = np.maximum(spreads, 1e-6 / _HUGE)

    def __call__(self, rows: NDArray) -> NDArray:
        """The vector of each row. A missing number lies at the centre."""
        vectors = (self._raw(rows) - self._centres) / self._scales
        return np.where(np.isnan(vectors), 0.0, vectors)

    def _raw(self, rows: NDArray) -> NDArray:
        ranks = [np.interp(rows[:, column], *knots) for column, knots in self._ranks.items()]
        cells = rows[:, self._levelled]
        ones = np.where(np.isnan(cells), _BLANK, cells) == self._codes
        return np.column_stack([np.clip(rows[:, self._numbers], *self._fences), *ranks, ones])

    def _rank_if_skewed(self, column: int, ordered: NDArray) -> None:
        values, firsts, counts = np.unique(ordered, return_index=True, return_counts=True)
        ranks = (firsts + counts / 2) / len(ordered)
        scaled = (ordered - ordered[0]) / np.ptp(ordered)
        if np.corrcoef(scaled, np.repeat(ranks, counts))[0, 1] < _SKEWED:
            self._ranks[column] = values, ranks


def fences(cells: NDArray, least: float, most: float) -> tuple[float, float]:
    """The range of a column, less any wild outliers, which would flatten all other cells."""
    low, high = np.quantile(cells, [0.005, 0.995]) if len(cells) else (0.0, 0.0)
    if high - low < 1 / _HUGE:
        return least, most
    return max(least, low - 3 * (high - low)), min(most, high + 3 * (high - low))
