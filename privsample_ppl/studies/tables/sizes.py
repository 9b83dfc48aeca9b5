"""How many rounds a study of a table has, and how many trees and leaves each of them."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from privsample_ppl.privacy.notions import ShuffledDP
from privsample_ppl.studies.budgets import StudyBudget
from privsample_ppl.studies.questions import widest_band
from privsample_ppl.studies.tables.records import MAX_CANDIDATES
from privsample_ppl.tables.model.columns.features import Feature

# More leaves would gain under 5% at any ε, and leave the estimator few rows in each.
_LEAF_COUNTS = np.unique(np.geomspace(2, 256, 40).round().astype(int)).tolist()
_TREE_COUNTS = 64, 256  # the fewest and the most in a round
_TREES_PER_UNKNOWN = 2.0  # in units of the splits that could just measure every share once
_COUNTS_PER_UNKNOWN = 5.0  # Small trees need more, to tell apart the states that share a leaf.
_NUMBER_UNKNOWNS = 6  # shares that a number counts as
_GROWTH = 2.0  # of the number of answers, from the end of one round to the end of the next
_MOST_ROUNDS = {"levels": 4, "numbers": 6}  # Numbers take a few more, to find their scale.
_LEAST_BITS = 25.0  # for each column, in a round that is worth planning from


def best_leaves(budget: StudyBudget, round_size: int) -> tuple[int, float]:
    """The number of leaves of a tree in a round of this size, and the bits that an answer is worth.

    With k leaves, a share s of the answers is true and the rest are uniform. They are worth s² as
    many true ones. The information on single columns grows as log k, and that on pairs as its
    square, so this takes a power between the two.
    """
    privacy = budget.of_round(round_size)

    def worth(leaves: int) -> float:
        band = widest_band(privacy, 1 / (8 if isinstance(privacy, ShuffledDP) else leaves))
        # Shuffling is slow to calibrate, and its local ε barely moves with the number of leaves.
        return (1 - replace(band, alpha=1 / leaves).lower) ** 2

    leaves = max(_LEAF_COUNTS, key=lambda each: worth(each) * math.log(each) ** 1.5)
    return leaves, worth(leaves) * math.log2(leaves)


def num_trees(features: Sequence[Feature], num_leaves: int) -> int:
    """Enough trees for each share to be asked about in more than one way."""
    unknowns = sum(len(each.levels) - 1 if each.levels else _NUMBER_UNKNOWNS for each in features)
    each = max(_TREES_PER_UNKNOWN / math.log2(num_leaves), _COUNTS_PER_UNKNOWN / (num_leaves - 1))
    wanted = math.ceil(each * unknowns)
    # Half of the limit is enough, and halves the work of each estimate.
    return min(int(np.clip(wanted, *_TREE_COUNTS)), MAX_CANDIDATES // 2 // num_leaves)


def round_size(budget: StudyBudget, answered: int, num_columns: int, has_numbers: bool) -> int:
    """How many clients the next round is for. The last takes all who are still expected."""
    total = budget.num_clients

    def bits(size: int) -> float:
        return size * best_leaves(budget, size)[1] / num_columns

    if answered:
        end = _GROWTH * answered
    else:
        end = total / _GROWTH ** (_MOST_ROUNDS["numbers" if has_numbers else "levels"] - 1)
        while end < total and bits(math.ceil(end)) < _LEAST_BITS:
            end *= _GROWTH
    # A last round that is much smaller than the one before it is not worth its planning.
    return total - answered if end * _GROWTH**0.5 > total else math.ceil(end) - answered
