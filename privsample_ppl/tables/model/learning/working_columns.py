"""The public rows, laid out as the sampler's working columns."""

import numpy as np
from numpy.typing import NDArray

from privsample_ppl.tables.model.columns.codebook import Codebook
from privsample_ppl.tables.model.learning import rules


class WorkingColumns:
    """The features' cells, followed by hidden 0/1 columns.

    Attributes:
        owners: The client of each row, counted from 0.
        extended: The columns to which the caller added levels or range.
        is_survey: Whether the reference must leave room for what the public rows lack by chance.
        bar: The evidence that makes a rule of what the public rows never show.
        cells: One column along the first axis, with NaN for what is not known or was not asked.
        feature_of: The feature that each column belongs to.
        blanks: Pairs of a feature and the hidden column that says whether it is present.
        closed: The columns in which a new client would mostly bring a value that is known.
    """

    def __init__(
        self,
        codebook: Codebook,
        rows: NDArray,
        owners: NDArray,
        extended: set[int],
        is_survey: bool,
    ) -> None:
        self.codebook, self.features = codebook, codebook.features
        self.owners, self.extended, self.is_survey = owners, extended, is_survey
        self.bar = rules.SURVEY_BAR if is_survey else rules.USUAL_BAR
        self.cells = np.where(np.isfinite(rows), rows, np.nan).T
        self.blanks: list[tuple[int, int]] = []
        self.feature_of = list(range(len(self.features)))
        self._is_follow_up = [
            bool(each.asked_if) for each in codebook.fields for _ in each.features
        ]
        asked = codebook.asked(rows).T
        for column in np.flatnonzero(codebook.may_skip).tolist():
            feature, missing = self.features[column], np.isnan(rows[:, column])
            if feature.has_labels:
                self.cells[column, missing & asked[column]] = len(feature.levels)
            else:
                is_present = np.where(asked[column], ~missing, np.nan)
                self.blanks.append((column, self.add_hidden(is_present, column)))
        self.closed = {
            column
            for column, cells in enumerate(self.cells)
            if column not in extended
            and (self.has_levels(column) or rules.is_closed(cells, owners))
        }

    def add_hidden(self, cells: NDArray, feature: int) -> int:
        """Append a hidden column that says something of a feature, and return its index."""
        self.feature_of.append(feature)
        self.cells = np.vstack([self.cells, cells])
        return len(self.cells) - 1

    def is_hidden(self, column: int) -> bool:
        """Whether the column is no feature."""
        return column >= len(self.features)

    def is_follow_up(self, column: int) -> bool:
        """Whether the column belongs to a question that not everyone is asked."""
        return self._is_follow_up[self.feature_of[column]]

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
        given = self._declared_states(group[0]) if len(group) == 1 else []
        cells = np.vstack([cells[rows], np.reshape(given, (-1, len(group)))])
        states, codes = np.unique(cells, axis=0, return_inverse=True)
        return states, rows, codes.ravel()[: len(rows)]

    def _declared_states(self, column: int) -> list[float]:
        """The states that a column can have, whether or not a public row has them."""
        if self.is_hidden(column):
            return [0.0, 1.0] if column in dict(self.blanks).values() else []
        feature = self.features[column]
        has_blank_level = feature.has_labels and self.codebook.may_skip[column]
        return [*feature.codes, len(feature.levels)] if has_blank_level else feature.codes
