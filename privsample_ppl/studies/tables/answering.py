"""From a client's rows to its answer (docs/proofs.md, "Studies of tables").

A client suggests its leaf in every tree. A coin that knows no client then picks one tree, and the
lottery releases one of that tree's leaves. The guarantee rests on `release_leaves` alone.
"""

import functools
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from privsample_ppl.privacy.band import Band
from privsample_ppl.privacy.choice import choose
from privsample_ppl.privacy.lottery import Lottery
from privsample_ppl.privacy.randomness import Randomness
from privsample_ppl.studies.tables.records import TreeSettings

_POSITIONS_AT_ONCE = 2**18


def states_of(rows: NDArray, cuts: Sequence[NDArray]) -> NDArray:
    """The state of each cell: the number of cuts that it reaches, or the blank state."""
    states = np.empty(rows.shape, np.intp, order="F")
    for feature, own in enumerate(cuts):
        cells = rows[:, feature]
        states[:, feature] = np.where(
            np.isnan(cells), len(own) + 1, own.searchsorted(cells, "right")
        )
    return states


def leaves_of(rows: NDArray, settings: TreeSettings) -> NDArray:
    """The leaf of each row in each tree. Devices and the analyst compute it by this same code."""
    states = states_of(rows, settings.cuts).T
    leaves = np.zeros((settings.num_trees, len(rows)), np.int32)
    for own, splits in zip(leaves, settings.splits.tolist(), strict=True):
        members = [np.arange(len(rows))]  # for each leaf so far, the rows that are in it
        for leaf, index, threshold in splits:
            movers = held = members[leaf]
            if len(held):
                ranking = settings.rankings[index]
                moves = (ranking.ranks > threshold)[states[ranking.feature][held]]
                members[leaf], movers = held[~moves], held[moves]
                own[movers] = len(members)
            members.append(movers)

    @functools.cache
    def rows_in(feature: int, state: int) -> NDArray:
        return np.flatnonzero(states[feature] == state)

    for own, shortcuts in zip(leaves, settings.shortcuts, strict=False):
        for feature, state, leaf in reversed(shortcuts.tolist()):  # The first has the last word.
            own[rows_in(feature, state)] = leaf
    return leaves.T


def suggested_leaves(clients: Sequence[NDArray], settings: TreeSettings, words: NDArray) -> NDArray:
    """For each client, the leaves of one of its rows, or NaN if it has no usable cell at all.

    Args:
        clients: The cells of each client's rows.
        settings: The round's trees.
        words: Secret random words for each client, which pick its row.
    """
    rows = np.full((len(clients), len(settings.cuts)), np.nan)
    for row, own, word in zip(rows, clients, words[:, 0].tolist(), strict=True):
        if len(own):
            row[:] = own[word % len(own)]
    return np.where(np.isnan(rows).all(axis=1, keepdims=True), np.nan, leaves_of(rows, settings))


def release_leaves(
    suggestions: NDArray, settings: TreeSettings, band: Band, randomness: Randomness
) -> NDArray:
    """For each row of suggestions, whatever it holds, an index: tree × leaves a tree + leaf."""
    size = settings.num_leaves

    def draw_trees(count: int, randomness: Randomness) -> NDArray:
        return randomness.below(settings.num_trees, count)

    def positions(clients: NDArray, trees: NDArray) -> NDArray:
        is_own = suggestions[clients, trees][:, None] == np.arange(size)
        return np.where(is_own.any(axis=1, keepdims=True), is_own, 1 / size)

    at_once = max(1, _POSITIONS_AT_ONCE // size)
    chunks = np.split(np.arange(len(suggestions)), range(at_once, len(suggestions), at_once))
    drawn = choose(Lottery(band, size), chunks, draw_trees, positions, 1, randomness)
    return np.concatenate([trees * size + winners[:, 0] for trees, winners in drawn])
