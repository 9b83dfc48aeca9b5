"""The law that the estimator starts from: independent columns, each with a short list of states.

Levels are equally likely. A number's states are bins, which follow what is believed of it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from privsample_ppl.studies.tables import numbers
from privsample_ppl.studies.tables.answering import states_of
from privsample_ppl.studies.tables.information import Information
from privsample_ppl.studies.tables.numbers import NumberLattice
from privsample_ppl.studies.tables.records import Knots
from privsample_ppl.tables.model.columns.codebook import Codebook
from privsample_ppl.tables.model.columns.features import Feature

_FIRST_BLANKS = 0.03  # the share of a column that may be skipped, before any answer
_LEAST_BLANKS = 0.002
_PUBLIC_SHARE = 0.6  # of a number's first law, where there are public cells
_TAIL = 0.15  # the mass up to which the end of a law is a tail
# Planning puts so many errors of a tail into a longer one, up to the second number.
_LONGER_TAIL, _MOST_LONGER = 1.0, 0.03
_MOST_VAGUE = 0.006  # It spreads the error's square over the whole range, up to this.
_BESIDE_SPIKE = 3.0  # errors of a tail, which planning puts close to a heavy spike
_GUESSED_SPIKE = 0.03  # of a heavy bin, which planning puts on each of its roundest points


@dataclass(frozen=True, eq=False)
class LevelStates:
    """A feature whose states are its levels. The methods are those of `NumberStates`."""

    feature: Feature
    law = None

    @cached_property
    def values(self) -> NDArray:
        return np.array(self.feature.codes)

    @property
    def cuts(self) -> NDArray:
        return self.values[1:]

    @property
    def masses(self) -> NDArray:
        return np.full(len(self.values), 1 / len(self.values))

    @property
    def is_single(self) -> NDArray:
        return np.ones(len(self.values), bool)

    def draw(self, states: NDArray, random: Generator) -> NDArray:
        return self.values[states]


@dataclass(frozen=True, eq=False)
class NumberStates:
    """A feature whose states are bins."""

    lattice: NumberLattice
    law: Knots

    @cached_property
    def edges(self) -> NDArray:
        """Those of the bins, counted in the lattice's steps."""
        return numbers.edges_for(self.lattice, self.law)

    @cached_property
    def values(self) -> NDArray:
        """A typical cell of each state."""
        below = numbers.mass_below(self.law, self.edges)
        medians = numbers.quantiles(self.law, (below[:-1] + below[1:]) / 2)
        return self.lattice.cells(medians.clip(self.edges[:-1] + 0.5, self.edges[1:] - 0.5))

    @property
    def cuts(self) -> NDArray:
        """The least cell of each state but the first."""
        return self.lattice.unscaled(self.edges[1:-1])

    @property
    def masses(self) -> NDArray:
        """The mass of each state, which is never quite 0."""
        masses = np.diff(numbers.mass_below(self.law, self.edges)) + 1e-9
        return masses / masses.sum()

    @property
    def is_single(self) -> NDArray:
        """Which states are one value."""
        return np.diff(self.edges) == 1

    def draw(self, states: NDArray, random: Generator) -> NDArray:
        """A cell in each of these states."""
        lows, highs = self.edges[states], self.edges[states + 1]
        return self.lattice.cells(numbers.draw_between(self.law, lows, highs, random))

    def closed_in(self, shares: NDArray, errors: NDArray, is_wary: bool) -> Knots:
        """The law that follows from estimated shares, and from the errors of their running sums."""
        below = np.cumsum(shares)
        error = errors[np.minimum(below, 1 - below) <= _TAIL].max()
        law = numbers.closed_in(self.law, self.edges, shares, error)
        if not is_wary:
            return law
        guesses = [
            (_GUESSED_SPIKE * mass, at) for mass, at in numbers.likely_spikes(self.edges, shares)
        ]
        vague = min(error**2, _MOST_VAGUE), numbers.vague_law(self.lattice)
        tails = numbers.longer_tails(self.lattice, law, min(_LONGER_TAIL * error, _MOST_LONGER))
        beside = numbers.beside_spikes(law, _BESIDE_SPIKE * error)
        return numbers.mixture([(1, law), vague, *tails, *guesses, *beside])


