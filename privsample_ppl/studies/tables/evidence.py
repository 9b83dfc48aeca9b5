"""A study's base and rounds, in the form that the estimator of `population/` takes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.sparse import csr_array

from privsample_ppl.population.kernel import ReleaseLaw
from privsample_ppl.population.margins import Margin
from privsample_ppl.population.polls import Poll
from privsample_ppl.population.space import Space
from privsample_ppl.population.statistics import Unseen
from privsample_ppl.privacy.band import Band
from privsample_ppl.studies.formats import RoundState
from privsample_ppl.studies.questions import band_of
from privsample_ppl.studies.tables.answering import leaves_of, states_of
from privsample_ppl.studies.tables.base import TableBase
from privsample_ppl.studies.tables.records import TreeSettings
from privsample_ppl.tables.model.columns.weights import doubts_of_weights
from privsample_ppl.tables.model.rows.space import reported_columns


class StudySpace(Space):
    """Rows that start from a base, and from any public rows. It has no reference.

    Attributes:
        faintest: A share that is too small for the answers to show.
    """

    faintest = 0.0

    def __init__(self, base: TableBase, public: NDArray) -> None:
        self.base, codebook = base, base.codebook
        self.columns, self.doubts = reported_columns(codebook), tuple(doubts_of_weights(codebook))
        self.margins = tuple(self._margin(index) for index in range(len(self.columns)))
        if len(public):
            is_known = ~np.isnan(public) | (codebook.asked(public) & codebook.may_skip)
            self.public_rows = public
            self.public_states = np.where(is_known, states_of(public, base.cuts), -1)

    def unseen(self, column: int | None) -> Unseen:
        if column is None:
            return Unseen(self.faintest)
        feature = self.base.codebook.features[column]
        low, high = self.columns[column].reported(np.array([feature.low, feature.high]))
        return Unseen(self.faintest, (low, high))

    def cells(self, states: NDArray, random: Generator) -> NDArray:
        return self.base.cells(states, random)

    def shown(self, rows: NDArray) -> pd.DataFrame:
        return self.base.codebook.frame(rows)

    def records(self, rows: NDArray) -> list[Any]:
        return self.shown(rows).to_dict("records")

    def _margin(self, index: int) -> Margin:
        column = self.base.columns[index]
        is_fitted = column.law is not None
        if not self.base.blanks[index]:
            return Margin(column.values, column.masses, column.is_single, is_fitted)
        values, is_single = np.r_[column.values, np.nan], np.r_[column.is_single, True]
        return Margin(values, self.base.masses(index), is_single, is_fitted)


@dataclass(frozen=True, eq=False)
class LeafLaw:
    """The chance of each answer to a round, given a row."""

    settings: TreeSettings
    band: Band

    def __call__(self, rows: NDArray) -> ReleaseLaw:
        trees, leaves = self.settings.num_trees, self.settings.num_leaves
        indices = (
            leaves_of(rows, self.settings) + leaves * np.arange(trees, dtype=np.int32)
        ).ravel()
        chances = np.full(len(indices), (1 - self.band.lower) / trees, np.float32)
        starts = np.arange(0, len(indices) + 1, trees, dtype=np.int32)
        size = trees * leaves
        tops = csr_array((chances, indices, starts), (len(rows), size))
        return ReleaseLaw(np.arange(size), np.full(size, self.band.lower / size), tops)


def polls_of(rounds: Sequence[RoundState]) -> list[Poll]:
    """One for each round."""
    return [
        Poll(
            LeafLaw(state.round.settings, band_of(state.round.questions[0])),
            state.tallies[0].total,
            state.round.index,
        )
        for state in rounds
    ]
