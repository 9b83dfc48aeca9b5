"""The steps that draw a reference row. Each fills some columns, given those already filled.

All of them work on many rows at once, held with one column along the first axis. A step
is also its own record in a mechanism file, and `check` refuses one that a stranger has bent.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Annotated

import numpy as np
from msgspec import Meta
from numpy.random import Generator
from numpy.typing import NDArray

from privsample_ppl.records import Indices, Numbers, Record
from privsample_ppl.tables.model.columns.features import MAX_LEVELS, MAX_MAGNITUDE, Feature
from privsample_ppl.tables.reading.limits import MAX_FEATURES

MAX_LEAVES = 128
MAX_POWER = 8
MAX_WIDTH = 3 * MAX_FEATURES  # working columns; a feature has at most two hidden ones

_MAX_SCORE = 1e6
_MAX_REMAINDERS = 100
_NUM_STATES = range(1, MAX_LEVELS + 2)  # A missing label is one more.
_NUM_COLUMNS = range(1, MAX_FEATURES + 1)


class Draft:
    """Rows that are being drawn.

    Attributes:
        cells: The values so far. A step leaves NaN in a row that it finds impossible.
        scores: For each drawn number, its value on the scale of a standard normal.
    """

    def __init__(self, width: int, count: int, random: Generator) -> None:
        self.cells, self.scores = np.zeros((2, width, count))
        self.random = random


class Tree(Record, dict=True):
    """A decision tree. With n splits, the nodes from n on are its n + 1 leaves.

    Attributes:
        columns: The column that each split tests.
        bounds: A cell passes if it lies between these two, ends included.
        children: The node that follows a failed test, and a passed one. Both come later.
    """

    columns: Indices
    bounds: Numbers
    children: Indices

    @property
    def num_leaves(self) -> int:
        """One more than the splits."""
        return len(self.columns) + 1

    def check(self) -> None:
        """Refuse what is no tree."""
        count = len(self.columns)
        self.check_array("columns", (range(MAX_LEAVES),), MAX_WIDTH - 1)
        self.check_array("bounds", (count, 2), MAX_MAGNITUDE)
        self.check_array("children", (count, 2), 2 * count)
        are_later = (self.children > np.arange(count)[:, None]).all()
        if not are_later or len(np.unique(self.children)) < 2 * count:
            raise ValueError(
                "Expected each node of a tree to have one parent, which comes before it."
            )

    @cached_property
    def _ways(self) -> NDArray:
        """For each leaf, 1 for the tests that its rows pass and −1 for those that they fail."""
        count = len(self.columns)
        ways = np.zeros((2 * count + 1, count), np.float32)
        for node, children in enumerate(self.children):
            ways[children] = ways[node]
            ways[children, node] = -1, 1
        return ways[count:]

    def leaves(self, cells: NDArray) -> NDArray:
        """The leaf of each row, or −1 if the way there tests a missing cell."""
        # To make every test for every row is several times as fast as to walk down the tree.
        tested, low, high = cells[self.columns], self.bounds[:, :1], self.bounds[:, 1:]
        results = ((low <= tested) & (tested <= high)).astype(np.float32)
        results -= (tested < low) | (high < tested)
        is_reached = self._ways @ results == np.abs(self._ways).sum(axis=1, keepdims=True)
        return (np.arange(1, len(is_reached) + 1, dtype=np.float32) @ is_reached).astype(int) - 1


class _Step(Record, tag_field="step", dict=True):
    """Fills the working columns `targets`. The sampler checks which columns a step may use."""

    targets: Indices

    def _check_ascending(self, field: str, count: int | range) -> None:
        self.check_array(field, (count,), MAX_MAGNITUDE)
        if (np.diff(getattr(self, field)) < 0).any():
            raise ValueError(f"Expected {field} to ascend.")

    def _check_fills_one_feature(self, features: Sequence[Feature]) -> None:
        self.check_array("targets", (1,))
        if self.targets[0] >= len(features):
            raise ValueError("Expected it to fill a column that is not hidden.")

    def _check_outcomes(self, features: Sequence[Feature], outcomes: NDArray) -> None:
        """Refuse a cell that its column cannot hold. `outcomes` has a row for each target."""
        for target, cells in zip(self.targets, outcomes, strict=True):
            if target < len(features):
                feature = features[target]
                is_blank = (cells == len(feature.levels)) & (feature.blank and feature.has_labels)
                if not (feature.holds(cells) | is_blank).all():
                    raise ValueError(f"Expected only cells that {feature.name!r} can hold.")


class Choice(_Step, tag="choice"):
    """One of a few states, for a column or for a one-hot group of them.

    Attributes:
        states: The cells of the targets in each state.
        weights: For each leaf of the tree, the relative chance of each state.
    """

    states: Numbers
    tree: Tree
    weights: Numbers

    @property
    def sources(self) -> NDArray:
        """The columns that must be filled first."""
        return self.tree.columns

    @cached_property
    def _ends(self) -> NDArray:
        """Leaf i shares the interval from 2i to 2i + 1 among its states."""
        ends = np.cumsum(self.weights, axis=1)
        return (ends / ends[:, -1:] + 2 * np.arange(len(ends))[:, None]).ravel()

    def fill(self, draft: Draft) -> None:
        """Draw the targets."""
        leaves = np.maximum(self.tree.leaves(draft.cells), 0)
        indices = self._ends.searchsorted(2 * leaves + 1 - draft.random.random(len(leaves)))
        draft.cells[self.targets] = self.states[indices % len(self.states)].T

    def check(self, features: Sequence[Feature]) -> None:
        """Refuse a step that cannot run, or that gives what these features cannot hold."""
        self.tree.check()
        self.check_array("targets", (_NUM_COLUMNS,), MAX_WIDTH - 1)
        self.check_array("states", (_NUM_STATES, len(self.targets)), MAX_MAGNITUDE)
        self.check_array("weights", (self.tree.num_leaves, len(self.states)), 1)
        if (self.weights < 0).any() or (self.weights.sum(axis=1) < 0.5).any():
            raise ValueError("Expected the weights of each leaf to be chances.")
        self._check_outcomes(features, self.states.T)


class Number(_Step, tag="number"):
    """A number whose score is linear in earlier scores, with a shift and a spread for each leaf.

    Attributes:
        gate: Empty, or the one column whose 0 makes this number 0.
        predictors: The columns whose scores the `slopes` multiply.
        scores: Where the score maps to each of the `values`. Both ascend.
        unit: Cells between the values are rounded to a multiple of this. With 0 there are none.
    """

    gate: Indices
    predictors: Indices
    slopes: Numbers
    tree: Tree
    shifts: Numbers
    spreads: Numbers
    scores: Numbers
    values: Numbers
    unit: Annotated[float, Meta(ge=0, lt=MAX_MAGNITUDE)]

    @property
    def sources(self) -> NDArray:
        """The columns that must be filled first."""
        return np.concatenate([self.gate, self.predictors, self.tree.columns])

    def fill(self, draft: Draft) -> None:
        """Draw the target."""
        leaves = self.tree.leaves(draft.cells)
        noise = draft.random.standard_normal(len(leaves))
        scores = self.slopes @ draft.scores[self.predictors] + self.shifts[leaves]
        scores = np.clip(scores + self.spreads[leaves] * noise, -100, 100)
        if self.unit:
            cells = np.round(np.interp(scores, self.scores, self.values) / self.unit) * self.unit
        else:
            cells = self.values[self.scores[1:].searchsorted(scores)]
        is_open = (draft.cells[self.gate] != 0).all(axis=0)
        draft.scores[self.targets] = np.where(is_open, scores, 0)
        draft.cells[self.targets] = np.where(is_open, cells, 0)

    def check(self, features: Sequence[Feature]) -> None:
        """Refuse a step that cannot run, or that gives what these features cannot hold."""
        self.tree.check()
        self._check_fills_one_feature(features)
        self.check_array("gate", (range(2),))
        self.check_array("predictors", (range(MAX_FEATURES + 1),))
        self.check_array("slopes", self.predictors.shape, _MAX_SCORE)
        self.check_array("shifts", (self.tree.num_leaves,), _MAX_SCORE)
        self.check_array("spreads", (self.tree.num_leaves,), _MAX_SCORE)
        self._check_ascending("values", range(1, MAX_LEVELS + 1))
        self._check_ascending("scores", len(self.values))
        self._check_outcomes(features, np.r_[self.values, np.zeros(len(self.gate))][None])


class Lookup(_Step, tag="lookup"):
    """A column that one other column decides, such as a dummy of a category.

    Attributes:
        keys: The cells of the source that exist, ascending.
        values: The cell of the target for each.
    """

    sources: Indices
    keys: Numbers
    values: Numbers

    def fill(self, draft: Draft) -> None:
        """Look the target up."""
        cells = draft.cells[self.sources[0]]
        indices = np.minimum(self.keys.searchsorted(cells), len(self.keys) - 1)
        draft.cells[self.targets] = np.where(
            self.keys[indices] == cells, self.values[indices], np.nan
        )

    def check(self, features: Sequence[Feature]) -> None:
        """Refuse a step that cannot run, or that gives what these features cannot hold."""
        self.check_array("targets", (1,), MAX_WIDTH - 1)
        self.check_array("sources", (1,))
        self._check_ascending("keys", _NUM_STATES)
        self.check_array("values", self.keys.shape, MAX_MAGNITUDE)
        self._check_outcomes(features, self.values[None])


class Formula(_Step, tag="formula"):
    """A weighted sum of other columns, or a product of their powers.

    Attributes:
        weights: The weight or power of each source.
        remainders: Equally likely terms to add to the sum, or factors of the product.
    """

    sources: Indices
    weights: Numbers
    is_product: bool
    remainders: Numbers

    def fill(self, draft: Draft) -> None:
        """Compute the target."""
        cells = draft.cells[self.sources]
        remainders = draft.random.choice(self.remainders, cells.shape[1])
        if self.is_product:
            draft.cells[self.targets] = remainders * (cells ** self.weights[:, None]).prod(axis=0)
        else:
            draft.cells[self.targets] = remainders + self.weights @ cells

    def check(self, features: Sequence[Feature]) -> None:
        """Refuse a step that cannot run, or that gives what these features cannot hold."""
        self._check_fills_one_feature(features)
        self.check_array("sources", (_NUM_COLUMNS,))
        largest = MAX_POWER if self.is_product else MAX_MAGNITUDE
        self.check_array("weights", self.sources.shape, largest)
        self.check_array("remainders", (range(1, _MAX_REMAINDERS + 1),), MAX_MAGNITUDE)


Step = Choice | Number | Lookup | Formula