class TableBase:
    """The base law of rows.

    Args:
        codebook: The columns.
        laws: That of each feature that is a number.
        blanks: For each feature, the share of blanks among those who are asked.

    Attributes:
        columns: The states of each feature. Its blank state comes after them.
    """

    def __init__(self, codebook: Codebook, laws: Sequence[Knots | None], blanks: NDArray) -> None:
        self.codebook, self.blanks = codebook, blanks * codebook.may_skip
        self.columns = [
            LevelStates(feature) if law is None else NumberStates(NumberLattice.of(feature), law)
            for feature, law in zip(codebook.features, laws, strict=True)
        ]
        self.cuts = tuple(column.cuts for column in self.columns)

    @classmethod
    def first(cls, codebook: Codebook, public: NDArray) -> Self:
        """The base before any answer, with or without public rows."""
        laws = [
            None
            if feature.levels
            else _first_law(NumberLattice.of(feature), cells[~np.isnan(cells)])
            for feature, cells in zip(codebook.features, public.T, strict=True)
        ]
        return cls(codebook, laws, np.full(len(laws), _FIRST_BLANKS))

    @property
    def is_adaptive(self) -> bool:
        """Whether answers can change it."""
        return any(column.law is not None for column in self.columns) or bool(self.blanks.any())

    def masses(self, index: int) -> NDArray:
        """Those of a feature's states, with the blank one last."""
        return np.r_[(1 - self.blanks[index]) * self.columns[index].masses, self.blanks[index]]

    def draw_states(self, count: int, random: Generator) -> NDArray:
        """The states of so many rows."""
        laws = map(self.masses, range(len(self.columns)))
        return np.column_stack([random.choice(len(own), count, p=own) for own in laws])

    def cells(self, states: NDArray, random: Generator) -> NDArray:
        """Rows in these states, as far as the declared rules allow."""
        rows = np.full(states.shape, np.nan, order="F")
        for column, cells, own in zip(self.columns, rows.T, states.T, strict=True):
            is_known = own <= len(column.cuts)
            cells[is_known] = column.draw(own[is_known], random)
        return self.codebook.obeyed(rows, random)

    def information(self, rows: NDArray, public: NDArray) -> Information:
        """An empty account of what is known, for a population of these rows."""
        values = [None if column.law is None else column.values for column in self.columns]
        sizes = [len(own) + 2 for own in self.cuts]
        return Information(states_of(rows, self.cuts), values, sizes, states_of(public, self.cuts))

    def closed_in(
        self, rows: NDArray, weights: NDArray, information: Information, is_wary: bool
    ) -> "TableBase":
        """The base that suits an estimate.

        Args:
            rows: With `weights`, the estimate.
            information: Says how well that is known.
            is_wary: Leave some mass wherever the next answers might still show some.
        """
        laws: list[Knots | None] = []
        states, asked = states_of(rows, self.cuts), weights @ self.codebook.asked(rows) + 1e-9
        blanks = np.empty(len(self.columns))
        for index, column in enumerate(self.columns):
            size = len(column.cuts) + 2
            shares = np.bincount(states[:, index], weights, size)[:-1] + 1e-6 * column.masses
            known = shares.sum()
            # The running sums of the shares among known cells, to first order, and the blanks.
            sums = np.triu(np.ones((size - 1, size - 1))) - np.cumsum(shares) / known
            functions = np.block([[sums / known, np.zeros((size - 1, 1))], [np.zeros(size - 1), 1]])
            *errors, blank_error = information.standard_errors(index, functions)
            blanks[index] = 1 - (known + (0 if is_wary else blank_error)) / asked[index]
            if isinstance(column, NumberStates):
                laws.append(column.closed_in(shares / known, np.array(errors), is_wary))
            else:
                laws.append(None)
        return TableBase(self.codebook, laws, blanks.clip(_LEAST_BLANKS, 1 - _LEAST_BLANKS))


def _first_law(lattice: NumberLattice, cells: NDArray) -> Knots:
    vague = numbers.vague_law(lattice)
    if not len(cells):
        return vague
    public = numbers.law_of_cells(lattice, cells)
    return numbers.mixture([(_PUBLIC_SHARE, public), (1 - _PUBLIC_SHARE, vague)])
