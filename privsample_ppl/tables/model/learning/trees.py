"""Growing a decision tree with scikit-learn, and keeping it as plain numbers."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from privsample_ppl.tables.model.columns.features import MAX_MAGNITUDE
from privsample_ppl.tables.model.rows.steps import MAX_LEAVES, Tree

_MIN_LEAF_ROWS = 5
_MAX_WEIGHTS = 8000  # leaves times states, of one tree
_MAX_TESTED_LEVELS = 32
_MAX_TESTS = 48
_STUMP = Tree(np.empty(0, np.intp), np.empty((0, 2)), np.empty((0, 2), np.intp))


class _Test(NamedTuple):
    """A column's ascending values, or one of its levels, and each row's rank among them.

    Ranks survive scikit-learn's single precision, where the values might not.
    """

    column: int
    values: NDArray
    ranks: NDArray


class Grower:
    """Grows trees that test the working columns of the public rows.

    Args:
        columns: One working column along the first axis, with NaN for what is not known.
        nominal: The columns whose levels have no order.
        owners: The client of each row.
    """

    def __init__(
        self, columns: NDArray, nominal: Collection[int], owners: NDArray, random: Generator
    ) -> None:
        self._owners = owners
        self._filled = columns.copy()
        for cells in self._filled:
            gaps = np.isnan(cells)
            cells[gaps] = 0 if gaps.all() else random.choice(cells[~gaps], gaps.sum())
        self._all_tests = [
            _tests_of(column, cells, column in nominal) for column, cells in enumerate(self._filled)
        ]
        # A row that was sorted by a made-up cell would blur its leaf. But where gaps are many, the
        # rows without one may be unlike the rest.
        self._strict = np.where(
            np.isnan(columns).mean(axis=1)[:, None] < 0.2, columns, self._filled
        )

    def classes(self, codes: NDArray, rows: NDArray, tested: Sequence[int]) -> Tree:
        """A tree that predicts the states `codes` of these rows."""
        from sklearn.tree import DecisionTreeClassifier

        counts = np.bincount(codes)
        common = np.argsort(-counts)[:_MAX_TESTED_LEVELS]
        ones = codes[:, None] == common
        cost = self._repetition(ones, rows) * self._cost(rows, len(counts) - 1)
        learner = DecisionTreeClassifier(
            criterion="entropy",
            max_leaf_nodes=int(np.clip(_MAX_WEIGHTS // len(counts), 2, MAX_LEAVES)),
            min_impurity_decrease=cost / np.log(2),
        )
        if len(counts) >= len(rows) / 2:
            return _STUMP
        return self._grown(learner, codes, rows, self._tests(ones, rows, tested))

    def means(self, values: NDArray, rows: NDArray, tested: Sequence[int]) -> Tree:
        """A tree that predicts the `values` of these rows."""
        from sklearn.tree import DecisionTreeRegressor

        cost = self._repetition(values[:, None], rows) * self._cost(rows, 1)
        learner = DecisionTreeRegressor(
            max_leaf_nodes=MAX_LEAVES, min_impurity_decrease=2 * cost * values.var()
        )
        return self._grown(learner, values, rows, self._tests(values[:, None], rows, tested))

    def leaves(self, tree: Tree, rows: NDArray) -> NDArray:
        """The leaf of each row, or −1 if that is in doubt. Every leaf gets some row."""
        strict, filled = (tree.leaves(cells[:, rows]) for cells in (self._strict, self._filled))
        return np.where(np.isin(filled, strict), strict, filled)

    def _cost(self, rows: NDArray, parameters: int) -> float:
        """The nats a row that a split must gain: about half of what chance alone would give.

        A needless split only keeps the reference nearer to the public rows, so the bar is low.
        """
        return (parameters + np.log(len(rows))) / 4 / len(rows)

    def _repetition(self, values: NDArray, rows: NDArray) -> float:
        """How many rows tell as much as one independent row would (Kish's design effect)."""
        centred = values - values.mean(axis=0)
        sums = np.array([np.bincount(self._owners[rows], each) for each in centred.T])
        return max(1.0, float((sums**2).sum() / max((centred**2).sum(), 1e-12)))

    def _tests(self, target: NDArray, rows: NDArray, tested: Sequence[int]) -> list[_Test]:
        """The tests of these columns. Of many, those that correlate most with the target."""
        tests = [test for column in tested for test in self._all_tests[column]]
        if len(tests) <= _MAX_TESTS:
            return tests
        design, target = (
            _standard(np.array([test.ranks for test in tests]).T[rows]),
            _standard(target),
        )
        strengths = ((design.T @ target) ** 2).sum(axis=1)
        return [tests[at] for at in np.sort(np.argsort(-strengths, kind="stable")[:_MAX_TESTS])]

    def _grown(self, learner: Any, target: NDArray, rows: NDArray, tests: Sequence[_Test]) -> Tree:
        if not tests or len(rows) < 2 * _MIN_LEAF_ROWS:
            return _STUMP
        learner.set_params(min_samples_leaf=_MIN_LEAF_ROWS, random_state=0)
        grown = learner.fit(np.array([test.ranks[rows] for test in tests]).T, target).tree_

        splits = np.flatnonzero(grown.children_left >= 0)
        numbers = np.argsort(np.argsort(grown.children_left < 0, kind="stable"))
        columns, bounds = [], []
        for node in splits:
            column, values, _ = tests[grown.feature[node]]
            columns.append(column)
            if len(values) == 1:
                bounds.append((values[0], values[0]))
            else:
                below = int(grown.threshold[node])
                middle = (values[below] + values[below + 1]) / 2
                bounds.append(
                    (middle if middle > values[below] else values[below + 1], MAX_MAGNITUDE)
                )
        children = np.column_stack([grown.children_left[splits], grown.children_right[splits]])
        return Tree(np.array(columns, np.intp), np.reshape(bounds, (-1, 2)), numbers[children])


def _tests_of(column: int, cells: NDArray, is_nominal: bool) -> list[_Test]:
    values, ranks, counts = np.unique(cells, return_inverse=True, return_counts=True)
    if not is_nominal or len(values) <= 2:
        return [_Test(column, values, ranks.astype(np.float32))] if len(values) > 1 else []
    common = np.argsort(-counts, kind="stable")[:_MAX_TESTED_LEVELS]
    return [_Test(column, values[[at]], (ranks == at).astype(np.float32)) for at in common]


def _standard(matrix: NDArray) -> NDArray:
    centred = matrix - matrix.mean(axis=0, dtype=np.float32)
    return centred / (centred.std(axis=0) + 1e-9)
