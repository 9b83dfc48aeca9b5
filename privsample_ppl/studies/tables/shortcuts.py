"""Shortcuts: rare states that go straight to a leaf, whatever the tree would do with their rows.

A split spends a whole leaf on a rare level or on the tail of a number. A shortcut asks about it in
passing, and costs the tree only the few rows that it takes.
"""

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from privsample_ppl.privacy.band import Band
from privsample_ppl.studies.tables.information import Information, leaf_weights

_MOST_SHORTCUTS = 64  # of one tree. With 256 trees, that is all that a round may have.
_MOST_OFFERED = 48  # states of one column, of which the least is known. It bounds the work.
# Each column may use so many of the leaves, picked at random. If all took the smallest leaf, the
# answers could not tell their rare states apart.
_SHARE_OF_LEAVES, _LEAST_LEAVES = 1 / 3, 2
_LEAST_MASS = 1e-4  # A leaf with less is empty.


def find_shortcuts(
    information: Information,
    directions: dict[int, NDArray],
    leaves: NDArray,
    band: Band,
    random: Generator,
) -> tuple[list[tuple[int, int, int]], NDArray]:
    """The shortcuts that gain more than they cost, as (column, state, leaf), and the rows' leaves.

    Args:
        information: The rows, and what is known of them.
        directions: For each column that may get shortcuts, what `Information.directions` gives,
            or a few mixtures of those.
        leaves: The leaf of each row in the tree alone.
        band: That of the answers.
        random: Orders the columns, and picks the leaves that each may use.
    """
    size, shortcuts = int(leaves.max()) + 1, list[tuple[int, int, int]]()
    leaves, is_free = leaves.copy(), np.ones(len(leaves), bool)

    masses, shifts = information.own_shifts(leaves[:, None], size)
    means = {column: shifts[column] @ own for column, own in directions.items()}
    resolved = information.resolved(shifts)
    of_pairs = (resolved @ information.pair_worth() * resolved).sum(axis=1) / 2
    for column in random.permutation(list(directions)).tolist():
        states, own = information.states[:, column], directions[column]
        sums = masses[:, None] * means.pop(column)
        others = sum(((each**2).sum(axis=1) for each in means.values()), of_pairs)
        counts = np.bincount((states * size + leaves)[is_free], minlength=len(own) * size)
        free = counts.reshape(-1, size) / len(leaves)
        free[information.shares[column] > band.alpha] = 0  # It could fill a leaf of its own.
        offered = np.argsort(-free.sum(axis=1) * (own**2).sum(axis=1))[:_MOST_OFFERED]
        free, own = free[offered], own[offered]
        targets = random.permutation(size)[: max(_LEAST_LEAVES, int(_SHARE_OF_LEAVES * size))]
        while len(shortcuts) < _MOST_SHORTCUTS:
            gains = _gains(masses, sums, others, free, own, targets, band)
            best, at = np.unravel_index(gains.argmax(), gains.shape)
            if gains[best, at] <= 0:
                break
            shortcuts.append((column, int(offered[best]), int(targets[at])))
            rows = is_free & (states == offered[best])
            leaves[rows], is_free[rows] = targets[at], False
            changes = free[best].sum() * (np.arange(size) == targets[at]) - free[best]
            masses, sums, free[best] = masses + changes, sums + np.outer(changes, own[best]), 0
        means[column] = sums / np.maximum(masses, _LEAST_MASS)[:, None]
    return shortcuts, leaves


def _gains(
    masses: NDArray,
    sums: NDArray,
    others: NDArray,
    free: NDArray,
    directions: NDArray,
    targets: NDArray,
    band: Band,
) -> NDArray:
    """What a shortcut would gain, from each state (down) to each target (across).

    Args:
        masses: The share of the rows in each leaf.
        sums: That times the mean of the column's directions in it.
        others: For each leaf, what it is worth for the other columns and for pairs.
        free: The share of the rows that a shortcut could take, from each state and leaf.
        directions: Those of the column.
        targets: The leaves that may be used.
        band: That of the answers.
    """

    def worth(masses: NDArray, sums: NDArray, others: NDArray) -> NDArray:
        own = (sums**2).sum(axis=-1) / np.maximum(masses, _LEAST_MASS) ** 2
        return leaf_weights(masses.clip(min=0), band) * (own + others)

    # A state's rows first leave all leaves, and then join one, which they dilute.
    left, left_sums = masses - free, sums - free[..., None] * directions[:, None]
    without = worth(left, left_sums, others)
    taken = free.sum(axis=1, keepdims=True)
    joined = left[:, targets] + taken
    joined_sums = left_sums[:, targets] + (taken * directions)[:, None]
    diluted = others[targets] * (left[:, targets] / np.maximum(joined, _LEAST_MASS)) ** 2
    losses = (worth(masses, sums, others) - without).sum(axis=1, keepdims=True)
    gains = worth(joined, joined_sums, diluted) - without[:, targets] - losses
    is_moved = taken - free[:, targets] > 1e-12
    return np.where(is_moved, gains, 0)
