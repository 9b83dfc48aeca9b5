"""Growing a round's trees, one after another, each toward what the earlier ones leave least known.

A tree is grown as for regression, by the splits that gain the most. The gain is the fall in the
errors that `Information` expects, with the noise of randomised response allowed for.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from privsample_ppl.privacy.band import Band
from privsample_ppl.studies.tables.information import Information, leaf_weights
from privsample_ppl.studies.tables.records import Ranking
from privsample_ppl.studies.tables.shortcuts import find_shortcuts

_MOST_COLUMNS = 16  # that one tree chooses among
# A few random mixtures of a column's functions stand for all. A tree with many leaves gets the
# fewest, since its work grows with both, and its many splits average their errors out.
_MIXTURES, _ALL_MIXTURES = (4, 16), 64
_SPLIT_AT_ONCE = 1 / 3  # the share of a tree's leaves, best first


class GrownTrees(NamedTuple):
    """The fields of `TreeSettings` of these names."""

    rankings: tuple[Ranking, ...]
    splits: NDArray
    shortcuts: tuple[NDArray, ...]


def grow_trees(
    information: Information,
    is_ordered: Sequence[bool],
    num_trees: int,
    band: Band,
    num_answers: int,
    random: Generator,
) -> GrownTrees:
    """Trees of at most 1/`band.alpha` leaves each, which `information` then counts as answered."""
    indices: dict[tuple[int, ...], int] = {}  # of each ranking, by its feature and its ranks
    trees, shortcuts = [], []
    information.refresh(range(len(is_ordered)))
    width = int(np.clip(_ALL_MIXTURES * band.alpha, *_MIXTURES))
    for _ in range(num_trees):
        columns = _columns_to_offer(information, random)
        ranks = [_ranks(information, column, is_ordered[column], random) for column in columns]
        directions = {each: _mixed(information.directions(each), width, random) for each in columns}
        splits, leaves = _Grower(information, directions, ranks, band, random).grow()
        own_shortcuts, leaves = find_shortcuts(information, directions, leaves, band, random)
        shortcuts.append(np.array(own_shortcuts, np.intp))
        keys = [(column, *own.tolist()) for column, own in zip(columns, ranks, strict=True)]
        trees.append(
            [(leaf, indices.setdefault(keys[at], len(indices)), rank) for leaf, at, rank in splits]
        )
        information.add(leaves[:, None], band, num_answers / num_trees)
        information.refresh(columns)

    # A tree that ran out of splits is filled up with ones that move no row.
    size = max(1, *map(len, trees))
    keys = list(indices) or keys[:1]
    idle = (0, 0, len(keys[0]))
    filled = np.array([[*tree, *[idle] * (size - len(tree))] for tree in trees], np.intp)
    rankings = tuple(Ranking(key[0], np.array(key[1:], np.intp)) for key in keys)
    return GrownTrees(rankings, filled, tuple(shortcuts))


def _columns_to_offer(information: Information, random: Generator) -> list[int]:
    """All columns if they are few. Else those that are least known, and their likely partners."""
    count = len(information.worth)
    if count <= _MOST_COLUMNS:
        return list(range(count))
    firsts = np.argsort(-information.worth * random.uniform(0.5, 1, count))[: _MOST_COLUMNS // 2]
    bonds = information.pair_worth()[firsts].max(axis=0) * random.uniform(0.5, 1, count)
    bonds[firsts] = np.inf
    return np.argsort(-bonds)[:_MOST_COLUMNS].tolist()


def _ranks(information: Information, column: int, is_ordered: bool, random: Generator) -> NDArray:
    """An order of a column's states, in which a split is likely to tell something new."""
    shares, directions = information.shares[column], information.directions(column)
    if is_ordered:
        keys = np.r_[np.arange(len(shares) - 1), random.choice([-1, len(shares)])]
    else:
        keys = directions @ random.standard_normal(directions.shape[1])
    if not (information.states[:, column] == len(shares) - 1).any():
        # A blank where none is expected is taken for a draw from the column.
        keys[-1] = random.choice(keys, p=shares)
    return np.unique(keys, return_inverse=True)[1]


