"""The public rows, laid out as the sampler's working columns."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from privsample_ppl.tables.model.columns.features import Feature
from privsample_ppl.tables.model.learning import rules


class WorkingColumns:
    """The features' cells, followed by hidden 0/1 columns.

    Attributes:
        owners: The client of each row, counted from 0.
        extended: The columns to which the caller added levels or range.
        cells: One column along the first axis, with NaN for what is not known.
        blanks: Pairs of a feature and the hidden column that says whether it is present.
        closed: The columns in which a new client would mostly bring a value that is known.
    """

    def __init__(
        self, features: Sequence[Feature], rows: NDArray, owners: NDArray, extended: set[int]
    ) -> None:
        self.features, self.owners, self.extended = tuple(features), owners, extended
        self.cells = np.where(np.isfinite(rows), rows, np.nan).T
        self.blanks: list[tuple[int, int]] = []
        for column, feature in enumerate(features):
            missing = np.isnan(rows[:, column])
            if feature.blank and feature.has_labels:
                self.cells[column, missing] = len(feature.levels)
            elif feature.blank:
                self.blanks.append((column, self.add_hidden(~missing)))
        self.closed = {
            column
            for column, cells in enumerate(self.cells)
            if column not in extended
            and (self.has_levels(column) or rules.is_closed(cells, owners))
        }

    def add_hidden(self, cells: NDArray) -> int:
        """Append a hidden column, and return its index."""
        self.cells = np.vstack([self.cells, cells])
        return len(self.cells) - 1

    def is_hidden(self, column: int) -> bool:
        """Whether the column is no feature."""
        return column >= len(self.features)

    def has_levels(self, column: int) -> bool:
        """Whether the column is drawn from a list of states, and not as a number."""
        if self.is_hidden(column):
            return True
        feature = self.features[column]
        return bool(feature.levels) or feature.low == feature.high

    def states(self, group: list[int]) -> tuple[NDArray, NDArray, NDArray]:
        """The joint states of some columns, the rows whose state is known, and each one's state."""
        cells = self.cells[group].T
        if len(group) > 1:  # One 1 in a one-hot group settles the rest.
            cells = np.where((cells == 1).any(axis=1, keepdims=True), cells == 1, cells)
        rows = np.flatnonzero(~np.isnan(cells).any(axis=1))
        given = self.features[group[0]].codes if group[0] in self.extended else []
        cells = np.vstack([cells[rows], np.reshape(given, (-1, len(group)))])
        states, codes = np.unique(cells, axis=0, return_inverse=True)
        return states, rows, codes.ravel()[: len(rows)]
