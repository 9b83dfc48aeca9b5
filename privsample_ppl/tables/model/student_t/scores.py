"""The public map between a row and its scores, one column at a time.

A cell's score is its rank among the public cells, on the scale of a standard normal. The map
is flat past the public range, so every cell has a bounded score and every score a valid cell.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from privsample_ppl.records import Numbers, Record
from privsample_ppl.tables.model.columns.features import (
    MAX_MAGNITUDE,
    Cell,
    Decimals,
    decimal_places,
)
from privsample_ppl.tables.values import ClientRows

MIN_RANK = 1e-3
MIN_GAP = 1e-300  # between knots; a smaller one makes the slope between them overflow
_LEVELS = ndtr(np.linspace(-3, 3, 25))
_COLLINEAR = 0.003  # of the distance from a column's 5th to its 95th percentile


class ScoredColumn(Record):
    """What the public rows say about one column.

    Attributes:
        low: The least value that a release can hold.
        high: The greatest.
        decimals: The decimal places that releases are rounded to.
        weights: For a column that is collinear with earlier ones, the weight of each of those.
            What is left over stands in for the cell below. Empty for other columns.
        values: Some public cells, ascending. With only one, the column needs no score.
        ranks: For each value, the shares of the public cells at which its ties begin and end.
    """

    name: str
    low: Cell
    high: Cell
    decimals: Decimals
    weights: Numbers
    values: Numbers
    ranks: Numbers

    @property
    def varies(self) -> bool:
        """Whether the column has a score."""
        return len(self.values) > 1

    def explained(self, rows: NDArray) -> NDArray:
        """The part of this column that earlier columns account for."""
        return (rows[:, : len(self.weights)] * self.weights).sum(axis=1)

    def check(self, index: int) -> None:
        """Refuse numbers from a file under which the column at this index has no finite scores."""
        self.check_array("weights", (index if len(self.weights) else 0,), MAX_MAGNITUDE**2)
        self.check_array("values", (max(1, len(self.values)),), MAX_MAGNITUDE**2)
        self.check_array("ranks", (len(self.values), 2), 1 - MIN_RANK)
        gaps, steps = np.diff(self.values), np.diff(self.ranks.ravel(), prepend=MIN_RANK)
        if self.low > self.high or (gaps <= 0).any() or (steps < 0).any():
            raise ValueError("Expected the range, values and ranks to ascend.")
        if (gaps < MIN_GAP).any():
            raise ValueError(f"Expected the values to lie at least {MIN_GAP:g} apart.")


def to_scores(columns: Sequence[ScoredColumn], rows: NDArray) -> NDArray:
    """The scores of finite rows, each from its own row alone."""
    rows = np.clip(rows, [each.low for each in columns], [each.high for each in columns])
    scores = [
        np.interp(cells - each.explained(rows), each.values, ndtri(each.ranks.mean(axis=1)))
        for each, cells in zip(columns, rows.T, strict=True)
        if each.varies
    ]
    return np.column_stack(scores)


def from_scores(columns: Sequence[ScoredColumn], scores: NDArray) -> NDArray:
    """The rows that have these scores, rounded as the public rows are and within their range."""
    rows = np.empty((len(scores), len(columns)))
    remaining = iter(scores.T)
    for index, column in enumerate(columns):
        cells = column.values[0]
        if column.varies:
            knots = ndtri(column.ranks.ravel())
            cells = np.interp(next(remaining), knots, np.repeat(column.values, 2))
        rounded = np.round(cells + column.explained(rows), column.decimals)
        rows[:, index] = np.clip(rounded, column.low, column.high) + 0.0  # no negative zero
    return rows


def fit_columns(public: ClientRows) -> tuple[ScoredColumn, ...]:
    """The columns of the public rows."""
    rows = public.values
    centred = rows - rows.mean(axis=0)
    scales = np.maximum(np.abs(centred).max(axis=0), 1 / MAX_MAGNITUDE)
    # Regressions on this small triangle give the same weights as on all of the rows.
    triangle = np.asarray(np.linalg.qr(centred / scales, mode="r"))
    columns, free = [], list[int]()
    for index, (name, cells) in enumerate(zip(public.columns, rows.T, strict=True)):
        weights, rest = np.empty(0), cells
        low, high = float(cells.min()), float(cells.max())
        spread = float(np.ptp(np.quantile(cells, [0.05, 0.95])))
        # With few rows, any column would pass for collinear.
        if free and low < high and len(rows) >= 2 * len(free) + 10:
            trial = np.zeros(index)
            trial[free] = np.linalg.lstsq(triangle[:, free], triangle[:, index])[0]
            trial[free] *= scales[index] / scales[free]
            residuals = cells - rows[:, :index] @ trial
            if np.ptp(residuals) <= 1e-9 * (spread or high - low):
                weights, rest = trial, np.full(len(rows), np.median(residuals))
            elif residuals.std() <= _COLLINEAR * spread:
                weights, rest = trial, residuals
        if not len(weights) and low < high:
            free.append(index)
        decimals = decimal_places(cells)
        columns.append(ScoredColumn(name, low, high, decimals, weights, *_knots(rest)))
    return tuple(columns)


def _knots(cells: NDArray) -> tuple[NDArray, NDArray]:
    ordered = np.sort(cells)
    values = np.unique(ordered[(_LEVELS * len(cells)).astype(int)])
    values = values[np.diff(values, prepend=-np.inf) >= MIN_GAP]
    ends = ordered.searchsorted(values, "left") + 0.5, ordered.searchsorted(values, "right") - 0.5
    return values, np.clip(np.column_stack(ends) / len(cells), MIN_RANK, 1 - MIN_RANK)