class _Grower:
    """One tree. A *slot* is a rank of one of its columns, and a split sends the higher ones on."""

    def __init__(
        self,
        information: Information,
        directions: dict[int, NDArray],
        ranks: Sequence[NDArray],
        band: Band,
        random: Generator,
    ) -> None:
        columns = list(directions)
        self._band, self._pair_worth = band, information.pair_worth()[np.ix_(columns, columns)]
        sizes = [own.max() + 1 for own in ranks]
        self._starts, self._lasts = np.cumsum([0, *sizes[:-1]]), np.cumsum(sizes) - 1
        self._owners = np.repeat(np.arange(len(columns)), sizes)
        self._slots = np.empty((len(information.states), len(columns)), np.intp)
        # For each slot: 1, its directions and its contrasts.
        width = directions[columns[0]].shape[1]
        self._functions = np.ones((sum(sizes), 1 + 2 * width))
        for at, column in enumerate(columns):
            slots = self._starts[at] + ranks[at]
            self._slots[:, at] = slots[information.states[:, column]]
            contrasts = _mixed(information.aims[column].contrasts, width, random)
            functions = np.hstack([directions[column], contrasts])
            # Where a blank shares a slot, the other state is written last.
            self._functions[slots[::-1], 1:] = functions[::-1]

    def grow(self) -> tuple[list[tuple[int, int, int]], NDArray]:
        """The splits, each as (leaf, index among the columns, rank), and the leaf of each row."""
        size, splits = round(1 / self._band.alpha), list[tuple[int, int, int]]()
        leaves, changed = np.zeros(len(self._slots), np.intp), np.array([0])
        gains, best = np.full(size, -np.inf), np.zeros(size, np.intp)
        while (count := len(splits) + 1) < size:
            gains[changed], best[changed] = self._best_splits(leaves, changed)
            chosen = np.argsort(-gains)[: min(size - count, max(1, int(count * _SPLIT_AT_ONCE)))]
            chosen = chosen[np.isfinite(gains[chosen])]
            if not len(chosen):
                break
            targets = np.arange(size)
            targets[chosen] = count + np.arange(len(chosen))
            moves = self._slots[np.arange(len(leaves)), self._owners[best[leaves]]] > best[leaves]
            leaves = np.where(moves, targets[leaves], leaves)
            owners = self._owners[best[chosen]]
            thresholds = best[chosen] - self._starts[owners]
            splits += zip(chosen.tolist(), owners.tolist(), thresholds.tolist(), strict=True)
            changed = np.r_[chosen, targets[chosen]]
        return splits, leaves

    def _best_splits(self, leaves: NDArray, wanted: NDArray) -> tuple[NDArray, NDArray]:
        """For each wanted leaf, the gain of its best split, and the last slot that stays in it."""
        numbers, width = np.full(max(leaves.max(), wanted.max()) + 1, -1), len(self._owners)
        numbers[wanted] = np.arange(len(wanted))
        rows = np.flatnonzero(numbers[leaves] >= 0)
        cells = numbers[leaves[rows], None] * width + self._slots[rows]
        counts = np.bincount(cells.ravel(), minlength=len(wanted) * width).reshape(-1, width, 1)

        # Sums of the functions over the rows that stay, over all, and over those that move.
        terms = counts * self._functions
        sums = terms.cumsum(axis=1)
        staying = sums - (sums - terms)[:, self._starts[self._owners]]
        totals = staying[:, self._lasts]
        moving = totals[:, self._owners] - staying

        alone, resolved = _squared_means(totals)
        partners = resolved @ self._pair_worth
        whole = (alone + resolved * partners / 2).sum(axis=1, keepdims=True)
        others = (whole - alone - resolved * partners)[:, self._owners]
        gains = -leaf_weights(totals[:, :1, 0] / len(leaves), self._band) * whole
        for side in (staying, moving):
            alone, resolved = _squared_means(side)
            worth = others + alone + resolved * partners[:, self._owners]
            gains = gains + leaf_weights(side[..., 0] / len(leaves), self._band) * worth
        gains[(staying[..., 0] < 0.5) | (moving[..., 0] < 0.5)] = -np.inf
        return gains.max(axis=1), gains.argmax(axis=1)


def _squared_means(sums: NDArray) -> tuple[NDArray, NDArray]:
    """From sums of a slot's functions, the squared length of the mean direction and contrast."""
    squares = (sums[..., 1:] / sums[..., :1].clip(min=1)) ** 2
    width = squares.shape[-1] // 2
    return squares[..., :width].sum(axis=-1), squares[..., width:].sum(axis=-1)


def _mixed(functions: NDArray, width: int, random: Generator) -> NDArray:
    """So many mixtures of the functions, whose squares have the same sum on average."""
    count = functions.shape[1]
    if count <= width:
        return np.pad(functions, ((0, 0), (0, width - count)))
    axes = np.linalg.qr(random.standard_normal((count, width)))[0]
    return functions @ axes * np.sqrt(count / width)
