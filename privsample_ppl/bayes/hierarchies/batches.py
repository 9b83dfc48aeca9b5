"""Scoring many clients at once, with no client's data touching another's scores.

Clients of one shape go through one program in blocks. A block's size depends on that shape alone,
and a client's lane in its block on its index alone. So even the rounding of a client's scores is
the same, whoever else is in the batch.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from privsample_ppl.bayes.hierarchies.intake import Case
from privsample_ppl.bayes.hierarchies.joint import JointModel, Layout
from privsample_ppl.bayes.hierarchies.scores import NUM_OUTCOMES, client_scores
from privsample_ppl.bayes.space import size
from privsample_ppl.compiling.devices import for_each_client

_LANES = 16  # on each device
_MAX_SMALL_WORK = 1024  # outcomes times own numbers. A larger client fills a device by itself.

_block_scores = for_each_client(client_scores)


class Scores(NamedTuple):
    """Scores, of shape (client, outcome, shared number). They are NaN where there are none.

    Attributes:
        integrated: With the own sites integrated out. A client's real outcomes come first.
        complete: At the own sites that produced each simulation.
        errors: What was raised for each client that failed, by its index.
    """

    integrated: NDArray
    complete: NDArray
    errors: dict[int, Exception]


def score_cases(
    joint: JointModel, shared: NDArray, cases: Sequence[Case | None], words: NDArray, is_batch: bool
) -> Scores:
    """Score each case at these shared values, with simulations seeded by its row of `words`."""
    shape = (len(cases), NUM_OUTCOMES, len(shared))
    scores = Scores(np.full(shape, np.nan), np.full(shape, np.nan), {})

    def fill(block: Sequence[int | None]) -> None:
        lanes = [lane for lane, index in enumerate(block) if index is not None]
        indices: list[Any] = [block[lane] for lane in lanes]
        filled: list[Any] = [indices[0] if index is None else index for index in block]
        members: list[Any] = [cases[index] for index in filled]
        try:
            arrays = jax.tree.map(lambda *leaves: np.array(leaves), *(m.arrays for m in members))
            results = _block_scores(shared, (arrays, words[filled, :2]), joint, members[0].key[0])
            scores.integrated[indices], scores.complete[indices] = np.asarray(results)[:, lanes]
        except Exception as error:
            if len(indices) == 1:
                scores.errors[indices[0]] = error
                return
            for index in indices:  # Each tries alone, so that one's failure is not another's.
                fill([index if other == index else None for other in block])

    for block in _blocks(cases, is_batch):
        fill(block)
    return scores


def _blocks(cases: Sequence[Case | None], is_batch: bool) -> Iterator[tuple[int | None, ...]]:
    """The indices in each block. A lane that no case is waiting for holds None."""
    groups = defaultdict(list)
    for index, case in enumerate(cases):
        if case is not None:
            groups[case.key].append(index)
    for (layout, _), indices in groups.items():
        width = _width(layout) if is_batch else 1
        lanes = [[index for index in indices if index % width == lane] for lane in range(width)]
        yield from itertools.zip_longest(*lanes)


def _width(layout: Layout) -> int:
    work = size(layout.outcomes) * (1 + size(layout.own_free) + size(layout.discrete))
    return jax.local_device_count() * (_LANES if work <= _MAX_SMALL_WORK else 1)
