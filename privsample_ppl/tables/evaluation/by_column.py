"""Randomised response on a few columns of one row. For comparison only: it is seeded."""

from collections.abc import Collection, Iterator, Sequence

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from privsample_ppl.tables.evaluation.strong_baselines import randomised_response

_BINS = (2, 4, 8)


def by_column_settings(
    groups: Sequence[NDArray], public: NDArray, nominal: Collection[int], epsilon: float, count: int
) -> Iterator[list[NDArray]]:
    """`count` released rows of cells for each group, under each number of columns and of bins."""
    width = public.shape[1]
    random = np.random.default_rng(0)
    rows = np.concatenate([own[random.integers(len(own), size=count)] for own in groups])
    for bins in _BINS[: 1 if len(nominal) == width else None]:
        for chosen in sorted({min(each, width) for each in (1, 2, 3, 4, 6, 8, 16)}):
            released = by_column(rows, public, nominal, epsilon, chosen, bins, random)
            yield np.split(released, len(groups))


def by_column(
    rows: NDArray,
    public: NDArray,
    nominal: Collection[int],
    epsilon: float,
    chosen: int,
    bins: int,
    random: Generator,
) -> NDArray:
    """One ε-LDP release of each row, from reports of `chosen` random cells.

    Each is reported by randomised response over its levels, or over `bins` quantile bins. What is
    released is a public row, drawn from the posterior given the reports.
    """
    is_chosen = random.random(rows.shape).argsort(axis=1) < chosen
    matches = np.zeros((len(rows), len(public)), np.int8)
    for column, (cells, known) in enumerate(zip(rows.T, public.T, strict=True)):
        ordered = np.sort(known)  # Missing cells come last, as a bin of their own.
        edges = ordered if column in nominal else ordered[len(known) * np.arange(bins) // bins]
        edges = np.unique(np.r_[edges, known[np.isnan(known)]])
        asked = np.flatnonzero(is_chosen[:, column])
        truths = np.maximum(edges.searchsorted(cells[asked], "right") - 1, 0)
        reports = randomised_response(truths, len(edges), epsilon / chosen, random)
        matches[asked] += reports[:, None] == edges.searchsorted(known, "right") - 1
    chances = np.exp(-epsilon / chosen * np.arange(chosen + 1), dtype=np.float32)
    ends = chances[matches.max(axis=1, keepdims=True) - matches].cumsum(axis=1)
    return public[(ends < random.random((len(rows), 1)) * ends[:, -1:]).sum(axis=1)]
